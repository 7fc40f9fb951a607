"""String ids and attributes, when the rows that have them may be on any rank."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._index import columns, inputs
from fjlt_torch._index.columns import Values
from fjlt_torch._index.index import Index
from fjlt_torch._index.rows.attributes import unknown_column
from fjlt_torch._sharding.ranks import Ranks


def column_names(shard: Index) -> list[str]:
    attributes = shard._state.store.attributes
    return [column.name for column in attributes.columns] if attributes else []


def check_columns(names: set[str], shard: Index, ranks: Ranks) -> None:
    """A column is unknown only if no rank has it."""
    known = list(
        dict.fromkeys(name for own in ranks.together(lambda: column_names(shard)) for name in own)
    )

    def check() -> None:
        if unknown := sorted(names - set(known)):
            raise unknown_column(unknown[0], known)

    ranks.together(check)


def own_values(shard: Index, given: Any) -> Any:
    """For the names of columns, the values of this rank's rows in the order of their ids."""
    if not isinstance(given, str | list | tuple | set):
        return given
    store = shard._current().store
    values = store.attributes.values(store.find(shard.ids)) if store.attributes else {}
    return {name: values.get(name) for name in ([given] if isinstance(given, str) else given)}


def as_array(ids: Any) -> np.ndarray:
    """Ids of either kind. Strings are objects."""
    keys = columns.as_keys("ids", ids)
    return inputs.id_tensor("ids", ids, torch.device("cpu")).numpy() if keys is None else keys


def slots_of(ids: list[Any], shard: Index) -> Tensor:
    """The slot on this rank of each id of a list, or -1, on the CPU."""
    store, keys = shard._current().store, columns.as_keys("ids", ids)
    if keys is not None:
        return store.find_keys(keys)
    return store.on_host.find(torch.tensor(ids, dtype=torch.int64, device="cpu"))


class Labels(NamedTuple):
    """What the ranks hold under some ids."""

    ids: np.ndarray  # the integer ids, or -1 where no rank has the row
    keys: np.ndarray  # the string ids, or None
    attributes: dict[str, Values]


def _joined(name: str, parts: list[tuple[list[int], Values]], count: int) -> Values:
    """One column, from the places and values of each rank that has it."""
    kinds = [values.kind for _, values in parts if values.kind]
    kind = "float" if set(kinds) == {"integer", "float"} else next(iter(kinds), None)
    codes = torch.full((count,), MISSING, device="cpu")
    strings: dict[str, int] = {}
    for places, values in parts:
        own = values.as_kind(name, kind).codes
        if values.strings is not None:
            numbers = [strings.setdefault(each, len(strings)) for each in values.strings]
            own = own.new_tensor([*numbers, MISSING])[own.where(own != MISSING, -1)]
        codes[places] = own
    return Values(kind, codes, list(strings) if kind == "string" else None)


def look_up(asked: list[list[Any]], shard: Index, ranks: Ranks) -> Labels:
    """Every rank answers for the ids that each has asked about. The result is for this rank's."""
    store = shard._current().store

    def answer(ids: list[Any]) -> list[Any]:
        slots = slots_of(ids, shard)
        places = (slots >= 0).nonzero()[:, 0]
        slots = slots[places].long()
        values = store.attributes.values(slots.to(store.device)) if store.attributes else {}
        return [
            places.tolist(),
            store.on_host.ids[slots].tolist(),
            None if store.keys is None else store.keys.take(slots.numpy()),
            {name: own.as_json() for name, own in values.items()},
        ]

    answers = [each[ranks.rank] for each in ranks.together(lambda: list(map(answer, asked)))]
    count = len(asked[ranks.rank])
    ids, keys = np.full(count, -1), np.full(count, None, object)
    parts: dict[str, list[tuple[list[int], Values]]] = {}
    for places, their_ids, their_keys, values in answers:
        ids[places], keys[places] = their_ids, their_keys and np.array(their_keys, object)
        for name, own in values.items():
            parts.setdefault(name, []).append((places, Values.from_json(own)))
    return Labels(ids, keys, {name: _joined(name, own, count) for name, own in parts.items()})
