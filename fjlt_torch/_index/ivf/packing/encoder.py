"""Turning the rows of an `add` into packed rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Trailers, to_device
from fjlt_torch._buffers import allocate
from fjlt_torch._convert.extent import Extent
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.ivf.packing import centres
from fjlt_torch._index.ivf.packing.rounding import Shaper, levels_for
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.rows.errors import with_errors
from fjlt_torch._index.rows.packing import Errors, Packing
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_SHAPER_SAMPLE = 8192  # rows
_UNIT_COST = 1.2  # the most that a cosine row's error may grow, for it to decode at length 1


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, dtype=kernels.widest(rows.device))


def _unit(rows: Tensor, lengths: Tensor) -> Tensor:
    """In two steps, since the inverse of a tiny length is past float32."""
    roots = lengths.where(lengths > 0, 1).rsqrt().float()[:, None]
    return (rows * roots).mul_(roots)


def _shortened(steps: Tensor) -> Tensor:
    """Rounded to 15 significant bits."""
    return ((steps.float().view(torch.int32) + 2**8) & -(2**9)).view(torch.float32)


def _unit_steps(residuals: Tensor, around: Tensor, levels: Tensor, steps: Tensor) -> Tensor:
    """The steps with which rows decode at length 1, where that costs little, and else `steps`."""
    squares = _lengths(levels).square()
    across = (around * levels).sum(1) / squares
    unit = (across.square() + (1 - _lengths(around).square()) / squares).sqrt() - across
    errors = [_lengths(residuals - levels * choice.float()[:, None]) for choice in (unit, steps)]
    return unit.where((unit >= 0) & (errors[0] <= _UNIT_COST * errors[1]), steps)


def _packed(
    rows: Tensor, numbers: Tensor, packing: Packing, metric: Metric, shaper: Shaper | None
) -> tuple[Tensor, Tensor]:
    """Rotated rows, packed around the centres of these numbers; and their errors."""
    bits = packing.codebook.bits
    width = BLOCK * math.ceil(rows.shape[1] / BLOCK)
    around = packing.codebook.centres.index_select(0, numbers)
    residuals = rows - around
    norms = _lengths(residuals)
    levels = levels_for(_unit(residuals, norms), bits, shaper)
    steps = norms / _lengths(levels)  # A decoded row is as far from its centre as the row was.
    if metric.normalises:
        steps = _unit_steps(residuals, around, levels, steps).where(norms > 0, 0)
    steps = _shortened(steps)
    decoded = torch.addcmul(around, levels, steps[:, None])
    errors = _lengths(decoded - rows)

    # The rest describes the decoded row, as a search measures it, to a scan.
    lengths = _lengths(decoded)
    spare = 2.0**-22 * lengths
    if metric.normalises:
        decoded = _unit(decoded, lengths)
        # A recall allows for errors that point anywhere, and this one does not.
        spare += math.sqrt(width) * (lengths - 1).abs() * (lengths > 0)
    residuals = decoded.sub_(around)
    norms = _lengths(residuals)
    if metric.is_inner_product:
        spare += 2 * kernels.rounding(width) * (norms + _lengths(around))
    codes = levels.add_(kernels.middle_code(bits)).to(torch.uint8)
    seen = (codes & 0xFC) - 128.0 if bits == 8 else levels.sub_(kernels.middle_code(bits))
    unseen = _lengths(residuals.addcmul_(seen, steps[:, None], value=-1))
    if metric.normalises:  # A zero row is as far as an orthogonal one.
        norms = norms.where(lengths > 0, 1)
    trailers = Trailers(
        steps=with_errors(steps, errors),
        norms=norms.float(),
        errors=(unseen + spare).float(),
        centres=numbers,
    )
    return kernels.pack_rows(codes, trailers, bits), errors


def _rotated(rows: Tensor, packing: Packing, metric: Metric) -> Tensor:
    floats = rows.float().contiguous()
    return packing.rotated(_unit(floats, _lengths(floats)) if metric.normalises else floats)


def prepared_for(store: Store, source: Source, ids: Tensor) -> Store:
    """With the centres for all the rows of a source that will be added in pieces."""
    assert store.packing is not None
    size, draws = centres.sample_size(store, len(source)), Draws(store.packing.seed, len(source), 7)
    if not size or source.shape[1] != store.dim or source.is_slow_at_random:
        return store
    places = draws.sample(len(source), size * 4 // 3)
    places = places[~centres.is_held_out(ids.cpu()[places])].sort().values
    sample = allocate((len(places), store.dim), torch.float32, store.device)
    order, peak = to_device(draws.sample(len(places), len(places)), store.device), store.extent.peak
    with torch.no_grad(), kernels.full_precision(store.device):
        for batch in kernels.batches(len(places), 4 * store.dim) if len(places) else ():
            rows = source.take_and_release(places[batch]).to(store.device).float()
            peak = max(Extent.of(rows).peak, peak)
            if (
                not peak * store.dim < 2.0**125
            ):  # Its own piece will refuse such a row, and name it.
                return store
            sample[order[batch]] = _rotated(rows, store.packing, store.metric)
        return store._replace(packing=centres.fitted_ahead(store, sample, len(source), peak, draws))


def encode(store: Store, rows: Tensor, ids: Tensor, extent: Extent) -> tuple[Tensor, Packing]:
    """Finite rows, packed, and the store's packing with any centres that they need."""
    before, metric = store.packing, store.metric
    assert before is not None
    count, dim = rows.shape
    if (
        extent.peak * dim >= 2.0**125 and not metric.normalises
    ) or extent.peak * dim**0.5 >= 2.0**127:
        raise ValueError(
            f"vectors reach {extent.peak:.3g}, which is too large to rotate in float32; scale them down"
        )

    def rotated(chosen: Tensor | slice) -> Tensor:
        return _rotated(rows[chosen], before, metric)

    draws = Draws(before.seed, before.errors.rows, 2)
    packed = allocate((count, before.words), torch.int32, rows.device)
    with (
        torch.no_grad(),
        kernels.full_precision(rows.device),
        progress_bar("coding rows", 2 * count) as progress,
    ):
        peak = store.extent.joined(extent).peak
        packing, numbers = centres.assigned(
            store, rotated, to_device(ids, rows.device), peak, draws, progress
        )
        shaper = None
        if Shaper.pays(count, dim, rows.device):
            chosen = to_device(draws.sample(count, _SHAPER_SAMPLE), rows.device)
            shaper = Shaper.fitted(rotated(chosen) - packing.codebook.centres[numbers[chosen]])
        totals = []
        for batch in kernels.batches(count, (16 if rows.is_cpu else 1) * dim):
            words, errors = _packed(rotated(batch), numbers[batch], packing, metric, shaper)
            packed[batch, : words.shape[1]] = words
            if packing.has_lengths:
                packed[batch, -1] = _lengths(rows[batch].float()).float().view(torch.int32)
            totals.append(torch.stack([errors.square().sum(), errors.max()]))
            progress.update(len(words))
    squares, largest = torch.stack(totals, 1).tolist()
    errors_now = Errors(rows=count, squares=sum(squares), largest=max(largest))
    return packed, packing._replace(errors=packing.errors.joined(errors_now))
