"""Keeping an id on one rank only."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._index.index import Index
from fjlt_torch._sharding.ranks import Ranks

_NUMBERS_PER_KEY = 32  # about the memory that a string takes on its way


def keep_ids_distinct(
    fresh: Tensor, counts: Sequence[int], restored: bool, has_keys: bool, shard: Index, ranks: Ranks
) -> None:
    """Raises on an id that two ranks hold. If both restored it, the lower rank keeps it. Each rank has its
    count of `fresh` ids, which the others have not seen."""
    store, dropped = shard._current().store, []
    for part in batches(max(counts), ranks.size * (_NUMBERS_PER_KEY if has_keys else 1)):
        sizes = [len(range(count)[part]) for count in counts]
        slots = store.find(ranks.gather(fresh[part], sizes))
        if has_keys:
            everyones = ranks.together(shard.keys(fresh[part]).tolist)
            keys = np.array([key for own in everyones for key in own], object)
            slots = slots.where(slots >= 0, store.find_keys(keys).to(slots.device))
        slots[sum(sizes[: ranks.rank]) : None if restored else sum(sizes[: ranks.rank + 1])] = -1
        dropped.append(store.ids[slots[slots >= 0]])
        first = shard.keys(dropped[-1][:1]) if has_keys else dropped[-1][:1]
        for rank, twice in enumerate(ranks.together(first.tolist)):
            if twice and not restored:
                raise ValueError(
                    f"id {twice[0]!r} is on rank {rank} and on another; remove it from one"
                )
    if len(copies := torch.cat(dropped).unique()):
        shard.remove(copies)
        warnings.warn(
            f"rank {ranks.rank} loaded {len(copies):,} ids that a lower rank loaded too, and has let "
            "them go. A state_dict holds one rank's rows: load each rank's own, or use save and load",
            stacklevel=2,
        )
