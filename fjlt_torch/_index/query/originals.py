"""Re-ranking by the full vectors: the user's `originals`, or a store's own rows in float64.

A query asks for more candidates until the `Judge` finds that the rest cannot matter. Only those that may be
neighbours are read, once for the whole batch and in the order of their ids.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Rows
from fjlt_torch._convert import arrays, sources
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.query.candidates import Judge, for_codes
from fjlt_torch._index.query.widening import MOST_PAIRS, widen
from fjlt_torch._index.rows.errors import errors_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import Promise


class Candidates(NamedTuple):
    """Some of the queries by number, and the ids that each must measure, padded with -1."""

    queries: Tensor
    ids: Tensor

    @classmethod
    def of(cls, queries: Tensor, ids: Tensor, wanted: Tensor) -> Candidates:
        columns = wanted.any(0).nonzero()
        width = int(columns[-1]) + 1 if len(columns) else 1
        return cls(queries, ids[:, :width].where(wanted[:, :width], -1))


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


def _check_against_store(store: Store, ids: Tensor, rows: Tensor) -> None:
    slots = store.find(ids)
    stored = store.take(slots).float()
    if store.metric.normalises:
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        if not (lengths.isfinite() & (lengths > 1e-15)).all():
            lengths = torch.linalg.vector_norm(
                rows, dim=1, keepdim=True, dtype=kernels.widest(rows.device)
            )
        lengths = lengths.where(lengths > 0, 1)
        rows = (rows / lengths).float()
        if store.packing is None:
            stored = (stored / lengths).float()
    scale = 2.0 ** -math.frexp(1.0 if store.metric.normalises else store.extent.peak)[1]
    gaps = torch.linalg.vector_norm(stored.sub_(store.transformed(rows)).mul_(scale), dim=1)
    is_wrong = ~(gaps <= errors_of(store, slots)[0] * scale)
    if is_wrong.any():
        raise ValueError(
            f"row {int(ids[is_wrong][0]):,} of originals is not the vector that was added under that id; "
            "give the array whose row i is the vector of id i"
        )


def read(store: Store, source: Source | None, ids: Tensor) -> Tensor:
    """The full vectors of distinct, ascending ids, as queries. With no `source` they are the store's own."""
    if source is None or not len(ids):
        return store.metric.as_queries(store.reconstruct(store.find(ids)))
    if int(ids[-1]) >= len(source):
        raise ValueError(
            f"originals has {len(source):,} rows, but the index holds id {int(ids[-1]):,}; row i must be "
            "the vector of id i"
        )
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


def _rescored(
    queries: Tensor, rows: Rows, slots: Tensor, k: int, known: Neighbours | None
) -> Neighbours:
    """`kernels.rescore`, which takes only float32. In float64 the distances stay float64."""
    if torch.float64 not in (queries.dtype, rows.vectors.dtype):
        return kernels.rescore(queries, rows, slots, k, known=known)
    distances = queries.new_full(slots.shape, math.inf, dtype=torch.float64)
    ids = torch.full_like(slots, -1, dtype=torch.int64)
    owners, columns = (slots >= 0).nonzero().unbind(1)
    for batch in kernels.batches(len(owners), 32 * queries.shape[1]):
        pairs = owners[batch], columns[batch]
        distances[pairs] = kernels.distance(
            queries[owners[batch]], rows.vectors[slots[pairs]], rows.metric
        )
        ids[pairs] = rows.ids[slots[pairs]]
    if known is not None:
        distances, ids = torch.cat([known.distances, distances], 1), torch.cat([known.ids, ids], 1)
    return kernels.nearest_by_id(distances, ids, k)


def measured(
    store: Store, source: Source | None, queries: Tensor, groups: list[Candidates], k: int | None
) -> Iterator[tuple[Tensor, Neighbours]]:
    """For each group, its queries and their k nearest candidates by true distance, or all of them."""
    ids = torch.cat([group.ids.flatten() for group in groups]).unique()
    ids = ids[ids >= 0]
    positions = [
        torch.searchsorted(ids, group.ids).int().masked_fill_(group.ids < 0, -1) for group in groups
    ]
    group_queries = [queries[group.queries] for group in groups]
    found: list[Any] = [None] * len(groups)
    size = max(1, sources.PIECE // store.dim)
    for start in range(0, max(1, len(ids)), size):
        chunk_ids = ids[start : start + size]
        rows = Rows(read(store, source, chunk_ids), chunk_ids, store.metric.name)
        for number, group_positions in enumerate(positions):
            in_chunk = (group_positions >= start) & (group_positions < start + size)
            slots = torch.where(in_chunk, group_positions - start, -1)
            found[number] = _rescored(
                group_queries[number], rows, slots, k or slots.shape[1], found[number]
            )
    for group, (distances, nearest) in zip(groups, found, strict=True):
        yield group.queries, Neighbours(distances.float(), nearest)


def answers(
    batch: QueryBatch,
    source: Source | None,
    promise: Promise,
    first: int,
    k: int = 1,
    radius: float | None = None,
) -> Iterator[tuple[Tensor, Neighbours]]:
    """Some of the queries, and their k true neighbours, until each has been answered. With a `radius`, they
    get all their candidates, which include the rows within it."""
    store, search = batch.view.store, partial(QueryBatch.search, goal=for_codes(promise))
    judge, kept = Judge(store, batch.queries, promise, k, radius), k if radius is None else None
    groups: list[Candidates] = []
    for queries, found, (wanted, _) in widen(batch, search, judge, first, store.live):
        groups.append(Candidates.of(queries, found.ids, wanted))
        if sum(group.ids.numel() for group in groups) > 2 * MOST_PAIRS:
            yield from measured(store, source, batch.queries, groups, kept)
            groups = []
    if groups:
        yield from measured(store, source, batch.queries, groups, kept)
