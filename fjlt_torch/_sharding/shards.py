"""What every collective call starts with: the ranks check that their shards make up one index."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._convert.id_filters import IdSpace
from fjlt_torch._index.engine import Engine
from fjlt_torch._index.rows.store import Store
from fjlt_torch._sharding.ranks import Ranks

_NUMBERS_PER_KEY = 32  # about the memory that a string takes on its way


class Shards(NamedTuple):
    """This rank's shard, and what holds for all of them together."""

    engine: Engine
    ranks: Ranks
    sizes: tuple[int, ...]  # each rank's number of rows
    next_id: int
    has_keys: bool  # whether the ids are strings
    is_wide: bool  # whether any shard needs float64

    @property
    def store(self) -> Store:
        return self.engine.read().store

    def id_space(self) -> IdSpace:
        store, size = self.store, sum(self.sizes)
        return IdSpace(
            size=size,
            end=self.next_id,
            held=store.on_host.live_ids,
            ids_of=store.ids_of if self.has_keys or not self.next_id else None,
            everywhere=lambda holds: all(self.ranks.share(holds)),
        )


def check_same(what: str, values: Sequence[Any]) -> None:
    for rank, value in enumerate(values):
        if value != values[0]:
            raise ValueError(
                f"{what} must be the same on every rank, but rank 0 has {json.dumps(values[0])} and "
                f"rank {rank} has {json.dumps(value)}"
            )


def _keys_of(store: Store, slots: Tensor) -> list[str]:
    return [] if store.keys is None else store.keys.take(slots.long().cpu().numpy())


def _check_distinct(shards: Shards, new_ids: Tensor, counts: Sequence[int]) -> None:
    """Each rank has its count of `new_ids`."""
    store, ranks = shards.store, shards.ranks
    for batch in batches(max(counts), ranks.size * (_NUMBERS_PER_KEY if shards.has_keys else 1)):
        sizes = [len(range(count)[batch]) for count in counts]
        slots = store.find(ranks.gather(new_ids[batch], sizes))
        if shards.has_keys:
            keys_by_rank = ranks.share(_keys_of(store, store.find(new_ids[batch])))
            keys = np.array([key for keys in keys_by_rank for key in keys], object)
            slots = slots.where(slots >= 0, store.find_keys(keys).to(slots.device))
        slots[sum(sizes[: ranks.rank]) : sum(sizes[: ranks.rank + 1])] = -1
        first = slots[slots >= 0][:1]
        repeated = _keys_of(store, first) if shards.has_keys else store.ids[first].tolist()
        for rank, ids in enumerate(ranks.share(repeated)):
            if ids:
                raise ValueError(
                    f"id {ids[0]!r} is on rank {rank} and on another; remove it from one"
                )


def agreed(engine: Engine, ranks: Ranks, settings: dict[str, Any], new_ids: Tensor) -> Shards:
    """`new_ids` are those of this rank's ids that the other ranks have not seen."""
    store = engine.read().store
    kind = "strings" if store.keys is not None else "integers" if store.used else None
    reports = ranks.share([settings, kind, store.live, store.next_id, store.is_wide, len(new_ids)])
    all_settings, kinds, sizes, next_ids, are_wide, counts = zip(*reports, strict=True)
    check_same("the settings", all_settings)
    check_same("the kind of id", [kind or next(filter(None, kinds), None) for kind in kinds])
    shards = Shards(engine, ranks, sizes, max(next_ids), "strings" in kinds, any(are_wide))
    if any(counts):
        _check_distinct(shards, new_ids, counts)
    return shards
