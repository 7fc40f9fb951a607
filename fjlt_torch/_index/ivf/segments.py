"""The tables of an `Index`, and how they keep up with its store.

The main segment is an inverted-file table of the rows that were there at the last build, and the only
one that is probed in part. Rows added since form a flat table, and the very newest are measured
directly. So new rows cost no recall, however unlike the old they are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import ZERO, SearchParams, Table
from fjlt_torch._index.compact.table import build_packed
from fjlt_torch._index.ivf import flat, probing
from fjlt_torch._index.ivf.build import IVF, Settings, build_ivf
from fjlt_torch._index.ivf.lists import look_up
from fjlt_torch._index.ivf.quantiser import flat_table
from fjlt_torch._index.recall.calibration import calibrate
from fjlt_torch._index.recall.model import RecallModel, params_for
from fjlt_torch._index.storage.store import Store
from fjlt_torch._index.storage.subset import LastSubset
from fjlt_torch._index.streams import Handover

FEWEST_ROWS = 4096  # that get lists, or that are added before a refit
_REFIT_SHARE = 0.1


class _Fresh(NamedTuple):
    end: int
    table: Table
    handover: Handover | None


class _Subset(NamedTuple):
    slots: Tensor
    table: Table | None


@dataclass
class _Memo:
    """What searches leave for later ones. Any thread may set these, and each value stands alone."""

    searched: bool = False
    streaming: bool = False  # whether the last search was of a few queries, and was not the first
    fresh: _Fresh | None = None
    subset: _Subset | None = None
    last_filter: LastSubset = field(default_factory=LastSubset)
    plans: dict[tuple[int, float, bool], tuple[IVF, SearchParams]] = field(default_factory=dict)


@dataclass(frozen=True)
class Segments:
    main: IVF | None = None
    model: RecallModel | None = None
    covered: int = 0  # the slots below this are in the main segment, if they were alive
    fitted: int = 0  # rows at the build
    dead: int = 0  # slots whose rows had been removed by then, less those dropped since
    sample: Tensor | None = None  # queries given to `calibrate`
    memo: _Memo = field(default_factory=_Memo, compare=False)

    @classmethod
    def built(
        cls, store: Store, settings: Settings, sample: Tensor | None, calibrated: bool = True
    ) -> Segments:
        if store.live < FEWEST_ROWS:
            return cls(sample=sample)
        main = (build_packed if store.packing else build_ivf)(store, settings)
        return cls(
            main=main,
            model=calibrate(store, main, settings, sample) if calibrated else None,
            covered=store.used,
            fitted=store.live,
            dead=store.used - store.live,
            sample=sample,
        )

    def is_stale(self, store: Store) -> bool:
        """Whether so much has changed that building again would pay."""
        if self.main is None:
            # For one query at a time, lists save too little to pay for a build until there are more rows.
            return store.live >= FEWEST_ROWS * (4 if self.memo.streaming else 1)
        removed = store.used - store.live - self.dead
        most = _REFIT_SHARE * self.fitted
        # The flat table of the new rows has a byte a coordinate, which is much beside packed rows.
        most_new = most * store.packing.codebook.bits / 16 if store.packing else most
        return removed > most or store.used - self.covered > max(most_new, FEWEST_ROWS)

    def plan(self, k: int, recall: float, filtered: bool) -> tuple[IVF, SearchParams]:
        """The main segment as a search at a recall sees it, and that search's parameters."""
        plans = self.memo.plans
        found = plans.get((k, recall, filtered))
        if found is None:
            assert self.main is not None and self.model is not None
            if len(plans) > 1024:
                plans.clear()
            found = (
                probing.estimating(self.main),
                params_for(self.model, self.main, k, recall, filtered),
            )
            plans[k, recall, filtered] = found
        return found

    def fresh(
        self, store: Store, settings: Settings, queries: Tensor | None
    ) -> tuple[Table | None, range]:
        """The flat table of the rows since the build, and the slots that are newer still, which these
        queries can measure directly."""
        known = self.memo.fresh
        if known is not None and known.end > store.used:
            known = None  # A later version of the index made it.
        pending = range(known.end if known else self.covered, store.used)
        # Making the table again is paid for by the rows that each search would otherwise measure.
        most = 0 if queries is None else 256
        if queries is not None and not flat.on_gpu(queries):
            most = int(3 * (store.used - self.covered + 4096) ** 0.5)
            if known is None:  # A table costs each search a second call, which is worth many rows.
                most = max(most, 2**18 // (store.dim + 64))
            most = max(16, most // max(1, queries.shape[0]))
        if len(pending) > most:
            slots = range(self.covered, store.used)
            rotation = self.main.rotation if self.main else None
            with torch.inference_mode(False):
                coordinates = flat.flat_coordinates(
                    store, slots, settings.metric, settings.seed, rotation
                )
                table = flat_table(store, slots, settings.metric, coordinates)
            known = self.memo.fresh = _Fresh(
                store.used, table, Handover.after_writing(store.device)
            )
            pending = range(0)
        if known is not None and known.handover is not None:
            known.handover.before_reading(known.table)
        return known and known.table, pending

    def subset_table(
        self, slots: Tensor, make: Callable[[], Table], pays_at_once: bool
    ) -> Table | None:
        """The flat table of a filter's rows, which is kept until another filter comes. If it would not
        pay for one search, it is made only when the same rows come again."""
        known = self.memo.subset
        again = known is not None and (known.slots is slots or torch.equal(known.slots, slots))
        if known is not None and again and known.table is not None:
            return known.table
        self.memo.subset = None
        table = make() if again or pays_at_once else None
        self.memo.subset = _Subset(slots, table)
        return table

    def compacted(self, store: Store) -> Segments:
        """For the slots that the rows have once the removed ones are gone. Their codes are erased."""
        if store.live == store.used or self.main is None:
            return self
        alive = store.alive()
        renumbered = (alive.cumsum(0) - 1).int().masked_fill_(~alive, -1)
        table = self.main.table
        slots = look_up(renumbered, table.slots)
        gone = (slots < 0).view(len(table.codes), 1, -1)
        table = table._replace(slots=slots)
        if table.for_rows is None:
            table = table._replace(codes=table.codes.masked_fill(gone, 0))
        elif table.stats is not None:
            stats = table.stats.masked_fill(gone, 0)
            stats[:, :1].masked_fill_(gone, torch.inf)
            assert table.centre_dots is not None
            dots = table.centre_dots.masked_fill(slots < 0, 0)
            table = table._replace(
                codes=table.codes.masked_fill(gone[..., None], ZERO), stats=stats, centre_dots=dots
            )
        held_out = renumbered[self.main.held_out]
        return Segments(
            main=self.main._replace(table=table, held_out=held_out[held_out >= 0]),
            model=self.model,
            covered=int(alive[: self.covered].sum()),
            fitted=self.fitted,
            dead=self.dead - (store.used - store.live),
            sample=self.sample,
        )
