"""The k nearest rows to each query."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels import Neighbours
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.query import originals
from fjlt_torch._index.rows.errors import query_errors
from fjlt_torch._index.rows.precision import TOLERANCE
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import Promise


def is_blurred(store: Store, queries: Tensor, distances: Tensor) -> Tensor:
    """Marks the float64 queries whose rounding matters beside these distances, of which each has one."""
    return query_errors(store, queries)[:, 0] > TOLERANCE * store.metric.as_lengths(distances).abs()


def nearest(
    batch: QueryBatch, k: int, promise: Promise, source: Source | None = None
) -> Neighbours:
    """`k` is at most the number of rows, or 1."""
    store = batch.view.store
    if source is not None or store.is_wide:
        return originals.re_ranked(batch, source, k, promise)
    found = batch.search(k, promise)
    if batch.queries.dtype is torch.float64:
        blurred = is_blurred(store, batch.queries, found.distances[:, 0]).nonzero()[:, 0]
        if len(blurred):
            found.distances[blurred], found.ids[blurred] = originals.re_ranked(
                batch.part(blurred), None, k, promise
            )
    return found
