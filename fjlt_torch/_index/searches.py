"""The searches of an engine, from the user's arguments to the results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import Ball, Neighbours, Radius, distance
from fjlt_torch._index.arguments import batch_shape, checked_queries
from fjlt_torch._index.engine import Engine
from fjlt_torch._index.query import graph
from fjlt_torch._index.query.nearest import nearest
from fjlt_torch._index.query.originals import source_of, vectors_in
from fjlt_torch._index.query.radius import within
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import prepared, results
from fjlt_torch._index.search.batch import Explanation, QueryBatch, Report
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.view import Promise
from fjlt_torch._memory import reports_out_of_memory

Filters = (
    Mapping[str, Any] | Filter
)  # the filter arguments that the user gave, or a resolved filter


@reports_out_of_memory
def search(
    engine: Engine,
    queries: Tensor,
    k: int,
    promise: Promise,
    filters: Filters,
    originals: Any = None,
    report: Report | None = None,
) -> tuple[Neighbours, Store]:
    """The results in the shape of the queries, and the version of the rows that they come from."""
    view = engine.view
    store = view.store
    rows = checked_queries(store, engine.dim, queries)
    is_plain = not filters and originals is None and report is None and k <= store.live
    is_plain = is_plain and rows.dtype is not torch.float64 and not store.is_wide
    found = prepared.again(view, rows, k, promise) if is_plain else None
    if found is None:
        source = source_of(originals, store)
        view = engine.read_for(promise, rows.shape[0], None if filters or source else k)
        store, most = view.store, max(1, min(k, view.store.live))
        if is_plain and not store.is_wide:
            found = prepared.prepare(view, rows, most, promise)
        if found is None:
            batch = QueryBatch(view, rows, Filter.for_store(filters, rows.shape[0], store), report)
            found = nearest(batch, most, promise, source)
        found = results.widened(found, k)
    if queries.dim() != 2:
        found = Neighbours(*(part.view(*batch_shape(queries), k) for part in found))
    return found, store


def explain(
    engine: Engine, queries: Tensor, k: int, promise: Promise, filters: Filters, originals: Any
) -> Explanation:
    report = Report.of(checked_queries(engine.view.store, engine.dim, queries))
    search(engine, queries, k, promise, filters, originals, report)
    return report.explanation(batch_shape(queries))


def vectors_of(store: Store, ids: Tensor, originals: Any = None) -> Tensor:
    """The full vectors of a search's results. Padding gets any finite one."""
    slots = store.find(ids) if store.live else ids
    if not store.live or (originals is not None and not (ids >= 0).any()):
        return store.vectors.new_zeros((*ids.shape, store.dim), dtype=torch.float32)
    slots = slots.clamp(min=0) if originals is None else slots.where(slots >= 0, slots.max())
    return vectors_in(store, source_of(originals, store), slots.flatten()).view(
        *ids.shape, store.dim
    )


def needs_gradients(queries: Tensor) -> bool:
    return queries.requires_grad and torch.is_grad_enabled()


def with_gradients(
    queries: Tensor, vectors: Tensor, distances: Tensor, ids: Tensor, metric: str
) -> Tensor:
    """The same distances, with every derivative that they have in the queries and the vectors."""
    present = ids >= 0
    finite_queries = queries.where(present[..., :1], 0)
    again = distance(finite_queries[..., None, :], vectors, metric).where(present, 0)
    return distances + (again - again.detach()).to(distances.dtype)


def search_radius(
    engine: Engine,
    queries: Tensor,
    radius: float,
    promise: Promise,
    filters: Filters,
    originals: Any = None,
) -> Ball:
    rows = checked_queries(engine.view.store, engine.dim, queries)
    source = source_of(originals, engine.view.store)
    view = engine.read_for(Radius(radius) if promise.is_proved else promise, len(rows))
    batch = QueryBatch(view, rows, Filter.for_store(filters, len(rows), view.store))
    return ball_with_gradients(
        view.store, queries, within(batch, radius, promise, source), originals
    )


def ball_with_gradients(store: Store, queries: Tensor, ball: Ball, originals: Any = None) -> Ball:
    if not needs_gradients(queries) or not len(ball.ids):
        return ball
    owners = queries.reshape(-1, store.dim).repeat_interleave(ball.offsets.diff(), 0)
    distances, ids = ball.distances[:, None], ball.ids[:, None]
    distances = with_gradients(
        owners, vectors_of(store, ids, originals), distances, ids, store.metric.name
    )
    return ball._replace(distances=distances[:, 0])


def knn_graph(
    engine: Engine,
    k: int,
    promise: Promise,
    include_self: bool,
    filters: Mapping[str, Any],
    originals: Any,
) -> Neighbours:
    view = engine.read()
    source, others = source_of(originals, view.store), max(1, k - include_self)
    if not filters and source is None and graph.wants_own_table(view, promise):
        with torch.no_grad():
            found = graph.by_own_table(view, others, promise)
    else:
        view = engine.read_for(promise, view.store.live)
        filter = Filter.for_store(
            graph.with_own_values(view.store, filters), view.store.live, view.store
        )
        found = graph.by_index(view, others, promise, filter, source)
    return graph.with_selves(view.store, found, k, source) if include_self else found
