"""Distances between sets. A program takes one query and one set, and stores only their sum."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Rows
from fjlt_kernels._tensors import batches
from fjlt_kernels.triton.decode import decode
from fjlt_kernels.triton.launch import launch

_POINTS, _ROWS, _STEP = tl.constexpr(32), tl.constexpr(64), tl.constexpr(16)


@triton.jit(do_not_specialize=["count", "points", "candidates", "stride"])
def set_distances_kernel(
    out: tl.tensor,
    queries: tl.tensor,
    lengths: tl.tensor,
    vectors: tl.tensor,
    spans: tl.tensor,
    chosen: tl.tensor,
    count: tl.tensor,
    points: tl.tensor,
    dim: tl.tensor,
    candidates: tl.tensor,
    stride: tl.tensor,
    METRIC: tl.constexpr,
) -> None:
    """The programs of one set come together, so that its rows stay in the cache."""
    query, nth = (tl.program_id(0) % count).to(tl.int64), tl.program_id(0) // count
    number = tl.load(chosen + query * stride + nth)
    first = tl.load(spans + 2 * number, number >= 0, other=0).to(tl.int64)
    size = tl.load(spans + 2 * number + 1, number >= 0, other=0)
    length, total = tl.load(lengths + query), tl.zeros((), tl.float32)
    for start in range(0, length, _POINTS):
        asked = start + tl.arange(0, _POINTS)
        own = queries + (query * points + tl.minimum(asked, length - 1))[:, None] * dim
        least = tl.full((_POINTS,), float("inf"), tl.float32)
        for done in range(0, size, _ROWS):
            theirs = (
                vectors + (first + tl.minimum(done + tl.arange(0, _ROWS), size - 1))[None, :] * dim
            )
            sums, squares = tl.zeros((_POINTS, _ROWS), tl.float32), tl.zeros((_ROWS,), tl.float32)
            if METRIC == "l2":
                for axis in range(dim):
                    gaps = tl.load(own + axis) - tl.load(theirs + axis).to(tl.float32)
                    sums += gaps * gaps
            else:
                for axis in range(0, dim, _STEP):
                    axes = axis + tl.arange(0, _STEP)
                    left = tl.load(own + axes[None, :], axes[None, :] < dim, other=0)
                    right = tl.load(theirs + axes[:, None], axes[:, None] < dim, other=0).to(
                        tl.float32
                    )
                    sums = tl.dot(-left, right, sums, input_precision="ieee")
                    if METRIC == "cosine":
                        squares += tl.sum(right * right, 0)
                if METRIC == "cosine":
                    sums = 1 + sums / tl.where(squares > 0, tl.sqrt_rn(squares), 1)[None, :]
            least = tl.minimum(least, tl.min(sums, 1))
        if METRIC == "l2":
            least = tl.sqrt_rn(least)
        total += tl.sum(tl.where(asked < length, least, 0))
    tl.store(out + query * candidates + nth, tl.where(number >= 0, total, float("inf")))


@triton.jit(do_not_specialize=["lists", "sets"])
def set_estimates_kernel(
    out: tl.tensor,
    table: tl.tensor,
    homes: tl.tensor,
    spans: tl.tensor,
    lists: tl.tensor,
    points: tl.tensor,
    sets: tl.tensor,
) -> None:
    query, number = (tl.program_id(0) // sets).to(tl.int64), tl.program_id(0) % sets
    first, size = tl.load(spans + 2 * number), tl.load(spans + 2 * number + 1)
    total = tl.zeros((), tl.float32)
    for start in range(0, points, _POINTS):
        asked = start + tl.arange(0, _POINTS)[None, :]
        least = tl.full((_STEP, _POINTS), float("inf"), tl.float32)
        for done in range(0, size, _STEP):
            home = tl.load(homes + first + tl.minimum(done + tl.arange(0, _STEP), size - 1))
            at = (query * lists + home)[:, None] * points + asked
            least = tl.minimum(least, tl.load(table + at, asked < points, other=0))
        total += tl.sum(tl.min(least, 0))
    tl.store(out + tl.program_id(0), total)


def _of_packed(
    queries: Tensor, lengths: Tensor, rows: Rows, spans: Tensor, chosen: Tensor
) -> Tensor:
    """The chosen sets are decoded some at a time."""
    assert rows.codebook is not None
    out = queries.new_full((len(queries), chosen.shape[1]), float("inf"))
    numbers = chosen[chosen >= 0].unique()
    turns = spans[numbers, 1].cumsum(0) // next(batches(2**31, queries.shape[2])).stop
    for some in numbers.split(turns.unique_consecutive(return_counts=True)[1].tolist()):
        firsts, sizes = spans[some].long().unbind(1)
        starts = sizes.cumsum(0) - sizes
        slots = (firsts - starts).repeat_interleave(sizes)
        slots += torch.arange(len(slots), device=slots.device)
        plain = Rows(decode(rows.vectors[slots], rows.codebook), slots, rows.metric)
        local = (
            torch.searchsorted(some, chosen)
            .int()
            .where((chosen >= some[0]) & (chosen <= some[-1]), -1)
        )
        out = out.minimum(
            set_distances(queries, lengths, plain, torch.stack([starts, sizes], 1).int(), local)
        )
    return out


def set_distances(
    queries: Tensor, lengths: Tensor, rows: Rows, spans: Tensor, chosen: Tensor
) -> Tensor:
    if rows.codebook is not None:
        return _of_packed(queries, lengths, rows, spans, chosen)
    out = queries.new_empty((len(queries), chosen.shape[1]))
    sizes = *queries.shape, chosen.shape[1], chosen.shape[1] * (len(chosen) > 1)
    launch(
        set_distances_kernel,
        out.numel(),
        out,
        queries,
        lengths,
        rows.vectors,
        spans,
        chosen,
        *sizes,
        rows.metric,
    )
    return out


def set_estimates(table: Tensor, homes: Tensor, spans: Tensor) -> Tensor:
    out = table.new_empty((len(table), len(spans)))
    launch(
        set_estimates_kernel,
        out.numel(),
        out,
        table,
        homes,
        spans,
        *table.shape[1:],
        len(spans),
        num_warps=1,
    )
    return out
