"""Discretising residuals; `tables` explains the layout and the steps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import tables
from fjlt_kernels._triton.launch import launch
from fjlt_kernels._triton.numbers import nearest_whole

BLOCK, ZERO = tl.constexpr(tables.BLOCK), tl.constexpr(tables.ZERO)
LEAST_STEP = tl.constexpr(tables.LEAST_STEP)
_SPAN, _CHUNK = tl.constexpr(tables.SPAN), tl.constexpr(64)
_ROW_NORM, _ROW_PEAK = tl.constexpr(tables.ROW_NORM), tl.constexpr(tables.ROW_PEAK)


@triton.jit
def residuals(
    points: tl.tensor, centre: tl.tensor, first: tl.tensor, width: tl.tensor, COUNT: tl.constexpr
) -> tl.tensor:
    """COUNT coordinates of the points that `points` points at, less the centre's."""
    at = first + tl.arange(0, COUNT)[None, :]
    return tl.load(points[:, None] + at, at < width, 0) - tl.load(centre + at, at < width, 0)


@triton.jit
def residual_sizes(points: tl.tensor, centre: tl.tensor, width: tl.tensor) -> tl.tensor:
    """Each residual's sum of squares, the norm of its largest group, and its largest coordinate."""
    squares = tl.zeros(points.shape, tl.float32)
    largest, peaks = squares, squares
    low_pair = ((tl.arange(0, _CHUNK) & 2) == 0)[None, :]
    for span in range(0, width, _SPAN):
        part = tl.zeros((points.shape[0], _CHUNK), tl.float32)
        sizes = part
        for first in range(span, tl.minimum(span + _SPAN, width), _CHUNK):
            v = residuals(points, centre, first, width, _CHUNK)
            part += v * v
            sizes = tl.maximum(sizes, tl.abs(v))
        low, high = tl.sum(tl.where(low_pair, part, 0), 1), tl.sum(tl.where(low_pair, 0, part), 1)
        squares += low + high
        largest = tl.maximum(largest, tl.maximum(low, high))
        peaks = tl.maximum(peaks, tl.max(sizes, 1))
    return squares, tl.sqrt(largest), peaks


@triton.jit
def quantise_kernel(
    rows: tl.tensor,
    centres: tl.tensor,
    cells: tl.tensor,
    codes: tl.tensor,
    stats: tl.tensor,
    width: tl.tensor,
) -> None:
    block, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    points = rows + (block * BLOCK + lane) * width
    centre = centres + tl.load(cells + block).to(tl.int64) * width
    squares, group_norms, peaks = residual_sizes(points, centre, width)
    steps = tl.maximum(tl.maximum(group_norms / _ROW_NORM, peaks / _ROW_PEAK), LEAST_STEP)
    errors = tl.zeros((BLOCK, _CHUNK), tl.float32)
    for first in range(0, width, _CHUNK):
        v = residuals(points, centre, first, width, _CHUNK)
        whole = nearest_whole(v / steps[:, None])
        error = v - whole * steps[:, None]
        errors += error * error
        at = first + tl.arange(0, _CHUNK)[None, :]
        place = block * BLOCK * width + at // 4 * (4 * BLOCK) + lane[:, None] * 4 + at % 4
        tl.store(codes + place, (whole + ZERO).to(tl.uint8), at < width)
    own = stats + block * (3 * BLOCK) + lane
    tl.store(own, tl.sqrt(squares))
    tl.store(own + BLOCK, steps)
    tl.store(own + 2 * BLOCK, tl.sqrt(tl.sum(errors, 1)))


def quantise(rows: Tensor, centres: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    blocks, width = len(cells), rows.shape[1]
    codes = rows.new_empty((blocks, width // 4, tables.BLOCK, 4), dtype=torch.uint8)
    stats = rows.new_empty((blocks, 3, tables.BLOCK))
    launch(quantise_kernel, blocks, rows, centres, cells, codes, stats, width)
    return codes, stats
