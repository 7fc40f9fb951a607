"""Answering for the original vectors, which the caller keeps beside an index of their codes.

A query asks for more candidates until the `Judge` finds that the rest cannot matter. Only those that may be
neighbours are read, once for the whole batch and in the order of their ids.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Rows
from fjlt_torch import _sources
from fjlt_torch._index.judging import Judge, Verdict
from fjlt_torch._index.rows.errors import errors_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._sources import Source

Search = Callable[[Tensor, int], Neighbours]  # the nearest codes, for some of the queries by number
_GROWTH = 3  # of a query's candidates, from round to round
_MOST_PAIRS = 2**21  # of a query and a candidate, that are held at once


class Candidates(NamedTuple):
    """Some of the queries, and the ids that each must measure, padded with -1."""

    queries: Tensor
    ids: Tensor


def source_of(originals: Any, store: Store) -> Source:
    if store.metric.is_binary:
        raise ValueError("a Hamming index holds its rows exactly, so it takes no originals")
    if not hasattr(originals, "__getitem__") or isinstance(originals, str | bytes):
        raise TypeError(
            f"originals must be an array, not {type(originals).__name__}; see read_vectors"
        )
    if slow := getattr(originals, "_slow_file", None):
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


def rounds(
    search: Search,
    judge: Callable[[Tensor, Neighbours], Verdict],
    queries: Tensor,
    first: int,
    most: int,
) -> Iterator[tuple[Tensor, Neighbours, Tensor]]:
    """Asks for more candidates until the `judge` has enough, or there are `most`. It yields the numbers of
    some queries that are done, their candidates, and the marks of those that are wanted."""
    count = first
    while len(queries):
        count, unfinished = max(1, min(count, most)), []
        for some in queries.split(max(1, _MOST_PAIRS // 2 // count)):
            found = search(some, count)
            wanted, is_done = judge(some, found)
            is_done |= count >= most
            unfinished.append(some[~is_done])
            yield some[is_done], Neighbours(*(each[is_done] for each in found)), wanted[is_done]
        queries, count = torch.cat(unfinished), _GROWTH * count


def trimmed(some: Tensor, ids: Tensor, wanted: Tensor) -> Candidates:
    columns = wanted.any(0).nonzero()
    width = int(columns[-1]) + 1 if len(columns) else 1
    return Candidates(some, ids[:, :width].where(wanted[:, :width], -1))


def read(source: Source, store: Store, ids: Tensor) -> Tensor:
    """The originals of distinct, ascending ids, as float32 on the store's device, and checked."""
    if int(ids[-1]) >= len(source):
        raise ValueError(
            f"originals has {len(source):,} rows, but the index holds id {int(ids[-1]):,}; row i must be "
            "the vector of id i"
        )
    rows, slots = source.take(ids).to(store.device, torch.float32).contiguous(), store.find(ids)
    stored, theirs = store.take(slots).float(), rows
    if store.metric.normalises:
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        if not (lengths.isfinite() & (lengths > 1e-15)).all():
            lengths = torch.linalg.vector_norm(
                rows, dim=1, keepdim=True, dtype=kernels.widest(rows.device)
            )
        lengths = lengths.where(lengths > 0, 1)
        theirs, stored = (
            (rows / lengths).float(),
            stored if store.packing else (stored / lengths).float(),
        )
    scale = 2.0 ** -math.frexp(1.0 if store.metric.normalises else store.extent.peak)[1]
    gaps = torch.linalg.vector_norm(stored.sub_(store.rotated(theirs)).mul_(scale), dim=1)
    is_wrong = ~(gaps <= errors_of(store, slots)[0] * scale)
    if is_wrong.any():
        raise ValueError(
            f"row {int(ids[is_wrong][0]):,} of originals is not the vector that was added under that id; "
            "give the array whose row i is the vector of id i"
        )
    return rows


def measured(
    source: Source, store: Store, queries: Tensor, groups: list[Candidates], k: int | None
) -> Iterator[tuple[Tensor, Neighbours]]:
    """For each group, its queries and their k nearest candidates by true distance, or all of them."""
    ids = torch.cat([group.ids.flatten() for group in groups]).unique()
    ids = ids[ids >= 0]
    places = [torch.searchsorted(ids, own).int().masked_fill_(own < 0, -1) for _, own in groups]
    asked = [queries[group.queries] for group in groups]
    found: list[Any] = [None] * len(groups)
    size = max(1, _sources.PIECE // store.dim)
    for first in range(0, max(1, len(ids)), size):
        some = ids[first : first + size]
        vectors = read(source, store, some) if len(some) else queries[:0]
        rows = Rows(vectors, some, store.metric.name)
        for nth, own in enumerate(places):
            slots = (own - first).where((own >= first) & (own < first + size), -1)
            found[nth] = kernels.rescore(
                asked[nth], rows, slots, k or own.shape[1], known=found[nth]
            )
    return zip((group.queries for group in groups), found, strict=True)


def answers(
    source: Source, judge: Judge, search: Search, first: int, most: int
) -> Iterator[tuple[Tensor, Neighbours]]:
    """Some of the queries, and their true neighbours, until each has been answered."""
    store, queries, k = judge.store, judge.queries, judge.k if judge.radius is None else None
    groups: list[Candidates] = []
    for some, found, wanted in rounds(
        search, judge, torch.arange(len(queries), device=queries.device), first, most
    ):
        if len(some):
            groups.append(trimmed(some, found.ids, wanted))
        if sum(group.ids.numel() for group in groups) > _MOST_PAIRS:
            yield from measured(source, store, queries, groups, k)
            groups = []
    if groups:
        yield from measured(source, store, queries, groups, k)


def first_count(store: Store, k: int) -> int:
    """The candidates to ask for at first. Coarser codes need more."""
    bits = store.packing.codebook.bits if store.packing else 16
    return k + (k * 6 + 16) // bits
