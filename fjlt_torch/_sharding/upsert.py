"""An `upsert` that moves rows between ranks."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._convert import tables
from fjlt_torch._convert.columns import Values
from fjlt_torch._convert.ids import new_ids
from fjlt_torch._sharding import labels
from fjlt_torch._sharding.shards import Shards


class Rows(NamedTuple):
    """The labels of this rank's new rows, with what they take over from the rows that they replace."""

    ids: Tensor  # on the host
    keys: np.ndarray | None
    attributes: dict[str, Values]


def _on_two_ranks(id: int | str) -> ValueError:
    return ValueError(f"id {id!r} was given on two ranks; nothing was changed")


def labelled(shards: Shards, ids: Any, attributes: Any, automatic: Callable[[int], range]) -> Rows:
    ids = new_ids(ids, None)
    values = tables.attributes_of({} if attributes is None else attributes, len(ids), "ids")
    keys = None if isinstance(ids, Tensor) else ids
    report: list[Any] = [[] if keys is None else keys.tolist(), bool(shards.store.attributes)]
    all_keys, have_columns = zip(*shards.ranks.share(report), strict=True)
    repeats = collections.Counter(key for rank_keys in all_keys for key in rank_keys).most_common(1)
    if repeats and repeats[0][1] > 1:
        raise _on_two_ranks(repeats[0][0])
    has_keys = shards.has_keys or bool(repeats)
    if isinstance(ids, Tensor) and not has_keys and not any(have_columns):
        return Rows(ids, None, values)
    old = labels.look_up(shards, ids)
    is_new = old.ids < 0
    if not isinstance(ids, Tensor):
        old.ids[is_new] = automatic(int(is_new.sum()))
        ids = torch.from_numpy(old.ids)
    elif has_keys and is_new.any():
        raise TypeError("this index has string ids, so each new row needs a string in ids")
    elif has_keys and len(ids):
        keys = old.keys
    return Rows(ids, keys, old.attributes | values)


def store_here(shards: Shards, vectors: Any, rows: Rows) -> Tensor:
    """No rank commits its rows until all have taken theirs. It returns every rank's new ids, in order."""
    ranks = shards.ranks
    all_ids = ranks.gather(rows.ids.to(shards.store.device), ranks.share(len(rows.ids)))
    all_ids, repeats = all_ids.unique(return_counts=True)
    if len(repeated := all_ids[repeats > 1]):
        raise _on_two_ranks(int(repeated[0]))
    with shards.engine.write() as transaction:
        ids = rows.ids if rows.keys is None else rows.keys
        transaction.insert(vectors, ids, rows.attributes or None, replaces=True, numbers=rows.ids)
        ranks.share(None)
    return all_ids


def drop_moved(shards: Shards, all_ids: Tensor, own_ids: Tensor) -> None:
    """Once every rank has committed, this removes the rows that another rank now holds."""
    shards.ranks.share(None)
    with shards.engine.write() as transaction:
        slots = transaction.store.find(all_ids[~torch.isin(all_ids, own_ids)])
        transaction.delete(slots[slots >= 0])
    shards.ranks.share(None)
