"""Repeating a small search without planning it again. Planning would take longer than such a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.steps import Measure, Refine, Scan
from fjlt_torch._index.search.view import Promise, Request, View

MOST_QUERIES = 256  # in a batch that is prepared
_MOST_KEPT = 8  # kinds of search
# After so many calls, or so many new rows, a search is planned again, and `maintenance` counts it.
_MOST_CALLS, _MOST_NEW_ROWS = 64, 64


@dataclass
class _Prepared:
    search: Any
    store: Store
    newest: int  # the first slot that no table holds
    calls: int = 0


def again(view: View, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """The results, if a search like this one has been prepared and rows have only been added since."""
    store, cache, count = view.store, view.cache, queries.shape[0]
    if cache is None:
        return None
    known = cache.prepared.get((count, k, promise))
    if known is None or known.calls >= _MOST_CALLS:
        return None
    before = known.store
    is_same = before.vectors is store.vectors and before.version == store.version
    if (
        not is_same
        or before.packing is not store.packing
        or not 0 <= store.used - before.used <= _MOST_NEW_ROWS
    ):
        return None
    if not kernels.traits(queries.device).prepares:
        return None
    known.calls += 1
    cache.uncounted += count
    return known.search(store.transformed(queries), known.newest, store.used)


def prepare(view: View, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """Prepares the search and runs it, unless its plan has a step that cannot be repeated."""
    store, cache, traits = view.store, view.cache, kernels.traits(queries.device)
    if cache is None or not traits.prepares or not 0 < len(queries) <= MOST_QUERIES:
        return None
    scans, newest = [], store.used
    for step in plan(view, Request(len(queries), k, promise), traits):
        match step:
            case Scan(segment, budget, slots):
                scans.append((segment.table, budget))
            case Measure(range() as slots):
                pass
            case Refine():
                continue
            case _:
                return None
        newest = min(newest, slots.start) if slots else newest
    if len(cache.prepared) >= _MOST_KEPT:
        cache.prepared.clear()
    search = kernels.prepared_search(queries, store.as_rows(), scans, k)
    cache.prepared[len(queries), k, promise] = _Prepared(search, store, newest)
    return search(store.transformed(queries), newest, store.used)
