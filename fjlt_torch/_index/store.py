"""The vectors and their ids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import backend, run

MOST_ROWS = 2**30


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages where there are any: searches read these tensors at random."""
    tensor = torch.empty(shape, dtype=dtype, device=device)
    if tensor.numel() and backend(device) == "cpu":
        run("prefer_huge", tensor.view(-1).view(torch.uint8))
    return tensor


def distinct(slots: Tensor) -> Tensor:
    """Each row's slots, with -1 in place of repeats."""
    slots = slots.sort(1).values
    slots[:, 1:].masked_fill_(slots.diff() == 0, -1)
    return slots


class _Run(NamedTuple):
    ids: Tensor  # sorted
    slots: Tensor


def _sorted_run(ids: Tensor, slots: Tensor) -> _Run:
    ids, order = ids.sort()
    return _Run(ids, slots[order].int())


@dataclass(frozen=True)
class Store:
    """One version of a collection; a change makes another, and leaves this one readable.

    A row's *slot* is its place in the buffers. Successive versions share the buffers: a new row is
    written past `count`, where no older version looks.
    """

    vectors: Tensor
    ids: Tensor
    alive: Tensor
    count: int  # slots in use
    live: int
    next_id: int
    runs: tuple[_Run, ...]  # the look-up from id to slot; each is under a quarter of the one before

    @classmethod
    def of(cls, vectors: Tensor, ids: Tensor, next_id: int) -> Store:
        """Takes ownership of rows with distinct ids."""
        runs = (_sorted_run(ids, torch.arange(len(ids), device=ids.device)),) if len(ids) else ()
        alive = torch.ones_like(ids, dtype=torch.bool)
        return cls(vectors, ids, alive, len(ids), len(ids), next_id, runs)

    @property
    def device(self) -> torch.device:
        return self.ids.device

    def live_slots(self, start: int = 0) -> Tensor:
        if self.live == self.count:
            return torch.arange(start, self.count, dtype=torch.int32, device=self.device)
        return (self.alive[start : self.count].nonzero()[:, 0] + start).int()

    def find(self, ids: Tensor) -> Tensor:
        """The slot of each id, or -1."""
        found = torch.full_like(ids, -1, dtype=torch.int32)
        for known, slots in self.runs:
            at = torch.searchsorted(known, ids.contiguous()).clamp_(max=len(known) - 1)
            found = torch.where((known[at] == ids) & self.alive[slots[at]], slots[at], found)
        return found

    def with_rows(self, rows: Tensor, ids: Tensor) -> Store:
        """Adds rows whose ids are distinct and new."""
        first, end = self.count, self.count + len(rows)
        if end == first:
            return self
        if end > MOST_ROWS:
            raise ValueError(f"the index would hold {end:,} rows, past the limit of {MOST_ROWS:,}")
        grown = self if end <= len(self.ids) else self._grown(max(end, first + first // 8 + 16))
        grown.vectors[first:end], grown.ids[first:end] = rows, ids

        runs, slots = list(self.runs), torch.arange(first, end, device=self.device)
        merged = ids
        while runs and len(runs[-1].ids) <= 4 * len(merged):
            older = runs.pop()
            kept = self.alive[older.slots]
            merged, slots = (
                torch.cat([older.ids[kept], merged]),
                torch.cat([older.slots[kept], slots]),
            )
        return replace(
            grown,
            count=end,
            live=self.live + len(rows),
            next_id=max(self.next_id, int(ids.max()) + 1),
            runs=(*runs, _sorted_run(merged, slots)),
        )

    def _grown(self, capacity: int) -> Store:
        vectors = allocate((capacity, self.vectors.shape[1]), self.vectors.dtype, self.device)
        ids, alive = self.ids.new_zeros(capacity), self.alive.new_ones(capacity)
        for new, old in ((vectors, self.vectors), (ids, self.ids), (alive, self.alive)):
            new[: self.count] = old[: self.count]
        return replace(self, vectors=vectors, ids=ids, alive=alive)

    def without(self, slots: Tensor) -> Store:
        """Marks distinct live slots as removed."""
        if len(slots) == 0:
            return self
        alive = self.alive.clone()
        alive[slots] = False
        return replace(self, alive=alive, live=self.live - len(slots))

    def live_rows(self) -> tuple[Tensor, Tensor]:
        """The vectors and ids that are not removed, in slot order. They may be views."""
        if self.live == self.count:
            return self.vectors[: self.count], self.ids[: self.count]
        slots = self.live_slots()
        vectors = allocate((self.live, self.vectors.shape[1]), self.vectors.dtype, self.device)
        return torch.index_select(self.vectors, 0, slots, out=vectors), self.ids[slots]

    def nearest(self, queries: Tensor, slots: Tensor, metric: str, k: int) -> tuple[Tensor, Tensor]:
        """The true k nearest among `slots`: a row of them for each query, or one for all."""
        return run("rescore", queries, self.vectors, self.ids, slots, metric, k)
