"""The vectors and their ids."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Rows, batches, decode
from fjlt_torch._index.storage.buffers import allocate, copy_rows, extended
from fjlt_torch._index.storage.lookup import Run, ascends
from fjlt_torch._index.storage.packing import Packing

MOST_ROWS = 2**30
NEVER = 2**31 - 1  # the expiry of a row that has not been removed
_MOST_UNSORTED = 1024  # of the newest ids


class Extent(NamedTuple):
    """What tables need to know of the rows' values, so that a search never has to ask the device."""

    peak: float = 0.0  # the largest size of a coordinate; NaN if one is not a number
    has_zero_row: bool = False

    @classmethod
    def of(cls, rows: Tensor) -> Extent:
        if rows.is_meta or not rows.numel():
            return cls()
        if rows.shape[0] == 1 and rows.is_cpu and rows.dtype == torch.float32:
            return cls.of_sizes(np.abs(rows.numpy(force=True)))
        whole = rows.dtype == torch.float32 and not rows.is_cpu  # No copy, and no cache to fit.
        each = 1 if whole else 8 * rows.shape[1]
        parts = (rows[batch].float() for batch in batches(len(rows), each))
        ends = [torch.stack(part.amax(1).maximum(-part.amin(1)).aminmax()) for part in parts]
        least, peak = torch.stack(torch.cat(ends).aminmax()).abs().tolist()
        return cls(peak, least == 0)

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> Extent:
        """That of one row, from its absolute values."""
        peak = sizes.item(sizes.argmax())
        return cls(peak, peak == 0)

    def joined(self, other: Extent) -> Extent:
        return Extent(max(self.peak, other.peak), self.has_zero_row or other.has_zero_row)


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
    runs: tuple[Run, ...]  # the look-up from id to slot; each is under a quarter of the one before
    sorted_end: int  # the slots from here on are in no run
    packing: Packing | None = None  # if the vectors are packed

    @classmethod
    def of(
        cls,
        vectors: Tensor,
        ids: Tensor,
        next_id: int,
        extent: Extent | None = None,
        packing: Packing | None = None,
    ) -> Store:
        """Takes ownership of rows with distinct ids."""
        count = len(ids)
        store = cls(
            vectors=vectors,
            ids=ids,
            expiry=torch.full_like(ids, NEVER, dtype=torch.int32),
            version=0,
            used=count,
            live=count,
            next_id=next_id,
            extent=extent or Extent.of(vectors),
            runs=(),
            sorted_end=0,
            packing=packing,
        )
        return store._sorted() if count else store

    @property
    def dim(self) -> int:
        """The width of the rows that `take` gives."""
        return (self.packing.codebook.centres if self.packing else self.vectors).shape[1]

    def take(self, slots: Tensor | slice) -> Tensor:
        """The rows in these slots, as searches measure them: packed ones are decoded, and rotated."""
        rows = (
            self.vectors[slots].contiguous()
            if isinstance(slots, slice)
            else self.vectors.index_select(0, slots)
        )
        return decode(rows, self.packing.codebook) if self.packing else rows

    def rotated(self, queries: Tensor) -> Tensor:
        """Queries in the coordinates of `take`."""
        return self.packing.rotated(queries) if self.packing else queries

    def originals(self, slots: Tensor) -> Tensor:
        """Copies of the rows in these slots, in the coordinates that they were added in."""
        rows = self.vectors.index_select(0, slots)
        return self.packing.unpacked(rows) if self.packing else rows

    @property
    def device(self) -> torch.device:
        return self.ids.device

    def as_rows(self, metric: str) -> Rows:
        expiry = None if self.live == self.used else self.expiry
        return Rows(
            vectors=self.vectors,
            ids=self.ids,
            metric=metric,
            expiry=expiry,
            version=self.version,
            codebook=self.packing and self.packing.codebook,
        )

    def alive(self) -> Tensor:
        return self.expiry[: self.used] > self.version

    def live_slots(self) -> Tensor:
        if self.live == self.used:
            return torch.arange(self.used, dtype=torch.int32, device=self.device)
        return self.alive().nonzero()[:, 0].int()

    def _run_of(self, slots: Tensor) -> Run:
        live = slots[self.expiry[slots] > self.version]
        return Run.sorting(self.ids, live, 16 if self.packing else 1)

    def find(self, ids: Tensor) -> Tensor:
        """The slot of each id, or -1."""
        found = torch.full_like(ids, -1, dtype=torch.int32)
        runs = self.runs
        if self.sorted_end < self.used:
            runs += (self._run_of(Run(range(self.sorted_end, self.used)).listed(self.device)),)
        for run in runs:
            if len(run.slots):
                slots = run.candidates(self.ids, ids.contiguous())
                there = (self.ids[slots] == ids) & (self.expiry[slots] > self.version)
                found = torch.where(there, slots, found)
        return found

    def find_one(self, id: int) -> int:
        """The same for one id. On the CPU it takes a tenth of the time."""
        if not 0 <= id < self.next_id:
            return -1
        if not self.ids.is_cpu:
            return int(self.find(self.ids.new_tensor([id])))
        expiry = self.expiry.numpy()
        ids = self.ids.numpy()
        for run in self.runs:
            slot = run.candidate(ids, id)
            if ids[slot] == id and expiry[slot] > self.version:
                return slot
        matches = np.flatnonzero(ids[self.sorted_end : self.used] == id) + self.sorted_end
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
            grown = self._grown(max(end, first + first // (64 if self.packing else 8) + 16), dtype)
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

    def with_row(self, row: np.ndarray, id: int) -> Store | None:
        """`with_rows` for one float32 row of a float32 collection on the CPU, at a third of the cost.
        None if it takes more than a copy: more room, a wider dtype, sorting, or an error."""
        slot = self.used
        ids = self.ids.numpy()
        if not 0 < slot < min(len(ids), MOST_ROWS) or slot - self.sorted_end >= _MOST_UNSORTED:
            return None
        sizes = np.abs(row)
        extent = Extent.of_sizes(sizes)
        place = self.vectors.numpy()[slot]
        as_bytes = place.itemsize == 1
        if not extent.peak < (256 if as_bytes else math.inf):
            return None
        place[:] = sizes if as_bytes else row
        if as_bytes and np.count_nonzero(place != row):
            return None
        ids[slot] = id
        return self._replace(
            used=slot + 1,
            live=self.live + 1,
            next_id=max(self.next_id, id + 1),
            extent=self.extent.joined(extent),
        )

    def _sorted(self) -> Store:
        runs = list(self.runs)
        merged = [Run(range(self.sorted_end, self.used))]
        while runs and len(runs[-1].slots) <= 4 * sum(len(run.slots) for run in merged):
            merged.append(runs.pop())
        starts = [run.slots.start if isinstance(run.slots, range) else -1 for run in merged]
        first = min(starts)
        if first >= 0 and ascends(self.ids[first : self.used]):
            run = Run(range(first, self.used))
        else:
            run = self._run_of(torch.cat([run.listed(self.device) for run in merged]))
        return self._replace(
            runs=(*runs, run) if len(run.slots) else tuple(runs), sorted_end=self.used
        )

    def _grown(self, capacity: int, dtype: torch.dtype) -> Store:
        if dtype == self.vectors.dtype:
            vectors = extended(self.vectors, self.used, capacity, self.packing is not None)
        else:
            vectors = allocate((capacity, self.vectors.shape[1]), dtype, self.device)
            copy_rows(vectors[: self.used], self.vectors[: self.used])
        ids = extended(self.ids, self.used, capacity, self.packing is not None)
        expiry = extended(self.expiry, self.used, capacity, self.packing is not None)
        ids[self.used :] = 0
        expiry[self.used :] = NEVER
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

    def compacted(self) -> Store:
        """Without the removed rows, and the centres that only those had."""
        vectors, ids = self.live_rows()
        if self.packing is None:
            return Store.of(vectors, ids, self.next_id)
        return Store.of(vectors, ids, self.next_id, self.extent, self.packing.trimmed(vectors))
