"""Searching rows that have no lists: a subset, the newest rows, or all of a small index."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Neighbours, Preconditioner, Rows, SearchParams, Table
from fjlt_torch._index.ivf import preconditioner
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.ivf.quantiser import flat_table
from fjlt_torch._index.storage.store import Store

_SIGMAS = 6.0  # of rounding, at a stated recall: a true neighbour is lost about once in 10⁹
MOST_PASSED_OVER = 256  # excluded rows that a query's first lists make up for


def margin_for(sigmas: float, table: Table) -> float:
    """Rounding errors point in random directions: one sigma is 0.5 / sqrt(width) of their bound."""
    return (
        1.0 if table.for_rows is None else min(0.99, sigmas / 2 / math.sqrt(table.for_rows.width))
    )


def first_rows(rank: int, filter: Filter | None) -> int:
    """Enough for a fair guess at the rank-th distance, whichever rows are excluded."""
    excluded = 0 if filter is None or filter.excluded is None else filter.excluded.shape[1]
    return 4 * rank + 32 + min(excluded, MOST_PASSED_OVER)


def flat_params(table: Table, k: int, exact: bool, shrink: float = 1.0) -> SearchParams:
    margin = 1.0 if exact else margin_for(_SIGMAS, table)
    # A finite n_probe tells a backend that the search need not be proved.
    return SearchParams(
        rank=k,
        first_rows=4 * k + 32,
        margin=margin,
        shrink=shrink,
        log_n_probe=math.inf if exact else 0.0,
    )


def on_gpu(queries: Tensor) -> bool:
    """Whether launches are what costs, and memory is plentiful."""
    return kernels.backend(queries.device) == "triton"


def is_direct(queries: Tensor, rows: int, k: int) -> bool:
    """Whether measuring this many rows for each query is cheaper than making a table of them."""
    if not on_gpu(queries):
        return rows <= 2 * k + 16 or queries.shape[0] <= 4
    return rows <= 2 * k + 256


def flat_coordinates(
    store: Store, slots: Tensor | range, metric: str, seed: int, rotation: Preconditioner | None
) -> Coordinates | None:
    """Those of the index's `rotation`, unless it has none or larger rows have come since."""
    if metric == "hamming":
        return None
    if rotation is None or rotation.scale > 2**10 * preconditioner.scale_for(
        store.extent.peak, metric
    ):
        step = len(slots) // 64 + 1
        chosen = (
            slots[::step] if isinstance(slots, Tensor) else slice(slots.start, slots.stop, step)
        )
        rotation = preconditioner.fit_rotation(store.take(chosen), store.extent.peak, metric, seed)
    return Coordinates.of(rotation, metric)


def in_parts(
    queries: Tensor,
    rows: Rows,
    table: Table,
    params: SearchParams,
    k: int,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
) -> tuple[Neighbours, Tensor | None]:
    """`kernels.search`, on as many queries at a time as its working memory allows."""
    lists = 0 if table.lists is None else table.lists.sizes.shape[0]
    each = lists + 10 * k + queries.shape[1] + 200  # words
    if params.margin >= 1 and queries.shape[1] >= 256 and not on_gpu(queries):
        each += 6000  # of candidates
    size = max(1, min(2**14, (2**26 if on_gpu(queries) else 2**23) // each))
    if queries.shape[0] <= size:
        return kernels.search(
            queries, rows, table, params, k, filter=filter, known=known, pending=pending
        )
    found = []
    unfinished = []
    for start in range(0, len(queries), size):
        some = slice(start, start + size)
        theirs = known and Neighbours(known.distances[some], known.ids[some])
        part, left = kernels.search(
            queries[some],
            rows,
            table,
            params,
            k,
            filter=filter and filter.of(some),
            known=theirs,
            pending=pending,
        )
        found.append(part)
        if left is not None:
            unfinished.append(
                torch.nn.functional.pad(left, (start, len(queries) - start - len(left)))
            )
    joined = Neighbours(*map(torch.cat, zip(*found, strict=True)))
    return joined, torch.stack(unfinished).any(0) if unfinished else None


def search_slots(
    queries: Tensor,
    store: Store,
    rows: Rows,
    slots: Tensor,
    k: int,
    coordinates: Coordinates | None,
    exact: bool,
    filter: Filter | None = None,
    known: Neighbours | None = None,
) -> Neighbours:
    """Searches any rows through tables at full width, which are made a part at a time and dropped."""
    # A part is 32 MB at most. On the CPU it is also small beside the index, but 4 MB at least.
    each = store.dim // 4
    if not on_gpu(queries):
        each = max(each, min(2 * store.dim, 2**25 // max(1, store.live)))
    for part in kernels.batches(len(slots), each):
        table = flat_table(store, slots[part], rows.metric, coordinates)
        known = in_parts(queries, rows, table, flat_params(table, k, exact), k, filter, known)[0]
        del table
    assert known is not None
    return known
