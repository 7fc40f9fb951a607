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
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Radius, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.common.extent import Extent
from fjlt_torch._index.common.host import places_of
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.recall import audit
from fjlt_torch._index.recall.calibration import calibrate
from fjlt_torch._index.recall.model import RecallModel
from fjlt_torch._index.rows import peak
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.run import kept_table
from fjlt_torch._index.search.snapshot import Goal, Memo, Promise, Request, Snapshot
from fjlt_torch._index.search.steps import ScanFlat
from fjlt_torch._index.segments import relisting, signs
from fjlt_torch._index.segments.balancing import rebalancing
from fjlt_torch._index.segments.codecs import codec_for
from fjlt_torch._index.segments.lists import look_up
from fjlt_torch._index.segments.segment import Segment, Settings
from fjlt_torch._random import Draws


@dataclass(frozen=True)
class Segments:
    """An index's tables. The main segment has all but the newest rows, in lists."""

    main: Segment | None = None
    model: RecallModel | None = None
    fitted: int = 0  # rows at the build
    dead: int = 0  # removed rows that the lists do not hold, less the slots that have been dropped
    # The rows that have entered or left the lists since the build, and since they were last rebalanced.
    changed: int = 0
    unbalanced: int = 0
    sample: Tensor | None = None  # queries given to `calibrate`
    memo: Memo = field(default_factory=Memo, compare=False)

    @property
    def covered(self) -> int:
        return self.main.end if self.main else 0

    def pending(self, store: Store) -> int:
        """The rows that have come or gone since the lists last changed. One that replaces another counts
        once."""
        return max(store.used - self.covered, store.used - store.live - self.dead)

    def snapshot(self, store: Store, seed: int) -> Snapshot:
        return Snapshot(store, range(store.used), seed, self.main, self.model, self.memo)

    def forgotten(self) -> Segments:
        return Segments(sample=self.sample, memo=Memo(for_build=self.memo.for_build))


Cure = Callable[[Store, Segments, Settings], Segments]


@contextlib.contextmanager
def _working(store: Store) -> Iterator[None]:
    with torch.no_grad(), kernels.threads_for_kernels(store.device):
        yield


def uses_lists(store: Store, goal: Goal) -> bool:
    """Whether a search with this goal gains from lists, and so should have them built."""
    is_estimated = isinstance(goal, Promise) and not goal.is_proved
    return is_estimated or not kernels.traits(store.device).measures_by_product


def built(store: Store, segments: Segments, settings: Settings) -> Segments:
    sample = segments.sample
    if store.live < costs.FEWEST_ROWS:
        return Segments(sample=sample)
    with _working(store):
        main = codec_for(store).fit(store, settings)
        model = calibrate(store, main, settings.seed, sample) if settings.calibrates else None
    return Segments(main, model, fitted=store.live, dead=store.used - store.live, sample=sample)


def at_its_best(store: Store, segments: Segments, settings: Settings) -> Segments:
    is_fresh = segments.main is not None and not segments.changed and not segments.pending(store)
    is_small = segments.main is None and store.live < costs.FEWEST_ROWS
    return segments if is_fresh or is_small else built(store, segments, settings)


def recalibrated(store: Store, segments: Segments, settings: Settings) -> Segments:
    """The calibration needs rows that no centre was fitted to, so lists that have changed are built again."""
    if segments.main is None:
        return segments
    if segments.changed or segments.pending(store) > costs.MOST_PENDING_SHARE * store.live:
        return built(store, segments, settings)
    with _working(store):
        model = calibrate(store, segments.main, settings.seed, segments.sample)
    return replace(segments, model=model, memo=Memo())


def _can_relist(store: Store, segments: Segments) -> bool:
    """A build is better if most of the rows are new, or if most of those in the lists are gone."""
    main, removed = segments.main, store.used - store.live - segments.dead
    is_modest = max(2 * (store.used - segments.covered), removed) <= store.live
    is_modest &= store.live >= costs.FEWEST_ROWS / 2
    return main is not None and is_modest and main.codec.accepts(store)


def _with_main(store: Store, segments: Segments, main: Segment) -> Segments:
    memo = Memo(for_build=segments.memo.for_build)
    return replace(segments, main=main, dead=store.used - store.live, memo=memo)


def relisted(store: Store, segments: Segments, settings: Settings) -> Segments:
    """Puts the new rows into the lists, drops the removed ones, and audits the calibration."""
    main, model, count = segments.main, segments.model, segments.pending(store)
    assert main is not None
    with _working(store), kernels.full_precision(store.device):
        given, change = main.codec.given_centres(store, main.table), None
        if given is not None and len(given):
            change = relisting.Change(torch.zeros_like(main.lists.sizes, dtype=torch.bool), given)
        # After removals alone, any of the rows serve the audit.
        first = main.end if store.used > main.end else 0
        main = relisting.relisted(store, main, change)
        slots = places_of(store.on_host.alive()[first:]) + first
        if model is not None and len(slots):
            picks = Draws(settings.seed, segments.changed, 3).sample(len(slots), audit.QUERIES)
            main, model = audit.audited(store, main, model, to_device(slots[picks], store.device))
    return replace(
        _with_main(store, segments, main),
        model=model,
        changed=segments.changed + count,
        unbalanced=0 if given is not None else segments.unbalanced + count,
    )


def _rebalanced(store: Store, segments: Segments, settings: Settings) -> Segments:
    main = segments.main
    assert main is not None
    with _working(store), kernels.full_precision(store.device):
        share = min(segments.unbalanced / store.live, 1 / 2)
        change = rebalancing(store, main, share, Draws(settings.seed, segments.changed, 4))
        main = relisting.relisted(store, main, change)
    changed = segments.changed + segments.pending(store)
    return replace(_with_main(store, segments, main), changed=changed, unbalanced=0)


def before_search(
    store: Store, segments: Segments, settings: Settings, queries: int
) -> Cure | None:
    """Counts what a search of so many queries would lose, and returns the cure if it has been paid for."""
    main, model, memo = segments.main, segments.model, segments.memo
    pending = segments.pending(store)
    if store.live < costs.FEWEST_ROWS or not (pending or segments.changed):
        return None
    traits, dim = kernels.traits(store.device), store.dim * (8 if store.metric.is_binary else 1)
    recent = store.used - segments.covered
    is_encoded = memo.recent is not None and memo.recent.end + costs.GPU_DIRECT_ROWS > store.used
    lost = costs.of_flat(queries, recent, store.live, dim, is_encoded)
    lost += memo.uncounted / max(1, queries) * costs.of_flat(queries, recent, store.live, dim, True)
    queries, memo.uncounted = queries + memo.uncounted, 0
    if model is not None:
        slower = model.drift.cost * math.sqrt(segments.fitted / store.live) - 1
        unseen = costs.UNSEEN_WASTE * min(1, segments.changed / store.live)
        memo.for_build += queries * model.cost * max(slower, unseen)
        lost += queries * model.cost * (store.used - store.live - segments.dead) / store.used
    can_relist = _can_relist(store, segments)
    if can_relist:
        memo.for_relisting += lost
    else:
        memo.for_build += lost
    if memo.for_build >= costs.of_build(traits, store.live, dim, settings.calibrates):
        return built
    # The table is copied, which a mapped index should not do for a few rows.
    is_many = main is not None and pending > math.sqrt(store.live)
    if can_relist and is_many and memo.for_relisting >= costs.of_relisting(traits, store.live, dim):
        return relisted
    return None


def for_saving(store: Store, segments: Segments, settings: Settings) -> Segments:
    """A saved index should be quick from its first search."""
    is_behind = segments.pending(store) > max(
        costs.FEWEST_RELISTED, costs.RELISTING_SHARE * store.live
    )
    if segments.main is not None and not is_behind:
        return segments
    return (relisted if _can_relist(store, segments) else at_its_best)(store, segments, settings)


def encode_recent(snapshot: Snapshot) -> None:
    """Makes now the table of the rows in no list, if this backend's searches would scan one."""
    traits = kernels.traits(snapshot.store.device)
    request = Request(1, 1, Radius(0.0))  # A radius needs every row in a table.
    last = plan(snapshot, request, traits)[-1]
    if isinstance(last, ScanFlat) and not traits.measures_by_product:
        kept_table(snapshot, last)


def has_lost_its_peak(store: Store, memo: Memo) -> bool:
    """Only the tables of rows that keep their lengths depend on the peak."""
    metric = store.metric
    if metric.is_binary or metric.normalises or not store.extent.peak or store.ids.is_meta:
        return False
    slot = peak.large_row(store, memo.large_row)
    memo.large_row = slot or 0
    return slot is None


def _compacted(store: Store, segments: Segments, spare: int) -> tuple[Store, Segments]:
    main = segments.main
    if main is None or not _can_relist(store, segments):
        return store.compacted(spare), segments.forgotten()
    if store.packing is not None:  # Its lists are those of the centres that remain.
        unused = ~store.packing.in_use(store.vectors[: store.used], store.alive())
        added = main.codec.given_centres(store, main.table)
        assert added is not None
        retired, skipped = unused.tensor_split([len(main.lists.sizes)])
        change = relisting.Change(retired, added[~skipped])
        if change.retired.any():
            with kernels.full_precision(store.device):
                segments = _with_main(store, segments, relisting.relisted(store, main, change))
    return store.compacted(spare), renumbered(store, segments)


def after_write(
    before: Store, store: Store, segments: Segments, settings: Settings, added: Extent | None
) -> tuple[Store, Segments]:
    """Does at most one job. Until the write is over, readers use the old tables.

    `added` is the extent of the rows that the write brought, if there were any.
    """
    removed = store.used - store.live
    if store.vectors is not before.vectors:
        segments.memo.prepared.clear()  # They would keep the old buffer alive.
    may_be_small = store.version != before.version and not (added and peak.is_large(added, store))
    if may_be_small and has_lost_its_peak(store, segments.memo):
        return peak.remeasured(store.compacted()), segments.forgotten()
    if removed > costs.COMPACT_SHARE * store.used and removed >= min(
        costs.FEWEST_COMPACTED, store.used
    ):
        # A write that replaces rows is likely to come again, and to need the same room.
        return _compacted(
            store, segments, 0 if added is None else removed + store.used - before.used
        )
    if segments.main is None:
        return store, segments
    is_gpu = kernels.traits(store.device).is_asynchronous
    share = costs.GPU_RELISTING_SHARE if is_gpu else costs.RELISTING_SHARE
    is_due = segments.pending(store) >= max(costs.FEWEST_RELISTED, share * store.live)
    if is_due and _can_relist(store, segments):
        segments = relisted(store, segments, settings)
        if segments.unbalanced < 2 * costs.REBALANCING_SHARE * store.live:
            return store, segments
    if segments.unbalanced >= costs.REBALANCING_SHARE * store.live and _can_relist(store, segments):
        segments = _rebalanced(store, segments, settings)
    return store, segments


def renumbered(store: Store, segments: Segments) -> Segments:
    """The tables for the slots that the rows have once the removed ones are gone."""
    main = segments.main
    if store.live == store.used or main is None or main.held_out is None:
        return segments
    alive = store.alive()
    numbers = (alive.cumsum(0) - 1).int().masked_fill_(~alive, -1)
    table = main.codec.erased(main.table._replace(slots=look_up(numbers, main.table.slots)))
    held_out = numbers[main.held_out]
    main = Segment(main.codec, table, int(alive[: main.end].sum()), held_out[held_out >= 0])
    dead = segments.dead - (store.used - store.live)
    return replace(segments, main=main, dead=dead, memo=Memo(for_build=segments.memo.for_build))


def moved(segments: Segments, move: Callable[[Tensor], Tensor], metric: Metric) -> Segments:
    segments = kernels.map_tensors(replace(segments, memo=Memo()), move)
    if (main := segments.main) is None:
        return segments
    return replace(segments, main=main._replace(table=signs.for_its_device(main.table, metric)))
