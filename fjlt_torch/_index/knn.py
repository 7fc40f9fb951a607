"""Exact nearest neighbours between two sets of points, with no index to keep."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Neighbours
from fjlt_torch import _arrays, _checks, _sources, _tracing
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.common.extent import Extent
from fjlt_torch._index.common.host import ascending
from fjlt_torch._index.common.progress import Progress
from fjlt_torch._index.metrics import INDEXED, METRICS, Metric
from fjlt_torch._index.operators import with_gradients
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import filter_forms, results
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.filters import Selection
from fjlt_torch._index.search.snapshot import EXACT, Request, Snapshot
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._sources import Source

_SPARE = 4  # candidates past the k-th, among which float64 decides


class _Sets(NamedTuple):
    """Some sets of points, each with its queries."""

    queries: Tensor  # (sets, m, d)
    points: Tensor  # (sets, n, d)
    present: Tensor | None = None  # (sets, n) bool
    exclude: Tensor | None = None  # (sets, m, any number) of positions, or (sets, m, n) bool

    def part(self, sets: slice, queries: slice) -> _Sets:
        return _Sets(
            self.queries[sets, queries].contiguous(),
            self.points[sets].contiguous(),
            None if self.present is None else self.present[sets],
            None if self.exclude is None else self.exclude[sets, queries],
        )

    def eligible(self, some: Tensor) -> Tensor:
        """For some of the queries of all the sets, the positions that each may return, and -1s."""
        sets, nth = some // self.queries.shape[1], some % self.queries.shape[1]
        count = self.points.shape[1]
        places = torch.arange(count + 1, device=some.device).repeat(len(some), 1)
        if self.exclude is not None and self.exclude.dtype == torch.bool:
            places[:, :count].masked_fill_(self.exclude[sets, nth], -1)
        elif self.exclude is not None:
            places.scatter_(1, self.exclude[sets, nth].clamp(-1, count) % (count + 1), -1)
        places = places[:, :count]
        return places if self.present is None else places.where(self.present[sets], -1)


def _in_sets(given: _Sets, k: int, metric: Metric) -> Neighbours:
    """For rows as the kernels take them. All sets share one flat table."""
    sets, count, dim = given.points.shape
    vectors, queries = given.points.reshape(-1, dim), given.queries.reshape(-1, dim)
    extent = Extent.at_most(vectors)
    if not math.isfinite(extent.peak):
        _checks.finite_rows("points", vectors)
    ids = torch.arange(len(vectors), device=vectors.device)
    ids = ids % count if sets > 1 else ids
    never = ids.new_empty(0, dtype=torch.int32)  # No row is ever removed, or looked up by its id.
    store = Store(vectors, ids, never, 0, len(ids), len(ids), count, extent, (), 0, metric)
    if given.present is not None:  # To count the absent points would make a GPU wait.
        store = store._replace(expiry=given.present.flatten().int(), live=len(ids) - 1)
    each = None
    if given.exclude is not None and given.exclude.dtype == torch.bool:
        each = Filter(mask=(~given.exclude).flatten(0, 1).contiguous(), by_id=True)
    elif given.exclude is not None:
        each = Filter(excluded=ascending(given.exclude.flatten(0, 1)).contiguous())
    request = Request(len(queries), k, EXACT, Selection(each=each), groups=sets)
    return serve(Snapshot(store, range(len(ids))), request, queries)


def _in_float64(given: _Sets, k: int, metric: Metric) -> Neighbours:
    """float32 finds the candidates. Where its rounding could hide a nearer row, all are measured."""
    near, far = queries, points = given[:2]
    _checks.finite_rows("points", points.flatten(0, 1))
    if not metric.is_inner_product and not metric.normalises:
        centre = points.mean(1, keepdim=True)
        near = queries - centre
        far = points - centre
    if metric.normalises:
        near, far = (x / x.abs().amax(2, keepdim=True).clamp(min=1e-300) for x in (near, far))
    unit = far.abs().amax().clamp(min=1e-300)
    near = near / unit
    far = far / unit
    keep = min(k + _SPARE, points.shape[1])
    rough, ids = (
        part.view(*queries.shape[:2], keep)
        for part in _in_sets(given._replace(queries=near.float(), points=far.float()), keep, metric)
    )
    sets = torch.arange(len(points), device=points.device)[:, None, None]
    true = kernels.distance(queries[:, :, None], points[sets, ids.clamp(min=0)], metric.name)
    found = kernels.nearest_by_id(true.flatten(0, 1), ids.flatten(0, 1), k)
    order = 1 if metric.name == "l1" else 2
    lengths = near.norm(order, dim=2)
    longest = far.norm(order, dim=2).amax(1, keepdim=True)
    sizes = lengths * longest if metric.is_inner_product else lengths + longest
    errors = (1 if metric.normalises else sizes) * 2.0**-20 + 1e-37
    has_all = ((keep == points.shape[1]) | (ids[..., -1] < 0)) & (ids[..., 0] >= 0)
    sure = (rough[..., -1] - rough[..., min(k, keep) - 1] > errors) | has_all
    unsure = (~sure & queries.isfinite().all(2)).flatten().nonzero()[:, 0]
    for some in (unsure[batch] for batch in kernels.batches(len(unsure), 4 * points[0].numel())):
        true = kernels.distance(
            queries.flatten(0, 1)[some, None], points[some // queries.shape[1]], metric.name
        )
        found.distances[some], found.ids[some] = kernels.nearest_by_id(
            true, given.eligible(some), k
        )
    return found


def _as_sets(
    queries: Tensor, points: Tensor, lengths: Tensor | None, exclude: Tensor | None
) -> _Sets:
    """Broadcasts the batch dimensions. Points that all the batch shares stay one set."""
    batch = np.broadcast_shapes(queries.shape[:-2], points.shape[:-2])
    count, dim = points.shape[-2:]
    present = (
        None if lengths is None else torch.arange(count, device=points.device) < lengths[..., None]
    )
    if present is not None:  # What lies past a length may not be finite.
        filler = points[..., :1, :].where(present[..., :1, None], points.new_zeros(()))
        points = points.where(present[..., None], filler)
    if exclude is not None and exclude.dtype == torch.bool and exclude.shape[-2:-1] in ((), (1,)):
        kept = ~exclude.reshape(*exclude.shape[:-2], count)
        present, exclude = kept if present is None else present & kept, None
    is_shared = math.prod(points.shape[:-2]) == 1 and (present is None or present.numel() == count)
    sets = 1 if is_shared else math.prod(batch)

    def by_set(x: Tensor, *last: int) -> Tensor:
        return (x if is_shared else x.expand(*batch, *last)).reshape(sets, *last)

    def by_query(x: Tensor) -> Tensor:
        return x.expand(*batch, queries.shape[-2], -1).reshape(sets, -1, x.shape[-1])

    return _Sets(
        by_query(queries),
        by_set(points, count, dim),
        None if present is None else by_set(present, count),
        None if exclude is None or not exclude.shape[-1] else by_query(exclude),
    )


def _check_range(lengths: Tensor | None, count: int) -> None:
    if lengths is not None and ((lengths < 0) | (lengths > count)).any():
        raise ValueError(
            f"lengths must be from 0 to the {count} points of a set, but run from {int(lengths.min())} to "
            f"{int(lengths.max())}"
        )


def _distance_dtype(queries: Tensor, points: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (queries.dtype, points.dtype) else torch.float32


@reports_out_of_memory
def _knn(
    queries: Tensor,
    points: Tensor,
    k: int,
    metric: str,
    lengths: Tensor | None = None,
    exclude: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    batch = np.broadcast_shapes(queries.shape[:-2], points.shape[:-2])  # torch's imports SymPy.
    shape = (*batch, queries.shape[-2], k)
    dtype = _distance_dtype(queries, points)
    _check_range(lengths, points.shape[-2])
    most = min(k, points.shape[-2])
    if not most or not math.prod(shape):
        return queries.new_full(shape, math.inf, dtype=dtype), queries.new_full(
            shape, -1, dtype=torch.int64
        )
    if METRICS[metric].is_binary:
        bits = points.shape[-1] * (1 if points.dtype == torch.bool else 8)
        queries, points = (
            inputs.bit_rows(name, x, bits).view(*x.shape[:-1], -1)
            for name, x in (("queries", queries), ("points", points))
        )
    else:
        queries = queries.to(dtype)
        points = points.to(dtype)
    given = _as_sets(queries, points, lengths, exclude)
    (sets, count, dim), asked = given.points.shape, given.queries.shape[1]

    find = _in_float64 if dtype == torch.float64 else _in_sets
    each = (dim + 8) * (most + _SPARE) if dtype == torch.float64 else 5 * most + 64
    each += 0 if given.exclude is None else given.exclude.shape[2]
    if sets > 1 and not METRICS[metric].has_table(dim):
        each += count  # Each query lists its set's slots.
    parts = [
        find(given.part(some, part), most, METRICS[metric])
        for some in kernels.batches(sets, asked * each + count * dim)
        for part in kernels.batches(asked, each)
    ]
    distances, ids = results.widened(results.stacked(parts), k)
    # Not views: autograd forbids in-place changes to a view that an operator returns.
    return distances.resize_(shape), ids.resize_(shape)


def _fake(queries: Tensor, points: Tensor, k: int, *_: Any) -> tuple[Tensor, Tensor]:
    shape = (*torch.broadcast_shapes(queries.shape[:-2], points.shape[:-2]), queries.shape[-2], k)
    return queries.new_empty(shape, dtype=_distance_dtype(queries, points)), queries.new_empty(
        shape, dtype=torch.int64
    )


def _batched(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
    """Gives every tensor the mapped dimension first, and then as many batch dimensions as the others."""
    # The dimensions that are not batch dimensions: of the queries, points, lengths and exclusions.
    own_dims = {0: 2, 1: 2, 4: 0, 5: 2}
    tensors = {
        place: x[None] if dim is None else x.movedim(dim, 0)
        for place, (x, dim) in enumerate(zip(arguments, dims, strict=True))
        if isinstance(x, Tensor)
    }
    rank = max(x.dim() - own_dims[place] for place, x in tensors.items())
    given = list(arguments)
    for place, x in tensors.items():
        given[place] = x.reshape(len(x), *[1] * (rank + own_dims[place] - x.dim()), *x.shape[1:])
    given[0] = given[0].expand(info.batch_size, *given[0].shape[1:])
    return torch.ops.fjlt_torch.knn(*given), (0, 0)


_library = torch.library.Library("fjlt_torch", "FRAGMENT")
_library.define(
    "knn(Tensor queries, Tensor points, int k, str metric, Tensor? lengths=None, Tensor? exclude=None)"
    " -> (Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,  # It waits for the GPU.
)
_library.impl("knn", _knn, "CompositeExplicitAutograd")
torch.library.register_fake("fjlt_torch::knn", _fake, lib=_library)
torch.library.register_vmap("fjlt_torch::knn", _batched, lib=_library)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, wanted) for size, wanted in pairs)


def _checked_lengths(lengths: Any, batch: tuple[int, ...], points: Tensor) -> Tensor:
    given = lengths if isinstance(lengths, Tensor) else _arrays.tensor("lengths", lengths)
    if given.is_floating_point() or given.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, not {given.dtype}")
    if not _fits(given.shape, batch):
        raise ValueError(
            f"lengths has shape {tuple(given.shape)}, but the batch has shape {batch}; give one length "
            "for each set of points"
        )
    return given.to(points.device, torch.int64)


def _checked_exclusions(exclude: Any, asked: tuple[int, ...], points: Tensor) -> Tensor:
    given = exclude if isinstance(exclude, Tensor) else filter_forms.positions("exclude", exclude)
    if given.is_floating_point() and given.numel():
        raise TypeError(f"exclude must hold positions or be a bool mask, not {given.dtype}")
    given = given.to(points.device, torch.bool if given.dtype == torch.bool else torch.int64)
    given = given.reshape(1) if given.dim() == 0 else given
    is_short = given.dtype == torch.bool and given.shape[-1] != points.shape[-2]
    if is_short or not _fits(given.shape[:-1], asked):
        raise ValueError(
            f"exclude has shape {tuple(given.shape)}, but must broadcast to {asked} followed by any "
            f"number of positions, or by a mask of length {points.shape[-2]}"
        )
    return given


@_tracing.untraceable
def _in_pieces(
    queries: Tensor, source: Source, k: int, metric: str, lengths: Any, exclude: Any
) -> Neighbours:
    like = queries.new_empty(()).expand(source.shape)
    lengths = (
        lengths if lengths is None else _checked_lengths(lengths, tuple(queries.shape[:-2]), like)
    )
    exclude = (
        exclude
        if exclude is None
        else _checked_exclusions(exclude, tuple(queries.shape[:-1]), like)
    )
    _check_range(lengths, len(source))
    best = None
    with Progress("finding neighbours", len(source)) as progress:
        for some in source.slices():
            piece, own = source.piece(some).to(queries.device), {}
            if lengths is not None:
                own["lengths"] = (lengths - some.start).clamp(0, len(piece))
            if exclude is not None:
                own["exclude"] = (
                    exclude[..., some] if exclude.dtype == torch.bool else exclude - some.start
                )
            with _sources.numbered_from(some.start):
                distances, ids = knn(queries.detach(), piece, k, metric, **own)
            found = [distances, ids.where(ids < 0, ids + some.start)]
            if best is not None:
                # The sort is stable and the earlier piece comes first, so ties go by position.
                distances, ids = (torch.cat(pair, -1) for pair in zip(best, found, strict=True))
                order = distances.where(ids >= 0, math.nan).argsort(dim=-1, stable=True)[..., :k]
                found = [distances.gather(-1, order), ids.gather(-1, order)]
            best = found
            progress.advance(len(piece))
    assert best is not None
    distances, ids = best
    if queries.requires_grad and torch.is_grad_enabled() and (ids >= 0).any():
        distinct, places = ids.where(ids >= 0, ids.max()).unique(return_inverse=True)
        distances = with_gradients(
            queries, source.take(distinct).to(ids.device)[places], distances, ids, metric
        )
    return Neighbours(distances, ids)


def knn(
    queries: Any,
    points: Any,
    k: int,
    metric: str = "l2",
    *,
    lengths: Any = None,
    exclude: Any = None,
) -> Neighbours:
    """The exact `k` nearest `points` to each of the `queries`, with ties by position.

    Examples:
        >>> knn([[0, 0], [4, 4]], [[3, 4], [1, 0], [9, 9]], 2)
        Neighbours(distances=tensor([[1., 5.],
                [1., 5.]]), ids=tensor([[1, 0],
                [0, 1]]))

    Use it in place of an `Index` for points that are searched only once or twice. It never makes a matrix
    of all the distances. The distances are float32, or float64 for such input, and are differentiable in
    both inputs. Results are padded with `inf` and `-1` where fewer than `k` points are eligible.

    Args:
        queries: Of shape `(..., m, d)`.
        points: Of shape `(..., n, d)`. The batch dimensions broadcast, and the results are `(..., m, k)`.
            A large array, or the result of `read_vectors`, is read a piece at a time.
        k: How many neighbours to return.
        metric: `"l2"`, `"l1"`, `"cosine"`, `"ip"` or `"hamming"`.
        lengths: The number of points in each set of the batch, of shape `(...)`. Points past it are
            ignored, whatever they hold.
        exclude: Positions not to return. Give one collection for all the queries, or one for each, of
            shape `(..., m, any number)` and padded with -1. A bool mask over the points works too.
    """
    k = _checks.integer("k", k, most=MOST_K)
    _checks.choice("metric", metric, (*INDEXED, "l1"))
    if not isinstance(points, Tensor) and (source := _sources.if_large("points", points)):
        return _in_pieces(_arrays.tensor("queries", queries), source, k, metric, lengths, exclude)
    queries, points = (
        x if isinstance(x, Tensor) and torch.compiler.is_compiling() else _arrays.tensor(name, x)
        for name, x in (("queries", queries), ("points", points))
    )
    _checks.same_device("queries", queries, points.device, "points")
    if min(queries.dim(), points.dim()) < 2 or queries.shape[-1] != points.shape[-1]:
        raise ValueError(
            f"queries have shape {tuple(queries.shape)} and points {tuple(points.shape)}, but they must be "
            "(..., m, d) and (..., n, d)"
        )
    is_binary = METRICS[metric].is_binary
    most = METRICS[metric].most_dim // (8 if is_binary and points.dtype != torch.bool else 1)
    if not 0 < points.shape[-1] <= most:
        raise ValueError(
            f"the points have width {points.shape[-1]}, but it must be from 1 to the limit of {most:,}"
        )
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(queries.shape[-3::-1], points.shape[-3::-1], strict=False)
    ):
        raise ValueError(
            f"the batch shapes {tuple(queries.shape[:-2])} and {tuple(points.shape[:-2])} do not broadcast"
        )
    filters = []
    if lengths is not None or exclude is not None:
        batch = tuple(torch.broadcast_shapes(queries.shape[:-2], points.shape[:-2]))
        filters = [
            None if lengths is None else _checked_lengths(lengths, batch, points),
            None
            if exclude is None
            else _checked_exclusions(exclude, (*batch, queries.shape[-2]), points),
        ]
    distances, ids = torch.ops.fjlt_torch.knn(
        queries.detach(), points.detach(), k, metric, *filters
    )
    needs = (
        torch.is_grad_enabled() and (queries.requires_grad or points.requires_grad)
    ) or _tracing.is_transformed()
    if needs and not is_binary and points.shape[-2]:
        at = ids.clamp(min=0).flatten(-2)[..., None].expand(*ids.shape[:-2], -1, points.shape[-1])
        vectors = (
            points.expand(*ids.shape[:-2], -1, -1).gather(-2, at).unflatten(-2, ids.shape[-2:])
        )
        vectors = vectors if lengths is None else vectors.where(ids[..., None] >= 0, 0)
        distances = with_gradients(queries, vectors, distances, ids, metric)
    return Neighbours(distances, ids)
