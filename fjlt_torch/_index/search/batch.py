"""The way into a search, for every caller: a request is planned and run, or a batch is divided first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Neighbours, Radius, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.search import groups, results
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.run import run
from fjlt_torch._index.search.selection import Selection, is_shared, of_queries, selections
from fjlt_torch._index.search.view import Goal, Request, View

_T = TypeVar("_T")


class Explanation(NamedTuple):
    """What a search did, as a named tuple. The counts are int64 tensors with one entry per query.

    Attributes:
        route: The steps in words. They are meant for people, and may change between releases.
        lists: The number of lists that the query probed.
        scanned: The number of rows whose codes were compared with the query.
        rescored: The number of rows whose true distance was computed.
    """

    route: str
    lists: Tensor
    scanned: Tensor
    rescored: Tensor


@dataclass
class Report:
    """Collects an `Explanation` over any number of runs."""

    work: Tensor
    routes: dict[str, None] = field(default_factory=dict)  # an ordered set

    @classmethod
    def of(cls, queries: Tensor) -> Report:
        return cls(queries.new_zeros((len(queries), kernels.WORK), dtype=torch.int64))

    def part(self, queries: slice | Tensor) -> Report:
        """That of some of the queries. `absorb` must follow."""
        return Report(self.work[queries], self.routes)

    def absorb(self, queries: slice | Tensor, part: Report) -> None:
        self.work[queries] = part.work

    def explanation(self, shape: tuple[int, ...]) -> Explanation:
        return Explanation("; ".join(self.routes), *(part.reshape(shape) for part in self.work.T))


def serve(view: View, request: Request, queries: Tensor, report: Report | None = None) -> Any:
    """`Neighbours`, or a `Ball` if the goal is a radius. `queries` are in the store's coordinates."""
    traits = kernels.traits(queries.device)
    steps = plan(view, request, traits)
    if report is not None:
        report.routes[", then ".join(map(str, steps))] = None
    return run(steps, view, request, traits, queries, None if report is None else report.work)


@kernels.device_constant
def _on_device(columns: tuple[int, ...], device: torch.device) -> Tensor:
    return to_device(torch.tensor(columns, dtype=torch.int32, device="cpu"), device)


def divided(
    view: View, request: Request, filter: Filter, most_listed: int | None = None
) -> Iterator[tuple[slice | Tensor, View, Selection]]:
    """The parts of a batch. They are slices in order, or else all are tensors.

    A caller that gives `most_listed` makes its own tables, and so gets none for the groups of `same`.
    """
    store, count, device = view.store, request.queries, view.store.device
    assert view.cache is not None
    has_tables = most_listed is None
    if most_listed is None:
        is_radius = isinstance(request.goal, Radius)
        most_listed = -1 if is_radius else costs.most_listed(store.live, request.k)
    where = filter.tests(store)
    shared = store, most_listed, view.cache.last_filter, where
    matching = filter.matching(store)
    if not matching:
        for queries, selection in selections(filter.allow, filter.exclude, count, *shared):
            yield queries, view, selection
        return
    has_shared = bool(where) or is_shared(filter.allow) or is_shared(filter.exclude)
    columns = _on_device(tuple(matching.columns.tolist()), device)
    values = to_device(matching.values, device)
    for group in groups.parts(view, request, matching, has_shared, has_tables):
        allow, exclude, members, group_values = filter.allow, filter.exclude, None, values
        if group.queries is not None:
            allow, exclude = of_queries(allow, group.queries), of_queries(exclude, group.queries)
            members = to_device(group.queries, device)
            group_values = values[members]
        conditions = kernels.Filter(
            matching=matching._replace(columns=columns, values=group_values), lists=group.lists
        )
        for queries, selection in selections(allow, exclude, len(group_values), *shared):
            *_, part_matching, lists = conditions.of(queries)
            per_query = (selection.per_query or kernels.Filter())._replace(
                matching=part_matching, lists=lists
            )
            selection = selection._replace(per_query=per_query, barred=group.barred)
            yield queries if members is None else members[queries], group.view, selection


class QueryBatch(NamedTuple):
    """A caller's queries, with their resolved filter, and the version of the index that they search."""

    view: View
    queries: Tensor
    filter: Filter | None = None
    report: Report | None = None

    def part(self, members: Tensor) -> QueryBatch:
        """The queries with these numbers. Its work is not reported."""
        return QueryBatch(
            self.view, self.queries[members], self.filter and self.filter.of(members.cpu())
        )

    def on_part(self, members: Tensor, work: Callable[[QueryBatch], _T]) -> _T:
        """Runs a search for the queries with these ascending numbers, and reports it."""
        if len(members) == len(self.queries):
            return work(self)
        report = self.report and self.report.part(members)
        found = work(self.part(members)._replace(report=report))
        if self.report and report:
            self.report.absorb(members, report)
        return found

    def search(self, k: int, goal: Goal) -> Any:
        """`Neighbours` by the stored rows, or a `Ball` if the goal is a radius."""
        request = Request(self.queries.shape[0], k, goal)
        queries = self.view.store.transformed(self.queries)
        if self.filter is None:
            return serve(self.view, request, queries, self.report)
        scattered, parts = [], []
        for members, view, selection in divided(self.view, request, self.filter):
            part, report = queries[members], self.report and self.report.part(members)
            parts.append(serve(view, Request(part.shape[0], k, goal, selection), part, report))
            if isinstance(members, Tensor):
                scattered.append(members)
                if self.report and report:
                    self.report.absorb(members, report)
        found = kernels.joined(parts) if isinstance(goal, Radius) else results.stacked(parts)
        if not scattered:
            return found
        places = torch.cat(scattered).argsort()
        if isinstance(found, Ball):
            return results.reordered(found, places)
        return Neighbours(found.distances[places], found.ids[places])
