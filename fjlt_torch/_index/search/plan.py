"""Chooses the steps of a search. Nothing here searches, builds, or changes the index."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels import NO_LIMIT, Budget, Estimated, Filter, Radius, Traits
from fjlt_torch._index import costs
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Subset
from fjlt_torch._index.search import budgets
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
from fjlt_torch._index.search.view import Promise, Request, View


def plan(view: View, request: Request, traits: Traits) -> tuple[Step, ...]:
    """The main segment is searched first, then the table of the rows added since, and the very newest
    rows are measured. So new rows cost no recall, however unlike the old they are."""
    subset, per_query, listed, _ = request.selection
    restrict = () if subset is None else (Restrict(subset),)
    if listed is not None:
        return *restrict, Measure(listed)
    main = view.main
    if _is_lone(view, request, traits):
        return *restrict, Measure(view.slots)
    if view.tree is not None:
        if subset is not None and costs.is_too_thin_for_a_tree(
            subset.count(), view.store.live, request.k
        ):
            return (_for_subset(subset, view, request, traits),)
        recent, newest = _for_recent(view, request, traits)
        return (
            *restrict,
            Walk(view.tree),
            *filter(None, [recent, Measure(newest) if newest else None]),
        )
    of_lists = budgets.for_lists(view, main, request, traits) if main else ()
    has_own_lists = per_query is not None and per_query.lists is not None
    skips_lists = has_own_lists or (of_lists and _skips_lists(of_lists[-1]))
    measures_all = traits.measures_by_product and not skips_lists
    is_free_to_choose = not has_own_lists and not isinstance(request.goal, Estimated)
    if (
        subset is not None
        and is_free_to_choose
        and (
            measures_all
            or is_small(subset.count(), view, request, _uses(subset, view, request, traits))
        )
    ):
        return (_for_subset(subset, view, request, traits),)
    if measures_all and not isinstance(request.goal, Radius):
        return *restrict, Measure(view.slots)
    if main is not None and prefers_brute_force(view, request, traits):
        return *restrict, _without_table(view.slots, view, request, traits)

    recent, newest = _for_recent(view, request, traits)
    if main is None:
        if isinstance(recent, Scan):
            return *restrict, recent._replace(newest=newest)
        return *restrict, recent or Measure(newest)
    steps: list[Step] = [*restrict]
    for budget in of_lists:
        steps.append(last := Scan(main, budget, newest))
        newest = range(0)
    may_stop = traits.stops_early and request.refines and request.queries > costs.FEW_QUERIES
    if may_stop and main.codec.is_narrow and not isinstance(last.budget, Radius):
        most = costs.max_rescored(view.store.live, request.k)
        last = last._replace(budget=last.budget._replace(max_rescored=most))
        steps[-1:] = last, Refine(last)
    return (*steps, recent) if recent else tuple(steps)


def refinement(step: Refine, view: View, request: Request, traits: Traits) -> Step:
    """What `Refine` comes to, once the number of unfinished queries is known."""
    main, budget, _ = step.scan
    assert not isinstance(budget, Radius)
    if costs.measures_directly(traits, request.queries, view.store.live, view.store.dim, request.k):
        return Scan(main, budget._replace(max_rescored=NO_LIMIT))
    slots = main.table.own_slots()
    goal = budget if isinstance(budget, Estimated) else Promise(1.0)
    return ScanFlat(
        slots[slots >= 0], budgets.for_flat(view.store.metric, request._replace(goal=goal))
    )


def _is_lone(view: View, request: Request, traits: Traits) -> bool:
    """Whether there are so few queries that a GPU gains nothing from the lists."""
    queries, rows, dim = request.queries, len(view.slots), view.store.dim
    is_few = queries <= costs.FEW_QUERIES and isinstance(request.goal, Promise)
    # So few queries cannot share the reading of the rows, which then takes longer than the arithmetic.
    return is_few and costs.is_quicker_than_launches(traits, costs.FEW_QUERIES, rows, dim)


def is_spatial(store: Store, traits: Traits) -> bool:
    """Whether these rows get a tree in place of lists."""
    return (
        store.metric.name == "l2"
        and store.packing is None
        and costs.suits_a_tree(traits, store.dim)
    )


def can_use_brute_force(store: Store, request: Request, traits: Traits) -> bool:
    """A filter of each query's own would be applied too late, unless it only excludes a few rows."""
    mask, _, excluded, matching, lists = request.selection.per_query or Filter()
    rank = request.k + (0 if excluded is None else excluded.shape[1])
    return (
        traits.product_rate > 0
        and store.metric.geometry in ("euclidean", "inner product")
        and store.packing is None
        and not isinstance(request.goal, Radius)
        and all(part is None for part in (mask, matching, lists))
        and rank <= costs.MOST_PRODUCT_RANK
    )


def prefers_brute_force(view: View, request: Request, traits: Traits) -> bool:
    """Whether it would beat the lists: those that there are, or else those that a build would make."""
    store, main, goal = view.store, view.main, request.goal
    if not isinstance(goal, Promise) or not can_use_brute_force(store, request, traits):
        return False
    if is_spatial(store, traits):
        return False
    if main is not None and main.codec.offset_ratio > costs.MOST_PRODUCT_OFFSET:
        return False
    scanned = None if goal.is_proved else costs.usually_scanned(store.live)
    if main is not None and view.calibration is not None and not goal.is_proved:
        probed = view.calibration.usual_n_probe(request.k, goal.recall)
        scanned = probed * main.table.slots.shape[0] / main.lists.sizes.shape[0]
    sizes = request.queries, len(view.slots), store.dim, store.vectors.itemsize
    return costs.product_beats_lists(traits, *sizes, scanned)


def _without_table(
    slots: Tensor | range, view: View, request: Request, traits: Traits
) -> Measure | BruteForce:
    sizes = request.queries, len(slots) // request.groups, view.store.dim
    is_direct = not request.queries or costs.measures_directly(traits, *sizes, request.k)
    return Measure(slots) if is_direct else BruteForce(slots)


def _skips_lists(budget: Budget) -> bool:
    return isinstance(budget, Estimated) and budget.probes is not None


def is_small(rows: int, view: View, request: Request, searches: float) -> bool:
    """Whether searching so many rows alone would beat the main segment, which skips the others."""
    store, main, goal = view.store, view.main, request.goal
    if main is None:
        return True
    lists = len(main.lists.sizes)
    probed = float(lists)
    if view.calibration is not None and isinstance(goal, Promise) and not goal.is_proved:
        # A thin filter moves the k-th row out, and also makes every query an unusual one.
        thinning = store.live / max(1, rows)
        usual = view.calibration.usual_n_probe(request.k * thinning, goal.recall)
        probed = min(lists, usual * thinning)
    width = main.table.for_rows.width if main.table.for_rows else store.dim
    scanning = costs.of_lists(request.queries, probed, lists, len(main.table.slots), width)
    return costs.of_subset(request.queries, rows, store.dim, searches) < scanning


def _keeps_table(subset: Subset, view: View, request: Request, traits: Traits) -> bool:
    store = view.store
    return costs.keeps_table_of_filter(traits, subset.count(), store.live, store.dim, request.k)


def _uses(subset: Subset, view: View, request: Request, traits: Traits) -> int:
    """The searches that would share a table of these rows. As many are expected as there have been."""
    return subset.searches if _keeps_table(subset, view, request, traits) else 1


def _for_subset(subset: Subset, view: View, request: Request, traits: Traits) -> Step:
    slots, cache = subset.slots, view.cache
    if can_use_brute_force(view.store, request, traits):
        return _without_table(slots, view, request, traits)
    budget = budgets.for_flat(view.store.metric, request)
    keeps = _keeps_table(subset, view, request, traits)
    kept = cache.filtered if keeps and cache else None
    if kept is not None and (kept[0] is slots or torch.equal(kept[0], slots)):
        return Scan(kept[1], budget)
    is_direct = costs.measures_directly(
        traits, request.queries, len(slots), view.store.dim, request.k
    )
    # A table that would not pay for one search is made when its filter comes again.
    if not len(slots) or (
        is_direct and not (keeps and subset.is_repeated) and not isinstance(budget, Radius)
    ):
        return Measure(slots)
    return ScanFlat(slots, budget, "filtered" if keeps and cache else None)


def _for_recent(
    view: View, request: Request, traits: Traits
) -> tuple[Scan | ScanFlat | BruteForce | None, range]:
    """The step for the rows that the main segment lacks, and those of them that are left to measure."""
    store, slots, cache = view.store, view.slots[view.covered :], view.cache
    if not slots or not store.metric.has_table(store.dim):
        return None, slots
    if can_use_brute_force(store, request, traits):
        step = _without_table(slots, view, request, traits)
        return (step, range(0)) if isinstance(step, BruteForce) else (None, slots)
    budget = budgets.for_flat(store.metric, request)
    rows = len(slots) // request.groups
    if costs.is_quicker_than_launches(traits, request.queries, rows, store.dim) and not isinstance(
        budget, Radius
    ):
        return None, slots
    if cache is None:
        if costs.measures_directly(
            traits, request.queries // request.groups, rows, store.dim, request.k
        ):
            return None, slots
        return ScanFlat(slots, budget), range(0)
    kept = cache.recent
    if kept is not None and kept.end > slots.stop:
        kept = None  # A later version of the index made it.
    newest = range(kept.end, slots.stop) if kept else slots
    most = costs.most_unencoded(traits, request.queries, len(slots), store.dim, kept is not None)
    if len(newest) > (0 if isinstance(budget, Radius) else most):
        return ScanFlat(slots, budget, "recent"), range(0)
    return kept and Scan(kept, budget), newest
