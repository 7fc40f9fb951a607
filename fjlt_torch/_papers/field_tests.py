"""The tests of Kushilevitz, Ostrovsky and Rabani: sparse random linear maps over a finite field.

A test picks each coordinate with chance 1 / (2·l), gives each a uniform coefficient, and adds up.
A row's *trace* is its results on many tests. The number `sparsity` here is log2(2·l).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import widest
from fjlt_torch._convert.inputs import pack_bits
from fjlt_torch._random import Draws

_AT_ONCE = 64  # coordinates


def field_for(alphabet: int) -> int:
    """The least prime that holds the alphabet, or the largest that fits a byte."""
    return next(p for p in range(min(alphabet, 251), 252) if all(p % q for q in range(2, p)))


class BitTests(NamedTuple):
    """Tests over GF(2), packed into words. `shares[i, s]` is what symbol s adds at coordinate i."""

    shares: Tensor  # (coordinates, symbols, words) int64

    @staticmethod
    def _columns(
        draws: Draws, coordinates: int, bits: int, length: int, sparsity: int
    ) -> np.ndarray:
        """Random bits that are 1 with chance 1 / (4·l)."""
        size = coordinates * bits * (length // 8)
        columns = draws.bytes(size).numpy()
        for _ in range(sparsity):
            columns &= draws.bytes(size).numpy()
        return columns.view(np.int64).reshape(coordinates, bits, -1)

    @classmethod
    def on_bytes(cls, width: int, length: int, sparsity: int, draws: Draws) -> BitTests:
        """For bits that are packed eight to a byte."""
        columns = cls._columns(draws, width, 8, length, sparsity)
        shares = np.zeros_like(columns[:, :1])
        for bit in range(8):
            shares = np.concatenate([shares, shares ^ columns[:, bit, None]], 1)
        return cls(torch.from_numpy(shares))

    @classmethod
    def on_unary(
        cls, dim: int, alphabet: int, length: int, sparsity: int, draws: Draws
    ) -> BitTests:
        """KOR §4, for l1. Symbol s stands for s ones, so its share is a sum of s columns."""
        columns = cls._columns(draws, dim, alphabet, length, sparsity)
        columns[:, 0] = 0
        return cls(torch.from_numpy(np.bitwise_xor.accumulate(columns, 1)))

    def _add_up(self, traces: Tensor, coordinates: Tensor, symbols: Tensor) -> Tensor:
        flat = self.shares.flatten(0, 1)
        places = (coordinates * self.shares.shape[1] + symbols.long()).T
        words = traces.contiguous().view(torch.int64)
        for batch in places.split(_AT_ONCE):
            terms = flat.index_select(0, batch.flatten()).view(len(batch), *words.shape)
            while (count := len(terms)) > 1:
                terms[: count // 2] ^= terms[count - count // 2 :]
                terms = terms[: count - count // 2]
            words = words ^ terms.sum(0)
        return words.view(torch.uint8)

    def __call__(self, rows: Tensor) -> Tensor:
        zeros = rows.new_zeros((len(rows), 8 * self.shares.shape[2]), dtype=torch.uint8)
        return self._add_up(zeros, torch.arange(rows.shape[1], device=rows.device), rows)

    def trace_near(self, rows: Tensor, handles: Tensor, their_traces: Tensor) -> Tensor:
        """Ailon and Chazelle §4.1: R·x = R·(x + p) + R·p reads only the columns where x is not p."""
        differ, order = (rows != handles).byte().sort(dim=1, descending=True)
        order = order[:, : int(differ.sum(1).max())]
        symbols = torch.cat([rows.gather(1, order), handles.gather(1, order)], 1)
        return self._add_up(their_traces, order.repeat(1, 2), symbols)


class FieldTests(NamedTuple):
    """KOR §4: tests over GF(p), of whose results a sketch keeps a random bit each. A symbol that is too
    large is several digits, which are picked together."""

    columns: Tensor  # (coordinates * digits, tests)
    colours: Tensor  # (tests, prime): the bit of each result
    prime: int
    digits: int

    @classmethod
    def draw(cls, dim: int, alphabet: int, length: int, sparsity: int, draws: Draws) -> FieldTests:
        prime = field_for(alphabet)
        digits = next(count for count in (1, 2, 3) if prime**count >= alphabet)
        picked = draws.integers(2**sparsity, dim, 1, length) == 0
        columns = draws.integers(prime, dim, digits, length) * picked
        return cls(
            columns.flatten(0, 1).float(), draws.integers(2, length, prime).byte(), prime, digits
        )

    def _digits(self, rows: Tensor) -> Tensor:
        powers = self.prime ** torch.arange(self.digits, device=rows.device)
        return (rows.long()[:, :, None] // powers % self.prime).flatten(1)

    def __call__(self, rows: Tensor) -> Tensor:
        wide = widest(rows.device)
        results = (self._digits(rows).to(wide) @ self.columns.to(wide)).long() % self.prime
        return pack_bits(self.colours.gather(1, results.T).T)
