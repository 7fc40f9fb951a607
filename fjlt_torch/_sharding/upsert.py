"""The steps of an `upsert` that moves rows between ranks. Nothing changes before the last step."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fjlt_torch import _sources
from fjlt_torch._checks import WrongKind
from fjlt_torch._index import columns, inputs, writing
from fjlt_torch._index.index import Index
from fjlt_torch._sharding import labels
from fjlt_torch._sharding.ranks import Ranks


class Upsert:
    def __init__(self, shard: Index, ranks: Ranks, vectors: Any, ids: Any, attributes: Any) -> None:
        self._shard, self._ranks = shard, ranks
        self._vectors, self._ids, self._attributes = vectors, ids, attributes

    def checked(self) -> list[Any]:
        """Checks this rank's arguments, and reports their number, any string ids, and any columns."""
        shard, store = self._shard, self._shard._current().store
        source = _sources.if_large("vectors", self._vectors)
        pieces = map(source.piece, source.slices()) if source else [self._vectors]
        count = sum(
            len(shard._checked(each.to(shard.device) if source else each, store)[0])
            for each in pieces
        )
        self._keys = columns.as_keys("ids", self._ids)
        if self._keys is None:
            self._ids = inputs.new_ids(self._ids, count, torch.device("cpu"))[0]
        else:
            self._keys = self._keys.ravel()
            writing.planned(store, self._keys, count, True)
        given = {} if self._attributes is None else self._attributes
        self._attributes = columns.one_for_each("attributes", given, count, "vectors")
        return [count, None if self._keys is None else self._keys.tolist(), bool(store.attributes)]

    def agreed(
        self, reports: list[Any], automatic: Callable[[int], range], has_keys: bool
    ) -> Tensor:
        """The integer ids of this rank's rows, once every rank knows that it can store its own."""
        shard, ranks = self._shard, self._ranks
        counts, keys, have_columns = map(list, zip(*reports, strict=True))
        times = collections.Counter(key for own in keys for key in own or ())
        if times and (twice := times.most_common(1)[0])[1] > 1:
            raise ValueError(f"id {twice[0]!r} was given on two ranks; nothing was changed")
        if has_keys or times or any(have_columns):
            asked = ranks.together((self._ids if self._keys is None else self._keys).tolist)
            self._inherit(labels.look_up(asked, shard, ranks), automatic, has_keys or bool(times))
        self._ids = self._ids.to(shard.device)
        self._everyones, repeats = ranks.gather(self._ids, counts).unique(return_counts=True)
        if len(repeated := self._everyones[repeats > 1]):
            raise ValueError(f"id {int(repeated[0])} was given on two ranks; nothing was changed")
        store, own = shard._current().store, self._ids if self._keys is None else self._keys
        ranks.together(
            lambda: writing.planned(store, own, len(own), True, self._attributes).largest
        )
        return self._ids

    def _inherit(
        self, old: labels.Labels, automatic: Callable[[int], range], has_keys: bool
    ) -> None:
        """Takes the ids and the attributes of the rows that are replaced."""
        self._attributes = old.attributes | self._attributes
        is_new = old.ids < 0
        if self._keys is not None:
            old.ids[is_new] = automatic(int(is_new.sum()))
            self._ids = torch.from_numpy(old.ids)
        elif has_keys and is_new.any():
            raise WrongKind("this index has string ids, so each new row needs a string in ids")
        elif has_keys and len(is_new):
            self._keys = old.keys

    def carried_out(self) -> int:
        """Stores the rows, removes those that moved away, and returns the id after the largest."""
        shard, everyones = self._shard, self._everyones

        def write() -> None:
            ids, numbers = self._ids, None
            if self._keys is not None:
                is_new = shard._current().store.find_keys(self._keys) < 0
                ids, numbers = self._keys, self._ids.cpu()[is_new]
            with shard._writing():
                shard._write(self._vectors, ids, True, self._attributes or None, numbers)

        self._ranks.together(write)
        is_held = shard._current().store.find(everyones) >= 0
        self._ranks.together(
            lambda: shard.remove(everyones[is_held & ~torch.isin(everyones, self._ids)])
        )
        return int(everyones[-1]) + 1 if len(everyones) else 0
