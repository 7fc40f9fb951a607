"""How many tables a paper's index has, and keeping them as its rows grow."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch

from fjlt_kernels import MOST_BANDS, bytes_held
from fjlt_torch._papers.bands import MISS, SKETCH_BYTES, key_bits

# A row can be missed at the level that suits its distance, and at the next. All the others together
# count as one more.
RISKY_LEVELS = 3
USUAL_LEVELS = 7  # The queries of a real collection reach five to seven.
FEWEST_BANDS = 4  # of a structure
_T = TypeVar("_T")


class Plan(NamedTuple):
    structures: int  # at each level: KOR's M
    bands: int  # of each structure
    covered: int  # The rows from here on are too few to merge in yet, and are measured directly.

    @classmethod
    def of(cls, rows: int, eps: float, log_chance: float) -> Plan:
        """For a query that may fail with this log of a chance."""
        structures = math.ceil((log_chance - math.log(RISKY_LEVELS)) / math.log(MISS))
        step = 2 ** max(0, rows.bit_length() // 2 - 3)
        bands = min(max(FEWEST_BANDS, 2 * round(rows ** (1 / (1 + eps)) / 32)), MOST_BANDS)
        return cls(structures=structures, bands=bands, covered=rows - rows % step)

    @property
    def key_bits(self) -> int:
        return key_bits(self.covered)

    def bytes(self, each_structure: float) -> float:
        per_table = self.covered * (8 * self.bands + SKETCH_BYTES) + each_structure
        return USUAL_LEVELS * self.structures * per_table


def memory_for_tables(device: torch.device) -> float:
    """Half of the device's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    known = hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2 if known else math.inf


class Tables:
    """What searches have needed so far, for every version of an index. Its lock guards this.

    The papers make a table for every radius in advance. Here each is drawn from the seed when a search
    first reaches it, which gives the same table.
    """

    def __init__(self) -> None:
        self._drawn: dict[Hashable, Any] = {}
        self._grown: dict[Hashable, tuple[Hashable, Any]] = {}

    def drawn(self, key: Hashable, draw: Callable[[], _T]) -> _T:
        """Something that does not depend on the rows."""
        if key not in self._drawn:
            self._drawn[key] = draw()
        return self._drawn[key]

    def grown(self, key: Hashable, size: Hashable, grow: Callable[[_T | None], _T]) -> _T:
        """Something that `grow` brings up to this size, from what it gave last."""
        known, value = self._grown.get(key, (None, None))
        if known != size:
            value = grow(value)
        self._grown.pop(key, None)
        self._grown[key] = size, value
        return value

    def trim(self, most_bytes: float) -> bool:
        """Lets the least recently used go until the rest fit, and returns whether any went."""
        count = len(self._grown)
        while len(self._grown) > 1 and self.nbytes > most_bytes:
            del self._grown[next(iter(self._grown))]
        return len(self._grown) < count

    @property
    def nbytes(self) -> int:
        return bytes_held(tuple(value for _, value in self._grown.values()))
