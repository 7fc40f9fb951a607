"""Farthest-point sampling. One program makes all the picks of a small cloud.

The points of a large cloud are shared among programs, and each pick is then a launch. Each program leaves its
own farthest point, and all choose among those at the start of the next launch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Sampling
from fjlt_kernels.triton.launch import Group, cdiv, launch

_MOST_PARTS = tl.constexpr(512)  # of a cloud
_PART_NUMBERS = 2**14  # A program reads so many in about the time of a launch.
_NOWHERE = tl.constexpr(2**62)


class Sampler(NamedTuple):
    offsets: Tensor  # This and the next two are as in `Sampling`.
    starts: Tensor
    pick_offsets: Tensor
    squares: Tensor  # (points,) float64: to the nearest pick, or -1 for a pick
    largest: Tensor  # (clouds, 2, parts) float64, for even and for odd steps
    places: Tensor  # the same, int64
    out: Tensor
    parts: int
    dim: int


@triton.jit
def _farthest(squares: tl.tensor, places: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    largest = tl.max(squares)
    return largest, tl.min(tl.where(squares == largest, places, _NOWHERE))


@triton.jit(do_not_specialize=["first_step", "end_step"])
def farthest_kernel(
    points: tl.tensor,
    sampler: Sampler,
    first_step: tl.tensor,
    end_step: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    cloud, part = tl.program_id(0) // sampler.parts, tl.program_id(0) % sampler.parts
    first, end = tl.load(sampler.offsets + cloud), tl.load(sampler.offsets + cloud + 1)
    done = tl.load(sampler.pick_offsets + cloud)
    end_step = tl.minimum(end_step, tl.load(sampler.pick_offsets + cloud + 1) - done).to(tl.int32)
    if first_step >= end_step:
        return
    latest = tl.load(sampler.starts + cloud)
    if first_step > 0:
        others = tl.arange(0, _MOST_PARTS)
        at = (2 * cloud + first_step % 2) * sampler.parts + others
        theirs = tl.load(sampler.largest + at, others < sampler.parts, other=-2)
        latest = _farthest(theirs, tl.load(sampler.places + at, others < sampler.parts, other=0))[1]
    largest = tl.zeros((), tl.float64)
    for step in range(first_step, end_step):
        tl.store(sampler.out + done + step, latest, part == 0)
        best, best_rows = tl.full((ROWS,), -2, tl.float64), tl.zeros((ROWS,), tl.int64)
        for start in range(first + part * ROWS, end, sampler.parts * ROWS):
            rows = start + tl.arange(0, ROWS).to(tl.int64)
            sums = tl.zeros((ROWS, WIDTH), tl.float64)
            for column in range(0, sampler.dim, WIDTH):
                axes = column + tl.arange(0, WIDTH)[None, :]
                own = tl.load(points + latest * sampler.dim + axes, axes < sampler.dim, other=0)
                is_real = (rows[:, None] < end) & (axes < sampler.dim)
                other = tl.load(points + rows[:, None] * sampler.dim + axes, is_real, other=0)
                gaps = other.to(tl.float64) - own.to(tl.float64)
                sums += gaps * gaps
            squares = tl.load(sampler.squares + rows, rows < end, other=-2)
            squares = tl.where(rows == latest, -1, tl.minimum(squares, tl.sum(sums, 1)))
            tl.store(sampler.squares + rows, squares, rows < end)
            best_rows = tl.where(squares > best, rows, best_rows)
            best = tl.maximum(squares, best)
        largest, latest = _farthest(best, best_rows)
        tl.debug_barrier()
    mine = (2 * cloud + end_step % 2) * sampler.parts + part
    tl.store(sampler.largest + mine, largest)
    tl.store(sampler.places + mine, latest)


def farthest_points(points: Tensor, sampling: Sampling) -> Tensor:
    offsets, starts, pick_offsets, most_points, most_picks, picks = sampling
    clouds, dim = len(starts), points.shape[1]
    width = 1 if dim <= 8 else 32
    rows = 1024 // width
    parts = min(_MOST_PARTS.value // max(1, clouds), cdiv(most_points, rows))
    parts = max(1, parts) if most_points * dim > _PART_NUMBERS else 1
    sampler = Group(
        Sampler(
            offsets,
            starts,
            pick_offsets,
            points.new_full((len(points),), math.inf, dtype=torch.float64),
            points.new_empty((clouds, 2, parts), dtype=torch.float64),
            starts.new_empty((clouds, 2, parts)),
            out := starts.new_empty(picks),
            parts,
            dim,
        )
    )
    steps = max(1, most_picks) if parts == 1 else 1
    for step in range(0, most_picks, steps):
        arguments = points, sampler, step, step + steps, rows, width
        launch(farthest_kernel, clouds * parts, *arguments, num_warps=8, num_stages=1)
    return out
