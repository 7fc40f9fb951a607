"""Checks on what callers pass, with errors that name the argument and the remedy."""

from __future__ import annotations

import math
import numbers
import operator
import reprlib
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import batches

Device = torch.device | str | int | None
FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def integer(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    if type(value) is int and least <= value <= most:
        return value
    if math.prod(shape := getattr(value, "shape", ())) != 1:
        raise TypeError(f"{name} must be one integer, not an array of shape {tuple(shape)}")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {reprlib.repr(value)}")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise ValueError(f"{name} is {number:,}, past the limit of {most:,}")
    return number


def real(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """`value` as a float in the interval whose brackets are `ends`."""
    if type(value) is float and low < value < high:
        return value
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
        has_the_type = any(isinstance(value, type(option)) for option in allowed)
        error = ValueError if has_the_type else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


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


def finite_rows(name: str, rows: Tensor, remedy: str = "") -> None:
    """Raises with the first row of a matrix that holds a NaN or an infinity."""
    if not rows.is_floating_point() or rows.is_meta or rows.sum().isfinite():
        return
    for batch in batches(*rows.shape):
        bad = (~rows[batch].isfinite()).any(1).nonzero()
        if len(bad):
            row = batch.start + int(bad[0])
            raise ValueError(f"row {row} of {name} holds NaN or infinity{remedy}")
