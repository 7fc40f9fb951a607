"""Some of a store's live rows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_torch._index.storage.host import count_of, places_of
from fjlt_torch._index.storage.store import Store

_FEW = 32  # To look up one id in so many costs as much as a pass over all the slots.


class Subset:
    """It starts as a mask or as a list of slots, and makes the other only if that is asked for. So a
    few rows of a large store cost no pass over it."""

    def __init__(
        self, store: Store, *, mask: Tensor | None = None, slots: Tensor | None = None
    ) -> None:
        self._store = store
        self._mask = mask
        self._slots = slots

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
        return cls(store, mask=mask if store.live == store.used else mask & store.alive())

    @classmethod
    def _of_found(cls, slots: Tensor, store: Store) -> Subset:
        """From slots in any order, among repeats and -1s. A GPU marks them, which reads nothing back."""
        if not slots.is_cpu:
            return cls(store, mask=_marked(slots, store))
        ordered = np.sort(slots.numpy())
        first = ordered != np.concatenate([[-1], ordered[:-1]])
        return cls(store, slots=torch.from_numpy(ordered[first]))

    @property
    def mask(self) -> Tensor:
        """bool, by slot."""
        if self._mask is None:
            self._mask = _marked(self.slots, self._store)
        return self._mask

    @property
    def slots(self) -> Tensor:
        """int32, ascending."""
        if self._slots is None:
            self._slots = places_of(self.mask).int()
        return self._slots

    def count(self) -> int:
        return count_of(self.mask) if self._slots is None else self._slots.shape[0]


def _marked(slots: Tensor, store: Store) -> Tensor:
    marks = slots.new_zeros(store.used + 1, dtype=torch.bool)
    marks[slots] = True  # -1 goes to the last place.
    return marks[:-1]
