"""True distances: from points to all centres, and from queries to their candidates."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._triton.launch import launch
from fjlt_kernels._triton.numbers import count_bits, load_sums

_SIDE = tl.constexpr(64)
_CANDIDATES, _CHUNK = tl.constexpr(8), tl.constexpr(128)


@triton.jit(do_not_specialize=["count", "cells"])
def route_kernel(
    points: tl.tensor,
    centres: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    cells: tl.tensor,
    width: tl.tensor,
) -> None:
    """Both come coordinate by coordinate. Differences are squared, since the expansion of the
    square cancels where a tight cluster lies far out, and cells are skipped on these values."""
    across = tl.cdiv(cells, _SIDE)
    # Threads go to the last two axes, which leaves each with 8 points by 4 centres in registers.
    down = tl.arange(0, 8)[:, None, None, None] * 8 + tl.arange(0, 8)[None, None, :, None]
    along = tl.arange(0, 4)[None, :, None, None] * 16 + tl.arange(0, 16)[None, None, None, :]
    point = (tl.program_id(0) // across).to(tl.int64) * _SIDE + down
    cell = (tl.program_id(0) % across).to(tl.int64) * _SIDE + along
    a, b = points + tl.minimum(point, count - 1), centres + tl.minimum(cell, cells - 1)
    sums = tl.zeros((8, 4, 8, 16), tl.float32)
    for _ in range(width):
        gaps = tl.load(a) - tl.load(b)
        sums += gaps * gaps
        a, b = a + count, b + cells
    tl.store(out + point * cells + cell, sums, (point < count) & (cell < cells))


def route(points: Tensor, centres: Tensor) -> Tensor:
    (count, width), cells = points.shape, len(centres)
    out = points.new_empty((count, cells))
    programs = triton.cdiv(count, _SIDE.value) * triton.cdiv(cells, _SIDE.value)
    columns = points.T.contiguous(), centres.T.contiguous()
    launch(route_kernel, programs, *columns, out, count, cells, width, num_stages=1)
    return out


@triton.jit(do_not_specialize=["rows", "candidates", "stride"])
def measure_kernel(
    queries: tl.tensor,
    vectors: tl.tensor,
    slots: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    dim: tl.tensor,
    candidates: tl.tensor,
    stride: tl.tensor,
    METRIC: tl.constexpr,
) -> None:
    across = tl.cdiv(candidates, _CANDIDATES)
    query = (tl.program_id(0) // across).to(tl.int64)
    place = tl.program_id(0) % across * _CANDIDATES + tl.arange(0, _CANDIDATES)
    slot = tl.load(slots + query * stride + place, place < candidates, other=-1).to(tl.int64)
    real = (slot >= 0) & (slot < rows)
    if tl.max(real.to(tl.int32)) == 0:
        return
    sums = tl.zeros((_CANDIDATES, _CHUNK), tl.float64)
    row_squares, query_squares = sums, tl.zeros((1, _CHUNK), tl.float64)
    for first in range(0, dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        q = load_sums(queries + query * dim + at, at < dim).to(tl.float64)
        x = load_sums(vectors + slot[:, None] * dim + at, real[:, None] & (at < dim)).to(tl.float64)
        if METRIC == "l2":
            sums += (q - x) * (q - x)
        elif METRIC == "l1":
            sums += tl.abs(q - x)
        elif METRIC == "unequal":
            sums += (q != x).to(tl.float64)
        elif METRIC == "hamming":
            sums += count_bits(q.to(tl.int32) ^ x.to(tl.int32)).to(tl.float64)
        else:
            sums += q * x
        if METRIC == "cosine":
            row_squares += x * x
            query_squares += q * q
    total = tl.sum(sums, 1)
    if METRIC == "l2":
        total = tl.sqrt(total)
    if METRIC == "ip":
        total = 0 - total
    if METRIC == "cosine":
        norms = tl.sqrt(tl.sum(row_squares, 1) * tl.sum(query_squares))
        total = tl.minimum(tl.maximum(1 - total / tl.where(norms == 0, 1, norms), 0), 2)
    tl.store(out + query * candidates + place, total.to(tl.float32), real)


def measure(queries: Tensor, vectors: Tensor, slots: Tensor, metric: str) -> Tensor:
    slots = slots if slots.stride(1) == 1 else slots.contiguous()
    out = queries.new_zeros(slots.shape, dtype=torch.float32)
    launch(
        measure_kernel,
        len(queries) * triton.cdiv(slots.shape[1], _CANDIDATES.value),
        queries,
        *(vectors, slots, out, *vectors.shape, slots.shape[1], slots.stride(0)),
        METRIC=metric,
        num_stages=1,
    )
    return out
