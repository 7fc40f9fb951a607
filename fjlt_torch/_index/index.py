"""The general-purpose index."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import backend
from fjlt_kernels._reference.distances import distance
from fjlt_torch import _checks
from fjlt_torch._index import inputs, restricted, stored
from fjlt_torch._index.base import MOST_K, BaseIndex, Neighbours, State
from fjlt_torch._index.bits import BitSegment
from fjlt_torch._index.calibration import calibrate
from fjlt_torch._index.dense import DenseSegment
from fjlt_torch._index.forest import Forest
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import Effort, Found, Segment
from fjlt_torch._index.store import Store
from fjlt_torch._random import Draws

MOST_DIM = 2**16
MOST_BITS = 2**15
_MOST_SAMPLE = 2**14
_DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.uint8)


class Index(BaseIndex, kind="Index"):
    """Batched nearest-neighbour search at a stated recall, or within a stated factor.

    >>> index = Index(2)
    >>> index.add([[0, 0], [3, 4], [1, 0]])
    tensor([0, 1, 2])
    >>> index.search([3, 0], k=2)
    Neighbours(distances=tensor([2., 3.]), ids=tensor([2, 0]))

    There is no training step: the first search after many changes builds the tables.

    Args:
        dim: The width of the vectors; for `"hamming"`, their bits.
        metric: `"l2"`, `"cosine"` (1 - cos), `"ip"` (minus the dot product) or `"hamming"`.
        sketch_dim: Builds the tables on a random projection to this width, to make them smaller.
            By default the index chooses a width from the data.
        dtype: That of the stored vectors: float32 (the default), float16, bfloat16 or uint8.
        seed: Fixes the rotation and the cells. `None` takes one from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "metric", "sketch_dim", "dtype")

    def __init__(
        self,
        dim: int,
        metric: str = "l2",
        *,
        sketch_dim: int | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        _checks.choice("metric", metric, ("l2", "cosine", "ip", "hamming"))
        bits = metric == "hamming"
        dim = _checks.integer("dim", dim, most=MOST_BITS if bits else MOST_DIM)
        allowed = (torch.uint8,) if bits else _DTYPES
        dtype = allowed[0] if dtype is None else dtype
        _checks.choice("dtype", dtype, allowed)
        if sketch_dim is not None:
            sketch_dim = _checks.integer("sketch_dim", sketch_dim)
            if bits and sketch_dim < dim:
                raise ValueError("a Hamming index counts every bit, so it takes no sketch_dim")
        super().__init__(-(-dim // 8) if bits else dim, dtype, seed, device)
        self.dim, self.metric, self.sketch_dim, self.dtype = dim, metric, sketch_dim, dtype
        self._state = self._state._replace(tables=Forest())

    def _rows(self, vectors: Tensor) -> Tensor:
        if self.metric == "hamming":
            return inputs.bit_rows("vectors", vectors, self.dim)
        return inputs.storable(vectors, self.dim, self.dtype)

    def _queries(self, queries: Tensor) -> Tensor:
        if self.metric == "hamming":
            return inputs.bit_rows("queries", queries, self.dim).contiguous()
        rows = inputs.shaped(
            "queries", queries.detach() if queries.requires_grad else queries, self.dim
        )
        return rows.float().contiguous()

    def _slots_of(self, ids: Any, store: Store) -> Tensor:
        ids = inputs.id_tensor("ids", ids, store.device)
        slots = store.find(ids)
        if (slots < 0).any():
            raise KeyError(f"id {int(ids[slots < 0][0])} is not in the index")
        return slots

    def _commit(self, store: Store) -> None:
        forest = self._state.tables
        if 4 * store.live < 3 * store.count:
            store, forest = Store.of(*store.live_rows(), store.next_id), forest.cleared()
        self._state = State(store, forest)

    def remove(self, ids: Any) -> None:
        """Removes rows. An id that is not there raises `KeyError`, and nothing is removed."""
        with self._writing():
            store = self._state.store
            self._commit(store.without(self._slots_of(ids, store).unique()))

    def upsert(self, vectors: Any, ids: Any) -> Tensor:
        """Adds `vectors` under `ids`, in place of any rows that have them, and returns the ids."""
        with self._writing():
            rows, store = (
                self._rows(_checks.tensor("vectors", vectors, self.device)),
                self._state.store,
            )
            ids = inputs.new_ids(ids, len(rows), store.device)
            slots = store.find(ids)
            self._commit(store.without(slots[slots >= 0]).with_rows(rows, ids))
        return ids

    def get(self, ids: Any) -> Tensor:
        """Copies of the stored vectors, of shape `(*ids.shape, dim)`; Hamming rows come packed."""
        store = self._state.store
        slots = self._slots_of(ids, store)
        return store.vectors.index_select(0, slots.flatten()).view(
            *slots.shape, store.vectors.shape[1]
        )

    def calibrate(self, queries: Any) -> None:
        """Makes `recall=` hold for queries like these, rather than like the stored rows.

        Give a few thousand. With too few to show a recall, the index searches exactly. `None` goes
        back to the stored rows.
        """
        with self._writing():
            sample = None
            if queries is not None:
                sample = self._queries(_checks.tensor("queries", queries, self.device))
                _checks.finite_rows("queries", sample)
                if len(sample) == 0:
                    raise ValueError("calibrate needs at least one query")
                sample = sample[Draws(self.seed).sample(len(sample), _MOST_SAMPLE).to(self.device)]
            forest = replace(self._state.tables, sample=sample, efforts={})
            self._state = self._state._replace(tables=forest)

    def _ready(self) -> State:
        state = self._state
        if state.tables.reflects(state.store):
            return state
        with self._writing():
            store, forest = state = self._state

            def fit(slots: Tensor) -> Segment:
                draws = Draws(self.seed, len(slots))
                if self.metric == "hamming":
                    return BitSegment.fit(store, slots, draws)
                return DenseSegment.fit(store, slots, self.metric, self.sketch_dim, draws)

            if not forest.reflects(store):
                self._state = state = State(store, forest.updated(store, fit))
            return state

    def _effort(self, store: Store, forest: Forest, k: int, recall: float) -> Effort | None:
        key = (backend(store.device), k, recall)
        if key not in forest.efforts:
            with self._writing():
                if key not in forest.efforts:
                    forest.efforts[key] = calibrate(
                        forest.segments[0], store, forest.sample, k, recall
                    )
        return forest.efforts[key]

    def _promise(self, recall: Any, eps: Any, delta: Any) -> tuple[float, float, float]:
        """Checked (recall, eps, delta), where a recall of 1 leaves the promise to eps."""
        delta = _checks.real("delta", delta, 0, 1)
        if eps is None:
            return (
                0.99 if recall is None else _checks.real("recall", recall, 0, 1, "(]"),
                0.0,
                delta,
            )
        if recall is not None:
            raise ValueError("recall and eps are different promises; pass one of them")
        if _checks.slack(eps) and self.metric == "ip":
            raise ValueError(
                "inner products change sign, so a factor means nothing: 'ip' takes only eps=0"
            )
        return 1.0, float(eps), delta

    def _find(
        self, queries: Tensor, state: State, k: int, promise: tuple[float, float, float], allow: Any
    ) -> Found:
        (store, forest), (recall, eps, delta) = state, promise
        if allow is not None:
            # Calibration says nothing about a subset, so a filter is searched with certainty.
            if restricted.is_per_query(allow):
                return restricted.allowed_for_each(queries, store, allow, self.metric, k)
            slots = restricted.allowed_slots(allow, store)
            if 16 * len(slots) <= store.live or len(slots) * len(queries) <= store.live:
                return store.nearest(queries, slots[None], self.metric, k)
            forest = forest.only(torch.zeros_like(store.alive).index_fill_(0, slots.long(), True))
        elif not store.live:
            return store.nearest(queries, store.live_slots()[None], self.metric, k)
        elif recall < 1:
            effort = self._effort(store, forest, k, recall)
            if effort is not None:
                return forest.approximate(queries, store, k, effort)
            if store.live <= (4096 // max(1, len(queries)) if queries.is_cpu else 2**15):
                # Measuring every row is exact too, and never waits for the device.
                slots = torch.cat([segment.slots for segment in forest.segments])
                return store.nearest(queries, slots[None], self.metric, k)
        return forest.certain(queries, store, k, None, eps, delta)

    def search(
        self,
        queries: Any,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        delta: float = 1e-3,
        allow: Any = None,
    ) -> Neighbours:
        """The `k` nearest rows to each query, with true distances, smallest first and ties by id.

        Queries of shape `(..., dim)` give distances and ids of shape `(..., k)`. They are padded with
        `inf` and `-1` only where fewer than `k` rows are eligible, or the query is not finite. If
        the queries require gradients, the distances carry them.

        Args:
            queries: A tensor on the index's device, an array or a list.
            k: How many neighbours.
            recall: The mean recall@k to deliver, 0.99 by default, for queries that resemble the
                stored rows or the sample given to `calibrate`.
            eps: In place of `recall`: every query's j-th result is within `1 + eps` of its true
                j-th distance. 0 is exact.
            delta: The chance a query of breaking `eps`, where `sketch_dim < dim` and `eps > 0`.
            allow: The only ids to return: one collection, or a list with one for each query.
        """
        k, promise = _checks.integer("k", k, most=MOST_K), self._promise(recall, eps, delta)
        given = _checks.tensor("queries", queries, self.device)
        rows, state = self._queries(given), self._ready()
        most = max(1, min(k, state.store.live))
        distances, ids = self._find(rows, state, most, promise, allow)
        if given.requires_grad and torch.is_grad_enabled() and state.store.live:
            distances = self._with_gradients(given.reshape(rows.shape), state.store, distances, ids)
        if most < k:
            distances, ids = (
                pad(distances, (0, k - most), value=math.inf),
                pad(ids, (0, k - most), value=-1),
            )
        if given.dim() != 2 and given.shape != (0,):
            distances, ids = distances.view(*given.shape[:-1], k), ids.view(*given.shape[:-1], k)
        return Neighbours(distances, ids)

    def _with_gradients(
        self, queries: Tensor, store: Store, distances: Tensor, ids: Tensor
    ) -> Tensor:
        present = ids >= 0
        rows = store.vectors[store.find(ids).clamp(min=0)]
        again = distance(queries.where(present[:, :1], 0)[:, None], rows, self.metric).where(
            present, 0
        )
        return distances + (again - again.detach())

    def search_radius(self, queries: Any, radius: float) -> restricted.Ball:
        """Every row at distance `radius` or less from each query, exactly, laid out as CSR.

        >>> index = Index(1)
        >>> _ = index.add([[0], [1], [5]])
        >>> index.search_radius([[0], [3], [9]], 2)
        Ball(offsets=tensor([0, 2, 4, 4]), distances=tensor([0., 1., 2., 2.]), ids=tensor([0, 1, 1, 2]))
        """
        radius = _checks.real(
            "radius", radius, -math.inf if self.metric == "ip" else 0, math.inf, "[]"
        )
        given = _checks.tensor("queries", queries, self.device)
        rows, (store, forest) = self._queries(given), self._ready()
        offsets, distances, ids = restricted.within(rows, store, forest, radius)
        if given.requires_grad and torch.is_grad_enabled() and len(ids):
            owners = given.reshape(rows.shape).repeat_interleave(offsets.diff(), 0)
            distances = self._with_gradients(owners, store, distances[:, None], ids[:, None])[:, 0]
        return restricted.Ball(offsets, distances, ids)

    def _state_to_save(self) -> State:
        return self._ready()

    def _export_tables(self, state: State) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return stored.export(state.tables.compacted(state.store))

    def _restore_tables(self, saved: Contents, store: Store) -> Forest:
        return stored.restore(saved, store, self.metric, self.sketch_dim)
