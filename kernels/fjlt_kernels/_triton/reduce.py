"""Rows times a basis, in full float32, with the length of what the basis leaves out."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._triton.launch import launch
from fjlt_kernels._triton.quantise import BLOCK

_ROWS, _COLUMNS = tl.constexpr(16), tl.constexpr(64)


@triton.jit(do_not_specialize=["count"])
def reduce_kernel(
    x: tl.tensor,
    basis: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    dim: tl.tensor,
    width: tl.tensor,
    lift: tl.tensor,
) -> None:
    row = tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS)
    rows, depth = x + tl.minimum(row, count - 1)[:, None] * dim, tl.arange(0, BLOCK)
    squares, heads = tl.zeros((_ROWS, BLOCK), tl.float32), tl.zeros((_ROWS,), tl.float32)
    for start in range(0, width, _COLUMNS):
        column = start + tl.arange(0, _COLUMNS)[None, :]
        panels = basis + column // BLOCK * dim * BLOCK + column % BLOCK
        sums, squares = tl.zeros((_ROWS, _COLUMNS), tl.float32), tl.zeros_like(squares)
        for first in range(0, dim, BLOCK):
            part = tl.load(rows + first + depth[None, :])
            weights = tl.load(panels + (first + depth[:, None]) * BLOCK, column < width, other=0)
            sums = tl.dot(part, weights, sums, input_precision="ieee")
            squares += part * part
        heads += tl.sum(sums * sums, 1)
        inside = (row[:, None] < count) & (column < width - 1)
        tl.store(out + row[:, None] * width + column, sums, inside)
    tails = tl.sqrt(tl.maximum(tl.sum(squares, 1) - heads, 0))
    tl.store(out + row * width + width - 1, lift * tails, row < count)


def head_and_tail(x: Tensor, basis: Tensor, lift: float) -> Tensor:
    out = x.new_empty((len(x), len(basis) * BLOCK.value), dtype=torch.float32)
    programs = triton.cdiv(len(x), _ROWS.value)
    launch(reduce_kernel, programs, x.contiguous(), basis, out, *x.shape, out.shape[1], float(lift))
    return out
