"""P·H·D and its transpose, each with one pass over the wide side, at any width.

H is the Kronecker product of a transform across blocks and one inside them. So entry c of H·x is
the sum, over blocks, of ± entry c % block of the block's own transform, with the sign given by the
parity of c & the block's first index. Only the entries that P reads are summed.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import padded_width
from fjlt_kernels.triton.hadamard import TILE_BYTES, bits_of, butterflies
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.numbers import count_bits, load_sums, store_rounded

_BUSY = 1024  # programs that fill any card


@triton.jit
def _with_signs(x: tl.tensor, signs: tl.tensor, at: tl.tensor, inside: tl.tensor) -> tl.tensor:
    flipped = (tl.load(signs + (at >> 3), inside, other=0).to(tl.int32) >> (at & 7)) & 1
    return tl.where(flipped[None, :] != 0, -x, x)


@triton.jit
def _for_block(weights: tl.tensor, columns: tl.tensor, first: tl.tensor) -> tl.tensor:
    return tl.where((count_bits(columns & first) & 1) != 0, -weights, weights)


@triton.jit(do_not_specialize=["rows", "runs", "run"])
def project_kernel(
    x: tl.tensor,
    signs: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    entries: tl.tensor,
    runs: tl.tensor,
    run: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ENTRIES: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Sums `run` blocks of a few rows into their place in `out`, of shape (rows, runs, outputs)."""
    BLOCK: tl.constexpr = 1 << BITS
    row = (tl.program_id(0) // runs).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    share, present = tl.program_id(0) % runs, (row < rows)[:, None]
    begin = share * run * BLOCK
    for first in range(begin, tl.minimum(begin + run * BLOCK, width), BLOCK):
        at = first + tl.arange(0, BLOCK)
        block = load_sums(x + row[:, None] * width + at[None, :], present & (at < width)[None, :])
        mixed = butterflies(_with_signs(block, signs, at, at < width), ROWS, BITS)
        # Flat, since a gather along a row is compiled to shuffles in one warp, not shared memory.
        mixed = tl.reshape(mixed, (ROWS * BLOCK,))
        for top in range(0, outputs, OUTPUTS):
            flat = tl.arange(0, OUTPUTS * ENTRIES)
            output = top + flat // ENTRIES
            terms = tl.zeros((ROWS, OUTPUTS * ENTRIES), mixed.dtype)
            for left in range(0, entries, ENTRIES):
                entry = left + flat % ENTRIES
                real = (output < outputs) & (entry < entries)
                column = tl.load(columns + output * entries + entry, real, other=0)
                weights = tl.load(values + output * entries + entry, real, other=0)
                if WIDE:
                    weights = _for_block(weights, column, first)
                picks = tl.arange(0, ROWS)[:, None] * BLOCK + (column & (BLOCK - 1))[None, :]
                picked = tl.gather(mixed, tl.reshape(picks, (ROWS * OUTPUTS * ENTRIES,)), 0)
                terms += tl.reshape(picked, terms.shape) * weights[None, :]
            total = tl.sum(tl.reshape(terms, (ROWS, OUTPUTS, ENTRIES)), 2)
            place = top + tl.arange(0, OUTPUTS)
            target = out + (row[:, None] * runs + share) * outputs + place[None, :]
            wanted = present & (place < outputs)[None, :]
            if WIDE:
                if first > begin:
                    total += tl.load(target, wanted, other=0)
                tl.debug_barrier()  # Several threads may read what one of them writes.
            store_rounded(target, total, wanted)
        if WIDE:
            tl.debug_barrier()


@triton.jit(do_not_specialize=["rows", "blocks"])
def adjoint_kernel(
    y: tl.tensor,
    signs: tl.tensor,
    starts: tl.tensor,
    sources: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    blocks: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Writes one block of a few rows. P comes sorted by column within a block, so each column
    gathers its own entries, and nothing is scattered."""
    BLOCK: tl.constexpr = 1 << BITS
    row = (tl.program_id(0) // blocks).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    first, present = tl.program_id(0) % blocks * BLOCK, (row < rows)[:, None]
    lane = tl.arange(0, BLOCK)
    entry, end = tl.load(starts + lane), tl.load(starts + lane + 1)
    spread = tl.zeros((ROWS, BLOCK), values.dtype.element_ty)
    for _ in range(tl.max(end - entry)):
        real = entry < end
        source = tl.load(sources + entry, real, other=0)
        weights = tl.load(values + entry, real, other=0)
        if WIDE:
            weights = _for_block(weights, tl.load(columns + entry, real, other=0), first)
        given = load_sums(y + row[:, None] * outputs + source[None, :], present & real[None, :])
        spread += given * weights[None, :]
        entry += 1
    at = first + lane
    result = _with_signs(butterflies(spread, ROWS, BITS), signs, at, at < width)
    store_rounded(out + row[:, None] * width + at[None, :], result, present & (at < width)[None, :])


def _forward(x: Tensor, signs: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    (rows, width), (outputs, entries) = x.shape, columns.shape
    tile = TILE_BYTES // values.itemsize
    block = min(padded_width(width), tile)
    each, blocks = min(8, max(1, tile // 2 // block)), triton.cdiv(width, block)
    groups, across = triton.cdiv(rows, each), min(32, padded_width(entries))
    run = triton.cdiv(blocks, max(1, _BUSY // max(1, groups)))
    runs = triton.cdiv(blocks, run)
    out = x.new_empty((rows, outputs) if runs == 1 else (rows, runs, outputs))
    out = out if blocks == 1 else torch.empty_like(out, dtype=values.dtype)
    launch(
        project_kernel,
        groups * runs,
        *(x, signs, columns, values, out, rows, width, outputs, entries, runs, run),
        ROWS=each,
        BITS=bits_of(block),
        OUTPUTS=tile // 2 // (each * across),
        ENTRIES=across,
        WIDE=blocks > 1,
        num_warps=8,
        num_stages=1,
    )
    return (out if runs == 1 else out.sum(1)).to(x.dtype)


def _adjoint(y: Tensor, signs: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    tile = TILE_BYTES // values.itemsize // 2
    block = min(padded_width(width), tile)
    each, blocks = min(8, tile // block), triton.cdiv(width, block)
    lanes, order = (columns.flatten() & (block - 1)).sort(stable=True)
    edges = torch.arange(block + 1, dtype=torch.int32, device=y.device)
    starts = torch.searchsorted(lanes, edges, out_int32=True)
    by_lane = (order // columns.shape[1]).int(), columns.flatten()[order], values.flatten()[order]
    out = y.new_empty((len(y), width))
    launch(
        adjoint_kernel,
        triton.cdiv(len(y), each) * blocks,
        *(y, signs, starts, *by_lane, out, len(y), width, len(columns), blocks),
        ROWS=each,
        BITS=bits_of(block),
        WIDE=blocks > 1,
        num_warps=8,
        num_stages=1,
    )
    return out


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    if (
        x.shape[1] != (len(columns) if adjoint else in_features)
        or values.shape != columns.shape
        or 8 * len(signs) < in_features
    ):
        raise ValueError("the shapes of x, signs, columns and values do not agree")
    values = values.to(torch.promote_types(x.dtype, torch.float32)).contiguous()
    drawn = signs.contiguous(), columns.contiguous(), values
    return _adjoint(x, *drawn, in_features) if adjoint else _forward(x, *drawn)
