"""The papers' tables, of which only the entries that hold a row are stored.

A *structure* gives each row a sketch of 256 independent bits, each of which tells two rows apart at a
rate that grows with their distance. A *band* is five of the sketch's bytes, chosen at random, and keeps
the rows sorted by them. So the rows that share a prefix of a query's key lie together, and are found by
bisection. The smaller the radius, the longer the prefix. docs/contributing/papers.md has the proof.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import KEY_BYTES, BandTable, Candidates, band_keys, batches
from fjlt_torch._buffers import allocate
from fjlt_torch._random import Draws

SKETCH_BYTES = 32
SKETCH_BITS = 8 * SKETCH_BYTES
KEY_BITS = 8 * KEY_BYTES
MISS = 0.359  # the most often that one structure misses a row within the radius
_ONES = 2**63 - 1


def miss_chance(rate: float, prefix: int, bands: int) -> float:
    """That no band has `prefix` bits in common between two sketches whose bits differ at this rate."""
    whole, last = divmod(prefix - 1, 8)
    # Of the sketch's bytes, `clean` agree in full, and `partly` others in the bits that the last takes.
    clean, partly = np.indices((SKETCH_BYTES + 1, SKETCH_BYTES + 1)).reshape(2, -1)
    counts = np.stack([clean, partly, SKETCH_BYTES - clean - partly])[
        :, clean + partly <= SKETCH_BYTES
    ]
    shares = np.diff([0, (1 - rate) ** 8, (1 - rate) ** (last + 1), 1])
    factorials = np.cumprod([1.0, *range(1, SKETCH_BYTES + 1)])
    chances = factorials[-1] * (shares[:, None] ** counts / factorials[counts]).prod(0)
    taken = np.arange(whole)[:, None]
    hit = ((counts[0] - taken).clip(min=0) / (SKETCH_BYTES - taken)).prod(0)
    hit *= (counts[0] + counts[1] - whole) / (SKETCH_BYTES - whole)
    return float(chances @ (1 - hit) ** bands)


def greatest(holds: Callable[[float], bool], high: float) -> float:
    """By bisection, the last number from 0 to `high` for which something holds."""
    low = 0.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


@functools.lru_cache(4096)
def greatest_rate(prefix: int, bands: int) -> float:
    """At which a structure still keeps to `MISS`."""
    return greatest(lambda rate: miss_chance(rate, prefix, bands) <= MISS, 0.499)


def key_bits(rows: int) -> int:
    """The slots of very many rows take a key's last bits."""
    return min(KEY_BITS, 63 - (rows - 1).bit_length())


def _sort(entries: Tensor) -> None:
    if entries.is_cpu:
        entries.numpy().sort()  # It is several times quicker, and makes no indices.
    else:
        entries.copy_(entries.sort().values)


class Bands(NamedTuple):
    """One structure's table at one level."""

    picks: Tensor  # (bands, 5): the sketch's bytes that make each key
    sketches: Tensor  # (rows, 32)
    entries: Tensor  # (bands, rows) int64, sorted: a key, and then a slot

    @property
    def slot_mask(self) -> int:
        return _ONES >> key_bits(len(self.sketches))

    @classmethod
    def empty(cls, device: torch.device) -> Bands:
        none = torch.empty((0, 0), dtype=torch.int64, device=device)
        return cls(
            picks=none, sketches=none.new_empty((0, SKETCH_BYTES), dtype=torch.uint8), entries=none
        )

    def grown(self, more: Tensor, count: int, draws: Draws) -> Bands:
        """With the sketches of more rows, and `count` bands. The same `draws` start with the same bands."""
        picks = (
            draws.uniform(count, SKETCH_BYTES).argsort()[:, :KEY_BYTES].contiguous().to(more.device)
        )
        sketches = torch.cat([self.sketches, more])
        grown = Bands(
            picks=picks,
            sketches=sketches,
            entries=allocate((count, len(sketches)), torch.int64, more.device),
        )
        old = len(self.sketches)
        kept = min(count, len(self.picks)) if grown.slot_mask == self.slot_mask else 0
        if kept:
            grown.entries[:kept, :old] = self.entries[:kept]
        for span, first in ((slice(0, kept), old), (slice(kept, count), 0)):
            for batch in batches(len(sketches) - first, 32 * (count + SKETCH_BYTES)):
                rows = range(first, len(sketches))[batch]
                keys = band_keys(sketches[rows.start : rows.stop], picks[span]) & ~grown.slot_mask
                slots = torch.arange(rows.start, rows.stop, device=more.device)
                torch.bitwise_or(keys, slots, out=grown.entries[span, rows.start : rows.stop])
        for batch in batches(count, len(sketches)):
            _sort(grown.entries[batch])
        return grown

    def look_up(
        self, sketches: Tensor, prefixes: Tensor, quotas: Tensor, draws: Draws
    ) -> Candidates:
        """The rows that share a prefix with each query in any band. Where they pass its quota, it gets
        those of each band that share the longest, and among equal keys some from a random place."""
        count, rows = self.entries.shape
        table = BandTable(
            picks=self.picks, entries=self.entries, slot_bits=self.slot_mask.bit_length()
        )
        places = draws.integers(rows, count).to(sketches.device)
        found = kernels.look_up(sketches, table, prefixes, quotas, places, int(quotas.max()))
        return found._replace(slots=found.slots[:, : int(found.taken.max())].contiguous())
