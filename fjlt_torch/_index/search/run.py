"""Takes the steps of a plan, by calling the kernels."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Bounded, Budget, Handover, Neighbours, Radius, Table, Traits
from fjlt_torch._index import costs
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.ivf.segment import Codec, Segment
from fjlt_torch._index.rows.subset import Subset
from fjlt_torch._index.search import results
from fjlt_torch._index.search.plan import refinement
from fjlt_torch._index.search.steps import (
    BruteForce,
    Measure,
    Refine,
    Restrict,
    Scan,
    ScanFlat,
    Step,
    Walk,
)
from fjlt_torch._index.search.view import Request, View


def _flat_codec(view: View, slots: Tensor | range) -> Codec:
    fitted = view.main and view.main.codec
    return codec_for(view.store).at_full_width(view.store, slots, view.seed, fitted)


def kept_table(view: View, step: ScanFlat) -> Table:
    """Makes the table of a step, and leaves it in the cache."""
    store, slots, cache = view.store, step.slots, view.cache
    assert cache is not None
    if step.keep == "filtered":
        cache.filtered = None  # The old table's memory is freed first.
    with torch.inference_mode(False):
        codec = _flat_codec(view, slots)
        table = codec.encode(store, slots)
    segment = Segment(codec, table, store.used, handover=Handover.after_writing(store.device))
    if isinstance(slots, range):
        cache.recent = segment
    else:
        cache.filtered = slots, segment
    return table


class _Run:
    """One batch of queries on its way through a plan."""

    def __init__(
        self,
        view: View,
        request: Request,
        traits: Traits,
        queries: Tensor,
        work: Tensor | None,
    ) -> None:
        self.view, self.request, self.traits = view, request, traits
        self.queries, self.work = queries, work
        self.rows = view.store.as_rows()
        self.filter = request.selection.per_query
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
            case Walk(tree) if isinstance(goal := self.request.goal, Radius):
                ball = kernels.range_search_tree(
                    self.queries, self.rows, tree, goal.radius, filter=self.filter
                )
                self.balls.append(ball)
            case Walk(tree):
                self.found = kernels.search_tree(
                    self.queries,
                    self.rows,
                    tree,
                    self.request.k,
                    filter=self.filter,
                    work=self.work,
                )
            case ScanFlat():
                for table in self._flat_tables(step):
                    self._scan(table, step.budget, range(0))
                    del table
            case Measure(slots) if not isinstance(self.request.goal, Radius):
                self._measure(slots)
            case BruteForce(slots):
                self.found = kernels.brute_force(
                    self.queries,
                    self.rows,
                    slots,
                    self.request.k,
                    groups=self.request.groups,
                    filter=self.filter,
                    known=self.found,
                    work=self.work,
                )
            case Restrict(subset):
                self.subset, self.rows = subset, subset.among(self.rows)
            case Refine() if self.unfinished is not None:
                self._refine(step, self.unfinished.nonzero()[:, 0])

    def _by_group(self, slots: range) -> Tensor:
        every = torch.arange(slots.start, slots.stop, dtype=torch.int32, device=self.queries.device)
        return every.view(self.request.groups, -1)

    def _measure(self, slots: Tensor | range) -> None:
        listed: Tensor | None
        if isinstance(slots, Tensor) and slots.dim() == 2:
            listed, pending = slots, range(0)
        else:
            listed, pending = kernels.candidates_of(slots, self.queries, self.request.groups)
        self.found = kernels.rescore(
            self.queries,
            self.rows,
            listed,
            self.request.k,
            filter=self.filter,
            known=self.found,
            pending=pending,
            work=self.work,
        )

    def _flat_tables(self, step: ScanFlat) -> Iterator[Table]:
        """Tables that are not kept are made a part at a time."""
        store, slots, groups = self.view.store, step.slots, self.request.groups
        if step.keep:
            yield kept_table(self.view, step)
            return
        codec = _flat_codec(self.view, slots)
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
        codes = rows.vectors if table.codec == "packed" else table.codes
        size = costs.queries_per_call(
            self.traits, lists, codes.nbytes, dim, k, isinstance(budget, Bounded)
        )
        parts = [slice(start, start + size) for start in range(0, max(1, count), size)]
        if isinstance(budget, Radius):
            balls = (
                kernels.range_search(
                    queries[members], rows, table, budget, filter=filter and filter.of(members)
                )
                for members in parts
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
            runs = [self._part(members) for members in parts]
            self.unfinished = None
            for members, part in zip(parts, runs, strict=True):
                part._scan(table, budget, newest)
                if part.unfinished is not None:
                    if self.unfinished is None:
                        self.unfinished = part.unfinished.new_zeros(count)
                    self.unfinished[members] = part.unfinished
            self.found = results.stacked([part.found for part in runs if part.found])

    def _part(self, members: slice | Tensor) -> _Run:
        """The same run for some of the queries. A slice shares this run's `work`."""
        queries, work = self.queries[members], None if self.work is None else self.work[members]
        part = _Run(
            self.view, self.request._replace(queries=len(queries)), self.traits, queries, work
        )
        part.rows, part.subset = self.rows, self.subset
        part.filter = self.filter and self.filter.of(members)
        part.found = self.found and Neighbours(
            self.found.distances[members], self.found.ids[members]
        )
        return part

    def _refine(self, step: Refine, members: Tensor) -> None:
        part = self._part(members)
        part.take(refinement(step, self.view, part.request, self.traits))
        assert self.found is not None and part.found is not None
        self.found.distances[members], self.found.ids[members] = part.found
        if self.work is not None and part.work is not None:
            self.work[members] = part.work


def run(
    steps: tuple[Step, ...],
    view: View,
    request: Request,
    traits: Traits,
    queries: Tensor,
    work: Tensor | None = None,
) -> Neighbours | Ball:
    """`queries` are in the store's coordinates. What is done for each is added to its row of `work`."""
    job = _Run(view, request, traits, queries, work)
    for step in steps:
        job.take(step)
    return job.found or results.merged(job.balls, len(queries), queries.device)
