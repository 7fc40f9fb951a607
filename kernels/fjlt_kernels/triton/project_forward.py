"""P·H·D, in one pass over the input. `blocks.py` explains how a wide row is cut."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import padded_width
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.bank_order import BANK_BYTES, Tiling, in_bank_order
from fjlt_kernels.triton.blocks import (
    TOP_BIT,
    Blocks,
    blocks_of,
    for_block,
    gathered,
    interleaved,
    repeated,
    with_signs,
)
from fjlt_kernels.triton.hadamard import butterflies
from fjlt_kernels.triton.launch import Prepared, capability_of, cdiv
from fjlt_kernels.triton.numbers import load_sums, store_rounded

_BUSY = 1024  # programs that fill any card
_MOST_ENTRY_BYTES = 128  # of the weights that a thread holds


@triton.jit(do_not_specialize=["rows", "runs", "run", "top_bit"])
def project_kernel(
    x: tl.tensor,
    signs: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    runs: tl.tensor,
    run: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    entry_tiles: tl.tensor,
    top_bit: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ENTRIES: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """out[r, s, i] = Σ_e values[i, e]·(H·D·x[r])[columns[i, e]], over share s of the blocks of x[r].

    `x` is (rows, width), and `out` is (rows, runs, outputs), where a share is `run` blocks. `columns` and
    `values` come from `in_bank_order`. A thread sums whole outputs.
    """
    BLOCK: tl.constexpr = 1 << BITS
    VECTOR: tl.constexpr = 4 if ENTRIES > 4 else ENTRIES
    share = tl.program_id(0) % runs if WIDE else 0
    row = (tl.program_id(0) // (runs if WIDE else 1)).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    begin = share * run if WIDE else 0
    for number in range(begin, tl.minimum(begin + run, tl.cdiv(width, BLOCK)) if WIDE else 1):
        first = number * BLOCK if WIDE else 0
        at = first + tl.arange(0, BLOCK)[None, :]
        block = load_sums(x + tl.minimum(row, rows - 1)[:, None] * width + at, at < width)
        mixed = interleaved(
            butterflies(with_signs(block, signs, first, width, x.dtype.element_ty), ROWS, BITS)
        )
        for top in range(0, outputs, OUTPUTS):
            total = tl.zeros((OUTPUTS, ROWS), mixed.dtype)
            for tile in range(entry_tiles):
                places = (top * entry_tiles + tile * OUTPUTS) * ENTRIES
                places += tl.arange(0, OUTPUTS * ENTRIES)
                picks = tl.load(columns + places)
                weights = tl.load(values + places)
                if WIDE:
                    weights = for_block(weights, picks, first, top_bit)
                    picks &= BLOCK - 1
                terms = gathered(mixed, picks, ROWS) * repeated(weights, ROWS, 0)
                terms = tl.reshape(terms, (ENTRIES // VECTOR, OUTPUTS, VECTOR, ROWS))
                total += tl.sum(tl.sum(terms, 0), 1)
            output = top + tl.arange(0, OUTPUTS)[:, None]
            target = out + (row[None, :] * (runs if WIDE else 1) + share) * outputs + output
            wanted = (row < rows)[None, :] & (output < outputs)
            if WIDE:
                if number > begin:
                    total += tl.load(target, wanted, other=0)
                tl.debug_barrier()  # Several threads may read what one of them writes.
            store_rounded(target, total, wanted)
        if WIDE:
            tl.debug_barrier()


def _plan(
    columns: Tensor, values: Tensor, width: int, dtype: torch.dtype
) -> tuple[Blocks, Prepared]:
    (outputs, entries), sums = columns.shape, torch.promote_types(dtype, torch.float32)
    blocks = blocks_of(width, outputs * entries, sums.itemsize)
    banks = BANK_BYTES // (blocks.rows * sums.itemsize)
    # A thread of a large program has only 128 registers. Those hold four rows' terms only up to sm_80, and
    # only for input in half precision.
    has_room = capability_of(columns.device) <= 80 and dtype.itemsize == 2
    is_tight = blocks.rows == 4 and blocks.warps >= 16 and not has_room
    most_entries = _MOST_ENTRY_BYTES // sums.itemsize // (2 if is_tight else 1)
    tile_entries = min(padded_width(entries), most_entries)
    most_outputs = blocks.warps * 32 * most_entries // max(4, tile_entries)
    tiling = Tiling(max(banks, min(padded_width(outputs), most_outputs)), tile_entries, banks)
    ordered = in_bank_order(columns, values, sums, padded_width(width), tiling)
    sizes = width, outputs, ordered[0].shape[1], TOP_BIT
    constants = blocks.rows, blocks.bits, tiling.outputs, tiling.entries, blocks.each_row > 1
    return blocks, Prepared(project_kernel, (*ordered, *sizes, *constants), blocks.warps)


def forward(x: Tensor, signs: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    (rows, width), outputs, dtype = x.shape, columns.shape[0], x.dtype
    blocks, kernel = plans.kept(
        (columns, values),
        ("forward", width, dtype.itemsize),
        lambda: _plan(columns, values, width, dtype),
    )
    groups = cdiv(rows, blocks.rows)
    if blocks.each_row == 1:
        kernel.launch(groups, x, signs, out := x.new_empty(rows, outputs), rows, 1, 1)
        return out
    run = cdiv(blocks.each_row, max(1, _BUSY // max(1, groups)))
    runs = cdiv(blocks.each_row, run)
    shape = (rows, outputs) if runs == 1 else (rows, runs, outputs)
    out = x.new_empty(shape, dtype=torch.promote_types(dtype, torch.float32))
    kernel.launch(groups * runs, x, signs, out, rows, runs, run)
    return (out if runs == 1 else out.sum(1)).to(dtype)
