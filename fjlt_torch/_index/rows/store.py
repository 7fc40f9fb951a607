"""The vectors and their ids."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import MISSING, Rows, batches, decode, map_tensors, to_device
from fjlt_torch._buffers import allocate, copy_rows, extended, grows_in_place
from fjlt_torch._checks import Device
from fjlt_torch._convert.extent import Extent
from fjlt_torch._convert.id_filters import IdSpace
from fjlt_torch._convert.ids import Ids, unknown_id
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.rows.attributes import Attributes, Column
from fjlt_torch._index.rows.lookup import Run, ascends
from fjlt_torch._index.rows.packing import Packing
from fjlt_torch._index.rows.strings import Strings

MOST_ROWS = 2**30
NEVER = 2**31 - 1  # the expiry of a row that has not been removed
_MOST_UNSORTED = 1024  # of the newest ids
_GROWTH = 1 / 8  # of a buffer that must be copied to grow
_GROWTH_IN_PLACE = 1 / 64


class Ledger:
    """The ids of a store on a GPU, as a store of no width on the host. Writes consult it, and so need
    not wait for the GPU. It is no record, so that moving a store's tensors leaves it alone."""

    def __init__(self, store: Store) -> None:
        self.store = store


class WideRows(NamedTuple):
    """The rows in float64. `precision.py` says when a store has them."""

    rows: Tensor  # by slot
    # What was subtracted from each row before it was rounded. It is None while the rounding does not matter.
    origin: Tensor | None = None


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
    metric: Metric
    packing: Packing | None = None  # if the vectors are packed
    ledger: Ledger | None = None
    keys: Strings | None = None  # the string id of each slot
    attributes: Attributes | None = None
    # Whether the user chose a dtype or bits, and otherwise whether any row has lost digits to float32.
    rounding: Literal["chosen", "none", "harmless"] = "chosen"
    wide: WideRows | None = None
    merged_error: float = (
        0.0  # how far rows from another index had already been from their originals
    )

    @classmethod
    def empty(cls, width: int, dtype: torch.dtype, metric: Metric, device: Device) -> Store:
        vectors = torch.empty((0, width), dtype=dtype, device=device)
        return cls.of(vectors, vectors.new_empty(0, dtype=torch.int64), 0, metric)

    @classmethod
    def of(
        cls,
        vectors: Tensor,
        ids: Tensor,
        next_id: int,
        metric: Metric,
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
            metric=metric,
            packing=packing,
        )
        if grows_in_place(vectors):
            store = store._replace(expiry=extended(store.expiry, count, count, True))
        store = store.moved(lambda tensor: tensor)
        return store._sorted() if count else store

    def moved(self, move: Callable[[Tensor], Tensor]) -> Store:
        store = map_tensors(self._replace(ledger=None), move)
        if store.ids.is_cpu or store.ids.is_meta:
            return store
        bare = self._replace(
            vectors=self.vectors[:, :0],
            packing=None,
            ledger=None,
            keys=None,
            attributes=None,
            wide=None,
        )
        bare = self.ledger.store if self.ledger else bare
        return store._replace(ledger=Ledger(map_tensors(bare, lambda t: t.to("cpu", copy=True))))

    @property
    def on_host(self) -> Store:
        """A store with the same ids and slots, in which `find` takes CPU tensors."""
        return self.ledger.store if self.ledger else self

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

    @property
    def is_wide(self) -> bool:
        """Whether the answers come from the rows in float64."""
        return self.wide is not None and self.wide.origin is not None

    def transformed(self, queries: Tensor) -> Tensor:
        """Queries in the coordinates of `take`."""
        if self.wide is not None and self.wide.origin is not None:
            queries = queries - self.wide.origin
        if queries.dtype is torch.float64:
            queries = queries.float()
        return self.packing.rotated(queries) if self.packing else queries

    def reconstruct(self, slots: Tensor) -> Tensor:
        """Copies of the rows in these slots, in the coordinates that they were added in."""
        if self.wide is not None and self.is_wide:
            return self.wide.rows.index_select(0, slots)
        rows = self.vectors.index_select(0, slots)
        return self.packing.unpacked(rows) if self.packing else rows

    @property
    def device(self) -> torch.device:
        return self.ids.device

    def as_rows(self) -> Rows:
        expiry = None if self.live == self.used else self.expiry
        codebook = self.packing and self.packing.codebook
        return Rows(self.vectors, self.ids, self.metric.name, expiry, self.version, codebook)

    def alive(self) -> Tensor:
        return self.expiry[: self.used] > self.version

    def live_slots(self) -> Tensor:
        if self.live == self.used:
            return torch.arange(self.used, dtype=torch.int32, device=self.device)
        return self.alive().nonzero()[:, 0].int()

    def live_ids(self) -> Tensor:
        return self.ids[self.live_slots()]

    def slots_by_id(self) -> Tensor:
        """The live slots, in the order of their ids."""
        slots = self.live_slots()
        return slots[self.ids[slots].argsort()]

    def id_space(self) -> IdSpace:
        takes_strings = self.keys is not None or not self.used
        return IdSpace(
            self.live, self.next_id, self.on_host.live_ids, self.ids_of if takes_strings else None
        )

    def slots_of(self, ids: Ids, takes_padding: bool = False) -> Tensor:
        """Raises `KeyError` for an unknown id. Padding, if it is taken, gets -1.

        The slots are on the device of the ids, which is the host for strings.
        """
        if isinstance(ids, Tensor):
            slots = (self.on_host if ids.is_cpu else self).find(ids)
            is_unknown = (slots < 0) & (ids != -1) if takes_padding else slots < 0
            unknown = ids[is_unknown][:1].tolist()
        else:
            slots = self.find_keys(ids)
            unknown = [
                key for key in ids[slots.numpy() < 0] if key is not None or not takes_padding
            ]
        if unknown:
            raise unknown_id(unknown[0])
        return slots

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
        """The same for one id, in a tenth of the time."""
        if not 0 <= id < self.next_id:
            return -1
        if self.ledger:
            return self.ledger.store.find_one(id)
        expiry = self.expiry.numpy()
        ids = self.ids.numpy()
        for run in self.runs:
            slot = run.candidate(ids, id)
            if ids[slot] == id and expiry[slot] > self.version:
                return slot
        matches = np.flatnonzero(ids[self.sorted_end : self.used] == id) + self.sorted_end
        return next((int(slot) for slot in matches if expiry[slot] > self.version), -1)

    def find_keys(self, keys: np.ndarray) -> Tensor:
        """The slot of each string id, or -1, on the CPU. None counts as a string that no row has."""
        if self.keys is None and self.used:
            raise TypeError("the ids given are strings, but this index has integer ids")
        slots, is_key = np.full(keys.shape, -1, np.int32), np.not_equal(keys, None)  # type: ignore[call-overload]
        if self.keys is not None:
            slots[is_key] = self.keys.find(
                keys[is_key].tolist(), self.on_host.expiry.numpy(), self.version
            )
        return torch.from_numpy(slots)

    def ids_of(self, keys: np.ndarray) -> Tensor:
        """The integer id of each string id, or -1, on the CPU."""
        slots = self.find_keys(keys)
        ids = slots.long()
        ids[slots >= 0] = self.on_host.ids[slots[slots >= 0]]
        return ids

    def with_attributes(
        self,
        first: int,
        columns: tuple[Column, ...],
        codes: dict[int, Tensor],
        sources: Tensor | None,
    ) -> Store:
        """Sets those of the newest rows, from slot `first` on. A row that replaces the one in its slot
        of `sources` keeps what that had, in the columns for which no `codes` are given."""
        if not columns:
            return self
        matrix = (
            self.ids.new_empty((len(self.ids), 0))
            if self.attributes is None
            else self.attributes.codes
        )
        if matrix.shape[1] < len(columns):
            matrix = pad(matrix, (0, len(columns) - matrix.shape[1]), value=MISSING)
        new = matrix[first : self.used]
        if sources is not None and len(codes) < len(columns):
            sources = to_device(sources, self.device)
            new.copy_(
                matrix.index_select(0, sources.clamp(min=0)).masked_fill_(
                    sources[:, None] < 0, MISSING
                )
            )
        for place, column in codes.items():
            new[:, place] = to_device(column.contiguous(), self.device)
        old = self.attributes or Attributes(matrix, columns)
        return self._replace(attributes=old._replace(codes=matrix, columns=columns))

    def edited(self, slots: Tensor, columns: tuple[Column, ...], codes: dict[int, Tensor]) -> Store:
        """The next version, with other attributes in some distinct slots of the host."""
        old = self.attributes or Attributes(self.ids.new_empty((len(self.ids), 0)), ())
        return self._replace(
            attributes=old.edited(self.used, slots, columns, codes),
            version=self.version + 1,
            ledger=self.ledger and Ledger(self.ledger.store._replace(version=self.version + 1)),
        )

    def with_rows(self, rows: Tensor, ids: Tensor, largest_id: int, extent: Extent) -> Store:
        """Adds rows whose ids are distinct and new. The buffer takes their dtype if it is wider."""
        first = self.used
        end = first + rows.shape[0]
        if end == first:
            return self
        is_wider = not first or rows.itemsize > self.vectors.itemsize
        grown = self.with_room(end - first, rows.dtype if is_wider else self.vectors.dtype)
        if end - first < 1024:
            grown.vectors[first:end] = rows
        else:
            copy_rows(grown.vectors[first:end], rows)
        grown.ids[first:end] = to_device(ids, self.device)
        if grown.attributes is not None:
            grown.attributes.codes[first:end].fill_(MISSING)
        grown = grown._replace(
            used=end,
            live=self.live + end - first,
            next_id=max(self.next_id, largest_id + 1),
            extent=self.extent.joined(extent),
        )
        if self.ledger:
            host = self.ledger.store
            nothing = host.vectors.new_empty((len(ids), 0))
            return grown._following(host.with_rows(nothing, ids.cpu(), largest_id, extent))
        return grown._sorted() if end - self.sorted_end > _MOST_UNSORTED else grown

    def _following(self, host: Store) -> Store:
        """With the next version of its ledger, and a copy of the runs that are new in it."""
        known = dict(zip(map(id, self.on_host.runs), self.runs, strict=True))
        runs = tuple(
            known.get(id(run)) or map_tensors(run, lambda tensor: to_device(tensor, self.device))
            for run in host.runs
        )
        return self._replace(runs=runs, sorted_end=host.sorted_end, ledger=Ledger(host))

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
        if self.ledger:
            return self._following(self.ledger.store._sorted())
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

    def capacity_for(self, count: int) -> int:
        """The slots that the buffers need for so many more rows, with room to spare if they must grow."""
        if self.used + count <= self.ids.shape[0]:
            return self.ids.shape[0]
        growth = _GROWTH_IN_PLACE if self.packing or grows_in_place(self.vectors) else _GROWTH
        return self.used + max(count, int(growth * self.used) + 16)

    def with_room(self, count: int, dtype: torch.dtype | None = None) -> Store:
        """With buffers that can take so many more rows, of this dtype."""
        capacity, dtype = self.capacity_for(count), dtype or self.vectors.dtype
        if capacity == self.ids.shape[0] and dtype == self.vectors.dtype:
            return self
        in_place = self.packing is not None
        if dtype == self.vectors.dtype:
            vectors = extended(self.vectors, self.used, capacity, in_place)
        else:
            vectors = allocate((capacity, self.vectors.shape[1]), dtype, self.device)
            copy_rows(vectors[: self.used], self.vectors[: self.used])
        return self.around(vectors)

    def around(self, vectors: Tensor) -> Store:
        """With this buffer, which starts with the same rows, and other buffers of its length."""
        in_place = self.packing is not None
        ids = extended(self.ids, self.used, len(vectors), in_place)
        expiry = extended(self.expiry, self.used, len(vectors), in_place)
        ids[self.used :] = 0
        expiry[self.used :] = NEVER
        attributes = self.attributes and self.attributes._replace(
            codes=extended(self.attributes.codes, self.used, len(vectors), in_place), turns=None
        )
        wide = self.wide and self.wide._replace(
            rows=extended(self.wide.rows, self.used, len(vectors), False)
        )
        return self._replace(
            vectors=vectors, ids=ids, expiry=expiry, attributes=attributes, wide=wide
        )

    def without(self, slots: Tensor | int) -> Store:
        """Removes distinct live slots. If the result is not kept, `undo` must follow."""
        count = 1 if isinstance(slots, int) else len(slots)
        if not count:
            return self
        ledger = self.ledger
        if ledger:
            slots = torch.tensor([slots], device="cpu") if isinstance(slots, int) else slots
            ledger = Ledger(ledger.store.without(slots.cpu()))
            self.expiry.index_fill_(0, to_device(slots.long(), self.device), self.version + 1)
        else:
            self.expiry[slots] = self.version + 1
        return self._replace(version=self.version + 1, live=self.live - count, ledger=ledger)

    def undo(self) -> None:
        """Takes back the removals of any later version."""
        self.expiry.masked_fill_(self.expiry > self.version, NEVER)
        if self.ledger:
            self.ledger.store.undo()

    def live_rows(self, spare: int = 0) -> tuple[Tensor, Tensor]:
        """The vectors and ids that are not removed, in slot order. They may be views. A copy of the
        vectors ends with `spare` rows that are not filled in."""
        if self.live == self.used:
            return self.vectors[: self.used], self.ids[: self.used]
        slots, width = self.live_slots(), self.vectors.shape[1]
        vectors = allocate((self.live + spare, width), self.vectors.dtype, self.device)
        for batch in batches(self.live, width // 8):
            torch.index_select(self.vectors, 0, slots[batch], out=vectors[: self.live][batch])
        return vectors, self.ids[slots]

    def live_labels(self) -> tuple[Strings | None, Attributes | None]:
        """The string ids and the attributes of `live_rows`."""
        keys, attributes = self.keys, self.attributes
        if self.live == self.used and not (attributes and attributes.is_edited):
            return keys, attributes and attributes._replace(codes=attributes.codes[: self.used])
        if keys is not None and self.live < self.used:
            keys = keys.selected(self.on_host.live_slots().numpy().astype(np.int64))
        return keys, attributes and attributes.selected(self.live_slots())

    def live_wide_rows(self) -> WideRows | None:
        """Those of `live_rows`."""
        if self.wide is None:
            return None
        slots = slice(self.used) if self.live == self.used else self.live_slots()
        return self.wide._replace(rows=self.wide.rows[slots])

    def compacted(self, spare: int = 0) -> Store:
        """Without the removed rows and the centres that only those had, and with room for `spare` more."""
        vectors, ids = self.live_rows(spare)
        rows = vectors[: len(ids)]
        packing = self.packing and self.packing.trimmed(rows)
        store = Store.of(rows, ids, self.next_id, self.metric, self.extent, packing)
        keys, attributes = self.live_labels()
        store = store._replace(
            keys=keys,
            attributes=attributes,
            wide=self.live_wide_rows(),
            rounding=self.rounding,
            merged_error=self.merged_error,
        )
        return store.around(vectors) if len(vectors) > len(ids) else store


def check_room(store: Store, shape: tuple[int, ...]) -> None:
    """For new vectors of this shape."""
    total = store.used + math.prod(shape[:-1])
    if total > MOST_ROWS:
        raise ValueError(f"the index would hold {total:,} rows, past the limit of {MOST_ROWS:,}")
