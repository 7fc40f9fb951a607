"""Exact searches of part of an index: the allowed ids, or the rows within a radius."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels._staged import batches
from fjlt_torch._index import inputs
from fjlt_torch._index.forest import Forest
from fjlt_torch._index.segment import Found
from fjlt_torch._index.store import Store, distinct


class Ball(NamedTuple):
    """Query i's rows are `distances[offsets[i]:offsets[i + 1]]`, smallest first, and so its ids."""

    offsets: Tensor
    distances: Tensor
    ids: Tensor


def is_per_query(allow: Any) -> bool:
    if isinstance(allow, list | tuple):
        return len(allow) > 0 and (isinstance(allow[0], set | frozenset) or np.ndim(allow[0]) > 0)
    return getattr(allow, "ndim", 1) > 1


def allowed_slots(allow: Any, store: Store) -> Tensor:
    """The distinct slots of those ids that the index holds."""
    slots = store.find(inputs.id_tensor("allow", allow, store.device).flatten())
    return slots[slots >= 0].unique()


def allowed_for_each(
    queries: Tensor, store: Store, allow: Sequence[Any], metric: str, k: int
) -> Found:
    if len(allow) != len(queries):
        raise ValueError(
            f"allow has {len(allow)} sets of ids for {len(queries)} queries; give one for each"
        )
    lists = [inputs.id_tensor("allow", ids, store.device).flatten() for ids in allow]
    distances = torch.full((len(queries), k), inf, dtype=torch.float32, device=store.device)
    ids = torch.full_like(distances, -1, dtype=torch.int64)
    # Longest first, so that the lists of a batch are padded to similar lengths.
    order = sorted(range(len(lists)), key=lambda q: -len(lists[q]))
    while order:
        some = order[next(batches(len(order), 8 * len(lists[order[0]])))]
        order = order[len(some) :]
        padded = torch.nn.utils.rnn.pad_sequence([lists[q] for q in some], True, -1)
        slots = distinct(store.find(padded))
        distances[some], ids[some] = store.nearest(queries[some], slots, metric, k)
    return distances, ids


def within(queries: Tensor, store: Store, forest: Forest, radius: float) -> Ball:
    """Asks for the k nearest within the radius, with a larger k for queries that had that many."""
    pending = torch.arange(len(queries) if store.live else 0, device=store.device)
    pieces = [(pending[:0], torch.empty_like(pending[:0], dtype=torch.float32), pending[:0])]
    k = 4
    while len(pending):
        k, unfinished = min(8 * k, store.live), []
        for batch in batches(len(pending), 8 * k):
            some = pending[batch]
            bounds = torch.full_like(some, radius, dtype=torch.float32)
            distances, ids = forest.certain(queries[some], store, k, bounds, 0.0, 0.0)
            inside = (distances <= bounds[:, None]) & (ids >= 0)
            more = inside[:, -1] & (k < store.live)
            inside &= ~more[:, None]
            pieces.append((some.repeat_interleave(inside.sum(1)), distances[inside], ids[inside]))
            unfinished.append(some[more])
        pending = torch.cat(unfinished)
    owners, distances, ids = (torch.cat(column) for column in zip(*pieces, strict=True))
    order, counts = owners.argsort(stable=True), torch.bincount(owners, minlength=len(queries))
    return Ball(pad(counts.cumsum(0), (1, 0)), distances[order], ids[order])
