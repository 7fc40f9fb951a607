"""Each row's nearest others.

An index is fitted and calibrated for any queries, any k and any recall. A graph has one k, one recall
and known queries. So where the index has no tables yet, the graph makes a quick table of its own, and
measures its recall on a sample of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import FEATURES, Filter, Neighbours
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


def _rule(device: torch.device) -> Tensor:
    """n_probe goes as the root of how many centres are nearly as near to a row as its own. Two of the
    features count those, each by its own measure of near."""
    rule = torch.zeros(5 + FEATURES, FEATURES, dtype=torch.float32, device="cpu")
    rule[0, [3, 7]] = 0.25
    rule[1] = -100
    rule[2] = 100
    return rule.to(device)


class _Searcher:
    """Searches a table for its own rows, each of which excludes itself."""

    def __init__(self, store: Store, ivf: IVF, metric: str, k: int, promise: Promise) -> None:
        self.store = store
        self.ivf = ivf
        self.rows = store.as_rows(metric)
        self.k = k
        self.promise = promise
        self.rule = _rule(store.device)

    def __call__(self, slots: Tensor, offset: float | None = None) -> Neighbours:
        """`offset` is added to the rule's log of n_probe. With none, the search is a bounded one."""
        store = self.store
        recall, eps, delta = self.promise
        queries = store.take(slots)
        queries = queries if self.rows.metric == "hamming" else queries.float()
        filter = Filter(excluded=store.ids[slots][:, None])
        if offset is None:
            return probing.bounded(queries, store, self.rows, self.ivf, self.k, eps, delta, filter)
        params = probing.noisy_params(self.ivf, self.k, rounding_sigmas(1 - recall), 0.0)
        # With no margin for crowds, a row's answer does not depend on its batch.
        params = params._replace(rule=self.rule, log_n_probe=offset, crowding=0.0)
        ivf = probing.estimating(self.ivf)
        return probing.probe(queries, store, self.rows, ivf, params, self.k, filter)


def _least_offset(search: _Searcher, sample: Tensor) -> float | None:
    """One with which the sample keeps the recall by two standard errors and a row, or None if not even
    all the lists will do."""
    assert search.ivf.table.lists is not None
    count = len(sample)
    limits = search(sample).distances[:, -1:]
    most = math.log(len(search.ivf.table.lists.sizes))
    low = -2.0
    high = math.inf
    while high - low > 0.05:
        offset = max(0.0, low + 0.8) if high == math.inf else (low + high) / 2
        missed = (search(sample, offset).distances > limits).float().mean(1)
        shares = pad(missed, (0, count - len(missed)))
        if shares.mean() + 2 * shares.std() / count**0.5 + 1 / count <= 1 - search.promise.recall:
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
    ivf = build_packed(store, settings) if store.packing else build_ivf(store, settings, quick=True)
    search = _Searcher(store, ivf, settings.metric, min(k, store.live), promise)
    slots = ivf.table.slots[ivf.table.slots >= 0]  # It has no copies.
    offset = None
    if not _is_exact(store, promise.recall):
        picks = Draws(settings.seed, store.live, 2).sample(store.live, _sample_size(promise.recall))
        offset = _least_offset(search, slots[picks.to(store.device)].contiguous())
    # Rows of one list want the same codes and rows. That suits a cache, but would idle most of a GPU.
    return _collected(store, k, slots, lambda some: search(some, offset), flat.on_gpu(slots))


def by_planner(planner: Planner, k: int, promise: Promise) -> Neighbours:
    store = planner.store
    most = max(1, min(k, store.live))

    def search(slots: Tensor) -> Neighbours:
        rows = store.originals(slots)
        queries = rows if planner.settings.metric == "hamming" else rows.float()
        return planner.search(queries, most, promise, None, store.ids[slots][:, None])

    # Neighbours in id would crowd on few lists, which the rule for n_probe answers with more.
    return _collected(store, k, store.live_slots(), search, True)
