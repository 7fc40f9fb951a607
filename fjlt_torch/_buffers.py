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
_MAP_FIXED = 0x10  # on Linux
LEAST_IN_PLACE = 1 << 20  # bytes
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


def _reservation(needed: int) -> int | None:
    """How much address space to set aside for a buffer that now needs this many bytes.

    A buffer that outgrows its space is copied, which for a moment takes twice its memory. So a large one
    gets room for all of the machine's memory. But the room counts against a limit on the process's data or
    on its address space, though none of it is used.
    """
    import resource

    if resource.getrlimit(resource.RLIMIT_DATA)[0] != resource.RLIM_INFINITY:
        return None
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        return 2 * needed
    memory = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    is_small = needed < _ROOM_TO_GROW * LEAST_IN_PLACE
    return _ROOM_TO_GROW * needed if is_small else max(memory, 2 * needed)


def _address_space(needed: int) -> mmap.mmap | None:
    """None of it is used until it is written."""
    if sys.platform != "linux" or (size := _reservation(needed)) is None:
        return None
    try:
        space = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | NO_RESERVE)
    except (OSError, OverflowError):
        return None
    with contextlib.suppress(OSError):
        space.madvise(mmap.MADV_HUGEPAGE)
    return space


def _over(space: mmap.mmap, start: int, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A buffer that can grow to the end of this address space."""
    buffer = torch.frombuffer(space, dtype=dtype, count=math.prod(shape), offset=start).view(shape)
    buffer.address_space = space, start  # type: ignore[attr-defined]
    return buffer


def mapped_with_room(
    descriptor: int, offset: int, shape: tuple[int, ...], dtype: torch.dtype
) -> Tensor | None:
    """Part of a file as a buffer that can grow with no copy, or None if this system cannot do that.

    The file is mapped privately over the start of some address space, so that no write reaches it.
    """
    start = offset % mmap.PAGESIZE
    size = start + math.prod(shape) * dtype.itemsize
    if (space := _address_space(size)) is None:
        return None
    map_at = ctypes.CDLL(None).mmap
    map_at.restype = ctypes.c_void_p
    map_at.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64
    address = ctypes.addressof(ctypes.c_char.from_buffer(space))
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED | NO_RESERVE
    if map_at(address, size, access, flags, descriptor, offset - start) != address:
        return None
    return _over(space, start, shape, dtype)


def grows_in_place(buffer: Tensor) -> bool:
    return hasattr(buffer, "address_space")


def extended(buffer: Tensor, used: int, capacity: int, in_place: bool) -> Tensor:
    """A buffer of `capacity` rows that starts with the `used` rows of this one.

    With `in_place`, a large one on the CPU is moved to where it has room to grow with no further copy.
    """
    shape = (capacity, *buffer.shape[1:])
    size = math.prod(shape) * buffer.itemsize
    if grows_in_place(buffer):
        known, start = buffer.address_space  # type: ignore[attr-defined]
        # The address differs if torch has moved the tensor into shared memory.
        is_there = ctypes.addressof(ctypes.c_char.from_buffer(known, start)) == buffer.data_ptr()
        if is_there and start + size <= len(known):
            return _over(known, start, shape, buffer.dtype)
    if in_place and buffer.is_cpu and size >= LEAST_IN_PLACE and (space := _address_space(size)):
        grown = _over(space, 0, shape, buffer.dtype)
    else:
        grown = allocate(shape, buffer.dtype, buffer.device)
    copy_rows(grown[:used], buffer[:used])
    return grown
