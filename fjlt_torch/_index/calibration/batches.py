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
from fjlt_torch._convert.inputs import pack_bits, unpack_bits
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
from fjlt_torch._random import Draws

_SIGMAS, _TAIL_SIGMAS = 2.0, 1.5  # of the searches whose results are taken for true
_SKIPPED = 80  # nearest rows that some queries exclude


class Batch(NamedTuple):
    """Queries of one or more kinds, which can be searched together."""

    queries: Tensor
    sizes: list[int]  # of each kind
    is_large: list[bool]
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

    def log_units(self, rank: int) -> Tensor:
        """Those of the stopping rule, as a column."""
        rows, table, budget = self.view.store.as_rows(), self.main.table, self.budget(rank, 0.0)
        budget = budget._replace(first_rows=max(budget.first_rows, STOPPING_RULE.first_rows))
        rows = rows if self.subset is None else self.subset.among(rows)
        per_query = (
            1024 + len(table.codes) // 16
            if self.queries.is_cpu
            else 1 + len(self.main.lists.sizes) // 8
        )
        parts = (
            kernels.probe_units(
                self.queries[part], rows, table, budget, filter=Filter(excluded=self.excluded[part])
            )
            for part in kernels.batches(len(self.queries), max(per_query, 512))
        )
        return torch.cat(list(parts)).clamp_(1e-30, 1e38).log_()[:, None]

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
    is_large: list[bool]
    is_filtered: list[bool]

    @classmethod
    def of(cls, batches: list[Batch]) -> Kinds:
        per_kind = [
            (*kind, b.is_filtered)
            for b in batches
            for kind in zip(b.sizes, b.is_large, strict=True)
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


def log_gaps(batch: Batch, lists: Tensor | None = None) -> Tensor:
    """The log of the stopping rule's left side: for these `lists` of each query, or for all in its order.
    It is -inf for a query's first lists."""
    centres, *_, sizes, _, spreads = batch.main.lists
    map, wide = batch.main.table.for_estimates, kernels.widest(sizes.device)
    points = (unpack_bits(centres.points) if map is None else centres.points).to(wide)
    parts = []
    for part in kernels.batches(len(batch.queries), 16 * max(points.shape)):
        asked = batch.queries[part]
        asked = (unpack_bits(asked) if map is None else kernels.precondition(asked, map)).to(wide)
        keys = -2 * asked @ points.T
        if batch.view.store.metric.is_inner_product:
            sigmas = kernels.deviations(asked.norm(dim=1, keepdim=True), spreads, points.shape[1])
            keys -= STOPPING_RULE.ip_sigmas * sigmas
        else:
            keys += points.square().sum(1)
        keys = (keys - keys.amin(1, keepdim=True)).float().masked_fill_(sizes <= 0, inf)
        ordered, order = keys.sort(1)
        is_first = sizes[order].cumsum(1) - sizes[order] < STOPPING_RULE.first_rows
        gaps = kernels.weighted_gaps(ordered).log_().masked_fill_(is_first, -inf)
        if lists is not None:  # A search takes all the lists that tie with its last.
            places = torch.searchsorted(ordered, keys.gather(1, lists[part].long()))
            gaps = gaps.gather(
                1, places.clamp_(max=len(points) - 1)
            )  # A damaged file may give NaNs.
        parts.append(gaps)
    return torch.cat(parts)


def _solved(
    kinds: list[Kind], store: Store, main: Segment, lists: tuple[Tensor, Tensor]
) -> tuple[Batch, Tensor, Neighbours]:
    """The batch; the `log_gaps` of each neighbour's best list, or NaN for no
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
        is_large=[kind.is_large for kind in kinds],
        view=View(store, main=main, span=range(main.end)),
        main=main if subset is None else main.restricted(subset),
        subset=subset,
        excluded=torch.cat(own_ids)[:, None],
    )
    kinds.clear()
    give_back_free_memory()
    truth = batch.search(batch.budget(RANKS[-1], _TAIL_SIGMAS))
    slots = store.find(truth.ids).clamp_(min=0)
    both = log_gaps(batch, torch.cat([by_slot[slots] for by_slot in lists], 1))
    return batch, both.unflatten(1, (2, -1)).amin(1).masked_fill_(truth.ids < 0, torch.nan), truth


def _without_nearest(
    batch: Batch, gaps: Tensor, ids: Tensor, counts: Tensor, most: int
) -> tuple[Batch, Tensor]:
    """The first queries of a batch, each excluding so many of its nearest rows."""
    first = slice(0, len(counts))
    columns = torch.arange(RANKS[-1], device=counts.device)
    nearest = ids[first, :most].masked_fill(columns[:most] >= counts[:, None], -1)
    excluded = torch.cat([batch.excluded[first], nearest], 1).sort(1).values
    gaps = pad(gaps[first], (0, most), value=torch.nan).gather(1, columns + counts[:, None])
    return batch._replace(queries=batch.queries[first], excluded=excluded), gaps


def _without_duplicates(batch: Batch, gaps: Tensor, truth: Neighbours) -> tuple[Batch, Tensor]:
    """The first kind of query is rows. An unseen query has no rows that are far nearer to it than the
    others are, so those are excluded."""
    ordinary = truth.distances[: batch.sizes[0], :_SKIPPED]
    ratio = batch.view.store.metric.duplicate_ratio
    is_duplicate = (ordinary <= ratio * ordinary[:, -1:]) & (ordinary[:, -1:] > 0) & (ratio > 0)
    counts = pad(is_duplicate.sum(1), (0, len(gaps) - len(ordinary)))
    return _without_nearest(batch, gaps, truth.ids, counts, int(counts.max()))


def solved_rows(store: Store, main: Segment, slots: Tensor) -> tuple[Batch, Tensor, Neighbours]:
    """The same for ordinary queries alone, which are these rows."""
    kind = Kind(store.metric.as_queries(store.take(slots)), store.ids[slots])
    batch, gaps, truth = _solved([kind], store, main, lists_of_slots(main.table, len(store.ids)))
    return *_without_duplicates(batch, gaps, truth), truth


def solved_differences(store: Store, main: Segment, slots: Tensor) -> tuple[Batch, Tensor]:
    """The same for the differences between these rows, which point where the rows vary."""
    rows = store.take(slots)
    rows = (unpack_bits(rows) if store.metric.is_binary else rows).float()
    differences = (rows - rows.roll(1, 0)).nan_to_num()
    if store.metric.is_binary:  # Where two rows agree, a coin decides.
        coins = kernels.to_device(Draws(len(slots)).uniform(*rows.shape).float(), rows.device)
        differences = pack_bits(differences + coins > 0.5)
    kind = Kind(differences)
    return _solved([kind], store, main, lists_of_slots(main.table, len(store.ids)))[:2]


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
    plain, gaps, truth = _solved(unfiltered, *index)
    skipped = truth.ids.new_full((min(sampling.EACH, plain.sizes[0]),), _SKIPPED)
    far, far_gaps = _without_nearest(plain, gaps, truth.ids, skipped, _SKIPPED)
    return [
        _without_duplicates(plain, gaps, truth),
        (far._replace(sizes=[len(skipped)], is_large=[False], skips_nearest=True), far_gaps),
        *(_solved([kind], *index)[:2] for kind in filtered),
    ]
