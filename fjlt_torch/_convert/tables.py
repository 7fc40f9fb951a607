"""Reading named columns from a mapping or a data frame."""

from __future__ import annotations

from collections.abc import Iterator, KeysView, Mapping, Set, ValuesView
from typing import Any

from fjlt_torch._convert.columns import Values, values_of
from fjlt_torch._convert.lists import rows_of_lists, values_of_lists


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
    read = {}
    for name, data in named(argument, table).items():
        if isinstance(data, Set) and not isinstance(data, KeysView) and len(data) > 1:
            raise TypeError(
                f"column {name!r} of {argument} is a set, which has no order; give a list"
            )
        values = values_of(name, data)
        if values.codes.dim() and values.codes.numel() != count:
            raise ValueError(
                f"column {name!r} of {argument} has {values.codes.numel():,} values for {count:,} {what}; "
                "give one for each, or a single value"
            )
        read[name] = values._replace(codes=values.codes.flatten().expand(count))
    return read


def attributes_of(table: Any, count: int, what: str) -> dict[str, Values]:
    """`one_for_each`, where a column may also have a list for each row."""
    read = {}
    for name, data in named("attributes", table).items():
        data = list(data) if isinstance(data, Iterator | ValuesView) else data
        rows = rows_of_lists(data, count)
        read[name] = data if rows is None else values_of_lists(name, rows)
    return one_for_each("attributes", read, count, what)
