"""What `Index` needs of a static table over some of its rows."""

from __future__ import annotations

import abc
import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from fjlt_kernels.tables import Centres
from fjlt_torch._index.clustering import lloyd
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.store import Store
from fjlt_torch._random import Draws

Found = tuple[Tensor, Tensor]  # distances and ids
_S = TypeVar("_S", bound="Segment")

DECAY = 3.0  # Plan.decay. On images, sentences and descriptors alike, 2 to 4 scan the fewest rows.
ROUNDS = 8  # of k-means
_SAMPLE_PER_CELL = 96
_MOST_HELD_OUT = 16_384


class Effort(NamedTuple):
    """The settings that calibration chooses."""

    budget: float  # as in Plan
    sigmas: float  # of the estimates' noise that candidates are allowed
    keep: int


class Split(NamedTuple):
    """Slots that centres are fitted to, and others that stand in for unseen queries."""

    cells: int
    training: Tensor
    held_out: Tensor

    @classmethod
    def draw(cls, slots: Tensor, cells_per_root: float, draws: Draws) -> Split:
        count = len(slots)
        cells = max(1, min(round(cells_per_root * math.sqrt(count)), count // 96))
        held = min(count // 4, _MOST_HELD_OUT)
        chosen = slots[draws.sample(count, held + _SAMPLE_PER_CELL * cells).to(slots.device)]
        return cls(cells, chosen[held:], chosen[:held].clone())

    def progress(self, rows: int, copied: float = 0.0) -> Progress:
        return Progress(
            "building the index", ROUNDS * len(self.training) + int((2 + copied) * rows)
        )

    def centres(self, training: Tensor, draws: Draws, progress: Progress) -> Centres:
        """Centres for the training rows. A random start gives dense regions more cells."""
        rounds = ROUNDS if self.cells > 1 else 1
        return lloyd(training, training[: self.cells], rounds, draws, progress, least=4)


@dataclass(frozen=True)
class Segment(abc.ABC):
    held_out: Tensor
    query_dtype: ClassVar[torch.dtype] = torch.float32

    @property
    @abc.abstractmethod
    def slots(self) -> Tensor:
        """The slots of its rows, and -1s."""

    @property
    @abc.abstractmethod
    def sizes(self) -> Tensor:
        """The rows in each cell."""

    @abc.abstractmethod
    def renumbered(self: _S, slots: Tensor, erase: bool = False) -> _S:
        """With `slots[s]` for each slot s. -1 drops a row, and with `erase` its codes too."""

    @abc.abstractmethod
    def approximate(self, queries: Tensor, store: Store, k: int, effort: Effort) -> Found:
        """The k nearest that this effort finds, with no host synchronisation."""

    @abc.abstractmethod
    def thorough(self, queries: Tensor, store: Store, k: int, bounds: Tensor) -> Found:
        """The k nearest within `bounds`, from every cell, with no host synchronisation."""

    @abc.abstractmethod
    def certain(
        self, queries: Tensor, store: Store, k: int, bounds: Tensor | None, eps: float, delta: float
    ) -> Found:
        """The k nearest to within 1 + eps. Rows beyond `bounds` may be left out."""

    @abc.abstractmethod
    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Its tensors and its numbers, for saving."""

    @cached_property
    def _fewest_rows(self) -> list[int]:
        """The fewest rows that 1, 2, ... cells which are not empty can hold."""
        return self.sizes[self.sizes > 0].sort().values.cumsum(0).tolist()

    def __len__(self) -> int:
        return self._fewest_rows[-1] if self._fewest_rows else 0

    def live_slots(self) -> Tensor:
        return self.slots[self.slots >= 0].sort().values

    def fewest_kept(self, k: int) -> int:
        """The room for candidates that calibration starts from."""
        return 2 * k + 10

    def first_probe(self, k: int) -> tuple[int, int]:
        """`Plan`'s first_rows and first_cells: enough for k rows, whichever cells are nearest."""
        rows, sums = 4 * k + 32, self._fewest_rows
        typical = math.ceil(2 * rows * len(sums) / max(1, len(self)))
        return rows, max(1, min(len(sums), max(typical, bisect.bisect_left(sums, k) + 1)))


def look_up(table: Tensor, slots: Tensor) -> Tensor:
    """`table[slots]`, where -1 stays -1."""
    return table[slots.clamp(min=0)].masked_fill_(slots < 0, -1)


def in_batches(search: Callable[[slice], Found], parts: list[slice]) -> Found:
    if len(parts) == 1:
        return search(parts[0])
    distances, ids = zip(*map(search, parts), strict=True)
    return torch.cat(distances), torch.cat(ids)
