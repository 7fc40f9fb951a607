"""Documents' metadata, in which one key may have values of any kind: as columns, as filters, and as JSON.

Each kind of each key has a column of its own.
"""

from __future__ import annotations

import collections
import datetime
import json
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fjlt_torch._convert import columns, conditions, tables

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
_LISTS = list, tuple
_LIST_KINDS = "string list", "integer list"
_TAGS = ("__datetime__", "__date__", "__items__")


def _kind_of_list(members: Any) -> str:
    kinds = {_OTHER if isinstance(each, _LISTS) else _kind_of(each) for each in members} or {
        "string"
    }
    if kinds not in ({"string"}, {"integer"}):
        return _OTHER
    size = len(json.dumps(list(members), default=int))
    return f"{kinds.pop()} list" if size <= columns.MOST_BYTES else _OTHER


def _kind_of(value: Any) -> str:
    if isinstance(value, _LISTS):
        return _kind_of_list(value)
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
        if _kind_of(value) in (_LONG, _OTHER, *_LIST_KINDS) or columns.is_missing(value):
            raise TypeError(
                f"the filter on {key!r} was given {value!r:.60}, but it can test only numbers, bools, short "
                "strings and datetimes; give one of those, a list of them, or slice(low, high)"
            )
    if kinds[key, _OTHER] or (is_interval and "string" in wanted and kinds[key, _LONG]):
        raise TypeError(
            f"some documents have a {key!r} that no filter can test, such as a UUID or a list of mixed "
            "kinds; store it as a string, or as a list of strings"
        )
    present = wanted | {kind for kind in ("datetime", _ZONED) if kinds[key, kind]}
    if wanted & {"datetime", _ZONED} and present >= {"datetime", _ZONED}:
        columns.check_traits(key, {columns.ZONED, columns.NAIVE})


def _with_lists(key: str, by_kind: Mapping[str, Any]) -> dict[str, Any]:
    """What is wanted of each kind, for the key's columns of that kind and of lists of it."""
    return {
        f"{kind}{form} {key}": wanted for kind, wanted in by_kind.items() for form in ("", " list")
    }


def _any_of(key: str, values: list[Any], kinds: Kinds) -> dict[str, Any]:
    _check_testable(key, values, False, kinds)
    choices = collections.defaultdict(list)
    for kind, value in (_stored(_kind_of(value), value) for value in values):
        choices[kind].append(value)
        if kind == "integer" and float(value) == int(value):
            choices["float"].append(float(value))
        elif kind == "float" and abs(value) < 2**63 and value % 1 == 0:
            choices["integer"].append(int(value))
    return _with_lists(key, choices)


def _comparable(key: str, ends: list[Any], kinds: Kinds) -> tuple[set[str], list[Any]]:
    """The kinds that can be compared with some ends, and those as they are stored. An end may be None."""
    _check_testable(key, [end for end in ends if end is not None], True, kinds)
    stored = [end if end is None else _stored(_kind_of(end), end) for end in ends]
    shared = set(_TYPES)
    for kind, _ in filter(None, stored):
        shared &= {"integer", "float"} if kind in ("integer", "float") else {kind}
    if not shared:
        raise TypeError(f"the ends of the slice for {key!r} are of different kinds")
    return shared, [end and end[1] for end in stored]


def _is_many(wanted: Any) -> bool:
    return isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)


class Translator:
    """Turns a filter on keys into a `where` on the columns that an index has."""

    def __init__(self, kinds: Kinds, names: Collection[str]) -> None:
        self._kinds, self._names = kinds, names

    def _either(self, by_column: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "$or": [{name: wanted} for name, wanted in by_column.items() if name in self._names]
        }

    def _all(self, by_column: Mapping[str, Any]) -> dict[str, Any]:
        return {name: wanted for name, wanted in by_column.items() if name in self._names}

    def _exists(self, key: str, is_wanted: Any) -> dict[str, Any]:
        _check_testable(key, [""], True, self._kinds)
        tests = _with_lists(key, {kind: {"$exists": is_wanted} for kind in _TYPES})
        return self._either(tests) if is_wanted else self._all(tests)

    def _by_operator(self, key: str, operator: Any, operand: Any) -> dict[str, Any]:
        if operator not in conditions.OPERATORS:
            raise conditions.unknown_operator(operator, conditions.OPERATORS)
        if operator == "$exists":
            return self._exists(key, operand)
        if _is_many(operand) != (operator in ("$in", "$nin")):
            raise TypeError(
                f"{operator} for {key!r} was given {operand!r:.60}; only $in and $nin take lists"
            )
        if operator in conditions.COMPARISONS:
            kinds, (end,) = _comparable(key, [operand], self._kinds)
            return self._either(_with_lists(key, {kind: {operator: end} for kind in kinds}))
        values = list(operand) if _is_many(operand) else [operand]
        present = [value for value in values if not columns.is_missing(value)]
        choices, is_in = _any_of(key, present, self._kinds), operator in ("$eq", "$in")
        barred = {name: {"$nin": wanted} for name, wanted in choices.items()}
        found = self._either(choices) if is_in else self._all(barred)
        if len(present) == len(values):
            return found
        return {"$or" if is_in else "$and": [found, self._exists(key, not is_in)]}

    def _parts(self, filter: Any) -> Iterator[dict[str, Any]]:
        for key, wanted in tables.named("filter", filter).items():
            if key in conditions.JOINS:
                yield {key: list(map(self, wanted))}
            elif key.startswith("$") and not any(
                self._kinds[key, kind] for kind in (*_TYPES, *_LIST_KINDS)
            ):
                raise conditions.unknown_operator(key, conditions.JOINS)
            elif isinstance(wanted, Mapping):
                if not wanted:
                    raise ValueError(
                        f"the mapping for {key!r} is empty; give a value or an operator"
                    )
                yield from (self._by_operator(key, *pair) for pair in wanted.items())
            elif isinstance(wanted, slice):
                kinds, (low, high) = _comparable(key, [wanted.start, wanted.stop], self._kinds)
                yield self._either(
                    _with_lists(key, dict.fromkeys(kinds, slice(low, high, wanted.step)))
                )
            else:
                yield self._either(
                    _any_of(key, list(wanted) if _is_many(wanted) else [wanted], self._kinds)
                )

    def __call__(self, filter: Any) -> dict[str, Any]:
        parts = list(self._parts(filter))
        return parts[0] if len(parts) == 1 else {"$and": parts} if parts else {}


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
