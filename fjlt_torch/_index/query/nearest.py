"""The k nearest rows to each query."""

from __future__ import annotations

import torch
from torch import Tensor, inf

from fjlt_kernels import Neighbours
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.query import originals
from fjlt_torch._index.query.candidates import query_errors
from fjlt_torch._index.rows.precision import TOLERANCE
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import Promise


def is_blurred(store: Store, queries: Tensor, distances: Tensor) -> Tensor:
    """Marks the float64 queries whose rounding matters beside these distances, of which each has one."""
    return query_errors(store, queries)[:, 0] > TOLERANCE * store.metric.as_lengths(distances).abs()


def _re_ranked(batch: QueryBatch, k: int, promise: Promise, source: Source | None) -> Neighbours:
    store = batch.view.store
    ids = store.ids.new_full((len(batch.queries), k), -1)
    distances = torch.full_like(ids, inf, dtype=torch.float32)
    if store.live:
        bits = store.packing.codebook.bits if store.packing else 16
        first = k + (6 * k + 16) // bits  # Coarser codes need more candidates.
        for queries, found in originals.answers(batch, source, promise, first, k):
            distances[queries], ids[queries] = found
        if batch.report:
            read = "the float64 vectors" if source is None else "the originals"
            batch.report.routes[f"read {read} of the likeliest rows"] = None
    return Neighbours(distances, ids)


def nearest(
    batch: QueryBatch, k: int, promise: Promise, source: Source | None = None
) -> Neighbours:
    """`k` is at most the number of rows, or 1."""
    store = batch.view.store
    if source is not None or store.is_wide:
        return _re_ranked(batch, k, promise, source)
    found = batch.search(k, promise)
    if batch.queries.dtype is torch.float64:
        blurred = is_blurred(store, batch.queries, found.distances[:, 0]).nonzero()[:, 0]
        if len(blurred):
            found.distances[blurred], found.ids[blurred] = _re_ranked(
                batch.part(blurred), k, promise, None
            )
    return found
