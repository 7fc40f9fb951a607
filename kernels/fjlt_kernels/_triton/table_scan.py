"""The probe's inner loop: 16 queries against one cell, as an int8 product with a fused top-k."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import tables
from fjlt_kernels._triton.launch import has_int8_dot, launch
from fjlt_kernels._triton.numbers import nearest_whole
from fjlt_kernels._triton.quantise import BLOCK, LEAST_STEP, ZERO, residual_sizes, residuals
from fjlt_kernels._triton.shortlist import (
    KEEP,
    LOWEST,
    NOTHING,
    QUERIES,
    empty_lists,
    group_by_cell,
    insert,
    is_entry,
    next_round,
    read_tile,
)

_QUERY_NORM = tl.constexpr(tables.QUERY_NORM)


@triton.jit
def _sortable(bits: tl.tensor) -> tl.tensor:
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def _dots(
    points: tl.tensor,
    centre: tl.tensor,
    inverse_steps: tl.tensor,
    codes: tl.tensor,
    blocks_left: tl.tensor,
    width: tl.tensor,
    BLOCKS: tl.constexpr,
    DEPTH: tl.constexpr,
    INT8: tl.constexpr,
) -> tl.tensor:
    """The queries, discretised around the centre as they are read, times BLOCKS blocks of rows."""
    block = tl.arange(0, BLOCKS)[:, None]
    sums = tl.zeros((QUERIES, BLOCKS * BLOCK), tl.int32 if INT8 else tl.float32)
    for first in range(0, width, DEPTH):
        whole = nearest_whole(residuals(points, centre, first, width, DEPTH) * inverse_steps)
        at = first * BLOCK + tl.arange(0, DEPTH * BLOCK)[None, :]
        inside = (block < blocks_left) & (at < width * BLOCK)
        stored = tl.load(codes + block * (width * BLOCK) + at, inside, other=0).to(tl.int8) - ZERO
        stored = tl.permute(tl.reshape(stored, (BLOCKS, DEPTH // 4, BLOCK, 4)), (1, 3, 0, 2))
        rows = tl.reshape(stored, (DEPTH, BLOCKS * BLOCK))
        if INT8:
            sums = tl.dot(whole.to(tl.int8), rows, sums, out_dtype=tl.int32)
        else:
            sums = tl.dot(whole, rows.to(tl.float32), sums, input_precision="ieee")
    return sums.to(tl.float32)


@triton.jit
def _row_terms(
    stats: tl.tensor,
    position: tl.tensor,
    real: tl.tensor,
    squares: tl.tensor,
    error: tl.tensor,
    rounding: tl.tensor,
) -> tl.tensor:
    """The two squared norms added, the row's step, and the bound on the estimate's error."""
    own = stats + (position // BLOCK).to(tl.int64) * (3 * BLOCK) + position % BLOCK
    norms, errors = tl.load(own, real, other=0), tl.load(own + 2 * BLOCK, real, other=0)
    both = squares + norms * norms
    bounds = 2 * (tl.sqrt(squares) + error) * errors + 2 * error * norms + rounding * both
    return both, tl.load(own + BLOCK, real, other=0), bounds


@triton.jit(do_not_specialize=["probes", "keep"])
def scan_kernel(
    queries: tl.tensor,
    centres: tl.tensor,
    codes: tl.tensor,
    stats: tl.tensor,
    offsets: tl.tensor,
    pairs: tl.tensor,
    tiles: tl.tensor,
    limits: tl.tensor,
    entries: tl.tensor,
    uppers: tl.tensor,
    width: tl.tensor,
    probes: tl.tensor,
    keep: tl.tensor,
    margin: tl.tensor,
    half_root: tl.tensor,
    rounding: tl.tensor,
    BLOCKS: tl.constexpr,
    DEPTH: tl.constexpr,
    INT8: tl.constexpr,
) -> None:
    cell, pair, real = read_tile(pairs, tiles, tl.program_id(0))
    if tl.max(real.to(tl.int32)) == 0:
        return
    points, centre = queries + pair // probes * width, centres + cell * width
    limit = tl.load(limits + pair // probes)[:, None]
    sums, group_norms, _ = residual_sizes(points, centre, width)
    squares, steps = sums[:, None], tl.maximum(group_norms / _QUERY_NORM, LEAST_STEP)[:, None]
    error = half_root * steps
    begin, end = tl.load(offsets + cell), tl.load(offsets + cell + 1)

    after, done = tl.where(real[:, None], LOWEST, NOTHING).to(tl.int64), keep * 0
    while done < keep:
        lists = empty_lists(keep - done)
        for block in range(begin, end, BLOCKS):
            rows = codes + tl.cast(block, tl.int64) * BLOCK * width
            dots = _dots(points, centre, 1 / steps, rows, end - block, width, BLOCKS, DEPTH, INT8)
            position = block * BLOCK + tl.arange(0, BLOCKS * BLOCK)[None, :]
            inside = position < end * BLOCK
            both, row_steps, bounds = _row_terms(stats, position, inside, squares, error, rounding)
            # An absent row's norm is infinite, which makes its key NaN.
            keys = both - 2 * steps * row_steps * dots - margin * bounds
            offered = (_sortable(keys.to(tl.int32, bitcast=True)).to(tl.int64) << 32) | position
            wanted = inside & (keys <= limit) & (offered > after)
            lists = insert(lists, tl.where(wanted, offered, NOTHING))

        found = is_entry(lists)
        lowers = _sortable((lists >> 32).to(tl.int32)).to(tl.float32, bitcast=True)
        spread = _row_terms(stats, lists.to(tl.int32), found, squares, error, rounding)[2]
        place = pair[:, None] * keep + done + tl.arange(0, KEEP)[None, :]
        tl.store(entries + place, lists, found)
        tl.store(uppers + place, lowers + 2 * margin * spread, found)
        after, done = next_round(lists, done, keep)


def scan(
    queries: Tensor,
    centres: Tensor,
    table: tables.Table,
    cells: Tensor,
    limits: Tensor,
    margin: float,
    keep: int,
) -> tuple[Tensor, Tensor]:
    width, probes = queries.shape[1], cells.shape[1]
    entries = queries.new_full((len(cells), probes * keep), NOTHING.value, dtype=torch.int64)
    uppers = queries.new_full(entries.shape, torch.inf)
    pairs, tiles = group_by_cell(cells, len(centres))
    int8 = has_int8_dot(queries.device)
    launch(
        scan_kernel,
        len(tiles),
        *(queries, centres, table.codes, table.stats, table.offsets, pairs, tiles),
        *(limits.contiguous(), entries, uppers, width, probes, keep),
        *(float(margin), width**0.5 / 2, tables.rounding(width)),
        BLOCKS=8 if int8 else 4,
        DEPTH=64 if int8 else 16,
        INT8=int8,
        num_warps=8,
    )
    return entries, uppers
