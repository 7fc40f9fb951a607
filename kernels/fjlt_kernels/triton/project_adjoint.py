"""D·H·Pᵀ, in one pass over the output. `blocks.py` explains how a wide row is cut.

Nothing is scattered: each column of P gathers its own entries, so the sums have a fixed order. Threads
work in step, and the columns differ in their numbers of entries. So they are sorted by that number, and
are summed in a few slabs, each for as long as its fullest column needs.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import padded_width
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.blocks import (
    MOST_BYTES,
    TOP_BIT,
    Blocks,
    blocks_of,
    for_block,
    gathered,
    repeated,
    with_signs,
)
from fjlt_kernels.triton.hadamard import butterflies
from fjlt_kernels.triton.launch import Prepared, cdiv
from fjlt_kernels.triton.numbers import load_sums, store_rounded

_MOST_SLABS = 8  # With more, a thread would have less than a column of each.
_EVEN_LOAD = 16  # entries of a column on average, from which the columns differ little


class _Diagonals(NamedTuple):
    """P in the jagged diagonal format. The columns, taken within a block, are ranked with the fullest first.
    Diagonal j holds the j-th `depth` entries of each column that has so many, padded with zeros."""

    starts: Tensor  # of each diagonal, in units of `depth` entries
    ranks: Tensor  # of each column
    sources: Tensor  # the output of each entry
    columns: Tensor  # the whole column of each entry, only if a row has several blocks
    values: Tensor


def diagonals_of(columns: Tensor, values: Tensor, blocks: Blocks, depth: int) -> _Diagonals:
    block, count = 1 << blocks.bits, columns.numel()
    steps = torch.arange(max(block, count + depth) + 1, device=columns.device)
    lanes, order = (columns.flatten().long() & (block - 1)).sort(stable=True)
    edges = torch.searchsorted(lanes, steps[: block + 1])
    minus_loads, fullest = (edges[:-1] - edges[1:]).sort(stable=True)
    ranks = fullest.argsort()
    lengths = torch.searchsorted(minus_loads, -steps[: count + depth : depth])
    starts = torch.cat([steps[:1], lengths.cumsum(0)])
    within = steps[:count] - edges[lanes]
    places = (starts[within // depth] + ranks[lanes]) * depth + within % depth

    def placed(each: Tensor) -> Tensor:
        return each.new_zeros(count + (depth - 1) * min(block, count)).index_copy_(0, places, each)

    sources = placed((order // columns.shape[1]).int())
    whole = placed(columns.flatten()[order] & ~TOP_BIT) if blocks.each_row > 1 else sources
    return _Diagonals(starts.int(), ranks.int(), sources, whole, placed(values.flatten()[order]))


@triton.jit
def _add_each(total: tl.tensor, terms: tl.tensor) -> tl.tensor:
    """total + terms.sum(1), for two or four terms. Added one by one, each fuses with its product."""
    terms = tl.permute(terms, (0, 2, 1))
    if terms.shape[2] == 4:
        terms, odd = tl.split(tl.reshape(terms, (terms.shape[0], terms.shape[1], 2, 2)))
        one, other = tl.split(odd)
        total = total + one + other
    one, other = tl.split(terms)
    return total + one + other


@triton.jit
def _slab(
    y: tl.tensor,
    starts: tl.tensor,
    sources: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    first: tl.tensor,
    top_bit: tl.tensor,
    ROWS: tl.constexpr,
    FIRST_RANK: tl.constexpr,
    RANKS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDE: tl.constexpr,
) -> tl.tensor:
    """The interleaved sums of the columns of these ranks. `y` is interleaved too, or a row's address."""
    total = tl.zeros((RANKS, ROWS), values.dtype.element_ty)
    start, end = tl.load(starts), tl.load(starts + 1)
    while end - start > FIRST_RANK:
        # A thread has whole columns, so that no sum crosses threads.
        at = tl.max_contiguous(tl.arange(0, RANKS * DEPTH), DEPTH)
        real = at < (end - start - FIRST_RANK) * DEPTH
        places = (start + FIRST_RANK) * DEPTH
        picks = tl.load(sources + places + at, real, other=0)
        weights = tl.load(values + places + at, real, other=0)
        if WIDE:
            weights = for_block(
                weights, tl.load(columns + places + at, real, other=0), first, top_bit
            )
        given = tl.load(y + picks).to(total.dtype) if y.dtype.is_ptr() else gathered(y, picks, ROWS)
        total = _add_each(
            total, tl.reshape(given * repeated(weights, ROWS, 0), (RANKS, DEPTH, ROWS))
        )
        starts += 1
        start, end = end, tl.load(starts + 1)
    return tl.reshape(total, (RANKS * ROWS,))


@triton.jit
def _load_interleaved(
    y: tl.tensor,
    top: tl.tensor,
    rows: tl.tensor,
    outputs: tl.tensor,
    ROWS: tl.constexpr,
    HELD: tl.constexpr,
) -> tl.tensor:
    """A thread takes one output of all the rows, so that it can put them in shared memory with one store."""
    output = tl.max_contiguous(tl.arange(0, HELD), 1)
    own = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(ROWS):
        own += (load_sums(y + tl.minimum(top + i, rows - 1) * outputs + output, output < outputs),)
    if ROWS == 4:
        own = tl.join(own[0], own[2]), tl.join(own[1], own[3])
    return tl.reshape(own[0] if ROWS == 1 else tl.join(own[0], own[1]), (HELD * ROWS,))


@triton.jit
def end_to_end(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.reshape(tl.trans(tl.join(low, high)), (2 * low.numel,))


@triton.jit(do_not_specialize=["rows", "blocks", "top_bit"])
def adjoint_kernel(
    y: tl.tensor,
    signs: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    starts: tl.tensor,
    ranks: tl.tensor,
    sources: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    blocks: tl.tensor,
    top_bit: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    HELD: tl.constexpr,
    SLABS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Writes one block of out[r] = D·H·Pᵀ·y[r], for a few rows.

    `y` is (rows, outputs), and `out` is (rows, width). The five tensors of P are those of `_Diagonals`.
    The program holds HELD numbers of each row of `y`. If that is 0, it reads them from memory.
    """
    BLOCK: tl.constexpr = 1 << BITS
    RANKS: tl.constexpr = BLOCK // SLABS
    top = (tl.program_id(0) // (blocks if WIDE else 1)).to(tl.int64) * ROWS
    row = top + tl.arange(0, ROWS)[:, None]
    first = tl.program_id(0) % blocks * BLOCK if WIDE else 0
    given = _load_interleaved(y, top, rows, outputs, ROWS, HELD) if HELD else y + top * outputs
    slabs = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(SLABS):
        slabs += (
            _slab(
                given,
                starts,
                sources,
                columns,
                values,
                first,
                top_bit,
                ROWS,
                i * RANKS,
                RANKS,
                DEPTH,
                WIDE,
            ),
        )
    for i in tl.static_range(SLABS - 1):
        slabs += (end_to_end(slabs[2 * i], slabs[2 * i + 1]),)
    spread = gathered(
        slabs[2 * SLABS - 2],
        tl.load(ranks + tl.max_contiguous(tl.arange(0, BLOCK), 4 // ROWS)),
        ROWS,
    )
    result = butterflies(tl.trans(tl.reshape(spread, (BLOCK, ROWS))), ROWS, BITS)
    at = first + tl.arange(0, BLOCK)[None, :]
    result = with_signs(result, signs, first, width, out.dtype.element_ty)
    store_rounded(out + row * width + at, result, (row < rows) & (at < width))


def _plan(
    columns: Tensor, values: Tensor, width: int, dtype: torch.dtype
) -> tuple[Blocks, Prepared]:
    outputs, sums = columns.shape[0], torch.promote_types(dtype, torch.float32)
    held = padded_width(outputs)
    blocks = blocks_of(
        width, columns.numel(), sums.itemsize, MOST_BYTES // 4 // (held * sums.itemsize)
    )
    block = 1 << blocks.bits
    load = padded_width(columns.numel()) // block
    slabs = max(1, min(_MOST_SLABS // (2 if load >= _EVEN_LOAD else 1), block // 32))
    fits = held * sums.itemsize <= min(MOST_BYTES // 2, 4096 * blocks.warps)
    depth = min(16 // sums.itemsize, max(2, load))
    diagonals = diagonals_of(columns, values.to(sums), blocks, depth)
    sizes = width, outputs, blocks.each_row, TOP_BIT
    constants = blocks.rows, blocks.bits, held if fits else 0, slabs, depth, blocks.each_row > 1
    return blocks, Prepared(adjoint_kernel, (*diagonals, *sizes, *constants), blocks.warps)


def adjoint(y: Tensor, signs: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    rows, dtype = y.shape[0], y.dtype
    blocks, kernel = plans.kept(
        (columns, values),
        ("adjoint", width, dtype is torch.float64),
        lambda: _plan(columns, values, width, dtype),
    )
    out = y.new_empty(rows, width)
    kernel.launch(cdiv(rows, blocks.rows) * blocks.each_row, y, signs, out, rows)
    return out
