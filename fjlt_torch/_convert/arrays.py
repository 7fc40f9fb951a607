"""Tensors from what people hold their data in: lists, NumPy, SciPy, pandas, polars and Arrow.

None of those libraries is imported here.
"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator, Set, ValuesView
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch import _checks

_MOST_EXACT_IN_FLOAT32, _MOST_EXACT_IN_FLOAT64 = 2**24, 2**53  # of the integers


def library_of(data: Any) -> str:
    """The package that defines the type of `data`, or the one that a subclass takes it from."""
    for kind in type(data).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in ("pandas", "polars", "pyarrow", "scipy", "datasets"):
            return package
    return ""


def is_wide(values: Tensor) -> bool:
    """Whether float32 may not hold these numbers."""
    return values.itemsize == 8 or (values.itemsize == 4 and values.dtype is not torch.float32)


def as_float64(name: str, values: Tensor) -> Tensor:
    """The same numbers, with no rounding."""
    widened = values.double()
    if not values.is_floating_point() and values.itemsize == 8 and not values.is_meta:
        is_large = widened.abs() >= _MOST_EXACT_IN_FLOAT64
        is_rounded = is_large & ((widened.abs() >= 2.0**63) | (widened.to(values.dtype) != values))
        if is_rounded.any():
            raise ValueError(
                f"{name} holds integers past 2**53, which even float64 would round; subtract an offset, "
                "or convert them to floats yourself"
            )
    return widened


def as_floats(name: str, values: Tensor) -> Tensor:
    """Floats stay as they are. Integers become float32 if that holds them all, and otherwise float64."""
    if values.is_floating_point():
        return values
    rounded = values.float()
    if is_wide(values) and not values.is_meta and (rounded.abs() >= _MOST_EXACT_IN_FLOAT32).any():
        return as_float64(name, values)
    return rounded


def joined(name: str, parts: list[Tensor]) -> Tensor:
    """`torch.cat`, which by itself would round large integers that meet float32."""
    if len({part.dtype for part in parts}) > 1 and any(map(is_wide, parts)):
        parts = [as_float64(name, part) for part in parts]
    return torch.cat(parts)


def tensor(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A dense tensor of real numbers. It may share memory with `data`.

    Arrays and lists are put on `device`; a tensor must be there already.
    """
    if not isinstance(data, Tensor):
        data = _from_array(name, data).to(device)
    elif device is not None:
        _checks.same_device(name, data, device, "the index")
    if data.dtype is torch.float32 and data.layout is torch.strided and not data.is_neg():
        return data
    if data.is_complex():
        raise TypeError(f"{name} must be real, not {data.dtype}")
    if data.layout is not torch.strided:
        data = data.to_dense()
    return data.float() if data.is_floating_point() and data.itemsize == 1 else data.resolve_neg()


def matrix(name: str, data: Any, least_rows: int = 1) -> Tensor:
    """A finite floating-point matrix, detached."""
    rows = tensor(name, data).detach()
    if rows.dim() != 2 or rows.shape[1] == 0:
        raise ValueError(f"{name} must have shape (rows, columns), not {tuple(rows.shape)}")
    if len(rows) < least_rows:
        raise ValueError(f"{name} must have at least {least_rows} rows, not {len(rows)}")
    _checks.finite_rows(name, rows)
    return as_floats(name, rows)


def _refuse_nulls(name: str, nulls: Any) -> None:
    rows = np.asarray(nulls, dtype=bool).nonzero()[0]
    if len(rows):
        raise ValueError(f"row {rows[0]} of {name} is null; drop it or fill it in")


def as_numpy(name: str, data: Any) -> np.ndarray:
    """Where the rows are collections themselves, the result may hold them as objects."""
    library = library_of(data)
    if library == "scipy":
        return data.toarray()
    if np.ma.is_masked(data):
        _refuse_nulls(name, np.atleast_1d(data.mask))
    elif library in ("polars", "pyarrow") and hasattr(
        data, "is_null"
    ):  # Their tables have no such call.
        _refuse_nulls(name, data.is_null())
    elif library == "pandas" and hasattr(data, "isna"):
        dtypes = data.dtypes if data.ndim > 1 else [data.dtype]
        # In a plain column of floats, NaN is a number.
        if any(not isinstance(dtype, np.dtype) or dtype.kind == "O" for dtype in dtypes):
            _refuse_nulls(name, data.isna())
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error


def _from_array(name: str, data: Any) -> Tensor:
    if isinstance(data, Set | ValuesView | Iterator):
        data = list(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"{name} has rows of different lengths")
        return torch.stack(data)
    array = as_numpy(name, data)
    for _ in range(2):  # The objects are rows, and then numbers.
        if array.dtype == object and array.ndim:
            _refuse_nulls(name, np.frompyfunc(lambda value: value is None, 1, 1)(array))
            array = as_numpy(name, array.tolist())
    if array.dtype.name.startswith(("float8", "bfloat16")):
        array = array.astype(np.float32)
    if array.dtype == object and all(isinstance(value, numbers.Real) for value in array.flat):
        largest = max(array.flat, key=abs, default=0)
        if abs(largest) >= 2**63:
            raise ValueError(f"{name} holds {largest}, past the limit of 2**63 - 1")
    if array.dtype.kind in "UST" and name in ("vectors", "queries", "points"):
        raise TypeError(
            f"{name} must be numbers, but are text; embed the text with a model, and pass that"
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers of at most 64 bits, not {array.dtype}")
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" and dtype.itemsize > 1:
        if array.size and array.max() >= 2**63:
            raise ValueError(f"{name} holds {array.max()}, past the limit of 2**63 - 1")
        dtype = np.dtype(np.int64)
    array = np.require(array, np.float64 if dtype.itemsize > 8 else dtype, ["C", "A"])
    if array.size and min(array.strides, default=0) < 0:  # Along an axis of length 1.
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Nor written.
        return torch.from_numpy(array)
