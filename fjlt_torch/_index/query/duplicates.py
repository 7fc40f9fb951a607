"""The connected groups of rows within a radius of each other, found without ever holding all the pairs.

Copies of one row are joined first, and only one of them goes on. A large, tight group is then found at once,
from one of its rows. Each other row looks at its few nearest. A row whose nearest are all within the radius
looks at more, and in the end only outside its own group, as in Borůvka's algorithm. The largest group need
not look, since the others find it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Probes, to_device
from fjlt_torch._convert.columns import Values
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.calibration.model import rounding_sigmas
from fjlt_torch._index.ivf.lists import lists_of_slots
from fjlt_torch._index.query import originals
from fjlt_torch._index.query.nearest import nearest
from fjlt_torch._index.query.radius import judged, within
from fjlt_torch._index.query.widening import widen
from fjlt_torch._index.rows.attributes import Attributes, Column
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.view import EXACT, Cache, Promise, View
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_FIRST, _GROWTH, _MOST = (4, 4, 64)  # of the nearest rows that a row looks at in turn
_USUAL = 16  # such rows, for a sample and for the first look outside a group
_MANY_COPIES = 8  # Fewer are found as quickly by searching.
_TIGHT_GROUP, _LEADERS = (
    256,
    16,
)  # the rows of a large group, and how many rows are tried for one at a time
_MOST_NUMBERS = 2**23  # in the queries of one batch
_MOST_PAIRS = 2**19  # that wait to be joined
_SAMPLE = 2048  # rows whose pairs show how many lists to probe
_FEWEST_MISSES = 4  # that the sample must be able to afford


class _Groups:
    """A union-find over the slots. Each group's label is its least slot."""

    def __init__(self, store: Store) -> None:
        self._labels = torch.arange(store.used, dtype=torch.int32, device=store.device)
        self._waiting: list[Tensor] = []

    def join(self, first: Tensor, second: Tensor) -> None:
        self._waiting.append(torch.stack([first.int(), second.int()])[:, first != second])
        if sum(pairs.shape[1] for pairs in self._waiting) > _MOST_PAIRS:
            self.labels()

    def labels(self) -> Tensor:
        labels, pairs = self._labels, torch.cat([self._labels.new_empty((2, 0)), *self._waiting], 1)
        while (pairs := labels[pairs][:, labels[pairs[0]] != labels[pairs[1]]]).shape[1]:
            low, high = pairs.aminmax(dim=0)
            labels.scatter_reduce_(0, high.long(), low, "amin")
            while not torch.equal(further := labels.index_select(0, labels), labels):
                labels = further
        self._labels, self._waiting = labels, []
        return labels


class _Job:
    def __init__(self, view: View, radius: float, promise: Promise, source: Source | None) -> None:
        self.view, self.store = view, view.store
        self.radius, self.promise, self.source = radius, promise, source
        self.re_ranks = source is not None or view.store.is_wide
        self.groups = _Groups(self.store)
        self.homes: Tensor | None = None

    def use_tables_of(self, view: View) -> None:
        """Unless another thread has changed the rows since this job began."""
        if view.store is self.store:
            self.view = view
        # Rows of one list share its codes. That suits a cache, but would idle most of a GPU.
        if self.view.main and not kernels.traits(self.store.device).is_asynchronous:
            self.homes = lists_of_slots(self.view.main.table, self.store.used)[0]

    def vectors(self, slots: Tensor) -> Tensor:
        return originals.vectors_in(self.store, self.source, slots)

    def without_copies(self, slots: Tensor) -> Tensor:
        """Joins the rows that are stored alike and are equal, and leaves out all but the first."""
        store, words = self.store, self.store.vectors
        words = words.view({1: torch.uint8, 2: torch.int16, 4: torch.int32}[words.itemsize])
        weights = to_device(Draws(0).integers(2**62, words.shape[1]) | 1, store.device)
        parts = (
            words.index_select(0, slots[batch])
            for batch in kernels.batches(len(slots), 16 * words.shape[1])
        )
        hashes = torch.cat([(part * weights).sum(1) for part in parts])
        _, kinds, sizes = hashes.unique(return_inverse=True, return_counts=True)
        copies = (sizes[kinds] >= _MANY_COPIES).nonzero()[:, 0]
        firsts = torch.full_like(sizes, len(slots)).scatter_reduce_(
            0, kinds[copies], copies, "amin"
        )
        is_left = torch.ones_like(slots, dtype=torch.bool)
        for places in copies.split(max(1, _MOST_NUMBERS // 16 // store.dim)) if len(copies) else ():
            leaders = firsts[kinds[places]]
            rows, leading_rows = self.vectors(slots[places]), self.vectors(slots[leaders])
            is_copy = (rows == leading_rows).all(1) & (places != leaders)
            is_copy &= kernels.distance(rows, leading_rows, store.metric.name) <= self.radius
            self.groups.join(slots[places[is_copy]], slots[leaders[is_copy]])
            is_left[places[is_copy]] = False
        return slots[is_left]

    def _join_ball(self, leader: Tensor) -> Tensor:
        """Joins one slot's row to all within the radius, and returns the slots of those that have no other
        pair. By the triangle inequality, they are those that are near the leader and far from the rest."""
        store, metric = self.store, self.store.metric
        batch = QueryBatch(self.view, self.vectors(leader))
        _, distances, ids = within(batch, self.radius, EXACT, self.source)
        members = store.find(ids)
        self.groups.join(leader.expand_as(members), members)
        outside = nearest(
            batch._replace(filter=Filter(exclude=ids)), 1, EXACT, self.source
        ).distances[0]
        if metric.is_inner_product:
            parts = members.split(max(1, _MOST_NUMBERS // 16 // store.dim))
            gaps = [kernels.distance(self.vectors(part), batch.queries, "l2") for part in parts]
            reaches = torch.cat(gaps) * self.longest_row
        else:
            reaches = metric.as_lengths(distances)
        furthest = reaches + metric.as_lengths(torch.full_like(outside, self.radius))
        return members[furthest + furthest.abs() * 2.0**-16 < metric.as_lengths(outside)]

    @functools.cached_property
    def longest_row(self) -> float:
        parts = self.store.live_slots().split(max(1, _MOST_NUMBERS // 16 // self.store.dim))
        return max(
            float(self.vectors(part).to(kernels.widest(part.device)).norm(dim=1).max())
            for part in parts
        )

    def without_tight_groups(self, slots: Tensor) -> Tensor:
        """Searching from each row of such a group would take time in the square of its size."""
        is_left = torch.ones(self.store.used, dtype=torch.bool, device=slots.device)
        draws = Draws(self.view.seed, 6)
        while len(slots) > _TIGHT_GROUP:
            sample = slots[to_device(draws.sample(len(slots), _LEADERS), slots.device)]
            batch = QueryBatch(self.view, self.vectors(sample))
            is_crowded = ~judged(self.nearest(batch, _TIGHT_GROUP, None), self.radius)[1]
            for leader in sample[is_crowded].split(1) if is_crowded.any() else ():
                if is_left[leader]:
                    is_left[self._join_ball(leader)] = False
            slots, before = slots[is_left[slots]], len(slots)
            if before - len(slots) < _TIGHT_GROUP:
                break
        return slots

    def nearest(
        self, batch: QueryBatch, k: int, probes: Probes | None, is_capped: bool = True
    ) -> Neighbours:
        """In the lists that `probes` chooses, or else as the promise needs. If it `is_capped`, only the
        rows within the radius count."""
        budget = None
        if probes is not None:
            assert self.view.main is not None
            sigmas = rounding_sigmas(1 - self.promise.recall)
            budget = budgets.estimated(self.view.main, k, sigmas, sigmas)._replace(probes=probes)
        if not self.re_ranks:
            return batch.search(k, budget or self.promise)
        radius = self.radius if is_capped else None
        return originals.re_ranked(batch, self.source, k, self.promise, radius, budget)

    def _outside_groups(self, labels: Tensor) -> View:
        """The view with a column that holds each row's group."""
        store, cache = self.store, self.view.cache
        codes = torch.nn.functional.pad(labels.long(), (0, len(store.ids) - store.used))[:, None]
        labelled = store._replace(attributes=Attributes(codes, (Column("group", "integer"),)))
        return self.view._replace(
            store=labelled, cache=Cache(recent=cache.recent if cache else None)
        )

    def _look_from(
        self, slots: Tensor, batch: QueryBatch, probes: Probes | None, first: int, most: int
    ) -> Tensor:
        store, unfinished = self.store, []
        for queries, found, (wanted, is_done) in widen(
            batch,
            partial(self.nearest, probes=probes),
            lambda _, found: judged(found, self.radius),
            first,
            min(most, store.live),
            _GROWTH,
        ):
            self.groups.join(slots[queries[wanted.nonzero()[:, 0]]], store.find(found.ids[wanted]))
            unfinished.append(slots[queries[~is_done & (most < store.live)]])
        return torch.cat(unfinished)

    def look(
        self,
        slots: Tensor,
        probes: Probes | None,
        first: int,
        most: int,
        labels: Tensor | None = None,
    ) -> Tensor:
        """Joins these rows to those of their nearest that are within the radius, and returns the slots that
        need to look past the `most` nearest. With `labels`, each looks only outside its own group."""
        view, unfinished = (
            self.view if labels is None else self._outside_groups(labels),
            [slots[:0]],
        )
        if self.source is None and self.homes is not None:
            slots = slots[self.homes[slots].argsort(stable=True)]
        size = max(1, _MOST_NUMBERS // max(self.store.dim, 32 * first))
        with progress_bar("finding duplicates", len(slots)) as progress:
            for part in slots.split(size) if len(slots) else ():
                if self.homes is not None:
                    part = part[self.homes[part].argsort(stable=True)]
                batch = QueryBatch(view, self.vectors(part))
                if labels is not None:
                    batch = batch._replace(
                        filter=Filter(different={"group": Values("integer", labels[part].long())})
                    )
                elif self.source is not None:  # Or each row's original would be read a second time.
                    batch = batch._replace(filter=Filter(exclude=self.store.ids[part, None]))
                unfinished.append(self._look_from(part, batch, probes, first, most))
                progress.update(len(part))
        slots = torch.cat(unfinished)
        return slots[self.store.ids[slots].argsort()]

    def _missed(self, slots: Tensor, truth: Neighbours, pairs: Tensor, probes: Probes) -> Tensor:
        """How many of each row's `pairs`, among its true nearest, are found from neither of their rows."""
        store = self.store

        def nearest_to(slots: Tensor) -> Neighbours:
            return self.nearest(QueryBatch(self.view, self.vectors(slots)), _USUAL, probes, False)

        found = nearest_to(slots)
        is_lost = pairs & (truth.ids[:, :, None] != found.ids[:, None]).all(2)
        owners = is_lost.nonzero()[:, 0]
        if len(owners):
            found_back = nearest_to(store.find(truth.ids[is_lost])).ids
            owners = owners[(found_back != store.ids[slots[owners], None]).all(1)]
        # A row that is as near as a lost one makes up for it, since ties may go either way.
        limits = truth.distances.where(pairs, -math.inf).amax(1, keepdim=True)
        lacking = (truth.distances <= limits).sum(1) - (found.distances <= limits).sum(1)
        return owners.bincount(minlength=len(slots)).minimum(lacking.clamp(min=0)).float()

    def cheapest_probes(self, slots: Tensor) -> Probes | None:
        """The fewest lists with which a sample finds its pairs, or None if no sample would show that.

        Near pairs need far fewer lists than k nearest neighbours do, and have two chances to be found. Where
        the sample has few pairs, the next closest stand in, which are harder to find.
        """
        main, allowed = self.view.main, (1 - self.promise.recall) / (2 if self.re_ranks else 1)
        is_too_few = len(slots) < 16 * _SAMPLE or allowed * _SAMPLE < _FEWEST_MISSES
        if main is None or self.promise.is_proved or is_too_few:
            return None
        sample = slots[
            to_device(Draws(self.view.seed, 5).sample(len(slots), _SAMPLE), slots.device)
        ]
        batch = QueryBatch(self.view, self.vectors(sample))
        truth = self.nearest(batch, _USUAL, Probes(math.inf), is_capped=False)
        others = truth.distances.masked_fill(truth.ids == self.store.ids[sample, None], math.inf)
        next_closest = (
            others.flatten().topk(math.ceil(_FEWEST_MISSES / allowed), largest=False).values[-1]
        )
        pairs = (judged(truth, self.radius)[0] | (others <= next_closest)) & others.isfinite()
        paired = pairs.any(1)
        truth = Neighbours(truth.distances[paired], truth.ids[paired])
        probed = 1
        while probed < len(main.lists.sizes) / 8:
            missed = self._missed(sample[paired], truth, pairs[paired], Probes(probed))
            if missed.sum() + 2 * (missed.norm() + 1) <= allowed * pairs.sum():
                return Probes(probed)
            probed += 1 + probed // 3
        return None


def duplicates(
    view_for: Callable[[int], View], radius: float, promise: Promise, source: Source | None
) -> Tensor:
    """For each live id, ascending, the least id of its group. `view_for` takes a number of queries."""
    job = _Job(view_for(0), radius, promise, source)
    store, everyone = job.store, job.store.slots_by_id()
    pending = job.without_tight_groups(job.without_copies(everyone)) if store.live else everyone
    job.use_tables_of(view_for(len(pending)))  # Only the rows that are left pay for a build.
    pending = job.look(pending, job.cheapest_probes(pending), _FIRST, _MOST)
    count = _USUAL
    while len(pending):
        labels = job.groups.labels().clone()
        is_resting = labels[pending] == labels[pending].bincount().argmax()
        looking = job.look(pending[~is_resting], None, count, count, labels)
        # Rows that are done have been joined to all their pairs, so the largest group is done with the rest.
        pending = torch.cat([looking, pending[is_resting]]) if len(looking) else looking
        count *= 2
    labels, ids = job.groups.labels()[everyone].long(), store.ids[everyone]
    return ids.new_full((store.used,), 2**63 - 1).scatter_reduce_(0, labels, ids, "amin")[labels]
