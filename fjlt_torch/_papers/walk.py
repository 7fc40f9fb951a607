"""The search that the papers' indexes share: KOR's noisy binary search on the radius, with handles.

A step asks one structure for the rows near a query, and measures them. So a success is certain, and a
failure only likely. The search ends when every structure has failed, in full, at the radius within
which a row would have to be for the handle not to do.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Rows, batches
from fjlt_torch._papers.bands import SKETCH_BYTES, Bands
from fjlt_torch._papers.tables import Plan
from fjlt_torch._random import Draws

NO_STEP = -1
FAILURE = 0
SUCCESS = 1
EXCEPTION = 2
EARLY_EXIT = 3

_CLOSE = 0.7  # A failure at this share of the last radius ends the bisection.
_FIRST_QUOTA = 8  # entries a band
_TRIES = 4  # at each quota, before it grows as many times
_MEASURED = 4  # rows
_FEW = 4096  # entries, which are never worth a scan


class Step(NamedTuple):
    """For all the queries. Handles are slots."""

    radius: Tensor
    handle: Tensor
    outcome: Tensor
    examined: Tensor


class Family(NamedTuple):
    """What a walk needs of an index."""

    eps: float
    # Otherwise each step tries the last radius, and is shown as a ball around the handle.
    bisects: bool
    has_whole_distances: bool
    level_for: Callable[[Tensor, Plan], Tensor]  # each radius
    reaches: Callable[[int, Plan], Tensor]  # of each length of prefix, at a level
    sketch_near: Callable[[Tensor, Tensor, int, int, Bands], Tensor]


def _groups(keys: Tensor, chosen: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each key of the chosen queries, and who has it. Keys name tables, so they are few."""
    for key in keys[chosen].unique().tolist():
        yield key, (chosen & (keys == key)).nonzero()[:, 0]


class Walk:
    """All the queries, in step. The ids of `rows` are their slots."""

    def __init__(
        self,
        family: Family,
        plan: Plan,
        rows: Rows,
        table: Callable[[int, int], Bands],
        queries: Tensor,
        start: Neighbours,
        draws: Draws,
    ) -> None:
        self.family = family
        self.plan = plan
        self.rows = rows
        self.table = table
        self.queries = queries
        self.draws = draws
        self.distances = start.distances[:, 0].to(kernels.widest(queries.device))
        self.handles = start.ids[:, 0]
        self.levels = family.level_for(self._last_radii(), plan)
        self.tries = torch.zeros_like(self.handles)  # at the last radius, that ran past their quota
        # The radius up to which each structure has shown all that it holds.
        self.cleared = self.distances.new_full((plan.structures, len(queries)), -1)
        self.failed = torch.zeros_like(self.cleared)  # the radius of each structure's last failure
        self.excepted = self.distances.isinf()
        # Past this, a scan of all the rows is as quick as a structure. For these metrics it is on 8 bits.
        self.most = max(_FEW, plan.covered // (64 if rows.metric in ("l2", "hamming") else 8))

    def _last_radii(self) -> Tensor:
        radii = self.distances / (1 + self.family.eps)
        return radii.ceil() - 1 if self.family.has_whole_distances else radii

    def _ask(
        self, structure: int, level: int, who: Tensor, radii: Tensor, quotas: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Moves the handles. Returns the rows that each query examined, and that shared its prefixes."""
        table = self.table(structure, level)
        reaches = self.family.reaches(level, self.plan).to(radii)
        prefixes = (reaches[1:] >= radii[:, None]).sum(1)
        queries = self.queries[who]
        sketches = self.family.sketch_near(queries, self.handles[who], structure, level, table)
        found = table.look_up(sketches, prefixes, quotas, self.draws)
        known = Neighbours(self.distances[who, None].float(), self.handles[who, None])
        slots = found.slots
        if self.rows.vectors[0].nbytes > 2 * SKETCH_BYTES:
            # A look-up that ran past its quota proves nothing, so only its nearest sketches are measured.
            partial = (found.taken < found.sharing)[:, None]
            sketched = Rows(table.sketches, self.rows.ids[: len(table.sketches)], "hamming")
            nearest = kernels.rescore(sketches, sketched, slots.where(partial, -1), _MEASURED).ids
            width = int(found.taken.masked_fill(partial[:, 0], 0).max())
            slots = torch.cat([nearest.int(), slots[:, :width].where(~partial, -1)], 1)
        distances, handles = kernels.rescore(queries, self.rows, slots, 1, known=known)
        self.distances[who] = distances[:, 0].to(radii.dtype)
        self.handles[who] = handles[:, 0]
        shown = reaches[prefixes].where(found.taken == found.sharing, -1)
        self.cleared[structure, who] = self.cleared[structure, who].maximum(shown)
        return found.taken, found.sharing

    def _step(self, structure: int, going: Tensor) -> Step:
        family = self.family
        before = self.distances.clone()
        last = self._last_radii()
        radii = last
        if family.bisects:
            # A handle within a failure's radius shows it to be false, and the search goes back past it.
            lows = self.failed.where(self.failed < before, 0).amax(0)
            middles = (lows + last) / 2
            radii = last.where(
                lows >= _CLOSE * last, middles.ceil() if family.has_whole_distances else middles
            )
        quotas = (_FIRST_QUOTA * self.plan.bands * _TRIES ** (self.tries // _TRIES)).clamp(
            max=self.most
        )
        examined = torch.zeros_like(quotas)
        sharing = torch.zeros_like(quotas)
        for level, everyone in _groups(self.levels, going):
            for batch in batches(
                len(everyone), 2 * max(int(quotas[everyone].max()), self.queries.shape[1])
            ):
                who = everyone[batch]
                examined[who], sharing[who] = self._ask(
                    structure, level, who, radii[who], quotas[who]
                )

        success = (self.distances < before) & (self.distances <= (1 + family.eps) * radii)
        self.failed[structure] = radii.where(going & ~success, self.failed[structure])
        # A coarser table serves any smaller radius, for as long as it tells the rows apart.
        crowded = (sharing > examined) & ~success
        suited = family.level_for(self._last_radii(), self.plan)
        stuck = crowded & (radii == last) & (self.levels <= suited)
        moved = crowded & (self.levels > suited)
        self.levels = suited.where(moved, self.levels)
        self.cleared.masked_fill_(moved, -1)  # The promise needs all the structures of one level.
        self.tries += stuck
        self.excepted |= stuck & (quotas == self.most) & (self.tries % _TRIES == 0)
        shown = radii if family.bisects else 2 * before
        return Step(shown, self.handles.clone(), success.long().where(going, NO_STEP), examined)

    def steps(self, lower_bounds: Tensor, scan: Callable[[Tensor], Neighbours]) -> Iterator[Step]:
        """`scan` finds the very nearest row, for the queries that the tables cannot settle."""
        for structure in itertools.cycle(range(self.plan.structures)):
            open = self.cleared < self._last_radii()
            open &= ~self.excepted & ~settled(self.distances, lower_bounds, self.family.eps)
            if not open.any():
                break
            if open[structure].any():
                yield self._step(structure, open[structure])
        if self.excepted.any():
            radii = self._last_radii()
            self.handles[self.excepted] = scan(self.queries[self.excepted]).ids[:, 0]
            outcomes = torch.where(self.excepted, EXCEPTION, NO_STEP)
            yield Step(radii, self.handles, outcomes, self.excepted * len(self.rows.ids))


def settled(distances: Tensor, lower_bounds: Tensor, eps: float) -> Tensor:
    return distances <= (1 + eps) * lower_bounds
