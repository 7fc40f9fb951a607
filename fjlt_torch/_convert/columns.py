"""Reading columns of attributes from the forms that callers have them in."""

from __future__ import annotations

import datetime
import json
import math
import numbers
import sys
from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._convert.arrays import library_of

KINDS = ("integer", "float", "bool", "string", "datetime", "list")
MOST_BYTES = 2**16 - 1  # of one string
_KINDS_OF_DTYPES = {"i": "integer", "u": "integer", "f": "float", "b": "bool", "M": "datetime"}
_NULLS = ("NoneType", "NAType", "NaTType")  # the last two are pandas's
_TIME = "datetime64[us]"
_MOST_EXACT_IN_FLOAT64 = 2**53  # of the integers
# A column's traits say how its values are compared. They are the precisions that its floats came in, whether
# its times had a zone, whether its categories had an order of their own, and what its lists hold.
PRECISIONS = {
    "float16": torch.float16,
    "bfloat16": torch.bfloat16,
    "float32": torch.float32,
    "float64": torch.float64,
}
ZONED, NAIVE, ORDERED = "zoned", "naive", "ordered"
LISTS_OF = {"string": "of strings", "integer": "of integers"}
TRAITS = frozenset({*PRECISIONS, ZONED, NAIVE, ORDERED, *LISTS_OF.values()})


class Values(NamedTuple):
    """Values of one kind as int64, in an order that is theirs. A string's is its place in `strings`, and so
    is that of a list, which is there as JSON."""

    kind: str | None  # None if all are missing
    codes: Tensor
    strings: list[str] | None = None
    traits: frozenset[str] = frozenset()  # Python's own floats have no precision, as in NumPy.

    def as_json(self) -> list[Any]:
        return [self.kind, self.codes.tolist(), self.strings, sorted(self.traits)]

    @classmethod
    def from_json(cls, fields: list[Any]) -> Values:
        kind, codes, strings, traits = fields
        return cls(
            kind, torch.tensor(codes, dtype=torch.int64, device="cpu"), strings, frozenset(traits)
        )

    def with_traits(self, *traits: str) -> Values:
        return self._replace(traits=self.traits.union(traits))

    def rounded_to(self, precision: str) -> Values:
        """For floats."""
        floats = torch.from_numpy(self.as_numpy()).to(PRECISIONS[precision])
        return self._replace(codes=_of_array("", floats.double().numpy()).codes)

    def as_numpy(self) -> np.ndarray:
        """Floats and times have NaN and NaT for a missing value. The other kinds become objects, for None."""
        codes = self.codes.cpu().numpy()
        missing = codes == MISSING
        if self.kind == "float":
            return np.where(missing, np.nan, _ordered(codes).view(np.float64))
        if self.kind == "datetime":
            return codes.view(_TIME)
        if self.kind == "list":
            texts = np.array([*(self.strings or ()), "null"], object)[
                np.where(missing, -1, codes).ravel()
            ]
            return np.fromiter(json.loads(f"[{','.join(texts)}]"), object, codes.size).reshape(
                codes.shape
            )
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
            _check_exact(name, codes[~missing])
            return _of_array(name, np.where(missing, np.nan, codes))
        if (self.kind, kind) == ("float", "integer"):
            floats = np.where(missing, 0, self.as_numpy())
            if ((floats == floats.round()) & np.isfinite(floats)).all():
                _check_exact(
                    name, floats, 2**24 if "float32" in self.traits else _MOST_EXACT_IN_FLOAT64
                )
                return _of_codes(kind, np.where(missing, MISSING, floats.astype(np.int64)))
        if (
            self.kind == "list" and self.strings
        ):  # A column's own values may come as an (n, 1) nested list.
            lists = json.loads(f"[{','.join(self.strings)}]")
            if set(map(len, lists)) == {1}:
                members = values_of(name, [only for (only,) in lists])
                return _taken(members, np.where(missing, -1, codes)).as_kind(name, kind)
        if missing.all():
            return Values(None, self.codes)
        example = self.as_numpy()[~missing].flat[0]
        raise TypeError(f"column {name!r} holds {kind}s, but was given the {self.kind} {example}")


def _ordered(bits: np.ndarray) -> np.ndarray:
    """From the bits of float64s to integers in the same order, and back."""
    return np.asarray(bits ^ (bits >> 63 & 2**63 - 1))


def _of_codes(kind: str | None, codes: np.ndarray, strings: list[str] | None = None) -> Values:
    return Values(kind, torch.from_numpy(np.array(codes, np.int64, order="C")), strings)


def _check_exact(name: str, whole_numbers: Any, bound: int = _MOST_EXACT_IN_FLOAT64) -> None:
    """For whole numbers that are, or are about to be, floats."""
    if np.size(whole_numbers) and np.abs(whole_numbers).max() >= bound:
        raise ValueError(
            f"column {name!r} mixes floats with whole numbers of 2**{bound.bit_length() - 1} or more, which "
            "floats cannot tell apart; give integers only, with None or pandas's Int64 for the gaps"
        )


def _too_large(name: str) -> ValueError:
    return ValueError(f"column {name!r} has an integer whose size is past the limit of 2**63 - 1")


def _too_fine(name: str) -> ValueError:
    return ValueError(
        f"column {name!r} has a time that whole microseconds cannot hold; round it first, as with pandas's "
        "dt.floor('us'), or give it as an integer"
    )


def _of_array(name: str, array: np.ndarray) -> Values:
    kind = _KINDS_OF_DTYPES[array.dtype.kind]
    if kind == "float":
        floats = np.asarray(array.astype(np.float64) + 0.0)  # This makes -0 equal to 0.
        codes = np.where(np.isnan(floats), MISSING, _ordered(floats.view(np.int64)))
        precision = f"float{min(64, 8 * array.itemsize)}"
        return _of_codes(None if np.isnan(floats).all() else kind, codes).with_traits(precision)
    if kind == "datetime":
        times = array.astype(_TIME)
        if ((times.astype(array.dtype) != array) & ~np.isnat(array)).any():
            raise _too_fine(name)
        return _of_codes(None if np.isnat(array).all() else kind, times.view(np.int64)).with_traits(
            NAIVE
        )
    if kind == "integer" and array.size and not (array.min() > MISSING and array.max() < 2**63):
        raise _too_large(name)
    return _of_codes(kind if array.size else None, array)


def is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return np.isnat(value) if isinstance(value, np.datetime64) else type(value).__name__ in _NULLS


def _kind_of(name: str, value: Any) -> str:
    for kind, types in (
        ("string", str),
        ("bool", bool | np.bool_),
        ("integer", numbers.Integral),
        ("float", numbers.Real),
        ("datetime", datetime.date | np.datetime64),
    ):
        if isinstance(value, types) and not isinstance(value, np.timedelta64):
            return kind
    raise TypeError(
        f"column {name!r} was given a {type(value).__name__}, but attributes must be integers, floats, "
        "bools, strings or datetimes"
    )


def _of_times(name: str, times: list[Any]) -> Values:
    zones = {NAIVE if getattr(time, "tzinfo", None) is None else ZONED for time in times}
    check_traits(name, zones)
    in_utc = []
    for time in times:
        if getattr(time, "nanosecond", 0) or (
            isinstance(time, np.datetime64) and time != time.astype(_TIME)
        ):
            raise _too_fine(name)
        in_utc.append(
            time.astimezone(datetime.timezone.utc).replace(tzinfo=None) if ZONED in zones else time
        )
    return _of_array(name, np.array(in_utc, _TIME))._replace(traits=frozenset(zones))


def check_traits(name: str, traits: Set[str]) -> None:
    if set(LISTS_OF.values()) <= traits:
        raise TypeError(f"column {name!r} mixes lists of strings with lists of integers")
    if {ZONED, NAIVE} <= traits:
        raise TypeError(
            f"column {name!r} cannot compare times that have a time zone with times that have none; give "
            "them all a zone, or none"
        )


def _of_numbers(name: str, kind: str, distinct: list[Any]) -> Values:
    integers = [int(value) for value in distinct if isinstance(value, numbers.Integral)]
    if kind == "float":
        _check_exact(name, np.array(integers, object))
        # A NumPy scalar has a precision, and Python's own float has none.
        precisions = {str(value.dtype) for value in distinct if isinstance(value, np.floating)}
        floats = _of_array(name, np.array(distinct, np.float64))
        return floats._replace(traits=frozenset(precisions & PRECISIONS.keys()))
    if integers and max(map(abs, integers)) >= 2**63:
        raise _too_large(name)
    return _of_array(
        name, np.array(distinct, bool) if kind == "bool" else np.array(integers, np.int64)
    )


def of_objects(name: str, values: list[Any], shape: tuple[int, ...]) -> Values:
    examples = dict(zip(map(type, values), values, strict=True))
    if any(map(is_missing, examples.values())):  # A NaN may hide the floats that are not.
        examples = {type(value): value for value in values if not is_missing(value)}
    kinds = {_kind_of(name, value) for value in examples.values()}
    kinds = {"float"} if kinds == {"integer", "float"} else kinds
    if len(kinds) > 1:
        raise TypeError(
            f"column {name!r} mixes {' and '.join(f'{kind}s' for kind in sorted(kinds))}"
        )
    kind = next(iter(kinds), None)
    distinct = [value for value in dict.fromkeys(values) if not is_missing(value)]
    numbered = dict(zip(distinct, range(len(distinct)), strict=True))
    places = np.fromiter(map(numbered.get, values, [-1] * len(values)), np.int64, len(values))
    if kind is None or kind == "string":
        strings = list(map(str.__str__, distinct)) if kind else None
        found = _of_codes(kind, np.arange(len(distinct)), strings)
    elif kind == "datetime":
        found = _of_times(name, distinct)
    else:
        found = _of_numbers(name, kind, distinct)
    return _taken(found, places.reshape(shape))


def _taken(values: Values, places: np.ndarray) -> Values:
    """The values at these places, where -1 gives a missing one."""
    codes = np.append(values.codes.numpy(), MISSING)[places]
    return values._replace(codes=torch.from_numpy(np.array(codes)))


def _of_categories(name: str, categories: Any, places: np.ndarray, is_ordered: bool) -> Values:
    values = values_of(name, categories)
    ranked = values.as_numpy()
    has_own_order = is_ordered and not (ranked[:-1] < ranked[1:]).all()
    return _taken(values.with_traits(ORDERED) if has_own_order else values, places)


def _zoned(values: Values, zone: Any) -> Values:
    return values if zone is None else values._replace(traits=frozenset({ZONED}))


def _of_arrow(name: str, column: Any) -> Values:
    arrow = sys.modules["pyarrow"]
    if isinstance(column, arrow.Scalar):
        values = _of_arrow(name, arrow.array([column], column.type))
        return values._replace(codes=values.codes[0])
    if arrow.types.is_dictionary(column.type):
        column = column.combine_chunks() if isinstance(column, arrow.ChunkedArray) else column
        places = column.indices.cast(arrow.int64()).fill_null(-1).to_numpy()
        return _of_categories(name, column.dictionary, places, column.type.ordered)
    is_time = arrow.types.is_temporal(column.type)
    if column.null_count and not is_time and not arrow.types.is_floating(column.type):
        return values_of(name, column.to_pylist())  # NumPy would make floats of integers with gaps.
    return _zoned(values_of(name, np.asarray(column)), getattr(column.type, "tz", None))


def _of_polars(name: str, column: Any) -> Values:
    if isinstance(column.dtype, sys.modules["polars"].Enum):
        places = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return _of_categories(name, column.dtype.categories, places, is_ordered=True)
    keeps_gaps = column.dtype.is_float() or column.dtype.is_temporal()
    if keeps_gaps or (column.dtype.is_integer() and not column.null_count()):
        return _zoned(values_of(name, column.to_numpy()), getattr(column.dtype, "time_zone", None))
    return values_of(name, column.to_list())


def _of_pandas(name: str, column: Any) -> Values:
    pandas, dtype = sys.modules["pandas"], column.dtype
    column = getattr(column, "array", column)
    if isinstance(dtype, pandas.CategoricalDtype):
        return _of_categories(name, dtype.categories, column.codes, bool(dtype.ordered))
    if isinstance(dtype, pandas.ArrowDtype):
        return _of_arrow(name, sys.modules["pyarrow"].array(column))
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return _zoned(values_of(name, column.tz_convert(None).to_numpy()), dtype.tz)
    if isinstance(dtype, np.dtype) or not column.isna().any():
        return values_of(name, np.asarray(column))
    if dtype.kind == "f":
        return values_of(
            name, column.to_numpy(getattr(dtype, "numpy_dtype", float), na_value=np.nan)
        )
    return values_of(name, column.to_numpy(object, na_value=None))


def as_array(data: Any) -> np.ndarray:
    """Python's own values come as objects, so that integers stay exact and strings keep trailing NULs."""
    if hasattr(data, "__array__"):
        return np.asarray(data)
    if isinstance(data, Iterator | Collection) and not isinstance(data, str | bytes):
        data = list(data)
    return np.asarray(data, object)


def values_of(name: str, data: Any) -> Values:
    """One value, or an array of any shape. Integer tensors stay on their device."""
    if isinstance(data, Values):
        return data
    if isinstance(data, Mapping):
        raise TypeError(
            f"column {name!r} was given a mapping, which is neither a value nor a column; give a list of its "
            "values, as to_dict('list') does"
        )
    if isinstance(data, Tensor):
        if data.dtype is torch.bfloat16:
            return values_of(name, data.float())._replace(traits=frozenset({"bfloat16"}))
        if (
            not data.is_floating_point()
            and not data.is_complex()
            and data.dtype is not torch.uint64
        ):
            return Values("bool" if data.dtype == torch.bool else "integer", data.long())
        data = data.numpy(force=True)
    library = library_of(data)
    if library == "pyarrow" and hasattr(data, "type"):
        return _of_arrow(name, data)
    if library in ("pandas", "polars") and hasattr(data, "dtype"):
        return (_of_pandas if library == "pandas" else _of_polars)(name, data)
    if np.ma.is_masked(data):
        filled = values_of(name, np.asarray(data.compressed()))
        present = ~np.ma.getmaskarray(data)
        return _taken(filled, np.where(present, present.cumsum().reshape(data.shape) - 1, -1))
    array = as_array(data)
    if array.dtype.kind in _KINDS_OF_DTYPES:
        return _of_array(name, array)
    values = list(array.flat) if array.dtype.kind == "m" else array.ravel().tolist()
    if Tensor in map(type, values):
        values = [value.item() if isinstance(value, Tensor) else value for value in values]
    return of_objects(name, values, array.shape)
