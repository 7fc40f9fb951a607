"""Vectors, string ids and attributes, when the rows that have them may be on any rank."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._convert.columns import Values, check_traits
from fjlt_torch._convert.ids import HOST, Ids, read_ids, unknown_id
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.searches import vectors_of
from fjlt_torch._sharding.shards import Shards


def own_values(store: Store, names: Any) -> Any:
    """For the names of columns, the values of this rank's rows in the order of their ids."""
    if not isinstance(names, str | list | tuple | set):
        return names
    values = store.attributes.values(store.slots_by_id()) if store.attributes else {}
    return {name: values.get(name) for name in ([names] if isinstance(names, str) else names)}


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
    traits = frozenset[str]().union(*(values.traits for _, values in parts if values.kind))
    check_traits(name, traits)
    for places, values in parts:
        values = values.as_kind(name, kind)
        part = values.codes
        if values.strings is not None:
            numbers = [strings.setdefault(string, len(strings)) for string in values.strings]
            part = part.new_tensor([*numbers, MISSING])[part.where(part != MISSING, -1)]
        codes[places] = part
    return Values(kind, codes, list(strings) if kind in ("string", "list") else None, traits)


def _answer(store: Store, request: list[Any]) -> list[Any]:
    ids = read_ids(
        "ids", request if any(id is not None for id in request) else [-1] * len(request), HOST
    )
    slots = store.on_host.find(ids) if isinstance(ids, Tensor) else store.find_keys(ids)
    places = (slots >= 0).nonzero()[:, 0]
    slots = slots[places].long()
    values = store.attributes.values(slots.to(store.device)) if store.attributes else {}
    return [
        places.tolist(),
        store.on_host.ids[slots].tolist(),
        None if store.keys is None else store.keys.take(slots.numpy()),
        {name: column.as_json() for name, column in values.items()},
    ]


def look_up(shards: Shards, wanted: Ids) -> Labels:
    """What any rank holds under this rank's ids, as vectors."""
    ranks, flat = shards.ranks, wanted.flatten().tolist()
    answers = ranks.share([_answer(shards.store, request) for request in ranks.share(flat)])
    ids, keys = np.full(len(flat), -1), np.full(len(flat), None, object)
    parts: dict[str, list[tuple[list[int], Values]]] = {}
    for places, found_ids, found_keys, values in (by_rank[ranks.rank] for by_rank in answers):
        ids[places], keys[places] = found_ids, found_keys and np.array(found_keys, object)
        for name, column in values.items():
            parts.setdefault(name, []).append((places, Values.from_json(column)))
    return Labels(
        ids, keys, {name: _joined(name, pieces, len(flat)) for name, pieces in parts.items()}
    )


def known(shards: Shards, ids: Ids, takes_padding: bool) -> Labels:
    """`look_up`, which raises `KeyError` for an unknown id."""
    found = look_up(shards, ids)
    for id in np.asarray(ids).ravel()[found.ids < 0].tolist():
        if not takes_padding or id not in (-1, None):
            raise unknown_id(id)
    return found


def vectors(shards: Shards, ids: Tensor, dtype: torch.dtype, originals: Any = None) -> Tensor:
    """The rows of a vector of integer ids."""
    ranks, store = shards.ranks, shards.store
    counts = ranks.share(len(ids))
    wanted = ranks.gather(ids, counts)
    slots = store.find(wanted)
    is_held = slots >= 0
    holders = ranks.hand_back(is_held.byte(), counts).bool()
    if len(missing := ids[~holders.any(0)]):
        raise unknown_id(int(missing[0]))
    rows = (
        store.reconstruct(slots[is_held])
        if originals is None
        else vectors_of(store, wanted[is_held], originals)
    )
    sent = [int(part.sum()) for part in is_held.split(counts)]
    rows = ranks.exchange(
        rows.to(torch.float64 if shards.is_wide else dtype), sent, holders.sum(1).tolist()
    )
    return rows[holders.nonzero()[:, 1].argsort()]
