"""The scan: a tile of a list's rows times a tile of its queries, on int8 tensor cores.

The queries were rounded once, around the origin. A row's key is then the query's key to the centre,
plus terms of the row's own, less twice the product of the two sets of codes.
"""

import triton
import triton.language as tl

from fjlt_kernels import _layouts
from fjlt_kernels.triton import eligibility
from fjlt_kernels.triton.decode import scan_step, scanned_bytes, trailers
from fjlt_kernels.triton.eligibility import admits
from fjlt_kernels.triton.numbers import byte_dot, sortable
from fjlt_kernels.triton.route import (
    COARSE_ERROR,
    CODE_SUM,
    NOTES,
    SQUARES,
    STEP,
    bit_distances,
    ip_bonus,
    route_error,
)
from fjlt_kernels.triton.start import SCAN_LIMIT, THRESHOLD

_BLOCK = tl.constexpr(_layouts.BLOCK)
_CODE_BLOCK = tl.constexpr(_layouts.CODE_BLOCK)
_ZERO = tl.constexpr(_layouts.ZERO)


@triton.jit
def _dots(
    codes: tl.tensor, blocks_left: tl.tensor, queries: tl.tensor, width: tl.tensor, sums: tl.tensor
) -> tl.tensor:
    """Whole blocks are read as they lie, and fall into rows on their way to the tensor cores."""
    BLOCKS: tl.constexpr = sums.shape[0] // _BLOCK
    DEPTH: tl.constexpr = 64 if sums.dtype == tl.int32 else 16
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
    DEPTH: tl.constexpr = 64 if sums.dtype == tl.int32 else 16
    for first in range(0, width, DEPTH):
        depth = first + tl.arange(0, DEPTH)[:, None]
        asked = tl.load(queries + depth, depth < width, other=0)
        sums = byte_dot(scanned_bytes(rows, real, first, dim, DEPTH, BITS), asked, sums)
    return sums


@triton.jit
def _around(
    centre: tl.tensor,
    query: tl.tensor,
    notes: tl.tensor,
    keys: tl.tensor,
    spreads: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    width: tl.tensor,
    margin: tl.tensor,
    rounding: tl.tensor,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """For rows coded around a centre, or each around its own: the queries' keys to it; and the terms of
    the bound on a row's key, which are alone, times its error, and times its norm."""
    noted = notes + query * NOTES
    squares = tl.load(noted + SQUARES)
    reach = tl.sqrt(squares)
    if keys is None:
        base = tl.zeros_like(squares) if METRIC == "ip" else squares
        base_error = rounding * base
    else:
        theirs = notes + (count + centre) * NOTES
        base = tl.load(keys + query * lists + centre)
        base_error = route_error(noted, theirs, rounding, METRIC)
        if METRIC == "ip":
            bonus = ip_bonus(squares, tl.load(spreads + centre), width)
            base += bonus
            base_error += rounding * bonus
        else:
            reach = reach + tl.sqrt(tl.load(theirs + SQUARES))
    to_centre = reach if METRIC == "ip" else tl.sqrt(tl.maximum(base + base_error, 0))
    coarse = tl.load(noted + COARSE_ERROR)
    return (
        base,
        margin * base_error,
        2 * margin * (to_centre + coarse),
        2 * margin * (coarse + rounding * reach),
    )


@triton.jit(
    do_not_specialize=[
        *(
            "member_counts",
            "count",
            "lists",
            "groups",
            "blocks",
            "scanned",
            "first_copy",
            "row_parts",
            "query_parts",
            "bucket_bits",
            "room",
        ),
        *eligibility.VARYING,
    ]
)
def scan_kernel(
    planes: tl.tensor,
    notes: tl.tensor,
    state: tl.tensor,
    keys: tl.tensor,
    members: tl.tensor,
    member_counts: tl.tensor,
    offsets: tl.tensor,
    homes: tl.tensor,
    spreads: tl.tensor,
    codes: tl.tensor,
    stats: tl.tensor,
    centre_dots: tl.tensor,
    slots: tl.tensor,
    buckets: tl.tensor,
    survivor_counts: tl.tensor,
    survivor_slots: tl.tensor,
    survivor_keys: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    groups: tl.tensor,
    blocks: tl.tensor,
    scanned: tl.tensor,
    first_copy: tl.tensor,
    width: tl.tensor,
    row_parts: tl.tensor,
    query_parts: tl.tensor,
    bucket_bits: tl.tensor,
    room: tl.tensor,
    margin: tl.tensor,
    rounding: tl.tensor,
    dim: tl.tensor,
    row_words: tl.tensor,
    row_scale: tl.tensor,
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
    INT8: tl.constexpr,
    ROWS: tl.constexpr,
    QUERIES: tl.constexpr,
) -> None:
    """A program takes every few tiles of one list, or of one group of a flat table, where it reads the
    first `scanned` blocks. Uppers go to `buckets`, and rows within the limit to the survivors.

    With BITS, `codes` are the packed rows themselves, which are found by slot.
    """
    SIDE: tl.constexpr = _CODE_BLOCK if METRIC == "hamming" else _BLOCK
    run = tl.program_id(0) // (row_parts * query_parts)
    if keys is None:
        centre = 0
        joined = count // groups
        begin = run * (blocks // groups)
        end = begin + scanned
    else:
        centre = (run % lists).to(tl.int64)  # The runs past the lists are their copies.
        joined = tl.load(member_counts + centre)
        begin = tl.load(offsets + run)
        end = tl.load(offsets + run + 1)
    begin += tl.program_id(0) // query_parts % row_parts * (ROWS // SIDE)
    joined = tl.where(begin < end, joined, 0)

    for start in range(tl.program_id(0) % query_parts * QUERIES, joined, query_parts * QUERIES):
        member = start + tl.arange(0, QUERIES)[None, :]
        if keys is None:
            query = (run * joined + tl.minimum(member, joined - 1)).to(tl.int64)
        else:
            query = tl.load(members + centre * count + member, member < joined, other=0).to(
                tl.int64
            )
        limit = tl.load(state + SCAN_LIMIT * count + query, member < joined, other=-float("inf"))
        if METRIC != "hamming":
            noted = notes + query * NOTES
            if not BITS:
                base, base_error, by_error, by_norm = _around(
                    centre,
                    query,
                    notes,
                    keys,
                    spreads,
                    count,
                    lists,
                    width,
                    margin,
                    rounding,
                    METRIC,
                )
            weight = 2 * tl.load(noted + STEP)
            zero = (tl.load(noted + CODE_SUM) * _ZERO).to(tl.int32 if INT8 else tl.float32)

        last = tl.where(tl.max(limit) > -float("inf"), end, begin)
        for block in range(begin, last, row_parts * (ROWS // SIDE)):
            wide_block = tl.cast(block, tl.int64)
            position = wide_block * SIDE + tl.arange(0, ROWS)[:, None]
            inside = position < end.to(tl.int64) * SIDE
            slot = tl.load(slots + position, inside, other=-1)
            sums = tl.zeros((ROWS, QUERIES), tl.int32 if INT8 else tl.float32)
            if METRIC == "hamming":
                real = tl.where(inside, position, 0)
                rows = codes + real // SIDE * width * SIDE + real % SIDE
                estimate = bit_distances(rows, planes + query * width, SIDE, width, sums)
                bound = tl.zeros((1, 1), tl.float32)
            else:
                if BITS:
                    rows = codes + slot.to(tl.int64) * row_words
                    sums = _packed_dots(
                        rows, slot >= 0, planes + query * 2 * width, dim, width, sums, BITS
                    )
                    step, norm, error, theirs = trailers(rows, slot >= 0, dim, BITS)
                    step = scan_step(step * row_scale, BITS)
                    norm *= row_scale
                    error *= row_scale
                    base, base_error, by_error, by_norm = _around(
                        tl.minimum(theirs, lists - 1),
                        query,
                        notes,
                        keys,
                        spreads,
                        count,
                        lists,
                        width,
                        margin,
                        rounding,
                        METRIC,
                    )
                else:
                    own_codes = codes + wide_block * SIDE * width
                    sums = _dots(own_codes, end - block, planes + query * 2 * width, width, sums)
                    own = stats + position // SIDE * (3 * SIDE) + position % SIDE
                    norm = tl.load(own, slot >= 0, other=0)
                    step = tl.load(own + SIDE, inside, other=0)
                    error = tl.load(own + 2 * SIDE, inside, other=0)
                estimate = base - weight * step * (sums - zero).to(tl.float32)
                bound = base_error + by_norm * norm + by_error * error
                if METRIC != "ip":
                    estimate += norm * norm + 2 * tl.load(centre_dots + position, inside, other=0)
                    bound += margin * rounding * norm * norm
            key = estimate - bound
            passes = (key <= limit) & (slot >= 0)
            if tl.max(passes.to(tl.int32)) > 0:
                passes = admits(
                    passes,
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
                if homes is not None:
                    copied = inside & (position >= first_copy)
                    home = tl.load(homes + position - first_copy, copied, other=0)
                    to_home = tl.load(
                        keys + query * lists + home, passes & copied, other=float("inf")
                    )
                    passes = passes & (to_home > tl.load(state + THRESHOLD * count + query))
                if buckets is not None:
                    bucket = (
                        (slot.to(tl.uint32) * 0x61C88647) >> (32 - bucket_bits).to(tl.uint32)
                    ).to(tl.int32)
                    upper = sortable((estimate + bound).to(tl.int32, bitcast=True))
                    tl.atomic_min(
                        buckets + (query << bucket_bits) + bucket, upper, passes, sem="relaxed"
                    )
                if survivor_counts is not None:
                    # Each row claims its own place. One atomic for a whole column would be wrong on
                    # Triton 3.4, which hands its result to only one of the warps that share it.
                    counts = survivor_counts + tl.broadcast_to(query, (ROWS, QUERIES))
                    place = tl.atomic_add(counts, 1, passes, sem="relaxed")
                    fits = passes & (place < room)
                    tl.store(survivor_slots + query * room + place, slot, fits)
                    tl.store(survivor_keys + query * room + place, key, fits)
