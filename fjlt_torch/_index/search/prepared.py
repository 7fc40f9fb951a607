"""Repeating a search without planning it again. Planning would take longer than a small search on the CPU,
and than most searches on a GPU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.steps import Measure, Refine, Scan
from fjlt_torch._index.search.view import Cache, Promise, Request, View

MOST_QUERIES = 256  # in a batch that the CPU prepares
_CALLS_BEFORE_RECORDING = 3
_MOST_KEPT = 8  # kinds of search
# After so many calls, or so many new rows, a search is planned again, and `maintenance` counts it.
_MOST_CALLS, _MOST_NEW_ROWS = 64, 64


@dataclass
class _Prepared:
    search: Any
    store: Store
    newest: int  # the first slot that no table holds
    calls: int = 0
    is_tried: bool = False  # whether a GPU's search has been recorded


def again(view: View, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """The results, if a search like this one has been prepared and rows have only been added since."""
    store, cache, count = view.store, view.cache, queries.shape[0]
    if cache is None:
        return None
    known = cache.prepared.get((count, k, promise))
    if known is None or known.calls >= _MOST_CALLS:
        return None
    before = known.store
    if not queries.is_cpu:
        if before is not store or known.search is None or kernels.forced_backend() == "reference":
            return None
        found = known.search(queries)
        known.calls += found is not None
        cache.uncounted += count * (found is not None)
        return found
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


def _keep(cache: Cache, key: tuple[int, int, Promise], search: _Prepared) -> None:
    if len(cache.prepared) >= _MOST_KEPT:
        cache.prepared.clear()
    cache.prepared[key] = search


def _record(view: View, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """Recording costs about two searches, so it waits until a search has come a few times."""
    assert view.cache is not None
    known = view.cache.prepared.get(key := (len(queries), k, promise))
    if known is None or known.store is not view.store:
        _keep(view.cache, key, _Prepared(None, view.store, 0, calls=1))
        return None
    known.calls = 0 if known.is_tried else known.calls + 1
    if known.calls < _CALLS_BEFORE_RECORDING:
        return None
    known.is_tried = True
    found, known.search = kernels.recorded(
        lambda asked: QueryBatch(view, asked).search(k, promise), queries
    )
    return found


def prepare(view: View, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """Prepares the search and runs it, unless its plan has a step that cannot be repeated."""
    store, cache, traits = view.store, view.cache, kernels.traits(queries.device)
    if cache is not None and traits.is_asynchronous and len(queries):
        return None if kernels.is_capturing(queries.device) else _record(view, queries, k, promise)
    if cache is None or not traits.prepares or not 0 < len(queries) <= MOST_QUERIES:
        return None
    if view.tree is not None:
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
    search = kernels.prepared_search(queries, store.as_rows(), scans, k)
    _keep(cache, (len(queries), k, promise), _Prepared(search, store, newest))
    return search(store.transformed(queries), newest, store.used)
