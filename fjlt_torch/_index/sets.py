"""An index of sets of points (Indyk and Naor's second application)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from fjlt_kernels import Neighbours, batches, nearest_by_id
from fjlt_torch import _arrays, _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.index import Index
from fjlt_torch._index.storage.files import File
from fjlt_torch._tracing import untraceable

_PLACE_BITS = 23  # A point's id is its set's id, followed by this many bits of its place there.
_MOST_ID = 2 ** (63 - _PLACE_BITS) - 1


class SetPoints(Index, kind="SetIndex"):
    """The points of a `SetIndex`, which a saved file names as such."""


class SetIndex(nn.Module):
    """Stored objects are sets of points, such as the chunks of a document.

    >>> index = SetIndex(1)
    >>> index.add([[[0], [1], [2]], [[10]], [[5], [20]]])
    tensor([0, 1, 2])
    >>> index.search([0], k=2)
    Neighbours(distances=tensor([0., 5.]), ids=tensor([0, 2]))

    The distance to a set is that to its nearest point. The arguments are those of `Index`. Ids are
    below 2**40, and a set has at most 2**23 points.
    """

    def __init__(self, dim: int, metric: str = "l2", **options: Any) -> None:
        super().__init__()
        self._points = SetPoints(dim, metric, **options)

    @classmethod
    def _around(cls, points: SetPoints) -> SetIndex:
        index = cls(points.dim, seed=0)
        index._points = points
        return index

    def _live_ids(self) -> Tensor:
        store = self._points._current().store
        return store.ids[store.live_slots()]

    def __len__(self) -> int:
        return int((self._live_ids() % 2**_PLACE_BITS == 0).sum())

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: Any) -> bool:
        return hasattr(id, "__index__") and int(id) << _PLACE_BITS in self._points

    @untraceable
    def add(self, sets: Any, ids: Any = None) -> Tensor:
        """Stores a sequence of sets, each of shape `(points, dim)`, and returns their ids."""
        points = self._points
        device = self._points.device
        members = [_arrays.tensor("sets", members, device) for members in sets]
        for i, some in enumerate(members):
            if some.dim() != 2 or not 0 < len(some) <= 2**_PLACE_BITS:
                raise ValueError(
                    f"set {i} has shape {tuple(some.shape)}, not (1 to 2**23 points, {points.dim})"
                )
            inputs.shaped(f"the points of set {i}", some, members[0].shape[1])
        with points._writing():
            store = points._current().store
            if ids is None:
                first = (store.next_id - 1 >> _PLACE_BITS) + 1
                ids = range(first, first + len(members))
            ids, largest = inputs.new_ids(ids, len(members), device)
            if len(ids) == 0:
                return ids
            _checks.integer("the largest id", largest, 0, _MOST_ID)
            if len(taken := ids[store.find(ids << _PLACE_BITS) >= 0]):
                raise ValueError(f"id {int(taken[0])} is already in the index; nothing was added")
            sizes = ids.new_tensor([len(some) for some in members])
            starts = ((ids << _PLACE_BITS) - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
            points.add(torch.cat(members), starts + torch.arange(len(starts), device=device))
        return ids

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes whole sets. An id that is not there raises `KeyError`, and nothing is removed."""
        ids = inputs.id_tensor("ids", ids, self._points.device).flatten()
        with self._points._writing():
            held = self._live_ids()
            if len(missing := ids[~torch.isin(ids, held >> _PLACE_BITS)]):
                raise KeyError(f"id {int(missing[0])} is not in the index")
            self._points.remove(held[torch.isin(held >> _PLACE_BITS, ids)])

    @untraceable
    def search(
        self, queries: Any, k: int, *, recall: float | None = None, eps: float | None = None
    ) -> Neighbours:
        """The `k` nearest distinct sets. It is exact by default, and otherwise as in `Index.search`,
        except that `recall` is that of the points from which the sets are read."""
        points = self._points
        k = _checks.integer("k", k, most=MOST_K)
        promise = points._promise(recall, 0 if recall is None and eps is None else eps, 1e-3)
        given = _arrays.tensor("queries", queries, points.device)
        rows = points._queries(given)
        planner = points._planner()
        distances = torch.full((len(rows), k), math.inf, dtype=torch.float32, device=rows.device)
        ids = torch.full_like(distances, -1, dtype=torch.int64)
        pending = torch.arange(len(rows), device=rows.device)
        asked = k
        while len(pending):
            asked = max(1, min(4 * asked, planner.store.live))
            unfinished = []
            for who in (pending[part] for part in batches(len(pending), 4 * asked)):
                near, found = planner.search(rows[who], asked, promise)
                distances[who], ids[who] = nearest_by_id(near, found >> _PLACE_BITS, k)
                unfinished.append(who[(ids[who, -1] < 0) & (found[:, -1] >= 0)])
            pending = torch.cat(unfinished)[: None if asked < planner.store.live else 0]
        shape = (*given.shape[:-1], k)
        return Neighbours(distances.view(shape), ids.view(shape))

    forward = search

    def save(self, path: File) -> None:
        """Writes one file for `fjlt_torch.load`."""
        self._points.save(path)

    def __repr__(self) -> str:
        return f"SetIndex(sets={len(self):_}, {self._points.extra_repr()})"
