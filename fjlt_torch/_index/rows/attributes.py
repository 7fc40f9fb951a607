"""The named columns that live with the rows, as one matrix of codes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING, batches, to_device
from fjlt_torch._convert.columns import KINDS, PRECISIONS, TRAITS, Values, check_zones
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.rows.strings import Strings

MOST_COLUMNS = 4096
ABSENT = -1  # the code of a string that no row has


def _recoded(codes: Tensor, numbers: np.ndarray) -> Tensor:
    """`numbers[codes]`, where a missing value stays missing."""
    table = to_device(torch.from_numpy(np.append(numbers, MISSING)), codes.device)
    return table[codes.where(codes != MISSING, -1)]


class Column(NamedTuple):
    name: str
    kind: str | None = None  # None until it has had a value
    strings: Strings | None = None  # whose places are the codes
    traits: frozenset[str] = frozenset()  # those of all the values that it has had

    @property
    def _precisions(self) -> list[str]:
        return sorted(self.traits & PRECISIONS.keys())

    def codes_of(self, values: Values) -> list[Tensor]:
        """The codes to compare with. As in NumPy and torch, a Python float is first rounded to the column's
        precision. So a column whose floats came in several precisions gives several answers."""
        values = values.as_kind(self.name, self.kind)
        if values.kind == "datetime":
            check_zones(self.name, self.traits | values.traits)
        if values.strings is not None:
            return [_recoded(values.codes, (self.strings or Strings()).find(values.strings))]
        if values.kind == "float" and self.kind and not values.traits & PRECISIONS.keys():
            return [values.rounded_to(precision).codes for precision in self._precisions]
        return [values.codes]

    def _traits_with(self, values: Values) -> frozenset[str]:
        if values.kind is None:
            return self.traits
        check_zones(self.name, self.traits | values.traits)
        if values.kind != "float":
            return self.traits | (values.traits - PRECISIONS.keys())
        brought = values.traits & PRECISIONS.keys() or {"float64"}
        if brought == {"float64"} and any(
            torch.equal(values.rounded_to(precision).codes, values.codes)
            for precision in self._precisions
        ):
            brought = set()  # The column's own precision holds them exactly.
        return self.traits | (values.traits - PRECISIONS.keys()) | brought

    def storing(self, values: Values) -> tuple[Column, Tensor]:
        """The column with any strings and traits that are new to it, and the codes to store."""
        values = values.as_kind(self.name, self.kind)
        column = self._replace(kind=self.kind or values.kind, traits=self._traits_with(values))
        if values.strings is None:
            return column, values.codes
        known = self.strings or Strings()
        numbers = known.find(values.strings)
        new = np.flatnonzero(numbers == ABSENT)
        numbers[new] = np.arange(len(new)) + len(known)
        known = known.extended(
            f"column {self.name!r}", list(map(values.strings.__getitem__, new.tolist()))
        )
        return column._replace(strings=known), _recoded(values.codes, numbers)

    def in_use(self, codes: Tensor) -> tuple[np.ndarray, Tensor]:
        """The places of the strings that these codes name, and the codes among those alone."""
        host = codes.cpu().numpy()
        used = np.unique(host[host != MISSING])
        renumbered = np.where(host == MISSING, MISSING, used.searchsorted(host))
        return used, torch.from_numpy(renumbered).to(codes.device)

    def values(self, codes: Tensor) -> Values:
        if self.strings is None:
            return Values(self.kind, codes, None, self.traits)
        used, codes = self.in_use(codes)
        return Values(self.kind, codes, self.strings.take(used), self.traits)


class Attributes(NamedTuple):
    codes: Tensor  # (slots, columns) int64
    columns: tuple[Column, ...]

    def values(self, slots: Tensor) -> dict[str, Values]:
        """A slot of -1 has every value missing."""
        codes = self.codes.new_full((*slots.shape, len(self.columns)), MISSING)
        codes[slots >= 0] = self.codes[slots[slots >= 0]]
        return {
            column.name: column.values(codes[..., place])
            for place, column in enumerate(self.columns)
        }

    def selected(self, slots: Tensor) -> Attributes:
        """Those of these slots, with no trace of the strings that only the others had."""
        codes, columns = self.codes.index_select(0, slots), list(self.columns)
        for place, column in enumerate(columns):
            if column.strings is not None:
                used, codes[:, place] = column.in_use(codes[:, place])
                columns[place] = column._replace(strings=column.strings.selected(used))
        return Attributes(codes, tuple(columns))

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"attributes.codes": self.codes}
        for place, column in enumerate(self.columns):
            if column.strings is not None:
                tensors |= column.strings.export(f"attributes.{place}")
        described = [[column.name, column.kind, sorted(column.traits)] for column in self.columns]
        return tensors, {"attributes": described}

    @classmethod
    def restored(cls, saved: Contents, rows: int) -> Attributes:
        described, columns = saved.fact("attributes", list), []
        codes = saved.tensor("attributes.codes", torch.int64, rows, len(described))
        for place, fields in enumerate(described):
            saved.require(type(fields) is list and len(fields) == 3, "attributes")
            name, kind, traits = fields
            saved.require(type(name) is str and kind in (*KINDS, None), "attributes")
            saved.require(
                type(traits) is list and all(str(trait) in TRAITS for trait in traits), "attributes"
            )
            saved.require(kind != "float" or PRECISIONS.keys() & traits, "attributes")
            strings = None
            if kind == "string":
                strings = Strings.restored(saved, f"attributes.{place}")
                for batch in batches(rows, 8):
                    part = codes[batch, place]
                    is_sound = (part == MISSING) | ((part >= 0) & (part < len(strings)))
                    saved.require(is_sound.all(), "attributes.codes")
            columns.append(Column(name, kind, strings, frozenset(traits)))
        saved.require(0 < len({column.name for column in columns}) == len(columns), "attributes")
        return cls(codes, tuple(columns))


def column_named(attributes: Attributes | None, name: str) -> tuple[int, Column]:
    names = [column.name for column in attributes.columns] if attributes else []
    if attributes is None or name not in names:
        raise unknown_column(name, names)
    return names.index(name), attributes.columns[names.index(name)]


def unknown_column(name: str, names: list[str]) -> ValueError:
    known = (
        f"its columns are {', '.join(map(repr, names))}"
        if names
        else "add rows with attributes= first"
    )
    return ValueError(f"the index has no column {name!r}; {known}")


def to_store(
    attributes: Attributes | None, new_values: dict[str, Values]
) -> tuple[tuple[Column, ...], dict[int, Tensor]]:
    """The columns once these values are in, and the codes for each place that is given."""
    columns = {column.name: column for column in attributes.columns} if attributes else {}
    codes = {}
    for name, values in new_values.items():
        columns[name], codes[name] = columns.get(name, Column(name)).storing(values)
    if len(columns) > MOST_COLUMNS:
        raise ValueError(
            f"the index would have {len(columns)} columns, past the limit of {MOST_COLUMNS}"
        )
    places = {name: place for place, name in enumerate(columns)}
    return tuple(columns.values()), {places[name]: codes[name] for name in codes}
