"""The one form of a search's `allow`, `exclude`, `where`, `same` and `different`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import Matching, to_device
from fjlt_torch._convert import conditions, id_filters, tables
from fjlt_torch._convert.columns import Values
from fjlt_torch._convert.conditions import Condition
from fjlt_torch._convert.id_filters import IdSpace
from fjlt_torch._index.rows.attributes import column_named
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Tests
from fjlt_torch._index.search.selection import is_shared, of_queries
from fjlt_torch._index.search.where import as_test


def given_filters(**arguments: Any) -> dict[str, Any]:
    """Those of a call's filter arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


class Filter(NamedTuple):
    """A row must pass all of these. `allow` and `exclude` are `IdSets` once the filter is `resolved`."""

    allow: Any = None
    exclude: Any = None
    where: tuple[Condition, ...] = ()
    same: Mapping[str, Values] = {}
    different: Mapping[str, Values] = {}

    @classmethod
    def parse(cls, arguments: Mapping[str, Any], queries: int, device: torch.device) -> Filter:
        fields: dict[str, Any] = {}
        for name, data in arguments.items():
            if name in ("allow", "exclude"):
                fields[name] = id_filters.parse(name, data, device)
            elif name == "where":
                fields[name] = conditions.parse(data)
            else:
                fields[name] = tables.one_for_each(name, data, queries, "queries")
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
        return {*self.same, *self.different}.union(*(condition.names() for condition in self.where))

    def of(self, queries: Tensor) -> Filter:
        """That of the queries with these numbers."""

        def part(table: Mapping[str, Values]) -> dict[str, Values]:
            return {
                name: values._replace(codes=values.codes[queries.to(values.codes.device)])
                for name, values in table.items()
            }

        allow, exclude = of_queries(self.allow, queries), of_queries(self.exclude, queries)
        return Filter(allow, exclude, self.where, part(self.same), part(self.different))

    def tests(self, store: Store) -> Tests:
        """`where`, on the store's codes."""
        return tuple(as_test(store, condition) for condition in self.where)

    def matching(self, store: Store) -> Matching | None:
        """`same` and `different`. Its `columns` and `values` are not moved, since planning reads them."""
        places, codes = [], []
        for name, values in (*self.same.items(), *self.different.items()):
            place, column = column_named(store.attributes, name)
            if column.kind == "list":
                raise TypeError(
                    f"column {name!r} holds lists, which same and different cannot compare; use where"
                )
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
