"""Turning what callers pass into rows, queries and ids."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch import _arrays, _checks
from fjlt_torch._index.common.buffers import allocate, copy_rows
from fjlt_torch._index.common.extent import Extent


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
        some = rows[batch].float()
        bad = ((some < least) | (some >= bound) | (rows[batch] != some.round())).any(1).nonzero()
        if len(bad):
            raise ValueError(
                f"row {batch.start + int(bad[0])} of {name} holds a value that is not a whole "
                f"number from {least} to {bound - 1}; {remedy}"
            )
    return rows.to(dtype)


def storable(data: Tensor, dim: int, dtype: torch.dtype) -> tuple[Tensor, Extent]:
    """Vectors as finite rows of the stored dtype."""
    given = rows = shaped("vectors", data, dim)
    if not dtype.is_floating_point:
        _checks.finite_rows("vectors", given, "; nothing was added")
        limits = torch.iinfo(dtype)
        rows = whole_numbers(
            "vectors", given, limits.max + 1, "store them with a floating-point dtype", limits.min
        )
    elif given.dtype is not dtype and not (given.dtype is torch.uint8 and dtype is torch.float32):
        rows = copy_rows(allocate(tuple(given.shape), dtype, given.device), given)
    extent = Extent.of(rows)
    if not math.isfinite(extent.peak):
        _checks.finite_rows("vectors", given, "; nothing was added")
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


class RoundingWatch:
    """Warns, once, of float64 rows that float32 cannot tell apart."""

    def __init__(self) -> None:
        self._recent: Tensor | None = None
        self._warned = False

    def see(self, rows: Tensor) -> None:
        if self._warned or rows.is_meta or not len(rows):
            return
        rows = rows[: max(2, 2**18 // rows.shape[1])]
        rows = rows if self._recent is None else torch.cat([self._recent.to(rows.device), rows])
        self._recent = rows[-4:].clone()
        # Rows that are near each other are near in any sum of their coordinates.
        weights = torch.arange(rows.shape[1], dtype=rows.dtype, device=rows.device).cos()
        rows = rows[(rows * weights).sum(1).argsort()]
        gaps = rows.diff(dim=0).norm(dim=1)
        errors = (rows - rows.float()).norm(dim=1)
        # Differences at float64's own last digits are no sign of anything.
        meant = gaps > 2.0**-44 * rows[1:].norm(dim=1)
        if (meant & (gaps < 4 * (errors[1:] + errors[:-1]))).any():
            self._warned = True
            warnings.warn(
                "vectors are float64, and some differ by less than float32 can tell, which is how they are "
                "stored; if they share a large offset, subtract their mean from them and from the queries",
                stacklevel=6,
            )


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


def id_tensor(name: str, data: Any, device: torch.device) -> Tensor:
    """Integers of any shape as int64 on `device`."""
    if isinstance(data, range):
        if max(abs(data.start), abs(data.stop)) < 2**62 and len(data):
            return torch.arange(data.start, data.stop, data.step, device=device)
        data = list(data)
    ids = _arrays.tensor(name, data)
    if ids.numel() and (ids.is_floating_point() or ids.dtype == torch.bool):
        raise _checks.WrongKind(f"{name} must be integers that fit int64, not {ids.dtype}")
    return ids.to(device, torch.int64)


def only_row(data: Any, dim: int) -> np.ndarray | None:
    """The row, if `data` is plainly just one, of float32 on the CPU."""
    if type(data) is Tensor and data.dtype is torch.float32 and data.is_cpu:
        data = data.layout is torch.strided and data.numpy(force=True)
    if type(data) is np.ndarray and data.dtype == np.float32 and data.shape in ((dim,), (1, dim)):
        return data
    return None


def only_id(data: Any) -> int | None:
    """The id, if `data` is plainly just one. Streams give one at a time, and tensors are slow to make."""
    if type(data) is list and len(data) == 1:
        data = data[0]
    if isinstance(data, Tensor) and data.dtype is torch.int64 and data.numel() == 1:
        return int(data)
    return int(data) if type(data) in (int, np.int64) and abs(data) < 2**63 else None


def new_ids(data: Any, count: int, device: torch.device) -> tuple[Tensor, int]:
    """One distinct, non-negative id for each of `count` rows, and the largest."""
    if count == 1 and (one := only_id(data)) is not None and one >= 0:
        return torch.full((1,), one, dtype=torch.int64, device=device), one
    ids = id_tensor("ids", data, device).flatten().clone()
    if len(ids) != count:
        raise ValueError(f"there are {len(ids)} ids for {count} vectors; give one for each")
    if not count:
        return ids, -1
    ordered = ids.sort().values
    if ordered[0] < 0:
        raise ValueError(f"ids must not be negative, but {int(ordered[0])} is")
    repeated = ordered[1:][ordered.diff() == 0]
    if len(repeated):
        raise ValueError(f"id {int(repeated[0])} appears more than once in ids")
    return ids, int(ordered[-1])


def unknown_id(id: int | str) -> KeyError:
    remedy = "; it is the padding of a search that found too few rows, so keep only ids >= 0" * (
        id == -1
    )
    return KeyError(f"id {id!r} is not in the index{remedy}")
