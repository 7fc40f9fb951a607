"""Working out what an `add` or an `upsert` does to the ids, before any row is stored."""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._checks import WrongKind
from fjlt_torch._index import columns, inputs
from fjlt_torch._index.columns import Values
from fjlt_torch._index.rows.attributes import Column, to_store
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.strings import Strings

_HOST = torch.device("cpu")


class Write(NamedTuple):
    """All of a write but its vectors. The tensors of ids and slots are on the CPU."""

    ids: Tensor
    largest: int
    replaced: Tensor | None = None  # the slot that each id has now, or -1
    keys: Strings | None = None  # the store's, and then these rows'
    columns: tuple[Column, ...] = ()
    codes: dict[int, Tensor] | None = None

    def started(self, store: Store) -> Store:
        """The store without the rows that are replaced."""
        if self.replaced is None:
            return store
        if len(self.replaced) == 1:
            return store if (slot := int(self.replaced)) < 0 else store.without(slot)
        return store.without(self.replaced[self.replaced >= 0])

    def finished(self, store: Store) -> Store:
        """The store, whose last rows are those of this write, with their string ids and attributes."""
        store = store if self.keys is None else store._replace(keys=self.keys)
        first = store.used - len(self.ids)
        return store.with_attributes(first, self.columns, self.codes or {}, self.replaced)


def _automatic(store: Store, count: int) -> range:
    if store.next_id + count > 2**63:
        raise ValueError("automatic ids would pass 2**63 - 1; give ids of your own")
    return range(store.next_id, store.next_id + count)


def _by_integers(store: Store, given: Any, count: int, replaces: bool) -> Write:
    if given is None and not replaces:
        ids = inputs.id_tensor("ids", _automatic(store, count), _HOST)
        write, slots = Write(ids, store.next_id + count - 1), None
    else:
        write = Write(*inputs.new_ids(given, count, _HOST))
        slots = (
            write.ids.new_full((1,), store.find_one(write.largest), dtype=torch.int32)
            if count == 1
            else store.on_host.find(write.ids)
        )
        if replaces:
            write = write._replace(replaced=slots)
        elif len(taken := write.ids[slots >= 0]):
            raise ValueError(f"id {int(taken[0])} is already in the index; nothing was added")
    if store.keys is None or not count:
        return write
    if slots is None or (slots < 0).any():
        raise WrongKind("this index has string ids, so each new row needs a string in ids")
    return write._replace(
        keys=store.keys.extended("ids", store.keys.take(slots.numpy().astype(np.int64)))
    )


def _by_strings(store: Store, given: np.ndarray, count: int, replaces: bool, numbers: Any) -> Write:
    keys = given.ravel().tolist()
    if len(keys) != count:
        raise ValueError(f"there are {len(keys)} ids for {count} vectors; give one for each")
    distinct = set(keys)
    if None in distinct:
        raise WrongKind(f"id {keys.index(None)} of ids is missing")
    if len(distinct) < count:
        raise ValueError(
            f"id {collections.Counter(keys).most_common(1)[0][0]!r} appears more than once in ids"
        )
    del distinct
    slots = store.find_keys(given.ravel())
    is_new = slots < 0
    if not replaces and not is_new.all():
        raise ValueError(
            f"id {keys[int(slots.argmax())]!r} is already in the index; nothing was added"
        )
    new = int(is_new.sum())
    ids = slots.long()
    ids[is_new] = inputs.id_tensor(
        "ids", _automatic(store, new) if numbers is None else numbers[:new], _HOST
    )
    ids[~is_new] = store.on_host.ids[slots[~is_new]]
    return Write(
        ids,
        int(ids.max()),
        slots if replaces else None,
        (store.keys or Strings()).extended("ids", keys),
    )


def planned(
    store: Store, ids: Any, count: int, replaces: bool, attributes: Any = None, numbers: Any = None
) -> Write:
    """Checks the ids and the attributes of so many rows. Rows with new string ids take their integer ids
    from `numbers`, or else the automatic ones."""
    keys = columns.as_keys("ids", ids)
    if keys is None:
        write = _by_integers(store, ids, count, replaces)
    else:
        write = _by_strings(store, keys, count, replaces, numbers)
    if attributes is None and store.attributes is None:
        return write
    given: dict[str, Values] = {}
    if attributes is not None:
        given = columns.one_for_each("attributes", attributes, count, "vectors")
    own, codes = to_store(store.attributes, given)
    return write._replace(columns=own, codes=codes)
