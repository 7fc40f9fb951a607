"""The one parser of ids, which are integers or strings."""

from __future__ import annotations

import collections
from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import is_capturing
from fjlt_torch._convert import arrays, columns

Ids = Tensor | np.ndarray  # int64, or strings as objects
HOST = torch.device("cpu")


def only_id(data: Any) -> int | None:
    """The id, if `data` is plainly just one. Streams give one at a time, and tensors are slow to make."""
    if type(data) is list and len(data) == 1:
        data = data[0]
    if isinstance(data, Tensor) and data.dtype is torch.int64 and data.numel() == 1:
        return int(data)
    return int(data) if type(data) in (int, np.int64) and abs(data) < 2**63 else None


def string_ids(name: str, data: Any) -> np.ndarray | None:
    """The ids as an array of objects, or None if they are not strings. Padding is None."""
    if isinstance(data, Mapping):
        raise TypeError(
            f"{name} must hold ids, but is a mapping; pass a list of its keys or its values"
        )
    is_numeric = getattr(getattr(data, "dtype", None), "kind", "O") in "biuf"
    if data is None or is_numeric or isinstance(data, Tensor | range | int):
        return None
    if isinstance(data, list | tuple) and set(map(type, data)) <= {int, Tensor}:
        return None
    array = columns.as_array(data)
    types = set(map(type, array.flat)) if array.dtype.kind in "OUT" else set()
    if not any(issubclass(kind, str) for kind in types):
        return None
    for kind in types:
        if not issubclass(kind, str) and kind is not type(None):
            raise TypeError(
                f"{name} mixes strings with values of type {kind.__name__}; use one kind of id"
            )
    return array.astype(object)


def integers_or_mask(name: str, data: Any, device: torch.device) -> Tensor:
    """int64 or bool, of any shape."""
    if isinstance(data, range):
        if max(abs(data.start), abs(data.stop)) < 2**62 and len(data):
            return torch.arange(data.start, data.stop, data.step, device=device)
        data = list(data)
    values = arrays.tensor(name, data)
    if values.dtype is torch.bool:
        return values.to(device)
    if values.numel() and values.is_floating_point():
        if isinstance(data, list | tuple) and set(map(type, data)) == {
            int
        }:  # NumPy made floats of them.
            raise ValueError(f"{name} holds {max(data)}, past the limit of 2**63 - 1")
        raise TypeError(f"{name} must be integers that fit int64, not {values.dtype}")
    if isinstance(data, list | tuple) and not {bool, np.bool_}.isdisjoint(map(type, data)):
        raise TypeError(f"{name} mixes bools with integers; give either a mask or ids")
    if values.dtype is torch.uint8:  # torch once used this dtype for masks.
        refuse_mask(name, values, values.shape[-1:])
    return values.to(device, torch.int64)


def integer_ids(name: str, data: Any, device: torch.device) -> Tensor:
    ids = integers_or_mask(name, data, device)
    if ids.dtype is torch.bool and ids.numel():
        raise TypeError(
            f"{name} must be integers, not a bool mask; choose the ids with it, as in ids[mask]"
        )
    return ids.long()


def read_ids(name: str, data: Any, device: torch.device, most: int | None = None) -> Ids:
    """A range of more than `most` ids is cut to one more, which is enough to make the call fail."""
    if isinstance(data, range) and most is not None:
        data = data[: most + 1]
    elif isinstance(data, Iterator):
        data = list(data)
    keys = string_ids(name, data)
    return integer_ids(name, data, device) if keys is None else keys


def refuse_mask(name: str, ids: Tensor, mask_lengths: Collection[int]) -> None:
    """Integers may be meant as a mask if they have its length, are all 0 or 1, and repeat."""
    length = ids.shape[-1] if ids.dim() else 0
    if length < 2 or length not in mask_lengths or not ids.numel():
        return
    if ids.is_meta or torch.compiler.is_compiling() or is_capturing(ids.device):
        return  # There are no values to read.
    repeats = length > 2 or bool((ids[..., 0] == ids[..., 1]).any())
    if repeats and ((ids == 0) | (ids == 1)).all():
        raise ValueError(
            f"{name} holds only 0s and 1s, so it could be a mask or ids; give a mask the dtype bool, or "
            "list each id once"
        )


def new_ids(data: Any, count: int | None) -> Ids:
    """Distinct ids for so many new rows, as a vector on the host."""
    if count == 1 and (one := only_id(data)) is not None and one >= 0:
        return torch.full((1,), one, dtype=torch.int64, device=HOST)
    if isinstance(data, Set) and not isinstance(data, collections.abc.KeysView) and len(data) > 1:
        raise TypeError("ids is a set, which has no order; give a list, with one id for each row")
    if isinstance(data, range) and count is not None:
        _check_count(len(data), count)
    ids = read_ids("ids", data, HOST).flatten()
    _check_count(len(ids), len(ids) if count is None else count)
    if isinstance(ids, np.ndarray):
        distinct = set(ids)
        if None in distinct:
            raise ValueError(f"id {ids.tolist().index(None)} of ids is missing")
        if len(distinct) < len(ids):
            repeated = collections.Counter(ids).most_common(1)[0][0]
            raise ValueError(f"id {repeated!r} appears more than once in ids")
        return ids
    ordered = ids.sort().values
    if len(ids) and ordered[0] < 0:
        raise ValueError(f"ids must not be negative, but {int(ordered[0])} is")
    if len(repeats := ordered[1:][ordered.diff() == 0]):
        raise ValueError(f"id {int(repeats[0])} appears more than once in ids")
    return ids.clone()


def _check_count(ids: int, rows: int) -> None:
    if ids != rows:
        raise ValueError(f"there are {ids} ids for {rows} vectors; give one for each")


def unknown_id(id: int | str) -> KeyError:
    if id == -1:
        return KeyError(
            "id -1 is not in the index; it is the padding of a search that found too few rows, so keep "
            "only ids >= 0"
        )
    return KeyError(f"id {id!r} is not in the index")
