"""The search in the Hamming cube: KOR §2 and §4, with Ailon and Chazelle's §4."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from fjlt_kernels import map_tensors
from fjlt_torch import _checks
from fjlt_torch._convert import inputs
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index.metrics import METRICS
from fjlt_torch._index.rows.store import Store
from fjlt_torch._papers.bands import SKETCH_BITS, SKETCH_BYTES, Bands
from fjlt_torch._papers.base import PaperIndex, checked_dim
from fjlt_torch._papers.field_tests import BitTests, FieldTests, field_for
from fjlt_torch._papers.tables import Plan
from fjlt_torch._random import Draws


def _symbols(name: str, data: Tensor, dim: int, alphabet: int) -> Tensor:
    rows = inputs.shaped(name, data, dim, "rows of one symbol a coordinate, of width")
    rows = inputs.whole_numbers(name, rows, alphabet, "raise alphabet, or round them")
    return inputs.pack_bits(rows) if alphabet == 2 else rows


def _to_rows(dim: int, alphabet: int, _: Store, vectors: Tensor) -> tuple[Tensor, Extent]:
    return _symbols("vectors", vectors, dim, alphabet), Extent()


class TraceIndex(PaperIndex, kinds=("TraceIndex",)):
    """Kushilevitz, Ostrovsky and Rabani's approximate search among strings of symbols.

    Examples:
        >>> index = TraceIndex(4, eps=0.5, alphabet=10, metric="l1", seed=0)
        >>> _ = index.add([[0, 0, 0, 0], [9, 9, 9, 9], [1, 2, 3, 4]])
        >>> index.search([1, 2, 3, 6])
        Neighbours(distances=tensor([2.]), ids=tensor([2]))

    Args:
        dim: The number of symbols in a row.
        eps: The first result is within a factor `1 + eps` of the nearest distance.
        alphabet: The number of different symbols. Rows are bool, or whole numbers below this.
        metric: `"hamming"`, which counts the coordinates that differ, or `"l1"`.
        delta: The probability that a query's result is further than that.
        all_queries: Makes `delta` the probability that any possible query gets a wrong result. That
            takes about `dim`·ln(`alphabet`) tables for each radius, in place of 4.
        seed: Fixes the random choices. `None` takes a seed from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "eps", "alphabet", "metric", "delta", "all_queries")
    _has_whole_distances = True

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        alphabet: int = 2,
        metric: str = "hamming",
        delta: float = 0.05,
        all_queries: bool = False,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        dim = checked_dim(dim)
        alphabet = _checks.integer("alphabet", alphabet, 2, 2**16)
        _checks.choice("metric", metric, ("hamming", "l1"))
        _checks.choice("all_queries", all_queries, (False, True))
        width = -(-dim // 8) if alphabet == 2 else dim
        measure = "hamming" if alphabet == 2 else "l1" if metric == "l1" else "unequal"
        dtype = torch.uint8 if alphabet <= 256 else torch.float32
        store = Store.empty(width, dtype, METRICS[measure], device)
        super().__init__(store, dim, partial(_to_rows, dim, alphabet), eps, delta, seed)
        self.alphabet = alphabet
        self.metric = metric
        self.all_queries = bool(all_queries)
        self._measure = measure
        self._prime = field_for(alphabet) if self._measure == "unequal" else 2
        self._plan(2)

    def _queries(self, queries: Tensor) -> Tensor:
        return _symbols("queries", queries, self.dim, self.alphabet)

    def _log_chance(self) -> float:
        """AC's Lemma 5: a union bound over the whole cube."""
        return super()._log_chance() - self.all_queries * self.dim * math.log(self.alphabet)

    def _structure_bytes(self) -> float:
        if self._measure == "unequal":
            return 24.0 * SKETCH_BITS * self.dim
        return SKETCH_BYTES * self.dim * (32 if self.alphabet == 2 else self.alphabet)

    def _level_for(self, radii: Tensor, plan: Plan) -> Tensor:
        return super()._level_for(radii.clamp(min=1), plan).clamp(min=1)

    def _distance_at(self, rate: float, level: int) -> float:
        """KOR's Lemma 1 and §4. A test picks a coordinate with chance 2**-level, and if it picks one that
        differs, so does its result, with chance 1 - 1/p. A bit shows that always over GF(2), and else half
        of the time."""
        most = 0.5 if self._measure != "unequal" else (1 - 1 / self._prime) / 2
        return math.log1p(-rate / most) / math.log1p(-(2.0**-level)) if rate < most else math.inf

    def _sketcher(self, structure: int, level: int) -> Callable[[Tensor], Tensor]:
        """KOR's tests T_i."""
        rest = SKETCH_BITS, level, Draws(self.seed, structure, 0, level)
        tests: BitTests | FieldTests
        if self.alphabet == 2:
            tests = BitTests.on_bytes(self._store.dim, *rest)
        elif self.metric == "l1":
            tests = BitTests.on_unary(self.dim, self.alphabet, *rest)
        else:
            tests = FieldTests.draw(self.dim, self.alphabet, *rest)
        return map_tensors(tests, lambda tensor: tensor.to(self.device))

    def _sketch_near(
        self, queries: Tensor, handles: Tensor, structure: int, level: int, table: Bands
    ) -> Tensor:
        """AC §4.1, once every handle is so near that it reads fewer columns."""
        store, tables = self._store, self._tables
        tests = tables.drawn((structure, level), lambda: self._sketcher(structure, level))
        rows = store.vectors[handles]
        near = 2 * (queries != rows).sum(1) < store.dim
        if isinstance(tests, BitTests) and (near & (handles < len(table.sketches))).all():
            return tests.trace_near(queries, rows, table.sketches[handles])
        return self._sketch(queries, structure, level)
