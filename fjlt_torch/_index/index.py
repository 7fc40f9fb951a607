"""The general-purpose index: it checks its arguments, and leaves the rest to the planner."""

from __future__ import annotations

import json
import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Codebook, Neighbours
from fjlt_torch import _arrays, _checks, _tracing
from fjlt_torch._index import filter_forms, graph, inputs, operators
from fjlt_torch._index.base import MOST_K, BaseIndex, State
from fjlt_torch._index.compact.encoder import encode
from fjlt_torch._index.filter_forms import Given
from fjlt_torch._index.ivf.build import Settings
from fjlt_torch._index.ivf.segments import Segments
from fjlt_torch._index.planner import Planner, Promise
from fjlt_torch._index.recall.calibration import calibrate
from fjlt_torch._index.storage import peak, tables
from fjlt_torch._index.storage.contents import Contents
from fjlt_torch._index.storage.packing import Errors, Packing
from fjlt_torch._index.storage.state_dict import pack
from fjlt_torch._index.storage.store import Extent, Store
from fjlt_torch._index.trees import bytes_held, map_tensors
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._random import Draws
from fjlt_torch._tracing import untraceable

MOST_DIM = 2**16
MOST_BITS = 2**15
_MOST_SAMPLE = 2**13
_DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.uint8, torch.int8)


class Stats(NamedTuple):
    """What an index holds."""

    rows: int
    cells: int  # inverted lists; 0 before a build, and for an index that is small enough to scan
    code_width: (
        int  # bytes of a row in the lists; 0 with `bits`, where they have no codes of their own
    )
    new_rows: int  # added since the build, and so scanned by every search
    removed_rows: int  # whose memory is yet to be given back
    vector_bytes: int
    id_bytes: int
    table_bytes: int
    total_bytes: int
    # With `bits`: the root mean square and the largest of the distances from the rows that have been
    # added to their decoded values. Cosine rows count at length 1.
    error: float = 0.0
    largest_error: float = 0.0


def _checked_bits(bits: Any, metric: str, sketch_dim: int | None, dtype: torch.dtype) -> int:
    bits = _checks.integer("bits", bits)
    _checks.choice("bits", bits, (8, 4, 2))
    if metric == "hamming":
        raise ValueError("a Hamming index has one bit a coordinate already, so it takes no bits")
    if sketch_dim is not None:
        raise ValueError(
            "with bits, searches scan the rows' own codes: there is no table for sketch_dim to narrow"
        )
    if dtype is not torch.float32:
        raise ValueError(
            f"with bits, no vectors are stored as {dtype}; pass only one of bits and dtype"
        )
    return bits


class Index(BaseIndex, kind="Index"):
    """Batched nearest-neighbour search at a stated recall, or within a stated factor.

    >>> index = Index(2)
    >>> index.add([[0, 0], [3, 4], [1, 0]])
    tensor([0, 1, 2])
    >>> index.search([3, 0], k=2)
    Neighbours(distances=tensor([2., 3.]), ids=tensor([2, 0]))

    There is no training step: the first search builds the tables, and writes keep them up to date.

    Args:
        dim: The width of the vectors; for `"hamming"`, their bits.
        metric: `"l2"`, `"cosine"` (1 - cos), `"ip"` (minus the dot product) or `"hamming"`.
        bits: 8, 4 or 2 keeps only codes of so many bits a coordinate. Distances, `recall` and `eps`
            then refer to the decoded rows, which `get` returns.
        sketch_dim: Builds the tables on a random projection to this width, to make them smaller.
            By default the index chooses a width from the data. `"ip"` always keeps the full width.
        dtype: That of the stored vectors: float32 (the default), float16, bfloat16, uint8 or int8.
        seed: Fixes the rotation and the lists. `None` takes one from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "metric", "sketch_dim", "dtype", "bits")
    _unpickled = (*BaseIndex._unpickled, "_name", "_short_masks")
    _calibrates = True  # False for the library's own indexes, which are only searched exactly.
    _large_row = 0  # the slot where one was last found

    def __init__(
        self,
        dim: int,
        metric: str = "l2",
        *,
        bits: int | None = None,
        sketch_dim: int | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        _checks.choice("metric", metric, ("l2", "cosine", "ip", "hamming"))
        binary = metric == "hamming"
        dim = _checks.integer("dim", dim, most=MOST_BITS if binary else MOST_DIM)
        allowed = (torch.uint8,) if binary else _DTYPES
        dtype = allowed[0] if dtype is None or (binary and dtype is torch.int8) else dtype
        _checks.choice("dtype", dtype, allowed)
        if sketch_dim is not None:
            sketch_dim = _checks.integer("sketch_dim", sketch_dim)
            if binary and sketch_dim < dim:
                raise ValueError("a Hamming index counts every bit, so it takes no sketch_dim")
        if bits is not None:
            bits = _checked_bits(bits, metric, sketch_dim, dtype)
        super().__init__(-(-dim // 8) if binary else dim, dtype, seed, device)
        self.dim = dim
        self.metric = metric
        self.bits = bits
        self.sketch_dim = sketch_dim
        self.dtype = dtype
        store = self._state.store
        if bits is not None:
            packing = Packing(
                Codebook(store.vectors, bits), self.seed, has_lengths=metric == "cosine"
            )
            store = store._replace(
                vectors=store.expiry.new_empty((0, packing.words)), packing=packing
            )
        self._publish(store, Segments())

    def _begin_life(self) -> None:
        super()._begin_life()
        self._name = secrets.token_hex(8)  # by which a traced graph finds this index
        operators.live_indexes[self._name] = self
        self._short_masks = filter_forms.ShortMaskWatch()

    def _table_settings(self) -> Settings:
        return Settings(metric=self.metric, sketch_dim=self.sketch_dim, seed=self.seed)

    def _stored_dtypes(self) -> tuple[torch.dtype, ...]:
        if self.bits:
            return (torch.int32,)
        return (self.dtype, torch.uint8) if self.dtype is torch.float32 else (self.dtype,)

    def _rows(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        if self.metric == "hamming":
            return inputs.bit_rows("vectors", vectors, self.dim), Extent()
        if self.bits and vectors.dtype in _DTYPES:  # They are widened a few at a time.
            return inputs.storable(vectors, self.dim, vectors.dtype)
        rows, extent = inputs.storable(vectors, self.dim, self.dtype)
        store = self._state.store
        # While all rows are whole numbers that fit a byte, bytes are kept. Rescoring then reads a quarter.
        if (
            self.dtype is torch.float32
            and not self.bits
            and extent.peak <= 255
            and (not store.used or store.vectors.dtype is torch.uint8)
        ):
            rows = inputs.as_bytes_if_whole(rows)
        return rows, extent

    def _with_rows(
        self, store: Store, rows: Tensor, ids: Tensor, largest_id: int, extent: Extent
    ) -> Store:
        if self.bits and len(rows):
            rows, packing = encode(store, rows, ids, extent, self.metric)
            store = store._replace(packing=packing)
        return store.with_rows(rows, ids, largest_id, extent)

    def _add_one(self, store: Store, vectors: Any, ids: Any) -> Tensor | None:
        if self.dtype is not torch.float32 or self.bits or not store.ids.is_cpu:
            return None
        row = inputs.only_row(vectors, self.dim)
        id = store.next_id if ids is None else inputs.only_id(ids)
        if row is None or id is None or not 0 <= id < 2**63 or store.find_one(id) >= 0:
            return None
        grown = store.with_row(row, id)
        if grown is None:
            return None
        self._commit(grown)
        return torch.from_numpy(np.array([id], np.int64))

    def _queries(self, queries: Tensor) -> Tensor:
        if self.metric == "hamming":
            return inputs.bit_rows("queries", queries, self.dim).contiguous()
        rows = inputs.shaped(
            "queries", queries.detach() if queries.requires_grad else queries, self.dim
        )
        return (rows if rows.dtype is torch.float32 else rows.float()).contiguous()

    def _slots_of(self, ids: Tensor, store: Store) -> Tensor:
        slots = store.find(ids)
        if (slots < 0).any():
            raise inputs.unknown_id(int(ids[slots < 0][0]))
        return slots

    def _built(self, store: Store, sample: Tensor | None) -> Segments:
        if (
            kernels.backend(store.device) == "reference"
        ):  # It measures every row, and needs no table.
            return Segments(sample=sample)
        with torch.no_grad():
            return Segments.built(store, self._table_settings(), sample, self._calibrates)

    def _has_lost_its_peak(self, store: Store) -> bool:
        """The tables of cosine and Hamming rows do not depend on the peak."""
        if self.metric not in ("l2", "ip") or not store.extent.peak or store.ids.is_meta:
            return False
        slot = peak.large_row(store, self._large_row)
        vars(self)["_large_row"] = slot or 0
        return slot is None

    def _restore(self, saved: Contents) -> None:
        super()._restore(saved)
        store, segments, _ = self._state
        # Earlier releases saved the peak of rows that had been removed.
        if not self.bits and self._has_lost_its_peak(store):
            self._publish(peak.remeasured(store), Segments(sample=segments.sample))

    def _commit(self, store: Store) -> None:
        """If the index is being searched, the writer refits it, and readers keep the old tables till then."""
        segments = self._state.tables
        searched = segments.memo.searched
        if store.version != self._state.store.version and self._has_lost_its_peak(store):
            store = peak.remeasured(store.compacted())
            segments = Segments(sample=segments.sample)
        elif 4 * store.live < 3 * store.used and store.used - store.live >= min(64, store.used):
            store = store.compacted()
            segments = Segments(sample=segments.sample)
        if searched and segments.is_stale(store):
            old = self._state.tables.memo
            old.searched = False
            try:
                segments = self._built(store, segments.sample)
                segments.memo.searched = old.searched
            finally:
                old.searched = True
        self._publish(store, segments)

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes rows. An id that is not there raises `KeyError`, and nothing is removed."""
        with self._writing():
            store = self._current().store
            one = inputs.only_id(ids)
            if one is None:
                slots = self._slots_of(inputs.id_tensor("ids", ids, store.device), store)
                self._commit(store.without(slots.unique()))
            elif (slot := store.find_one(one)) >= 0:
                self._commit(store.without(slot))
            else:
                raise inputs.unknown_id(one)

    @untraceable
    def upsert(self, vectors: Any, ids: Any) -> Tensor:
        """Adds `vectors` under `ids`, in place of any rows that have them, and returns the ids."""
        with self._writing():
            store = self._current().store
            rows, extent = self._checked(vectors, store)
            ids, largest = inputs.new_ids(ids, len(rows), store.device)
            if len(rows) != 1:
                slots = store.find(ids)
                store = store.without(slots[slots >= 0])
            elif (slot := store.find_one(largest)) >= 0:
                store = store.without(slot)
            self._commit(self._with_rows(store, rows, ids, largest, extent))
        return ids

    @untraceable
    def get(self, ids: Any) -> Tensor:
        """Copies of the stored vectors, or with `bits` their decoded values, of shape `(*ids.shape, dim)`.

        Hamming rows come packed.
        """
        store = self._current().store
        slots = self._slots_of(inputs.id_tensor("ids", ids, store.device), store)
        rows = store.originals(slots.flatten()).to(self.dtype)
        return rows.view(*slots.shape, store.dim)

    @property
    def ids(self) -> Tensor:
        """The ids that the index holds, ascending."""
        store = self._current().store
        return store.ids[store.live_slots()].sort().values

    def stats(self) -> Stats:
        """Counts of rows and lists, the bytes of each part, and with `bits` the error of the codes."""
        store, segments, _ = self._state
        table = segments.main.table if segments.main else None
        sizes = {
            "vector_bytes": bytes_held(store.vectors),
            "id_bytes": bytes_held((store.ids, store.expiry, store.runs)),
            "table_bytes": bytes_held((segments, store.packing)),
        }
        errors = store.packing.errors if store.packing else Errors()
        return Stats(
            rows=store.live,
            cells=len(table.lists.sizes) if table else 0,
            code_width=table.codes.numel() // len(table.slots) if table else 0,
            new_rows=store.used - segments.covered,
            removed_rows=store.used - store.live,
            total_bytes=sum(sizes.values()),
            error=math.sqrt(errors.squares / max(1, errors.rows)),
            largest_error=errors.largest,
            **sizes,
        )

    @untraceable
    def calibrate(self, queries: Any) -> None:
        """Fits the search to queries like these, so that they go faster. Give a few thousand.

        `recall=` holds for any queries, with this call or without it. `None` forgets the sample.
        """
        with self._writing(), torch.no_grad():
            store, segments, _ = self._current()
            sample = None
            if queries is not None:
                sample = self._queries(_arrays.tensor("queries", queries, self.device))
                _checks.finite_rows("queries", sample)
                if len(sample) == 0:
                    raise ValueError("calibrate needs at least one query")
                sample = sample[Draws(self.seed).sample(len(sample), _MOST_SAMPLE).to(self.device)]
            if (
                segments.main is None
                or segments.is_stale(store)
                or kernels.backend(store.device) == "reference"
            ):
                self._publish(store, Segments(sample=sample))
                return
            model = calibrate(store, segments.main, self._table_settings(), sample)
            memo = replace(segments.memo, plans={})
            self._publish(store, replace(segments, model=model, sample=sample, memo=memo))

    def _ready(self) -> State:
        state = self._current()
        # While another thread builds, old tables still serve, if there are any.
        if state.tables.is_stale(state.store) and self._lock.acquire(
            blocking=state.tables.main is None
        ):
            try:
                with self._writing():
                    store, segments, _ = self._current()
                    if segments.is_stale(store) and kernels.backend(store.device) != "reference":
                        self._publish(store, self._built(store, segments.sample))
                    state = self._state
            finally:
                self._lock.release()
        state.tables.memo.searched = True
        return state

    @reports_out_of_memory
    def _planner(self) -> Planner:
        store, segments, _ = self._ready()
        return Planner(store=store, segments=segments, settings=self._table_settings())

    @untraceable
    def build(self) -> Index:
        """Does now what the first search would: builds the tables and calibrates. Returns the index.

        A build that takes over two seconds shows its progress, on a terminal or in Jupyter.
        """
        store, segments, _ = self._state_to_save()
        if kernels.backend(store.device) != "reference":
            segments.fresh(store, self._table_settings(), None)
        return self

    def _promise(self, recall: Any, eps: Any, delta: Any, default: float = 0.99) -> Promise:
        delta = _checks.real("delta", delta, 0, 1)
        if eps is None:
            return Promise(
                default if recall is None else _checks.real("recall", recall, 0, 1, "(]"),
                0.0,
                delta,
            )
        if recall is not None:
            raise ValueError("recall and eps are different promises; pass one of them")
        if _checks.slack(eps) and self.metric == "ip":
            raise ValueError(
                "inner products change sign, so a factor means nothing: 'ip' takes only eps=0"
            )
        return Promise(1.0, float(eps), delta)

    def _filter(self, name: str, data: Any) -> Given | None:
        if data is None:
            return None
        store = self._current().store
        given = filter_forms.read(name, data, store)
        self._short_masks.see(name, given, store)
        return given

    def _filters(self, allow: Any, exclude: Any) -> tuple[Given | None, Given | None]:
        return self._filter("allow", allow), self._filter("exclude", exclude)

    @reports_out_of_memory
    def _find(
        self, planner: Planner, given: Tensor, k: int, promise: Promise, allow: Any, exclude: Any
    ) -> Neighbours:
        most = max(1, min(k, planner.store.live))
        if allow is not None or exclude is not None:
            allow, exclude = self._filters(allow, exclude)
        found = planner.search(self._queries(given), most, promise, allow, exclude)
        if most < k:
            found = Neighbours(
                pad(found.distances, (0, k - most), value=math.inf),
                pad(found.ids, (0, k - most), value=-1),
            )
        if given.dim() == 2 or given.shape == (0,):
            return found
        return Neighbours(
            found.distances.view(*given.shape[:-1], k), found.ids.view(*given.shape[:-1], k)
        )

    @staticmethod
    def _vectors_of(store: Store, ids: Tensor) -> Tensor:
        if not store.live:
            return store.vectors.new_zeros((*ids.shape, store.dim), dtype=torch.float32)
        slots = store.find(ids).clamp(min=0)
        return store.originals(slots.flatten()).float().view(*ids.shape, store.dim)

    def _answer(
        self,
        queries: Tensor,
        allow: Any,
        exclude: Any,
        k: int,
        recall: float,
        eps: float,
        delta: float,
        with_vectors: bool,
    ) -> operators.Results:
        """What the registered operators run."""
        given = _arrays.tensor("queries", queries, self.device)
        planner = self._planner()
        distances, ids = self._find(planner, given, k, Promise(recall, eps, delta), allow, exclude)
        return (
            distances,
            ids,
            self._vectors_of(planner.store, ids)
            if with_vectors
            else distances.new_empty((*ids.shape, 0)),
        )

    def _frozen(self) -> tuple[Tensor, Tensor, str]:
        """The rows and the settings, for an exported program. Packed rows go as a saved index."""
        with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
            vectors, ids = self._current().store.live_rows()
            if self.bits:
                vectors = pack(self._export()).as_subclass(Tensor).to(self.device)
                ids = ids[:0]
            return vectors.clone(), ids.clone(), json.dumps(self._settings() | {"seed": self.seed})

    _frozen._dynamo_marked_constant = True  # type: ignore[attr-defined]  # A compiler calls it, and keeps the result.

    def _search_by_operator(
        self, queries: Any, k: int, promise: Promise, allow: Any, exclude: Any
    ) -> Neighbours:
        symbolic = isinstance(queries, torch.fx.Proxy)
        if not isinstance(queries, Tensor) and not symbolic:
            queries = _arrays.tensor("queries", queries, self.device)
        if not symbolic and queries.dim() == 1 and queries.shape[0] == 0:
            queries = queries.reshape(0, self.dim)
        needs = symbolic or queries.requires_grad or _tracing.is_transformed()
        needs = needs and self.metric != "hamming"
        plain = queries.detach() if needs else queries
        if not symbolic and not _tracing.is_watched():  # Only a derivative is wanted.
            found = self._answer(plain, allow, exclude, k, *promise, needs)
        else:
            allow, exclude = (
                part
                if part is None or isinstance(part, (Tensor, torch.fx.Proxy))
                else filter_forms.as_tensor(filter_forms.read(name, part, self._state.store))
                for name, part in (("allow", allow), ("exclude", exclude))
            )
            arguments = (plain, allow, exclude, k, *promise, needs)
            if _tracing.is_exporting():
                found = torch.ops.fjlt_torch.search_rows(*arguments, *self._frozen(), self.metric)
            else:
                found = torch.ops.fjlt_torch.search(*arguments, self._name, self.metric)
        distances = found[0]
        ids = found[1]
        vectors = found[2]
        parts = (queries, vectors, distances, ids, self.metric)
        if needs and symbolic:
            distances = queries.tracer.create_proxy(
                "call_function", operators.with_gradients, parts, {}
            )
        elif needs:
            distances = operators.with_gradients(*parts)
        return Neighbours(distances, ids)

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
        """The `k` nearest rows to each query, with true distances, smallest first and ties by id.

        Queries of shape `(..., dim)` give distances and ids of shape `(..., k)`. They are padded with
        `inf` and `-1` only where fewer than `k` rows are eligible, or the query is not finite. If
        the queries require gradients, the distances carry them.

        Args:
            queries: In any form that `add` takes.
            k: How many neighbours.
            recall: The mean recall@k to deliver, for any kind of queries. The default is 0.99, or
                with `allow` an exact search.
            eps: In place of `recall`: every query's j-th result is within `1 + eps` of its true
                j-th distance. 0 is exact.
            delta: The chance a query of breaking `eps`, where `sketch_dim < dim` and `eps > 0`.
            allow: The only ids to return: one collection of ids or one bool mask indexed by id, or
                one such for each query. Unknown ids are ignored. A pandas mask is read by its labels
                or by position, whichever covers the ids in the index.
            exclude: Ids not to return, in the same forms.
        """
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._promise(recall, eps, delta, 0.99 if allow is None else 1.0)
        if _tracing.is_watched() or isinstance(queries, torch.fx.Proxy):
            return self._search_by_operator(queries, k, promise, allow, exclude)
        given = _arrays.tensor("queries", queries, self.device)
        if (given.requires_grad and torch.is_grad_enabled()) or forward_ad._current_level >= 0:
            return self._search_by_operator(given, k, promise, allow, exclude)
        memo = self._state.tables.memo
        memo.streaming = memo.searched and given.numel() <= 4 * self.dim
        return self._find(self._planner(), given, k, promise, allow, exclude)

    @untraceable
    def search_radius(
        self, queries: Any, radius: float, *, allow: Any = None, exclude: Any = None
    ) -> Ball:
        """Every row at distance `radius` or less from each query, exactly, laid out as CSR.

        >>> index = Index(1)
        >>> _ = index.add([[0], [1], [5]])
        >>> index.search_radius([[0], [3], [9]], 2)
        Ball(offsets=tensor([0, 2, 4, 4]), distances=tensor([0., 1., 2., 2.]), ids=tensor([0, 1, 1, 2]))

        `allow` and `exclude` are as in `search`.
        """
        radius = _checks.real(
            "radius", radius, -math.inf if self.metric == "ip" else 0, math.inf, "[]"
        )
        with np.errstate(over="ignore"):
            radius = float(np.float32(radius))
        given = _arrays.tensor("queries", queries, self.device)
        rows = self._queries(given)
        planner = self._planner()
        offsets, distances, ids = planner.within(rows, radius, *self._filters(allow, exclude))
        if given.requires_grad and torch.is_grad_enabled() and len(ids):
            owners = given.reshape(rows.shape).repeat_interleave(offsets.diff(), 0)
            vectors = self._vectors_of(planner.store, ids[:, None])
            distances = operators.with_gradients(
                owners, vectors, distances[:, None], ids[:, None], self.metric
            )[:, 0]
        return Ball(offsets, distances, ids)

    @untraceable
    def knn_graph(
        self, k: int, *, recall: float | None = None, eps: float | None = None
    ) -> Neighbours:
        """Each row's `k` nearest other rows, in the order of `ids`. The promises are those of `search`.

        >>> index = Index(1)
        >>> _ = index.add([[0], [1], [5]])
        >>> index.knn_graph(1).ids.tolist()
        [[1], [0], [1]]
        """
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._promise(recall, eps, 1e-3)
        store, segments, _ = self._current()
        if graph.wants_own_table(store, segments, promise.recall):
            with torch.no_grad():
                return graph.by_own_table(store, self._table_settings(), k, promise)
        return graph.by_planner(self._planner(), k, promise)

    def _moved(self, state: State, move: Callable[[Tensor], Tensor]) -> tuple[Store, Any]:
        segments = replace(state.tables, memo=type(state.tables.memo)())
        return map_tensors((state.store, segments), move)

    def _state_to_save(self) -> State:
        self._state.tables.memo.streaming = False
        return self._ready()

    def _export_tables(self, state: State) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return tables.export(state.tables.compacted(state.store))

    def _restore_tables(self, saved: Contents, store: Store, seed: int) -> Segments:
        return tables.restore(saved, store, self._table_settings()._replace(seed=seed))


def exact_index(
    dim: int, metric: str, device: torch.device, dtype: torch.dtype | None = None
) -> Index:
    """An index for the library's own exact searches, which spends no time on calibration."""
    index = Index(dim, metric, dtype=dtype, seed=0, device=device)
    index._calibrates = False
    return index
