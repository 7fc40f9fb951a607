"""What the papers' indexes share: tables made on demand, repetition, and the record of a search."""

from __future__ import annotations

import abc
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import CODE_BLOCK, CodeTable, Neighbours, Rows, batches
from fjlt_torch import _arrays, _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K, BaseIndex, State
from fjlt_torch._index.index import MOST_DIM, Index, exact_index
from fjlt_torch._index.ivf.lists import code_table
from fjlt_torch._index.storage.store import Extent, Store
from fjlt_torch._index.trees import bytes_held
from fjlt_torch._tracing import untraceable

NO_STEP = -1
FAILURE = 0
SUCCESS = 1
EXCEPTION = 2
EARLY_EXIT = 3
# A row can be misjudged at the level that holds its distance, and at the next. Each level further
# off at least squares the chance, so all of those together count as one more.
RISKY_LEVELS = 3
_CHANCE_EACH = 0.05  # One copy fails at most this often. A smaller delta takes more copies.
_KEPT_BYTES = 1000 << 20
_KEPT_TABLES = 4  # Tables are kept until both are passed.
_T = TypeVar("_T")


class Steps(NamedTuple):
    """The steps of each query's search, in order, along the last axis.

    `handle` is the id of the best row known after the step. `outcome` is 0 for failure, 1 for
    success, 2 for an exception and 3 for an early exit. Past the last step they are NaN, -1 and -1.
    """

    radius: Tensor
    handle: Tensor
    outcome: Tensor


class Built:
    """One version of the rows, with its parameters and the tables that searches have needed.

    The papers make a table for every radius in advance. Here each is drawn from the seed when a
    search first reaches it, which gives the same table, and the least recently used are let go.
    """

    def __init__(self, store: Store, plan: Any) -> None:
        self.store = store
        self.plan = plan
        self.rows = store.vectors[: store.used]
        self._tables: dict[Hashable, tuple[Any, int]] = {}
        self._order = self._places = store.live_slots()
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def kept(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Something that every search needs, made once."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]

    def table(self, key: Hashable, make: Callable[[], _T]) -> _T:
        with self._lock:
            if key in self._tables:
                self._tables[key] = self._tables.pop(key)
                return self._tables[key][0]
            table = make()
            self._tables[key] = table, bytes_held(table)
            while len(self._tables) > _KEPT_TABLES and self._bytes() > _KEPT_BYTES:
                del self._tables[next(iter(self._tables))]
            return table

    def _bytes(self) -> int:
        return sum(size for _, size in list(self._tables.values()))

    def as_index(self, dim: int, metric: str) -> Index:
        """An `Index` of the same rows, for preprocessing."""
        index = exact_index(dim, metric, self.rows.device, self.rows.dtype)
        index._state = index._state._replace(store=self.store)
        return index

    def arrange(self, index: Index) -> None:
        """Lays codes out cell by cell, before any are made. A scan drops a block of rows only when
        all are far, so it pays to keep near rows together. No answer depends on the order."""
        main = index._ready().tables.main
        if main is not None:
            order = main.table.slots[: len(main.table.slots) - len(main.table.lists.homes)]
            self._order = order[order >= 0]
            self._places = self._order.argsort()

    def codes(self, encode: Callable[[Tensor], Tensor], work: int) -> CodeTable:
        """Every row's code, where `encode` needs `work` numbers a row."""
        parts = [encode(self.rows[self._order[part]]) for part in batches(len(self.rows), work)]
        table = code_table(torch.cat(parts))
        table.labels[: len(self._order)] = self._order
        return table

    def code_of(self, table: CodeTable, slots: Tensor) -> Tensor:
        places = self._places[slots]
        return table.codes[places // CODE_BLOCK, :, places % CODE_BLOCK]


def look_up(
    table: CodeTable, codes: Tensor, limits: Tensor, kind: str, k: int = 1
) -> tuple[Tensor, Tensor]:
    """What the papers' table holds at `codes`: the nearest row's code distance and its slot.

    They are TOO_FAR and -1 where no row is within the limit.
    """
    return kernels.code_scan(
        codes.contiguous(), table, limits.int().contiguous(), k, kind, exchangeable=True
    )


def octave(radii: Tensor) -> Tensor:
    """The j with 2**j <= radius < 2**(j + 1)."""
    return torch.frexp(radii).exponent.long() - 1


def groups(keys: Tensor, chosen: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each key of the chosen queries, and who has it. Keys name tables, so they are few."""
    for key in keys[chosen].unique().tolist():
        yield key, (chosen & (keys == key)).nonzero()[:, 0]


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    known = hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else math.inf


class PaperIndex(BaseIndex):
    """A subclass walks one copy of its structure; this class repeats that and keeps the best."""

    _measure: str  # the metric's name in the rescore kernel

    def _configure(self, dim: int, eps: float, delta: float) -> None:
        self.dim = _checks.integer("dim", dim, most=MOST_DIM)
        self.eps = _checks.real("eps", eps, 0, math.inf)
        self.delta = _checks.real("delta", delta, 0, 1)
        # The remark after Ailon and Chazelle's Lemma 1: all the copies must fail together.
        self._copies = math.ceil(math.log(self.delta) / math.log(_CHANCE_EACH) - 1e-9)
        self._chance = self.delta ** (1 / self._copies)
        self._admit(2)

    @abc.abstractmethod
    def _plan(self, count: int) -> Any:
        """The parameters for `count` rows."""

    @abc.abstractmethod
    def _bytes(self, count: int, tables: int) -> float:
        """The memory for `count` rows with this many tables."""

    @abc.abstractmethod
    def _walk(self, built: Built, queries: Tensor, copy: int) -> list[Steps]:
        """One copy's search, for all the queries in step. Handles are slots."""

    @abc.abstractmethod
    def _others(self, built: Built, queries: Tensor, radii: Tensor, k: int) -> Tensor:
        """The slots of the k nearest codes, in the table that suits each radius."""

    def _admit(self, count: int) -> None:
        needed = self._bytes(max(2, count), _KEPT_TABLES + 1)
        there = _memory(self.device)
        if needed > there / 2:
            raise ValueError(
                f"{type(self).__name__} with eps={self.eps:g} would need {needed / 1e9:,.1f} GB for "
                f"{count:,} rows, over half of the {there / 1e9:,.1f} GB on {self.device}; raise "
                "eps, or use Index"
            )

    def _rows(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        self._admit(len(self) + vectors.numel() // self.dim)
        return self._stored(vectors)

    def _stored(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        rows, extent = inputs.storable(vectors, self.dim, torch.float32)
        return rows.float(), extent

    def _queries(self, queries: Tensor) -> Tensor:
        return inputs.shaped("queries", queries, self.dim).float()

    def _ready(self) -> State:
        with self._writing():
            store, built, _ = self._current()
            if built is None or built.store is not store:
                self._publish(store, Built(store, self._plan(max(2, store.used))))
            return self._state

    def _nearest(self, built: Built, queries: Tensor, slots: Tensor, k: int = 1) -> Neighbours:
        """True distances, with slots in place of ids. Walks compute them only here."""
        numbers = built.kept("slots", lambda: built.store.live_slots().long())
        rows = Rows(vectors=built.rows, ids=numbers, metric=self._measure)
        return kernels.rescore(queries.contiguous(), rows, slots.int().contiguous(), k)

    def _walks(
        self, queries: Any
    ) -> tuple[Built, Tensor, Tensor, list[list[Steps]], tuple[int, ...]]:
        given = _arrays.tensor("queries", queries, self.device).detach()
        rows = self._queries(given)
        built = self._ready().tables
        fit = rows.isfinite().all(1) & (built.store.used > 0)
        rows = rows[fit].contiguous()
        walks = [self._walk(built, rows, copy) for copy in range(self._copies if len(rows) else 0)]
        return built, rows, fit, walks, given.shape[:-1] if given.shape != (0,) else given.shape

    @untraceable
    def search(self, queries: Any, k: int = 1) -> Neighbours:
        """With chance `1 - delta` a query, the first result is within `1 + eps` of the nearest.

        Shapes and padding are those of `Index.search`. Distances are true. Results after the first
        are the nearest by their codes, and carry no promise.
        """
        k = _checks.integer("k", k, most=MOST_K)
        built, rows, fit, walks, shape = self._walks(queries)
        distances = torch.full((len(fit), k), math.inf, dtype=torch.float32, device=fit.device)
        ids = torch.full_like(distances, -1, dtype=torch.int64)
        if walks:
            ends = [step.handle for walk in walks for step in (walk[0], walk[-1])]
            found = self._nearest(built, rows, torch.stack(ends, 1))
            most = min(k, built.store.used)
            if most > 1:
                others = self._others(built, rows, found.distances[:, 0], most)
                # Codes cannot rank rows that are very far, so the first rows stand by.
                spare = torch.arange(most, device=fit.device).where(others[:, -1:] < 0, -1)
                found = self._nearest(built, rows, torch.cat([found.ids, others, spare], 1), most)
            distances[fit], ids[fit] = kernels.rescore(
                rows, built.store.as_rows(self._measure), found.ids.int(), k
            )
        return Neighbours(distances.view(*shape, k), ids.view(*shape, k))

    @untraceable
    def explain(self, queries: Any) -> Steps:
        """The radius, handle and outcome of each step, of shape `(..., steps)`.

        Where `delta` calls for several copies of the structure, their steps follow one another.
        """
        built, _, fit, walks, shape = self._walks(queries)
        steps = [step for walk in walks for step in walk]
        radius = torch.full(
            (len(fit), len(steps)), math.nan, dtype=torch.float32, device=fit.device
        )
        handle, outcome = (torch.full_like(radius, -1, dtype=torch.int64) for _ in range(2))
        if steps:
            radii, slots, outcomes = (torch.stack(part, 1) for part in zip(*steps, strict=True))
            order = (outcomes == NO_STEP).byte().argsort(dim=1, stable=True)
            skipped = outcomes.gather(1, order) == NO_STEP
            radius[fit] = radii.float().gather(1, order).masked_fill(skipped, math.nan)
            handle[fit] = built.store.ids[slots.gather(1, order)].masked_fill(skipped, -1)
            outcome[fit] = outcomes.gather(1, order)
        length = int(pad((outcome >= 0).sum(1), (0, 1)).max())
        return Steps(
            *(part[:, :length].reshape(*shape, length) for part in (radius, handle, outcome))
        )
