"""Some of a store's live rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_torch._index.storage.host import count_of, places_of
from fjlt_torch._index.storage.store import Store

_FEW = 32  # To look up one id in so many costs as much as a pass over all the slots.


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

    @classmethod
    def named(cls, chosen: Tensor, store: Store) -> Subset:
        """The rows with these ids, or with those that a mask marks. Unknown ids are ignored."""
        if chosen.dtype is torch.bool and chosen.is_cpu and _FEW * count_of(chosen) < store.used:
            chosen = places_of(chosen)
        if chosen.dtype is not torch.bool:
            if store.next_id > 16 * store.used or _FEW * len(chosen) < store.used:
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

    def expiry(self, capacity: int) -> Tensor:
        """Expiries by which only these rows are there at version 0."""
        if self._expiry is None:
            self._expiry = pad(self.mask, (0, capacity - self.used)).int()
        return self._expiry


def _marked(slots: Tensor, used: int) -> Tensor:
    marks = slots.new_zeros(used + 1, dtype=torch.bool)
    marks[slots] = True  # -1 goes to the last place.
    return marks[:-1]


def _passing(store: Store, allow: Tensor | None, exclude: Tensor | None) -> Subset:
    allowed = None if allow is None else Subset.named(allow, store)
    if exclude is None:
        assert allowed is not None
        return allowed
    kept = store.alive() if allowed is None else allowed.mask
    return Subset(store.used, kept & ~Subset.named(exclude, store).mask)


def _equal(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.dtype == b.dtype and np.array_equal(a.numpy(), b.numpy())


class _Known(NamedTuple):
    version: tuple[int, int, int]  # the store's version, slots and capacity
    allow: Tensor | None
    exclude: Tensor | None
    subset: Subset


@dataclass
class LastSubset:
    """Remembers the rows that passed the last shared filter, since a filter tends to come again.

    The filter is compared by value, because its owner may have changed it in place. A GPU would have to
    wait for that comparison, so there nothing is remembered.
    """

    _known: _Known | None = None

    def subset(self, store: Store, allow: Tensor | None, exclude: Tensor | None) -> Subset | None:
        if allow is None and exclude is None:
            return None
        if not store.ids.is_cpu:
            return _passing(store, allow, exclude)
        known = self._known
        version = store.version, store.used, len(store.ids)
        if not (
            known is not None
            and known.version == version
            and _equal(known.allow, allow)
            and _equal(known.exclude, exclude)
        ):
            allow, exclude = (
                given if given is None else given.clone() for given in (allow, exclude)
            )
            known = self._known = _Known(version, allow, exclude, _passing(store, allow, exclude))
        return known.subset
