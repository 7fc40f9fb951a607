"""Each row's nearest others.

An index is fitted and calibrated for any queries, any k and any recall. A graph has one k, one recall
and known queries. So where the index has no tables yet, the graph makes a quick table of its own, and
measures its recall on a sample of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Neighbours
from fjlt_torch._index.compact.table import build_packed
from fjlt_torch._index.ivf import flat, probing
from fjlt_torch._index.ivf.build import IVF, Settings, build_ivf
from fjlt_torch._index.ivf.segments import Segments
from fjlt_torch._index.planner import Planner, Promise
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.recall.model import MOST_RECALL, rounding_sigmas
from fjlt_torch._index.storage.store import Store
from fjlt_torch._random import Draws

_MOST_ROWS = 2**17  # Past this, a full build saves the searches more than it costs.
_MOST_SAMPLE = 4096


def _sample_size(recall: float) -> int:
    """Enough to show 16 rows' worth of misses, even if each such row missed all its neighbours."""
    return max(512, math.ceil(16 / (1 - recall)))


def wants_own_table(store: Store, segments: Segments, recall: float) -> bool:
    return (
        segments.is_stale(store)
        and store.live <= _MOST_ROWS
        and kernels.backend(store.device) != "reference"
        and (_is_exact(store, recall) or _sample_size(recall) <= _MOST_SAMPLE)
    )


def _is_exact(store: Store, recall: float) -> bool:
    """Whether the exact answers of a sample would be much of an exact graph."""
    return recall > MOST_RECALL or 4 * _sample_size(recall) > store.live


class _Searcher(NamedTuple):
    """Searches a table for its own rows, each of which excludes itself."""

    store: Store
    ivf: IVF
    metric: str
    k: int
    promise: Promise

    def __call__(self, slots: Tensor, n_probe: int | None = None) -> Neighbours:
        """With no `n_probe`, the search is within the promised factor."""
        store, ivf, metric, k, (recall, eps, delta) = self
        queries = store.take(slots)
        queries = queries if metric == "hamming" else queries.float()
        rows = store.as_rows(metric)
        filter = Filter(excluded=store.ids[slots][:, None])
        if n_probe is None:
            return probing.bounded(queries, store, rows, ivf, k, eps, delta, filter)
        params = probing.noisy_params(ivf, k, rounding_sigmas(1 - recall), 0.0)
        params = params._replace(log_n_probe=math.log(n_probe + 0.01))
        return probing.probe(queries, store, rows, probing.estimating(ivf), params, k, filter)


def _least_n_probe(search: _Searcher, sample: Tensor) -> int | None:
    """One with which the sample keeps the recall by two standard errors and a row, or None if no
    share of the lists will do."""
    assert search.ivf.table.lists is not None
    limits = search(sample).distances[:, -1:]

    def keeps_recall(n_probe: int) -> bool:
        missed = (search(sample, n_probe).distances > limits).float().mean(1)
        rate = missed.mean() + 2 * missed.std() / math.sqrt(len(sample)) + 1 / len(sample)
        return bool(rate <= 1 - search.promise.recall)

    low = 0
    high = 4
    while not keeps_recall(high):
        if 2 * high >= len(search.ivf.table.lists.sizes):
            return None
        low = high
        high *= 2
    while high - low > max(1, high // 10):
        middle = (low + high) // 2
        if keeps_recall(middle):
            high = middle
        else:
            low = middle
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
    ivf = build_packed(store, settings) if store.packing else build_ivf(store, settings, quick=True)
    search = _Searcher(store, ivf, settings.metric, min(k, store.live), promise)
    assert ivf.table.lists is not None
    slots = ivf.table.slots[: len(ivf.table.slots) - len(ivf.table.lists.homes)]
    slots = slots[slots >= 0]
    n_probe = None
    if not _is_exact(store, promise.recall):
        picks = Draws(settings.seed, store.live, 2).sample(store.live, _sample_size(promise.recall))
        n_probe = _least_n_probe(search, slots[picks.to(store.device)].contiguous())
    # Rows of one list want the same codes and rows. That suits a cache, but would idle most of a GPU.
    return _collected(store, k, slots, lambda some: search(some, n_probe), flat.on_gpu(slots))


def by_planner(planner: Planner, k: int, promise: Promise) -> Neighbours:
    store = planner.store
    most = max(1, min(k, store.live))

    def search(slots: Tensor) -> Neighbours:
        rows = store.originals(slots)
        queries = rows if planner.settings.metric == "hamming" else rows.float()
        return planner.search(queries, most, promise, None, store.ids[slots][:, None])

    # Neighbours in id would crowd on few lists, which the rule for n_probe answers with more.
    return _collected(store, k, store.live_slots(), search, True)
