"""The exact search of a batch of point sets, in float32 or in float64."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Neighbours
from fjlt_torch import _checks
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index import costs
from fjlt_torch._index.host import ascending
from fjlt_torch._index.metrics import L2, Metric
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import results
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.steps import BruteForce
from fjlt_torch._index.search.view import EXACT, Request, View

_SPARE = 4  # candidates past the k-th, among which float64 decides


class PointSets(NamedTuple):
    """Some sets of points, each with its queries."""

    queries: Tensor  # (sets, m, d)
    points: Tensor  # (sets, n, d)
    present: Tensor | None = None  # (sets, n) bool
    exclude: Tensor | None = None  # (sets, m, any number) of positions, or (sets, m, n) bool

    def part(self, sets: slice, queries: slice) -> PointSets:
        return PointSets(
            self.queries[sets, queries].contiguous(),
            self.points[sets].contiguous(),
            None if self.present is None else self.present[sets],
            None if self.exclude is None else self.exclude[sets, queries],
        )

    def eligible(self, numbers: Tensor) -> Tensor:
        """For some of the queries of all the sets, the positions that each may return, and -1s."""
        sets, nth = numbers // self.queries.shape[1], numbers % self.queries.shape[1]
        count = self.points.shape[1]
        places = torch.arange(count + 1, device=numbers.device).repeat(len(numbers), 1)
        if self.exclude is not None and self.exclude.dtype == torch.bool:
            places[:, :count].masked_fill_(self.exclude[sets, nth], -1)
        elif self.exclude is not None:
            places.scatter_(1, self.exclude[sets, nth].clamp(-1, count) % (count + 1), -1)
        places = places[:, :count]
        return places if self.present is None else places.where(self.present[sets], -1)


def _eligibility(problem: PointSets, metric: Metric) -> tuple[Store, Filter | None]:
    """All the sets as one store, in which an id is a position within a set, and what each query excludes."""
    sets, count, dim = problem.points.shape
    vectors = problem.points.reshape(-1, dim)
    ids = torch.arange(len(vectors), device=vectors.device)
    ids = ids % count if sets > 1 else ids
    never = ids.new_empty(0, dtype=torch.int32)  # No row is ever removed, or looked up by its id.
    store = Store(vectors, ids, never, 0, len(ids), len(ids), count, Extent(), (), 0, metric)
    if problem.present is not None:  # To count the absent points would make a GPU wait.
        store = store._replace(expiry=problem.present.flatten().int(), live=len(ids) - 1)
    barred = None
    if problem.exclude is not None and problem.exclude.dtype == torch.bool:
        barred = Filter(mask=(~problem.exclude).flatten(0, 1).contiguous(), by_id=True)
    elif problem.exclude is not None:
        barred = Filter(excluded=ascending(problem.exclude.flatten(0, 1)).contiguous())
    return store, barred


def tree_search(problem: PointSets, clouds: Tensor | None) -> Callable[..., Neighbours]:
    """`kernels.search_tree` on a new tree. It finds nonsense if a point is not finite, or clouds descend."""
    store, barred = _eligibility(problem, L2)
    points = store.vectors.contiguous()
    order = kernels.spatial_order(points, clouds)
    tree = kernels.tree_of(points.index_select(0, order), order, store.ids.index_select(0, order))
    return partial(kernels.search_tree, rows=store.as_rows(), tree=tree, filter=barred)


def _in_tree(problem: PointSets, k: int, radius: float, is_sure: bool) -> Neighbours | None:
    """Unless it `is_sure` of the tree, it first tries a few queries, and gives up if they go far."""
    (sets, count, _), clouds, spans = problem.points.shape, None, None
    queries = problem.queries.flatten(0, 1).contiguous()
    if sets > 1:
        numbers = torch.arange(sets, device=queries.device)
        clouds = numbers.repeat_interleave(count)
        spans = (torch.stack([numbers, numbers + 1], 1) * count).int()
        spans = spans.repeat_interleave(problem.queries.shape[1], 0)
    search = partial(tree_search(problem, clouds), k=k, radius=radius, spans=spans)
    if not is_sure:
        tried = queries[:: len(queries) // 16].contiguous()
        search(
            tried, filter=None, work=(work := tried.new_zeros((len(tried), kernels.WORK)).long())
        )
        if work.sum() > costs.MOST_WALKED_SHARE * count * len(tried):
            return None
    if queries.is_cpu:  # A GPU's check waits, so it comes once all the work is queued.
        _checks.finite_rows("points", problem.points.flatten(0, 1))
    found = search(queries)
    if not queries.is_cpu:
        _checks.finite_rows("points", problem.points.flatten(0, 1))
    return found


def _in_sets(problem: PointSets, k: int, metric: Metric) -> Neighbours:
    """For rows as the kernels take them. All sets share one flat table."""
    store, barred = _eligibility(problem, metric)
    sets, vectors, queries = len(problem.points), store.vectors, problem.queries.flatten(0, 1)
    request = Request(len(queries), k, EXACT, Selection(per_query=barred), groups=sets)
    match plan(View(store), request, kernels.traits(vectors.device)):
        case (
            BruteForce(slots),
        ):  # It reads every row anyway, so it also says whether all are finite.
            is_finite = store.expiry.new_empty(1)
            found = kernels.brute_force(
                queries, store.as_rows(), slots, k, groups=sets, filter=barred, is_finite=is_finite
            )
            if not is_finite.is_meta and not is_finite.item():
                _checks.finite_rows("points", vectors)
            return found
    extent = Extent.at_most(vectors)
    if not math.isfinite(extent.peak):
        _checks.finite_rows("points", vectors)
    return serve(View(store._replace(extent=extent)), request, queries)


def _in_float64(problem: PointSets, k: int, metric: Metric) -> Neighbours:
    """float32 finds the candidates. Where its rounding could hide a nearer row, all are measured."""
    near, far = queries, points = problem[:2]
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
        for part in _in_sets(
            problem._replace(queries=near.float(), points=far.float()), keep, metric
        )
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
    for numbers in (unsure[batch] for batch in kernels.batches(len(unsure), 4 * points[0].numel())):
        true = kernels.distance(
            queries.flatten(0, 1)[numbers, None], points[numbers // queries.shape[1]], metric.name
        )
        found.distances[numbers], found.ids[numbers] = kernels.nearest_by_id(
            true, problem.eligible(numbers), k
        )
    return found


def as_sets(
    queries: Tensor, points: Tensor, lengths: Tensor | None, exclude: Tensor | None
) -> PointSets:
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

    return PointSets(
        by_query(queries),
        by_set(points, count, dim),
        None if present is None else by_set(present, count),
        None if exclude is None or not exclude.shape[-1] else by_query(exclude),
    )


def nearest(problem: PointSets, k: int, metric: Metric, radius: float = math.inf) -> Neighbours:
    """For `k` of at most the size of a set."""
    (sets, count, dim), queries = problem.points.shape, problem.queries.shape[1]
    traits = kernels.traits(problem.points.device)
    wins = metric is L2 and costs.tree_beats_scan(traits, sets, queries, count, dim)
    if wins is not False and (found := _in_tree(problem, k, radius, bool(wins))):
        return found
    if problem.points.dtype == torch.float64:
        find, per_query = _in_float64, (dim + 8) * (k + _SPARE)
    else:
        find, per_query = _in_sets, 5 * k + 64
    if problem.exclude is not None:
        per_query += problem.exclude.shape[2]
    if sets > 1 and not metric.has_table(dim):
        per_query += count  # Each query lists its set's slots.
    parts = [
        find(problem.part(set_batch, query_batch), k, metric)
        for set_batch in kernels.batches(sets, queries * per_query + count * dim)
        for query_batch in kernels.batches(queries, per_query)
    ]
    return results.cut_at(results.stacked(parts), radius)
