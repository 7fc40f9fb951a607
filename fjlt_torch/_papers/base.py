"""What the papers' indexes share: their interface, and the record of a search."""

from __future__ import annotations

import abc
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, batches
from fjlt_torch import _arrays, _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K, BaseIndex, State
from fjlt_torch._index.common.extent import Extent
from fjlt_torch._index.metrics import MOST_DIM
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.snapshot import EXACT, Memo, Request, Snapshot
from fjlt_torch._papers import bands, walk
from fjlt_torch._papers.bands import SKETCH_BITS, Bands
from fjlt_torch._papers.tables import FEWEST_BANDS, USUAL_LEVELS, Plan, Tables, memory_for_tables
from fjlt_torch._papers.walk import Step, Walk
from fjlt_torch._random import Draws
from fjlt_torch._tracing import untraceable


class _Three(NamedTuple):
    radius: Tensor
    handle: Tensor
    outcome: Tensor


class Steps(_Three):
    """The steps of each query's search, in order, along the last axis.

    `handle` is the id of the best row known after the step. `outcome` is 0 for failure, 1 for
    success, 2 for an exception and 3 for an early exit. Past the last step they are NaN, -1 and -1.
    The attribute `examined` counts the rows that each step looked at, by their sketches or in full,
    and is 0 past the last.
    """

    examined: Tensor


class Start(NamedTuple):
    """What is known of each query before the first look-up."""

    slots: Tensor  # (queries, any length): rows to take the first handle from
    lower_bounds: Tensor  # on the distance to any row in the tables


def scan(
    queries: Tensor, store: Store, slots: range, k: int, tables: Tables | None = None
) -> Neighbours:
    """The k nearest among these slots, exactly. The `tables` keep a flat table of them."""
    memo = None if tables is None else tables.grown("flat", 0, lambda _: Memo())
    return serve(Snapshot(store, slots, memo=memo), Request(len(queries), k, EXACT), queries)


def in_shape(found: Neighbours, fit: Tensor, shape: tuple[int, ...], k: int) -> Neighbours:
    """The results of the `fit` queries among padding, for all the queries and k places."""
    distances = torch.full((len(fit), k), math.inf, dtype=torch.float32, device=fit.device)
    ids = torch.full_like(distances, -1, dtype=torch.int64)
    distances[fit, : found.ids.shape[1]], ids[fit, : found.ids.shape[1]] = found
    return Neighbours(distances.view(*shape, k), ids.view(*shape, k))


class PromisingIndex(BaseIndex):
    """An index whose rows are only added to, and whose promise is fixed when it is made."""

    def _configure(self, dim: int, eps: float, delta: float) -> None:
        self.dim = _checks.integer("dim", dim, most=MOST_DIM)
        self.eps = _checks.real("eps", eps, 0, math.inf)
        self.delta = _checks.real("delta", delta, 0, 1)

    def _rows(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        rows, extent = inputs.storable(vectors, self.dim, torch.float32)
        return rows.float(), extent

    def _queries(self, queries: Tensor) -> Tensor:
        return inputs.shaped("queries", queries, self.dim).float()

    def _asked(self, queries: Any) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """The queries that can find anything, which of all they are, and the shape of all."""
        given = _arrays.tensor("queries", queries, self.device).detach()
        rows = self._queries(given)
        fit = rows.isfinite().all(1) & (len(self) > 0)
        return rows[fit].contiguous(), fit, given.shape[:-1] if given.shape != (0,) else given.shape


class PaperIndex(PromisingIndex):
    """A subclass says how rows are sketched at each level. Level j + 1 is twice as coarse as level j."""

    _measure: str  # the metric's name in the rescore kernel
    _bisects = True
    _whole = False

    def _configure(self, dim: int, eps: float, delta: float) -> None:
        super()._configure(dim, eps, delta)
        self._plan(2)

    @abc.abstractmethod
    def _sketcher(self, structure: int, level: int) -> Callable[[Tensor], Tensor]:
        """What turns rows into their sketches, drawn from the seed."""

    @abc.abstractmethod
    def _distance_at(self, rate: float, level: int) -> float:
        """Within this, a bit of two rows' sketches differs with at most that chance."""

    def _structure_bytes(self) -> float:
        return 8.0 * SKETCH_BITS * self.dim

    def _log_chance(self) -> float:
        return math.log(self.delta)

    def _plan(self, rows: int, warn: bool = False) -> Plan:
        """With fewer bands than `eps` calls for, if only those fit. The promise holds with any number."""
        room = memory_for_tables(self.device)

        def plan_for(eps: float) -> Plan:
            return Plan.of(rows, eps, self._log_chance())

        def fits(plan: Plan) -> bool:
            return plan.bytes(self._structure_bytes()) <= room

        if fits(wanted := plan_for(self.eps)):
            return wanted
        needed = wanted.bytes(self._structure_bytes())
        problem = (
            f"{type(self).__name__} with eps={self.eps:g} would need {needed / 1e9:,.1f} GB of tables for "
            f"{rows:,} rows, over the {room / 1e9:,.1f} GB that are half of the memory on {self.device}"
        )
        fewest = wanted._replace(bands=FEWEST_BANDS)
        if fewest.bytes(self._structure_bytes()) > room * USUAL_LEVELS * fewest.structures:
            raise ValueError(f"{problem}, and no eps would fit even one table; use Index")
        eps = next((step / 20 for step in range(1, 999) if fits(plan_for(step / 20))), None)
        if warn:
            remedy = "no eps would fit" if eps is None else f"eps={eps:g} would fit"
            warnings.warn(
                f"{problem}; {remedy}. It keeps its promise with fewer, more slowly", stacklevel=2
            )
        return fewest if eps is None else plan_for(eps)

    def _checked(self, vectors: Any, store: Store) -> tuple[Tensor, Extent]:
        given = _arrays.tensor("vectors", vectors, store.device)
        self._plan(max(2, store.used + given.numel() // self.dim), warn=True)
        return super()._checked(given, store)

    def _ready(self) -> State:
        store, tables, _ = self._current()
        if tables is None:
            self._publish(store, Tables())
        return self._state

    def _level_for(self, radii: Tensor, plan: Plan) -> Tensor:
        """The finest at which a radius is at most twice what the whole key serves."""
        unit = self._distance_at(bands.greatest_rate(plan.key_bits, plan.bands), 20) / 2**20
        return (radii.clamp(1e-45, 1e38) / (2 * unit)).log2().ceil().long()

    def _reaches(self, level: int, plan: Plan) -> Tensor:
        """The radius that each length of prefix serves, from 0 bits on."""

        def reaches() -> Tensor:
            rates = (
                bands.greatest_rate(prefix, plan.bands) for prefix in range(1, plan.key_bits + 1)
            )
            radii = [math.inf, *(self._distance_at(rate, level) for rate in rates)]
            return torch.tensor(radii, dtype=torch.float64, device="cpu")

        return self._state.tables.drawn(("reaches", level, plan.key_bits, plan.bands), reaches)

    def _sketch(self, rows: Tensor, structure: int, level: int) -> Tensor:
        sketcher = self._state.tables.drawn(
            (structure, level), partial(self._sketcher, structure, level)
        )
        each = (64 if rows.is_cpu else 2) * (SKETCH_BITS + rows.shape[1])
        return torch.cat([sketcher(rows[batch]) for batch in batches(len(rows), each)])

    def _sketch_near(
        self, queries: Tensor, handles: Tensor, structure: int, level: int, table: Bands
    ) -> Tensor:
        """The queries' sketches, which a subclass may get more cheaply from those of their handles."""
        return self._sketch(queries, structure, level)

    def _table(self, plan: Plan, structure: int, level: int) -> Bands:
        store, tables, _ = self._state

        def grow(old: Bands | None) -> Bands:
            if tables.trim(memory_for_tables(self.device)):
                warnings.warn(
                    f"the queries' distances span so many scales that the tables of {type(self).__name__} "
                    "do not all fit, and some will be made again; raise eps, or use Index",
                    stacklevel=2,
                )
            old = old or Bands.empty(self.device)
            more = self._sketch(store.vectors[len(old.sketches) : plan.covered], structure, level)
            return old.grown(more, plan.bands, Draws(self.seed, structure, 4))

        return tables.grown((structure, level), plan, grow)

    def _start(self, queries: Tensor, plan: Plan) -> Start:
        """The first row, and the ball around it that holds all the others."""
        store, tables, _ = self._state
        first = store.vectors[:1]

        def grow(old: tuple[int, float] | None) -> tuple[int, float]:
            covered, radius = old or (0, 0.0)
            rows = store.vectors[covered : max(covered + 1, plan.covered)]
            parts = (
                kernels.distance(rows[batch], first, self._measure)
                for batch in batches(len(rows), 32 * store.dim)
            )
            return plan.covered, max(radius, *(float(part.max()) for part in parts))

        radius = tables.grown("ball", plan.covered, grow)[1]
        gaps = (1 - 2**-20) * kernels.distance(queries, first, self._measure) - radius
        return Start(store.ids.new_zeros((len(queries), 1)), gaps.clamp(min=0))

    def _walk(self, queries: Tensor) -> list[Step]:
        with self._writing():
            store, tables, _ = self._ready()
            plan = self._plan(store.used)
            slots = tables.grown("slots", store.used, lambda _: store.live_slots().long())
            by_slot = store._replace(vectors=store.vectors[: store.used], ids=slots)
            rows = by_slot.as_rows()
            start = self._start(queries, plan)
            newest = range(plan.covered, store.used)
            first = kernels.rescore(
                queries, rows, start.slots.int().contiguous(), 1, pending=newest
            )
            done = walk.settled(first.distances[:, 0], start.lower_bounds, self.eps)
            steps = [
                Step(
                    radius=first.distances[:, 0].to(start.lower_bounds.dtype),
                    handle=first.ids[:, 0].clone(),
                    outcome=torch.where(done, walk.EARLY_EXIT, walk.SUCCESS),
                    examined=torch.full_like(first.ids[:, 0], start.slots.shape[1] + len(newest)),
                )
            ]
            search = Walk(
                self, plan, rows, partial(self._table, plan), queries, first, Draws(self.seed, 0, 5)
            )
            steps += search.steps(
                start.lower_bounds,
                lambda some: scan(some, by_slot, range(store.used), 1, tables),
            )
            self._publish(store, tables)  # Other streams must wait for any new tables.
        return steps

    @untraceable
    def search(self, queries: Any, k: int = 1) -> Neighbours:
        """Finds a near neighbour of each query. The results have the form of `Index.search`'s.

        Args:
            queries: Queries of shape `(..., dim)`.
            k: How many rows to return. The tables serve only `k=1`, so a larger `k` scans all the rows.
        """
        k = _checks.integer("k", k, most=MOST_K)
        asked, fit, shape = self._asked(queries)
        with self._writing():
            store, tables, _ = self._ready()
            rows = store.as_rows()
            if k == 1 and len(asked):
                found = kernels.rescore(asked, rows, self._walk(asked)[-1].handle.int()[:, None], 1)
            else:
                found = scan(asked, store, range(store.used), max(1, min(k, store.used)), tables)
            self._publish(store, tables)
        return in_shape(found, fit, shape, k)

    @untraceable
    def explain(self, queries: Any) -> Steps:
        """Runs a search for the `queries`, and reports each of its steps.

        Returns:
            A named tuple of `radius`, `handle` and `outcome`, each of shape `(..., steps)`. A handle is
            the id of the best row known after the step. An outcome is 0 for failure, 1 for success, 2
            for an exception, 3 for an early exit, and -1 past the last step. The attribute `examined`
            counts the rows that each step looked at.
        """
        asked, fit, shape = self._asked(queries)
        steps = self._walk(asked) if len(asked) else []
        radius = torch.full(
            (len(fit), len(steps)), math.nan, dtype=torch.float32, device=fit.device
        )
        handle, outcome, examined = (
            torch.full_like(radius, filler, dtype=torch.int64) for filler in (-1, -1, 0)
        )
        if steps:
            columns = [torch.stack(part, 1) for part in zip(*steps, strict=True)]
            order = (columns[2] == walk.NO_STEP).byte().argsort(dim=1, stable=True)
            radii, slots, outcome[fit], examined[fit] = (part.gather(1, order) for part in columns)
            skipped = outcome[fit] == walk.NO_STEP
            radius[fit] = radii.float().masked_fill(skipped, math.nan)
            handle[fit] = self._current().store.ids[slots].masked_fill(skipped, -1)
        length = int(pad((outcome >= 0).sum(1), (0, 1)).max())
        *three, examined = (
            part[:, :length].reshape(*shape, length) for part in (radius, handle, outcome, examined)
        )
        found = Steps(*three)
        found.examined = examined
        return found
