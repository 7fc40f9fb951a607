"""An index of sets of points (Indyk and Naor's second application)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours
from fjlt_torch import _checks
from fjlt_torch._convert import arrays, inputs
from fjlt_torch._convert.id_filters import IdSets, IdSpace, Ragged
from fjlt_torch._convert.ids import HOST, new_ids, read_ids, refuse_mask, unknown_id
from fjlt_torch._format.files import File
from fjlt_torch._index import searches
from fjlt_torch._index.arguments import (
    batch_shape,
    checked_k,
    checked_promise,
    checked_queries,
    checked_radius,
)
from fjlt_torch._index.index import Index
from fjlt_torch._index.module import as_kind, engine_of
from fjlt_torch._index.query.nearest import nearest
from fjlt_torch._index.query.widening import Verdict, widen
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import Explanation, QueryBatch, Report
from fjlt_torch._index.search.filter import Filter, given_filters
from fjlt_torch._index.search.view import EXACT, Promise
from fjlt_torch._index.stats import Stats
from fjlt_torch._tracing import untraceable

_PLACE_BITS = 23  # A point's id is its set's id, followed by this many bits of its place there.
_MOST_ID = 2 ** (63 - _PLACE_BITS) - 1


def _point_ids(sets: Tensor, sizes: Tensor) -> Tensor:
    starts = ((sets << _PLACE_BITS) - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
    return starts + torch.arange(len(starts), device=sets.device)


def _as_set_ids(data: Any, most: int | None = None) -> Tensor:
    ids = read_ids("ids", data, HOST, most)
    if not isinstance(ids, Tensor):
        raise TypeError("ids holds strings, but a SetIndex has integer ids; number the sets")
    return ids.flatten()


def _set_ids(store: Store) -> Tensor:
    points = store.live_ids()
    return points[points % 2**_PLACE_BITS == 0] >> _PLACE_BITS


def _next_set_id(store: Store) -> int:
    return (store.next_id - 1 >> _PLACE_BITS) + 1


def _sizes(store: Store, sets: Tensor) -> Tensor:
    """The points of a set are numbered from 0, so a binary search finds its size. An unknown set has 0."""
    firsts, is_id = sets << _PLACE_BITS, (sets >= 0) & (sets <= _MOST_ID)

    def has_as_many(counts: Tensor | int) -> Tensor:
        return is_id & (counts <= 2**_PLACE_BITS) & (store.find(firsts + counts - 1) >= 0)

    step, sizes = 1, torch.zeros_like(sets)
    while has_as_many(step).any():
        step *= 2
    while step := step // 2:
        sizes += step * has_as_many(sizes + step)
    return sizes


def _members(store: Store, sets: Tensor) -> tuple[Tensor, Tensor]:
    """The ids of the points of these sets, one set after another, and the size of each."""
    sizes = _sizes(store, sets)
    if len(missing := sets[sizes == 0]):
        raise unknown_id(int(missing[0]))
    return _point_ids(sets, sizes), sizes


def _for_points(store: Store, sets: IdSets | None) -> IdSets | None:
    """A filter on sets as one on their points."""
    if sets is None:
        return None
    if isinstance(sets, Ragged):
        ids, owners = sets.ids, torch.repeat_interleave(sets.lengths.to(store.device))
    else:
        is_mask = sets.dtype is torch.bool
        owners, places = torch.atleast_2d(sets if is_mask else sets >= 0).nonzero().unbind(1)
        ids = places if is_mask else sets[sets >= 0]
    distinct, places = ids.unique(return_inverse=True)
    sizes = _sizes(store, distinct)[places]
    if isinstance(sets, Tensor) and sets.dim() == 1:
        return _point_ids(ids, sizes)
    return Ragged(
        _point_ids(ids, sizes), sizes.new_zeros(len(sets)).index_add_(0, owners, sizes).cpu()
    )


def _filter(store: Store, arguments: Mapping[str, Any], queries: int) -> Filter | None:
    if not arguments:
        return None
    held = _set_ids(store.on_host)
    space = IdSpace(len(held), _next_set_id(store), lambda: held)
    on_sets = Filter.parse(arguments, queries, store.device).resolved(space, queries, store.device)
    return Filter(_for_points(store, on_sets.allow), _for_points(store, on_sets.exclude))


def _first_of_each_set(k: int, _: Tensor, found: Neighbours) -> Verdict:
    sets, order = (found.ids >> _PLACE_BITS).sort(stable=True)
    is_new = pad(sets.diff() != 0, (1, 0), value=True) & (sets >= 0)
    is_first = torch.empty_like(is_new).scatter_(1, order, is_new)
    return is_first, (is_new.sum(1) >= k) | (found.ids[:, -1] < 0)


def _nearest_points(batch: QueryBatch, k: int, promise: Promise) -> Neighbours:
    """The nearest point of each of the k nearest sets."""
    store = batch.view.store
    ids = store.ids.new_full((len(batch.queries), k), -1)
    distances = torch.full_like(ids, math.inf, dtype=torch.float32)
    search, judge = partial(nearest, promise=promise), partial(_first_of_each_set, k)
    for queries, found, (is_first, _) in widen(batch, search, judge, 4 * k, store.live, growth=4):
        ranks = is_first.cumsum(1) - 1
        is_kept = is_first & (ranks < k)
        places = queries[:, None].expand_as(ranks)[is_kept], ranks[is_kept]
        distances[places], ids[places] = found.distances[is_kept], found.ids[is_kept]
    return Neighbours(distances, ids)


def of_points(points: Index) -> SetIndex:
    index = SetIndex(points.dim, seed=0)
    index._points = points
    return index


class SetIndex(nn.Module):
    """An index of sets of points, such as the chunks of each document.

    Examples:
        >>> index = SetIndex(1)
        >>> index.add([[[0], [1], [2]], [[10]], [[5], [20]]])
        tensor([0, 1, 2])
        >>> index.search([0], k=2)
        Neighbours(distances=tensor([0., 5.]), ids=tensor([0, 2]))

    The distance from a query to a set is its distance to the set's nearest point. Ids and filters refer
    to whole sets. Ids are integers below 2**40, and a set has at most 2**23 points.

    Args:
        dim: The width of the points.
        metric: The distance, as in `Index`.
        **options: Other arguments for `Index`, such as `device` or `bits`.
    """

    def __init__(self, dim: int, metric: str = "l2", **options: Any) -> None:
        super().__init__()
        self._points = as_kind(Index(dim, metric, **options), "SetIndex")

    def _store(self) -> Store:
        return engine_of(self._points).read().store

    @property
    def ids(self) -> Tensor:
        """The ids of the sets, ascending."""
        return _set_ids(self._store()).sort().values

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._points.device

    def __len__(self) -> int:
        return len(_set_ids(self._store().on_host))

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: Any) -> bool:
        return hasattr(id, "__index__") and int(id) << _PLACE_BITS in self._points

    def _write(self, sets: Any, ids: Any, replaces: bool) -> Tensor:
        dim = self._points.dim
        members = [arrays.tensor("sets", points, self.device) for points in sets]
        for number, points in enumerate(members):
            if points.dim() != 2 or not 0 < len(points) <= 2**_PLACE_BITS:
                raise ValueError(
                    f"set {number} has shape {tuple(points.shape)}, not (1 to 2**23 points, {dim})"
                )
            inputs.shaped(f"the points of set {number}", points, members[0].shape[1])
        with engine_of(self._points).write() as transaction:
            store = transaction.store.on_host
            if ids is None and not replaces:
                ids = range(_next_set_id(store), _next_set_id(store) + len(members))
            ids = _as_set_ids(new_ids(ids, len(members)))
            if not len(ids):
                return ids.to(self.device)
            _checks.integer("the largest id", int(ids.max()), 0, _MOST_ID)
            old_sizes, sizes = _sizes(store, ids), ids.new_tensor(list(map(len, members)))
            if not replaces and old_sizes.any():
                raise ValueError(
                    f"id {int(ids[old_sizes > 0][0])} is already in the index; nothing was added"
                )
            old_slots = store.find(_point_ids(ids, old_sizes))
            del store  # It would keep the old buffer alive.
            if old_sizes.any():
                transaction.delete(old_slots)
            transaction.insert(arrays.joined("sets", members), _point_ids(ids, sizes))
        return ids.to(self.device)

    @untraceable
    def add(self, sets: Any, ids: Any = None) -> Tensor:
        """Stores sets, and returns their ids.

        Args:
            sets: A sequence of matrices, each of shape `(points, dim)`.
            ids: One new id for each set. By default they count up.
        """
        return self._write(sets, ids, replaces=False)

    @untraceable
    def upsert(self, sets: Any, ids: Any) -> Tensor:
        """Stores sets in place of any that have the same ids, and returns the ids.

        The arguments are those of `SetIndex.add`.
        """
        return self._write(sets, ids, replaces=True)

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes the sets with these `ids`. An unknown id raises `KeyError`, and nothing is removed."""
        with engine_of(self._points).write() as transaction:
            store, sets = transaction.store.on_host, _as_set_ids(ids, transaction.store.live)
            if len(sets) > 1 and sets.max() <= 1:
                refuse_mask("ids", sets, (len(self), _next_set_id(store)))
            transaction.delete(store.find(_members(store, sets.unique())[0]))

    @untraceable
    def get(self, ids: Any) -> list[Tensor]:
        """Copies of the sets with these `ids`, as a list of matrices."""
        with engine_of(self._points).locked():
            points, sizes = _members(self._store().on_host, _as_set_ids(ids, len(self._points)))
            return list(self._points.get(points.to(self.device)).split(sizes.tolist()))

    def stats(self) -> Stats:
        """The counts and sizes of the stored points."""
        return self._points.stats()

    def build(self) -> SetIndex:
        """Fits the lists to the points now, as in `Index.build`. Returns the index."""
        self._points.build()
        return self

    def calibrate(self, queries: Any) -> None:
        """Fits the search to a sample of your own `queries`, as `Index.calibrate` does."""
        self._points.calibrate(queries)

    def _promise(self, recall: Any, eps: Any, delta: Any) -> Promise:
        return checked_promise(self._store().metric, recall, eps, delta, is_exact=True)

    def _batch(self, queries: Tensor, promise: Promise, filters: Mapping[str, Any]) -> QueryBatch:
        engine = engine_of(self._points)
        rows = checked_queries(engine.view.store, engine.dim, queries)
        view = engine.read_for(promise, len(rows))
        return QueryBatch(view, rows, _filter(view.store, filters, len(rows)))

    @untraceable
    def search(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest distinct sets to each query. The search is exact by default.

        The arguments are those of `Index.search`. A `recall` applies to the points from which the sets
        are read.
        """
        k, promise = checked_k(k), self._promise(recall, eps, delta)
        queries = arrays.tensor("queries", queries, self.device)
        batch = self._batch(queries, promise, given_filters(allow=allow, exclude=exclude))
        distances, points = (
            part.view(*batch_shape(queries), k) for part in _nearest_points(batch, k, promise)
        )
        if searches.needs_gradients(queries):
            store = batch.view.store
            vectors = searches.vectors_of(store, points)
            distances = searches.with_gradients(
                queries, vectors, distances, points, store.metric.name
            )
        return Neighbours(distances, points >> _PLACE_BITS)

    forward = search
    """Calling the index is the same as calling `search`."""

    @untraceable
    def explain(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
    ) -> Explanation:
        """Runs a search, and reports what it did. The counts are of points.

        The arguments are those of `Index.search`.
        """
        k, promise = checked_k(k), self._promise(recall, eps, delta)
        queries = arrays.tensor("queries", queries, self.device)
        batch = self._batch(queries, promise, given_filters(allow=allow, exclude=exclude))
        report = Report.of(batch.queries)
        _nearest_points(batch._replace(report=report), k, promise)
        return report.explanation(batch_shape(queries))

    @untraceable
    def search_radius(
        self, queries: Any, radius: float, *, allow: Any = None, exclude: Any = None
    ) -> Ball:
        """Finds every set that has a point within `radius` of each query.

        The arguments are those of `Index.search_radius`.
        """
        engine, store = engine_of(self._points), self._store()
        radius, queries = (
            checked_radius(store.metric, radius),
            arrays.tensor("queries", queries, self.device),
        )
        count = math.prod(batch_shape(queries))
        filter = _filter(store, given_filters(allow=allow, exclude=exclude), count)
        offsets, distances, ids = searches.search_radius(
            engine, queries, radius, EXACT, filter or {}
        )
        ids, owners = ids >> _PLACE_BITS, torch.repeat_interleave(offsets.diff())
        # A query's points come nearest first, so the first of each set is kept.
        order = ids.argsort(stable=True)
        order = order[owners[order].argsort(stable=True)]
        repeats = order[1:][(ids[order].diff() == 0) & (owners[order].diff() == 0)]
        kept = torch.ones_like(ids, dtype=torch.bool).index_fill_(0, repeats, False)
        return Ball(pad(kept.cumsum(0), (1, 0))[offsets], distances[kept], ids[kept])

    def save(self, path: File) -> None:
        """Writes the index to one file at `path`, which `fjlt_torch.load` opens."""
        self._points.save(path)

    def __repr__(self) -> str:
        return f"SetIndex(sets={len(self):_}, {self._points.extra_repr()})"
