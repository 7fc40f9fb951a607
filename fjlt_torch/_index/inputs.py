"""Turning what callers pass into rows, queries and ids."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._staged import batches
from fjlt_torch import _checks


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


def whole_numbers(name: str, rows: Tensor, bound: int, remedy: str) -> Tensor:
    """`rows` as uint8, or float32 past 256, if all are whole numbers from 0 to below `bound`."""
    dtype = torch.uint8 if bound <= 256 else torch.float32
    if rows.dtype == torch.bool or (rows.dtype == torch.uint8 and bound >= 256):
        return rows.to(dtype)
    for batch in batches(*rows.shape):
        some = rows[batch].float()
        bad = ((some < 0) | (some >= bound) | (rows[batch] != some.round())).any(1).nonzero()
        if len(bad):
            raise ValueError(
                f"row {batch.start + int(bad[0])} of {name} holds a value that is not a whole "
                f"number from 0 to {bound - 1}; {remedy}"
            )
    return rows.to(dtype)


def storable(data: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    """Vectors as finite rows of the stored dtype."""
    rows = shaped("vectors", data, dim)
    _checks.finite_rows("vectors", rows, "; nothing was added")
    if dtype == torch.uint8:
        return whole_numbers("vectors", rows, 256, "store them with a floating-point dtype")
    if rows.dtype == dtype:
        return rows
    rows = rows.to(dtype)
    _checks.finite_rows("vectors", rows, f" once it is stored as {dtype}; scale the vectors down")
    return rows


def pack_bits(bits: Tensor) -> Tensor:
    """Rows of 0 and 1 as `numpy.packbits` packs them."""
    shifts = torch.arange(7, -1, -1, dtype=torch.uint8, device=bits.device)
    eights = pad(bits.to(torch.uint8), (0, -bits.shape[-1] % 8)).unflatten(-1, (-1, 8))
    return (eights << shifts).sum(-1, dtype=torch.uint8)


def unpack_bits(packed: Tensor) -> Tensor:
    shifts = torch.arange(7, -1, -1, dtype=torch.uint8, device=packed.device)
    return ((packed[..., None] >> shifts) & 1).flatten(-2)


def bit_rows(name: str, data: Tensor, bits: int) -> Tensor:
    """Packed rows, with their spare bits cleared, from bool or packed uint8."""
    if data.dtype == torch.bool:
        return pack_bits(shaped(name, data, bits, "bool rows of width"))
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
    if isinstance(data, range) and data and max(abs(data.start), abs(data.stop)) < 2**63:
        return torch.arange(len(data), device=device) * data.step + data.start
    ids = _checks.tensor(name, list(data) if isinstance(data, set | frozenset | range) else data)
    if ids.numel() and (ids.is_floating_point() or ids.dtype == torch.bool):
        raise TypeError(f"{name} must be integers that fit int64, not {ids.dtype}")
    return ids.to(device, torch.int64)


def new_ids(data: Any, count: int, device: torch.device) -> Tensor:
    """One distinct, non-negative id for each of `count` rows."""
    ids = id_tensor("ids", data, device).flatten().clone()
    if len(ids) != count:
        raise ValueError(f"there are {len(ids)} ids for {count} vectors; give one for each")
    ordered = ids.sort().values
    if count and ordered[0] < 0:
        raise ValueError(f"ids must not be negative, but {int(ordered[0])} is")
    repeated = ordered[1:][ordered.diff() == 0] if count else ordered
    if len(repeated):
        raise ValueError(f"id {int(repeated[0])} appears more than once in ids")
    return ids
