"""A segment of real vectors: cells of 8-bit residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, inf

from fjlt_kernels import run
from fjlt_kernels._staged import batches
from fjlt_kernels.tables import BLOCK, Centres, Plan, Spill, Table
from fjlt_torch._index.clustering import as_centres, lay_out
from fjlt_torch._index.encoding import encode, export_table, renumber, restore_table
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import DECAY, Effort, Found, Segment, Split, in_batches
from fjlt_torch._index.space import Space
from fjlt_torch._index.store import Store, allocate, distinct
from fjlt_torch._random import Draws

_MOST_COPIES = 0.6  # of the rows; further copies add as much to a scan as they save
_MOST_MEMORY = 0.39  # beside the vectors, as a share of their size in float32
_FEWEST_CELLS = 32  # for copies to save more than they cost
_OVERSHOOT = 0.7
_TAIL_SIGMAS = 1.3
_GUESS_BUDGET = 64.0  # of the search that gives an exact one its limit


def _share_to_copy(rows: int, dim: int, space: Space, cells: int) -> float:
    """As many as the memory allows. Beside its codes a row has 37 bytes, and a copy 20."""
    width = space.width
    each_cell = 5 * width + BLOCK * (width + 20)  # its centre, and half a block of padding twice
    basis = space.axes.basis.nbytes if space.axes else 0
    spare = _MOST_MEMORY * 4 * dim * rows - rows * (width + 37) - cells * each_cell - basis
    share = min(_MOST_COPIES, spare / rows / (width + 20))
    return share if share >= 0.1 and cells >= _FEWEST_CELLS else 0.0


def _second_cells(
    rows: Tensor, centres: Centres, homes: Tensor, squares: Tensor
) -> tuple[Tensor, Tensor]:
    """Another cell for each row, and how badly it fits there.

    The queries that miss a row lie beyond it, as seen from its home's centre. So its second cell is
    the one nearest to a point further out along that line.
    """
    beyond = centres.points.index_select(0, homes).lerp_(rows, 1 + _OVERSHOOT)
    cells, gaps = run("assign", beyond, centres, homes)
    return cells, (gaps / squares).nan_to_num(inf, inf)


@dataclass(frozen=True)
class DenseSegment(Segment):
    space: Space
    centres: Centres
    table: Table
    spill: Spill | None  # Only searches at a recall use it.

    @classmethod
    def fit(
        cls, store: Store, slots: Tensor, metric: str, sketch_dim: int | None, draws: Draws
    ) -> DenseSegment:
        """A segment of all the store's rows is searched approximately, so it gets axes and copies."""
        # In order of id, so that equal rows, which share a cell, are met in that order.
        slots = slots[store.ids[slots].argsort()]
        space, main = (
            Space.fit(store.vectors, slots, metric, sketch_dim, draws),
            len(slots) == store.live,
        )
        if main and sketch_dim is None:
            space = space.narrowed(store.vectors, slots, draws)
        split = Split.draw(slots, 2.0, draws)

        share = (
            _share_to_copy(len(slots), store.vectors.shape[1], space, split.cells) if main else 0.0
        )

        def embed(some: Tensor) -> Tensor:
            return space.rows(store.vectors.index_select(0, some), rough=True)

        with split.progress(len(slots), share) as progress:
            training = allocate((len(split.training), space.width), torch.float32, store.device)
            for batch in batches(len(training), 4 * len(space.origin)):
                training[batch] = embed(split.training[batch])
            centres = split.centres(training, draws, progress)
            del training
            cells, seconds = torch.empty_like(slots), torch.empty_like(slots)
            misfits = torch.empty_like(slots, dtype=torch.float32)
            for batch in batches(len(slots), 4 * len(space.origin)):
                rows = embed(slots[batch])
                cells[batch], squares = run("assign", rows, centres)
                if share:
                    seconds[batch], misfits[batch] = _second_cells(
                        rows, centres, cells[batch], squares
                    )
                progress.advance(len(rows))
            layout, spill = lay_out(cells, split.cells, BLOCK), None
            table = encode(store, slots, layout, space, centres, progress)
            if share:
                copied = misfits.argsort(stable=True)[: int(share * len(slots))].sort().values
                layout = lay_out(seconds[copied], split.cells, BLOCK)
                copies = encode(store, slots[copied], layout, space, centres, progress)
                spill = Spill(copies, cells[copied][layout.members.clamp(min=0)])
        return cls(split.held_out, space, centres, table, spill)

    @property
    def slots(self) -> Tensor:
        return self.table.slots

    @property
    def sizes(self) -> Tensor:
        return self.table.sizes

    def renumbered(self, slots: Tensor, erase: bool = False) -> DenseSegment:
        held_out, spill = slots[self.held_out], self.spill
        if spill is not None:
            spill = Spill(renumber(spill.table, slots, erase), spill.homes)
        table = renumber(self.table, slots, erase)
        return replace(self, table=table, spill=spill, held_out=held_out[held_out >= 0])

    def _probe(
        self,
        queries: Tensor,
        store: Store,
        k: int,
        plan: Plan,
        limits: Tensor | None,
        known: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The k nearest of the candidates and of the ids `known`, and the probe's floors."""
        slots, floors, _ = run(
            "probe", self.space.queries(queries), self.centres, self.table, plan, limits
        )
        if known is not None:
            slots = distinct(torch.cat([slots, store.find(known)], 1))
        return *store.nearest(queries, slots, self.space.metric, k), floors

    def _batches(self, count: int, keep: int) -> list[slice]:
        return list(batches(count, self.centres.points.shape[0] + 8 * keep + self.space.width // 2))

    def _stretch(self, sigmas: float) -> float:
        """Room for a sketch's own noise, in a row's key and in the k-th row's."""
        return 1 + 2 * sigmas * math.sqrt(2 * (1 - self.space.share) / self.space.width)

    def _every_cell(self, k: int, keep: int, slack: float = 1.0) -> Plan:
        return Plan(k, keep, *self.first_probe(k), 1.0, self._stretch(3), inf, 0.0, slack)

    def fewest_kept(self, k: int) -> int:
        return super().fewest_kept(k) * (1 if self.space.axes is None else 2)

    def approximate(self, queries: Tensor, store: Store, k: int, effort: Effort) -> Found:
        # Rounding errors point in random directions: one sigma is 0.5 / sqrt(width) of their bound.
        margin = min(1.0, effort.sigmas / 2 / math.sqrt(self.space.width))
        stretch, axes = self._stretch(effort.sigmas), self.space.axes
        tail = 0.0 if axes is None else _TAIL_SIGMAS * effort.sigmas * axes.noise / axes.cosine**2
        plan = Plan(
            k,
            effort.keep,
            *self.first_probe(k),
            margin,
            stretch,
            effort.budget,
            DECAY * stretch,
            1.0,
            tail,
        )

        def search(some: Tensor) -> Found:
            turned = self.space.queries(some, rough=True)
            slots = run("probe", turned, self.centres, self.table, plan, None, self.spill)[0]
            return store.nearest(some, slots, self.space.metric, k)

        parts = self._batches(queries.shape[0], effort.keep)
        return (
            search(queries)
            if len(parts) == 1
            else in_batches(lambda part: search(queries[part]), parts)
        )

    def thorough(self, queries: Tensor, store: Store, k: int, bounds: Tensor) -> Found:
        plan = self._every_cell(k, max(k, min(len(self), 16 * k + 256)))
        limits = self.space.limits(bounds, queries, 1.0, 1.0)
        return in_batches(
            lambda part: self._probe(queries[part], store, k, plan, limits[part])[:2],
            self._batches(len(queries), plan.keep),
        )

    def certain(
        self, queries: Tensor, store: Store, k: int, bounds: Tensor | None, eps: float, delta: float
    ) -> Found:
        """docs/guarantees.md gives the argument."""
        space = self.space
        shrink, slack = 1.0, space.ratio(eps)
        if space.share < 1 and eps > 0:
            # Laurent and Massart's chi-square bound on what the sketch adds to any of k distances.
            tail = math.log(k / delta) / space.width
            seen = min(1.0, space.share * (1 + 2 * math.sqrt(tail) + 2 * tail))
            shrink, slack = math.sqrt(seen) / slack, 1.0

        distances = queries.new_full((len(queries), k), inf)
        ids = torch.full_like(distances, -1, dtype=torch.int64)
        limits = (
            distances[:, 0].clone()
            if bounds is None
            else space.limits(bounds, queries, shrink, slack)
        )
        pending = queries.isfinite().all(1).nonzero()[:, 0]
        plan = self._every_cell(k, min(len(self) + 1, 8 * k + 256), slack)
        if space.axes is not None and len(pending):
            # Keys take tails to be parallel, so the k-th key is too low to serve as a limit.
            asked, effort = queries[pending], Effort(_GUESS_BUDGET, 1.0, self.fewest_kept(k))
            distances[pending], ids[pending] = guess = self.approximate(asked, store, k, effort)
            needed = space.limits(guess[0][:, -1], asked, shrink, slack)
            limits[pending], plan = limits[pending].minimum(needed), plan._replace(rank=0)
        while len(pending):
            unsure = []
            for part in self._batches(len(pending), plan.keep):
                some = pending[part]
                asked = queries[some]
                distances[some], ids[some], floors = self._probe(
                    asked, store, k, plan, limits[some], None if plan.rank else ids[some]
                )
                needed = space.limits(distances[some, -1], asked, shrink, slack)
                limits[some] = torch.minimum(limits[some], needed)
                unsure.append(some[floors < limits[some]])
            pending = torch.cat(unsure)
            plan = plan._replace(rank=0, keep=8 * plan.keep)
            if len(pending) and plan.keep > len(self):
                everything = self.live_slots()[None]
                distances[pending], ids[pending] = store.nearest(
                    queries[pending], everything, space.metric, k
                )
                break
        return distances, ids

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, facts = self.space.export()
        tensors |= {"centres": self.centres.points, **export_table(self.table)}
        if self.spill is not None:
            tensors |= {"spill.homes": self.spill.homes, **export_table(self.spill.table, "spill.")}
            facts["spill"] = {}
        return tensors, facts

    @classmethod
    def restore(
        cls,
        saved: Contents,
        held_out: Tensor,
        covered: int,
        dim: int,
        metric: str,
        sketch_dim: int | None,
    ) -> DenseSegment:
        space, spill = Space.restore(saved, dim, metric, sketch_dim), None
        points = saved.tensor("centres", torch.float32, None, space.width)
        if "spill" in saved.facts:
            part = saved.part("spill", saved.facts["spill"])
            copies = restore_table(part, *points.shape)
            spill = Spill(copies, part.tensor("homes", torch.int32, len(copies.slots)))
            part.require(((copies.slots >= -1) & (copies.slots < covered)).all(), "slots")
            part.require(
                len(spill.homes) and ((spill.homes >= 0) & (spill.homes < len(points))).all(),
                "homes",
            )
        return cls(held_out, space, as_centres(points), restore_table(saved, *points.shape), spill)
