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
from fjlt_torch import _checks
from fjlt_torch._convert import arrays, inputs
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index import searches
from fjlt_torch._index.arguments import batch_shape, checked_k, checked_queries
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.knn import knn
from fjlt_torch._index.metrics import METRICS, MOST_DIM
from fjlt_torch._index.module import IndexModule
from fjlt_torch._index.query.nearest import is_blurred
from fjlt_torch._index.rows.store import Store, check_room
from fjlt_torch._index.search.batch import serve
from fjlt_torch._index.search.view import EXACT, Cache, Request, View
from fjlt_torch._index.transaction import ToRows
from fjlt_torch._papers import bands, walk
from fjlt_torch._papers.bands import SKETCH_BITS, Bands
from fjlt_torch._papers.tables import FEWEST_BANDS, USUAL_LEVELS, Plan, Tables, memory_for_tables
from fjlt_torch._papers.walk import Family, Step, Walk
from fjlt_torch._random import Draws, resolve_seed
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
    cache = None if tables is None else tables.grown("flat", 0, lambda _: Cache())
    return serve(View(store, cache=cache, span=slots), Request(len(queries), k, EXACT), queries)


def float_rows(dim: int, _: Store, vectors: Tensor) -> tuple[Tensor, Extent]:
    rows, extent = inputs.storable(vectors, dim, torch.float32)
    return rows.float(), extent


def _exact_where_rounded(store: Store, queries: Tensor, found: Neighbours) -> Neighbours:
    """The tables see float32. Where its rounding matters, an exact search in float64 replaces theirs."""
    if store.wide is not None and store.is_wide:
        rows, is_rounded = store.wide.rows, torch.ones_like(found.ids[:, 0], dtype=torch.bool)
    elif queries.dtype is torch.float64:
        rows, is_rounded = store.vectors, is_blurred(store, queries, found.distances[:, 0])
    else:
        return found
    if is_rounded.any():
        distances, slots = knn(
            queries[is_rounded], rows[: store.used], found.ids.shape[1], store.metric.name
        )
        found.distances[is_rounded], found.ids[is_rounded] = distances.float(), store.ids[slots]
    return found


class PromisingIndex(IndexModule, abc.ABC):
    """An index whose rows are only added to, and whose promise is fixed when it is made."""

    def __init__(
        self, store: Store, dim: int, to_rows: ToRows, eps: float, delta: float, seed: int | None
    ) -> None:
        super().__init__(store, dim, to_rows, Settings(resolve_seed(seed)))
        self.eps = _checks.real("eps", eps, 0, math.inf)
        self.delta = _checks.real("delta", delta, 0, 1)

    @property
    def _store(self) -> Store:
        return self._engine.read().store

    @property
    def _cache(self) -> Cache:
        cache = self._engine.view.cache
        assert cache is not None
        return cache

    def _queries(self, queries: Tensor) -> Tensor:
        return checked_queries(self._store, self.dim, queries)

    def _answerable(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The queries that can find anything, and a mask of them among all."""
        rows = self._queries(queries.detach())
        is_answerable = self._store.transformed(rows).isfinite().all(1) & (len(self) > 0)
        return rows[is_answerable].contiguous(), is_answerable

    @abc.abstractmethod
    def _find(self, queries: Tensor, k: int) -> Neighbours:
        """For at least one query in the store's coordinates, and `k` of at most the number of rows."""

    def _search(self, queries: Any, k: int) -> Neighbours:
        k, queries = checked_k(k), arrays.tensor("queries", queries, self.device)
        with self._engine.locked():
            store, (rows, is_answerable) = self._store, self._answerable(queries)
            ids = store.ids.new_full((len(is_answerable), k), -1)
            distances = torch.full_like(ids, math.inf, dtype=torch.float32)
            if len(rows):
                most = min(k, store.used)
                found = _exact_where_rounded(store, rows, self._find(store.transformed(rows), most))
                distances[is_answerable, :most], ids[is_answerable, :most] = found
                self._engine.hand_over()
        distances, ids = (part.view(*batch_shape(queries), k) for part in (distances, ids))
        if searches.needs_gradients(queries) and store.metric.name in ("l2", "l1"):
            vectors = searches.vectors_of(store, ids)
            distances = searches.with_gradients(queries, vectors, distances, ids, store.metric.name)
        return Neighbours(distances, ids)

    def _check_size(self, rows: int) -> None:
        """Refuses to grow to so many rows, if the tables would not fit."""

    @untraceable
    def add(self, vectors: Any, ids: Any = None) -> Tensor:
        """Stores copies of `vectors`, and returns their ids. On any error, nothing is added.

        Args:
            vectors: Rows of shape `(..., dim)`: a tensor on the index's device, a list, or an array or
                column of NumPy, SciPy, pandas, polars or Arrow.
            ids: Distinct non-negative integers that the index does not hold yet. By default they count
                up from one past the largest id that it has ever held.
        """
        with self._engine.write() as transaction:
            check_room(transaction.store, getattr(vectors, "shape", ()))
            vectors = arrays.tensor("vectors", vectors, self.device)
            self._check_size(transaction.store.used + vectors.numel() // self.dim)
            return transaction.insert(vectors, ids)


def checked_dim(dim: Any) -> int:
    return _checks.integer("dim", dim, most=MOST_DIM)


def float_store(dim: int, metric: str, device: _checks.Device) -> Store:
    return Store.empty(dim, torch.float32, METRICS[metric], device)._replace(rounding="none")


class PaperIndex(PromisingIndex):
    """A subclass says how rows are sketched at each level. Level j + 1 is twice as coarse as level j."""

    _bisects = True
    _has_whole_distances = False

    @property
    def _tables(self) -> Tables:
        if self._cache.other_tables is None:
            self._cache.other_tables = Tables()
        return self._cache.other_tables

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

    def _check_size(self, rows: int) -> None:
        self._plan(max(2, rows), warn=True)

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

        return self._tables.drawn(("reaches", level, plan.key_bits, plan.bands), reaches)

    def _sketch(self, rows: Tensor, structure: int, level: int) -> Tensor:
        sketcher = self._tables.drawn((structure, level), partial(self._sketcher, structure, level))
        per_row = (64 if rows.is_cpu else 2) * (SKETCH_BITS + rows.shape[1])
        return torch.cat([sketcher(rows[batch]) for batch in batches(len(rows), per_row)])

    def _sketch_near(
        self, queries: Tensor, handles: Tensor, structure: int, level: int, table: Bands
    ) -> Tensor:
        """The queries' sketches, which a subclass may get more cheaply from those of their handles."""
        return self._sketch(queries, structure, level)

    def _table(self, plan: Plan, structure: int, level: int) -> Bands:
        store, tables = self._store, self._tables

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
        store, tables = self._store, self._tables
        first = store.vectors[:1]

        def grow(old: tuple[int, float] | None) -> tuple[int, float]:
            covered, radius = old or (0, 0.0)
            rows = store.vectors[covered : max(covered + 1, plan.covered)]
            parts = (
                kernels.distance(rows[batch], first, store.metric.name)
                for batch in batches(len(rows), 32 * store.dim)
            )
            return plan.covered, max(radius, *(float(part.max()) for part in parts))

        radius = tables.grown("ball", plan.covered, grow)[1]
        gaps = (1 - 2**-20) * kernels.distance(queries, first, store.metric.name) - radius
        return Start(store.ids.new_zeros((len(queries), 1)), gaps.clamp(min=0))

    def _walk(self, queries: Tensor) -> list[Step]:
        store, tables = self._store, self._tables
        plan = self._plan(store.used)
        slots = tables.grown("slots", store.used, lambda _: store.live_slots().long())
        by_slot = store._replace(vectors=store.vectors[: store.used], ids=slots)
        rows, start = by_slot.as_rows(), self._start(queries, plan)
        newest = range(plan.covered, store.used)
        first = kernels.rescore(queries, rows, start.slots.int().contiguous(), 1, pending=newest)
        is_done = walk.settled(first.distances[:, 0], start.lower_bounds, self.eps)
        first_step = Step(
            radius=first.distances[:, 0].to(start.lower_bounds.dtype),
            handle=first.ids[:, 0].clone(),
            outcome=torch.where(is_done, walk.EARLY_EXIT, walk.SUCCESS),
            examined=torch.full_like(first.ids[:, 0], start.slots.shape[1] + len(newest)),
        )
        family = Family(
            self.eps,
            self._bisects,
            self._has_whole_distances,
            self._level_for,
            self._reaches,
            self._sketch_near,
        )
        search = Walk(
            family, plan, rows, partial(self._table, plan), queries, first, Draws(self.seed, 0, 5)
        )
        exact = partial(scan, store=by_slot, slots=range(store.used), k=1, tables=tables)
        return [first_step, *search.steps(start.lower_bounds, exact)]

    def _find(self, queries: Tensor, k: int) -> Neighbours:
        store = self._store
        if k > 1:
            return scan(queries, store, range(store.used), k, self._tables)
        return kernels.rescore(
            queries, store.as_rows(), self._walk(queries)[-1].handle.int()[:, None], 1
        )

    @untraceable
    def search(self, queries: Any, k: int = 1) -> Neighbours:
        """Finds a near neighbour of each query. The results have the form of `Index.search`'s.

        Args:
            queries: Queries of shape `(..., dim)`.
            k: How many rows to return. The tables serve only `k=1`, so a larger `k` scans all the rows.
        """
        return self._search(queries, k)

    @untraceable
    def explain(self, queries: Any) -> Steps:
        """Runs a search for the `queries`, and reports each of its steps.

        Returns:
            A named tuple of `radius`, `handle` and `outcome`, each of shape `(..., steps)`. A handle is
            the id of the best row known after the step. An outcome is 0 for failure, 1 for success, 2
            for an exception, 3 for an early exit, and -1 past the last step. The attribute `examined`
            counts the rows that each step looked at.
        """
        queries = arrays.tensor("queries", queries, self.device)
        with self._engine.locked():
            store, (rows, fit) = self._store, self._answerable(queries)
            steps = self._walk(store.transformed(rows)) if len(rows) else []
            self._engine.hand_over()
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
            handle[fit] = store.ids[slots].masked_fill(skipped, -1)
        length = int(pad((outcome >= 0).sum(1), (0, 1)).max())
        *three, examined = (
            part[:, :length].reshape(*batch_shape(queries), length)
            for part in (radius, handle, outcome, examined)
        )
        found = Steps(*three)
        found.examined = examined
        return found
