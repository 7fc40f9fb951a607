"""Re-ranking by the full vectors: the user's `originals`, or a store's own rows in float64.

Only the rows that may be neighbours are read, once for the whole batch and in the order of their ids.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Estimated, Neighbours
from fjlt_torch._convert import arrays, sources
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.host import ascending, places_of
from fjlt_torch._index.metrics import DTYPES
from fjlt_torch._index.query import rounded
from fjlt_torch._index.query.shortlists import MOST_PAIRS, Pairs, shortlists
from fjlt_torch._index.rows.errors import intervals_of, largest_error
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import Promise
from fjlt_torch._random import seeded_rotation


def source_of(originals: Any, store: Store) -> Source | None:
    """Checks the user's argument."""
    if originals is None:
        return None
    if store.metric.is_binary:
        raise ValueError("a Hamming index holds its rows exactly, so it takes no originals")
    if not hasattr(originals, "__getitem__") or isinstance(originals, str | bytes):
        raise TypeError(
            f"originals must be an array, not {type(originals).__name__}; see read_vectors"
        )
    if slow := getattr(originals, "slow_file", None):
        warnings.warn(
            f"{slow} must be decoded in blocks, so it is slow to read at random; for faster searches, "
            "convert the originals to .npy files",
            stacklevel=2,
        )
    source = Source("originals", originals)
    if source.shape[1] != store.dim and len(source):
        raise ValueError(
            f"originals have width {source.shape[1]}, but this index holds vectors of width {store.dim}"
        )
    return source


def _refuse_wrong_rows(ids: Tensor, is_right: Tensor) -> None:
    if not is_right.all():
        raise ValueError(
            f"row {int(ids[~is_right][0]):,} of originals is not the vector that was added under that id; "
            "give the array whose row i is the vector of id i"
        )


def _refuse_missing_rows(source: Source, ids: Tensor) -> None:
    if int(ids[-1]) >= len(source):
        raise ValueError(
            f"originals has {len(source):,} rows, but the index holds id {int(ids[-1]):,}; row i must be "
            "the vector of id i"
        )


def _slots_of(store: Store, ids: Tensor) -> Tensor:
    """Mostly a row's id is its slot."""
    is_plain = store.live == store.used > int(ids[-1]) and torch.equal(store.ids[ids], ids)
    return ids.int() if is_plain else store.find(ids)


def _against_codes(
    store: Store, rows: Tensor, places: Tensor, ids: Tensor, queries: Tensor, owners: Tensor | None
) -> Tensor:
    """The distances of `kernels.rerank`, for rows that must be those of these ascending ids."""
    assert store.packing is not None
    signs, (_, largest, spare) = (
        seeded_rotation(store.packing.seed, store.dim, store.device),
        intervals_of(store),
    )
    distances, excesses = kernels.rerank(
        rows, places, store.as_rows(), _slots_of(store, ids), signs, largest, queries, owners
    )
    _refuse_wrong_rows(ids, excesses <= spare)
    return distances


def _check_against_store(store: Store, ids: Tensor, rows: Tensor) -> None:
    if store.packing is not None:
        _against_codes(store, rows, torch.arange(len(ids), device=ids.device), ids, rows[:0], None)
        return
    stored = store.take(_slots_of(store, ids)).float()
    if store.metric.normalises:
        wide = kernels.widest(rows.device)
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=wide)
        rows, stored = ((part / lengths.where(lengths > 0, 1)).float() for part in (rows, stored))
    scale = 2.0 ** -math.frexp(1.0 if store.metric.normalises else store.extent.peak)[1]
    gaps = torch.linalg.vector_norm(stored.sub_(store.transformed(rows)).mul_(scale), dim=1)
    _refuse_wrong_rows(ids, gaps <= largest_error(store) * scale)


def read(store: Store, source: Source | None, ids: Tensor) -> Tensor:
    """The full vectors of distinct, ascending ids, as queries. With no `source` they are the store's own."""
    if source is None or not len(ids):
        return store.metric.as_queries(store.reconstruct(store.find(ids)))
    _refuse_missing_rows(source, ids)
    rows = source.take(ids).to(store.device)
    rows = (arrays.as_float64("originals", rows) if store.is_wide else rows.float()).contiguous()
    _check_against_store(store, ids, rows)
    return rows


def vectors_in(store: Store, source: Source | None, slots: Tensor) -> Tensor:
    """The full vectors of a vector of slots, in any order."""
    if source is None or not len(slots):
        return store.metric.as_queries(store.reconstruct(slots))
    ids, places = store.ids[slots].unique(return_inverse=True)
    parts = [read(store, source, ids[batch]) for batch in kernels.batches(len(ids), 8 * store.dim)]
    return torch.cat(parts)[places]


def _by_id(ids: Tensor, owners: Tensor, queries: int) -> tuple[Tensor, Tensor]:
    """The distinct pairs of an id and a query, in the order of their ids."""
    bits, names = queries.bit_length(), None
    if int(ids.max()) >> 63 - bits:
        names, ids = ids.unique(return_inverse=True)
    keys = ascending(ids << bits | owners)
    if (repeats := keys[1:] == keys[:-1]).any():
        keys = keys[pad(~repeats, (1, 0), value=True)]
    return keys >> bits if names is None else names[keys >> bits], keys & (1 << bits) - 1


def _distances(
    store: Store, source: Source | None, queries: Tensor, ids: Tensor, owners: Tensor
) -> Tensor:
    """For pairs in the order of their ids. They are float64 where the vectors or the queries are."""
    if source is not None:
        _refuse_missing_rows(source, ids)
        rows = source.in_place if store.packing is not None else None
        if rows is not None and rows.dtype in DTYPES and rows.device == store.device:
            return _against_codes(store, rows, ids, ids, queries, owners)
    distinct, places = ids.unique_consecutive(return_inverse=True)
    size, parts = max(1, sources.PIECE // store.dim), []
    ends = places_of(pad(places.diff() > 0, (1, 0)) & (places % size == 0)).cpu()
    chunks = (column.tensor_split(ends) for column in (places % size, ids, owners))
    for wanted, at, names, asking in zip(distinct.split(size), *chunks, strict=True):
        if source is not None and store.packing is not None:
            rows = source.take(wanted).to(store.device)
            rows = (rows if rows.dtype in DTYPES else rows.float()).contiguous()
            parts.append(_against_codes(store, rows, at, names, queries, asking))
            continue
        rows = read(store, source, wanted)
        for batch in kernels.batches(len(at), 32 * store.dim):
            parts.append(
                kernels.distance(queries[asking[batch]], rows[at[batch]], store.metric.name)
            )
    is_wide = store.is_wide or queries.dtype is torch.float64
    return torch.cat(parts) if is_wide else torch.cat(parts).float()


def _order(keys: Tensor) -> Tensor:
    """A stable `argsort` of fewer than 2³¹ integers of 32 bits."""
    return ascending(keys.long() << 31 | torch.arange(len(keys), device=keys.device)) & 2**31 - 1


def _measured(batch: QueryBatch, source: Source | None, held: list[Pairs]) -> tuple[Tensor, Ball]:
    store, (queries, owners, slots) = batch.view.store, map(torch.cat, zip(*held, strict=True))
    queries, ids, distances = ascending(queries), store.ids[slots], owners.float()
    if len(ids):
        ids, owners = _by_id(ids, owners, len(batch.queries))
        distances = _distances(store, source, batch.queries, ids, owners)
        if distances.dtype is torch.float64:
            order = distances.argsort(stable=True)
        else:
            bits = (distances + 0.0).view(torch.int32)
            order = _order(bits ^ (bits >> 31 & 2**31 - 1))
        order = order[_order(owners[order])]
        distances, ids = distances[order].float(), ids[order]
    counts = owners.bincount(minlength=len(batch.queries))
    if batch.report:
        batch.report.work[:, -1] += counts
    return queries, Ball(pad(counts[queries].cumsum(0), (1, 0)), distances, ids)


def answers(
    batch: QueryBatch,
    source: Source | None,
    k: int | None,
    promise: Promise,
    radius: float | None = None,
    budget: Estimated | None = None,
) -> Iterator[tuple[Tensor, Ball]]:
    """Some of the queries by number, and their candidates in order of true distance, until each has been
    answered. The candidates include the k nearest, or those within the `radius`, or with both the rows that
    are both."""
    find = rounded.candidates if batch.view.store.packing is None else shortlists
    held: list[Pairs] = []
    for pairs in find(batch, k, promise, radius, budget):
        held.append(pairs)
        if sum(len(each.slots) for each in held) > MOST_PAIRS // 2:
            yield _measured(batch, source, held)
            held = []
    if held:
        yield _measured(batch, source, held)


def re_ranked(
    batch: QueryBatch,
    source: Source | None,
    k: int,
    promise: Promise,
    radius: float | None = None,
    budget: Estimated | None = None,
) -> Neighbours:
    """The k nearest by the full vectors. With a `radius`, those beyond it may be wrong or missing."""
    store = batch.view.store
    ids = store.ids.new_full((len(batch.queries), k), -1)
    distances = torch.full_like(ids, inf, dtype=torch.float32)
    for queries, ball in answers(batch, source, k, promise, radius, budget) if store.live else ():
        places = ball.offsets[:-1, None] + torch.arange(k, device=ids.device)
        places.masked_fill_(places >= ball.offsets[1:, None], -1)
        distances[queries] = pad(ball.distances, (0, 1), value=inf)[places]
        ids[queries] = pad(ball.ids, (0, 1), value=-1)[places]
    if batch.report and store.live:
        read = "the float64 vectors" if source is None else "the originals"
        batch.report.routes[f"read {read} of the likeliest rows"] = None
    return Neighbours(distances, ids)
