"""A segment of real vectors: cells of 8-bit residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, inf

from fjlt_kernels import run
from fjlt_kernels._staged import batches
from fjlt_kernels.tables import BLOCK, ZERO, Centres, Plan, Table
from fjlt_torch._index.clustering import Layout, as_centres, cell_totals, lay_out
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import DECAY, Effort, Found, Segment, Split, in_batches, look_up
from fjlt_torch._index.space import Space, widths
from fjlt_torch._index.store import Store, allocate, distinct
from fjlt_torch._random import Draws


def _table(codes: Tensor, stats: Tensor, slots: Tensor, offsets: Tensor) -> Table:
    """Fills in what follows from the rest. It writes to `stats`."""
    present, blocks = (slots >= 0).view(-1, BLOCK), offsets.diff()
    peaks = stats[:, 0].masked_fill(~present, 0).amax(1)
    radii = peaks.new_zeros(len(blocks))
    radii.scatter_reduce_(0, torch.repeat_interleave(blocks).long(), peaks, "amax")
    stats[:, 0].masked_fill_(~present, inf)
    return Table(
        codes, stats, slots, offsets, cell_totals(present, offsets), radii, int(blocks.max())
    )


def _encode(
    store: Store, slots: Tensor, layout: Layout, space: Space, centres: Centres, progress: Progress
) -> Table:
    placed, blocks = look_up(slots, layout.members), len(layout.owners)
    codes = allocate((blocks, space.width // 4, BLOCK, 4), torch.uint8, store.device)
    stats = allocate((blocks, 3, BLOCK), torch.float32, store.device)
    filled = placed.masked_fill(placed < 0, int(slots[0])).view(-1, BLOCK)
    for batch in batches(blocks, 4 * BLOCK * len(space.origin)):
        rows = store.vectors.index_select(0, filled[batch].flatten())
        codes[batch], stats[batch] = run(
            "quantise", space.rows(rows), centres.points, layout.owners[batch]
        )
        if space.metric == "cosine":
            # A zero row sits at the centre of the sphere, but is as far as an orthogonal one.
            extra = (rows.amax(1) == 0) & (rows.amin(1) == 0)
            lift = extra.view(-1, BLOCK) * (space.scale * math.sqrt(space.share))
            stats[batch, 0] = stats[batch, 0].hypot(lift.float())
        progress.advance(len(rows))
    return _table(codes, stats, placed, layout.offsets)


@dataclass(frozen=True)
class DenseSegment(Segment):
    space: Space
    centres: Centres
    table: Table

    @classmethod
    def fit(
        cls, store: Store, slots: Tensor, metric: str, sketch_dim: int | None, draws: Draws
    ) -> DenseSegment:
        # In order of id, so that equal rows, which share a cell, are met in that order.
        slots = slots[store.ids[slots].argsort()]
        space = Space.fit(store.vectors, slots, metric, sketch_dim, draws)
        split = Split.draw(slots, 2.0, draws)

        def embed(some: Tensor) -> Tensor:
            return space.rows(store.vectors.index_select(0, some))

        with split.progress(len(slots)) as progress:
            training = allocate((len(split.training), space.width), torch.float32, store.device)
            for batch in batches(len(training), 4 * len(space.origin)):
                training[batch] = embed(split.training[batch])
            centres = split.centres(training, draws, progress)
            del training
            cells = torch.empty_like(slots)
            for batch in batches(len(slots), 4 * len(space.origin)):
                cells[batch] = run("assign", embed(slots[batch]), centres)[0]
                progress.advance(len(cells[batch]))
            layout = lay_out(cells, split.cells, BLOCK)
            table = _encode(store, slots, layout, space, centres, progress)
        return cls(split.held_out, space, centres, table)

    @property
    def slots(self) -> Tensor:
        return self.table.slots

    @property
    def sizes(self) -> Tensor:
        return self.table.sizes

    def renumbered(self, slots: Tensor, erase: bool = False) -> DenseSegment:
        codes, placed = self.table.codes, look_up(slots, self.slots)
        if erase:
            codes = codes.masked_fill((placed < 0).view(-1, 1, BLOCK, 1), ZERO)
        held_out = slots[self.held_out]
        table = _table(codes, self.table.stats.clone(), placed, self.table.offsets)
        return replace(self, table=table, held_out=held_out[held_out >= 0])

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

    def approximate(self, queries: Tensor, store: Store, k: int, effort: Effort) -> Found:
        # Rounding errors point in random directions: one sigma is 0.5 / sqrt(width) of their bound.
        margin = min(1.0, effort.sigmas / 2 / math.sqrt(self.space.width))
        stretch = self._stretch(effort.sigmas)
        plan = Plan(
            k,
            effort.keep,
            *self.first_probe(k),
            margin,
            stretch,
            effort.budget,
            DECAY * stretch,
            1.0,
        )
        parts = self._batches(queries.shape[0], effort.keep)
        if len(parts) == 1:
            return self._probe(queries, store, k, plan, None)[:2]
        return in_batches(lambda part: self._probe(queries[part], store, k, plan, None)[:2], parts)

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
        space, table = self.space, self.table
        tensors = {"origin": space.origin, "signs": space.signs, "centres": self.centres.points}
        tensors |= {name: getattr(table, name) for name in ("codes", "stats", "slots", "offsets")}
        return tensors, {"scale": space.scale, "longest": space.longest}

    @classmethod
    def restore(
        cls, saved: Contents, held_out: Tensor, dim: int, metric: str, sketch_dim: int | None
    ) -> DenseSegment:
        padded, width = widths(dim, metric, sketch_dim)
        space = Space(
            metric,
            saved.tensor("origin", torch.float32, padded),
            saved.tensor("signs", torch.uint8, None, padded // 8),
            saved.positive("scale"),
            saved.positive("longest"),
            width,
        )
        points = saved.tensor("centres", torch.float32, None, width)
        codes = saved.tensor("codes", torch.uint8, None, width // 4, BLOCK, 4)
        stats = saved.tensor("stats", torch.float32, len(codes), 3, BLOCK, finite=False).clone()
        slots = saved.tensor("slots", torch.int32, len(codes) * BLOCK)
        saved.require(((stats >= 0) & (stats < inf)).all(1).flatten()[slots >= 0].all(), "stats")
        table = _table(codes, stats, slots, saved.offsets(len(points), len(codes)))
        return cls(held_out, space, as_centres(points), table)
