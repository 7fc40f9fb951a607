"""Turning what callers pass into rows and queries."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch import _checks
from fjlt_torch._buffers import allocate, copy_rows
from fjlt_torch._convert.extent import Extent


def shaped(name: str, data: Tensor, width: int, unit: str = "vectors of width") -> Tensor:
    """`data` as a matrix, after checking its last dimension."""
    if data.dim() == 0 or data.shape[-1] != width:
        if data.shape == (0,):
            return data.reshape(0, width)
        came = f"have width {data.shape[-1]}" if data.dim() else "are one number"
        raise ValueError(
            f"{name} {came}, but this index holds {unit} {width}; embed both with the same model"
        )
    return data if data.dim() == 2 else data.reshape(-1, width)


def whole_numbers(name: str, rows: Tensor, bound: int, remedy: str, least: int = 0) -> Tensor:
    """`rows` as bytes, or float32 past 256, if all are whole numbers from `least` to below `bound`."""
    dtype = torch.int8 if least < 0 else torch.uint8 if bound <= 256 else torch.float32
    if rows.dtype == torch.bool or (rows.dtype == dtype and bound - least == 256):
        return rows.to(dtype)
    for batch in batches(*rows.shape):
        floats = rows[batch].float()
        bad = (
            ((floats < least) | (floats >= bound) | (rows[batch] != floats.round()))
            .any(1)
            .nonzero()
        )
        if len(bad):
            raise ValueError(
                f"row {batch.start + int(bad[0])} of {name} holds a value that is not a whole "
                f"number from {least} to {bound - 1}; {remedy}"
            )
    return rows.to(dtype)


def storable(data: Tensor, dim: int, dtype: torch.dtype) -> tuple[Tensor, Extent]:
    """Vectors as finite rows of the stored dtype."""
    original = rows = shaped("vectors", data, dim)
    if not dtype.is_floating_point:
        _checks.finite_rows("vectors", original, "; nothing was added")
        limits = torch.iinfo(dtype)
        rows = whole_numbers(
            "vectors",
            original,
            limits.max + 1,
            "store them with a floating-point dtype",
            limits.min,
        )
    elif original.dtype is not dtype and not (
        original.dtype is torch.uint8 and dtype is torch.float32
    ):
        rows = copy_rows(allocate(tuple(original.shape), dtype, original.device), original)
    extent = Extent.of(rows)
    if not math.isfinite(extent.peak):
        _checks.finite_rows("vectors", original, "; nothing was added")
        _checks.finite_rows(
            "vectors", rows, f" once it is stored as {dtype}; scale the vectors down"
        )
    return rows, extent


def as_bytes_if_whole(rows: Tensor) -> Tensor:
    """`rows` as uint8 if that loses nothing, given that none of their numbers is above 255 in size."""
    if rows.dtype is torch.uint8 or rows.is_meta or not rows.numel():
        return rows
    if rows.shape[0] == 1 and rows.is_cpu:
        array = rows.numpy()
        whole = np.abs(array).astype(np.uint8)
        return torch.from_numpy(whole) if np.count_nonzero(whole != array) == 0 else rows
    if not torch.equal(rows[:1].abs().to(torch.uint8).float(), rows[:1]):
        return rows
    narrow = allocate(tuple(rows.shape), torch.uint8, rows.device)
    for batch in batches(len(rows), (32 if rows.is_cpu else 1) * rows.shape[1]):
        narrow[batch] = rows[batch]
        if any(narrow[batch].float().sub_(rows[batch]).aminmax()):
            return rows
    return narrow


def pack_bits(bits: Tensor) -> Tensor:
    """Rows of 0 and 1 as `numpy.packbits` packs them."""
    eights = bits.new_zeros((*bits.shape[:-1], 8 * -(-bits.shape[-1] // 8)), dtype=torch.uint8)
    eights[..., : bits.shape[-1]] = bits
    # The product moves the lowest bit of each of a word's bytes into its top byte, the first one highest.
    words = eights.view(torch.int64).mul_(0x8040201008040201 - 2**64)
    return words.bitwise_right_shift_(56).to(torch.uint8)


def unpack_bits(packed: Tensor) -> Tensor:
    shifts = torch.arange(7, -1, -1, dtype=torch.uint8, device=packed.device)
    return ((packed[..., None] >> shifts) & 1).flatten(-2)


def bit_rows(name: str, data: Tensor, bits: int) -> Tensor:
    """Packed rows, with their spare bits cleared, from bool or packed bytes."""
    if data.dtype == torch.bool:
        return pack_bits(shaped(name, data, bits, "bool rows of width"))
    if data.dtype == torch.int8:
        data = data.view(torch.uint8)
    if data.dtype != torch.uint8 and data.numel():
        raise TypeError(
            f"{name} have dtype {data.dtype}, but Hamming rows must be bool, or uint8 packed as "
            "numpy.packbits packs them"
        )
    rows = shaped(name, data, -(-bits // 8), f"{bits} bits a row, which pack into uint8 of width")
    rows = rows.to(torch.uint8)
    if bits % 8:
        rows = torch.cat([rows[:, :-1], rows[:, -1:] & (0xFF00 >> bits % 8) & 0xFF], 1)
    return rows


def only_row(data: Any, dim: int) -> np.ndarray | None:
    """The row, if `data` is plainly just one, of float32 on the CPU."""
    if type(data) is Tensor and data.dtype is torch.float32 and data.is_cpu:
        data = data.layout is torch.strided and data.numpy(force=True)
    if type(data) is np.ndarray and data.dtype == np.float32 and data.shape in ((dim,), (1, dim)):
        return data
    return None
