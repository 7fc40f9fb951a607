"""From a request to the budgets of its scans."""

from __future__ import annotations

import math

from fjlt_kernels import (
    MARGINS,
    STOPPING_RULE,
    Bounded,
    Budget,
    Estimated,
    Filter,
    Probes,
    Radius,
    Traits,
)
from fjlt_torch._index import costs
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.search.view import Promise, Request, View

_FLAT_SIGMAS = 6.0  # With this margin for rounding, a true neighbour is lost about once in 10⁹.
_MOST_PASSED_OVER = 256  # excluded rows that a query's first lists make up for
# A proved search first guesses its neighbours cheaply, because their distances give it a tight limit.
_GUESS_PROBES = Probes(n_probe=16)
_GUESS_SIGMAS = 1.0
_LEAST_TAIL_SIGMAS = 0.01  # keeps the allowance for unusually long tails switched on


def _excluded(filter: Filter | None) -> int:
    return 0 if filter is None or filter.excluded is None else filter.excluded.shape[1]


def first_rows(rank: int, filter: Filter | None = None) -> int:
    """Enough for a fair guess at the rank-th distance, whichever rows are excluded."""
    return 4 * rank + 32 + min(_excluded(filter), _MOST_PASSED_OVER)


def estimated(segment: Segment, rank: int, sigmas: float, tail_sigmas: float) -> Estimated:
    """For every list, with room for this many sigmas of rounding and sketching, and of the tails."""
    codec, for_rows, guard = segment.codec, segment.table.for_rows, MARGINS.tail_guard
    variance = 2 * (1 - codec.sketch_share) / (for_rows.width if for_rows else 1)
    return Estimated(
        rank=rank,
        first_rows=first_rows(rank),
        sigmas=sigmas,
        sketch_factor=1 + 2 * sigmas * math.sqrt(variance),
        tail_noise=max(tail_sigmas, _LEAST_TAIL_SIGMAS) * codec.tail_noise,
        tail_guard=codec.tail_share and max(guard, 1 / (guard * codec.tail_share)),
    )


def _unseen_crowding(queries: int) -> float:
    """What a call is too small to get from the kernels, if all its queries crowd on one list.

    Such a call may be one of many on the same topic, which no search can see. So it is taken to be.
    """
    seen = math.sqrt(max(1.0, queries / STOPPING_RULE.crowd_spare))
    return max(1.0, STOPPING_RULE.most_crowding / seen)


def _among(budget: Estimated, filter: Filter, barred: float) -> Estimated:
    """The budget for queries that each have a filter of their own.

    Such a filter may bar a query's nearest rows, so that its k-th is as far as an unfiltered query's
    (k + barred)-th. A mask can bar any number, so every list is scanned. That costs about as much as
    making the mask did.
    """
    probes = None
    barred += _excluded(filter)
    if filter.mask is None and barred < math.inf and budget.probes is not None:
        # As it does past the last calibrated rank, n_probe grows as the root of the rank.
        further = max(1.0, (budget.rank + barred) / (budget.rank + _MOST_PASSED_OVER))
        reach = budget.probes.reach * further ** (STOPPING_RULE.place_power / 2)
        probes = budget.probes._replace(reach=reach)
    first = max(budget.first_rows, first_rows(budget.rank) + int(min(barred, _MOST_PASSED_OVER)))
    return budget._replace(first_rows=first, probes=probes)


def _proved(
    main: Segment, metric: Metric, request: Request, promise: Promise
) -> tuple[Budget, ...]:
    """The k nearest to within 1 + eps. docs/contributing/search-bounds.md has the proof."""
    k, share, for_rows = request.k, main.codec.sketch_share, main.table.for_rows
    shrink = metric.shrink(promise.eps)
    if promise.eps > 0 and share < 1 and for_rows is not None:
        # Laurent and Massart's chi-square bound on what the sketch adds to any of k distances.
        tail = math.log(k / promise.delta) / for_rows.width
        shrink *= math.sqrt(min(1.0, share * (1 + 2 * math.sqrt(tail) + 2 * tail)))
    bounded = Bounded(rank=k, first_rows=first_rows(k, request.selection.per_query), shrink=shrink)
    if promise.eps == 0 and not main.codec.is_narrow:
        return (bounded,)
    guess = estimated(main, k, _GUESS_SIGMAS, _GUESS_SIGMAS)._replace(
        first_rows=bounded.first_rows,
        probes=_GUESS_PROBES,
        tail_guard=0.0,
        max_rescored=costs.max_rescored(0, k),
    )
    return guess, bounded._replace(rank=0)


def for_lists(view: View, main: Segment, request: Request, traits: Traits) -> tuple[Budget, ...]:
    """One budget for each scan of the main segment."""
    goal, (subset, per_query, _, barred) = request.goal, request.selection
    if not isinstance(goal, Promise):
        return (goal,)
    if per_query is not None and per_query.lists is not None:
        return (for_flat(view.store.metric, request),)
    if goal.is_proved or view.calibration is None:
        return _proved(main, view.store.metric, request, goal)
    # The calibration's ordinary queries each exclude one row, themselves, so that counts as no filter.
    is_filtered = subset is not None or (
        per_query is not None
        and (
            per_query.mask is not None or per_query.matching is not None or _excluded(per_query) > 1
        )
    )
    lone = request.queries if traits.scans_signs and not is_filtered else 0
    budget = view.calibration.budget(main, request.k, goal.recall, is_filtered, lone)
    if budget.probes is not None and (crowding := _unseen_crowding(request.queries)) > 1:
        probes = budget.probes._replace(reach=budget.probes.reach * crowding)
        budget = budget._replace(probes=probes)
    return (budget if per_query is None else _among(budget, per_query, barred),)


def for_flat(metric: Metric, request: Request) -> Budget:
    goal, k = request.goal, request.k
    if isinstance(goal, Radius):
        return goal
    if isinstance(goal, Promise) and goal.is_proved:
        return Bounded(rank=k, first_rows=first_rows(k), shrink=metric.shrink(goal.eps))
    return Estimated(rank=k, first_rows=first_rows(k), sigmas=_FLAT_SIGMAS)
