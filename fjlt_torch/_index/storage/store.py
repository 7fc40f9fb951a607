"""The vectors and their ids."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Rows, batches, prefer_huge_pages

MOST_ROWS = 2**30
NEVER = 2**31 - 1  # the expiry of a row that has not been removed
_MOST_UNSORTED = 1024  # of the newest ids


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages where there are any: searches read these tensors at random."""
    try:
        tensor = torch.empty(shape, dtype=dtype, device=device)
    except RuntimeError as error:
        if device.type != "cpu" or "alloc" not in str(error):
            raise
        raise OutOfMemory(f"cannot allocate {math.prod(shape) * dtype.itemsize:,} bytes") from error
    prefer_huge_pages(tensor)
    return tensor


class OutOfMemory(MemoryError, RuntimeError):
    """torch reports a failed allocation as a `RuntimeError`, and Python as a `MemoryError`."""


def copy_rows(target: Tensor, source: Tensor) -> Tensor:
    """`target.copy_(source)`, in pieces between which Ctrl-C is heard."""
    for batch in batches(len(source), source[:1].numel() // 8):
        target[batch] = source[batch]
    return target


class Extent(NamedTuple):
    """What tables need to know of the rows' values, so that a search never has to ask the device."""

    peak: float = 0.0  # the largest size of a coordinate; NaN if one is not a number
    has_zero_row: bool = False

    @classmethod
    def of(cls, rows: Tensor) -> Extent:
        if rows.is_meta or not rows.numel():
            return cls()
        if rows.shape[0] == 1 and rows.is_cpu and rows.dtype == torch.float32:
            peak = float(np.abs(rows.numpy(force=True)).max())
            return cls(peak, peak == 0)
        parts = (rows[batch].float() for batch in batches(len(rows), 8 * rows.shape[1]))
        ends = [torch.stack(part.abs().amax(1).aminmax()) for part in parts]
        least, peak = torch.stack(torch.cat(ends).aminmax()).tolist()
        return cls(peak, least == 0)

    def joined(self, other: Extent) -> Extent:
        return Extent(max(self.peak, other.peak), self.has_zero_row or other.has_zero_row)


class _Run(NamedTuple):
    ids: Tensor  # sorted and distinct
    slots: Tensor


def _sorted_run(ids: Tensor, slots: Tensor) -> _Run:
    ids, order = ids.sort()
    return _Run(ids, slots[order].int())


class Store(NamedTuple):
    """One version of a collection; a change makes another, and leaves this one readable.

    A row's *slot* is its place in the buffers, which successive versions share. A new row is written
    past `used`, where no older version looks. A removed row gets the next version as its expiry.
    """

    vectors: Tensor
    ids: Tensor
    expiry: Tensor
    version: int
    used: int  # slots
    live: int
    next_id: int
    extent: Extent
    runs: tuple[_Run, ...]  # the look-up from id to slot; each is under a quarter of the one before
    sorted_end: int  # the slots from here on are in no run

    @classmethod
    def of(cls, vectors: Tensor, ids: Tensor, next_id: int, extent: Extent | None = None) -> Store:
        """Takes ownership of rows with distinct ids."""
        count = len(ids)
        return cls(
            vectors=vectors,
            ids=ids,
            expiry=torch.full_like(ids, NEVER, dtype=torch.int32),
            version=0,
            used=count,
            live=count,
            next_id=next_id,
            extent=extent or Extent.of(vectors),
            runs=(_sorted_run(ids, torch.arange(count, device=ids.device)),) if count else (),
            sorted_end=count,
        )

    @property
    def device(self) -> torch.device:
        return self.ids.device

    def as_rows(self, metric: str) -> Rows:
        expiry = None if self.live == self.used else self.expiry
        return Rows(
            vectors=self.vectors, ids=self.ids, metric=metric, expiry=expiry, version=self.version
        )

    def alive(self) -> Tensor:
        return self.expiry[: self.used] > self.version

    def live_slots(self) -> Tensor:
        if self.live == self.used:
            return torch.arange(self.used, dtype=torch.int32, device=self.device)
        return self.alive().nonzero()[:, 0].int()

    def _unsorted_run(self) -> _Run:
        slots = torch.arange(self.sorted_end, self.used, device=self.device)
        slots = slots[self.expiry[slots] > self.version]
        return _sorted_run(self.ids[slots], slots)

    def find(self, ids: Tensor) -> Tensor:
        """The slot of each id, or -1."""
        found = torch.full_like(ids, -1, dtype=torch.int32)
        for known, slots in (*self.runs, self._unsorted_run()):
            if len(known):
                at = torch.searchsorted(known, ids.contiguous()).clamp_(max=len(known) - 1)
                there = (known[at] == ids) & (self.expiry[slots[at]] > self.version)
                found = torch.where(there, slots[at], found)
        return found

    def find_one(self, id: int) -> int:
        """The same for one id. On the CPU it takes a tenth of the time."""
        if not 0 <= id < self.next_id:
            return -1
        if not self.ids.is_cpu:
            return int(self.find(self.ids.new_tensor([id])))
        expiry = self.expiry.numpy()
        for known, slots in self.runs:
            array = known.numpy()
            at = array.searchsorted(id)
            if (
                at < len(array)
                and array[at] == id
                and expiry[slot := slots.numpy()[at]] > self.version
            ):
                return int(slot)
        matches = (
            np.flatnonzero(self.ids.numpy()[self.sorted_end : self.used] == id) + self.sorted_end
        )
        return next((int(slot) for slot in matches if expiry[slot] > self.version), -1)

    def with_rows(self, rows: Tensor, ids: Tensor, largest_id: int, extent: Extent) -> Store:
        """Adds rows whose ids are distinct and new. The buffer takes their dtype if it is wider."""
        first = self.used
        end = first + rows.shape[0]
        if end == first:
            return self
        grown = self
        dtype = (
            rows.dtype if not first or rows.itemsize > self.vectors.itemsize else self.vectors.dtype
        )
        if end > self.ids.shape[0] or dtype != self.vectors.dtype:
            grown = self._grown(max(end, first + first // 8 + 16), dtype)
        if end - first < 1024:
            grown.vectors[first:end] = rows
        else:
            copy_rows(grown.vectors[first:end], rows)
        grown.ids[first:end] = ids
        grown = grown._replace(
            used=end,
            live=self.live + end - first,
            next_id=max(self.next_id, largest_id + 1),
            extent=self.extent.joined(extent),
        )
        return grown._sorted() if end - self.sorted_end > _MOST_UNSORTED else grown

    def _sorted(self) -> Store:
        runs = list(self.runs)
        slots = torch.arange(self.sorted_end, self.used, dtype=torch.int32, device=self.device)
        while runs and len(runs[-1].ids) <= 4 * len(slots):
            slots = torch.cat([runs.pop().slots, slots])
        slots = slots[self.expiry[slots] > self.version]
        return self._replace(
            runs=(*runs, _sorted_run(self.ids[slots], slots)), sorted_end=self.used
        )

    def _grown(self, capacity: int, dtype: torch.dtype) -> Store:
        vectors = allocate((capacity, self.vectors.shape[1]), dtype, self.device)
        ids = self.ids.new_zeros(capacity)
        expiry = self.expiry.new_full((capacity,), NEVER)
        for new, old in ((vectors, self.vectors), (ids, self.ids), (expiry, self.expiry)):
            copy_rows(new[: self.used], old[: self.used])
        return self._replace(vectors=vectors, ids=ids, expiry=expiry)

    def without(self, slots: Tensor | int) -> Store:
        """Removes distinct live slots. If the result is not kept, `undo` must follow."""
        count = 1 if isinstance(slots, int) else len(slots)
        if not count:
            return self
        self.expiry[slots] = self.version + 1
        return self._replace(version=self.version + 1, live=self.live - count)

    def undo(self) -> None:
        """Takes back the removals of any later version."""
        self.expiry.masked_fill_(self.expiry > self.version, NEVER)

    def live_rows(self) -> tuple[Tensor, Tensor]:
        """The vectors and ids that are not removed, in slot order. They may be views."""
        if self.live == self.used:
            return self.vectors[: self.used], self.ids[: self.used]
        slots = self.live_slots()
        vectors = allocate((self.live, self.vectors.shape[1]), self.vectors.dtype, self.device)
        for batch in batches(self.live, vectors.shape[1] // 8):
            torch.index_select(self.vectors, 0, slots[batch], out=vectors[batch])
        return vectors, self.ids[slots]
