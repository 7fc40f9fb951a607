"""An index's change of coordinates, in one launch, or two if it has a tail."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.launch import cdiv, launch
from fjlt_kernels.triton.rotate import centred, launch_rotation, normalisers

_BLOCK = tl.constexpr(_layouts.BLOCK)
_COLUMNS = tl.constexpr(64)  # of the result, in one program
_TAIL_ROWS = tl.constexpr(128)


@triton.jit(do_not_specialize=["count", "has_tail"])
def basis_kernel(
    x: tl.tensor,
    origin: tl.tensor,
    basis: tl.tensor,
    out: tl.tensor,
    left: tl.tensor,
    count: tl.tensor,
    dim: tl.tensor,
    padded: tl.tensor,
    width: tl.tensor,
    scale: tl.tensor,
    has_tail: tl.tensor,
    NORMALISE: tl.constexpr,
    PRECISE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """out = (scale * x - origin) @ basis, summed in full float32, or in float64 if PRECISE.

    `x` is (count, dim), `origin` (padded,), `basis` (width / 16, padded, 16) and `out` (count, width). Each
    row of `left`, (count, blocks of columns), gets terms whose sum is the squared tail.
    """
    SUMS: tl.constexpr = tl.float64 if PRECISE else tl.float32
    DEPTH: tl.constexpr = 1 if PRECISE else 32
    UNROLLED: tl.constexpr = _BLOCK if PRECISE else 1
    blocks = tl.cdiv(width, _COLUMNS)
    block = tl.program_id(0) % blocks
    row = (tl.program_id(0) // blocks).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    starts = x + tl.minimum(row, count - 1) * dim
    factors = normalisers(starts, dim, NORMALISE)
    column = block * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    panels = basis + column // _BLOCK * padded * _BLOCK + column % _BLOCK
    sums = tl.zeros((ROWS, _COLUMNS), SUMS)
    squares = tl.zeros((ROWS, DEPTH), SUMS)
    for first in range(0, padded, DEPTH * UNROLLED):
        for step in tl.static_range(UNROLLED):
            depth = first + step + tl.arange(0, DEPTH)
            middle = tl.load(origin + depth[None, :], depth[None, :] < padded, other=0)
            part = centred(starts, depth[None, :], dim, factors, scale, middle, NORMALISE).to(SUMS)
            inside = (column < width) & (depth[:, None] < padded)
            weights = tl.load(panels + depth[:, None] * _BLOCK, inside, other=0)
            if PRECISE:
                sums += part * weights.to(SUMS)
            else:
                sums = tl.dot(part, weights, sums, input_precision="ieee")
            squares += part * part
    tl.store(out + row * width + column, sums.to(tl.float32), (row < count) & (column < width))
    if has_tail != 0:
        terms = tl.where(block == 0, tl.sum(squares, 1), 0) - tl.sum(sums * sums, 1)
        tl.store(left + row * blocks + block, terms.to(tl.float64)[:, None], row < count)


@triton.jit(do_not_specialize=["count", "width"])
def tail_kernel(
    out: tl.tensor, left: tl.tensor, count: tl.tensor, width: tl.tensor, tail: tl.tensor
) -> None:
    """out[r, -1] = tail * sqrt(sum(left[r])), with the shapes of `basis_kernel`."""
    row = tl.program_id(0).to(tl.int64) * _TAIL_ROWS + tl.arange(0, _TAIL_ROWS)
    blocks = tl.cdiv(width, _COLUMNS)
    squares = tl.zeros((_TAIL_ROWS,), tl.float64)
    for block in range(blocks):
        squares += tl.load(left + row * blocks + block, row < count, other=0)
    tl.store(
        out + (row + 1) * width - 1,
        tail * tl.sqrt(tl.maximum(squares, 0)).to(tl.float32),
        row < count,
    )


def precondition(x: Tensor, preconditioner: _layouts.Preconditioner) -> Tensor:
    origin, scale, normalise, width, signs, basis, tail, precise, _ = preconditioner
    (count, dim), padded = x.shape, origin.shape[0]
    out = x.new_empty((count, width), dtype=torch.float32)
    if basis is None and signs is not None:
        return launch_rotation(x, signs, out, padded, preconditioner=preconditioner)
    blocks, rows = cdiv(width, _COLUMNS.value), 16 if precise else 32
    left = x.new_empty((count, blocks), dtype=torch.float64)
    sizes = count, dim, padded, width, float(scale), int(tail != 0)
    launch(
        basis_kernel,
        cdiv(count, rows) * blocks,
        x,
        origin,
        basis,
        out,
        left,
        *sizes,
        normalise,
        precise,
        rows,
    )
    if tail:
        launch(tail_kernel, cdiv(count, _TAIL_ROWS.value), out, left, count, width, float(tail))
    return out
