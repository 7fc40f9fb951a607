"""The general-purpose index: each method converts its arguments, calls the engine, and returns."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Ball, Codebook, Neighbours, torch_compat
from fjlt_torch import _checks, _tracing
from fjlt_torch._convert import arrays, inputs, tables
from fjlt_torch._convert.extent import Extent
from fjlt_torch._convert.ids import HOST, new_ids, only_id, read_ids, refuse_mask, unknown_id
from fjlt_torch._index import maintenance, operators, searches
from fjlt_torch._index.arguments import checked_k, checked_promise, checked_queries, checked_radius
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.metrics import DTYPES, INDEXED, METRICS
from fjlt_torch._index.module import IndexModule, engine_of
from fjlt_torch._index.query.duplicates import duplicates
from fjlt_torch._index.query.originals import source_of
from fjlt_torch._index.rows.packing import Packing
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import passing
from fjlt_torch._index.search.batch import Explanation
from fjlt_torch._index.search.filter import Filter, given_filters
from fjlt_torch._index.stats import Stats, stats_of
from fjlt_torch._random import Draws, resolve_seed
from fjlt_torch._tracing import untraceable

_MOST_SAMPLE = 2**13  # queries that `calibrate` keeps


def _to_rows(dim: int, dtype: torch.dtype, store: Store, vectors: Tensor) -> tuple[Tensor, Extent]:
    if store.metric.is_binary:
        return inputs.bit_rows("vectors", vectors, dim), Extent()
    if store.packing is not None:  # Narrow vectors are widened a few at a time, as they are coded.
        return inputs.storable(vectors, dim, vectors.dtype if vectors.dtype in DTYPES else dtype)
    rows, extent = inputs.storable(vectors, dim, dtype)
    # While all rows are whole numbers that fit a byte, bytes are kept. Rescoring then reads a quarter.
    holds_bytes = not store.used or store.vectors.dtype is torch.uint8
    if dtype is torch.float32 and extent.peak <= 255 and holds_bytes:
        rows = inputs.as_bytes_if_whole(rows)
    return rows, extent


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


class Index(IndexModule, kinds=("Index", "SetIndex")):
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
        dtype: The dtype to round the vectors to: float32, float16, bfloat16, uint8 or int8. By default they
            are stored as float32, and also as float64 if they need those digits.
        seed: Fixes the rotation and the lists. `None` takes one from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "metric", "sketch_dim", "dtype", "bits")
    _has_lists = True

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
        if len(getattr(dim, "shape", ())) > 1 or isinstance(dim, list):
            raise TypeError(
                "dim is the width of the vectors; write index = Index(X.shape[1]), then index.add(X)"
            )
        dim = _checks.integer("dim", dim, most=kind.most_dim)
        has_default_precision = dtype is None and bits is None and not kind.is_binary
        allowed = (torch.uint8,) if kind.is_binary else DTYPES
        if dtype is None or (kind.is_binary and dtype is torch.int8):
            dtype = allowed[0]
        _checks.choice("dtype", dtype, allowed)
        if sketch_dim is not None:
            sketch_dim = _checks.integer("sketch_dim", sketch_dim)
            if kind.is_binary and sketch_dim < dim:
                raise ValueError("a Hamming index counts every bit, so it takes no sketch_dim")
        if bits is not None:
            bits = _checked_bits(bits, metric, sketch_dim, dtype)
        seed = resolve_seed(seed)
        store = Store.empty(-(-dim // 8) if kind.is_binary else dim, dtype, kind, device)
        if has_default_precision:
            store = store._replace(rounding="none")
        if bits is not None:
            packing = Packing(Codebook(store.vectors, bits), seed, has_lengths=kind.normalises)
            store = store._replace(
                vectors=store.expiry.new_empty((0, packing.words)), packing=packing
            )
        super().__init__(store, dim, partial(_to_rows, dim, dtype), Settings(seed, sketch_dim))
        self.metric = metric
        self.bits = bits
        self.sketch_dim = sketch_dim
        self.dtype = dtype

    def _stored_dtypes(self) -> tuple[torch.dtype, ...]:
        if self.bits:
            return (torch.int32,)
        return (self.dtype, torch.uint8) if self.dtype is torch.float32 else (self.dtype,)

    def _slots_of(self, ids: Any, takes_padding: bool = False) -> tuple[Store, Tensor]:
        store = self._engine.read().store
        ids = read_ids("ids", ids, store.device, most=store.live + 1)
        return store, store.slots_of(ids, takes_padding).to(store.device)

    @untraceable
    def remove(self, ids: Any) -> None:
        """Removes rows. If an id is not in the index, it raises `KeyError` and removes nothing.

        Args:
            ids: One id or a collection of ids, as integers or strings.
        """
        with self._engine.write() as transaction:
            store = transaction.store
            if (one := only_id(ids)) is not None:
                if (slot := store.find_one(one)) < 0:
                    raise unknown_id(one)
                return transaction.delete(slot)
            ids = read_ids("ids", ids, HOST, most=store.live)
            if isinstance(ids, Tensor):
                refuse_mask("ids", ids.flatten(), (store.live, store.next_id))
            transaction.delete(store.slots_of(ids).unique())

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
                Values are integers, floats, bools, strings, datetimes, or lists of strings or of integers.
                They may be missing.
        """
        with self._engine.write() as transaction:
            return transaction.insert(vectors, ids, attributes)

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
        with self._engine.write() as transaction:
            return transaction.insert(vectors, ids, attributes, replaces=True)

    @untraceable
    def set_attributes(self, ids: Any, attributes: Any) -> None:
        """Changes some rows' values in the columns that it names. On any error, nothing is changed.

        Examples:
            >>> index = Index(1)
            >>> _ = index.add([[0], [5]], attributes={"tags": [["a"], ["b"]]})
            >>> index.set_attributes([1], {"tags": [["a", "c"]], "seen": True})
            >>> index.select({"tags": "a", "seen": {"$exists": False}})
            tensor([0])

        The vectors are not touched, and the time follows the number of rows that are changed.

        Args:
            ids: Distinct integer or string ids. An unknown id raises `KeyError`.
            attributes: Columns with one value for each id, as in `add`. `None` makes a value missing.
        """
        ids = new_ids(ids, None)
        values = tables.attributes_of(attributes, len(ids), "ids")
        with self._engine.write() as transaction:
            transaction.set_attributes(transaction.store.slots_of(ids), values)

    @untraceable
    def merge(self, other: Index) -> Tensor:
        """Copies the rows of another index into this one, with their ids and attributes.

        If the two have the same `bits` and `seed`, the rows are not coded again, and decode as they did.
        Otherwise this index stores what `other.get` returns, and the errors of the two add up. Rows with
        string ids get new integer ids.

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
        view = other._engine.read()
        if view.file is not None:
            view.file.verify()
        with self._engine.write() as transaction:
            return transaction.copy(view.store, view.store.slots_by_id())

    @untraceable
    def get(self, ids: Any) -> Tensor:
        """Copies of the stored vectors, of shape `(*ids.shape, dim)`.

        With `bits` they are the decoded values. Hamming rows come packed into bytes. An index that
        needs its rows in float64 returns that dtype.

        Args:
            ids: Integer or string ids, in any shape. An unknown id raises `KeyError`.
        """
        store, slots = self._slots_of(ids)
        rows = store.reconstruct(slots.flatten()).view(*slots.shape, store.dim)
        return rows if store.is_wide else rows.to(self.dtype)

    @property
    def ids(self) -> Tensor:
        """The ids that the index holds, ascending."""
        return self._engine.read().store.live_ids().sort().values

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
        store = self._engine.view.store
        if store.keys is None and store.used:
            raise TypeError("this index has integer ids, so there are no strings to return")
        store, found = self._slots_of(ids, takes_padding=True)
        slots = found.long().cpu().numpy()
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
        store, slots = self._slots_of(ids, takes_padding=True)
        values = store.attributes.values(slots.flatten()) if store.attributes else {}
        return {name: column.as_numpy().reshape(slots.shape) for name, column in values.items()}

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
        store = self._engine.read().store
        tests = Filter.parse({"where": where}, 0, store.device).tests(store)
        return store.ids[passing(store, None, None, tests).slots].sort().values

    def stats(self) -> Stats:
        """Counts of rows and lists, the bytes of each part, and with `bits` the error of the codes."""
        return stats_of(self._engine.view)

    @untraceable
    def calibrate(self, queries: Any) -> None:
        """Makes the index measure its recall on a sample of your own queries too.

        This is optional. It makes `recall` more reliable for queries that are unlike the rows.

        Args:
            queries: A few thousand typical queries. `None` forgets an earlier sample.
        """
        sample = None
        if queries is not None:
            queries = arrays.tensor("queries", queries, self.device)
            sample = checked_queries(self._engine.view.store, self.dim, queries)
            sample = sample.float() if sample.is_floating_point() else sample
            _checks.finite_rows("queries", sample)
            if len(sample) == 0:
                raise ValueError("calibrate needs at least one query")
            sample = sample[Draws(self.seed).sample(len(sample), _MOST_SAMPLE).to(self.device)]
        self._engine.update(lambda view: maintenance.recalibrated(view._replace(sample=sample)))

    @untraceable
    def build(self) -> Index:
        """Fits the lists to the rows and calibrates them, unless nothing has changed. Returns the index.

        Searches do this by themselves once it would have saved them as much time as it takes. Call it to
        pay that cost now. A build that takes over two seconds shows its progress, on a terminal or in
        Jupyter.
        """
        maintenance.encode_recent(self._engine.update(maintenance.at_its_best))
        return self

    @torch_compat.constant_for_compilers
    def _frozen(self) -> tuple[Tensor, Tensor, str]:
        return operators.frozen(self)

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
            recall: The fraction of the true k nearest neighbours to find, on average over many queries. The
                default is 0.99. With `allow`, the default is an exact search.
            eps: A guarantee to use in place of `recall`. For every query, the j-th result is within a
                factor `1 + eps` of the true j-th distance. 0 gives an exact search.
            delta: The probability that a query breaks `eps`. It matters only if the index has a
                `sketch_dim` and `eps > 0`. Otherwise `eps` always holds.
            allow: The only ids to return. Give one collection of ids, or one bool mask indexed by id, or
                one of those for each query. Unknown ids are ignored. A pandas mask is read by its labels
                if they are the ids, and is refused if its labels and positions could both be meant.
            exclude: Ids not to return, in the same forms. A mask must have an entry for every id.
            where: Conditions on the attributes, for the whole batch. It maps a column's name to a value,
                to a collection of values of which any will do, to a half-open `slice(low, high)`, or to
                operators, as in `{"$gt": 1990}`. Those are `$eq`, `$ne`, `$gt`, `$gte`, `$lt`, `$lte`, `$in`,
                `$nin` and `$exists`. The keys `$and` and `$or` take lists of such mappings. A row with a
                list passes if any of its members does.
            same: Maps a column's name to one value for each query, or to a single value. A query finds
                only rows that have its value.
            different: Like `same`, but a query finds only rows that have another value. A missing value
                passes neither.
            originals: An array whose row i is the full vector of id i, such as a memory map or the result
                of `read_vectors`. The distances, `recall` and `eps` then refer to those vectors, and not
                to the stored codes. Only the rows that may be neighbours are read.
        """
        k = checked_k(k)
        promise = checked_promise(
            METRICS[self.metric], recall, eps, delta, is_exact=allow is not None
        )
        filters = {}
        if not (allow is exclude is where is same is different is None):
            filters = given_filters(
                allow=allow, exclude=exclude, where=where, same=same, different=different
            )
        if not _tracing.is_watched() and not isinstance(queries, torch.fx.Proxy):
            queries = arrays.tensor("queries", queries, self.device)
            if not searches.needs_gradients(queries) and not torch_compat.in_forward_mode():
                return searches.search(self._engine, queries, k, promise, filters, originals)[0]
        return operators.search(
            self._engine,
            self._name,
            self._frozen,
            queries,
            k,
            promise,
            filters,
            originals,
            self.metric,
        )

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
        promise = checked_promise(
            METRICS[self.metric], recall, eps, delta, is_exact=allow is not None
        )
        filters = given_filters(
            allow=allow, exclude=exclude, where=where, same=same, different=different
        )
        queries = arrays.tensor("queries", queries, self.device)
        return searches.explain(self._engine, queries, checked_k(k), promise, filters, originals)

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
        radius = checked_radius(METRICS[self.metric], radius)
        promise = checked_promise(METRICS[self.metric], recall, None, is_exact=True)
        filters = given_filters(
            allow=allow, exclude=exclude, where=where, same=same, different=different
        )
        queries = arrays.tensor("queries", queries, self.device)
        return searches.search_radius(self._engine, queries, radius, promise, filters, originals)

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
        radius = checked_radius(METRICS[self.metric], radius)
        promise = checked_promise(METRICS[self.metric], recall, None, is_exact=True)
        source = source_of(originals, self._engine.view.store)
        with torch.no_grad():
            return duplicates(partial(self._engine.read_for, promise), radius, promise, source)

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
        promise = checked_promise(METRICS[self.metric], recall, eps)
        filters = given_filters(where=where, same=same, different=different)
        return searches.knn_graph(
            self._engine, checked_k(k), promise, bool(include_self), filters, originals
        )


def exact_index(dim: int, metric: str = "l2", *, seed: int = 0, **options: Any) -> Index:
    """An index for the library's own exact searches, which spends no time on calibration."""
    index = Index(dim, metric, seed=seed, **options)
    engine_of(index).update(
        lambda view: view._replace(settings=view.settings._replace(calibrates=False))
    )
    return index


def options_of(index: Index) -> dict[str, Any]:
    """The keyword arguments that make an empty index of the same kind."""
    is_chosen = engine_of(index).view.store.rounding == "chosen"
    return {
        "bits": index.bits,
        "sketch_dim": index.sketch_dim,
        "dtype": index.dtype if is_chosen else None,
    }
