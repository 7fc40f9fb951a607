"""Turning conditions on values into tests of a store's codes."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

import numpy as np
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._convert import columns
from fjlt_torch._convert.columns import ORDERED, Values
from fjlt_torch._convert.conditions import JOINS, Condition, unknown_operator
from fjlt_torch._index.rows.attributes import Column, column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Joined, Test

Codes = tuple[int, ...] | range
_EVERY_CODE = range(MISSING + 1, 2**63)
_COMPARE = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def _least_code(column: Column, end: Values, is_above: bool) -> int:
    """The least code whose value is not below this one, or that `is_above` it."""
    if (column.kind, end.kind) == ("integer", "float"):
        value = min(max(end.as_numpy().item(), -(2.0**63)), 2.0**63)
        return math.floor(value) + 1 if is_above else math.ceil(value)
    codes = list(map(int, column.codes_of(end)))
    return max(codes) + 1 if is_above else min(codes)


def _compared(column: Column, ends: dict[str, Values]) -> Codes:
    if ORDERED in column.traits:
        raise ValueError(
            f"column {column.name!r} came from categories with an order of their own, which the index does "
            "not keep; list the categories that you want, or store their codes"
        )
    if column.kind is None or any(int(end.codes) == MISSING for end in ends.values()):
        return ()
    if column.strings is None:
        start, stop = _EVERY_CODE.start, _EVERY_CODE.stop
        for comparison, end in ends.items():
            code = _least_code(column, end, comparison in ("$gt", "$lte"))
            start, stop = (
                (max(start, code), stop) if "g" in comparison else (start, min(stop, code))
            )
        return range(start, stop)
    strings = np.array(column.strings.take(np.arange(len(column.strings))), object)
    passes = np.ones(len(strings), bool)
    for comparison, end in ends.items():
        passes &= _COMPARE[comparison](
            strings, np.array(end.as_kind(column.name, "string").strings, object)
        )
    return tuple(np.flatnonzero(passes).tolist())


def _in_range(column: Column, stored: Callable[[], Tensor], numbers: range) -> Codes:
    if not numbers or column.kind is None:
        return ()
    column.codes_of(
        columns.values_of(column.name, [numbers[0], numbers[-1]])
    )  # This checks the kind.
    if column.kind == "integer":
        return numbers
    codes = stored().unique()
    floats = column.values(codes).as_numpy()
    is_member = (floats >= numbers[0]) & (floats <= numbers[-1])
    is_member[is_member] = floats[is_member] % numbers.step == numbers[0] % numbers.step
    return tuple(codes.cpu().numpy()[is_member].tolist())


def as_test(store: Store, condition: Condition) -> Test | Joined:
    kind, name, wanted, parts = condition
    if name is None:
        return Joined(kind, tuple(as_test(store, part) for part in parts))
    attributes = store.attributes
    if name.startswith("$") and not (
        attributes and any(name == each.name for each in attributes.columns)
    ):
        raise unknown_operator(name, JOINS)
    place, column = column_named(attributes, name)
    assert attributes is not None
    if kind == "$exists":
        return Test(place, _EVERY_CODE)
    is_of_lists = column.kind == "list"
    column = column.of_members() if is_of_lists else column
    if kind == "slice":
        ends = {"$gte": wanted.start, "$lt": wanted.stop}
        codes = _compared(column, {key: end for key, end in ends.items() if end is not None})
    elif kind != "$in":
        codes = _compared(column, {kind: wanted})
    elif isinstance(wanted, range):
        codes = _in_range(column, lambda: attributes.codes[: store.used, place], wanted)
    else:
        named = {code for choice in column.codes_of(wanted) for code in choice.flatten().tolist()}
        codes = tuple(sorted(named - {MISSING}))
    return Test(place, codes, is_of_lists)
