"""Reading columns of attributes, and string ids, from the forms that callers have them in."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._checks import WrongKind

KINDS = ("integer", "float", "bool", "string", "datetime")
_KINDS_OF_DTYPES = {"i": "integer", "u": "integer", "f": "float", "b": "bool", "M": "datetime"}
_NULLS = ("NoneType", "NAType", "NaTType")  # the last two are pandas's
_TIME = "datetime64[us]"


class Values(NamedTuple):
    """Values of one kind as int64, in an order that is theirs. A string's is its place in `strings`."""

    kind: str | None  # None if all are missing
    codes: Tensor
    strings: list[str] | None = None

    def as_json(self) -> list[Any]:
        return [self.kind, self.codes.tolist(), self.strings]

    @classmethod
    def from_json(cls, fields: list[Any]) -> Values:
        return cls(fields[0], torch.tensor(fields[1], dtype=torch.int64, device="cpu"), fields[2])

    def as_numpy(self) -> np.ndarray:
        """Floats and times have NaN and NaT for a missing value. The other kinds become objects, for None."""
        codes = self.codes.cpu().numpy()
        missing = codes == MISSING
        if self.kind == "float":
            return np.where(missing, np.nan, _ordered(codes).view(np.float64))
        if self.kind == "datetime":
            return codes.view(_TIME)
        if self.strings is not None:
            return np.array([*self.strings, None], object)[np.where(missing, -1, codes), ...]
        plain = codes.astype(bool if self.kind == "bool" else np.int64)
        return np.where(missing, None, plain) if missing.any() else plain  # type: ignore[call-overload]

    def as_kind(self, name: str, kind: str | None) -> Values:
        """Integers serve as floats. Whole floats serve as integers, since pandas makes those of gaps."""
        if self.kind is None or kind is None or kind == self.kind:
            return self
        codes = self.codes.cpu().numpy()
        missing = codes == MISSING
        if (self.kind, kind) == ("integer", "float"):
            return _of_array(name, np.where(missing, np.nan, codes))
        if (self.kind, kind) == ("float", "integer"):
            floats = np.where(missing, 0, self.as_numpy())
            if ((floats == floats.round()) & (abs(floats) < 2**63)).all():
                return _of_codes(kind, np.where(missing, MISSING, floats.astype(np.int64)))
        if missing.all():
            return Values(None, self.codes)
        example = self.as_numpy()[~missing].flat[0]
        raise WrongKind(f"column {name!r} holds {kind}s, but was given the {self.kind} {example}")


def _ordered(bits: np.ndarray) -> np.ndarray:
    """From the bits of float64s to integers in the same order, and back."""
    return np.asarray(bits ^ (bits >> 63 & 2**63 - 1))


def _of_codes(kind: str | None, codes: np.ndarray, strings: list[str] | None = None) -> Values:
    return Values(kind, torch.from_numpy(np.array(codes, np.int64, order="C")), strings)


def _of_array(name: str, array: np.ndarray) -> Values:
    kind = _KINDS_OF_DTYPES[array.dtype.kind]
    if kind == "float":
        array = np.asarray(array.astype(np.float64) + 0.0)  # This makes -0 equal to 0.
        codes = np.where(np.isnan(array), MISSING, _ordered(array.view(np.int64)))
        return _of_codes(None if np.isnan(array).all() else kind, codes)
    if kind == "integer" and array.size and not (array.min() > MISSING and array.max() < 2**63):
        raise ValueError(
            f"column {name!r} has an integer whose size is past the limit of 2**63 - 1"
        )
    codes = array.astype(_TIME).view(np.int64) if kind == "datetime" else array
    return _of_codes(kind if array.size else None, codes)


def _is_missing(value: Any) -> bool:
    return type(value).__name__ in _NULLS or (
        isinstance(value, float | np.floating) and math.isnan(value)
    )


def _kind_of(name: str, value: Any) -> str:
    for kind, types in (
        ("string", str),
        ("bool", bool | np.bool_),
        ("integer", numbers.Integral),
        ("float", numbers.Real),
        ("datetime", datetime.date | np.datetime64),
    ):
        if isinstance(value, types):
            return kind
    raise WrongKind(
        f"column {name!r} was given a {type(value).__name__}, but attributes must be integers, floats, "
        "bools, strings or datetimes"
    )


def _as_time(value: Any) -> np.datetime64:
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(value, "us")


def _of_objects(name: str, values: list[Any], shape: tuple[int, ...]) -> Values:
    examples = dict(zip(map(type, values), values, strict=True))
    if any(map(_is_missing, examples.values())):  # A NaN may hide the floats that are not.
        examples = {type(value): value for value in values if not _is_missing(value)}
    kinds = {_kind_of(name, value) for value in examples.values()}
    kinds = {"float"} if kinds == {"integer", "float"} else kinds
    if len(kinds) > 1:
        raise WrongKind(
            f"column {name!r} mixes {' and '.join(f'{kind}s' for kind in sorted(kinds))}"
        )
    distinct = [value for value in dict.fromkeys(values) if not _is_missing(value)]
    numbered = dict(zip(distinct, range(len(distinct)), strict=True))
    places = np.fromiter(map(numbered.get, values, [-1] * len(values)), np.int64, len(values))
    kind, codes = next(iter(kinds), None), np.arange(len(distinct))
    if kind not in ("string", None):
        array = np.array(list(map(_as_time, distinct)) if kind == "datetime" else distinct)
        if kind == "integer" and array.dtype.kind not in "iu":
            raise ValueError(
                f"column {name!r} has an integer whose size is past the limit of 2**63 - 1"
            )
        codes = _of_array(
            name, array.astype(np.float64) if kind == "float" else array
        ).codes.numpy()
    strings = list(map(str.__str__, distinct)) if kind == "string" else None
    return _of_codes(kind, np.append(codes, MISSING)[places].reshape(shape), strings)


def _as_array(data: Any) -> np.ndarray:
    """Integers with gaps stay exact, and strings keep any trailing NULs, because they come as objects."""
    if isinstance(data, Iterator) or (
        isinstance(data, Collection) and not hasattr(data, "__array__")
    ):
        data = data if isinstance(data, str | bytes) else list(data)
    nulls = getattr(data, "null_count", 0)
    has_gaps = (nulls() if callable(nulls) else nulls) or (
        not isinstance(getattr(data, "dtype", None), np.dtype) and getattr(data, "hasnans", False)
    )
    if has_gaps or np.ma.is_masked(data):
        data = next(
            getattr(data, name)
            for name in ("to_pylist", "to_list", "tolist")
            if hasattr(data, name)
        )()
    return np.asarray(data, None if hasattr(data, "__array__") else object)


def values_of(name: str, data: Any) -> Values:
    """One value, or an array of any shape. Integer tensors stay on their device."""
    if isinstance(data, Values):
        return data
    if isinstance(data, Tensor):
        if not data.is_floating_point() and not data.is_complex():
            return Values("bool" if data.dtype == torch.bool else "integer", data.long())
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    array = _as_array(data)
    if array.dtype.kind in _KINDS_OF_DTYPES:
        return _of_array(name, array)
    values = array.ravel().tolist()
    if Tensor in map(type, values):
        values = [value.item() if isinstance(value, Tensor) else value for value in values]
    return _of_objects(name, values, array.shape)


def named(argument: str, table: Any) -> dict[str, Any]:
    """The columns of a mapping, or of a pandas, polars or Arrow table."""
    if hasattr(table, "column_names"):
        pairs = [(name, table[name]) for name in table.column_names]
    elif hasattr(table, "get_columns"):
        pairs = [(column.name, column) for column in table.get_columns()]
    elif isinstance(table, Mapping) or hasattr(table, "columns"):
        pairs = list(table.items())
    else:
        raise TypeError(f"{argument} must map names to values, but is a {type(table).__name__}")
    for name, _ in pairs:
        if not isinstance(name, str):
            raise TypeError(f"the names in {argument} must be strings, not {name!r}")
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{argument} has two columns of one name")
    return dict(pairs)


def one_for_each(argument: str, table: Any, count: int, what: str) -> dict[str, Values]:
    """Columns of this length. A single value stands for all."""
    read = {name: values_of(name, data) for name, data in named(argument, table).items()}
    for name, values in read.items():
        if values.codes.dim() and values.codes.numel() != count:
            raise ValueError(
                f"column {name!r} of {argument} has {values.codes.numel():,} values for {count:,} {what}; "
                "give one for each, or a single value"
            )
        read[name] = values._replace(codes=values.codes.flatten().expand(count))
    return read


def as_keys(name: str, ids: Any) -> np.ndarray | None:
    """String ids as an array of objects, or None if the ids are not strings."""
    dtype = getattr(ids, "dtype", None)
    if (
        ids is None
        or isinstance(ids, Tensor | range | int)
        or getattr(dtype, "kind", "O") in "biuf"
    ):
        return None
    if isinstance(ids, list | tuple) and set(map(type, ids)) <= {int, Tensor}:
        return None
    array = _as_array(ids)
    types = set(map(type, array.flat)) if array.dtype.kind in "OUT" else set()
    others = [each for each in types if not issubclass(each, str) and each is not type(None)]
    if not any(issubclass(each, str) for each in types):
        return None
    if others:
        raise WrongKind(
            f"{name} mixes strings with values of type {others[0].__name__}; use one kind of id"
        )
    return array.astype(object)
