"""Some of a store's live rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import Handover, Rows, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.host import count_of, places_of
from fjlt_torch._index.rows.store import Store


def _is_among(column: Tensor, codes: tuple[int, ...] | range) -> Tensor:
    if not codes:
        return torch.zeros_like(column, dtype=torch.bool)
    if codes[0] == codes[-1]:
        return column == codes[0]
    if isinstance(codes, range):
        is_between = (column >= codes[0]) & (column <= codes[-1])
        return (
            is_between
            if codes.step == 1
            else is_between & (column % codes.step == codes[0] % codes.step)
        )
    wanted = to_device(torch.tensor(codes, device="cpu"), column.device)
    places = torch.searchsorted(wanted, column.contiguous()).clamp_(max=len(codes) - 1)
    return wanted[places] == column


class Test(NamedTuple):
    """A row passes if its code in this column is among these, or if that of any member of its list is."""

    column: int
    codes: tuple[int, ...] | range  # ascending
    of_members: bool = False

    def passes(self, store: Store) -> Tensor:
        assert store.attributes is not None
        column = store.attributes.codes[: store.used, self.column]
        if not self.of_members or not self.codes:
            return _is_among(column, self.codes)
        members = store.attributes.columns[self.column].members()
        members = members.between(self.codes[0], self.codes[-1])
        marks = np.zeros(members.lists + 1, bool)
        marks[members.owners[places_of(_is_among(members.codes, self.codes))].numpy() + 1] = True
        # A missing value is clipped to the first mark.
        if column.is_cpu:
            return torch.from_numpy(marks.take(column.numpy() + 1, mode="clip"))
        return to_device(torch.from_numpy(marks), column.device)[(column + 1).clamp_(min=0)]


class Joined(NamedTuple):
    operator: str  # "$and", "$or" or "$nor"
    parts: tuple[Test | Joined, ...]

    def passes(self, store: Store) -> Tensor:
        is_and = self.operator == "$and"
        marks = store.ids.new_full((store.used,), is_and, dtype=torch.bool)
        for part in self.parts:
            (marks.logical_and_ if is_and else marks.logical_or_)(part.passes(store))
        return ~marks if self.operator == "$nor" else marks


Tests = tuple[Test | Joined, ...]


@dataclass(eq=False)
class Subset:
    """It starts as a mask or as a list of slots, and makes other forms only if they are asked for. So
    a few rows of a large store cost no pass over it."""

    used: int  # the store's slots
    _mask: Tensor | None = None
    _slots: Tensor | None = None
    _count: int | None = None
    _expiry: Tensor | None = None
    list_sizes: Tensor | None = None  # its rows in each list of the main table, once they are known
    is_repeated: bool = False  # whether the search before had the same filter
    searches: int = 1  # that have had just these rows, with no write between them

    @classmethod
    def named(cls, chosen: Tensor, store: Store) -> Subset:
        """The rows with these ids, or with those that a mask marks. Unknown ids are ignored."""
        if (
            chosen.dtype is torch.bool
            and chosen.is_cpu
            and costs.IDS_PER_PASS * count_of(chosen) < store.used
        ):
            chosen = places_of(chosen)
        if chosen.dtype is not torch.bool:
            if store.next_id > 16 * store.used or costs.IDS_PER_PASS * len(chosen) < store.used:
                return cls._of_found(store.find(chosen), store)
            marks = chosen.new_zeros(store.next_id + 1, dtype=torch.bool)
            chosen = marks.index_fill_(0, chosen.clamp(-1, store.next_id), True)
        mask = pad(chosen, (0, 1)).index_select(0, store.ids[: store.used].clamp(max=len(chosen)))
        return cls(store.used, mask if store.live == store.used else mask & store.alive())

    @classmethod
    def _of_found(cls, slots: Tensor, store: Store) -> Subset:
        """From slots in any order, among repeats and -1s. A GPU marks them, which reads nothing back."""
        if not slots.is_cpu:
            return cls(store.used, _marked(slots, store.used))
        ordered = np.sort(slots.numpy())
        first = ordered != np.concatenate([[-1], ordered[:-1]])
        return cls(store.used, _slots=torch.from_numpy(ordered[first]))

    @property
    def mask(self) -> Tensor:
        """bool, by slot."""
        if self._mask is None:
            self._mask = _marked(self.slots, self.used)
        return self._mask

    @property
    def slots(self) -> Tensor:
        """int32, ascending."""
        if self._slots is None:
            self._slots = places_of(self.mask).int()
        return self._slots

    def count(self) -> int:
        if self._count is None:
            self._count = count_of(self.mask) if self._slots is None else self._slots.shape[0]
        return self._count

    def among(self, rows: Rows) -> Rows:
        """The rows, with all others marked as removed. The kernels then need no second test."""
        if self._expiry is None:
            self._expiry = pad(self.mask, (0, len(rows.ids) - self.used)).int()
        return rows._replace(expiry=self._expiry, version=0)


def _marked(slots: Tensor, used: int) -> Tensor:
    marks = slots.new_zeros(used + 1, dtype=torch.bool)
    marks[slots] = True  # -1 goes to the last place.
    return marks[:-1]


def passing(store: Store, allow: Tensor | None, exclude: Tensor | None, where: Tests) -> Subset:
    allowed = None if allow is None else Subset.named(allow, store)
    if allowed is not None and exclude is None and not where:
        return allowed
    kept = store.alive() if allowed is None else allowed.mask
    for test in where:
        kept = kept & test.passes(store)
    return Subset(
        store.used, kept if exclude is None else kept & ~Subset.named(exclude, store).mask
    )


def _equal(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.dtype == b.dtype and np.array_equal(a.numpy(), b.numpy())


class _Known(NamedTuple):
    version: tuple[int, int, int]  # the store's version, slots and capacity
    allow: Tensor | None
    exclude: Tensor | None
    where: Tests
    subset: Subset
    handover: Handover | None = None


@dataclass
class LastSubset:
    """Remembers the rows that passed the last shared filter, since a filter tends to come again.

    The filter is compared by value, because its owner may have changed it in place. A GPU would have to
    wait for that comparison, so there only a filter on attributes is remembered.
    """

    _known: _Known | None = None

    def subset(
        self, store: Store, allow: Tensor | None, exclude: Tensor | None, where: Tests
    ) -> Subset | None:
        has_ids = allow is not None or exclude is not None
        if not has_ids and not where:
            return None
        if has_ids and not store.ids.is_cpu:
            return passing(store, allow, exclude, where)
        known = self._known
        version = store.version, store.used, len(store.ids)
        is_same = (
            known is not None
            and known.where == where
            and _equal(known.allow, allow)
            and _equal(known.exclude, exclude)
        )
        if known is not None and is_same and known.version == version:
            known.subset.is_repeated = True
            known.subset.searches += 1
            if known.handover is not None:
                known.handover.before_reading(known.subset)
            return known.subset
        allow, exclude = (ids if ids is None else ids.clone() for ids in (allow, exclude))
        subset = passing(store, allow, exclude, where)
        subset.is_repeated = (
            known is not None
            and is_same
            and store.ids.is_cpu
            and known.subset.count() == subset.count()
        )
        self._known = _Known(
            version, allow, exclude, where, subset, Handover.after_writing(store.device)
        )
        return subset
