"""Checks on what callers pass, with errors that name the argument and the remedy."""

from __future__ import annotations

import math
import numbers
import operator
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels._staged import batches

Device = torch.device | str | int | None
FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def integer(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise ValueError(f"{name} is {number:,}, past the limit of {most:,}")
    return number


def real(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """`value` as a float in the interval whose brackets are `ends`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    closed = (ends[0] == "[" and number == low) or (ends[1] == "]" and number == high)
    if not (low < number < high or closed):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, not {number:g}")
    return number


def slack(eps: Any) -> float:
    """An `eps` for which 0 means exact."""
    return real("eps", eps, 0, math.inf, "[)")


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(value == option for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def floating(name: str, x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(x).__name__}; use torch.as_tensor")
    if x.dtype not in FLOATS:
        raise TypeError(
            f"{name} has dtype {x.dtype}, but must be float16, bfloat16, float32 or float64; "
            "convert it with .float()"
        )


def same_device(name: str, x: Tensor, device: torch.device, owner: str) -> None:
    if x.device != device:
        raise ValueError(
            f"{name} is on {x.device}, but {owner} is on {device}; move one of them with .to()"
        )


def resolve_device(device: Device) -> torch.device:
    """The device that a tensor made with `device` would have, with its index."""
    return torch.empty(0, device=device).device


def tensor(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A dense tensor of real numbers from a tensor, array or list. It may share memory with `data`.

    Arrays and lists are put on `device`; a tensor must be there already.
    """
    if not isinstance(data, Tensor):
        data = _from_array(name, data).to(device)
    elif device is not None:
        same_device(name, data, device, "the index")
    if data.is_complex() or data.layout != torch.strided:
        raise TypeError(f"{name} must be dense and real, not {data.layout} {data.dtype}")
    return data


def _from_array(name: str, data: Any) -> Tensor:
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"{name} has rows of different lengths")
        return torch.stack(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers of at most 64 bits, not {array.dtype}")
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:
        if array.size and array.max() >= 2**63:
            raise ValueError(f"{name} holds {array.max()}, past the limit of 2**63 - 1")
        dtype = np.dtype(np.int64)
    array = np.require(array, np.float64 if dtype.itemsize > 8 else dtype, ["C", "A"])
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Nor written.
        return torch.from_numpy(array)


def finite_rows(name: str, rows: Tensor, remedy: str = "") -> None:
    """Raises with the first row of a matrix that holds a NaN or an infinity."""
    if not rows.is_floating_point() or rows.is_meta or rows.sum().isfinite():
        return
    for batch in batches(*rows.shape):
        bad = (~rows[batch].isfinite()).any(1).nonzero()
        if len(bad):
            row = batch.start + int(bad[0])
            raise ValueError(f"row {row} of {name} holds NaN or infinity{remedy}")


def matrix(name: str, data: Any, least_rows: int = 1) -> Tensor:
    """A finite floating-point matrix, detached."""
    rows = tensor(name, data).detach()
    if rows.dim() != 2 or rows.shape[1] == 0:
        raise ValueError(f"{name} must have shape (rows, columns), not {tuple(rows.shape)}")
    if len(rows) < least_rows:
        raise ValueError(f"{name} must have at least {least_rows} rows, not {len(rows)}")
    finite_rows(name, rows)
    return rows if rows.dtype in FLOATS else rows.float()
