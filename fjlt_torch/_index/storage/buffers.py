"""Large tensors: allocating them, copying them, and letting them grow."""

from __future__ import annotations

import contextlib
import ctypes
import math
import mmap
import os
import sys

import torch
from torch import Tensor

from fjlt_kernels import batches, prefer_huge_pages

NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)
_LEAST_IN_PLACE = 1 << 20  # bytes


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


def give_back_free_memory() -> None:
    """glibc keeps what was freed, in pieces that later and larger tensors cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def copy_rows(target: Tensor, source: Tensor) -> Tensor:
    """`target.copy_(source)`, in pieces between which Ctrl-C is heard."""
    for batch in batches(len(source), source[:1].numel() // 8):
        target[batch] = source[batch]
    return target


def _address_space() -> mmap.mmap | None:
    """As much as the machine has memory, none of which is used until it is written."""
    if sys.platform != "linux":
        return None
    try:
        size = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
        space = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | NO_RESERVE)
    except (OSError, OverflowError):
        return None
    with contextlib.suppress(OSError):
        space.madvise(mmap.MADV_HUGEPAGE)
    return space


def extended(buffer: Tensor, used: int, capacity: int, in_place: bool) -> Tensor:
    """A buffer of `capacity` rows that starts with the `used` rows of this one.

    `in_place`, a large one on the CPU is moved once, to where it can grow with no further copy.
    """
    shape = (capacity, *buffer.shape[1:])
    size = math.prod(shape) * buffer.itemsize
    space = known = getattr(buffer, "address_space", None)
    if space is None and in_place and buffer.is_cpu and size >= _LEAST_IN_PLACE:
        space = _address_space()
    if space is None or len(space) < size:
        grown = allocate(shape, buffer.dtype, buffer.device)
        known = None
    else:
        grown = torch.frombuffer(space, dtype=buffer.dtype, count=math.prod(shape)).view(shape)
        grown.address_space = space  # type: ignore[attr-defined]
    if known is None:
        copy_rows(grown[:used], buffer[:used])
    return grown
