"""The one place that decides when an index builds its lists, changes them, or compacts its rows.

Writes do the small jobs, one at a time: they put new rows into the lists, and give a few lists new
centres. Searches keep count of the time that they lose to rows in no list, and to lists that have drifted.
Once that equals the cost of the cure, the search applies it. So at most half of the time is wasted, and an
index that is searched once builds nothing.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Radius, to_device
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index import costs
from fjlt_torch._index.calibration import audit
from fjlt_torch._index.calibration.fit import calibrate
from fjlt_torch._index.calibration.model import RecallModel
from fjlt_torch._index.host import places_of
from fjlt_torch._index.ivf import relisting, signs
from fjlt_torch._index.ivf.balancing import rebalancing
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.ivf.lists import look_up, sizes_among
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows import peak
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.plan import is_spatial, plan
from fjlt_torch._index.search.run import kept_table
from fjlt_torch._index.search.steps import ScanFlat
from fjlt_torch._index.search.view import Cache, Goal, Promise, Request, View, Wear
from fjlt_torch._random import Draws

Job = Callable[[View], View]
USUAL_RECALL = 0.99
_AUDITED_RESHAPING = (
    0.03  # If this share of the lists are split or merged at once, an audit follows.
)
_FEWEST_BEHIND_A_CENTRE = 16  # rows, among which no single one can be made out


@contextlib.contextmanager
def _working(store: Store) -> Iterator[None]:
    with torch.no_grad(), kernels.threads_for_kernels(store.device):
        yield


def _cache_of(view: View) -> Cache:
    assert view.cache is not None
    return view.cache


def _emptied_cache(view: View) -> Cache:
    """What searches have paid towards a build still counts."""
    return Cache(for_build=_cache_of(view).for_build)


def without_lists(view: View) -> View:
    return view._replace(
        main=None, calibration=None, tree=None, tree_end=0, wear=Wear(), cache=_emptied_cache(view)
    )


def uses_lists(view: View, goal: Goal | None = None) -> bool:
    """Whether a search with this goal, or by default the usual search, gains from lists."""
    if goal is None:
        goal = Promise(USUAL_RECALL if view.settings.calibrates else 1.0)
    is_estimated = isinstance(goal, Promise) and not goal.is_proved
    return is_estimated or not kernels.traits(view.store.device).measures_by_product


def _is_spatial(view: View) -> bool:
    return is_spatial(view.store, kernels.traits(view.store.device))


def _with_tree(view: View) -> View:
    store = view.store
    with _working(store):
        slots = to_device(places_of(store.on_host.alive()).int(), store.device)
        points = store.take(slots).float()
        order = kernels.spatial_order(points, None)
        slots = slots.index_select(0, order)
        tree = kernels.tree_of(
            points.index_select(0, order), slots, store.ids.index_select(0, slots)
        )
    return view._replace(
        tree=tree, tree_end=store.used, wear=Wear(store.live, store.used - store.live)
    )


def built(view: View) -> View:
    store, settings = view.store, view.settings
    view = without_lists(view)._replace(cache=Cache())
    if store.live < costs.FEWEST_ROWS:
        return view
    if _is_spatial(view):
        return _with_tree(view)
    with _working(store):
        main = codec_for(store).fit(store, settings)
        model = calibrate(store, main, settings.seed, view.sample) if settings.calibrates else None
    return view._replace(
        main=main, calibration=model, wear=Wear(store.live, store.used - store.live)
    )


def at_its_best(view: View) -> View:
    is_fresh = view.covered and not view.wear.changed and not view.pending
    is_small = view.main is None and view.store.live < costs.FEWEST_ROWS
    return view if is_fresh or is_small or not uses_lists(view) else built(view)


def recalibrated(view: View) -> View:
    """The calibration needs rows that no centre was fitted to, so lists that have changed are built again."""
    if view.main is None:
        return view
    if view.wear.changed or view.pending > costs.MOST_PENDING_SHARE * view.store.live:
        return built(view)
    with _working(view.store):
        model = calibrate(view.store, view.main, view.seed, view.sample)
    return view._replace(calibration=model, cache=Cache())


def _can_relist(view: View) -> bool:
    """A build is better if most of the rows are new, or if most of those in the lists are gone."""
    store = view.store
    added, removed = store.used - view.covered, store.used - store.live - view.wear.dead
    is_modest = max(2 * added, removed) <= store.live and store.live >= costs.FEWEST_ROWS / 2
    return view.main is not None and is_modest and view.main.codec.accepts(store)


def _shows_removed(view: View) -> bool:
    """Whether removals have left a list with so few rows that its centre may give a removed one away."""
    store, main = view.store, view.main
    if (
        main is None or store.packing is not None
    ):  # The centres of packed rows are part of their codes.
        return False
    if view.wear.shows_removed or store.used - store.live == view.wear.dead:
        return view.wear.shows_removed
    alive = store.alive()
    now, before = sizes_among(main.table, alive), sizes_among(main.table, torch.ones_like(alive))
    return bool(((now < before) & (now < _FEWEST_BEHIND_A_CENTRE)).any())


def _with_main(view: View, main: Segment) -> View:
    """With lists that hold every live row, and no other."""
    wear = view.wear._replace(
        dead=view.store.used - view.store.live, shows_removed=_shows_removed(view)
    )
    return view._replace(main=main, wear=wear, cache=_emptied_cache(view))


def _audited(view: View, main: Segment, first: int) -> tuple[Segment, RecallModel | None]:
    """Tries some of the rows from this slot on as queries, in the changed lists."""
    store, model = view.store, view.calibration
    slots = places_of(store.on_host.alive()[first:]) + first
    if model is None or not len(slots):
        return main, model
    picks = Draws(view.seed, view.wear.changed, 3).sample(len(slots), audit.QUERIES)
    return audit.audited(store, main, model, to_device(slots[picks], store.device))


def relisted(view: View) -> View:
    """Puts the new rows into the lists, drops the removed ones, and audits the calibration."""
    store, main, wear = view.store, view.main, view.wear
    assert main is not None
    with _working(store), kernels.full_precision(store.device):
        new_centres, change = main.codec.given_centres(store, main.table), None
        if new_centres is not None and len(new_centres):
            change = relisting.Change(
                torch.zeros_like(main.lists.sizes, dtype=torch.bool), new_centres
            )
        # After removals alone, any of the rows serve the audit.
        first = main.end if store.used > main.end else 0
        main = relisting.relisted(store, main, change)
        main, model = _audited(view, main, first)
    unbalanced = wear.unbalanced + view.pending if new_centres is None else 0
    wear = wear._replace(changed=wear.changed + view.pending, unbalanced=unbalanced)
    return _with_main(view._replace(calibration=model, wear=wear), main)


def _rebalanced(view: View) -> View:
    store, main, wear = view.store, view.main, view.wear
    assert main is not None
    with _working(store), kernels.full_precision(store.device):
        share = min(wear.unbalanced / store.live, 1 / 2)
        change = rebalancing(store, main, share, Draws(view.seed, wear.changed, 4))
        main = relisting.relisted(store, main, change)
        if change.retired.float().mean() > share + _AUDITED_RESHAPING:
            main, model = _audited(view, main, max(0, store.used - wear.unbalanced))
            # The new centres have seen those rows, which flatters them. So the margin may only rise.
            if model and view.calibration and model.drift.margin > view.calibration.drift.margin:
                view = view._replace(calibration=model)
    wear = wear._replace(changed=wear.changed + view.pending, unbalanced=0)
    return _with_main(view._replace(wear=wear), main)


def _without_traces(view: View) -> View:
    """Gives the small lists new centres, to which no removed row has contributed."""
    store = view.store
    if not _can_relist(view):
        return without_lists(view)
    view = relisted(view) if view.pending else view
    assert view.main is not None
    with _working(store), kernels.full_precision(store.device):
        change = rebalancing(
            store, view.main, 0, Draws(view.seed, view.wear.changed, 5), _FEWEST_BEHIND_A_CENTRE
        )
        main = relisting.relisted(store, view.main, change)
    return _with_main(view._replace(wear=view.wear._replace(shows_removed=False)), main)


def before_search(view: View, queries: int) -> Job | None:
    """Counts what a search of so many queries would lose, and returns the job that has been paid for."""
    store, model, wear, cache = view.store, view.calibration, view.wear, _cache_of(view)
    if store.live < costs.FEWEST_ROWS or not (view.pending or wear.changed):
        return None
    traits, dim = kernels.traits(store.device), store.dim * (8 if store.metric.is_binary else 1)
    recent = store.used - view.covered
    is_encoded = cache.recent is not None and cache.recent.end + costs.GPU_DIRECT_ROWS > store.used
    lost = costs.of_flat(queries, recent, store.live, dim, is_encoded)
    lost += (
        cache.uncounted / max(1, queries) * costs.of_flat(queries, recent, store.live, dim, True)
    )
    queries += cache.uncounted
    cache.uncounted = 0
    if model is not None:
        slower = model.drift.cost * math.sqrt(wear.fitted / store.live) - 1
        unseen = costs.UNSEEN_WASTE * min(1, wear.changed / store.live)
        cache.for_build += queries * model.cost * max(slower, unseen)
        lost += queries * model.cost * (store.used - store.live - wear.dead) / store.used
    can_relist = _can_relist(view)
    if can_relist:
        cache.for_relisting += lost
    else:
        cache.for_build += lost
    price = costs.of_build(traits, store.live, dim, view.settings.calibrates)
    if cache.for_build >= (costs.of_tree(traits, store.live) if _is_spatial(view) else price):
        return built
    # The table is copied, which a mapped index should not do for a few rows.
    is_many = view.pending > math.sqrt(store.live)
    if (
        can_relist
        and is_many
        and cache.for_relisting >= costs.of_relisting(traits, store.live, dim)
    ):
        return relisted
    return None


def for_saving(view: View) -> View:
    """A saved index should be quick from its first search."""
    if not uses_lists(view) or (view.main is None and _is_spatial(view)):
        return view
    if _shows_removed(view):
        view = _without_traces(view)
    is_behind = view.pending > max(costs.FEWEST_RELISTED, costs.RELISTING_SHARE * view.store.live)
    if view.main is not None and not is_behind:
        return view
    return relisted(view) if _can_relist(view) else at_its_best(view)


def for_export(view: View) -> View:
    """With nothing left of the removed rows. Its tables have the slots of `Store.live_rows`."""
    store = view.store
    if view.tree is not None:
        return without_lists(view)
    if _shows_removed(view):
        view = _without_traces(view)
    has_removed_codes = store.packing is not None and store.live < store.used
    if has_removed_codes and _unused_centres(store).any():
        return _compacted(view, spare=0)
    return _renumbered(view)


def encode_recent(view: View) -> None:
    """Makes now the table of the rows in no list, if this backend's searches would scan one."""
    traits = kernels.traits(view.store.device)
    request = Request(1, 1, Radius(0.0))  # A radius needs every row in a table.
    last = plan(view, request, traits)[-1]
    if isinstance(last, ScanFlat) and not traits.measures_by_product:
        kept_table(view, last)


def has_lost_its_peak(view: View) -> bool:
    """Only the tables of rows that keep their lengths depend on the peak."""
    store, cache = view.store, _cache_of(view)
    if (
        store.metric.is_binary
        or store.metric.normalises
        or not store.extent.peak
        or store.ids.is_meta
    ):
        return False
    slot = peak.large_row(store, cache.large_row)
    cache.large_row = slot or 0
    return slot is None


def _unused_centres(store: Store) -> Tensor:
    assert store.packing is not None
    return ~store.packing.in_use(store.vectors[: store.used], store.alive())


def _compacted(view: View, spare: int) -> View:
    store, main = view.store, view.main
    if main is None or not _can_relist(view):
        return without_lists(view)._replace(store=store.compacted(spare))
    if store.packing is not None:  # Its lists are those of the centres that remain.
        added = main.codec.given_centres(store, main.table)
        assert added is not None
        retired, skipped = _unused_centres(store).tensor_split([len(main.lists.sizes)])
        if retired.any():
            with kernels.full_precision(store.device):
                change = relisting.Change(retired, added[~skipped])
                view = _with_main(view, relisting.relisted(store, main, change))
    return _renumbered(view)._replace(store=store.compacted(spare))


def after_write(before: View, store: Store, added: Extent | None) -> View:
    """The view of the written store, after at most one job. Until then, readers use the old tables.

    `added` is the extent of the rows that the write brought, if there were any.
    """
    old, view = before.store, before._replace(store=store)
    removed = store.used - store.live
    if store.vectors is not old.vectors:
        _cache_of(view).prepared.clear()  # They would keep the old buffer alive.
    if store.wide is not None and store.is_wide and not old.is_wide:
        return without_lists(view)  # The rows may have a new origin.
    may_be_small = store.version != old.version and not (added and peak.is_large(added, store))
    if may_be_small and has_lost_its_peak(view):
        return without_lists(view)._replace(store=peak.remeasured(store.compacted()))
    if removed > costs.COMPACT_SHARE * store.used and removed >= min(
        costs.FEWEST_COMPACTED, store.used
    ):
        # A write that replaces rows is likely to come again, and to need the same room.
        return _compacted(view, spare=0 if added is None else removed + store.used - old.used)
    if view.main is None:
        return view
    is_gpu = kernels.traits(store.device).is_asynchronous
    share = costs.GPU_RELISTING_SHARE if is_gpu else costs.RELISTING_SHARE
    if view.pending >= max(costs.FEWEST_RELISTED, share * store.live) and _can_relist(view):
        view = relisted(view)
        if view.wear.unbalanced < 2 * costs.REBALANCING_SHARE * store.live:
            return view
    if view.wear.unbalanced >= costs.REBALANCING_SHARE * store.live and _can_relist(view):
        return _rebalanced(view)
    return view


def _renumbered(view: View) -> View:
    """With the tables for the slots that the rows have once the removed ones are gone."""
    store, main = view.store, view.main
    if store.live == store.used or main is None or main.held_out is None:
        return view
    alive = store.alive()
    numbers = (alive.cumsum(0) - 1).int().masked_fill_(~alive, -1)
    table = main.codec.erased(main.table._replace(slots=look_up(numbers, main.table.slots)))
    held_out = numbers[main.held_out]
    main = Segment(main.codec, table, int(alive[: main.end].sum()), held_out[held_out >= 0])
    dead = view.wear.dead - (store.used - store.live)
    wear = view.wear._replace(dead=dead, shows_removed=_shows_removed(view))
    return view._replace(main=main, wear=wear, cache=_emptied_cache(view))


def moved(view: View, move: Callable[[Tensor], Tensor]) -> View:
    """With `move` applied to each tensor that is on the index's device."""
    main, sample, tree = kernels.map_tensors((view.main, view.sample, view.tree), move)
    if main is not None:
        main = main._replace(table=signs.for_its_device(main.table, view.store.metric))
    store = view.store.moved(move)
    return view._replace(store=store, main=main, sample=sample, tree=tree, cache=Cache())
