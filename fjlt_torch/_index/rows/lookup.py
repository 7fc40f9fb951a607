"""From ids to slots, by a few sorted runs of the slots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches


def ascends(ids: Tensor) -> bool:
    parts = (ids[part.start : part.stop + 1] for part in batches(len(ids), 8))
    return ids.is_meta or all(bool((part[1:] > part[:-1]).all()) for part in parts)


class Run(NamedTuple):
    """Some slots, in the order of their ids, which are distinct. Ids that came in order cost nothing."""

    slots: Tensor | range
    fences: Tensor | None = None  # the id of every `stride`-th slot
    stride: int = 1  # a power of two

    @classmethod
    def sorting(cls, ids: Tensor, slots: Tensor, stride: int) -> Run:
        """`ids` are those of all the slots, here and below."""
        ordered, order = ids.index_select(0, slots).sort()
        return cls(slots=slots[order], fences=ordered[::stride].contiguous(), stride=stride)

    def listed(self, device: torch.device) -> Tensor:
        slots = self.slots
        if isinstance(slots, Tensor):
            return slots
        return torch.arange(slots.start, slots.stop, dtype=torch.int32, device=device)

    def candidates(self, ids: Tensor, wanted: Tensor) -> Tensor:
        """For each wanted id, the one slot that could have it."""
        slots = self.slots
        if isinstance(slots, range):
            first = (
                int(ids[slots.start]) if ids.is_cpu else None
            )  # A GPU would have to be waited for.
            if first is not None and int(ids[slots[-1]]) - first == len(slots) - 1:
                # The ids have no gaps, as automatic ones do not.
                return wanted.clamp(first, first + len(slots) - 1).sub_(first - slots.start).int()
            at = torch.searchsorted(ids[slots.start : slots.stop], wanted, out_int32=True)
            return at.clamp_(max=len(slots) - 1).add_(slots.start)
        assert self.fences is not None
        at = (torch.searchsorted(self.fences, wanted, right=True) - 1).clamp_(min=0) * self.stride
        for halvings in range(1, self.stride.bit_length()):
            further = (at + (self.stride >> halvings)).clamp_(max=len(slots) - 1)
            at = further.where(ids[slots[further]] <= wanted, at)
        return slots[at]

    def candidate(self, ids: np.ndarray, wanted: int) -> int:
        """The same for one id, on the CPU."""
        slots = self.slots
        if isinstance(slots, range):
            return min(
                slots.start + int(ids[slots.start : slots.stop].searchsorted(wanted)), slots[-1]
            )
        assert self.fences is not None
        first = max(0, int(self.fences.numpy().searchsorted(wanted, "right")) - 1) * self.stride
        window = slots.numpy()[first : first + self.stride]
        return int(
            window[min(ids[window].searchsorted(wanted), len(window) - 1) if len(window) > 1 else 0]
        )
