"""Reading `where`, `same` and `different`, first as the caller gave them and then as a store's codes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING, Matching, to_device
from fjlt_torch._index import columns
from fjlt_torch._index.columns import Values
from fjlt_torch._index.rows.attributes import Column, column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Test


class Conditions(NamedTuple):
    """`where` has for each name the values that pass, or the two ends of a range, which may be None."""

    where: dict[str, Values | slice]
    same: dict[str, Values]
    different: dict[str, Values]

    @classmethod
    def read(cls, where: Any, same: Any, different: Any, queries: int) -> Conditions | None:
        if where is None and same is None and different is None:
            return None
        tests = {} if where is None else columns.named("where", where)
        return cls(
            {name: _wanted(name, wanted) for name, wanted in tests.items()},
            {} if same is None else columns.one_for_each("same", same, queries, "queries"),
            {}
            if different is None
            else columns.one_for_each("different", different, queries, "queries"),
        )

    @property
    def names(self) -> set[str]:
        return {*self.where, *self.same, *self.different}

    def as_json(self) -> list[dict[str, Any]]:
        def plain(own: Values | slice) -> Any:
            if isinstance(own, Values):
                return own.as_json()
            return [end and end.as_json() for end in (own.start, own.stop)]

        return [{name: plain(own) for name, own in each.items()} for each in self]

    @classmethod
    def from_json(cls, fields: list[dict[str, Any]]) -> Conditions:
        def read(own: list[Any]) -> Any:
            is_range = len(own) == 2
            return slice(*(end and read(end) for end in own)) if is_range else Values.from_json(own)

        return cls(*({name: read(own) for name, own in each.items()} for each in fields))

    def of(self, queries: Tensor | slice) -> Conditions:
        """Those of some of the queries."""

        def part(values: Values) -> Values:
            some = queries if isinstance(queries, slice) else queries.to(values.codes.device)
            return values._replace(codes=values.codes[some])

        same, different = ({name: part(own) for name, own in each.items()} for each in self[1:])
        return Conditions(self.where, same, different)  # type: ignore[arg-type]

    def tests(self, store: Store) -> tuple[Test, ...]:
        return tuple(
            _test(*column_named(store.attributes, name), own) for name, own in self.where.items()
        )

    def matching(self, store: Store) -> Matching | None:
        """Its `columns` and `values` are left where they were given, since planning reads them."""
        pairs = [
            (column_named(store.attributes, name), own)
            for each in self[1:]
            for name, own in each.items()
        ]
        if not pairs or store.attributes is None:
            return None
        codes = [column.codes_of(values) for (_, column), values in pairs]  # type: ignore[arg-type]
        if any(not each.is_cpu for each in codes):
            codes = [to_device(each.contiguous(), store.device) for each in codes]
        places = torch.tensor([place for (place, _), _ in pairs], dtype=torch.int32, device="cpu")
        return Matching(store.attributes.codes, places, torch.stack(codes, 1), len(self.same))


def _wanted(name: str, wanted: Any) -> Values | slice:
    if not isinstance(wanted, slice):
        return columns.values_of(name, wanted)
    if wanted.step is not None:
        raise ValueError(f"the slice for column {name!r} has a step; give only slice(low, high)")
    ends = [
        end if end is None else columns.values_of(name, end) for end in (wanted.start, wanted.stop)
    ]
    if any(end is not None and end.codes.numel() != 1 for end in ends):
        raise TypeError(f"each end of the slice for column {name!r} must be one value, or None")
    return slice(*ends)


def _end(column: Column, end: Values) -> int:
    """The least code whose value is not below this one."""
    if (column.kind, end.kind) == ("integer", "float"):
        value = end.as_numpy().item()
        return math.ceil(min(max(float(value), -(2.0**63)), 2.0**63))
    return int(column.codes_of(end))


def _test(place: int, column: Column, wanted: Values | slice) -> Test:
    if isinstance(wanted, Values):
        return Test(
            place, tuple(sorted(set(column.codes_of(wanted).flatten().tolist()) - {MISSING}))
        )
    low, high = wanted.start, wanted.stop
    if any(end is not None and int(end.codes) == MISSING for end in (low, high)):
        return Test(place, ())
    if column.strings is None:
        least = MISSING + 1 if low is None else max(MISSING + 1, _end(column, low))
        return Test(place, range(least, 2**63 if high is None else _end(column, high)))
    strings = np.array(column.strings.take(np.arange(len(column.strings))), object)
    passes = np.ones(len(strings), bool)
    for end, is_low in ((low, True), (high, False)):
        if end is not None:
            passes &= (
                strings >= np.array(end.as_kind(column.name, "string").strings, object)
            ) == is_low
    return Test(place, tuple(np.flatnonzero(passes).tolist()))
