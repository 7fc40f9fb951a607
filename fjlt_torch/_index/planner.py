"""Chooses how a search is served: by direct measurement, a flat scan, an IVF probe or a bounded search."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Filter, Neighbours, Rows, Table
from fjlt_torch._index import filters
from fjlt_torch._index.filter_forms import Given
from fjlt_torch._index.filters import Selection
from fjlt_torch._index.ivf import flat, probing
from fjlt_torch._index.ivf.build import IVF, Settings
from fjlt_torch._index.ivf.lists import sizes_among
from fjlt_torch._index.ivf.quantiser import flat_table
from fjlt_torch._index.ivf.segments import Segments
from fjlt_torch._index.recall.model import MOST_RECALL, params_among, usual_n_probe
from fjlt_torch._index.storage.store import Store
from fjlt_torch._index.storage.subset import Subset

# Costs, in multiply-adds of a scan.
_RESCORING = 40  # of one coordinate of a row that is fetched at random
_ENCODING = 200  # of one coordinate into a flat table
_EACH_ROW = 48  # beside a scanned row's coordinates
_EACH_LIST = 64  # in rows, to start on a list

_MOST_KEPT = 2**23  # bytes of a filter's table


class Promise(NamedTuple):
    """A recall, or with a recall of 1 the factor 1 + eps, which may fail with chance delta."""

    recall: float
    eps: float = 0.0
    delta: float = 1e-3


class Planner(NamedTuple):
    """One version of an index, ready to be searched."""

    store: Store
    segments: Segments
    settings: Settings

    def search(
        self,
        queries: Tensor,
        k: int,
        promise: Promise,
        allow: Given | None = None,
        exclude: Given | None = None,
    ) -> Neighbours:
        queries = self.store.rotated(queries)
        if allow is None and exclude is None:
            return self._search(
                queries,
                self.store.as_rows(self.settings.metric),
                self.segments.main,
                k,
                promise,
                None,
            )
        most_listed = self.store.live // _RESCORING + 4 * k
        members = []
        parts = []
        for some, selection in self._selections(allow, exclude, len(queries), most_listed):
            members.append(some)
            parts.append(self._search_among(queries[some], k, promise, selection))
        found = (
            parts[0] if len(parts) == 1 else Neighbours(*map(torch.cat, zip(*parts, strict=True)))
        )
        places = _places(members)
        return found if places is None else Neighbours(found.distances[places], found.ids[places])

    def _selections(
        self, allow: Given | None, exclude: Given | None, queries: int, most_listed: int
    ) -> Iterator[tuple[slice | Tensor, Selection]]:
        last = self.segments.memo.last_filter
        return filters.selections(allow, exclude, queries, self.store, most_listed, last)

    def _rows(self, selection: Selection) -> Rows:
        """A shared filter is tested as removals are."""
        rows = self.store.as_rows(self.settings.metric)
        if selection.shared is None:
            return rows
        return rows._replace(expiry=selection.shared.expiry(len(rows.ids)), version=0)

    def _subset_is_cheaper(self, queries: int, eligible: int, k: int, recall: float) -> bool:
        """Whether a flat table of the eligible rows would beat the main segment, which skips the others."""
        main = self.segments.main
        model = self.segments.model
        if main is None or main.table.lists is None:
            return True
        dim = self.store.dim
        lists = len(main.table.lists.sizes)
        n_probe = float(lists)
        if model is not None and recall <= MOST_RECALL:
            # A thin filter moves the k-th row out, and also makes every query a strange one.
            thinning = self.store.live / max(1, eligible)
            n_probe = min(lists, usual_n_probe(model, k * thinning, recall) * thinning)
        width = main.table.for_rows.width if main.table.for_rows else dim
        scanned = n_probe * (len(main.table.slots) / lists + _EACH_LIST) + lists
        subset = eligible * min(
            queries * dim * _RESCORING, queries * (dim + _EACH_ROW) + _ENCODING * dim
        )
        return subset < queries * scanned * (width + 2 * _EACH_ROW)

    def _narrowed(self, eligible: Subset) -> IVF | None:
        main = self.segments.main
        if main is None or main.table.lists is None:
            return main
        if eligible.list_sizes is None:
            eligible.list_sizes = sizes_among(main.table, eligible.mask)
        lists = main.table.lists._replace(sizes=eligible.list_sizes)
        return main._replace(table=main.table._replace(lists=lists))

    def _flat_coordinates(self, slots: Tensor) -> flat.Coordinates | None:
        rotation = self.segments.main.rotation if self.segments.main else None
        return flat.flat_coordinates(
            self.store, slots, self.settings.metric, self.settings.seed, rotation
        )

    def _flat_table(self, slots: Tensor) -> Table:
        return flat_table(self.store, slots, self.settings.metric, self._flat_coordinates(slots))

    def _search_among(
        self, queries: Tensor, k: int, promise: Promise, selection: Selection
    ) -> Neighbours:
        shared = selection.shared
        if selection.listed is not None:
            rows = self._rows(selection)
            return kernels.rescore(queries, rows, selection.listed, k, filter=selection.each)
        if shared is None:
            rows = self._rows(selection)
            return self._search(queries, rows, self.segments.main, k, promise, selection.each)
        if kernels.backend(queries.device) == "reference" or self._subset_is_cheaper(
            queries.shape[0], shared.count(), k, promise.recall
        ):
            return self._search_slots(queries, shared.slots, k, promise, selection.each)
        rows = self._rows(selection)
        return self._search(queries, rows, self._narrowed(shared), k, promise, selection.each)

    def _search_slots(
        self, queries: Tensor, slots: Tensor, k: int, promise: Promise, filter: Filter | None
    ) -> Neighbours:
        """A filter tends to come again, so a small table of its rows is kept. A GPU would pay as much to
        recognise the filter as to make the table."""
        store = self.store
        rows = store.as_rows(self.settings.metric)._replace(expiry=None)
        exact = promise.recall > MOST_RECALL
        backend = kernels.backend(queries.device)
        count = slots.shape[0]
        direct = backend == "reference" or flat.is_direct(queries, count, k)
        if backend == "cpu" and 2 * k + 16 < count <= _MOST_KEPT // (store.dim + 32):
            table = self.segments.subset_table(slots, lambda: self._flat_table(slots), not direct)
            if table is not None:
                params = flat.flat_params(table, k, exact)
                return flat.in_parts(queries, rows, table, params, k, filter)[0]
        if direct:
            return kernels.rescore(queries, rows, slots[None], k, filter=filter)
        coordinates = self._flat_coordinates(slots)
        return flat.search_slots(queries, store, rows, slots, k, coordinates, exact, filter)

    def _search(
        self,
        queries: Tensor,
        rows: Rows,
        main: IVF | None,
        k: int,
        promise: Promise,
        filter: Filter | None,
    ) -> Neighbours:
        store = self.store
        segments = self.segments
        if kernels.backend(queries.device) == "reference":
            return kernels.rescore(queries, rows, None, k, filter=filter, pending=range(store.used))
        fresh, pending = (
            (None, range(0))
            if store.used == segments.covered
            else segments.fresh(store, self.settings, queries)
        )
        exact = promise.recall > MOST_RECALL
        found = None
        if main is not None:
            if exact or segments.model is None:
                found = probing.bounded(
                    queries, store, rows, main, k, promise.eps, promise.delta, filter, pending
                )
            else:
                filtered = main is not segments.main or not _bars_one_at_most(filter)
                ivf, params = segments.plan(k, promise.recall, filtered)
                if main is not segments.main:
                    ivf = probing.estimating(main)
                params = params_among(params, filter)
                found = probing.probe(queries, store, rows, ivf, params, k, filter, None, pending)
            pending = range(0)
        if fresh is not None:
            params = flat.flat_params(fresh, k, exact, probing.shrink_for(promise.eps, rows.metric))
            return flat.in_parts(queries, rows, fresh, params, k, filter, found, pending)[0]
        return found or kernels.rescore(queries, rows, None, k, filter=filter, pending=pending)

    def within(
        self, queries: Tensor, radius: float, allow: Given | None, exclude: Given | None
    ) -> Ball:
        """Every eligible row within the radius."""
        queries = self.store.rotated(queries)
        balls = []
        members = []
        for some, selection in self._selections(allow, exclude, len(queries), -1):
            members.append(some)
            rows = self._rows(selection)
            tables = self._tables_within(len(queries), selection.shared)
            asked = queries[some]
            lists = max((len(table.lists.sizes) for table in tables if table.lists), default=0)
            for part in kernels.batches(len(asked), lists + 1024):
                filter = selection.each and selection.each.of(part)
                found = [
                    kernels.range_search(asked[part], rows, table, radius, filter=filter)
                    for table in tables
                ]
                balls.append(merged(found, len(asked[part]), self.store))
        places = _places(members)
        return (
            kernels.joined(balls) if places is None else _reordered(kernels.joined(balls), places)
        )

    def _tables_within(self, queries: int, eligible: Subset | None) -> list[Table]:
        store = self.store
        segments = self.segments
        if eligible is not None and self._subset_is_cheaper(queries, eligible.count(), 1, 1.0):
            return [self._flat_table(eligible.slots)] if eligible.count() else []
        main = segments.main if eligible is None else self._narrowed(eligible)
        fresh = segments.fresh(store, self.settings, None)[0]
        return [table for table in (main and main.table, fresh) if table is not None]


def _places(members: list[slice | Tensor]) -> Tensor | None:
    """Where each query's result is among those of the parts, or None if the parts are in order."""
    scattered = [some for some in members if isinstance(some, Tensor)]
    return torch.cat(scattered).argsort() if scattered else None


def _reordered(ball: Ball, places: Tensor) -> Ball:
    counts = ball.offsets.diff()[places]
    offsets = pad(counts.cumsum(0), (1, 0))
    shifts = (ball.offsets[places] - offsets[:-1]).repeat_interleave(counts)
    at = torch.arange(len(shifts), device=shifts.device) + shifts
    return Ball(offsets, ball.distances[at], ball.ids[at])


def _bars_one_at_most(filter: Filter | None) -> bool:
    """The calibration's ordinary queries each exclude one row: themselves."""
    if filter is None:
        return True
    return filter.mask is None and (filter.excluded is None or filter.excluded.shape[1] <= 1)


def merged(balls: list[Ball], queries: int, store: Store) -> Ball:
    """The results of the same queries in several tables, as one."""
    balls = [ball for ball in balls if len(ball.ids)]
    if len(balls) == 1:
        return balls[0]
    if not balls:
        return Ball(
            store.ids.new_zeros(queries + 1),
            store.ids.new_empty(0, dtype=torch.float32),
            store.ids.new_empty(0),
        )
    offsets, distances, ids = zip(*balls, strict=True)
    owners = torch.cat([torch.repeat_interleave(part.diff()) for part in offsets])
    order = torch.cat(ids).argsort()
    for keys in (torch.cat(distances), owners):
        order = order[keys[order].argsort(stable=True)]
    return Ball(torch.stack(offsets).sum(0), torch.cat(distances)[order], torch.cat(ids)[order])
