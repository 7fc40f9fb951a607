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
from fjlt_kernels._tensors import full_precision
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.hadamard import TILE_BYTES, bits_of, butterflies
from fjlt_kernels.triton.launch import has_int8_dot, launch
from fjlt_kernels.triton.numbers import count_bits, load_sums, store_rounded

_BUSY = 1024  # programs that fill any card
_MOST_WIDTH = 2**14  # of a row that one program holds
_MOST_ENTRIES = 2**15  # of P, in one gather
_FEWEST_DENSE_ROWS = 512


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
    share = tl.program_id(0) % runs
    present = (row < rows)[:, None]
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


@triton.jit
def _picks(
    columns: tl.tensor, real: tl.tensor, BITS: tl.constexpr, SCHEDULED: tl.constexpr
) -> tl.tensor:
    picks = tl.load(columns, real, other=0)
    return picks if SCHEDULED else picks & ((1 << BITS) - 1)


@triton.jit(do_not_specialize=["rows", "each"])
def project_rows_kernel(
    x: tl.tensor,
    signs: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    each: tl.tensor,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
    FOURS: tl.constexpr,
    BITS: tl.constexpr,
    ALL_OUTPUTS: tl.constexpr,
    ALL_FOURS: tl.constexpr,
    SCHEDULED: tl.constexpr,
) -> None:
    """For a row and a P that fit one program. A thread has whole outputs, and keeps their entries in
    registers over `each` rows, or with no `each` serves one. A scheduled P is (fours, outputs, 4)."""
    four = tl.arange(0, ALL_FOURS)[:, None]
    pair = tl.arange(0, 4 * ALL_OUTPUTS)[None, :]
    places = (
        four * (4 * OUTPUTS) + pair if SCHEDULED else four * 4 + pair // 4 * (4 * FOURS) + pair % 4
    )
    places = tl.max_contiguous(
        tl.multiple_of(tl.reshape(places, (ALL_FOURS * ALL_OUTPUTS * 4,)), 4), 4
    )
    real = tl.reshape((four < FOURS) & (pair < 4 * OUTPUTS), places.shape)
    if each is not None:
        picks = _picks(columns + places, real, BITS, SCHEDULED)
        weights = tl.load(values + places, real, other=0)
    at = tl.arange(0, 1 << BITS)
    # Four signs share a load, and each goes to the top bit of a word.
    fours = tl.arange(0, 1 << (BITS - 2))
    bits = tl.load(signs + (fours >> 1), fours * 4 < WIDTH, other=0).to(tl.int32) << (
        28 - 4 * (fours & 1)
    )
    flips = tl.reshape(bits[:, None] << (3 - tl.arange(0, 4))[None, :], (1 << BITS,)) & -(2**31)
    output = tl.arange(0, ALL_OUTPUTS)
    first = tl.program_id(0).to(tl.int64) * (1 if each is None else each)
    count = 1 if each is None else tl.minimum(each, rows - first).to(tl.int32)
    coming = tl.load(x + first * WIDTH + at, at < WIDTH, other=0)
    for done in range(count):
        row = (coming.to(tl.float32).to(tl.int32, bitcast=True) ^ flips).to(
            tl.float32, bitcast=True
        )
        if each is not None:  # The next row arrives under this one's work.
            coming = tl.load(
                x + (first + tl.minimum(done + 1, count - 1)) * WIDTH + at, at < WIDTH, other=0
            )
        mixed = tl.reshape(butterflies(row[None, :], 1, BITS), (1 << BITS,))
        if each is None:
            picks = _picks(columns + places, real, BITS, SCHEDULED)
        picked = tl.gather(mixed, picks, 0)
        if each is None:
            weights = tl.load(values + places, real, other=0)
        terms = tl.reshape(picked * weights, (ALL_FOURS, ALL_OUTPUTS, 4))
        store_rounded(
            out + (first + done) * OUTPUTS + output, tl.sum(tl.sum(terms, 0), 1), output < OUTPUTS
        )


@triton.jit(do_not_specialize=["rows", "blocks"])
def adjoint_kernel(
    y: tl.tensor,
    signs: tl.tensor,
    starts: tl.tensor,
    order: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    entries: tl.tensor,
    blocks: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Writes one block of a few rows. `order` sorts P by column within a block, so each column
    gathers its own entries, and nothing is scattered."""
    BLOCK: tl.constexpr = 1 << BITS
    row = (tl.program_id(0) // blocks).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    first = tl.program_id(0) % blocks * BLOCK
    present = (row < rows)[:, None]
    lane = tl.arange(0, BLOCK)
    entry = tl.load(starts + lane)
    end = tl.load(starts + lane + 1)
    spread = tl.zeros((ROWS, BLOCK), values.dtype.element_ty)
    for _ in range(tl.max(end - entry)):
        real = entry < end
        place = tl.load(order + entry, real, other=0)
        source = place // entries
        weights = tl.load(values + place, real, other=0)
        if WIDE:
            weights = _for_block(weights, tl.load(columns + place, real, other=0), first)
        given = load_sums(y + row[:, None] * outputs + source[None, :], present & real[None, :])
        spread += given * weights[None, :]
        entry += 1
    at = first + lane
    result = _with_signs(butterflies(spread, ROWS, BITS), signs, at, at < width)
    store_rounded(out + row[:, None] * width + at[None, :], result, present & (at < width)[None, :])


def _forward_in_blocks(x: Tensor, signs: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    rows, width = x.shape
    outputs, entries = columns.shape
    tile = TILE_BYTES // values.itemsize
    block = min(padded_width(width), tile)
    each = min(8, max(1, tile // 2 // block))
    blocks = triton.cdiv(width, block)
    groups = triton.cdiv(rows, each)
    across = min(32, padded_width(entries))
    run = triton.cdiv(blocks, max(1, _BUSY // max(1, groups)))
    runs = triton.cdiv(blocks, run)
    shape = (rows, outputs) if runs == 1 else (rows, runs, outputs)
    out = x.new_empty(shape, dtype=x.dtype if blocks == 1 else values.dtype)
    launch(
        project_kernel,
        groups * runs,
        x,
        signs=signs,
        columns=columns,
        values=values,
        out=out,
        rows=rows,
        width=width,
        outputs=outputs,
        entries=entries,
        runs=runs,
        run=run,
        ROWS=each,
        BITS=bits_of(block),
        OUTPUTS=tile // 2 // (each * across),
        ENTRIES=across,
        WIDE=blocks > 1,
        num_warps=8,
        num_stages=1,
    )
    return (out if runs == 1 else out.sum(1)).to(x.dtype)


def _forward(x: Tensor, signs: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    rows, width = x.shape
    outputs, entries = columns.shape
    padded = padded_width(width)
    all_outputs = padded_width(outputs)
    all_entries = all_outputs * padded_width(entries)
    fits = (
        512 <= padded <= _MOST_WIDTH
        and all_entries <= _MOST_ENTRIES
        and entries % 4 == 0
        and outputs > 16
    )
    if not fits or x.dtype == torch.float64:
        return _forward_in_blocks(x, signs, columns, values)
    scheduled = plans.scheduled(columns, values, padded)
    resident = all_entries <= _MOST_ENTRIES // 2 and padded <= _MOST_WIDTH // 4
    each = min(32, triton.cdiv(rows, _BUSY // 2)) if resident and rows else 1
    out = x.new_empty((rows, outputs))
    launch(
        project_rows_kernel,
        triton.cdiv(rows, each),
        x,
        signs,
        *(scheduled or (columns, values)),
        out=out,
        rows=rows,
        each=each if resident else None,
        WIDTH=width,
        OUTPUTS=outputs,
        FOURS=entries // 4,
        BITS=bits_of(padded),
        ALL_OUTPUTS=all_outputs,
        ALL_FOURS=padded_width(entries // 4),
        SCHEDULED=scheduled is not None,
        num_warps=max(2, all_entries // 2048, padded // 1024),
        num_stages=1,
    )
    return out


def _adjoint(y: Tensor, signs: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    tile = TILE_BYTES // values.itemsize // 2
    block = min(padded_width(width), tile)
    each = min(8, tile // block)
    blocks = triton.cdiv(width, block)
    starts, order = plans.by_column(columns, block)
    out = y.new_empty((len(y), width))
    launch(
        adjoint_kernel,
        triton.cdiv(len(y), each) * blocks,
        y,
        signs=signs,
        starts=starts,
        order=order,
        columns=columns,
        values=values,
        out=out,
        rows=len(y),
        width=width,
        outputs=columns.shape[0],
        entries=columns.shape[1],
        blocks=blocks,
        ROWS=each,
        BITS=bits_of(block),
        WIDE=blocks > 1,
        num_warps=8,
        num_stages=1,
    )
    return out


def dense_is_cheaper(width: int, outputs: int, entries: int) -> bool:
    """An A100 makes 256 half-precision multiply-adds in the time of one warp instruction. The count of
    those is fitted to `make gpu-cost`. A matrix takes at most 2 MB."""
    padded = padded_width(width)
    instructions = (1.6 * padded * bits_of(padded) + 2.5 * outputs * entries) / 32
    return width * outputs <= min(2**20, 256 * instructions)


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    if (
        x.shape[1] != (len(columns) if adjoint else in_features)
        or values.shape != columns.shape
        or 8 * len(signs) < in_features
    ):
        raise ValueError("the shapes of x, signs, columns and values do not agree")
    signs = signs.contiguous()
    columns = columns.contiguous()
    values = values.to(torch.promote_types(x.dtype, torch.float32)).contiguous()
    has_cores = has_int8_dot(x.device) or x.dtype == torch.float16
    if (
        x.itemsize == 2
        and has_cores
        and len(x) >= _FEWEST_DENSE_ROWS
        and dense_is_cheaper(in_features, *columns.shape)
    ):

        def make() -> Tensor:
            eye = torch.eye(min(in_features, len(columns)), dtype=values.dtype, device=x.device)
            if len(columns) <= in_features:
                return _adjoint(eye, signs, columns, values, in_features).to(x.dtype)
            return _forward(eye, signs, columns, values).T.to(x.dtype)

        matrix = plans.kept(
            (columns, values, signs), ("dense", in_features, x.dtype), make, optional=True
        )
        if matrix is not None:
            with full_precision(x.device):
                return x @ (matrix if adjoint else matrix.T)
    return (
        _adjoint(x, signs, columns, values, in_features)
        if adjoint
        else _forward(x, signs, columns, values)
    )
