"""The scan: a tile of a list's rows times a tile of its queries, on int8 tensor cores.

The queries were rounded once, around the origin. For a query q, a centre c, and a row whose residual r was
rounded to s, the estimate of the key is

    by distance:       |q - c|² + |r|² + 2 s·c - 2 q·s
    by inner product:  -2 q·c - 2 q·s

Only the last term needs the product. The first comes from `route`, and the others are stored with the row.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.decode import scan_step, scanned_bytes, trailers
from fjlt_kernels.triton.eligibility import Eligibility, is_filtered, is_live, passes_filter
from fjlt_kernels.triton.intervals import Widening, intervals_of, widened
from fjlt_kernels.triton.numbers import byte_dot, sortable, word_dots
from fjlt_kernels.triton.route import (
    COARSE_ERROR,
    CODE_SUM,
    NOTES,
    SQUARES,
    STEP,
    Points,
    bit_distances,
    ip_bonus,
    route_error,
    width_of,
)
from fjlt_kernels.triton.top_k import Candidates
from fjlt_kernels.triton.workspace import (
    LIMIT,
    LIST_SHIFT,
    STATE,
    THRESHOLD,
    TILE_SHIFT,
    Lists,
    Work,
    counters_of,
)

TILE_ROWS = 64
_ROWS = tl.constexpr(TILE_ROWS)
# A position with no row has an infinite key, which no limit may admit.
_LARGEST = tl.constexpr(3e38)
_BLOCK = tl.constexpr(_layouts.BLOCK)
_CODE_BLOCK = tl.constexpr(_layouts.CODE_BLOCK)
_ZERO = tl.constexpr(_layouts.ZERO)


class Codes(NamedTuple):
    """The parts of a `Table` beside its codes."""

    slots: Tensor  # (positions,) int32
    stats: Tensor  # (blocks, 3, 16) float32
    centre_dots: Tensor  # (positions,) float32
    blocks: int
    groups: int
    row_scale: float


@triton.jit
def _dots(
    codes: tl.tensor, blocks_left: tl.tensor, queries: tl.tensor, width: tl.tensor, sums: tl.tensor
) -> tl.tensor:
    """Whole blocks are read as they lie, and fall into rows on their way to the tensor cores."""
    BLOCKS: tl.constexpr = sums.shape[0] // _BLOCK
    DEPTH: tl.constexpr = 64
    block = tl.arange(0, BLOCKS)[:, None]
    for first in range(0, width, DEPTH):
        at = first * _BLOCK + tl.arange(0, DEPTH * _BLOCK)[None, :]
        inside = (block < blocks_left) & (at < width * _BLOCK)
        stored = tl.load(codes + block * (width * _BLOCK) + at, inside, other=0).to(tl.int8)
        stored = tl.permute(tl.reshape(stored, (BLOCKS, DEPTH // 4, _BLOCK, 4)), (0, 2, 1, 3))
        depth = first + tl.arange(0, DEPTH)[:, None]
        asked = tl.load(queries + depth, depth < width, other=0)
        sums = byte_dot(tl.reshape(stored, (BLOCKS * _BLOCK, DEPTH)), asked, sums)
    return sums


@triton.jit
def _packed_dots(
    rows: tl.tensor,
    real: tl.tensor,
    queries: tl.tensor,
    dim: tl.tensor,
    width: tl.tensor,
    sums: tl.tensor,
    BITS: tl.constexpr,
) -> tl.tensor:
    DEPTH: tl.constexpr = 64 if sums.dtype == tl.int32 else 32 if BITS == 1 else 16
    for first in range(0, width, DEPTH):
        depth = first + tl.arange(0, DEPTH)[:, None]
        asked = tl.load(queries + depth, depth < width, other=0)
        sums = byte_dot(scanned_bytes(rows, real, first, dim, DEPTH, BITS), asked, sums)
    return sums


@triton.jit
def _around(
    centre: tl.tensor,
    query: tl.tensor,
    points: Points,
    lists: Lists,
    margin: tl.tensor,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """For rows coded around a centre, or each around its own: the queries' keys to it; and the terms of
    the bound on a row's key, which are alone, times its error, and times its norm."""
    noted = points.notes + query * NOTES
    squares = tl.load(noted + SQUARES) + tl.zeros_like(centre).to(tl.float32)
    reach = tl.sqrt(squares)
    base = tl.zeros_like(squares) if METRIC == "ip" else squares
    base_error = points.rounding * base
    if points.lists > 0:
        theirs = points.notes + (points.size + centre) * NOTES
        base = tl.load(points.keys + query * points.lists + centre)
        base_error = route_error(noted, theirs, points, METRIC)
        if METRIC == "ip":
            bonus = ip_bonus(squares, tl.load(lists.spreads + centre), points.width)
            base += bonus
            base_error += points.rounding * bonus
        else:
            reach += tl.sqrt(tl.load(theirs + SQUARES))
    to_centre = reach if METRIC == "ip" else tl.sqrt(tl.maximum(base + base_error, 0))
    coarse = tl.load(noted + COARSE_ERROR)
    by_norm = 2 * margin * (coarse + points.rounding * reach)
    return base, margin * base_error, 2 * margin * (to_centre + coarse), by_norm


@triton.jit
def _item(
    nth: tl.tensor,
    stage: tl.tensor,
    table: Codes,
    points: Points,
    lists: Lists,
    work: Work,
    QUERIES: tl.constexpr,
) -> tl.tensor:
    """The nth item of work: its list, its queries with -1 for padding, the first block of its run of
    blocks, its chunk of that run, the run's end, and whether the run is of copies."""
    member = tl.arange(0, QUERIES)[None, :]
    if points.lists > 0:
        item = tl.load(work.items + nth)
        centre = (item >> LIST_SHIFT).to(tl.int32)
        member += ((item & (2**LIST_SHIFT - 1)) >> TILE_SHIFT).to(tl.int32) * QUERIES
        chunk = (item & (2**TILE_SHIFT - 1)).to(tl.int32)
        joined = tl.load(counters_of(stage, work, points.lists) + centre)
        members = work.members + centre.to(tl.int64) * points.size
        query = tl.load(members + member, member < joined, other=-1).to(tl.int32)
        start = tl.load(lists.offsets + centre)
        end = tl.load(lists.offsets + centre + 1)
        own_chunks = tl.cdiv(end - start, work.chunk_blocks)
        is_copy = chunk >= own_chunks
        if is_copy:
            chunk -= own_chunks
            start = tl.load(lists.offsets + points.lists + centre)
            end = tl.load(lists.offsets + points.lists + centre + 1)
    else:  # Each group of a flat table has an equal part of the blocks, and of the queries.
        centre = 0
        blocks = table.blocks // table.groups
        joined = points.size // table.groups
        tiles = tl.cdiv(joined, QUERIES)
        chunks = tl.cdiv(blocks, work.chunk_blocks)
        group = nth // (tiles * chunks)
        chunk = nth // tiles % chunks
        member += nth % tiles * QUERIES
        query = tl.where(member < joined, group * joined + member, -1)
        start = group * blocks
        end = start + blocks
        is_copy = nth < 0
    return centre, query, start, chunk, end, is_copy


@triton.jit
def _list(passes: tl.tensor, query: tl.tensor, slot: tl.tensor, candidates: Candidates) -> None:
    """Appends rows to their queries' candidates. Each row claims its own place: one atomic for a whole
    column would be wrong on Triton 3.4, which hands its result to only one of the warps that share it."""
    counts = candidates.counts + tl.broadcast_to(query, passes.shape)
    place = tl.atomic_add(counts, 1, passes, sem="relaxed")
    tl.store(
        candidates.slots + query * candidates.stride + place,
        slot,
        passes & (place < candidates.room),
    )
    turns_heavy = passes & (place == candidates.most_light)
    if tl.max(turns_heavy.to(tl.int32)) > 0:
        nth = tl.atomic_add(candidates.heavy + tl.zeros_like(place), 1, turns_heavy, sem="relaxed")
        tl.store(candidates.heavy + 1 + nth, query.to(tl.int32), turns_heavy)


@triton.jit(do_not_specialize=["dim", "row_words", "stage"])
def scan_kernel(
    codes: tl.tensor,
    table: Codes,
    points: Points,
    lists: Lists,
    work: Work,
    candidates: Candidates,
    eligible: Eligibility,
    widening: Widening,
    dim: tl.tensor,
    row_words: tl.tensor,
    stage: tl.tensor,
    LISTS_CANDIDATES: tl.constexpr,
    METRIC: tl.constexpr,
    BITS: tl.constexpr,
    INT8: tl.constexpr,
    QUERIES: tl.constexpr,
    WIDENS: tl.constexpr,
) -> None:
    """The programs share out the items of work, each of which is QUERIES queries by a few tiles of rows.

    `codes` is (blocks, width / 4, 16, 4), or (blocks, width, 64) for bits. With BITS it is the packed rows,
    (slots, row_words), of `dim` coordinates. A scan either lists the rows whose keys are within the limit,
    or keeps only minima: of the uppers in `work.buckets`, and of each list's keys in `work.hits`.
    If it WIDENS, the keys are those of the packed rows' originals.
    """
    SIDE: tl.constexpr = _CODE_BLOCK if METRIC == "hamming" else _BLOCK
    SUMS: tl.constexpr = tl.int32 if INT8 else tl.float32
    # The minima leave out the terms that all their rows share, which spares the registers that those need.
    DEFERS: tl.constexpr = not (LISTS_CANDIDATES or BITS > 0 or METRIC == "hamming")
    width = width_of(points, METRIC)
    if points.lists > 0:
        items = tl.load(counters_of(stage, work, points.lists) + points.lists)
    else:
        items = table.groups * tl.cdiv(points.size // table.groups, QUERIES)
        items *= tl.cdiv(table.blocks // table.groups, work.chunk_blocks)

    for nth in range(tl.program_id(0), items, tl.num_programs(0)):
        centre, member, start, chunk, end, is_copy = _item(
            nth, stage, table, points, lists, work, QUERIES
        )
        query = tl.maximum(member, 0).to(tl.int64)
        state = work.state + query * STATE
        limit = tl.minimum(tl.load(state + LIMIT, member >= 0, other=-float("inf")), _LARGEST)
        if METRIC != "hamming":
            if not BITS:
                base, base_error, by_error, by_norm = _around(
                    centre, query, points, lists, work.margin, METRIC
                )
            if DEFERS:
                limit += (tl.abs(limit) + tl.abs(base)) * 2.0**-21 - (base - base_error)
                limit = tl.where(member >= 0, tl.minimum(limit, _LARGEST), -float("inf"))
                base = 0.0
                base_error = 0.0
            weight = 2 * tl.load(points.notes + query * NOTES + STEP)
            zero = (tl.load(points.notes + query * NOTES + CODE_SUM) * _ZERO).to(SUMS)
            planes = points.planes + query * 2 * width
        least_keys = tl.full((_ROWS, QUERIES), float("inf"), tl.float32)
        least_uppers = least_keys
        begin = start + chunk * work.chunk_blocks
        end = tl.minimum(end, begin + work.chunk_blocks)

        for block in range(begin, end, _ROWS // SIDE):
            first = tl.cast(block, tl.int64) * SIDE
            row = tl.arange(0, _ROWS)[:, None]
            inside = row < (end - block) * SIDE
            slot = tl.load(table.slots + first + row, inside, other=-1)
            estimate = tl.where(is_live(slot, eligible), 0.0, float("inf"))
            sums = tl.zeros((_ROWS, QUERIES), SUMS)
            if METRIC == "hamming":
                rows = codes + first * width + row
                estimate += bit_distances(rows, points.planes + query * width, SIDE, width, sums)
                bound = tl.zeros((1, 1), tl.float32)
            else:
                if BITS:
                    rows = codes + slot.to(tl.int64) * row_words
                    sums = _packed_dots(rows, slot >= 0, planes, dim, width, sums, BITS)
                    step, norm, error, theirs = trailers(rows, slot >= 0, dim, BITS)
                    step = scan_step(step * table.row_scale, BITS)
                    norm *= table.row_scale
                    error *= table.row_scale
                    if WIDENS:
                        word = tl.load(rows + tl.cdiv(dim * BITS, 32), slot >= 0, other=0)
                        stretch, offset, spread = intervals_of(word, norm, dim, widening)
                        step *= stretch
                    theirs = tl.minimum(theirs, points.lists - 1)
                    base, base_error, by_error, by_norm = _around(
                        theirs, query, points, lists, work.margin, METRIC
                    )
                else:
                    own_codes = codes + first * width
                    if INT8:
                        sums = _dots(own_codes, end - block, planes, width, sums)
                    else:
                        own_codes += row // SIDE * SIDE * width + row % SIDE * 4
                        sums = word_dots(own_codes, inside, 4 * SIDE, planes, width)
                    own = table.stats + 3 * first + row // SIDE * (3 * SIDE) + row % SIDE
                    norm = tl.load(own, slot >= 0, other=0)
                    step = tl.load(own + SIDE, inside, other=0)
                    error = tl.load(own + 2 * SIDE, inside, other=0)
                bound = base_error + by_norm * norm + by_error * error
                if WIDENS:
                    bound *= stretch
                if METRIC != "ip":
                    centre_dot = tl.load(table.centre_dots + first + row, inside, other=0)
                    estimate += norm * norm + 2 * (centre_dot * stretch if WIDENS else centre_dot)
                    bound += work.margin * points.rounding * norm * norm
                estimate += base - weight * step * (sums - zero).to(tl.float32)
            key = estimate - bound
            upper = estimate + bound
            if WIDENS:
                length = tl.sqrt(tl.load(points.notes + query * NOTES + SQUARES))
                key = widened(key, offset, spread, length, False, METRIC)
                upper = widened(upper, offset, spread, length, True, METRIC)

            if LISTS_CANDIDATES:
                passes = key <= limit
                if tl.max(passes.to(tl.int32)) > 0:
                    passes = passes_filter(passes, query, slot, eligible)
                    if is_copy:  # A copy is passed over if the query probes its home.
                        home = tl.load(
                            lists.homes + first - lists.first_copy + row, inside, other=0
                        )
                        to_home = tl.load(
                            points.keys + query * points.lists + home, passes, other=0
                        )
                        passes &= to_home > tl.load(state + THRESHOLD)
                    _list(passes, query, slot, candidates)
            else:
                if is_filtered(eligible):  # noqa: SIM102
                    if tl.max((key <= limit).to(tl.int32)) > 0:
                        passes = passes_filter(key <= limit, query, slot, eligible)
                        key = tl.where(passes, key, float("inf"))
                        upper = tl.where(passes, upper, float("inf"))
                least_keys = tl.minimum(least_keys, key)
                least_uppers = tl.minimum(least_uppers, upper)

        if DEFERS:
            tl.debug_barrier()  # Or the compiler would keep what is loaded again here.
            member = _item(nth, stage, table, points, lists, work, QUERIES)[1]
            query = tl.maximum(member, 0).to(tl.int64)
            state = work.state + query * STATE
            shared, shared_error, _, _ = _around(centre, query, points, lists, work.margin, METRIC)
            least_keys += shared - shared_error
            least_uppers += shared + shared_error
            limit = tl.minimum(tl.load(state + LIMIT, member >= 0, other=-float("inf")), _LARGEST)
        if not LISTS_CANDIDATES:
            if points.lists > 0:
                least = tl.min(least_keys, 0)[None, :]
                bits = sortable(least.to(tl.int32, bitcast=True))
                tl.atomic_min(
                    work.hits + query * points.lists + centre, bits, least <= limit, sem="relaxed"
                )
            # Copies set no limit, because a row and its copy would count twice.
            if not is_copy:
                bucket = (start * SIDE + chunk * _ROWS + tl.arange(0, _ROWS)[:, None]) & (
                    work.bucket_count - 1
                )
                buckets = work.buckets + query * work.bucket_count + bucket
                uppers = sortable(least_uppers.to(tl.int32, bitcast=True))
                tl.atomic_min(buckets, uppers, least_uppers <= limit, sem="relaxed")
