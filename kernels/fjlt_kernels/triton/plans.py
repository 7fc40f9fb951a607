"""What is prepared once for the GPU, and kept for as long as the tensors that it follows from are unchanged.

The forms of a layer's P here do not change the map: they only put its entries in another order.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

BANKS = 32  # of shared memory, and the lanes of a warp
_REMEMBERED_ORDERS = 64  # Each takes at most 256 KB.
_T = TypeVar("_T")
_plans = WeakTensorKeyDictionary()


def kept(
    tensors: tuple[Tensor, ...], key: Hashable, make: Callable[[], _T], optional: bool = False
) -> _T | None:
    """Returns what `make` gave for these very tensors, and calls it if they are new or have changed.

    Nothing can be kept for tensors from inference mode, which do not count their changes, or while a
    CUDA graph is being captured. An `optional` plan is then None, and any other is made each time.
    """
    tensors = tuple(getattr(tensor, "copy_of", tensor) for tensor in tensors)
    if any(tensor.is_inference() for tensor in tensors):
        return None if optional else make()
    device = tensors[0].device
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
    versions = [(tensor._version, tensor.data_ptr()) for tensor in tensors]
    own: dict[Hashable, Any] = _plans.setdefault(tensors[0], {})
    references, known_versions, plan = own.get(key, ((), None, None))
    known = known_versions == versions and all(
        seen() is tensor for seen, tensor in zip(references, tensors, strict=True)
    )
    if known:
        return plan
    if stream is not None and torch.cuda.is_current_stream_capturing():
        return None if optional else make()
    with torch.inference_mode(False):
        plan = make()
    if stream is not None:
        stream.synchronize()  # Once, so that any stream may read it.
    own[key] = tuple(map(weakref.ref, tensors)), versions, plan
    return plan


def by_column(columns: Tensor, block: int) -> tuple[Tensor, Tensor]:
    """Where each column of a block starts, in the order that sorts P's entries by that column."""

    def make() -> tuple[Tensor, Tensor]:
        lanes, order = (columns.flatten() & (block - 1)).sort(stable=True)
        edges = torch.arange(block + 1, dtype=torch.int32, device=columns.device)
        return torch.searchsorted(lanes, edges, out_int32=True), order.int()

    return kept((columns,), ("by column", block), make)  # type: ignore[return-value]


def _matching(
    waiting: list[dict[int, list[int]]], loads: list[int], room: int
) -> list[list[int]] | None:
    """A bank for every lane, with at most `room` lanes a bank, by augmenting paths. The banks with the
    most entries left are served first."""
    holders: list[list[int]] = [[] for _ in range(BANKS)]

    def place(lane: int, tried: set[int]) -> bool:
        banks = sorted(waiting[lane], key=lambda bank: len(holders[bank]) - loads[bank])
        for bank in banks:
            if len(holders[bank]) < room:
                holders[bank].append(lane)
                return True
        for bank in banks:
            if bank not in tried:
                tried.add(bank)
                for at, other in enumerate(holders[bank]):
                    if place(other, tried):
                        holders[bank][at] = lane
                        return True
        return False

    return holders if all(place(lane, set()) for lane in range(len(waiting))) else None


def _warp_order(banks: list[list[int]]) -> list[list[int]]:
    """For each lane, the order in which to gather its entries, which lie in these banks."""
    waiting: list[dict[int, list[int]]] = [{} for _ in banks]
    loads = [0] * BANKS
    for lane, own in enumerate(banks):
        for entry, bank in enumerate(own):
            waiting[lane].setdefault(bank, []).append(entry)
            loads[bank] += 1
    orders: list[list[int]] = [[] for _ in banks]
    for left in range(len(banks[0]), 0, -1):
        # A step has no conflict as long as two ways will do for the fullest bank in the steps after it.
        room = 1 if max(loads) < 2 * left - 1 else 2
        while (holders := _matching(waiting, loads, room)) is None:
            room += 1
        for bank, lanes in enumerate(holders):
            loads[bank] -= len(lanes)
            for lane in lanes:
                orders[lane].append(waiting[lane][bank].pop())
                if not waiting[lane][bank]:
                    del waiting[lane][bank]
    return orders


# Keyed by content, since an ensemble or a replica of a layer passes new tensors on every call.
@functools.lru_cache(_REMEMBERED_ORDERS)
def _entry_order(banks: bytes, entries: int) -> Tensor:
    rows = [list(banks[first : first + entries]) for first in range(0, len(banks), entries)]
    warps = (rows[first : first + BANKS] for first in range(0, len(rows), BANKS))
    return torch.tensor([own for warp in warps for own in _warp_order(warp)], device="cpu")


def scheduled(columns: Tensor, values: Tensor, padded: int) -> tuple[Tensor, Tensor] | None:
    """P as (entries / 4, outputs, 4), with each output's entries in an order in which the 32 outputs of
    a warp seldom gather from one bank at once. The columns are taken modulo `padded`."""

    def make() -> tuple[Tensor, Tensor]:
        order = torch.empty_like(columns, dtype=torch.int64)
        if not columns.is_meta:
            banks = (columns & (BANKS - 1)).byte().flatten().tolist()
            order.copy_(_entry_order(bytes(banks), columns.shape[1]))

        def arranged(part: Tensor) -> Tensor:
            return part.gather(1, order).unflatten(1, (-1, 4)).transpose(0, 1).contiguous()

        return arranged(columns & (padded - 1)), arranged(values)

    return kept((columns, values), ("scheduled", padded), make, optional=True)
