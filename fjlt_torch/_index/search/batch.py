"""The way into a search, for every caller: a request is planned and run, or a batch is divided first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Filter, Neighbours, Radius, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.search import filters, groups, results
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.filter_forms import Given
from fjlt_torch._index.search.filters import Selection
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.run import run
from fjlt_torch._index.search.snapshot import Goal, Request, Snapshot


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

    def explanation(self, shape: tuple[int, ...]) -> Explanation:
        return Explanation("; ".join(self.routes), *(part.reshape(shape) for part in self.work.T))


def serve(
    snapshot: Snapshot, request: Request, queries: Tensor, report: Report | None = None
) -> Any:
    """`Neighbours`, or a `Ball` if the goal is a radius. `queries` are in the store's coordinates."""
    traits = kernels.traits(queries.device)
    steps = plan(snapshot, request, traits)
    if report is not None:
        report.routes[", then ".join(map(str, steps))] = None
    return run(steps, snapshot, request, traits, queries, None if report is None else report.work)


@kernels.device_constant
def _on_device(columns: tuple[int, ...], device: torch.device) -> Tensor:
    return to_device(torch.tensor(columns, dtype=torch.int32, device="cpu"), device)


def _divided(
    snapshot: Snapshot,
    request: Request,
    allow: Given | None,
    exclude: Given | None,
    conditions: Conditions | None,
) -> Iterator[tuple[slice | Tensor, Snapshot, Selection]]:
    """The parts of a batch. They are slices in order, or else all are tensors."""
    store, count, device = snapshot.store, request.queries, snapshot.store.device
    assert snapshot.memo is not None
    most_listed = (
        -1 if isinstance(request.goal, Radius) else costs.most_listed(store.live, request.k)
    )
    where = conditions.tests(store) if conditions else ()
    shared = store, most_listed, snapshot.memo.last_filter, where
    matching = conditions and conditions.matching(store)
    if not matching:
        for some, selection in filters.selections(allow, exclude, count, *shared):
            yield some, snapshot, selection
        return
    filters.check_rows("allow", allow, count)
    filters.check_rows("exclude", exclude, count)
    has_shared = bool(where) or any(
        each is not None and filters.is_shared(each) for each in (allow, exclude)
    )
    sent_matching = matching._replace(
        columns=_on_device(tuple(matching.columns.tolist()), device),
        values=to_device(matching.values, device),
    )
    for part in groups.parts(snapshot, request, matching, has_shared):
        own, members = Filter(matching=sent_matching, lists=part.lists), None
        given, size = (allow, exclude), count
        if part.queries is not None:
            members, size = to_device(part.queries, device), len(part.queries)
            given = (
                filters.of_queries(allow, part.queries),
                filters.of_queries(exclude, part.queries),
            )
            own = own._replace(
                matching=sent_matching._replace(values=sent_matching.values[members])
            )
        for some, selection in filters.selections(given[0], given[1], size, *shared):
            *_, their_matching, lists = own.of(some)
            each = (selection.each or Filter())._replace(matching=their_matching, lists=lists)
            selection = selection._replace(each=each, barred=part.barred)
            yield some if members is None else members[some], part.snapshot, selection


def search(
    snapshot: Snapshot,
    queries: Tensor,
    k: int,
    goal: Goal,
    allow: Given | None = None,
    exclude: Given | None = None,
    report: Report | None = None,
    conditions: Conditions | None = None,
) -> Any:
    """The same for a caller's queries and filters."""
    request = Request(queries.shape[0], k, goal)
    queries = snapshot.store.rotated(queries)
    if allow is None and exclude is None and conditions is None:
        return serve(snapshot, request, queries, report)
    scattered, parts = [], []
    for some, theirs, selection in _divided(snapshot, request, allow, exclude, conditions):
        asked = queries[some]
        own = report and Report(report.work[some], report.routes)
        parts.append(serve(theirs, Request(asked.shape[0], k, goal, selection), asked, own))
        if isinstance(some, Tensor):
            scattered.append(some)
            if report and own:
                report.work[some] = own.work
    found = kernels.joined(parts) if isinstance(goal, Radius) else results.stacked(parts)
    if not scattered:
        return found
    places = torch.cat(scattered).argsort()
    if isinstance(found, Ball):
        return results.reordered(found, places)
    return Neighbours(found.distances[places], found.ids[places])
