"""An index of sets of points (Indyk and Naor's second application)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours, batches, nearest_by_id
from fjlt_torch import _arrays, _checks
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.index import Index
from fjlt_torch._index.saving.files import File
from fjlt_torch._index.search import batch, filter_forms, filters
from fjlt_torch._index.search.batch import Explanation, Report
from fjlt_torch._index.search.filter_forms import Given, Ragged
from fjlt_torch._index.stats import Stats
from fjlt_torch._tracing import untraceable

_PLACE_BITS = 23  # A point's id is its set's id, followed by this many bits of its place there.
_MOST_ID = 2 ** (63 - _PLACE_BITS) - 1


def _point_ids(sets: Tensor, sizes: Tensor) -> Tensor:
    starts = ((sets << _PLACE_BITS) - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
    return starts + torch.arange(len(starts), device=sets.device)


class SetPoints(Index, kind="SetIndex"):
    """The points of a `SetIndex`, which a saved file names as such."""


class SetIndex(nn.Module):
    """An index of sets of points, such as the chunks of each document.

    Examples:
        >>> index = SetIndex(1)
        >>> index.add([[[0], [1], [2]], [[10]], [[5], [20]]])
        tensor([0, 1, 2])
        >>> index.search([0], k=2)
        Neighbours(distances=tensor([0., 5.]), ids=tensor([0, 2]))

    The distance from a query to a set is its distance to the set's nearest point. Ids and filters refer
    to whole sets. Ids are integers below 2**40, and a set has at most 2**23 points.

    Args:
        dim: The width of the points.
        metric: The distance, as in `Index`.
        **options: Other arguments for `Index`, such as `device` or `bits`.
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

    @property
    def ids(self) -> Tensor:
        """The ids of the sets, ascending."""
        held = self._live_ids()
        return (held[held % 2**_PLACE_BITS == 0] >> _PLACE_BITS).sort().values

    @property
    def device(self) -> torch.device:
        """Where the index lives."""
        return self._points.device

    def __len__(self) -> int:
        return int((self._live_ids() % 2**_PLACE_BITS == 0).sum())

    def __bool__(self) -> bool:
        return True

    def __contains__(self, id: Any) -> bool:
        return hasattr(id, "__index__") and int(id) << _PLACE_BITS in self._points

    def _members(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """The ids of the points of these sets, one set after another, and the size of each."""
        held = self._points.ids
        known = ids.clamp(0, _MOST_ID)
        starts = torch.searchsorted(held >> _PLACE_BITS, known)
        sizes = (torch.searchsorted(held >> _PLACE_BITS, known, right=True) - starts) * (
            ids == known
        )
        return _point_ids(known, sizes), sizes

    def _held(self, ids: Any) -> tuple[Tensor, Tensor]:
        ids = inputs.id_tensor("ids", ids, self.device).flatten()
        members, sizes = self._members(ids)
        if len(missing := ids[sizes == 0]):
            raise inputs.unknown_id(int(missing[0]))
        return members, sizes

    def _write(self, sets: Any, ids: Any, replaces: bool) -> Tensor:
        points = self._points
        members = [_arrays.tensor("sets", members, self.device) for members in sets]
        for i, some in enumerate(members):
            if some.dim() != 2 or not 0 < len(some) <= 2**_PLACE_BITS:
                raise ValueError(
                    f"set {i} has shape {tuple(some.shape)}, not (1 to 2**23 points, {points.dim})"
                )
            inputs.shaped(f"the points of set {i}", some, members[0].shape[1])
        with points._writing():
            store = points._current().store
            if ids is None and not replaces:
                first = (store.next_id - 1 >> _PLACE_BITS) + 1
                ids = range(first, first + len(members))
            ids, largest = inputs.new_ids(ids, len(members), self.device)
            if len(ids) == 0:
                return ids
            _checks.integer("the largest id", largest, 0, _MOST_ID)
            rows, extent = points._checked(torch.cat(members), store)
            if len(taken := ids[store.find(ids << _PLACE_BITS) >= 0]):
                if not replaces:
                    raise ValueError(
                        f"id {int(taken[0])} is already in the index; nothing was added"
                    )
                store = store.without(store.find(self._members(taken)[0]))
            new = _point_ids(ids, ids.new_tensor([len(some) for some in members]))
            points._commit(points._with_rows(store, rows, new, int(new.max()), extent), extent)
        return ids

    @untraceable
    def add(self, sets: Any, ids: Any = None) -> Tensor:
        """Stores sets, and returns their ids.

        Args:
            sets: A sequence of matrices, each of shape `(points, dim)`.
            ids: One new id for each set. By default they count up.
        """
        return self._write(sets, ids, replaces=False)

    @untraceable
    def upsert(self, sets: Any, ids: Any) -> Tensor:
        """Stores sets in place of any that have the same ids, and returns the ids.

        The arguments are those of `SetIndex.add`.
        """
        return self._write(sets, ids, replaces=True)

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes the sets with these `ids`. An unknown id raises `KeyError`, and nothing is removed."""
        with self._points._writing():
            self._points.remove(self._held(ids)[0])

    @untraceable
    def get(self, ids: Any) -> list[Tensor]:
        """Copies of the sets with these `ids`, as a list of matrices."""
        with self._points._writing():
            members, sizes = self._held(ids)
            return list(self._points.get(members).split(sizes.tolist()))

    def stats(self) -> Stats:
        """The counts and sizes of the stored points."""
        return self._points.stats()

    def build(self) -> SetIndex:
        """Fits the lists to the points now, as in `Index.build`. Returns the index."""
        self._points.build()
        return self

    def calibrate(self, queries: Any) -> None:
        """Fits the search to a sample of your own `queries`, as `Index.calibrate` does."""
        self._points.calibrate(queries)

    def _filter(self, name: str, data: Any, queries: int) -> Given | None:
        if data is None:
            return None
        store = self._points._current().store
        ids = self.ids  # A mask is read against the ids of the sets.
        given = filter_forms.read(name, data, store._replace(ids=ids, used=len(ids), live=len(ids)))
        filters.check_rows(name, given, queries)
        return given

    def _for_points(self, given: Given | None, queries: Tensor) -> Given | None:
        """A filter on sets as one on their points, for some of the queries."""
        if (own := filters.of_queries(given, queries)) is None:
            return None
        is_mask = own.dtype == torch.bool
        places = (own if is_mask else own >= 0).nonzero()
        members, sizes = self._members(places[:, -1] if is_mask else own[own >= 0])
        if own.dim() == 1:
            return members
        return Ragged(members, sizes.new_zeros(len(own)).index_add_(0, places[:, 0], sizes).cpu())

    def _search(
        self,
        queries: Any,
        k: int,
        quality: tuple[Any, Any, Any],
        allow: Any,
        exclude: Any,
        explains: bool,
    ) -> Any:
        """Asks for four times as many points in each round, until they come from k sets."""
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._points._promise(*quality, is_exact=True)
        given = _arrays.tensor("queries", queries, self.device)
        rows = self._points._queries(given)
        both = self._filter("allow", allow, len(rows)), self._filter("exclude", exclude, len(rows))
        snapshot, report = self._points._snapshot(promise, len(rows)), Report.of(rows)
        distances = torch.full((len(rows), k), math.inf, dtype=torch.float32, device=rows.device)
        ids = torch.full_like(distances, -1, dtype=torch.int64)
        pending, asked = torch.arange(len(rows), device=rows.device), k
        while len(pending):
            asked = max(1, min(4 * asked, snapshot.store.live))
            unfinished = []
            for who in (pending[part] for part in batches(len(pending), 4 * asked)):
                own = Report(report.work[who], report.routes) if explains else None
                allowed, excluded = (self._for_points(each, who) for each in both)
                near, found = batch.search(
                    snapshot, rows[who], asked, promise, allowed, excluded, own
                )
                distances[who], ids[who] = nearest_by_id(near, found >> _PLACE_BITS, k)
                unfinished.append(who[(ids[who, -1] < 0) & (found[:, -1] >= 0)])
                if own is not None:
                    report.work[who] = own.work
            pending = torch.cat(unfinished)[: None if asked < snapshot.store.live else 0]
        shape = given.shape if given.shape == (0,) else given.shape[:-1]
        if explains:
            return report.explanation(shape)
        return Neighbours(distances.view(*shape, k), ids.view(*shape, k))

    @untraceable
    def search(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
    ) -> Neighbours:
        """Finds the `k` nearest distinct sets to each query. The search is exact by default.

        The arguments are those of `Index.search`. A `recall` applies to the points from which the sets
        are read.
        """
        return self._search(queries, k, (recall, eps, delta), allow, exclude, explains=False)

    forward = search
    """Calling the index is the same as calling `search`."""

    @untraceable
    def explain(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
        exclude: Any = None,
    ) -> Explanation:
        """Runs a search, and reports what it did. The counts are of points.

        The arguments are those of `Index.search`.
        """
        return self._search(queries, k, (recall, eps, delta), allow, exclude, explains=True)

    @untraceable
    def search_radius(
        self, queries: Any, radius: float, *, allow: Any = None, exclude: Any = None
    ) -> Ball:
        """Finds every set that has a point within `radius` of each query.

        The arguments are those of `Index.search_radius`.
        """
        rows = self._points._queries(_arrays.tensor("queries", queries, self.device))
        everyone = torch.arange(len(rows), device=rows.device)
        allow, exclude = (
            self._for_points(self._filter(name, data, len(rows)), everyone)
            for name, data in (("allow", allow), ("exclude", exclude))
        )
        offsets, distances, ids = self._points.search_radius(
            rows, radius, allow=allow, exclude=exclude
        )
        ids, owners = ids >> _PLACE_BITS, torch.repeat_interleave(offsets.diff())
        # A query's points come nearest first, so the first of each set is kept.
        order = ids.argsort(stable=True)
        order = order[owners[order].argsort(stable=True)]
        repeats = order[1:][(ids[order].diff() == 0) & (owners[order].diff() == 0)]
        kept = torch.ones_like(ids, dtype=torch.bool).index_fill_(0, repeats, False)
        return Ball(pad(kept.cumsum(0), (1, 0))[offsets], distances[kept], ids[kept])

    def save(self, path: File) -> None:
        """Writes the index to one file at `path`, which `fjlt_torch.load` opens."""
        self._points.save(path)

    def __repr__(self) -> str:
        return f"SetIndex(sets={len(self):_}, {self._points.extra_repr()})"
