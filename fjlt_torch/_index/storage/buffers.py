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
_ROOM_TO_GROW = 32  # times its size, for a small buffer


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages where there are any: searches read these tensors at random."""
    tensor = torch.empty(shape, dtype=dtype, device=device)
    prefer_huge_pages(tensor)
    return tensor


def give_back_free_memory() -> None:
    """glibc keeps what was freed, in pieces that later and larger tensors cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def copy_rows(target: Tensor, source: Tensor) -> Tensor:
    """`target.copy_(source)`, in pieces between which Ctrl-C is heard."""
    for batch in batches(len(source), source[:1].numel() // 8):
        target[batch] = source[batch]
    return target


def _reservation(needed: int) -> int:
    """How much address space to set aside for a buffer that now needs this many bytes.

    A buffer that outgrows its space is copied, which for a moment takes twice its memory. So a large one
    gets room for all of the machine's memory, unless the process has a limit on its address space.
    """
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        return 2 * needed
    memory = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    return (
        _ROOM_TO_GROW * needed if needed < _ROOM_TO_GROW * _LEAST_IN_PLACE else max(memory, needed)
    )


def _address_space(needed: int) -> mmap.mmap | None:
    """None of it is used until it is written."""
    if sys.platform != "linux":
        return None
    try:
        size = _reservation(needed)
        space = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | NO_RESERVE)
    except (OSError, OverflowError):
        return None
    with contextlib.suppress(OSError):
        space.madvise(mmap.MADV_HUGEPAGE)
    return space


def extended(buffer: Tensor, used: int, capacity: int, in_place: bool) -> Tensor:
    """A buffer of `capacity` rows that starts with the `used` rows of this one.

    With `in_place`, a large one on the CPU is moved to where it has room to grow with no further copy.
    """
    shape = (capacity, *buffer.shape[1:])
    size = math.prod(shape) * buffer.itemsize
    known = getattr(buffer, "address_space", None)
    space = known = known if known is not None and len(known) >= size else None
    if space is None and in_place and buffer.is_cpu and size >= _LEAST_IN_PLACE:
        space = _address_space(size)
    if space is None:
        grown = allocate(shape, buffer.dtype, buffer.device)
    else:
        grown = torch.frombuffer(space, dtype=buffer.dtype, count=math.prod(shape)).view(shape)
        grown.address_space = space  # type: ignore[attr-defined]
    if known is None:
        copy_rows(grown[:used], buffer[:used])
    return grown
