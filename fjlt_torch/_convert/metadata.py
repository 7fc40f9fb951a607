"""Documents' metadata, in which one key may have values of any kind: as columns, as filters, and as JSON.

Each kind of each key has a column of its own.
"""

from __future__ import annotations

import collections
import datetime
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fjlt_torch._convert import columns

Record = Mapping[Any, Any]
Kinds = collections.Counter[
    tuple[str, str]
]  # how many records have each key, with each kind of value
_TYPES: dict[str, Any] = {
    "bool": bool | np.bool_,
    "integer": numbers.Integral,
    "float": numbers.Real,
    "string": str,
    "datetime": datetime.date | np.datetime64,
}
# Kinds that are counted, but have no column of their own.
_ZONED, _LONG, _OTHER = "zoned datetime", "long string", "other"
_TAGS = ("__datetime__", "__date__", "__items__")


def _kind_of(value: Any) -> str:
    kind = next((kind for kind, types in _TYPES.items() if isinstance(value, types)), _OTHER)
    if kind == "string" and len(value.encode(errors="surrogatepass")) > columns.MOST_BYTES:
        return _LONG
    if (
        isinstance(value, np.timedelta64)
        or (kind == "integer" and abs(int(value)) >= 2**63)
        or _is_too_fine(value)
    ):
        return _OTHER
    return _ZONED if kind == "datetime" and getattr(value, "tzinfo", None) is not None else kind


def _is_too_fine(value: Any) -> bool:
    """Whether it is a time that whole microseconds cannot hold."""
    if isinstance(value, np.datetime64):
        return bool(value != value.astype("datetime64[us]"))
    return bool(getattr(value, "nanosecond", 0))


def _fields(record: Record) -> Iterator[tuple[str, str, Any]]:
    for key, value in record.items():
        if isinstance(key, str) and not columns.is_missing(value):
            yield key, _kind_of(value), value


def _stored(kind: str, value: Any) -> tuple[str, Any]:
    """The kind of its column, and its value there."""
    if kind == _ZONED:
        return "datetime", value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return kind, value


def kinds_in(records: Iterable[Record]) -> Iterator[tuple[str, str]]:
    return ((key, kind) for record in records for key, kind, _ in _fields(record))


def as_columns(records: Sequence[Record], old_names: Collection[str]) -> dict[str, list[Any]]:
    """The old columns are named too, so that a record keeps nothing of the one that it replaces."""
    table: dict[str, list[Any]] = collections.defaultdict(lambda: [None] * len(records))
    table.update({name: [None] * len(records) for name in old_names})
    for row, record in enumerate(records):
        for key, kind, value in _fields(record):
            if kind not in (_LONG, _OTHER):
                kind, value = _stored(kind, value)
                table[f"{kind} {key}"][row] = value
    return dict(table)


def _check_testable(key: str, values: list[Any], is_interval: bool, kinds: Kinds) -> None:
    wanted = set(map(_kind_of, values))
    for value in values:
        if _kind_of(value) in (_LONG, _OTHER) or columns.is_missing(value):
            raise TypeError(
                f"the filter on {key!r} was given {value!r:.60}, but it can test only numbers, bools, short "
                "strings and datetimes; give one of those, a list of them, or slice(low, high)"
            )
    if kinds[key, _OTHER] or (is_interval and "string" in wanted and kinds[key, _LONG]):
        raise TypeError(
            f"some documents have a {key!r} that no filter can test, such as a list or a UUID; store it as a "
            "string, or give each member of a list a key of its own"
        )
    present = wanted | {kind for kind in ("datetime", _ZONED) if kinds[key, kind]}
    if wanted & {"datetime", _ZONED} and present >= {"datetime", _ZONED}:
        columns.check_zones(key, {columns.ZONED, columns.NAIVE})


def _any_of(key: str, values: list[Any]) -> dict[str, Any]:
    choices = collections.defaultdict(list)
    for kind, value in (_stored(_kind_of(value), value) for value in values):
        choices[f"{kind} {key}"].append(value)
        if kind == "integer" and float(value) == int(value):
            choices[f"float {key}"].append(float(value))
        elif kind == "float" and abs(value) < 2**63 and value % 1 == 0:
            choices[f"integer {key}"].append(int(value))
    return choices


def _between(key: str, interval: slice) -> dict[str, Any]:
    ends = [
        end if end is None else _stored(_kind_of(end), end)
        for end in (interval.start, interval.stop)
    ]
    kinds = set(_TYPES)
    for kind, _ in filter(None, ends):
        kinds &= {"integer", "float"} if kind in ("integer", "float") else {kind}
    if not kinds:
        raise TypeError(f"the ends of the slice for {key!r} are of different kinds")
    low, high = (end and end[1] for end in ends)
    stored = slice(low, high, interval.step)
    return {f"{kind} {key}": stored for kind in kinds}


def conditions(filter: Any, kinds: Kinds) -> Iterator[dict[str, Any]]:
    """For each key of a filter, the conditions on columns of which a record must meet any one."""
    for key, wanted in columns.named("filter", filter).items():
        if isinstance(wanted, Mapping) or (
            key.startswith("$") and not any(kinds[key, kind] for kind in _TYPES)
        ):
            raise TypeError(
                f"the filter has an operator at {key!r}, which this store does not read; map each key to a "
                "value, a list of values, or slice(low, high)"
            )
        if isinstance(wanted, slice):
            _check_testable(
                key, [end for end in (wanted.start, wanted.stop) if end is not None], True, kinds
            )
            yield _between(key, wanted)
        else:
            is_many = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
            values = list(wanted) if is_many else [wanted]
            _check_testable(key, values, False, kinds)
            yield _any_of(key, values)


def as_json(value: Any) -> Any:
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value) and not (
            len(value) == 1 and next(iter(value)) in _TAGS
        ):
            return {key: as_json(item) for key, item in value.items()}
        if not any(isinstance(key, tuple) for key in value):
            return {"__items__": as_json(list(value.items()))}
    elif isinstance(value, list | tuple):
        return list(map(as_json, value))
    elif isinstance(value, str | int | float):
        return value
    elif columns.is_missing(value):
        return None
    elif _is_too_fine(value):
        raise TypeError(f"the time {value} cannot be saved; round it to microseconds")
    elif isinstance(value, datetime.date):
        return {
            "__datetime__"
            if isinstance(value, datetime.datetime)
            else "__date__": value.isoformat()
        }
    elif isinstance(value, np.datetime64):
        return as_json(value.astype("datetime64[us]").item())
    elif isinstance(value, np.generic) and not isinstance(value, np.timedelta64 | np.longdouble):
        return as_json(value.item())
    raise TypeError(f"metadata of type {type(value).__name__} cannot be saved; use JSON's types")


def from_json(fields: dict[str, Any]) -> Any:
    """The `object_hook` that undoes `as_json`."""
    match list(fields.items()):
        case [("__datetime__", "NaT")]:  # Format 4 wrote pandas's missing time like this.
            return None
        case [("__datetime__", str(text))]:
            return datetime.datetime.fromisoformat(text)
        case [("__date__", str(text))]:
            return datetime.date.fromisoformat(text)
        case [("__items__", list(items))]:
            return dict(items)
    return fields
