"""The one form of a search's `allow`, `exclude`, `where`, `same` and `different`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING, Matching, to_device
from fjlt_torch._convert import columns, id_filters
from fjlt_torch._convert.columns import ORDERED, Values
from fjlt_torch._convert.id_filters import IdSpace
from fjlt_torch._index.rows.attributes import Column, column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Test
from fjlt_torch._index.search.selection import is_shared, of_queries

# The values that pass, the two ends of an interval as `Values` or None, or a range of whole numbers.
Wanted = Values | slice | range


def given_filters(**arguments: Any) -> dict[str, Any]:
    """Those of a call's filter arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


class Filter(NamedTuple):
    """A row must pass all of these. `allow` and `exclude` are `IdSets` once the filter is `resolved`."""

    allow: Any = None
    exclude: Any = None
    where: Mapping[str, Wanted] = {}
    same: Mapping[str, Values] = {}
    different: Mapping[str, Values] = {}

    @classmethod
    def parse(cls, arguments: Mapping[str, Any], queries: int, device: torch.device) -> Filter:
        fields: dict[str, Any] = {}
        for name, data in arguments.items():
            if name in ("allow", "exclude"):
                fields[name] = id_filters.parse(name, data, device)
            elif name == "where":
                conditions = columns.named(name, data).items()
                fields[name] = {column: _wanted(column, wanted) for column, wanted in conditions}
            else:
                fields[name] = columns.one_for_each(name, data, queries, "queries")
        return cls(**fields)

    def resolved(self, space: IdSpace, queries: int, device: torch.device) -> Filter:
        fields: dict[str, Any] = {}
        for name, parsed in given_filters(allow=self.allow, exclude=self.exclude).items():
            sets = id_filters.resolved(name, parsed, space, device)
            if isinstance(sets, Tensor):
                sets = sets.flatten(0, -2) if sets.dim() > 1 else sets.view(-1)
            if not is_shared(sets) and len(sets) != queries:
                raise ValueError(
                    f"{name} has {len(sets)} sets of ids for {queries} queries; give one for each"
                )
            fields[name] = sets
        return self._replace(**fields) if fields else self

    @classmethod
    def for_store(
        cls, arguments: Mapping[str, Any] | Filter, queries: int, store: Store
    ) -> Filter | None:
        """A `Filter` is taken as resolved."""
        if isinstance(arguments, Filter):
            return arguments
        if not arguments:
            return None
        return cls.parse(arguments, queries, store.device).resolved(
            store.id_space(), queries, store.device
        )

    @property
    def names(self) -> set[str]:
        """Those of the columns that it tests."""
        return {*self.where, *self.same, *self.different}

    def of(self, queries: Tensor) -> Filter:
        """That of the queries with these numbers."""

        def part(conditions: Mapping[str, Values]) -> dict[str, Values]:
            return {
                name: values._replace(codes=values.codes[queries.to(values.codes.device)])
                for name, values in conditions.items()
            }

        allow, exclude = of_queries(self.allow, queries), of_queries(self.exclude, queries)
        return Filter(allow, exclude, self.where, part(self.same), part(self.different))

    def tests(self, store: Store) -> tuple[Test, ...]:
        """`where`, on the store's codes."""
        return tuple(_test(store, name, wanted) for name, wanted in self.where.items())

    def matching(self, store: Store) -> Matching | None:
        """`same` and `different`. Its `columns` and `values` are not moved, since planning reads them."""
        places, codes = [], []
        for name, values in (*self.same.items(), *self.different.items()):
            place, column = column_named(store.attributes, name)
            first, *others = column.codes_of(values)
            if any(not torch.equal(first, other) for other in others):
                raise ValueError(
                    f"column {name!r} holds floats of several precisions, so a Python float could be either; "
                    "give the values as an array of the dtype that they were added in"
                )
            places.append(place)
            codes.append(first)
        if not places or store.attributes is None:
            return None
        if any(not column_codes.is_cpu for column_codes in codes):
            codes = [to_device(column_codes.contiguous(), store.device) for column_codes in codes]
        numbers = torch.tensor(places, dtype=torch.int32, device="cpu")
        return Matching(store.attributes.codes, numbers, torch.stack(codes, 1), len(self.same))


def _wanted(name: str, wanted: Any) -> Wanted:
    if isinstance(wanted, range):
        return wanted if wanted.step > 0 else wanted[::-1]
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


def _least_code_from(column: Column, end: Values) -> int:
    """The least code whose value is not below this one."""
    if (column.kind, end.kind) == ("integer", "float"):
        return math.ceil(min(max(end.as_numpy().item(), -(2.0**63)), 2.0**63))
    return min(map(int, column.codes_of(end)))


def _between(column: Column, low: Values | None, high: Values | None) -> tuple[int, ...] | range:
    if ORDERED in column.traits:
        raise ValueError(
            f"column {column.name!r} came from categories with an order of their own, which the index does "
            "not keep; list the categories that you want, or store their codes"
        )
    if any(end is not None and int(end.codes) == MISSING for end in (low, high)):
        return ()
    if column.strings is None:
        least = MISSING + 1 if low is None else max(MISSING + 1, _least_code_from(column, low))
        return range(least, 2**63 if high is None else _least_code_from(column, high))
    strings = np.array(column.strings.take(np.arange(len(column.strings))), object)
    passes = np.ones(len(strings), bool)
    if low is not None:
        passes &= strings >= np.array(low.as_kind(column.name, "string").strings, object)
    if high is not None:
        passes &= strings < np.array(high.as_kind(column.name, "string").strings, object)
    return tuple(np.flatnonzero(passes).tolist())


def _in_range(column: Column, stored: Tensor, numbers: range) -> tuple[int, ...] | range:
    if not numbers or column.kind is None:
        return ()
    column.codes_of(
        columns.values_of(column.name, [numbers[0], numbers[-1]])
    )  # This checks the kind.
    if column.kind == "integer":
        return numbers
    codes = stored.unique()
    floats = column.values(codes).as_numpy()
    is_member = (floats >= numbers[0]) & (floats <= numbers[-1])
    is_member[is_member] = floats[is_member] % numbers.step == numbers[0] % numbers.step
    return tuple(codes.cpu().numpy()[is_member].tolist())


def _test(store: Store, name: str, wanted: Wanted) -> Test:
    place, column = column_named(store.attributes, name)
    if isinstance(wanted, slice):
        return Test(place, _between(column, wanted.start, wanted.stop))
    if isinstance(wanted, range):
        assert store.attributes is not None
        return Test(place, _in_range(column, store.attributes.codes[: store.used, place], wanted))
    codes = {code for choice in column.codes_of(wanted) for code in choice.flatten().tolist()}
    return Test(place, tuple(sorted(codes - {MISSING})))
