"""An index's change of coordinates, in one launch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.reference.precondition import centred as centred_in_torch
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.rotate import (
    centred,
    fits_one_program,
    launch_rotation,
    normalisers,
    rotate,
)

_BLOCK = tl.constexpr(_layouts.BLOCK)
_ROWS = tl.constexpr(16)
_COLUMNS = tl.constexpr(64)


@triton.jit(do_not_specialize=["count"])
def basis_kernel(
    x: tl.tensor,
    origin: tl.tensor,
    basis: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    dim: tl.tensor,
    padded: tl.tensor,
    width: tl.tensor,
    scale: tl.tensor,
    tail: tl.tensor,
    NORMALISE: tl.constexpr,
    PRECISE: tl.constexpr,
    HAS_TAIL: tl.constexpr,
) -> None:
    """Centred rows times a basis, in full float32 or in float64."""
    SUMS: tl.constexpr = tl.float64 if PRECISE else tl.float32
    DEPTH: tl.constexpr = 1 if PRECISE else _BLOCK
    row = tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS)[:, None]
    starts = x + tl.minimum(row, count - 1) * dim
    factors = normalisers(starts, dim, NORMALISE)
    depth = tl.arange(0, DEPTH)
    squares = tl.zeros((_ROWS, DEPTH), SUMS)
    heads = tl.zeros((_ROWS,), SUMS)
    for start in range(0, width, _COLUMNS):
        column = start + tl.arange(0, _COLUMNS)[None, :]
        panels = basis + column // _BLOCK * padded * _BLOCK + column % _BLOCK
        sums = tl.zeros((_ROWS, _COLUMNS), SUMS)
        squares = tl.zeros_like(squares)
        for first in range(0, padded, DEPTH):
            at = first + depth[None, :]
            part = centred(starts, at, dim, factors, scale, tl.load(origin + at), NORMALISE).to(
                SUMS
            )
            weights = tl.load(panels + (first + depth[:, None]) * _BLOCK, column < width, other=0)
            if PRECISE:
                sums += part * weights.to(SUMS)
            else:
                sums = tl.dot(part, weights, sums, input_precision="ieee")
            squares += part * part
        heads += tl.sum(sums * sums, 1)
        inside = (row < count) & (column < width - HAS_TAIL)
        tl.store(out + row * width + column, sums.to(tl.float32), inside)
    if HAS_TAIL:
        tails = tl.sqrt(tl.maximum(tl.sum(squares, 1) - heads, 0)).to(tl.float32)[:, None]
        tl.store(out + row * width + width - 1, tail * tails, row < count)


def precondition(x: Tensor, preconditioner: _layouts.Preconditioner) -> Tensor:
    padded = len(preconditioner.origin)
    signs = preconditioner.signs
    if (
        preconditioner.basis is None
        and signs is not None
        and not fits_one_program(padded, torch.float32)
    ):
        turned = rotate(centred_in_torch(x, preconditioner), signs, False)
        return turned[:, : preconditioner.width].contiguous()
    out = x.new_empty((len(x), preconditioner.width), dtype=torch.float32)
    if preconditioner.basis is None and signs is not None:
        return launch_rotation(x, signs, out, padded, preconditioner=preconditioner)
    launch(
        basis_kernel,
        triton.cdiv(len(x), _ROWS.value),
        x,
        origin=preconditioner.origin,
        basis=preconditioner.basis,
        out=out,
        count=len(x),
        dim=x.shape[1],
        padded=padded,
        width=preconditioner.width,
        scale=preconditioner.scale,
        tail=preconditioner.tail,
        NORMALISE=preconditioner.normalise,
        HAS_TAIL=int(preconditioner.tail != 0),
        PRECISE=preconditioner.precise,
    )
    return out
