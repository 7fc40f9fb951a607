"""The k-means of `proximity.kmeans`, which fits its centres to a sample and then labels every point."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Preconditioner, batches
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._convert.extent import Extent
from fjlt_torch._convert.sources import Source, numbered_from
from fjlt_torch._index.ivf.kmeans import (
    as_centres,
    list_sums,
    lloyd,
    seeding_sample,
    spread_out,
)
from fjlt_torch._index.ivf.preconditioner import fit_rotation, in_panels, unrotated
from fjlt_torch._index.metrics import L2
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_ROUNDS = 20
_FEW_CLUSTERS = 32
_SAMPLE_PER_CLUSTER = 256
# A point is far if its squared distance to its centre is this many times the mean. A cluster that is
# nearer, and worth a centre, has enough points to show in a uniform sample.
_FAR = 16
_FAR_SHARE = 0.01  # of the inertia, which far points must hold for another fit to be worth its time
_MOST_REFITS = 3
_MOST_HELD = 2**22  # numbers of a sample from a file that are kept in memory from round to round
_SEEDING_WIDTH = 64  # rotated coordinates, on which a sample that is not kept is seeded
_LEAST_WEIGHT = 2.0**-24  # over the largest in a sample, which float32 could not add to it anyway


class Points:
    """The rows as the kernels take them, from a tensor or a piece at a time from a `Source`."""

    def __init__(self, data: Tensor | Source, is_spherical: bool) -> None:
        self._source = data if isinstance(data, Source) else None
        self.is_spherical, self.shape, self.device = is_spherical, data.shape, data.device
        first = data if isinstance(data, Tensor) else data.piece(next(data.slices()))
        first = arrays.as_floats("points", first)
        is_wide = first.dtype == torch.float64
        # float64 is centred before it is rounded.
        self.offset = first.mean(0).nan_to_num(0, 0, 0) if is_wide and not is_spherical else None
        self.dtype = torch.float64 if is_wide else torch.float32
        self._rows = self._prepared(data) if isinstance(data, Tensor) else None

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_in_memory(self) -> bool:
        return self._rows is not None

    def _prepared(self, raw: Tensor) -> Tensor:
        if self._source is not None:
            _checks.finite_rows("points", raw)
            raw = arrays.as_floats("points", raw)
        if self.is_spherical:
            raw = raw if raw.dtype == torch.float64 else raw.float()
            raw = normalize(
                raw / raw.abs().amax(1, keepdim=True).clamp(min=torch.finfo(raw.dtype).tiny)
            )
        rows = (raw if self.offset is None else raw - self.offset).float().contiguous()
        if self.offset is not None:
            _checks.finite_rows("points", rows, " once it is float32; scale the points down")
        return rows

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        if self._source is None:
            assert self._rows is not None
            yield slice(0, len(self)), self._rows
            return
        for span in self._source.slices():
            piece = self._source.piece(span)
            with numbered_from(span.start):
                rows = self._prepared(piece)
            yield span, rows

    def take(self, places: Tensor) -> Tensor:
        if self._source is None:
            assert self._rows is not None
            return self._rows[places.to(self.device)]
        distinct, again = places.unique(return_inverse=True)
        raw = self._source.take_and_release(distinct)
        try:
            return self._prepared(raw)[again]
        except ValueError:  # A pass over all the rows names the first bad one by its own number.
            collections.deque(self.pieces(), 0)
            raise


class _Clustering(NamedTuple):
    centres: Tensor
    labels: Tensor
    squares: Tensor  # each point's weight times its squared distance to its centre, on the CPU
    unit: float  # of those


def _labelled(rows: Tensor, means: Tensor, rotation: Preconditioner) -> tuple[Tensor, Tensor]:
    """Each row's nearest centre, and the squared distance to it in the rotation's scale.

    For a few centres, one product is quicker than rounding the rows, and only those that it leaves in
    doubt are rounded.
    """
    labels = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
    squares = rows.new_zeros(len(rows))
    doubtful = torch.arange(len(rows), device=rows.device)
    width = BLOCK * (len(means) // BLOCK + 1)  # a column for each centre, and the tail
    if 1 < len(means) <= _FEW_CLUSTERS and width <= rotation.width:
        centred = kernels.precondition(means, unrotated(rotation))
        lengths = centred.norm(dim=1)
        # Products this short leave the tail as the row's length, so one pass over the rows gives both.
        unit = 2**10 * lengths.max().clamp(min=1)
        basis = in_panels(pad(centred.T / unit, (0, width - len(means))))
        product = rotation._replace(signs=None, basis=basis, width=width, tail=1.0)
        products = kernels.precondition(rows, product)
        keys = lengths.square() - 2 * unit * products[:, : len(means)]
        best, labels = keys.min(1)
        squares = (best + products[:, -1].square()).clamp_(min=0)
        reach = products[:, -1] + lengths.max()
        errors = 2 * kernels.rounding(rows.shape[1]) * reach * lengths.max() + 1e-30
        doubtful = ((keys <= (best + errors)[:, None]).sum(1) != 1).nonzero()[:, 0]
    centres = as_centres(kernels.precondition(means, rotation))
    for batch in batches(len(doubtful), 16 * rotation.width):
        doubtful_rows = rows[batch] if len(doubtful) == len(rows) else rows[doubtful[batch]]
        nearest, squares[doubtful[batch]] = kernels.assign(
            kernels.precondition(doubtful_rows, rotation), centres
        )
        labels[doubtful[batch]] = nearest.long()
    return labels, squares


def _centres(
    points: Points, chosen: Tensor, weights: Tensor | None, count: int, seed: int, draws: Draws
) -> tuple[Tensor, Preconditioner]:
    """Fits them to a sample. One that is too large to keep is read again in each round, in file order."""
    is_kept = points.is_in_memory or len(chosen) * points.shape[1] <= _MOST_HELD
    originals = points.take(chosen if is_kept else chosen[:255])
    peak = (
        Extent.of(originals).peak
        if is_kept
        else max(Extent.of(rows).peak for _, rows in points.pieces())
    )
    rotation = fit_rotation(originals[:255] * (not points.is_spherical), peak, L2, seed)
    length = rotation.scale if points.is_spherical else None

    def decode(places: Tensor) -> Tensor:
        return kernels.precondition(points.take(places), rotation)

    with progress_bar("clustering", _ROUNDS * len(chosen)) as progress:
        if is_kept:
            sample = kernels.precondition(originals, rotation)
            start = sample[spread_out(sample, count, draws, weights)]
            fitted = lloyd(sample, start, _ROUNDS, draws, progress, weights=weights, length=length)
            sums, sizes = list_sums(originals, kernels.assign(sample, fitted)[0], count, weights)
        else:
            size = max(1, _MOST_HELD // 4 // rotation.width)
            first = chosen[: seeding_sample(count)].split(size)
            sketch = torch.cat([decode(part)[:, :_SEEDING_WIDTH].clone() for part in first])
            originals = points.take(chosen[spread_out(sketch, count, draws, weights).cpu()])
            del sketch
            chosen, order = chosen.sort()
            weights = None if weights is None else weights[order]
            start = kernels.precondition(originals, rotation)
            fitted = lloyd(chosen, start, _ROUNDS, draws, progress, 1, decode, weights, length)
            sums, sizes = torch.zeros_like(originals), originals.new_zeros(count)
            for part in (slice(first, first + size) for first in range(0, len(chosen), size)):
                rows = points.take(chosen[part])
                lists = kernels.assign(kernels.precondition(rows, rotation), fitted)[0]
                more_sums, more_sizes = list_sums(
                    rows, lists, count, None if weights is None else weights[part]
                )
                sums += more_sums
                sizes += more_sizes
    centres = (sums / sizes[:, None]).where(sizes[:, None] > 0, originals[:count])
    if points.is_spherical:
        centres = normalize(centres.where(centres.any(1, keepdim=True), 1), dim=1, eps=1e-30)
    return centres, rotation


def _fitted(
    points: Points,
    all_weights: Tensor | None,
    chosen: Tensor,
    weights: Tensor | None,
    count: int,
    seed: int,
    draws: Draws,
) -> _Clustering:
    """`all_weights` are the weights of all the points, and `weights` those of the sample."""
    if weights is not None:
        weights = weights / max(float(weights.min()), _LEAST_WEIGHT * float(weights.max()))
        weights = weights.clamp(min=1).float().to(points.device)
    centres, rotation = _centres(points, chosen, weights, count, seed, draws)
    labels = torch.empty(len(points), dtype=torch.int64, device=points.device)
    squares = torch.empty(len(points), dtype=torch.float32, device="cpu")
    with progress_bar("labelling points", len(points)) as progress:
        for span, rows in points.pieces():
            labels[span], squares[span] = _labelled(rows, centres, rotation)
            progress.update(len(rows))
    return _Clustering(
        centres,
        labels,
        squares if all_weights is None else squares.mul_(all_weights),
        rotation.scale**-2,
    )


def _drawn(importance: Tensor, size: int, draws: Draws) -> Tensor:
    totals = importance.cumsum(0, dtype=torch.float64)
    return torch.searchsorted(totals, draws.uniform(size) * totals[-1]).clamp_(max=len(totals) - 1)


def cluster(points: Points, count: int, weights: Tensor | None, seed: int) -> tuple[Tensor, Tensor]:
    """The centres and the labels. The `weights` are float32 on the CPU, and sum to 1.

    A sample can miss a small, distant cluster. The labelling then finds points that are far from every
    centre, and the next sample is drawn in part by squared distance. Each of its points is weighted by the
    inverse of its probability, so that it still stands for all the rows.
    """
    draws, size = Draws(seed, 0), _SAMPLE_PER_CLUSTER * max(10, count)
    chosen, sample_weights = draws.sample(len(points), size), None
    if weights is not None and weights.count_nonzero() <= size:
        chosen = weights.nonzero()[:, 0]
        sample_weights = weights[chosen := chosen[draws.sample(len(chosen), size)]]
    elif weights is not None:
        chosen = _drawn(weights, size, draws)
    best = latest = _fitted(points, weights, chosen, sample_weights, count, seed, draws)
    importance = shares = (
        torch.full((1,), 1 / len(points), device="cpu").expand(len(points))
        if weights is None
        else weights
    )
    for _ in range(_MOST_REFITS if count > 1 else 0):
        inertia = float(latest.squares.sum(dtype=torch.float64))
        far = latest.squares[
            latest.squares > _FAR * inertia * (1 / len(points) if weights is None else weights)
        ]
        if latest is not best or not far.sum(dtype=torch.float64) > _FAR_SHARE * inertia:
            break
        importance = importance + latest.squares / inertia
        chosen, before = _drawn(importance, size, draws), inertia * latest.unit
        latest = _fitted(
            points, weights, chosen, shares[chosen] / importance[chosen], count, seed, draws
        )
        if float(latest.squares.sum(dtype=torch.float64)) * latest.unit < before:
            best = latest
    centres = best.centres.to(points.dtype)
    return centres if points.offset is None else centres + points.offset, best.labels
