"""The named columns that live with the rows, as one matrix of codes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import MISSING, batches, to_device
from fjlt_torch._convert.columns import KINDS, LISTS_OF, PRECISIONS, TRAITS, Values, check_traits
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.rows.editing import Turns, writable_copy
from fjlt_torch._index.rows.members import MemberCache, Members
from fjlt_torch._index.rows.strings import Strings

MOST_COLUMNS = 4096
_MOST_STALE = 1024  # strings that edits have replaced, beside one for each row


def _recoded(codes: Tensor, numbers: np.ndarray) -> Tensor:
    """`numbers[codes]`, where a missing value stays missing."""
    table = to_device(torch.from_numpy(np.append(numbers, MISSING)), codes.device)
    return table[codes.where(codes != MISSING, -1)]


class Column(NamedTuple):
    name: str
    kind: str | None = None  # None until it has had a value
    strings: Strings | None = None  # whose places are the codes
    traits: frozenset[str] = frozenset()  # those of all the values that it has had
    member_cache: MemberCache | None = None  # if it holds lists

    @property
    def _precisions(self) -> list[str]:
        return sorted(self.traits & PRECISIONS.keys())

    def codes_of(self, values: Values) -> list[Tensor]:
        """The codes to compare with. As in NumPy and torch, a Python float is first rounded to the column's
        precision. So a column whose floats came in several precisions gives several answers."""
        values = values.as_kind(self.name, self.kind)
        if values.kind == "datetime":
            check_traits(self.name, self.traits | values.traits)
        if values.strings is not None:
            return [_recoded(values.codes, (self.strings or Strings()).find(values.strings))]
        if values.kind == "float" and self.kind and not values.traits & PRECISIONS.keys():
            return [values.rounded_to(precision).codes for precision in self._precisions]
        return [values.codes]

    def _traits_with(self, values: Values) -> frozenset[str]:
        if values.kind is None:
            return self.traits
        check_traits(self.name, self.traits | values.traits)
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
        known, numbers = (self.strings or Strings()).including(
            f"column {self.name!r}", values.strings
        )
        cache = self.member_cache or (MemberCache() if values.kind == "list" else None)
        return column._replace(strings=known, member_cache=cache), _recoded(values.codes, numbers)

    def members(self) -> Members:
        assert self.member_cache is not None and self.strings is not None
        return self.member_cache.of(f"column {self.name!r}", self.strings)

    def of_members(self) -> Column:
        """For a column of lists, one that compares values with their members."""
        kind = next((kind for kind, trait in LISTS_OF.items() if trait in self.traits), None)
        return Column(self.name, kind, self.members().strings if kind == "string" else None)

    def with_strings(self, strings: Strings) -> Column:
        return self._replace(
            strings=strings, member_cache=MemberCache() if self.kind == "list" else None
        )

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
    is_edited: bool = False  # If so, a column may hold strings that no row has any longer.
    turns: Turns | None = None

    def edited(
        self, used: int, slots: Tensor, columns: tuple[Column, ...], codes: dict[int, Tensor]
    ) -> Attributes:
        """With these codes in some distinct slots of the host. `columns` start with those that there are."""
        matrix, turns = writable_copy(self.codes, used, self.turns, slots)
        if len(columns) > len(self.columns):
            matrix, turns = pad(matrix, (0, len(columns) - len(self.columns)), value=MISSING), None
        slots = to_device(slots, matrix.device)
        for place, column in codes.items():
            matrix[slots, place] = to_device(column.contiguous(), matrix.device)
        edited = Attributes(matrix, columns, True, turns)
        if all(len(column.strings or ()) <= 2 * used + _MOST_STALE for column in columns):
            return edited
        trimmed = edited.selected(torch.arange(used, device=matrix.device))
        return trimmed._replace(codes=pad(trimmed.codes, (0, 0, 0, len(matrix) - used)))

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
                columns[place] = column.with_strings(column.strings.selected(used))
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
            if kind in ("string", "list"):
                strings = Strings.restored(saved, f"attributes.{place}")
                for batch in batches(rows, 8):
                    part = codes[batch, place]
                    is_sound = (part == MISSING) | ((part >= 0) & (part < len(strings)))
                    saved.require(is_sound.all(), "attributes.codes")
            column = Column(name, kind, None, frozenset(traits))
            columns.append(column if strings is None else column.with_strings(strings))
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
