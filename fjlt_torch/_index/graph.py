"""Each row's nearest others.

An index is fitted and calibrated for any queries, any k and any recall. A graph has one k, one recall
and known queries. So where the index has no tables yet, the graph makes a quick table of its own, and
measures its recall on a sample of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import FEATURES, Filter, Neighbours, Probes
from fjlt_torch._index import costs, originals, upkeep
from fjlt_torch._index.asking import Asked
from fjlt_torch._index.common.progress import Progress
from fjlt_torch._index.recall.model import rounding_sigmas
from fjlt_torch._index.rows.attributes import column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.filters import Selection
from fjlt_torch._index.search.snapshot import Goal, Promise, Request, Snapshot
from fjlt_torch._index.segments.codecs import codec_for
from fjlt_torch._index.segments.segment import Segment, Settings
from fjlt_torch._random import Draws
from fjlt_torch._sources import Source

_MOST_SAMPLE = 4096


def _sample_size(recall: float) -> int:
    """Enough to show 16 rows' worth of misses, even if each such row missed all its neighbours."""
    return max(512, math.ceil(16 / (1 - recall)))


def _is_exact(store: Store, promise: Promise) -> bool:
    """Whether the exact answers of a sample would be much of an exact graph."""
    return promise.is_proved or 4 * _sample_size(promise.recall) > store.live


def wants_own_table(store: Store, segments: upkeep.Segments, promise: Promise) -> bool:
    is_unlisted = store.live >= costs.FEWEST_ROWS and 2 * segments.covered < store.used
    if not is_unlisted or store.live > costs.MOST_GRAPH_ROWS:
        return False
    return _is_exact(store, promise) or _sample_size(promise.recall) <= _MOST_SAMPLE


def _rule(device: torch.device) -> Tensor:
    """n_probe goes as the root of how many centres are nearly as near to a row as its own. Two of the
    features count those, each by its own measure of near."""
    rule = torch.zeros(5 + FEATURES, FEATURES, dtype=torch.float32, device="cpu")
    rule[0, [3, 7]] = 0.25
    rule[1] = -100
    rule[2] = 100
    return rule.to(device)


def _of_rows(snapshot: Snapshot, slots: Tensor, k: int, goal: Goal) -> Neighbours:
    """Searches for the rows in these slots, each of which excludes itself."""
    store = snapshot.store
    selection = Selection(each=Filter(excluded=store.ids[slots][:, None]))
    request = Request(len(slots), max(1, min(k, store.live)), goal, selection)
    return serve(snapshot, request, store.metric.as_queries(store.take(slots)))


def _least_offset(
    search: Callable[[Tensor, float | None], Neighbours],
    sample: Tensor,
    main: Segment,
    recall: float,
) -> float | None:
    """The least that must be added to the rule's log of n_probe, for the sample to keep the recall by two
    standard errors and a row. It is None if not even all the lists will do."""
    count = len(sample)
    limits = search(sample, None).distances[:, -1:]
    most = math.log(len(main.lists.sizes))
    low = -2.0
    high = math.inf
    while high - low > 0.05:
        offset = max(0.0, low + 0.8) if high == math.inf else (low + high) / 2
        missed = (search(sample, offset).distances > limits).float().mean(1)
        shares = pad(missed, (0, count - len(missed)))
        if shares.mean() + 2 * shares.std() / count**0.5 + 1 / count <= 1 - recall:
            high = offset
        elif offset > most:
            return None
        else:
            # Only larger offsets are tried from here on, and they lose no neighbour that this one found.
            low = offset
            sample = sample[missed > 0]
            limits = limits[missed > 0]
    return high


def _collected(
    store: Store, k: int, slots: Tensor, search: Callable[[Tensor], Neighbours], interleaved: bool
) -> Neighbours:
    """Searches for all the live `slots`, in batches that are runs of them or else are `interleaved`."""
    places = store.ids[slots].argsort().argsort()
    graph = Neighbours(
        places.new_full((len(slots), k), math.inf, dtype=torch.float32),
        places.new_full((len(slots), k), -1),
    )
    batches = list(kernels.batches(len(slots), 512 + store.dim // 2))
    if interleaved:
        batches = [slice(first, None, len(batches)) for first in range(len(batches))]
    with Progress("finding neighbours", len(slots)) as progress:
        for batch in batches:
            for whole, part in zip(graph, search(slots[batch]), strict=True):
                whole[:, : part.shape[1]].index_copy_(0, places[batch], part)
            progress.advance(len(places[batch]))
    return graph


def by_own_table(store: Store, settings: Settings, k: int, promise: Promise) -> Neighbours:
    snapshot = Snapshot(store, range(store.used), settings.seed)
    exact = promise._replace(recall=1.0)
    is_exact = _is_exact(store, promise)
    if is_exact and not upkeep.uses_lists(store, exact):
        return by_index(snapshot, k, exact)
    main = codec_for(store).fit(store, settings, quick=True)
    snapshot, rule = snapshot._replace(main=main), _rule(store.device)

    def search(some: Tensor, offset: float | None) -> Neighbours:
        if offset is None:
            return _of_rows(snapshot, some, k, exact)
        budget = budgets.estimated(
            main, min(k, store.live), rounding_sigmas(1 - promise.recall), 0.0
        )
        # With no margin for crowds, a row's answer does not depend on its batch.
        return _of_rows(
            snapshot, some, k, budget._replace(probes=Probes(offset, rule, crowd_margin=0.0))
        )

    slots = main.table.slots[main.table.slots >= 0]  # It has no copies.
    offset = None
    if not is_exact:
        picks = Draws(settings.seed, store.live, 2).sample(store.live, _sample_size(promise.recall))
        offset = _least_offset(search, slots[picks.to(store.device)], main, promise.recall)
    # Rows of one list want the same codes and rows. That suits a cache, but would idle most of a GPU.
    interleaved = kernels.traits(store.device).is_asynchronous
    return _collected(store, k, slots, lambda some: search(some, offset), interleaved)


def _vectors(store: Store, slots: Tensor, source: Source | None) -> Tensor:
    if source is None:
        return store.metric.as_queries(store.originals(slots))  # as from `get`
    ids, places = store.ids[slots].unique(return_inverse=True)
    return originals.read(source, store, ids)[places]


def _by_id(store: Store) -> Tensor:
    slots = store.live_slots()
    return slots[store.ids[slots].argsort()]


def conditions_of(store: Store, where: Any, same: Any, different: Any) -> Conditions | None:
    """`same` and `different` may name columns, whose values are then each row's own."""

    def own(given: Any) -> Any:
        if not isinstance(given, str | list | tuple | set):
            return given
        named = (
            column_named(store.attributes, name)
            for name in ([given] if isinstance(given, str) else given)
        )
        slots, attributes = _by_id(store), store.attributes
        return {
            own.name: own.values(attributes.codes[slots, place])
            for place, own in named
            if attributes
        }

    return Conditions.read(where, own(same), own(different), store.live)


def by_index(
    snapshot: Snapshot,
    k: int,
    promise: Promise,
    conditions: Conditions | None = None,
    source: Source | None = None,
) -> Neighbours:
    store, slots = snapshot.store, _by_id(snapshot.store)
    ordered, most = store.ids[slots], max(1, min(k, store.live))

    def search(some: Tensor) -> Neighbours:
        ids = store.ids[some]
        own = conditions and conditions.of(torch.searchsorted(ordered, ids))
        asked = Asked(
            snapshot, _vectors(store, some, source if len(some) else None), None, ids[:, None], own
        )
        return (
            asked.search(most, promise)
            if source is None
            else asked.nearest_originals(most, promise, source)
        )

    # Neighbours in id would crowd on few lists, which the stopping rule answers with more.
    return _collected(store, k, slots, search, True)


def with_selves(store: Store, graph: Neighbours, k: int, source: Source | None) -> Neighbours:
    """Each row first, at distance 0, or by inner product at minus its squared length."""
    slots = _by_id(store)
    own = graph.distances.new_zeros(len(slots))
    if store.metric.is_inner_product and len(slots):
        for some in kernels.batches(len(slots), 8 * store.dim):
            rows = _vectors(store, slots[some], source)
            own[some] = kernels.distance(rows, rows, store.metric.name).float()
    pairs = zip((own, store.ids[slots]), graph, strict=True)
    return Neighbours(*(torch.cat([first[:, None], rest[:, : k - 1]], 1) for first, rest in pairs))
