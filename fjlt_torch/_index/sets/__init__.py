"""An index of sets of points (Indyk and Naor's second application)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours
from fjlt_torch import _checks
from fjlt_torch._convert import arrays, inputs, tables
from fjlt_torch._convert.ids import HOST, Ids, new_ids, read_ids, refuse_mask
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
from fjlt_torch._index.search.filter import given_filters
from fjlt_torch._index.search.view import EXACT, Promise
from fjlt_torch._index.sets import scoring
from fjlt_torch._index.sets.points import (
    MOST_ID,
    PLACE_BITS,
    filter_for,
    first_slots,
    for_each_point,
    ids_of_keys,
    keys_at,
    members_of,
    next_set_id,
    point_ids,
    point_keys,
    set_ids,
    sizes_of,
)
from fjlt_torch._index.sets.search import search_sets
from fjlt_torch._index.stats import Stats
from fjlt_torch._tracing import untraceable


def _first_of_each_set(k: int, _: Tensor, found: Neighbours) -> Verdict:
    sets, order = (found.ids >> PLACE_BITS).sort(stable=True)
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


def _numbered(store: Store, ids: Ids | None, count: int) -> tuple[Tensor, list[str] | None]:
    """The integer ids of sets that are to be stored, and their string ids if the index has those."""
    fresh = torch.arange(count, device=HOST) + next_set_id(store)
    if isinstance(ids, np.ndarray):
        numbers = ids_of_keys(store, ids)
        return numbers.masked_scatter(numbers < 0, fresh), ids.tolist()
    numbers = fresh if ids is None else ids
    if store.keys is None:
        return numbers, None
    if not sizes_of(store.on_host, numbers).all():
        raise TypeError("this index has string ids, so each new set needs a string in ids")
    return numbers, keys_at(store, first_slots(store, numbers)).tolist()


def _points_of(store: Store, ids: Ids) -> tuple[Tensor, Tensor]:
    """The ids of these sets' points on the host, one set after another, and the size of each."""
    return members_of(
        store.on_host, store.on_host.ids[first_slots(store, ids).flatten()] >> PLACE_BITS
    )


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

    The distance from a query to a set is its distance to the set's nearest point. Ids, attributes and
    filters refer to whole sets. Ids are strings, or integers below 2**40, and a set has at most 2**23 points.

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
        return set_ids(self._store()).sort().values

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._points.device

    def __len__(self) -> int:
        return len(set_ids(self._store().on_host))

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: Any) -> bool:
        if isinstance(id, str):
            store = self._store()
            return store.keys is not None and bool(ids_of_keys(store, np.array([id], object)) >= 0)
        return hasattr(id, "__index__") and int(id) << PLACE_BITS in self._points

    def _write(self, sets: Any, ids: Any, attributes: Any, replaces: bool) -> Tensor:
        dim = self._points.dim
        members = [arrays.tensor("sets", points, self.device) for points in sets]
        for number, points in enumerate(members):
            if points.dim() != 2 or not 0 < len(points) <= 2**PLACE_BITS:
                raise ValueError(
                    f"set {number} has shape {tuple(points.shape)}, not (1 to 2**23 points, {dim})"
                )
            inputs.shaped(f"the points of set {number}", points, members[0].shape[1])
        ids = None if ids is None and not replaces else new_ids(ids, len(members))
        values = tables.attributes_of(
            {} if attributes is None else attributes, len(members), "sets"
        )
        sizes = torch.tensor(list(map(len, members)), dtype=torch.int64, device=HOST)
        if not members:
            return sizes.to(self.device)
        with engine_of(self._points).write() as transaction:
            store = transaction.store
            numbers, keys = _numbered(store, ids, len(members))
            _checks.integer("the largest id", int(numbers.max()), 0, MOST_ID)
            old_sizes = sizes_of(store.on_host, numbers)
            if old_sizes.any() and not replaces:
                nth = int((old_sizes > 0).byte().argmax())
                name = keys[nth] if keys else int(numbers[nth])
                raise ValueError(f"id {name!r} is already in the index; nothing was added")
            if old_sizes.any():
                if store.attributes is not None:
                    firsts = first_slots(
                        store, numbers.where(old_sizes > 0, -1), takes_padding=True
                    )
                    values = store.attributes.values(firsts.to(self.device)) | values
                transaction.delete(store.on_host.find(point_ids(numbers, old_sizes)))
            del store  # It would keep the old buffer alive.
            transaction.insert_points(
                arrays.joined("sets", members),
                point_ids(numbers, sizes),
                keys and point_keys(keys, sizes),
                for_each_point(values, sizes),
            )
        return numbers.to(self.device)

    @untraceable
    def add(self, sets: Any, ids: Any = None, *, attributes: Any = None) -> Tensor:
        """Stores sets, and returns their integer ids.

        Args:
            sets: A sequence of matrices, each of shape `(points, dim)`.
            ids: One new id for each set, as integers or as strings. By default they count up.
            attributes: Columns with one value for each set, as in `Index.add`.
        """
        return self._write(sets, ids, attributes, replaces=False)

    @untraceable
    def upsert(self, sets: Any, ids: Any, *, attributes: Any = None) -> Tensor:
        """Stores sets in place of any that have the same ids, and returns the integer ids.

        The arguments are those of `SetIndex.add`. A set keeps its values in the columns that are left out.
        """
        return self._write(sets, ids, attributes, replaces=True)

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes the sets with these `ids`. An unknown id raises `KeyError`, and nothing is removed."""
        with engine_of(self._points).write() as transaction:
            store = transaction.store
            sets = read_ids("ids", ids, HOST, store.live).flatten()
            if isinstance(sets, Tensor) and len(sets) > 1 and sets.max() <= 1:
                refuse_mask("ids", sets, (len(self), next_set_id(store)))
            distinct = store.on_host.ids[first_slots(store, sets).unique()] >> PLACE_BITS
            transaction.delete(store.on_host.find(_points_of(store, distinct)[0]))

    @untraceable
    def set_attributes(self, ids: Any, attributes: Any) -> None:
        """Changes the `attributes` of the sets with these `ids`, as `Index.set_attributes` does."""
        ids = new_ids(ids, None)
        values = tables.attributes_of(attributes, len(ids), "ids")
        with engine_of(self._points).write() as transaction:
            points, sizes = _points_of(transaction.store, ids)
            transaction.set_attributes(
                transaction.store.on_host.find(points), for_each_point(values, sizes)
            )

    @untraceable
    def get(self, ids: Any) -> list[Tensor]:
        """Copies of the sets with these `ids`, as a list of matrices."""
        with engine_of(self._points).locked():
            points, sizes = _points_of(self._store(), read_ids("ids", ids, HOST, len(self._points)))
            return list(self._points.get(points.to(self.device)).split(sizes.tolist()))

    @untraceable
    def keys(self, ids: Any) -> Any:
        """The string ids for the integer `ids` of a result, as `Index.keys` gives them."""
        store = self._store()
        if store.keys is None and store.used:
            raise TypeError("this index has integer ids, so there are no strings to return")
        return keys_at(store, first_slots(store, read_ids("ids", ids, HOST, store.live + 1), True))[
            ()
        ]

    @untraceable
    def attributes(self, ids: Any) -> dict[str, np.ndarray]:
        """The attributes of the sets with these `ids`, as `Index.attributes` gives them."""
        store = self._store()
        slots = first_slots(store, read_ids("ids", ids, HOST, store.live + 1), takes_padding=True)
        values = (
            store.attributes.values(slots.flatten().to(self.device)) if store.attributes else {}
        )
        return {name: column.as_numpy().reshape(slots.shape) for name, column in values.items()}

    @untraceable
    def select(self, where: Any) -> Tensor:
        """The integer ids of the sets that match `where`, as in `Index.select`."""
        return (self._points.select(where) >> PLACE_BITS).unique_consecutive()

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
        return QueryBatch(view, rows, filter_for(view.store, filters, len(rows)))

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
        where: Any = None,
        same: Any = None,
        different: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest distinct sets to each query. The search is exact by default.

        The arguments are those of `Index.search`. A `recall` applies to the points from which the sets
        are read.
        """
        k, promise = checked_k(k), self._promise(recall, eps, delta)
        queries = arrays.tensor("queries", queries, self.device)
        batch = self._batch(
            queries,
            promise,
            given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            ),
        )
        distances, points = (
            part.view(*batch_shape(queries), k) for part in _nearest_points(batch, k, promise)
        )
        if searches.needs_gradients(queries):
            store = batch.view.store
            vectors = searches.vectors_of(store, points)
            distances = searches.with_gradients(
                queries, vectors, distances, points, store.metric.name
            )
        return Neighbours(distances, points >> PLACE_BITS)

    forward = search
    """Calling the index is the same as calling `search`."""

    @untraceable
    def search_sets(
        self,
        queries: Any,
        k: int,
        *,
        lengths: Any = None,
        recall: float | None = None,
        eps: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest sets to queries that are sets themselves, as in late interaction.

        Examples:
            >>> index = SetIndex(1)
            >>> _ = index.add([[[0], [9]], [[1], [2]], [[20]]])
            >>> index.search_sets([[[0], [8]]], k=2)
            Neighbours(distances=tensor([[1., 7.]]), ids=tensor([[0, 1]]))

        The distance is the sum, over the query's points, of the distance to the set's nearest point. With
        `"ip"` that is minus ColBERT's MaxSim, and with `"l2"` it is the one-sided Chamfer distance. If the
        queries require gradients, the distances carry them.

        The other arguments are those of `Index.search`.

        Args:
            queries: A list of matrices, or a tensor of shape `(..., points, dim)`, which gives `(..., k)`.
            k: How many sets to return.
            lengths: For a padded tensor, the number of points in each query, of shape `(...)`.
            recall: The fraction of the true k nearest sets to find, on average over many queries. The
                default is 0.99. With `allow`, the default is an exact search.
            eps: In place of `recall`, 0 gives an exact search. So does any larger value.
        """
        engine, store = engine_of(self._points), self._store()
        k, promise = (
            checked_k(k),
            checked_promise(store.metric, recall, eps, is_exact=allow is not None),
        )
        given, shape = scoring.read_queries(queries, lengths, engine.dim, store)
        # The lists save as much as they would for a search of each point.
        view = (
            engine.read()
            if promise.is_proved
            else engine.read_for(promise, 4 * int(given.lengths.sum()))
        )
        filters = given_filters(
            allow=allow, exclude=exclude, where=where, same=same, different=different
        )
        filter = filter_for(view.store, filters, len(given.lengths))
        found = search_sets(view, given, engine.dim, k, promise, filter)
        return Neighbours(*(part.view(*shape, k) for part in found))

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
        where: Any = None,
        same: Any = None,
        different: Any = None,
    ) -> Explanation:
        """Runs a search, and reports what it did. The counts are of points.

        The arguments are those of `Index.search`.
        """
        k, promise = checked_k(k), self._promise(recall, eps, delta)
        queries = arrays.tensor("queries", queries, self.device)
        batch = self._batch(
            queries,
            promise,
            given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            ),
        )
        report = Report.of(batch.queries)
        _nearest_points(batch._replace(report=report), k, promise)
        return report.explanation(batch_shape(queries))

    @untraceable
    def search_radius(
        self,
        queries: Any,
        radius: float,
        *,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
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
        filter = filter_for(
            store,
            given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            ),
            count,
        )
        offsets, distances, ids = searches.search_radius(
            engine, queries, radius, EXACT, filter or {}
        )
        ids, owners = ids >> PLACE_BITS, torch.repeat_interleave(offsets.diff())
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
