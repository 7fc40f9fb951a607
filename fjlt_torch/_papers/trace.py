"""The search in the Hamming cube: KOR §2 and §4, with Ailon and Chazelle's §4."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import TOO_FAR, CodeTable, code_distance, widest
from fjlt_torch import _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.index import MOST_BITS
from fjlt_torch._index.storage.store import Extent
from fjlt_torch._index.trees import map_tensors
from fjlt_torch._papers import base, tails
from fjlt_torch._papers.base import Built, PaperIndex, Steps, groups, octave
from fjlt_torch._papers.field_tests import BitTests, FieldTests, field_for, mismatch_rate
from fjlt_torch._random import Draws

STRUCTURES = 3  # at each level: KOR's M


class _Level(NamedTuple):
    """Level 0 tests for equality. Level j > 0 serves the distances from 2**(j - 1) to below 2**j."""

    length: int  # KOR's T
    share: float  # where the threshold lies, from the near rate to the far one


def _rates(distance: float, level: int, eps: float, prime: int) -> tuple[float, float]:
    """The mismatch rates at `distance`, and at the least whole distance past 1 + eps times it."""
    beyond = ((1 + eps) * distance) // 1 + 1
    return mismatch_rate(distance, level, prime), mismatch_rate(beyond, level, prime)


@functools.lru_cache(64)
def _levels(top: int, eps: float, prime: int, chance: float, count: int) -> list[_Level]:
    """The lengths of KOR's Lemma 2."""
    chance /= base.RISKY_LEVELS
    levels = [_Level(64 * math.ceil(math.log2(count / chance) / 64), 0.0)]
    for level in range(1, top.bit_length() + 1):
        distances = np.linspace(2 ** (level - 1), min(top, 2**level - 1), 9).round()
        # Against (1 + eps) times the distance itself, since rounding up helps only some.
        pairs = {tuple(mismatch_rate(d * f, level, prime) for f in (1, 1 + eps)) for d in distances}
        if level <= 4:
            pairs = {_rates(d, level, eps, prime) for d in distances}
        found = {pair: tails.separate(tails.mismatch, *pair, chance, count) for pair in pairs}
        (near, far), (length, threshold) = max(found.items(), key=lambda item: item[1])
        levels.append(_Level(64 * math.ceil(length / 64), (threshold - near) / (far - near)))
    return levels


class TraceIndex(PaperIndex, kind="TraceIndex"):
    """Kushilevitz, Ostrovsky and Rabani's (1 + eps) search among strings of symbols.

    >>> index = TraceIndex(4, eps=0.5, alphabet=10, metric="l1", seed=0)
    >>> _ = index.add([[0, 0, 0, 0], [9, 9, 9, 9], [1, 2, 3, 4]])
    >>> index.search([1, 2, 3, 6])
    Neighbours(distances=tensor([2.]), ids=tensor([2]))

    Rows are bool, or whole numbers below `alphabet`, one a coordinate. `metric` is `"hamming"`, the
    coordinates that differ, or `"l1"`. `delta` is the chance that an answer is not within `1 + eps`.
    """

    _arguments = ("dim", "eps", "alphabet", "metric", "delta")

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        alphabet: int = 2,
        metric: str = "hamming",
        delta: float = 0.05,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        dim = _checks.integer("dim", dim)
        alphabet = _checks.integer("alphabet", alphabet, 2, 2**16)
        _checks.choice("metric", metric, ("hamming", "l1"))
        width = -(-dim // 8) if alphabet == 2 else dim
        super().__init__(width, torch.uint8 if alphabet <= 256 else torch.float32, seed, device)
        self.alphabet = alphabet
        self.metric = metric
        self._measure = "hamming" if alphabet == 2 else "l1" if metric == "l1" else "unequal"
        self._prime = field_for(alphabet) if self._measure == "unequal" else 2
        self._code = "bits" if self._prime == 2 else "symbols"
        self._top = dim * (alphabet - 1) if metric == "l1" else dim
        self._configure(dim, eps, delta)

    def _symbols(self, name: str, data: Tensor) -> Tensor:
        rows = inputs.shaped(name, data, self.dim, "rows of one symbol a coordinate, of width")
        rows = inputs.whole_numbers(name, rows, self.alphabet, "raise alphabet, or round them")
        return inputs.pack_bits(rows) if self.alphabet == 2 else rows

    def _stored(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        return self._symbols("vectors", vectors), Extent()

    def _queries(self, queries: Tensor) -> Tensor:
        return self._symbols("queries", queries)

    def _plan(self, count: int) -> list[_Level]:
        return _levels(self._top, min(self.eps, 3.0), self._prime, self._chance, count)

    def _bytes(self, count: int, tables: int) -> float:
        length = max(level.length for level in self._plan(count))
        if self._code == "symbols":
            return tables * length * (count + 24 * self.dim)
        return (
            tables * length / 8 * (count + self.dim * (32 if self.alphabet == 2 else self.alphabet))
        )

    def _admit(self, count: int) -> None:
        super()._admit(count)
        length = max(level.length for level in self._plan(max(2, count)))
        if 0.7 * (1 - 1 / self._prime) * length >= TOO_FAR:  # No threshold is above this rate.
            raise ValueError(
                f"eps={self.eps:g} would need traces of {length:,} tests for {count:,} rows, whose "
                f"mismatches pass the limit of {TOO_FAR:,}; raise eps, or use Index"
            )

    def _structure(
        self, built: Built, copy: int, key: int
    ) -> tuple[BitTests | FieldTests, CodeTable]:
        """KOR's T_i: its tests, and the traces that stand for its table."""
        level = key // STRUCTURES

        def draw() -> tuple[BitTests | FieldTests, CodeTable]:
            rest = built.plan[level].length, level, Draws(self.seed, copy, 0, key)
            tests: BitTests | FieldTests
            if self.alphabet == 2:
                tests = BitTests.on_bytes(built.rows.shape[1], *rest)
            elif self.metric == "l1":
                tests = BitTests.on_unary(self.dim, self.alphabet, *rest)
            else:
                tests = FieldTests.draw(self.dim, self.alphabet, *rest)
            tests = map_tensors(tests, lambda tensor: tensor.to(self.device))
            return tests, built.codes(tests.trace, rest[0] + 4 * self.dim)

        return built.table((copy, key), draw)

    def _threshold(self, built: Built, level: int, radii: Tensor) -> Tensor:
        """The most mismatches that pass the test at each radius."""
        near, far = _rates(radii.cpu().double(), level, min(self.eps, 3.0), self._prime)  # type: ignore[arg-type]
        length, share = built.plan[level]
        return torch.as_tensor(length * (near + share * (far - near))).long().to(radii.device)

    def _walk(self, built: Built, queries: Tensor, copy: int) -> list[Steps]:
        if self.alphabet == 2 and self.dim <= MOST_BITS and len(built.rows) > 4096:
            built.kept("order", lambda: built.arrange(built.as_index(self.dim, "hamming")))
        # §4.1 starts from the test at the greatest distance, which any row passes.
        handles = torch.zeros(len(queries), dtype=torch.int64, device=self.device)
        low = handles - 1
        high = handles + self._top  # Low has failed, and high has passed.
        steps = [Steps(high, handles, handles + base.SUCCESS)]
        # §4.2: each query picks its own structure at each level, and its entry serves that level.
        picks = (
            Draws(self.seed, copy, 1)
            .integers(STRUCTURES, len(queries), len(built.plan))
            .to(self.device)
        )
        known = handles - 1
        entries = handles.clone()
        counts = handles.clone()
        while (going := high - low > 1).any():
            radii = ((low + high) // 2).where(low >= 0, 0)  # The first asks for distance 0.
            levels = octave(radii.to(widest(radii.device)) + 0.5) + 1
            keys = levels * STRUCTURES + picks.gather(1, levels[:, None])[:, 0] * (levels > 0)
            for key, who in groups(keys, going & (keys != known)):
                tests, table = self._structure(built, copy, key)
                theirs = built.code_of(table, handles[who])
                traces = tests.trace_near(queries[who], built.rows[handles[who]], theirs)
                level = key // STRUCTURES
                # Any witness will do, so the table is not asked while the handle is one.
                counts[who] = code_distance(traces, theirs, self._code).sum(1)
                entries[who] = handles[who]
                known[who] = -1
                new = counts[who] > self._threshold(built, level, radii[who])
                who = who[new]
                traces = traces[new]
                most = self._threshold(built, level, high[who].clamp(max=2**level - 1))
                found = base.look_up(table, traces, most.minimum(counts[who]), self._code)
                counts[who], entries[who] = (part[:, 0].long() for part in found)
                known[who] = key
            passed = torch.zeros_like(going)
            for level, who in groups(levels, going):
                passed[who] = counts[who] <= self._threshold(built, level, radii[who])
            handles = entries.where(passed, handles)
            high = radii.where(passed, high)
            low = radii.where(going & ~passed, low)
            steps.append(Steps(radii, handles, passed.long().where(going, base.NO_STEP)))
        return steps

    def _others(self, built: Built, queries: Tensor, radii: Tensor, k: int) -> Tensor:
        slots = torch.empty((len(queries), k), dtype=torch.int32, device=radii.device)
        for level, who in groups(
            octave(radii.clamp(self._top / 8 + 0.5, self._top)) + 1, radii >= 0
        ):
            tests, table = self._structure(built, 0, max(1, level) * STRUCTURES)
            limits = torch.full_like(who, TOO_FAR)
            slots[who] = base.look_up(table, tests.trace(queries[who]), limits, self._code, k)[1]
        return slots
