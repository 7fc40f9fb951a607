"""Repeating a small search without planning it again. Planning would take longer than such a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.snapshot import Memo, Promise, Request, Snapshot
from fjlt_torch._index.search.steps import Measure, Refine, Scan

MOST_QUERIES = 256  # in a batch that is prepared
_MOST_KEPT = 8  # kinds of search
# After so many calls, or so many new rows, a search is planned again, and upkeep hears of its queries.
_MOST_CALLS, _MOST_NEW_ROWS = 64, 64


@dataclass
class _Prepared:
    search: Any
    store: Store
    newest: int  # the first slot that no table holds
    calls: int = 0


def again(store: Store, memo: Memo, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """The results, if a search like this one has been prepared and rows have only been added since."""
    count = queries.shape[0]
    known = memo.prepared.get((count, k, promise))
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
    memo.uncounted += count
    return known.search(store.rotated(queries), known.newest, store.used)


def prepare(snapshot: Snapshot, queries: Tensor, k: int, promise: Promise) -> Neighbours | None:
    """Prepares the search and runs it, unless its plan has a step that cannot be repeated."""
    store, memo, traits = snapshot.store, snapshot.memo, kernels.traits(queries.device)
    if memo is None or not traits.prepares or not 0 < len(queries) <= MOST_QUERIES:
        return None
    scans, newest = [], store.used
    for step in plan(snapshot, Request(len(queries), k, promise), traits):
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
    if len(memo.prepared) >= _MOST_KEPT:
        memo.prepared.clear()
    search = kernels.prepared_search(queries, store.as_rows(), scans, k)
    memo.prepared[len(queries), k, promise] = _Prepared(search, store, newest)
    return search(store.rotated(queries), newest, store.used)
