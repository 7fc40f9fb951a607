"""True distances, and the k nearest by them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, inf

from fjlt_kernels._layouts import MISSING, RESCORED, Filter, Neighbours, Rows, rounding
from fjlt_kernels._tensors import batches, full_precision, nearest_by_id, widest
from fjlt_kernels.reference.decode import vectors_at

_RUN = 32  # rows that share one minimum, so that `topk` sees few numbers


def count_bits(v: Tensor) -> Tensor:
    """The bits set in each byte."""
    v = v - ((v >> 1) & 0x55)
    v = (v & 0x33) + ((v >> 2) & 0x33)
    return (v + (v >> 4)) & 0x0F


def distance(a: Tensor, b: Tensor, metric: str) -> Tensor:
    """The distance along the last axis, in float64. It is differentiable where the metric is."""
    wide = widest(a.device)
    if metric == "hamming":
        return count_bits(a ^ b).sum(-1).to(wide)
    if metric == "unequal":
        return (a != b).sum(-1).to(wide)
    a = a.to(wide)
    b = b.to(wide)
    if metric in ("l1", "l2"):
        return torch.linalg.vector_norm(a - b, int(metric[1]), -1)
    dots = (a * b).sum(-1)
    if metric == "ip":
        return 0 - dots
    squares = a.square().sum(-1) * b.square().sum(-1)
    cosines = torch.where(squares == 0, 0, dots / squares.masked_fill(squares == 0, 1).sqrt())
    return (1 - cosines).clamp(0, 2)


def _is_excluded(excluded: Tensor, queries: Tensor, ids: Tensor) -> Tensor:
    """A binary search for each id in its query's row."""
    places = torch.zeros_like(queries + ids)
    left = excluded.shape[1]
    while left > 1:
        places += left // 2 * (excluded[queries, places + left // 2] <= ids)
        left -= left // 2
    return excluded[queries, places] == ids


def admitted(
    rows: Rows, filter: Filter | None, slots: Tensor, queries: Tensor | None = None
) -> Tensor:
    """Which of `slots` are eligible. They have a row for each query or one for all, or else `queries`
    holds the query of each."""
    eligible = slots >= 0
    slots = slots.clamp(min=0).long()
    if rows.expiry is not None:
        eligible = eligible & (rows.expiry[slots] > rows.version)
    mask, by_id, excluded, matching, _ = filter or Filter()
    if matching is not None:
        own = matching.values[:, None] if queries is None else matching.values[queries]
        theirs = matching.attributes[slots[..., None], matching.columns.long()]
        is_same = torch.arange(len(matching.columns), device=slots.device) < matching.same
        meets = ((theirs == own) == is_same) & (theirs != MISSING) & (own != MISSING)
        eligible = eligible & meets.all(-1)
    if mask is not None:
        at = rows.ids[slots] if by_id else slots
        eligible = eligible & (at < mask.shape[1])
        if mask.shape[1]:
            own = torch.arange(len(mask), device=at.device)[:, None] if queries is None else queries
            eligible = eligible & mask[own % len(mask), at.clamp(max=mask.shape[1] - 1)]
    if excluded is not None and excluded.shape[1]:
        if queries is not None:
            return eligible & ~_is_excluded(excluded, queries, rows.ids[slots])
        ids = rows.ids[slots].expand(len(excluded), -1).contiguous()
        at = torch.searchsorted(excluded, ids).clamp_(max=excluded.shape[1] - 1)
        eligible = eligible & (excluded.gather(1, at) != ids)
    return eligible


def with_pending(slots: Tensor | None, pending: range, device: torch.device) -> Tensor:
    extra = torch.arange(pending.start, pending.stop, dtype=torch.int32, device=device)[None]
    return extra if slots is None else torch.cat([slots, extra.expand(len(slots), -1)], 1)


def count_rescored(work: Tensor, rows: Rows, filter: Filter | None, slots: Tensor) -> None:
    """Adds each query's eligible `slots` to its work."""
    for part in batches(slots.shape[1], len(work)) if len(rows.ids) else ():
        work[:, RESCORED] += admitted(rows, filter, slots[:, part]).sum(1)


def _measured(
    queries: Tensor, rows: Rows, slots: Tensor, filter: Filter | None, k: int
) -> Neighbours:
    """The k nearest, by measuring every candidate."""
    parts = []
    for batch in batches(len(queries), 16 * slots.shape[1] * queries.shape[1]):
        asked = queries[batch]
        own = slots if len(slots) == 1 else slots[batch]
        pieces = own.clamp(min=0).split(max(1, 2**19 // queries.shape[1]), 1)
        found = torch.cat(
            [distance(asked[:, None], vectors_at(rows, s), rows.metric) for s in pieces], 1
        )
        eligible = admitted(rows, filter and filter.of(batch), own) & ~found.isnan()
        eligible &= asked.isfinite().all(1, keepdim=True)
        parts.append(
            nearest_by_id(found.float(), rows.ids[own.clamp(min=0)].where(eligible, -1), k)
        )
    return Neighbours(*map(torch.cat, zip(*parts, strict=True)))


def _as_points(x: Tensor, metric: str) -> Tensor:
    """float32 rows, whose l2 distances or inner products are in the metric's order."""
    if metric == "hamming":
        return (
            (x[:, :, None] >> torch.arange(8, dtype=x.dtype, device=x.device) & 1)
            .flatten(1)
            .float()
        )
    if metric == "cosine":
        lengths = torch.linalg.vector_norm(x.float(), dim=1, keepdim=True, dtype=widest(x.device))
        return x / lengths.where(lengths > 0, 1).float()
    return x.float()


def _shortlist(
    queries: Tensor, rows: Rows, slots: Tensor, filter: Filter | None, k: int, keep: int
) -> tuple[Tensor, Tensor]:
    """The `keep` likeliest of the shared `slots` by a float32 product, and the queries for which
    rounding could hide one of the k nearest among the others."""
    points = _as_points(vectors_at(rows, slots.clamp(min=0)), rows.metric)
    asked = _as_points(queries, rows.metric)
    if rows.metric == "l2":
        origin = points[:: len(points) // 64 + 1].sort(0).values
        points -= origin[len(origin) // 2]
        asked = asked - origin[len(origin) // 2]
    norms = torch.linalg.vector_norm(points, dim=1)
    bias = norms.square() if rows.metric in ("l2", "hamming") else torch.zeros_like(norms)
    lengths = torch.linalg.vector_norm(asked, dim=1)
    errors = rounding(points.shape[1]) * (bias.max() + 2 * lengths * norms.max()) + 1e-30
    errors += 2.0**-21 * (lengths.square() if rows.metric == "l2" else rows.metric == "cosine")
    each = filter is not None and (
        filter.excluded is not None
        or filter.matching
        or filter.mask is None
        or len(filter.mask) > 1
    )
    bias.masked_fill_(~admitted(rows, None if each else filter, slots[None])[0], inf)
    run = torch.arange(_RUN, device=slots.device)
    chosen = []
    unsure = []
    for batch in batches(len(asked), len(slots) // 2):
        with full_precision(asked.device):
            scores = torch.addmm(bias, asked[batch], points.T, alpha=-2)
        if filter is not None and each:
            scores.masked_fill_(~admitted(rows, filter.of(batch), slots[None]), inf)
        runs = scores.unflatten(1, (-1, _RUN)).amin(2)
        runs = runs.topk(min(keep, runs.shape[1]), largest=False, sorted=False).indices
        places = (runs[:, :, None] * _RUN + run).flatten(1)
        best, at = scores.gather(1, places).topk(keep, largest=False)
        chosen.append(slots[places.gather(1, at)])
        unsure.append(~(best[:, -1] - best[:, k - 1] > 2 * errors[batch]))
    return torch.cat(chosen), torch.cat(unsure).nonzero()[:, 0]


def _top_k(
    queries: Tensor, rows: Rows, slots: Tensor, filter: Filter | None, k: int, keep: int
) -> Neighbours:
    by_product = len(slots) == 1 and rows.metric in ("l2", "cosine", "ip", "hamming")
    if not by_product or slots.shape[1] <= 2 * keep or queries.is_meta:
        return _measured(queries, rows, slots, filter, k)
    whole = torch.nn.functional.pad(slots[0], (0, -slots.shape[1] % _RUN), value=-1)
    chosen, unsure = _shortlist(queries, rows, whole, filter, k, keep)
    found = _measured(queries, rows, chosen, filter, k)
    if len(unsure):
        again = _top_k(queries[unsure], rows, slots, filter and filter.of(unsure), k, 8 * keep)
        found.distances[unsure], found.ids[unsure] = again
    return found


def rescore(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> Neighbours:
    slots = with_pending(slots, pending, queries.device)
    if work is not None:
        count_rescored(work, rows, filter, slots)
    if known is None:
        ids = rows.ids.new_full((len(queries), k), -1)
        known = Neighbours(torch.full_like(ids, inf, dtype=torch.float32), ids)
    if not len(queries) or not len(rows.ids):
        return known
    for part in batches(slots.shape[1], queries.shape[1] // 8) if slots.shape[1] else ():
        found = _top_k(queries, rows, slots[:, part], filter, k, k + k // 8 + 6)
        distances, ids = (torch.cat(pair, 1) for pair in zip(known, found, strict=True))
        known = nearest_by_id(distances, ids, k)
    return known


def candidates_of(
    slots: Tensor | range, queries: Tensor, groups: int
) -> tuple[Tensor | None, range]:
    """The `slots` and the `pending` with which `rescore` does the work of `brute_force`."""
    if isinstance(slots, range):
        if groups == 1:
            return None, slots
        slots = torch.arange(slots.start, slots.stop, dtype=torch.int32, device=queries.device)
    by_group = slots.view(groups, len(slots) // groups)
    if groups > 1:
        by_group = by_group.repeat_interleave(len(queries) // groups, 0)
    return by_group, range(0)


def brute_force(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | range,
    k: int,
    *,
    groups: int = 1,
    is_finite: Tensor | None = None,
    **options: Any,
) -> Neighbours:
    if is_finite is not None:
        is_finite.zero_()
    listed, pending = candidates_of(slots, queries, groups)
    return rescore(queries, rows, listed, k, pending=pending, **options)
