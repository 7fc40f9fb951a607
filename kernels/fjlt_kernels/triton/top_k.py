"""Each query's k nearest rows so far, kept in order in global memory, and how their work is divided.

A query with few candidates is *light*, and one program finishes it. The candidates of a *heavy* query are
shared among the helper programs. Each keeps its own k nearest, and `merge_kernel` joins those.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.triton.numbers import when

TILE = tl.constexpr(16)  # rows that are merged at a time
BATCH = tl.constexpr(128)  # rows among which those are chosen
MOST_PARTS = tl.constexpr(4096)  # of one query, which one program must merge
_CHUNK = tl.constexpr(32)  # of the rows that are held
_PRIME = tl.constexpr(2654435761)


class Candidates(NamedTuple):
    """The rows that each query is measured against."""

    slots: Tensor  # (1 or queries, room) int32, where -1 is padding
    stride: int
    room: int
    # After a scan: how many candidates each query has. With more than `room`, it takes all of its group.
    is_counted: int
    counts: Tensor  # (queries,) int32
    all_slots: Tensor  # (groups, group_slots) int32
    first_slot: int  # If this is not -1, those slots are a range that starts here.
    group_slots: int
    group_queries: int
    pending_first: int  # Every query also takes a range of slots.
    pending: int
    most_light: int  # the most candidates of a light query, beside that range
    heavy: Tensor  # (1 + queries,) int32: the number of heavy queries, and then those queries


class Results(NamedTuple):
    distances: Tensor  # (queries, k)
    ids: Tensor
    part_distances: Tensor  # (helpers, k)
    part_ids: Tensor
    k: int
    size: int  # of the queries
    light_programs: int  # one for each query, or none if all are heavy
    helpers: int  # at least one for each query, or none if all are light
    part_rows: int  # what a helper takes, where there are enough helpers


def room_for(k: int) -> int:
    """The candidates that a query may have. Ordinary data leaves a few queries with some hundreds."""
    return max(1024, 10 * k)


@triton.jit
def heavy_query(nth: tl.tensor, candidates: Candidates, results: Results) -> tl.tensor:
    """The nth heavy query, or -1."""
    query = tl.where(nth < results.size, nth, -1)
    if results.light_programs > 0:
        query = tl.load(candidates.heavy + 1 + nth, nth < tl.load(candidates.heavy), other=-1)
    return query.to(tl.int64)


@triton.jit
def helpers_of_each(candidates: Candidates, results: Results) -> tl.tensor:
    heavy = tl.load(candidates.heavy, results.light_programs > 0, other=results.size)
    return tl.minimum(results.helpers // tl.maximum(heavy, 1), MOST_PARTS)


@triton.jit
def listed_for(query: tl.tensor, candidates: Candidates) -> tl.tensor:
    """A pointer to the query's slots, their number, and the first of them if they are a range, or -1."""
    listed = tl.load(candidates.counts + query, candidates.is_counted != 0, other=candidates.room)
    slots = candidates.slots + query * candidates.stride
    first = -1
    if listed > candidates.room:
        skipped = query // candidates.group_queries * candidates.group_slots
        slots = candidates.all_slots + skipped
        listed = candidates.group_slots
        first = tl.where(candidates.first_slot < 0, -1, candidates.first_slot + skipped).to(
            tl.int32
        )
    return slots, listed, first


@triton.jit
def parts_of(rows: tl.tensor, helpers: tl.tensor, results: Results) -> tl.tensor:
    return tl.maximum(tl.minimum(helpers, tl.cdiv(rows, results.part_rows)), 1)


@triton.jit
def fill(
    distances: tl.tensor,
    ids: tl.tensor,
    k: tl.tensor,
    known_distances: tl.tensor,
    known_ids: tl.tensor,
    is_known: tl.tensor,
) -> tl.tensor:
    """Starts a row of results, empty or as a copy of the known ones, and returns how many it holds."""
    held = 0
    for first in range(0, k, _CHUNK):
        at = first + tl.arange(0, _CHUNK)
        names = tl.load(known_ids + at, when(is_known, at < k), other=-1)
        known = tl.load(known_distances + at, when(is_known, at < k), other=float("inf"))
        tl.store(distances + at, known, at < k)
        tl.store(ids + at, names, at < k)
        held += tl.sum((names >= 0).to(tl.int32))
    tl.debug_barrier()
    return held


@triton.jit
def take(values: tl.tensor, order: tl.tensor, first: tl.tensor) -> tl.tensor:
    """The TILE integers whose `order` counts up from `first`. Where there is none, the result is -1."""
    wanted = order[None, :] == first + tl.arange(0, TILE)[:, None]
    return tl.sum(tl.where(wanted, values[None, :] + 1, 0), 1) - 1


@triton.jit
def _precedes(
    distance: tl.tensor, name: tl.tensor, other_distance: tl.tensor, other_name: tl.tensor
) -> tl.tensor:
    return (distance < other_distance) | ((distance == other_distance) & (name < other_name))


@triton.jit
def merge(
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
    places = tl.zeros((TILE,), tl.int32)
    for first in range(0, held, _CHUNK):
        there = first + chunk < held
        old = tl.load(distances + first + chunk, there, other=0)[None, :]
        old_names = tl.load(ids + first + chunk, there, other=-1)[None, :]
        fresh = fresh & (tl.max((old_names == names[:, None]).to(tl.int32), 1) == 0)
        ahead = there[None, :] & _precedes(old, old_names, found[:, None], names[:, None])
        places += tl.sum(ahead.to(tl.int32), 1)
    tile = tl.arange(0, TILE)
    repeated = (names[None, :] == names[:, None]) & (tile[None, :] < tile[:, None])
    fresh = fresh & (tl.max(repeated.to(tl.int32), 1) == 0)
    ahead = fresh[None, :] & _precedes(
        found[None, :], names[None, :], found[:, None], names[:, None]
    )
    places += tl.sum(ahead.to(tl.int32), 1)
    # Rows only move towards the end, so that is where the moving starts. Those before the first place stay.
    for done in range(0, held - tl.min(tl.where(fresh, places, held)), _CHUNK):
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


@triton.jit
def merge_kernel(out: tl.tensor, candidates: Candidates, results: Results) -> None:
    """One warp joins the parts of each heavy query, (parts, k), into its row of `out`, (queries, k).

    It reads the first row of every part, then the second, and stops once no part has a nearer one. The
    parts are shuffled, so that no order of the data makes every one of them an improvement.
    """
    query = heavy_query(tl.program_id(0), candidates, results)
    if query < 0:
        return
    k = results.k
    helpers = helpers_of_each(candidates, results)
    parts = parts_of(listed_for(query, candidates)[1] + candidates.pending, helpers, results)
    start = tl.program_id(0).to(tl.int64) * helpers * k
    distances = out + query * k
    ids = results.ids + query * k
    held = fill(distances, ids, k, results.part_distances + start, results.part_ids + start, k > 0)
    first = 0
    improved = 0  # where the last batch that had a nearer row ended
    while (first < parts * k) & (first < improved + parts):
        nth = first + tl.arange(0, BATCH)
        part = ((nth % parts).to(tl.int64) * _PRIME % parts).to(tl.int32)
        at = part * k + nth // parts
        real = (nth < parts * k) & (part > 0)
        found = tl.load(results.part_distances + start + at, real, other=0)
        names = tl.load(results.part_ids + start + at, real, other=-1)
        first += BATCH
        left = names >= 0
        left &= (held < k) | _precedes(
            found, names, tl.load(distances + k - 1), tl.load(ids + k - 1)
        )
        while tl.max(left.to(tl.int32)) > 0:
            improved = first
            order = tl.where(left, tl.cumsum(left.to(tl.int32), 0) - 1, -1)
            chosen = take(at, order, 0)
            nearer = tl.load(results.part_distances + start + chosen, chosen >= 0, other=0)
            their_ids = tl.load(results.part_ids + start + chosen, chosen >= 0, other=-1)
            held = merge(distances, ids, held, k, nearer, their_ids, chosen >= 0)
            left = order >= TILE
            left &= (held < k) | _precedes(
                found, names, tl.load(distances + k - 1), tl.load(ids + k - 1)
            )
