"""The general-purpose index: it checks its arguments, and leaves the rest to the layers below."""

from __future__ import annotations

import json
import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import (
    Ball,
    Codebook,
    Neighbours,
    Radius,
    batches,
    is_capturing,
    keep_for_graphs,
    map_tensors,
    torch_compat,
)
from fjlt_torch import _arrays, _checks, _tracing
from fjlt_torch._index import (
    columns,
    duplicates,
    graph,
    inputs,
    operators,
    regrowing,
    upkeep,
    writing,
)
from fjlt_torch._index.asking import NO_FILTERS, Asked, Filters
from fjlt_torch._index.base import MOST_K, BaseIndex, State, check_room
from fjlt_torch._index.common.contents import Contents
from fjlt_torch._index.common.extent import Extent
from fjlt_torch._index.metrics import DTYPES, INDEXED, METRICS
from fjlt_torch._index.originals import source_of
from fjlt_torch._index.rows import peak
from fjlt_torch._index.rows.packing import Packing
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import passing
from fjlt_torch._index.saving import segments as saved_segments
from fjlt_torch._index.saving.state_dict import pack
from fjlt_torch._index.search import filter_forms, prepared, results
from fjlt_torch._index.search.batch import Explanation, Report
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.filter_forms import Given
from fjlt_torch._index.search.snapshot import Goal, Promise, Snapshot
from fjlt_torch._index.segments.packing.encoder import encode
from fjlt_torch._index.segments.segment import Settings
from fjlt_torch._index.stats import Stats, stats_of
from fjlt_torch._index.upkeep import Segments
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._random import Draws
from fjlt_torch._tracing import untraceable

_MOST_SAMPLE = 2**13  # queries that `calibrate` keeps
_USUAL_RECALL = 0.99


def _checked_bits(bits: Any, metric: str, sketch_dim: int | None, dtype: torch.dtype) -> int:
    bits = _checks.integer("bits", bits)
    _checks.choice("bits", bits, (8, 4, 2, 1))
    if METRICS[metric].is_binary:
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

    Examples:
        >>> index = Index(2)
        >>> index.add([[0, 0], [3, 4], [1, 0]])
        tensor([0, 1, 2])
        >>> index.search([3, 0], k=2)
        Neighbours(distances=tensor([2., 3.]), ids=tensor([2, 0]))

    There is no training step: the index builds its lists once searches would gain from them, and
    writes keep them up to date.

    Args:
        dim: The width of the vectors. For `"hamming"` it is their number of bits.
        metric: `"l2"` (Euclidean), `"cosine"` (1 - cos), `"ip"` (minus the dot product) or `"hamming"`.
        bits: With 8, 4, 2 or 1, the index keeps only codes of that many bits per coordinate. Distances,
            `recall` and `eps` then refer to the decoded rows, unless a search is given `originals`.
        sketch_dim: Makes the search tables smaller, by building them on a random projection to this width.
            By default the index chooses a width from the data. `"ip"` always keeps the full width.
        dtype: The dtype of the stored vectors: float32 (the default), float16, bfloat16, uint8 or int8.
        seed: Fixes the rotation and the lists. `None` takes one from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "metric", "sketch_dim", "dtype", "bits")
    _unpickled = (*BaseIndex._unpickled, "_name", "_short_masks")
    _takes_pieces = True
    _calibrates = True  # False for the library's own indexes, which are only searched exactly.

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
        _checks.choice("metric", metric, INDEXED)
        kind = METRICS[metric]
        binary = kind.is_binary
        dim = _checks.integer("dim", dim, most=kind.most_dim)
        allowed = (torch.uint8,) if binary else DTYPES
        dtype = allowed[0] if dtype is None or (binary and dtype is torch.int8) else dtype
        _checks.choice("dtype", dtype, allowed)
        if sketch_dim is not None:
            sketch_dim = _checks.integer("sketch_dim", sketch_dim)
            if binary and sketch_dim < dim:
                raise ValueError("a Hamming index counts every bit, so it takes no sketch_dim")
        if bits is not None:
            bits = _checked_bits(bits, metric, sketch_dim, dtype)
        super().__init__(-(-dim // 8) if binary else dim, dtype, kind, seed, device)
        self.dim = dim
        self.metric = metric
        self.bits = bits
        self.sketch_dim = sketch_dim
        self.dtype = dtype
        store = self._state.store
        if bits is not None:
            packing = Packing(Codebook(store.vectors, bits), self.seed, has_lengths=kind.normalises)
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
        return Settings(self.seed, self.sketch_dim, self._calibrates)

    def _stored_dtypes(self) -> tuple[torch.dtype, ...]:
        if self.bits:
            return (torch.int32,)
        return (self.dtype, torch.uint8) if self.dtype is torch.float32 else (self.dtype,)

    def _rows(self, vectors: Tensor) -> tuple[Tensor, Extent]:
        store = self._state.store
        if store.metric.is_binary:
            return inputs.bit_rows("vectors", vectors, self.dim), Extent()
        if self.bits and vectors.dtype in DTYPES:  # They are widened a few at a time.
            return inputs.storable(vectors, self.dim, vectors.dtype)
        rows, extent = inputs.storable(vectors, self.dim, self.dtype)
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
            rows, packing = encode(store, rows, ids, extent)
            store = store._replace(packing=packing)
        return store.with_rows(rows, ids, largest_id, extent)

    def _add_one(self, store: Store, vectors: Any, ids: Any) -> Tensor | None:
        if self.dtype is not torch.float32 or self.bits or not store.ids.is_cpu:
            return None
        if store.keys is not None or store.attributes is not None:
            return None
        row = inputs.only_row(vectors, self.dim)
        id = store.next_id if ids is None else inputs.only_id(ids)
        if row is None or id is None or not 0 <= id < 2**63 or store.find_one(id) >= 0:
            return None
        grown = store.with_row(row, id)
        if grown is None:
            return None
        self._commit(grown, Extent())
        return torch.from_numpy(np.array([id], np.int64))

    def _queries(self, queries: Tensor) -> Tensor:
        return self._state.store.metric.checked_queries(queries, self.dim)

    def _slots_of(self, ids: Any, store: Store, takes_padding: bool = False) -> Tensor:
        """The slots of ids of either kind, on the store's device. Padding, if it is taken, gets -1."""
        keys = columns.as_keys("ids", ids)
        if keys is None:
            given = inputs.id_tensor("ids", ids, store.device)
            slots = store.find(given)
            unknown = given[(slots < 0) & ((given != -1) | (not takes_padding))][:1].tolist()
        else:
            slots = store.find_keys(keys)
            unknown = [
                key for key in keys[slots.numpy() < 0] if key is not None or not takes_padding
            ]
        if unknown:
            raise inputs.unknown_id(unknown[0])
        return slots.to(store.device)

    def _restore(self, saved: Contents) -> None:
        super()._restore(saved)
        store, segments, _ = self._state
        # Earlier releases saved the peak of rows that had been removed.
        if not self.bits and upkeep.has_lost_its_peak(store, segments.memo):
            self._publish(peak.remeasured(store), segments.forgotten())

    def _commit(self, store: Store, added: Extent | None = None) -> None:
        before, segments, _ = self._state
        self._publish(*upkeep.after_write(before, store, segments, self._table_settings(), added))

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes rows. If an id is not in the index, it raises `KeyError` and removes nothing.

        Args:
            ids: One id or a collection of ids, as integers or strings.
        """
        with self._writing():
            store = self._current().store
            one = inputs.only_id(ids)
            if one is None:
                slots = self._slots_of(ids, store.on_host._replace(keys=store.keys))
                self._commit(store.without(slots.unique()))
            elif (slot := store.find_one(one)) >= 0:
                self._commit(store.without(slot))
            else:
                raise inputs.unknown_id(one)

    @untraceable
    def add(self, vectors: Any, ids: Any = None, *, attributes: Any = None) -> Tensor:
        """Stores copies of `vectors`, and returns their integer ids. On any error, nothing is added.

        Args:
            vectors: Rows of shape `(..., dim)`: a tensor on the index's device, a list, the result of
                `read_vectors`, or an array or column of NumPy, SciPy, pandas, polars, Arrow, HDF5 or
                Hugging Face datasets. A large one is read a piece at a time.
            ids: One id for each row, which the index must not hold yet. They are either non-negative
                integers or strings, and one index uses only one kind. By default they count up from one
                past the largest integer id that the index has ever held.
            attributes: Columns to store with the rows, as a mapping from names to values, or as a pandas,
                polars or Arrow table. Each column has one value for each row, or a single value for all.
                Values are integers, floats, bools, strings or datetimes, and may be missing.
        """
        with self._writing():
            added = (
                self._add_one(self._current().store, vectors, ids) if attributes is None else None
            )
            return self._write(vectors, ids, False, attributes) if added is None else added

    @untraceable
    def upsert(self, vectors: Any, ids: Any, *, attributes: Any = None) -> Tensor:
        """Stores rows in place of any that have the same ids, and returns their integer ids.

        A row that is replaced keeps its integer id, and its values in any column that `attributes`
        leaves out.

        Args:
            vectors: The rows, as in `add`.
            ids: One id for each row.
            attributes: Columns to store with the rows, as in `add`.
        """
        with self._writing():
            return self._write(vectors, ids, True, attributes)

    @untraceable
    def merge(self, other: Index) -> Tensor:
        """Copies the rows of another index into this one, with their ids and attributes.

        If the two have the same `bits` and `seed`, the rows are not coded again, and decode as they did.
        Otherwise this index stores what `other.get` returns. Rows with string ids get new integer ids.

        Args:
            other: An index with the same `dim` and `metric`, and no id in common with this one.

        Returns:
            The integer ids of the copied rows.
        """
        if not isinstance(other, Index):
            raise TypeError(f"other must be an Index, not {type(other).__name__}")
        if (other.dim, other.metric) != (self.dim, self.metric):
            raise ValueError(
                f"other has dim={other.dim} and metric={other.metric!r}, but this index has "
                f"dim={self.dim} and metric={self.metric!r}"
            )
        if other._mapped is not None:
            other._mapped.verify()
        theirs = other._current().store
        slots = theirs.live_slots()
        return self._take_over(theirs, slots[theirs.ids[slots].argsort()])

    def _take_over(self, theirs: Store, slots: Tensor, keeps_numbers: bool = False) -> Tensor:
        """Adds these rows of another store. Packed ones bring their centres along if they can."""
        with self._writing():
            regrowing.make_room(self, len(slots))
            store, given, numbers = self._current().store, theirs.ids[slots].cpu(), None
            check_room(store, (len(slots), self.dim))
            keys = theirs.keys and np.array(theirs.keys.take(slots.long().cpu().numpy()), object)
            if keys is not None and len(slots):
                given, numbers = keys, given if keeps_numbers else None  # type: ignore[assignment]
            attributes = theirs.attributes and theirs.attributes.values(slots)
            write = writing.planned(store, given, len(slots), False, attributes, numbers)
            ids, largest = write.ids, write.largest
            own, other, device = store.packing, theirs.packing, store.device
            if (
                len(ids)
                and own
                and other
                and (own.seed, self.bits) == (other.seed, other.codebook.bits)
            ):
                rows = theirs.vectors.index_select(0, slots).to(device)
                packing = own.joined(map_tensors(other, lambda tensor: tensor.to(device)), rows)
                store = store._replace(packing=packing).with_rows(rows, ids, largest, theirs.extent)
            else:
                for some in batches(len(ids), theirs.dim) if len(ids) else ():
                    rows, extent = self._checked(theirs.originals(slots[some]).to(device), store)
                    store = self._with_rows(store, rows, ids[some], largest, extent)
            self._commit(write.finished(store), theirs.extent if len(ids) else None)
        return ids.to(device)

    @untraceable
    def get(self, ids: Any) -> Tensor:
        """Copies of the stored vectors, of shape `(*ids.shape, dim)`.

        With `bits` they are the decoded values. Hamming rows come packed into bytes.

        Args:
            ids: Integer or string ids, in any shape. An unknown id raises `KeyError`.
        """
        store = self._current().store
        slots = self._slots_of(ids, store)
        rows = store.originals(slots.flatten()).to(self.dtype)
        return rows.view(*slots.shape, store.dim)

    @property
    def ids(self) -> Tensor:
        """The ids that the index holds, ascending."""
        store = self._current().store
        return store.ids[store.live_slots()].sort().values

    @untraceable
    def keys(self, ids: Any) -> Any:
        """Turns the integer ids of a result into string ids, as a NumPy array of the same shape.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [5]], ["near", "far"])
            >>> index.keys(index.search([1], 3).ids).tolist()
            ['near', 'far', None]

        Args:
            ids: Integer ids. The padding -1 gives `None`, and a single id gives a single string.
        """
        store = self._current().store
        if store.keys is None and store.used:
            raise TypeError("this index has integer ids, so there are no strings to return")
        slots = self._slots_of(ids, store, takes_padding=True).long().cpu().numpy()
        keys = np.full(slots.shape, None, object)
        if store.keys is not None:
            keys[slots >= 0] = store.keys.take(slots[slots >= 0])
        return keys[()]

    @untraceable
    def attributes(self, ids: Any) -> dict[str, np.ndarray]:
        """The attributes of some rows, as a dict with one NumPy array for each column.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [5]], attributes={"year": [1999, 2024]})
            >>> index.attributes([1, 0])
            {'year': array([2024, 1999])}

        A missing value is NaN in a column of floats, and NaT in a column of datetimes. In other columns
        it is `None`, in an array of objects.

        Args:
            ids: Integer or string ids, in any shape. The padding -1 has every value missing.
        """
        store = self._current().store
        slots = self._slots_of(ids, store, takes_padding=True)
        values = store.attributes.values(slots.flatten()) if store.attributes else {}
        return {name: own.as_numpy().reshape(slots.shape) for name, own in values.items()}

    @untraceable
    def select(self, where: Any) -> Tensor:
        """The integer ids of the rows that match some conditions, in ascending order.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [5], [9]], attributes={"year": [1999, 2024, 2025]})
            >>> index.select({"year": slice(2000, None)})
            tensor([1, 2])

        Args:
            where: Conditions on the attributes, as in `search`.
        """
        store, conditions = (
            self._current().store,
            Conditions.read(columns.named("where", where), None, None, 0),
        )
        assert conditions is not None
        return store.ids[passing(store, None, None, conditions.tests(store)).slots].sort().values

    def stats(self) -> Stats:
        """Counts of rows and lists, the bytes of each part, and with `bits` the error of the codes."""
        return stats_of(*self._state[:2])

    @untraceable
    def calibrate(self, queries: Any) -> None:
        """Fits the search to a sample of your own queries, so that similar ones are answered faster.

        This is optional. It helps when the queries are unlike the rows, and it makes `recall` more
        reliable for them.

        Args:
            queries: A few thousand typical queries. `None` forgets an earlier sample.
        """
        with self._writing():
            store, segments, _ = self._current()
            sample = None
            if queries is not None:
                sample = self._queries(_arrays.tensor("queries", queries, self.device))
                _checks.finite_rows("queries", sample)
                if len(sample) == 0:
                    raise ValueError("calibrate needs at least one query")
                sample = sample[Draws(self.seed).sample(len(sample), _MOST_SAMPLE).to(self.device)]
            segments = replace(segments, sample=sample)
            self._publish(store, upkeep.recalibrated(store, segments, self._table_settings()))

    def _cured(self, cure: upkeep.Cure) -> State:
        with self._writing():
            store, segments, _ = self._current()
            if (better := cure(store, segments, self._table_settings())) is not segments:
                self._publish(store, better)
            return self._state

    def _snapshot(self, goal: Goal, queries: int) -> Snapshot:
        """What a search of so many queries may use, after any upkeep that searches have paid for."""
        store, segments, _ = state = self._current()
        if state.handover is not None and is_capturing(store.device):
            keep_for_graphs(self, (id(store.ids), store.version, store.used), (store, segments))
            return segments.snapshot(store, self.seed)._replace(memo=segments.memo.scratch())
        if (segments.changed or segments.pending(store)) and upkeep.uses_lists(store, goal):
            cure = upkeep.before_search(store, segments, self._table_settings(), queries)
            # While another thread writes or builds, the old tables serve.
            if cure and self._lock.acquire(blocking=False):
                try:
                    if self._state is state:
                        store, segments, _ = self._cured(cure)
                finally:
                    self._lock.release()
        return segments.snapshot(store, self.seed)

    @untraceable
    def build(self) -> Index:
        """Fits the lists to the rows and calibrates them, unless nothing has changed. Returns the index.

        Searches do this by themselves once it would have saved them as much time as it takes. Call it to
        pay that cost now. A build that takes over two seconds shows its progress, on a terminal or in
        Jupyter.
        """
        store, segments, _ = (
            self._cured(upkeep.at_its_best) if self._wants_lists() else self._current()
        )
        upkeep.encode_recent(segments.snapshot(store, self.seed))
        return self

    def _wants_lists(self) -> bool:
        promise = Promise(_USUAL_RECALL if self._calibrates else 1.0)
        return upkeep.uses_lists(self._state.store, promise)

    def _promise(self, recall: Any, eps: Any, delta: Any, is_exact: bool = False) -> Promise:
        """With neither a recall nor an eps, the promise is the usual recall, unless it `is_exact`."""
        delta = _checks.real("delta", delta, 0, 1)
        if eps is None and recall is None:
            return Promise(1.0 if is_exact else _USUAL_RECALL, 0.0, delta)
        if eps is None:
            return Promise(_checks.real("recall", recall, 0, 1, "(]"), 0.0, delta)
        if recall is not None:
            raise ValueError("recall and eps are different promises; pass one of them")
        if _checks.slack(eps) and METRICS[self.metric].is_inner_product:
            raise ValueError(
                "inner products change sign, so a factor means nothing: 'ip' takes only eps=0"
            )
        return Promise(1.0, float(eps), delta)

    def _filter(
        self, name: str, data: Any, resolve: filter_forms.Resolve | None = None
    ) -> Given | None:
        if data is None:
            return None
        store = self._current().store
        given = filter_forms.read(name, data, store, resolve)
        self._short_masks.see(name, given, store)
        return given

    def _filters(self, allow: Any, exclude: Any) -> tuple[Given | None, Given | None]:
        return self._filter("allow", allow), self._filter("exclude", exclude)

    def _asked(
        self, queries: Tensor, goal: Goal, filters: Filters, report: Report | None = None
    ) -> Asked:
        allow, exclude, *named = filters
        conditions = Conditions.read(*named, queries=queries.shape[0])  # type: ignore[call-arg,misc]
        snapshot = self._snapshot(goal, queries.shape[0])
        return Asked(snapshot, queries, *self._filters(allow, exclude), conditions, report)

    @reports_out_of_memory
    def _search(
        self,
        given: Tensor,
        k: int,
        promise: Promise,
        filters: Filters,
        originals: Any = None,
        report: Report | None = None,
    ) -> tuple[Neighbours, Store]:
        """The results in the shape of the queries, and the version of the rows that they come from."""
        queries = self._queries(given)
        store, segments, _ = self._state
        is_plain = (
            filters is NO_FILTERS and originals is None and report is None and k <= store.live
        )
        found = prepared.again(store, segments.memo, queries, k, promise) if is_plain else None
        if found is None:
            source = None if originals is None else source_of(originals, store)
            asked = self._asked(queries, promise, filters, report)
            store, most = asked.snapshot.store, max(1, min(k, asked.snapshot.store.live))
            if is_plain:
                found = prepared.prepare(asked.snapshot, queries, most, promise)
            elif source is not None:
                found = asked.nearest_originals(most, promise, source)
            found = results.widened(found or asked.search(most, promise), k)
        if given.dim() != 2 and given.shape != (0,):
            found = Neighbours(*(part.view(*given.shape[:-1], k) for part in found))
        return found, store

    @torch_compat.constant_for_compilers
    def _frozen(self) -> tuple[Tensor, Tensor, str]:
        """The rows and the settings, for an exported program. Packed rows, and rows with attributes,
        go as a saved index."""
        with torch_compat.without_modes(), torch_compat.without_torch_function():
            vectors, ids = self._current().store.live_rows()
            if self.bits or self._state.store.attributes:
                vectors = pack(self._export()).as_subclass(Tensor).to(self.device)
                ids = ids[:0]
            return vectors.clone(), ids.clone(), json.dumps(self._settings() | {"seed": self.seed})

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
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Neighbours:
        """The `k` nearest rows to each query, with true distances, smallest first and ties by id.

        Queries of shape `(..., dim)` give distances and integer ids of shape `(..., k)`. They are padded
        with `inf` and `-1` only where fewer than `k` rows are eligible, or the query is not finite. If
        the queries require gradients, the distances carry them. A row must pass all the filters, and
        `recall` and `eps` hold among the rows that do.

        Args:
            queries: The queries, in any form that `add` takes.
            k: How many neighbours to return.
            recall: The fraction of the true k nearest neighbours to find, on average over a large batch. The
                default is 0.99. With `allow`, the default is an exact search.
            eps: A guarantee to use in place of `recall`. For every query, the j-th result is within a
                factor `1 + eps` of the true j-th distance. 0 gives an exact search.
            delta: The probability that a query breaks `eps`. It matters only if the index has a
                `sketch_dim` and `eps > 0`. Otherwise `eps` always holds.
            allow: The only ids to return. Give one collection of ids, or one bool mask indexed by id, or
                one of those for each query. Unknown ids are ignored. A pandas mask is read by its labels
                or by position, whichever covers the ids in the index.
            exclude: Ids not to return, in the same forms.
            where: Conditions on the attributes, for the whole batch. It maps a column's name to a value,
                to a collection of values of which any will do, or to a half-open `slice(low, high)`.
            same: Maps a column's name to one value for each query, or to a single value. A query finds
                only rows that have its value.
            different: Like `same`, but a query finds only rows that have another value. A missing value
                passes none of these three filters.
            originals: An array whose row i is the full vector of id i, such as a memory map or the result
                of `read_vectors`. The distances, `recall` and `eps` then refer to those vectors, and not
                to the stored codes. Only the rows that may be neighbours are read.
        """
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._promise(recall, eps, delta, is_exact=allow is not None)
        filters = Filters.of(allow, exclude, where, same, different)
        if _tracing.is_watched() or isinstance(queries, torch.fx.Proxy):
            return operators.search(self, queries, k, promise, filters, originals)
        given = _arrays.tensor("queries", queries, self.device)
        if (given.requires_grad and torch.is_grad_enabled()) or torch_compat.in_forward_mode():
            return operators.search(self, given, k, promise, filters, originals)
        return self._search(given, k, promise, filters, originals)[0]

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
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Explanation:
        """Runs a search, and reports what it did in place of its results.

        Examples:
            >>> index = Index(2)
            >>> _ = index.add([[0, 0], [3, 4], [1, 0]])
            >>> index.explain([3, 0], k=2)
            Explanation(route='measure 3 rows', lists=tensor(0), scanned=tensor(0), rescored=tensor(3))

        The arguments are those of `Index.search`, and `Explanation` describes the result.
        """
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._promise(recall, eps, delta, is_exact=allow is not None)
        given = _arrays.tensor("queries", queries, self.device)
        report = Report.of(self._queries(given))
        filters = Filters.of(allow, exclude, where, same, different)
        found = self._search(given, k, promise, filters, originals, report)[0]
        return report.explanation(found.ids.shape[:-1])

    def _radius(self, radius: Any) -> float:
        least = -math.inf if METRICS[self.metric].is_inner_product else 0
        with np.errstate(over="ignore"):
            return float(np.float32(_checks.real("radius", radius, least, math.inf, "[]")))

    @untraceable
    def search_radius(
        self,
        queries: Any,
        radius: float,
        *,
        recall: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Ball:
        """Finds every row within a given distance of each query.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [1], [5]])
            >>> index.search_radius([[0], [3], [9]], 2)
            Ball(offsets=tensor([0, 2, 4, 4]), distances=tensor([0., 1., 2., 2.]), ids=tensor([0, 1, 1, 2]))

        The other arguments are those of `Index.search`.

        Args:
            queries: The queries, in any form that `add` takes.
            radius: The largest distance to return. With `"ip"` a distance is minus the dot product, so
                use `radius=-t` for products of at least `t`.
            recall: The fraction of the true pairs to find. The default finds all of them, which is
                slower.
        """
        radius, promise = self._radius(radius), self._promise(recall, None, 1e-3, is_exact=True)
        given = _arrays.tensor("queries", queries, self.device)
        rows = self._queries(given)
        source = None if originals is None else source_of(originals, self._state.store)
        goal = Radius(radius) if promise.is_proved else promise
        asked = self._asked(rows, goal, Filters.of(allow, exclude, where, same, different))
        offsets, distances, ids = asked.within(radius, promise, source)
        if given.requires_grad and torch.is_grad_enabled() and len(ids):
            owners = given.reshape(rows.shape).repeat_interleave(offsets.diff(), 0)
            vectors = operators.vectors_of(asked.snapshot.store, ids[:, None], originals)
            distances = operators.with_gradients(
                owners, vectors, distances[:, None], ids[:, None], self.metric
            )[:, 0]
        return Ball(offsets, distances, ids)

    @untraceable
    def duplicates(
        self, radius: float, *, recall: float | None = None, originals: Any = None
    ) -> Tensor:
        """For each of `index.ids`, the least id in its group of near-duplicates.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [9], [1], [2]])
            >>> index.duplicates(1)
            tensor([0, 1, 0, 0])

        Two rows are in one group if a chain of rows links them, each within `radius` of the next. To keep
        one row of each group, keep the ids that equal their entry.

        Args:
            radius: The largest distance at which two rows count as duplicates.
            recall: The fraction of such pairs to find. The default finds all of them, which is much slower.
            originals: The full vectors, as in `search`.
        """
        radius, promise = self._radius(radius), self._promise(recall, None, 1e-3, is_exact=True)
        source = None if originals is None else source_of(originals, self._state.store)
        with torch.no_grad():
            return duplicates.duplicates(partial(self._snapshot, promise), radius, promise, source)

    @untraceable
    def knn_graph(
        self,
        k: int,
        *,
        recall: float | None = None,
        eps: float | None = None,
        include_self: bool = False,
        where: Any = None,
        same: Any = None,
        different: Any = None,
        originals: Any = None,
    ) -> Neighbours:
        """Each row's `k` nearest other rows, in the order of `ids`.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [1], [5]])
            >>> index.knn_graph(1).ids.tolist()
            [[1], [0], [1]]

        Args:
            k: How many neighbours each row gets.
            recall: The fraction of the true neighbours to find. The default is 0.99.
            eps: A guarantee to use in place of `recall`, as in `search`.
            include_self: Whether each row is its own first neighbour, and counts as one of the `k`. UMAP
                and scanpy expect that.
            where: Conditions that the neighbours must meet, as in `search`. Every row still gets a result.
            same: A column's name, or a list of names. Each row finds only rows that share its values
                there. A mapping as in `search` works too, with the rows as the queries.
            different: Like `same`, for rows that have other values.
            originals: The full vectors, as in `search`.
        """
        k = _checks.integer("k", k, most=MOST_K)
        promise = self._promise(recall, eps, 1e-3)
        store, segments, _ = self._current()
        source = None if originals is None else source_of(originals, store)
        is_plain = Filters.of(None, None, where, same, different) is NO_FILTERS and source is None
        others = max(1, k - bool(include_self))
        if is_plain and graph.wants_own_table(store, segments, promise):
            with torch.no_grad():
                found = graph.by_own_table(store, self._table_settings(), others, promise)
        else:
            snapshot = self._snapshot(promise, store.live)
            store = snapshot.store
            conditions = graph.conditions_of(store, where, same, different)
            found = graph.by_index(snapshot, others, promise, conditions, source)
        return graph.with_selves(store, found, k, source) if include_self else found

    def _moved(self, state: State, move: Callable[[Tensor], Tensor]) -> tuple[Store, Any]:
        return state.store.moved(move), upkeep.moved(state.tables, move, state.store.metric)

    def _state_to_save(self) -> State:
        return self._cured(upkeep.for_saving) if self._wants_lists() else self._current()

    def _export_tables(self, state: State) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return saved_segments.export(upkeep.renumbered(state.store, state.tables))

    def _restore_tables(self, saved: Contents, store: Store, seed: int) -> Segments:
        return saved_segments.restore(saved, store, self._table_settings()._replace(seed=seed))


def exact_index(
    dim: int, metric: str, device: torch.device, dtype: torch.dtype | None = None
) -> Index:
    """An index for the library's own exact searches, which spends no time on calibration."""
    index = Index(dim, metric, dtype=dtype, seed=0, device=device)
    index._calibrates = False
    return index
