"""The named columns that live with the rows, as one matrix of codes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING, batches, to_device
from fjlt_torch._index.columns import KINDS, Values
from fjlt_torch._index.common.contents import Contents
from fjlt_torch._index.rows.strings import Strings

MOST_COLUMNS = 256
ABSENT = -1  # the code of a string that no row has


def _recoded(codes: Tensor, numbers: np.ndarray) -> Tensor:
    """`numbers[codes]`, where a missing value stays missing."""
    table = to_device(torch.from_numpy(np.append(numbers, MISSING)), codes.device)
    return table[codes.where(codes != MISSING, -1)]


class Column(NamedTuple):
    name: str
    kind: str | None = None  # None until it has had a value
    strings: Strings | None = None  # whose places are the codes

    def codes_of(self, values: Values) -> Tensor:
        """The codes to compare with."""
        values = values.as_kind(self.name, self.kind)
        if values.strings is None:
            return values.codes
        return _recoded(values.codes, (self.strings or Strings()).find(values.strings))

    def storing(self, values: Values) -> tuple[Column, Tensor]:
        """The column with any strings that are new to it, and the codes to store."""
        values = values.as_kind(self.name, self.kind)
        if values.strings is None:
            return self._replace(kind=self.kind or values.kind), values.codes
        known = self.strings or Strings()
        numbers = known.find(values.strings)
        new = np.flatnonzero(numbers == ABSENT)
        numbers[new] = np.arange(len(new)) + len(known)
        known = known.extended(
            f"column {self.name!r}", list(map(values.strings.__getitem__, new.tolist()))
        )
        return Column(self.name, values.kind, known), _recoded(values.codes, numbers)

    def _in_use(self, codes: Tensor) -> tuple[np.ndarray, Tensor]:
        """The places of the strings that these codes name, and the codes among those alone."""
        host = codes.cpu().numpy()
        used = np.unique(host[host != MISSING])
        renumbered = np.where(host == MISSING, MISSING, used.searchsorted(host))
        return used, torch.from_numpy(renumbered).to(codes.device)

    def values(self, codes: Tensor) -> Values:
        if self.strings is None:
            return Values(self.kind, codes)
        used, codes = self._in_use(codes)
        return Values(self.kind, codes, self.strings.take(used))


class Attributes(NamedTuple):
    codes: Tensor  # (slots, columns) int64
    columns: tuple[Column, ...]

    def values(self, slots: Tensor) -> dict[str, Values]:
        """A slot of -1 has every value missing."""
        codes = self.codes.new_full((*slots.shape, len(self.columns)), MISSING)
        codes[slots >= 0] = self.codes[slots[slots >= 0]]
        return {own.name: own.values(codes[..., place]) for place, own in enumerate(self.columns)}

    def selected(self, slots: Tensor) -> Attributes:
        """Those of these slots, with no trace of the strings that only the others had."""
        codes, columns = self.codes.index_select(0, slots), list(self.columns)
        for place, column in enumerate(columns):
            if column.strings is not None:
                used, codes[:, place] = column._in_use(codes[:, place])
                columns[place] = column._replace(strings=column.strings.selected(used))
        return Attributes(codes, tuple(columns))

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"attributes.codes": self.codes}
        for place, column in enumerate(self.columns):
            if column.strings is not None:
                tensors |= column.strings.export(f"attributes.{place}")
        return tensors, {"attributes": [[column.name, column.kind] for column in self.columns]}

    @classmethod
    def restored(cls, saved: Contents, rows: int) -> Attributes:
        pairs, columns = saved.fact("attributes", list), []
        codes = saved.tensor("attributes.codes", torch.int64, rows, len(pairs))
        for place, pair in enumerate(pairs):
            is_pair = type(pair) is list and len(pair) == 2 and type(pair[0]) is str
            saved.require(is_pair and pair[1] in (*KINDS, None), "attributes")
            strings = (
                Strings.restored(saved, f"attributes.{place}") if pair[1] == "string" else None
            )
            for own in (
                (codes[batch, place] for batch in batches(rows, 8)) if strings is not None else ()
            ):
                is_sound = (own == MISSING) | ((own >= 0) & (own < len(strings or ())))
                saved.require(is_sound.all(), "attributes.codes")
            columns.append(Column(pair[0], pair[1], strings))
        saved.require(0 < len({each.name for each in columns}) == len(columns), "attributes")
        return cls(codes, tuple(columns))


def column_named(attributes: Attributes | None, name: str) -> tuple[int, Column]:
    names = [column.name for column in attributes.columns] if attributes else []
    if attributes is None or name not in names:
        raise unknown_column(name, names)
    return names.index(name), attributes.columns[names.index(name)]


class UnknownColumn(KeyError, ValueError):
    def __str__(self) -> str:
        return self.args[0]


def unknown_column(name: str, names: list[str]) -> UnknownColumn:
    known = (
        f"its columns are {', '.join(map(repr, names))}"
        if names
        else "add rows with attributes= first"
    )
    return UnknownColumn(f"the index has no column {name!r}; {known}")


def to_store(
    attributes: Attributes | None, given: dict[str, Values]
) -> tuple[tuple[Column, ...], dict[int, Tensor]]:
    """The columns once these values are in, and the codes for each place that is given."""
    columns = {column.name: column for column in attributes.columns} if attributes else {}
    codes = {}
    for name, values in given.items():
        columns[name], codes[name] = columns.get(name, Column(name)).storing(values)
    if len(columns) > MOST_COLUMNS:
        raise ValueError(
            f"the index would have {len(columns)} columns, past the limit of {MOST_COLUMNS}"
        )
    places = {name: place for place, name in enumerate(columns)}
    return tuple(columns.values()), {places[name]: own for name, own in codes.items()}
