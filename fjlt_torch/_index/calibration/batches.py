"""The calibration's queries in a few batches, with their true neighbours and the lists that hold those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import STOPPING_RULE, Estimated, Filter, Neighbours, Probes, to_device
from fjlt_torch._buffers import give_back_free_memory
from fjlt_torch._convert.inputs import unpack_bits
from fjlt_torch._index.calibration import queries as sampling
from fjlt_torch._index.calibration.model import RANKS
from fjlt_torch._index.calibration.queries import Kind, QuerySampler
from fjlt_torch._index.ivf.lists import lists_of_slots
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Subset
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.view import Request, View

_SIGMAS, _TAIL_SIGMAS = 2.0, 1.5  # of the searches whose results are taken for true
_SKIPPED = 80  # nearest rows that some queries exclude


class Batch(NamedTuple):
    """Queries of one or more kinds, which can be searched together."""

    queries: Tensor
    sizes: list[int]  # of each kind
    weights: list[float]
    view: View
    main: Segment  # restricted to the subset
    subset: Subset | None
    excluded: Tensor
    skips_nearest: bool = False

    @property
    def is_filtered(self) -> bool:
        """Whether it stands for searches with a filter."""
        return self.subset is not None or self.skips_nearest

    def budget(self, rank: int, tail_sigmas: float, probes: Probes | None = None) -> Estimated:
        first_rows = budgets.first_rows(
            rank, Filter(excluded=self.excluded) if self.skips_nearest else None
        )
        budget = budgets.estimated(self.main, rank, _SIGMAS, tail_sigmas)
        return budget._replace(first_rows=first_rows, probes=probes)

    def search(self, budget: Estimated) -> Neighbours:
        selection = Selection(self.subset, Filter(excluded=self.excluded))
        request = Request(
            len(self.queries), budget.rank, budget, selection, refines=budget.probes is None
        )
        return serve(self.view, request, self.queries)

    def features(self, rank: int) -> Tensor:
        rows, table, budget = self.view.store.as_rows(), self.main.table, self.budget(rank, 0.0)
        rows = rows if self.subset is None else self.subset.among(rows)
        per_query = (
            1024 + len(table.codes) // 16
            if self.queries.is_cpu
            else 1 + len(self.main.lists.sizes) // 8
        )
        parts = (
            kernels.probe_features(
                self.queries[part], rows, table, budget, filter=Filter(excluded=self.excluded[part])
            )
            for part in kernels.batches(len(self.queries), max(per_query, 512))
        )
        return torch.cat(list(parts))

    def thinned(self, factor: int) -> Batch:
        """With the first part of each kind."""
        sizes = [min(size, max(8, size // factor)) for size in self.sizes]
        queries, excluded = (
            torch.cat(
                [part[:size] for part, size in zip(whole.split(self.sizes), sizes, strict=True)]
            )
            for whole in (self.queries, self.excluded)
        )
        return self._replace(queries=queries, sizes=sizes, excluded=excluded)


class Kinds(NamedTuple):
    """The kinds of query in all the batches, in order."""

    sizes: list[int]
    weights: list[float]
    is_filtered: list[bool]

    @classmethod
    def of(cls, batches: list[Batch]) -> Kinds:
        per_kind = [
            (*kind, b.is_filtered) for b in batches for kind in zip(b.sizes, b.weights, strict=True)
        ]
        return cls(*map(list, zip(*per_kind, strict=True)))

    def members(self, device: torch.device) -> Tensor:
        """A matrix that sums over the queries of each kind."""
        return to_device(
            torch.from_numpy(np.eye(len(self.sizes), dtype=np.float32).repeat(self.sizes, 1)),
            device,
        )

    def queries(self, kind: int) -> slice:
        return slice(sum(self.sizes[:kind]), sum(self.sizes[: kind + 1]))


def _list_places(batch: Batch, lists: Tensor) -> Tensor:
    """Where `lists` come in each query's order."""
    centres, *_, sizes, _, spreads = batch.main.lists
    map, wide = batch.main.table.for_estimates, kernels.widest(lists.device)
    points = (unpack_bits(centres.points) if map is None else centres.points).to(wide)
    parts = []
    for part in kernels.batches(len(lists), 8 * max(points.shape)):
        asked = batch.queries[part]
        asked = (unpack_bits(asked) if map is None else kernels.precondition(asked, map)).to(wide)
        keys = -2 * asked @ points.T
        if batch.view.store.metric.is_inner_product:
            lengths = asked.norm(dim=1, keepdim=True)
            keys -= 2 * STOPPING_RULE.ip_sigmas * lengths * (spreads / points.shape[1]).sqrt()
        else:
            keys += points.square().sum(1)
        keys = (keys - keys.amin(1, keepdim=True)).float().masked_fill_(sizes <= 0, inf)
        # A search takes all the lists that tie with its last.
        parts.append(
            torch.searchsorted(
                keys.sort(1).values, keys.gather(1, lists[part].long()), out_int32=True
            )
            + 1
        )
    return torch.cat(parts)


def _solved(
    kinds: list[Kind], store: Store, main: Segment, lists: tuple[Tensor, Tensor]
) -> tuple[Batch, Tensor, Neighbours]:
    """The batch; the place of each neighbour's best list in its query's order, from 1, or 0 for no
    neighbour; and those neighbours. The kinds must have the same eligible rows. `lists` are those of
    `lists_of_slots`. This empties `kinds`, so that the queries are not held twice."""
    subset = None if kinds[0].eligible is None else Subset(store.used, kinds[0].eligible)
    sizes = [len(kind.queries) for kind in kinds]
    none = store.ids.new_full((max(sizes),), -1)
    own_ids = [
        none[: len(kind.queries)] if kind.own_ids is None else kind.own_ids for kind in kinds
    ]
    batch = Batch(
        queries=torch.cat([kind.queries for kind in kinds]),
        sizes=sizes,
        weights=[kind.weight for kind in kinds],
        view=View(store, main=main, span=range(main.end)),
        main=main if subset is None else main.restricted(subset),
        subset=subset,
        excluded=torch.cat(own_ids)[:, None],
    )
    kinds.clear()
    give_back_free_memory()
    truth = batch.search(batch.budget(RANKS[-1], _TAIL_SIGMAS))
    slots = store.find(truth.ids).clamp_(min=0)
    both = _list_places(batch, torch.cat([by_slot[slots] for by_slot in lists], 1))
    return batch, both.unflatten(1, (2, -1)).amin(1) * (truth.ids >= 0), truth


def _without_nearest(
    batch: Batch, places: Tensor, ids: Tensor, counts: Tensor, most: int
) -> tuple[Batch, Tensor]:
    """The first queries of a batch, each excluding so many of its nearest rows."""
    first = slice(0, len(counts))
    columns = torch.arange(RANKS[-1], device=counts.device)
    nearest = ids[first, :most].masked_fill(columns[:most] >= counts[:, None], -1)
    excluded = torch.cat([batch.excluded[first], nearest], 1).sort(1).values
    places = pad(places[first], (0, most)).gather(1, columns + counts[:, None])
    return batch._replace(queries=batch.queries[first], excluded=excluded), places


def _without_duplicates(batch: Batch, places: Tensor, truth: Neighbours) -> tuple[Batch, Tensor]:
    """The first kind of query is rows. An unseen query has no rows that are far nearer to it than the
    others are, so those are excluded."""
    ordinary = truth.distances[: batch.sizes[0], :_SKIPPED]
    ratio = batch.view.store.metric.duplicate_ratio
    is_duplicate = (ordinary <= ratio * ordinary[:, -1:]) & (ordinary[:, -1:] > 0) & (ratio > 0)
    counts = pad(is_duplicate.sum(1), (0, len(places) - len(ordinary)))
    return _without_nearest(batch, places, truth.ids, counts, int(counts.max()))


def solved_rows(store: Store, main: Segment, slots: Tensor) -> tuple[Batch, Tensor, Neighbours]:
    """The same for ordinary queries alone, which are these rows."""
    kind = Kind(store.metric.as_queries(store.take(slots)), store.ids[slots])
    batch, places, truth = _solved([kind], store, main, lists_of_slots(main.table, len(store.ids)))
    return *_without_duplicates(batch, places, truth), truth


def solved_batches(sampler: QuerySampler, user_sample: Kind | None) -> list[tuple[Batch, Tensor]]:
    """The first batch starts with the ordinary queries and their near copies. It ends with the
    `user_sample`, if there is one."""
    kinds = [
        sampler.ordinary(),
        sampler.near_copies(),
        *sampler.others(),
        *[user_sample] * (user_sample is not None),
    ]
    index = sampler.store, sampler.main, (sampler.homes, sampler.seconds)
    filtered = [kind for kind in kinds if kind and kind.eligible is not None]
    unfiltered = [kind for kind in kinds if kind and kind.eligible is None]
    del kinds
    plain, places, truth = _solved(unfiltered, *index)
    skipped = truth.ids.new_full((min(sampling.EACH, plain.sizes[0]),), _SKIPPED)
    far, far_places = _without_nearest(plain, places, truth.ids, skipped, _SKIPPED)
    return [
        _without_duplicates(plain, places, truth),
        (far._replace(sizes=[len(skipped)], weights=[1.0], skips_nearest=True), far_places),
        *(_solved([kind], *index)[:2] for kind in filtered),
    ]
