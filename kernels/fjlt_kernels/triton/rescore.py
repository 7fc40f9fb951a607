"""True distances to a query's candidates.

Each candidate is first measured in float32, with a bound on the error. Only those that the bounds leave
among the k nearest are measured again in float64, which consumer cards run at a sixty-fourth of the rate.
So the results are the same as if all had been.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Filter, Neighbours, Rows
from fjlt_kernels.reference.rescore import count_rescored, with_pending
from fjlt_kernels.triton import top_k
from fjlt_kernels.triton.decode import Stored, decoded, stored_of
from fjlt_kernels.triton.eligibility import Eligibility, eligibility_of, is_live, passes_filter
from fjlt_kernels.triton.launch import Group, absent, cdiv, launch
from fjlt_kernels.triton.numbers import count_bits, load_sums, when
from fjlt_kernels.triton.top_k import BATCH, TILE, Candidates, Results

_NUMBERS_PER_PART = 2**16  # that one warp measures in about 100,000 cycles, if all need float64
_ROW_OVERHEAD = 128  # what else a row costs, in numbers
_MOST_PART_RESULTS = 120_000  # of all the helpers together, which then need under 1.5 MB
_NARROW = 8  # the most coordinates of rows that get tiles of their own
_TINY = tl.constexpr(2.0**-100)  # far above all that a sum of squares can lose to underflow
_MOST_BISECTIONS = tl.constexpr(24)


@triton.jit
def _distances(
    query: tl.tensor,
    slots: tl.tensor,
    stored: Stored,
    IS_FINAL: tl.constexpr,
    COLUMNS: tl.constexpr,
    METRIC: tl.constexpr,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
) -> tl.tensor:
    """The distances to these slots as float32, and a bound on their errors if they are not final."""
    COUNTS: tl.constexpr = METRIC == "hamming" or METRIC == "unequal"  # exact in float32
    SUMS: tl.constexpr = tl.float64 if IS_FINAL and not COUNTS else tl.float32
    dim = stored.dim // ALIGN * ALIGN
    rows = stored.vectors + slots.to(tl.int64)[:, None] * (stored.row_words if BITS else dim)
    real = slots[:, None] >= 0
    sums = tl.zeros((slots.shape[0], COLUMNS), SUMS)
    sizes = tl.zeros_like(sums)
    query_squares = tl.zeros((1, COLUMNS), SUMS)
    for first in range(0, dim, COLUMNS):
        at = first + tl.arange(0, COLUMNS)[None, :]
        q = load_sums(query + at, at < dim).to(SUMS)
        x = (
            decoded(rows, real, at, stored, BITS)
            if BITS
            else load_sums(rows + at, real & (at < dim))
        )
        x = x.to(SUMS)
        if METRIC == "l2":
            sums += (q - x) * (q - x)
        elif METRIC == "l1":
            sums += tl.abs(q - x)
        elif METRIC == "unequal":
            sums += (q != x).to(SUMS)
        elif METRIC == "hamming":
            sums += count_bits(q.to(tl.int32) ^ x.to(tl.int32)).to(SUMS)
        else:
            sums += q * x
        if METRIC == "cosine":
            sizes += x * x
            query_squares += q * q
        elif METRIC == "ip" and not IS_FINAL:
            sizes += tl.abs(q * x)
    total = tl.sum(sums, 1)
    rounding = (dim + 32) * 2.0**-23
    if METRIC == "l2":
        total = tl.sqrt(total)
        error = rounding * total + _TINY**0.5
    elif METRIC == "ip":
        total = 0 - total
        error = rounding * tl.sum(sizes, 1) + _TINY
    elif METRIC == "cosine":
        theirs = tl.sum(sizes, 1)
        own = tl.sum(query_squares)
        norms = tl.sqrt(theirs * own) if IS_FINAL else tl.sqrt(theirs) * tl.sqrt(own)
        total = tl.minimum(tl.maximum(1 - total / tl.where(norms == 0, 1, norms), 0), 2)
        is_sound = (tl.minimum(theirs, own) > _TINY**0.75) & (norms < 1e38)
        error = tl.where(is_sound, 2 * rounding, float("inf"))
    else:
        error = 0 * total if COUNTS else rounding * total + _TINY
    return total.to(tl.float32), error


@triton.jit
def kth_upper(uppers: tl.tensor, k: tl.tensor) -> tl.tensor:
    """A value that at least k of the uppers are within, and just k if ties allow."""
    finite = uppers < float("inf")
    high = tl.full((), float("inf"), tl.float32)
    if tl.sum(finite.to(tl.int32)) > k:
        low = tl.min(uppers)
        high = tl.max(tl.where(finite, uppers, low))
        steps = 0
        while steps < _MOST_BISECTIONS:
            middle = low / 2 + high / 2
            within = tl.sum((uppers <= middle).to(tl.int32))
            low = tl.where(within < k, middle, low)
            high = tl.where(within < k, high, middle)
            steps = tl.where(within == k, _MOST_BISECTIONS, steps + 1)
    return high


@triton.jit
def _in_tiles(
    query: tl.tensor,
    slots: tl.tensor,
    count: tl.tensor,
    stored: Stored,
    IS_FINAL: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    METRIC: tl.constexpr,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
) -> tl.tensor:
    """`_distances` for the first `count` slots, ROWS at a time."""
    TILES: tl.constexpr = slots.shape[0] // ROWS
    tiles = tl.reshape(slots, (TILES, ROWS))
    found = tl.zeros((TILES, ROWS), tl.float32)
    errors = tl.zeros_like(found)
    for tile in range(tl.minimum(tl.cdiv(count, ROWS), TILES)):
        is_own = tl.arange(0, TILES)[:, None] == tile
        some = tl.max(tl.where(is_own, tiles, -1), 0)
        distances, error = _distances(query, some, stored, IS_FINAL, COLUMNS, METRIC, BITS, ALIGN)
        found = tl.where(is_own, distances[None, :], found)
        if not IS_FINAL:
            errors = tl.where(is_own, error[None, :], errors)
    return tl.reshape(found, (TILES * ROWS,)), tl.reshape(errors, (TILES * ROWS,))


@triton.jit
def _peak(query: tl.tensor, dim: tl.tensor) -> tl.tensor:
    """The largest size of a coordinate, which is infinite if one is not a number."""
    peaks = tl.zeros((512,), tl.float32)
    for first in range(0, dim, 512):
        at = first + tl.arange(0, 512)
        sizes = tl.abs(load_sums(query + at, at < dim))
        peaks = tl.maximum(peaks, tl.where(sizes < float("inf"), sizes, float("inf")))
    return tl.max(peaks)


@triton.jit(do_not_specialize=["is_known"])
def rescore_kernel(
    queries: tl.tensor,
    stored: Stored,
    eligible: Eligibility,
    candidates: Candidates,
    results: Results,
    known_distances: tl.tensor,
    known_ids: tl.tensor,
    is_known: tl.tensor,
    METRIC: tl.constexpr,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
    IS_NARROW: tl.constexpr,
) -> None:
    """One warp finds the k nearest among the candidates of a light query, or a part of a heavy one's.

    `queries` is (count, dim), where dim is a multiple of ALIGN, and the known neighbours are (count, k).
    """
    k = results.k
    helper = tl.program_id(0) - results.light_programs
    query = tl.program_id(0).to(tl.int64)
    helpers = 1
    part = 0
    if helper >= 0:
        helpers = top_k.helpers_of_each(candidates, results)
        query = top_k.heavy_query(helper // helpers, candidates, results)
        part = helper % helpers
    if query < 0:
        return
    slots, listed, first_slot = top_k.listed_for(query, candidates)
    total = listed + candidates.pending
    parts = top_k.parts_of(total, helpers, results)
    count = tl.load(candidates.counts + query, candidates.is_counted != 0, other=0)
    if (part >= parts) | ((helper < 0) & (results.helpers > 0) & (count > candidates.most_light)):
        return
    distances = results.distances + query * k
    ids = results.ids + query * k
    if helper >= 0:
        distances = results.part_distances + helper.to(tl.int64) * k
        ids = results.part_ids + helper.to(tl.int64) * k
    is_first = (is_known != 0) & (part == 0)
    held = top_k.fill(
        distances, ids, k, known_distances + query * k, known_ids + query * k, is_first
    )

    asked = queries + query * (stored.dim // ALIGN * ALIGN)
    size = tl.cdiv(total, parts)
    peak = _peak(asked, stored.dim)
    # A zero query is as far from every row, so there only the ids decide.
    is_level = (peak == 0) & (METRIC == "cosine" or METRIC == "ip")
    end = tl.where(peak < float("inf"), tl.minimum(total, (part + 1) * size), 0)
    for first in range(part * size, end, BATCH):
        place = first + tl.arange(0, BATCH)
        is_listed = place < tl.minimum(listed, end)
        slot = tl.load(slots + place, when(first_slot < 0, is_listed), other=-1)
        slot = tl.where(when(first_slot >= 0, is_listed), first_slot + place, slot)
        slot = tl.where(
            (place >= listed) & (place < end), candidates.pending_first + place - listed, slot
        )
        slot = tl.where(slot < stored.size, slot, -1)
        slot = tl.where(passes_filter(is_live(slot, eligible), query, slot, eligible), slot, -1)
        rough, error = _in_tiles(
            asked,
            slot,
            tl.where(is_level, 0, end - first),
            stored,
            False,
            (BATCH if IS_NARROW else 32) // (2 if BITS else 1),
            4 if IS_NARROW else 32,
            METRIC,
            BITS,
            ALIGN,
        )
        if METRIC == "cosine":
            rough = tl.where(is_level, 1, rough)
        is_sound = (tl.abs(rough) + error < float("inf")) & (slot >= 0)
        lower = tl.where(is_sound, rough - error, -float("inf"))
        likely = kth_upper(tl.where(is_sound, rough + error, float("inf")), k)
        kth = tl.load(distances + k - 1)
        left = slot >= 0
        if held == k:  # A row that can at best tie with the k-th needs a smaller id.
            names = tl.load(eligible.ids + slot, left & (lower == kth), other=-1)
            left &= names < tl.load(ids + k - 1)
        due = left & (lower <= tl.minimum(likely, kth))
        # A slot may come twice, so `likely` is only a guess. The true k-th distance has the last word.
        while tl.max(due.to(tl.int32)) > 0:
            order = tl.where(due, tl.cumsum(due.to(tl.int32), 0) - 1, -1)
            finalists = tl.max(order) + 1
            for done in range(0, finalists, TILE):
                chosen = top_k.take(slot, order, done)
                found = _in_tiles(
                    asked,
                    chosen,
                    finalists - done,
                    stored,
                    True,
                    TILE if IS_NARROW else 4,
                    4 if IS_NARROW else 128,
                    METRIC,
                    BITS,
                    ALIGN,
                )[0]
                fresh = (chosen >= 0) & (found <= tl.load(distances + k - 1))
                if tl.max(fresh.to(tl.int32)) > 0:
                    their_ids = tl.load(eligible.ids + chosen, fresh, other=-1)
                    held = top_k.merge(distances, ids, held, k, found, their_ids, fresh)
            left &= ~due
            due = left & (lower <= tl.load(distances + k - 1))


def alignment(dim: int) -> int:
    return next(size for size in (16, 4, 1) if dim % size == 0)


def part_rows(dim: int, k: int) -> int:
    """The most candidates that one program should take."""
    return max(_NUMBERS_PER_PART // (dim + _ROW_OVERHEAD), 3 * k + 2)


def finish(
    queries: Tensor,
    rows: Rows,
    stored: Group,
    eligible: Group,
    candidates: Group,
    most: int,
    k: int,
    known: Neighbours | None,
    share: int | None = None,
) -> Neighbours:
    """The k nearest among the `candidates`, of which no query has more than `most`, beside the pending.
    `share` is what one program should take of a heavy query's."""
    count, dim = queries.shape
    _, _, _, is_counted, *_, pending, most_light, _ = candidates.values
    each, helpers, light_programs = share or part_rows(dim, k), 0, count
    ids = rows.ids.new_empty((count, k))
    distances = queries.new_empty((count, k), dtype=torch.float32)
    parts = distances, ids
    if most > most_light:
        helpers = min(
            count * min(cdiv(most + pending, each), top_k.MOST_PARTS.value), _MOST_PART_RESULTS // k
        )
        helpers, light_programs = (
            max(helpers, count),
            count if is_counted and most_light >= 0 else 0,
        )
        if helpers < 2 * count and not is_counted:
            # There are enough queries to keep every program busy.
            helpers, light_programs = 0, count
        else:
            parts = distances.new_empty((helpers, k)), ids.new_empty((helpers, k))
    results = Group(Results(distances, ids, *parts, k, count, light_programs, helpers, each))
    launch(
        rescore_kernel,
        light_programs + helpers,
        queries,
        stored,
        eligible,
        candidates,
        results,
        *(known or (distances, ids)),
        int(known is not None),
        rows.metric,
        rows.codebook.bits if rows.codebook else 0,
        alignment(dim),
        dim <= _NARROW,
        num_warps=1,
        num_stages=1,
    )
    if helpers:
        launch(top_k.merge_kernel, count, distances, candidates, results, num_warps=1, num_stages=1)
    return Neighbours(distances, ids)


def rescore(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> Neighbours:
    if work is not None:
        count_rescored(work, rows, filter, with_pending(slots, pending, queries.device))
    none = absent(queries.device, torch.int32)
    room = 0 if slots is None else slots.shape[1]
    candidates = Candidates(
        slots=none if slots is None else slots,
        stride=0 if slots is None or len(slots) == 1 else room,
        room=room,
        is_counted=0,
        counts=none,
        all_slots=none,
        first_slot=-1,
        group_slots=0,
        group_queries=1,
        pending_first=pending.start,
        pending=len(pending),
        most_light=part_rows(queries.shape[1], k) - len(pending),
        heavy=none,
    )
    stored, eligible = stored_of(rows.vectors, rows.codebook), eligibility_of(rows, filter)
    return finish(queries, rows, stored, eligible, Group(candidates), room, k, known)
