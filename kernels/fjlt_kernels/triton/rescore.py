"""True distances to a query's candidates, merged a tile at a time into its k nearest."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Filter, Neighbours, Rows
from fjlt_kernels.triton import eligibility
from fjlt_kernels.triton.decode import arguments as decoding
from fjlt_kernels.triton.decode import decoded
from fjlt_kernels.triton.eligibility import admits
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.numbers import count_bits, load_sums

_TILE = tl.constexpr(32)  # candidates
_CHUNK = tl.constexpr(64)  # coordinates, or results


class Survivors(NamedTuple):
    """What a scan leaves of each query's candidates, beside their slots."""

    keys: Tensor
    counts: Tensor  # A query with more than there is room for measures `all_slots` instead.
    limits: Tensor  # on the keys
    all_slots: Tensor  # (groups, slots)


@triton.jit
def _distances(
    query: tl.tensor,
    rows: tl.tensor,
    real: tl.tensor,
    dim: tl.tensor,
    centres: tl.tensor,
    centre_count: tl.tensor,
    BITS: tl.constexpr,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """NaN for a query that is not finite."""
    sums = tl.zeros((_TILE, _CHUNK), tl.float64)
    row_squares = tl.zeros_like(sums)
    query_squares = tl.zeros((1, _CHUNK), tl.float64)
    for first in range(0, dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        q = load_sums(query + at, at < dim).to(tl.float64)
        if BITS:
            x = decoded(rows[:, None], real[:, None], at, dim, centres, centre_count, BITS)
        else:
            x = load_sums(rows[:, None] + at, real[:, None] & (at < dim))
        x = x.to(tl.float64)
        query_squares += q * q
        if METRIC == "l2":
            sums += (q - x) * (q - x)
        elif METRIC == "l1":
            sums += tl.abs(q - x)
        elif METRIC == "unequal":
            sums += (q != x).to(tl.float64)
        elif METRIC == "hamming":
            sums += count_bits(q.to(tl.int32) ^ x.to(tl.int32)).to(tl.float64)
        else:
            sums += q * x
        if METRIC == "cosine":
            row_squares += x * x
    total = tl.sum(sums, 1)
    own = tl.sum(query_squares)
    if METRIC == "l2":
        total = tl.sqrt(total)
    if METRIC == "ip":
        total = 0 - total
    if METRIC == "cosine":
        norms = tl.sqrt(tl.sum(row_squares, 1) * own)
        total = tl.minimum(tl.maximum(1 - total / tl.where(norms == 0, 1, norms), 0), 2)
    return tl.where(own < float("inf"), total.to(tl.float32), float("nan"))


@triton.jit
def _precedes(
    distance: tl.tensor, name: tl.tensor, other_distance: tl.tensor, other_name: tl.tensor
) -> tl.tensor:
    return (distance < other_distance) | ((distance == other_distance) & (name < other_name))


@triton.jit
def _merge(
    distances: tl.tensor,
    ids: tl.tensor,
    held: tl.tensor,
    k: tl.tensor,
    found: tl.tensor,
    names: tl.tensor,
    fresh: tl.tensor,
) -> tl.tensor:
    """Merges the `fresh` rows into the `held` ones, in place, and returns how many are then held."""
    chunk = tl.arange(0, _CHUNK)
    places = tl.zeros((_TILE,), tl.int32)
    for first in range(0, held, _CHUNK):
        there = first + chunk < held
        old = tl.load(distances + first + chunk, there, other=0)[None, :]
        old_names = tl.load(ids + first + chunk, there, other=-1)[None, :]
        fresh = fresh & (tl.max((old_names == names[:, None]).to(tl.int32), 1) == 0)
        ahead = there[None, :] & _precedes(old, old_names, found[:, None], names[:, None])
        places += tl.sum(ahead.to(tl.int32), 1)
    tile = tl.arange(0, _TILE)
    repeated = (names[None, :] == names[:, None]) & (tile[None, :] < tile[:, None])
    fresh = fresh & (tl.max(repeated.to(tl.int32), 1) == 0)
    ahead = fresh[None, :] & _precedes(
        found[None, :], names[None, :], found[:, None], names[:, None]
    )
    places += tl.sum(ahead.to(tl.int32), 1)
    # Rows only move towards the end, so that is where the moving starts.
    for done in range(0, held, _CHUNK):
        at = held - done - _CHUNK + chunk
        moved = tl.load(distances + at, at >= 0, other=0)
        moved_names = tl.load(ids + at, at >= 0, other=-1)
        before = fresh[None, :] & _precedes(
            found[None, :], names[None, :], moved[:, None], moved_names[:, None]
        )
        to = at + tl.sum(before.to(tl.int32), 1)
        tl.debug_barrier()
        tl.store(distances + to, moved, (at >= 0) & (to < k))
        tl.store(ids + to, moved_names, (at >= 0) & (to < k))
    tl.debug_barrier()
    tl.store(distances + places, found, fresh & (places < k))
    tl.store(ids + places, names, fresh & (places < k))
    tl.debug_barrier()
    return tl.minimum(k, held + tl.sum(fresh.to(tl.int32)))


@triton.jit(
    do_not_specialize=[
        *(
            "limits",
            "rows",
            "k",
            "candidates",
            "stride",
            "group_slots",
            "group_queries",
            "pending_first",
            "pending_end",
            "centre_count",
        ),
        *eligibility.VARYING,
    ]
)
def rescore_kernel(
    queries: tl.tensor,
    vectors: tl.tensor,
    slots: tl.tensor,
    keys: tl.tensor,
    counts: tl.tensor,
    limits: tl.tensor,
    all_slots: tl.tensor,
    known_distances: tl.tensor,
    known_ids: tl.tensor,
    out_distances: tl.tensor,
    out_ids: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    k: tl.tensor,
    candidates: tl.tensor,
    stride: tl.tensor,
    group_slots: tl.tensor,
    group_queries: tl.tensor,
    pending_first: tl.tensor,
    pending_end: tl.tensor,
    row_words: tl.tensor,
    centres: tl.tensor,
    centre_count: tl.tensor,
    BITS: tl.constexpr,
    ids: tl.tensor,
    expiry: tl.tensor,
    version: tl.tensor,
    mask: tl.tensor,
    mask_length: tl.tensor,
    mask_stride: tl.tensor,
    BY_ID: tl.constexpr,
    excluded: tl.tensor,
    excluded_count: tl.tensor,
    METRIC: tl.constexpr,
) -> None:
    query = tl.program_id(0).to(tl.int64)
    distances = out_distances + query * k
    nearest = out_ids + query * k
    held = k * 0
    for first in range(0, k, _CHUNK):
        at = first + tl.arange(0, _CHUNK)
        start = tl.full((_CHUNK,), float("inf"), tl.float32)
        start_names = tl.full((_CHUNK,), -1, tl.int64)
        if known_ids is not None:
            start = tl.load(known_distances + query * k + at, at < k)
            start_names = tl.load(known_ids + query * k + at, at < k, other=-1)
            held += tl.sum((start_names >= 0).to(tl.int32))
        tl.store(distances + at, start, at < k)
        tl.store(nearest + at, start_names, at < k)
    tl.debug_barrier()

    listed = candidates
    if counts is not None:
        overflows = tl.load(counts + query) > candidates
        survived = tl.where(overflows, 0, tl.load(counts + query))
        everyone = tl.where(overflows, group_slots, 0)
        listed = survived + everyone
    for first in range(0, listed + pending_end - pending_first, _TILE):
        place = first + tl.arange(0, _TILE)
        slot = tl.full((_TILE,), -1, tl.int32)
        if counts is not None:
            kept = place < survived
            kept = kept & (
                tl.load(keys + query * stride + place, kept, other=0) <= tl.load(limits + query)
            )
            slot = tl.load(slots + query * stride + place, kept, other=-1)
            every = all_slots + query // group_queries * group_slots + place
            slot = tl.maximum(slot, tl.load(every, place < everyone, other=-1))
        elif slots is not None:
            slot = tl.load(slots + query * stride + place, place < listed, other=-1)
        waiting = pending_first + place - listed
        slot = tl.where((place >= listed) & (waiting < pending_end), waiting, slot)
        slot = tl.where(slot < rows, slot, -1).to(tl.int64)
        real = admits(
            slot >= 0,
            query,
            slot,
            ids,
            expiry,
            version,
            mask,
            mask_length,
            mask_stride,
            BY_ID,
            excluded,
            excluded_count,
        )
        if tl.max(real.to(tl.int32)) > 0:
            found = _distances(
                queries + query * dim,
                vectors + slot * row_words,
                real,
                dim,
                centres,
                centre_count,
                BITS,
                METRIC,
            )
            fresh = real & (found <= tl.load(distances + k - 1))
            if tl.max(fresh.to(tl.int32)) > 0:
                held = _merge(
                    distances, nearest, held, k, found, tl.load(ids + slot, fresh, other=-1), fresh
                )


def rescore(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    survivors: Survivors | None = None,
) -> Neighbours:
    shape = (len(queries), k)
    found = Neighbours(rows.ids.new_empty(shape, dtype=torch.float32), rows.ids.new_empty(shape))
    candidates = 0 if slots is None else slots.shape[1]
    groups, group_slots = survivors.all_slots.shape if survivors else (1, 0)
    launch(
        rescore_kernel,
        len(queries),
        queries,
        vectors=rows.vectors,
        slots=slots,
        **(survivors._asdict() if survivors else dict.fromkeys(Survivors._fields)),
        known_distances=known and known.distances,
        known_ids=known and known.ids,
        out_distances=found.distances,
        out_ids=found.ids,
        rows=len(rows.vectors),
        dim=queries.shape[1],
        k=k,
        candidates=candidates,
        stride=0 if slots is None or len(slots) == 1 else candidates,
        group_slots=group_slots,
        group_queries=len(queries) // groups,
        pending_first=pending.start,
        pending_end=pending.stop,
        **decoding(rows.vectors, rows.codebook),
        **eligibility.arguments(rows, filter),
        METRIC=rows.metric,
        num_warps=8,
        num_stages=1,
    )
    return found
