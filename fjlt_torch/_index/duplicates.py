"""The connected groups of rows within a radius of each other, found without ever holding all the pairs.

Copies of one row are joined first, and only one of them goes on. Each other row then looks at its few
nearest. A row whose nearest are all within the radius looks at more, and in the end only outside its own
group, as in Borůvka's algorithm. The largest group need not look, since the others find it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Probes, to_device
from fjlt_torch._index import originals
from fjlt_torch._index.asking import Asked
from fjlt_torch._index.columns import Values
from fjlt_torch._index.common.progress import Progress
from fjlt_torch._index.judging import Judge, for_codes
from fjlt_torch._index.recall.model import rounding_sigmas
from fjlt_torch._index.rows.attributes import Attributes, Column
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search import budgets
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.snapshot import Goal, Memo, Promise, Snapshot
from fjlt_torch._index.segments.lists import lists_of_slots
from fjlt_torch._random import Draws
from fjlt_torch._sources import Source

_COUNTS = (4, 16, 64)  # of the nearest rows that a row looks at in turn, itself included
_MANY_COPIES = 8  # Fewer are found as quickly by searching.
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
        if sum(each.shape[1] for each in self._waiting) > _MOST_PAIRS:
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
    def __init__(
        self, snapshot: Snapshot, radius: float, promise: Promise, source: Source | None
    ) -> None:
        self.snapshot, self.store = snapshot, snapshot.store
        self.radius, self.promise, self.source = radius, promise, source
        self.groups = _Groups(self.store)
        self.homes: Tensor | None = None

    def use_tables_of(self, snapshot: Snapshot) -> None:
        """Unless another thread has changed the rows since this job began."""
        snapshot = self.snapshot = snapshot if snapshot.store is self.store else self.snapshot
        # Rows of one list share its codes. That suits a cache, but would idle most of a GPU.
        if snapshot.main and not kernels.traits(self.store.device).is_asynchronous:
            self.homes = lists_of_slots(snapshot.main.table, self.store.used)[0]

    def vectors(self, slots: Tensor) -> Tensor:
        store = self.store
        if self.source is None:
            return store.metric.as_queries(store.originals(slots))
        ids, places = store.ids[slots].unique(return_inverse=True)
        rows = ids.new_empty((len(ids), store.dim), dtype=torch.float32)
        for some in kernels.batches(len(ids), 8 * store.dim):
            rows[some] = originals.read(self.source, store, ids[some])
        return rows[places]

    def without_copies(self, slots: Tensor) -> Tensor:
        """Joins the rows that are stored alike and are equal, and leaves out all but the first."""
        store, words = self.store, self.store.vectors
        words = words.view({1: torch.uint8, 2: torch.int16, 4: torch.int32}[words.itemsize])
        weights = to_device(Draws(0).integers(2**62, words.shape[1]) | 1, store.device)
        parts = (
            words.index_select(0, slots[some])
            for some in kernels.batches(len(slots), 16 * words.shape[1])
        )
        hashes = torch.cat([(part * weights).sum(1) for part in parts])
        _, kinds, sizes = hashes.unique(return_inverse=True, return_counts=True)
        copies = (sizes[kinds] >= _MANY_COPIES).nonzero()[:, 0]
        firsts = torch.full_like(sizes, len(slots)).scatter_reduce_(
            0, kinds[copies], copies, "amin"
        )
        is_left = torch.ones_like(slots, dtype=torch.bool)
        for some in copies.split(max(1, _MOST_NUMBERS // 16 // store.dim)) if len(copies) else ():
            leaders = firsts[kinds[some]]
            own, theirs = self.vectors(slots[some]), self.vectors(slots[leaders])
            is_copy = (own == theirs).all(1) & (some != leaders)
            is_copy &= kernels.distance(own, theirs, store.metric.name) <= self.radius
            self.groups.join(slots[some[is_copy]], slots[leaders[is_copy]])
            is_left[some[is_copy]] = False
        return slots[is_left]

    def _wanted(self, queries: Tensor, found: Neighbours) -> tuple[Tensor, Tensor]:
        """Marks the candidates that may be within the radius, and the rows that need no more of them."""
        if self.source is None:
            wanted = (found.distances <= self.radius) & (found.ids >= 0)
            return wanted, ~wanted[:, -1]
        judge = Judge(self.store, queries, self.promise, 1, self.radius)
        return judge(torch.arange(len(queries), device=queries.device), found)

    def look(self, slots: Tensor, count: int, goal: Goal, labels: Tensor | None = None) -> Tensor:
        """Joins these rows to those of their nearest that are within the radius, and returns the slots that
        need to look further. With `labels`, each looks only outside its own group."""
        store, snapshot, unfinished = self.store, self.snapshot, [slots[:0]]
        if labels is not None:
            codes = torch.nn.functional.pad(labels.long(), (0, len(store.ids) - store.used))[
                :, None
            ]
            labelled = store._replace(attributes=Attributes(codes, (Column("group", "integer"),)))
            recent = snapshot.memo.recent if snapshot.memo else None
            snapshot = snapshot._replace(store=labelled, memo=Memo(recent=recent))
        if self.source is None and self.homes is not None:
            slots = slots[self.homes[slots].argsort(stable=True)]
        size, count = max(1, _MOST_NUMBERS // max(store.dim, 32 * count)), min(count, store.live)
        with Progress("finding duplicates", len(slots)) as progress:
            for some in slots.split(size) if len(slots) else ():
                some = some if self.homes is None else some[self.homes[some].argsort(stable=True)]
                queries, conditions = self.vectors(some), None
                if labels is not None:
                    conditions = Conditions(
                        {}, {}, {"group": Values("integer", labels[some].long())}
                    )
                found = Asked(snapshot, queries, conditions=conditions).search(count, goal)
                wanted, is_done = self._wanted(queries, found)
                wanted &= found.ids != store.ids[some, None]
                if self.source is not None:
                    groups = [
                        originals.trimmed(
                            torch.arange(len(some), device=some.device), found.ids, wanted
                        )
                    ]
                    ((_, found),) = originals.measured(self.source, store, queries, groups, None)
                    wanted = (found.distances <= self.radius) & (found.ids >= 0)
                self.groups.join(some[wanted.nonzero()[:, 0]], store.find(found.ids[wanted]))
                unfinished.append(some[~is_done & (count < store.live)])
                progress.advance(len(some))
        slots = torch.cat(unfinished)
        return slots[store.ids[slots].argsort()]

    def cheapest_probes(self, slots: Tensor) -> Probes | None:
        """The fewest lists with which a sample finds its pairs, or None if no sample would show that.

        Near pairs need far fewer lists than k nearest neighbours do. Where the sample has few pairs, the
        next closest stand in, which are harder to find.
        """
        main, allowed = (
            self.snapshot.main,
            (1 - self.promise.recall) / (1 if self.source is None else 2),
        )
        if (
            main is None
            or self.promise.is_proved
            or len(slots) < 16 * _SAMPLE
            or allowed * _SAMPLE < _FEWEST_MISSES
        ):
            return None
        sample = slots[
            to_device(Draws(self.snapshot.seed, 5).sample(len(slots), _SAMPLE), slots.device)
        ]
        asked = Asked(self.snapshot, self.vectors(sample))
        truth = asked.search(_COUNTS[1], self.budget(_COUNTS[1], None))
        others = truth.distances.masked_fill(truth.ids == self.store.ids[sample, None], math.inf)
        next_closest = (
            others.flatten().topk(math.ceil(_FEWEST_MISSES / allowed), largest=False).values[-1]
        )
        pairs = (
            self._wanted(asked.queries, truth)[0] | (others <= next_closest)
        ) & others.isfinite()
        some = pairs.any(1).nonzero()[:, 0]
        counts, limits = (
            pairs[some].sum(1),
            truth.distances.where(pairs, -math.inf)[some].amax(1, keepdim=True),
        )
        within = (truth.distances[some] <= limits).sum(1)
        probed = 1
        while probed < len(main.lists.sizes) / 8:
            probes = Probes(math.log(probed + 0.5))
            found = asked.search(_COUNTS[1], self.budget(_COUNTS[1], probes), some).distances
            missed = (within - (found <= limits).sum(1)).clamp(min=0).float()
            if missed.sum() + missed.norm() + 1 <= allowed * counts.sum():
                return probes
            probed += 1 + probed // 3
        return None

    def budget(self, count: int, probes: Probes | None) -> Goal:
        assert self.snapshot.main is not None
        sigmas = rounding_sigmas(1 - self.promise.recall)
        return budgets.estimated(self.snapshot.main, count, sigmas, sigmas)._replace(probes=probes)


def duplicates(
    snapshot_for: Callable[[int], Snapshot], radius: float, promise: Promise, source: Source | None
) -> Tensor:
    """For each live id, ascending, the least id of its group. `snapshot_for` takes a number of queries."""
    job = _Job(snapshot_for(0), radius, promise, source)
    store = job.store
    everyone = store.live_slots()
    everyone = everyone[store.ids[everyone].argsort()]
    pending = job.without_copies(everyone) if store.live else everyone
    job.use_tables_of(snapshot_for(len(pending)))  # Only the rows that are left pay for a build.
    usual = promise if source is None else for_codes(promise)
    probes = job.cheapest_probes(pending)
    for count in _COUNTS:
        pending = job.look(pending, count, usual if probes is None else job.budget(count, probes))
    count = _COUNTS[1]
    while len(pending):
        labels = job.groups.labels().clone()
        largest = labels[pending].bincount().argmax()
        resting = pending[labels[pending] == largest]
        looking = job.look(pending[labels[pending] != largest], count, usual, labels)
        # Rows that are done have been joined to all their pairs, so the largest group is done with the rest.
        pending = torch.cat([looking, resting]) if len(looking) else looking
        count *= 2
    labels, ids = job.groups.labels()[everyone].long(), store.ids[everyone]
    return ids.new_full((store.used,), 2**63 - 1).scatter_reduce_(0, labels, ids, "amin")[labels]
