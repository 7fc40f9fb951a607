"""Reading `where`, whose operators have MongoDB's meaning."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fjlt_kernels import MISSING
from fjlt_torch._convert import columns, tables

MOST_DEPTH = 16  # of `$and` and `$or` within one another
MOST_CONDITIONS = 10_000
JOINS = ("$and", "$or")
COMPARISONS = ("$gt", "$gte", "$lt", "$lte")
OPERATORS = ("$eq", "$ne", *COMPARISONS, "$in", "$nin", "$exists")


class Condition(NamedTuple):
    """A test of one column, or `$and`, `$or` or `$nor` of some parts. A missing value passes no test.

    The operand of `$in` is `Values` or a range. That of `slice` has `Values` or None at each end, that of a
    comparison is one value, and `$exists` has none.
    """

    operator: str
    column: str | None = None
    operand: Any = None
    parts: tuple[Condition, ...] = ()

    def names(self) -> set[str]:
        own = set() if self.column is None else {self.column}
        return own.union(*(part.names() for part in self.parts))

    def among(self, names: Collection[str]) -> Condition:
        """The same for rows that have only these columns."""
        if self.column is not None and self.column not in names:
            return Condition("$or")
        return self._replace(parts=tuple(part.among(names) for part in self.parts))


def unknown_operator(key: Any, known: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"{key!r} is not an operator that can stand there; those are {', '.join(known)}"
    )


def _none_of(*parts: Condition) -> Condition:
    return Condition("$nor", parts=parts)


def _one_value(name: str, what: str, value: Any) -> columns.Values:
    values = columns.values_of(name, value)
    if values.codes.numel() != 1 or isinstance(value, list | tuple | set):
        raise TypeError(
            f"{what} for column {name!r} must be one value; for any of several, use $in"
        )
    return values


def _plain(name: str, wanted: Any) -> Condition:
    if isinstance(wanted, range):
        return Condition("$in", name, wanted if wanted.step > 0 else wanted[::-1])
    if not isinstance(wanted, slice):
        return Condition("$in", name, columns.values_of(name, wanted))
    if wanted.step is not None:
        raise ValueError(f"the slice for column {name!r} has a step; give only slice(low, high)")
    ends = [
        end if end is None else columns.values_of(name, end) for end in (wanted.start, wanted.stop)
    ]
    if any(end is not None and end.codes.numel() != 1 for end in ends):
        raise TypeError(f"each end of the slice for column {name!r} must be one value, or None")
    return Condition("slice", name, slice(*ends))


def _by_operator(name: str, operator: Any, operand: Any) -> Condition:
    exists = Condition("$exists", name)
    if operator not in OPERATORS:
        raise unknown_operator(operator, OPERATORS)
    if operator == "$exists":
        if not isinstance(operand, int | np.bool_) or operand not in (0, 1):
            raise TypeError(f"$exists for column {name!r} must be True or False, not {operand!r}")
        return exists if operand else _none_of(exists)
    if operator in COMPARISONS:
        return Condition(operator, name, _one_value(name, operator, operand))
    if operator in ("$eq", "$ne"):
        found = Condition("$in", name, _one_value(name, operator, operand))
    elif (
        isinstance(operand, Collection | Iterator)
        and not isinstance(operand, str | bytes | Mapping)
    ) or (hasattr(operand, "__array__") and np.ndim(operand)):
        found = _plain(name, operand)
    else:
        raise TypeError(
            f"{operator} for column {name!r} must be a collection of values, not {operand!r}"
        )
    if not isinstance(found.operand, range) and (found.operand.codes == MISSING).any():
        found = Condition("$or", parts=(found, _none_of(exists)))
    return found if operator in ("$eq", "$in") else _none_of(found)


def branches(operator: str, filters: Any, depth: int) -> list[Any]:
    """The filters that an `$and` or an `$or` joins, where it stands within so many others."""
    if depth >= MOST_DEPTH:
        raise ValueError(f"$and and $or are nested past the limit of {MOST_DEPTH} levels")
    if not isinstance(filters, list | tuple) or not all(isinstance(f, Mapping) for f in filters):
        raise TypeError(
            f"{operator} must be a list of filters, each a mapping, not {filters!r:.60}"
        )
    if not filters or not all(filters):
        raise ValueError(f"{operator} needs at least one filter, and none of them may be empty")
    return list(filters)


def check_size(where: Any) -> None:
    """It stops at the limit, so a filter that holds one part many times over is refused at once."""
    pending, count = [(where, 0)], 0
    while pending:
        filter, depth = pending.pop()
        filter = tables.named("where", filter)
        if (count := count + len(filter)) > MOST_CONDITIONS:
            raise ValueError(
                f"the filter is past the limit of {MOST_CONDITIONS:,} conditions; use $in"
            )
        for key in filter.keys() & JOINS:
            pending += [(part, depth + 1) for part in branches(key, filter[key], depth)]


def _all_of(where: Any) -> Iterator[Condition]:
    for key, wanted in tables.named("where", where).items():
        if key in JOINS:
            yield Condition(key, parts=tuple(map(joined, wanted)))
        elif not isinstance(wanted, Mapping):
            yield _plain(key, wanted)
        elif wanted:
            yield from (_by_operator(key, *pair) for pair in wanted.items())
        else:
            raise ValueError(
                f"the mapping for column {key!r} is empty; give a value or an operator"
            )


def joined(where: Any) -> Condition:
    """For a filter whose size has been checked."""
    return Condition("$and", parts=tuple(_all_of(where)))


def parse(where: Any) -> tuple[Condition, ...]:
    """The conditions that a row must all pass."""
    if isinstance(where, Condition):
        return where.parts
    check_size(where)
    return tuple(_all_of(where))
