"""Takes the steps of a plan, by calling the kernels."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Bounded, Budget, Handover, Neighbours, Radius, Table, Traits
from fjlt_torch._index import costs
from fjlt_torch._index.rows.subset import Subset
from fjlt_torch._index.search import results
from fjlt_torch._index.search.plan import refinement
from fjlt_torch._index.search.snapshot import Request, Snapshot
from fjlt_torch._index.search.steps import Measure, Refine, Restrict, Scan, ScanFlat, Step
from fjlt_torch._index.segments.codecs import codec_for
from fjlt_torch._index.segments.segment import Codec, Segment


def _flat_codec(snapshot: Snapshot, slots: Tensor | range) -> Codec:
    fitted = snapshot.main and snapshot.main.codec
    return codec_for(snapshot.store).at_full_width(snapshot.store, slots, snapshot.seed, fitted)


def kept_table(snapshot: Snapshot, step: ScanFlat) -> Table:
    """Makes the table of a step, and leaves it in the memo."""
    store, slots, memo = snapshot.store, step.slots, snapshot.memo
    assert memo is not None
    if step.keep == "filtered":
        memo.filtered = None  # The old table's memory is freed first.
    with torch.inference_mode(False):
        codec = _flat_codec(snapshot, slots)
        table = codec.encode(store, slots)
    segment = Segment(codec, table, store.used, handover=Handover.after_writing(store.device))
    if isinstance(slots, range):
        memo.recent = segment
    else:
        memo.filtered = slots, segment
    return table


class _Run:
    """One batch of queries on its way through a plan."""

    def __init__(
        self,
        snapshot: Snapshot,
        request: Request,
        traits: Traits,
        queries: Tensor,
        work: Tensor | None,
    ) -> None:
        self.snapshot, self.request, self.traits = snapshot, request, traits
        self.queries, self.work = queries, work
        self.rows = snapshot.store.as_rows()
        self.filter = request.selection.each
        self.subset: Subset | None = None
        self.found: Neighbours | None = None
        self.balls: list[Ball] = []
        self.unfinished: Tensor | None = None  # marks the queries that the last scan gave up on

    def take(self, step: Step) -> None:
        match step:
            case Scan(segment, budget, newest):
                if segment.handover is not None:
                    segment.handover.before_reading(segment.table)
                is_main = segment.held_out is not None
                segment = segment.restricted(self.subset) if self.subset and is_main else segment
                self._scan(segment.table, budget, newest)
            case ScanFlat():
                for table in self._flat_tables(step):
                    self._scan(table, step.budget, range(0))
                    del table
            case Measure(slots) if not isinstance(self.request.goal, Radius):
                self._measure(slots)
            case Restrict(subset):
                self.subset, self.rows = subset, subset.among(self.rows)
            case Refine() if self.unfinished is not None:
                self._refine(step, self.unfinished.nonzero()[:, 0])

    def _by_group(self, slots: range) -> Tensor:
        every = torch.arange(slots.start, slots.stop, dtype=torch.int32, device=self.queries.device)
        return every.view(self.request.groups, -1)

    def _measure(self, slots: Tensor | range) -> None:
        if isinstance(slots, range) and self.request.groups > 1:
            slots = self._by_group(slots).repeat_interleave(
                len(self.queries) // self.request.groups, 0
            )
        self.found = kernels.rescore(
            self.queries,
            self.rows,
            None if isinstance(slots, range) else slots if slots.dim() == 2 else slots[None],
            self.request.k,
            filter=self.filter,
            known=self.found,
            pending=slots if isinstance(slots, range) else range(0),
            work=self.work,
        )

    def _flat_tables(self, step: ScanFlat) -> Iterator[Table]:
        """Tables that are not kept are made a part at a time."""
        store, slots, groups = self.snapshot.store, step.slots, self.request.groups
        if step.keep:
            yield kept_table(self.snapshot, step)
            return
        codec = _flat_codec(self.snapshot, slots)
        if isinstance(slots, range) and groups > 1:
            padded = pad(
                self._by_group(slots), (0, -(len(slots) // groups) % codec.block), value=-1
            )
            yield codec.encode(store, padded.flatten())._replace(groups=groups)
            return
        size = costs.rows_per_table(self.traits, store.live, store.dim)
        for start in range(0, len(slots), size):
            yield codec.encode(store, slots[start : start + size])

    def _scan(self, table: Table, budget: Budget, newest: range) -> None:
        """Scans for as many queries at a time as the kernels' working memory allows."""
        queries, rows, k, filter = self.queries, self.rows, self.request.k, self.filter
        count, dim = queries.shape
        lists = 0 if table.lists is None else table.lists.sizes.shape[0]
        size = costs.queries_per_call(self.traits, lists, dim, k, isinstance(budget, Bounded))
        parts = [slice(start, start + size) for start in range(0, max(1, count), size)]
        if isinstance(budget, Radius):
            balls = (
                kernels.range_search(
                    queries[some], rows, table, budget, filter=filter and filter.of(some)
                )
                for some in parts
            )
            self.balls.append(kernels.joined(list(balls)))
        elif count <= size or table.groups > 1:
            self.found, self.unfinished = kernels.search(
                queries,
                rows,
                table,
                budget,
                k,
                filter=filter,
                known=self.found,
                pending=newest,
                work=self.work,
            )
        else:
            runs = [self._part(some) for some in parts]
            self.unfinished = None
            for some, part in zip(parts, runs, strict=True):
                part._scan(table, budget, newest)
                if part.unfinished is not None:
                    if self.unfinished is None:
                        self.unfinished = part.unfinished.new_zeros(count)
                    self.unfinished[some] = part.unfinished
            self.found = results.stacked([part.found for part in runs if part.found])

    def _part(self, some: slice | Tensor) -> _Run:
        """The same run for some of the queries. A slice shares this run's `work`."""
        queries, work = self.queries[some], None if self.work is None else self.work[some]
        part = _Run(
            self.snapshot, self.request._replace(queries=len(queries)), self.traits, queries, work
        )
        part.rows, part.subset = self.rows, self.subset
        part.filter = self.filter and self.filter.of(some)
        part.found = self.found and Neighbours(self.found.distances[some], self.found.ids[some])
        return part

    def _refine(self, step: Refine, some: Tensor) -> None:
        part = self._part(some)
        part.take(refinement(step, self.snapshot, part.request, self.traits))
        assert self.found is not None and part.found is not None
        self.found.distances[some], self.found.ids[some] = part.found
        if self.work is not None and part.work is not None:
            self.work[some] = part.work


def run(
    steps: tuple[Step, ...],
    snapshot: Snapshot,
    request: Request,
    traits: Traits,
    queries: Tensor,
    work: Tensor | None = None,
) -> Neighbours | Ball:
    """`queries` are in the store's coordinates. What is done for each is added to its row of `work`."""
    job = _Run(snapshot, request, traits, queries, work)
    for step in steps:
        job.take(step)
    return job.found or results.merged(job.balls, len(queries), queries.device)
