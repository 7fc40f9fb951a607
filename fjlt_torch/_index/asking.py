"""A batch of queries with its filters, and the searches of it that take several rounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Neighbours, Radius
from fjlt_torch._index import originals
from fjlt_torch._index.judging import Judge, for_codes
from fjlt_torch._index.search import batch, filters, results
from fjlt_torch._index.search.batch import Report
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.filter_forms import Given
from fjlt_torch._index.search.snapshot import Goal, Promise, Snapshot
from fjlt_torch._sources import Source

# A search at a recall takes each ball from this many nearest rows. A larger ball is found exactly.
_FIRST_IN_RADIUS, _MOST_IN_RADIUS = 16, 432


class Filters(NamedTuple):
    """The filters of a search, as the caller gave them."""

    allow: Any = None
    exclude: Any = None
    where: Any = None
    same: Any = None
    different: Any = None

    @classmethod
    def of(
        cls, allow: Any, exclude: Any, where: Any = None, same: Any = None, different: Any = None
    ) -> Filters:
        if (
            allow is None
            and exclude is None
            and where is None
            and same is None
            and different is None
        ):
            return NO_FILTERS
        return cls(allow, exclude, where, same, different)


NO_FILTERS = Filters()


class Asked(NamedTuple):
    snapshot: Snapshot
    queries: Tensor
    allow: Given | None = None
    exclude: Given | None = None
    conditions: Conditions | None = None
    report: Report | None = None

    def search(self, k: int, goal: Goal, some: Tensor | None = None) -> Neighbours:
        """For all the queries, or for those with these numbers. A radius gives a `Ball`."""
        snapshot, queries, allow, exclude, conditions, report = self
        if some is None or len(some) == len(queries):
            return batch.search(snapshot, queries, k, goal, allow, exclude, report, conditions)
        filters.check_rows("allow", allow, len(queries))
        filters.check_rows("exclude", exclude, len(queries))
        allow, exclude = (
            given if given is None else filters.of_queries(given, some.cpu())
            for given in (allow, exclude)
        )
        own = report and Report(report.work[some], report.routes)
        found = batch.search(
            snapshot,
            queries[some],
            k,
            goal,
            allow,
            exclude,
            own,
            conditions and conditions.of(some),
        )
        if report and own:
            report.work[some] = own.work
        return found

    def nearest_originals(self, k: int, promise: Promise, source: Source) -> Neighbours:
        store, goal = self.snapshot.store, for_codes(promise)
        ids = store.ids.new_full((len(self.queries), k), -1)
        whole = Neighbours(torch.full_like(ids, inf, dtype=torch.float32), ids)
        if not store.live:
            return whole
        judge, first = Judge(store, self.queries, promise, k, None), originals.first_count(store, k)
        for some, found in originals.answers(
            source, judge, lambda some, count: self.search(count, goal, some), first, store.live
        ):
            whole.distances[some], whole.ids[some] = found
        if self.report:
            self.report.routes["read the originals of the likeliest rows"] = None
        return whole

    def within(self, radius: float, promise: Promise, source: Source | None) -> Ball:
        """At a recall, or with originals, the ball is the start of a long enough list of nearest rows."""
        store, everyone = (
            self.snapshot.store,
            torch.arange(len(self.queries), device=self.queries.device),
        )
        if (promise.is_proved and source is None) or not len(everyone) or not store.live:
            return self.search(1, Radius(radius))  # type: ignore[return-value]
        # The queries with the most pairs count most here, which they do not in the calibration.
        promise = promise if promise.is_proved else Promise((1 + promise.recall) / 2)
        goal = promise if source is None else for_codes(promise)

        def search(some: Tensor, count: int) -> Neighbours:
            return self.search(count, goal, some)

        def judge(_: Tensor, found: Neighbours) -> tuple[Tensor, Tensor]:
            wanted = (found.distances <= radius) & (found.ids >= 0)
            return wanted, ~wanted[:, -1]

        if source is None:
            rounds = originals.rounds(
                search, judge, everyone, _FIRST_IN_RADIUS, min(store.live, _MOST_IN_RADIUS)
            )
            parts = ((some, found) for some, found, _ in rounds)
        else:
            judged = Judge(store, self.queries, promise, 1, radius)
            parts = originals.answers(source, judged, search, _FIRST_IN_RADIUS, store.live)  # type: ignore[assignment]
        owners, balls, crowded = [], [], [everyone[:0]]
        for some, found in parts:
            wanted = judge(some, found)[0]
            is_whole = ~wanted[:, -1] | (source is not None)
            wanted &= is_whole[:, None]
            balls.append(
                Ball(
                    pad(wanted.sum(1)[is_whole].cumsum(0), (1, 0)),
                    found.distances[wanted],
                    found.ids[wanted],
                )
            )
            owners.append(some[is_whole])
            crowded.append(some[~is_whole])
        if len(rest := torch.cat(crowded).sort().values):
            balls.append(self.search(1, Radius(radius), rest))  # type: ignore[arg-type]
        return results.reordered(kernels.joined(balls), torch.cat([*owners, rest]).argsort())
