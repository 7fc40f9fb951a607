"""Each row's nearest others.

An index is fitted and calibrated for any queries, any k and any recall. A graph has one k, one recall
and known queries. So where the index has no tables yet, the graph makes a quick table of its own, and
measures its recall on a sample of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Probes
from fjlt_torch._convert.sources import Source
from fjlt_torch._index import costs, maintenance
from fjlt_torch._index.calibration.model import rounding_sigmas
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.query.nearest import nearest
from fjlt_torch._index.query.originals import vectors_in
from fjlt_torch._index.rows.attributes import column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.batch import QueryBatch, serve
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.plan import is_spatial
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.view import Cache, Goal, Promise, Request, View
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_MOST_SAMPLE = 4096
_LOG_REACHES = (-3.0, 4.0)  # the least and the most that are tried


def _sample_size(recall: float) -> int:
    """Enough to show 16 rows' worth of misses, even if each such row missed all its neighbours."""
    return max(512, math.ceil(16 / (1 - recall)))


def _is_exact(store: Store, promise: Promise) -> bool:
    """Whether the exact answers of a sample would be much of an exact graph."""
    return promise.is_proved or 4 * _sample_size(promise.recall) > store.live


def wants_own_table(view: View, promise: Promise) -> bool:
    store = view.store
    is_unlisted = (
        store.live >= costs.FEWEST_ROWS and 2 * view.covered < store.used and not store.is_wide
    )
    if (
        not is_unlisted
        or store.live > costs.MOST_GRAPH_ROWS
        or is_spatial(store, kernels.traits(store.device))
    ):
        return False
    return _is_exact(store, promise) or _sample_size(promise.recall) <= _MOST_SAMPLE


def _of_rows(view: View, slots: Tensor, k: int, goal: Goal) -> Neighbours:
    """Searches for the rows in these slots, each of which excludes itself."""
    store = view.store
    selection = Selection(per_query=kernels.Filter(excluded=store.ids[slots][:, None]))
    request = Request(len(slots), max(1, min(k, store.live)), goal, selection)
    return serve(view, request, store.metric.as_queries(store.take(slots)))


def _least_reach(
    search: Callable[[Tensor, float | None], Neighbours],
    sample: Tensor,
    recall: float,
) -> float | None:
    """The least log of the stopping rule's reach, for the sample to keep the recall by two
    standard errors and a row. It is None if not even all the lists will do."""
    count = len(sample)
    limits = search(sample, None).distances[:, -1:]
    low, high = _LOG_REACHES[0], math.inf
    while high - low > 0.03:
        log_reach = max(-1.0, low + 0.5) if high == math.inf else (low + high) / 2
        missed = (search(sample, log_reach).distances > limits).float().mean(1)
        shares = pad(missed, (0, count - len(missed)))
        if shares.mean() + 2 * shares.std() / count**0.5 + 1 / count <= 1 - recall:
            high = log_reach
        elif log_reach > _LOG_REACHES[1]:
            return None
        else:
            # Only larger reaches are tried from here on, and they lose no neighbour that this one found.
            low = log_reach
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
    with progress_bar("finding neighbours", len(slots)) as progress:
        for batch in batches:
            for whole, part in zip(graph, search(slots[batch]), strict=True):
                whole[:, : part.shape[1]].index_copy_(0, places[batch], part)
            progress.update(len(places[batch]))
    return graph


def by_own_table(view: View, k: int, promise: Promise) -> Neighbours:
    store, settings = view.store, view.settings
    view = View(store, settings, cache=Cache())
    exact = promise._replace(recall=1.0)
    is_exact = _is_exact(store, promise)
    if is_exact and not maintenance.uses_lists(view, exact):
        return by_index(view, k, exact)
    main = codec_for(store).fit(store, settings, quick=True)
    view = view._replace(main=main)

    def search(queried: Tensor, log_reach: float | None) -> Neighbours:
        if log_reach is None:
            return _of_rows(view, queried, k, exact)
        budget = budgets.estimated(
            main, min(k, store.live), rounding_sigmas(1 - promise.recall), 0.0
        )
        # With no margin for crowds, a row's answer does not depend on its batch.
        return _of_rows(
            view,
            queried,
            k,
            budget._replace(probes=Probes(reach=math.exp(log_reach), most_crowding=1.0)),
        )

    slots = main.table.slots[main.table.slots >= 0]  # It has no copies.
    log_reach = None
    if not is_exact:
        picks = Draws(settings.seed, store.live, 2).sample(store.live, _sample_size(promise.recall))
        log_reach = _least_reach(search, slots[picks.to(store.device)], promise.recall)
    # Rows of one list want the same codes and rows. That suits a cache, but would idle most of a GPU.
    interleaved = kernels.traits(store.device).is_asynchronous
    return _collected(store, k, slots, lambda queried: search(queried, log_reach), interleaved)


def with_own_values(store: Store, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`same` and `different` may name columns, whose values are then each row's own."""
    filled = dict(arguments)
    for argument in ("same", "different"):
        names = arguments.get(argument)
        if isinstance(names, str | list | tuple | set):
            slots, filled[argument] = store.slots_by_id(), {}
            for name in [names] if isinstance(names, str) else names:
                place, column = column_named(store.attributes, name)
                assert store.attributes is not None
                filled[argument][name] = column.values(store.attributes.codes[slots, place])
    return filled


def by_index(
    view: View, k: int, promise: Promise, filter: Filter | None = None, source: Source | None = None
) -> Neighbours:
    """The queries of the `filter` are the rows, in the order of their ids."""
    store, all_slots = view.store, view.store.slots_by_id()
    all_ids, most = store.ids[all_slots], max(1, min(k, store.live))

    def search(slots: Tensor) -> Neighbours:
        ids = store.ids[slots]
        conditions = Filter() if filter is None else filter.of(torch.searchsorted(all_ids, ids))
        batch = QueryBatch(
            view, vectors_in(store, source, slots), conditions._replace(exclude=ids[:, None])
        )
        return nearest(batch, most, promise, source)

    # Neighbours in id would crowd on few lists, which the stopping rule answers with more.
    return _collected(store, k, all_slots, search, True)


def with_selves(
    store: Store, graph: Neighbours, k: int, source: Source | None = None
) -> Neighbours:
    """Each row first, at distance 0, or by inner product at minus its squared length."""
    slots = store.slots_by_id()
    to_itself = graph.distances.new_zeros(len(slots))
    if store.metric.is_inner_product and len(slots):
        for batch in kernels.batches(len(slots), 8 * store.dim):
            rows = vectors_in(store, source, slots[batch])
            to_itself[batch] = kernels.distance(rows, rows, store.metric.name).float()
    pairs = zip((to_itself, store.ids[slots]), graph, strict=True)
    return Neighbours(*(torch.cat([first[:, None], rest[:, : k - 1]], 1) for first, rest in pairs))
