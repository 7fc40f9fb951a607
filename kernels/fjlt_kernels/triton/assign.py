"""Each point's nearest centre, by the keys of `route`, and its true squared distance."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Centres
from fjlt_kernels.triton.launch import Group, absent, cdiv, has_int8_dot, launch
from fjlt_kernels.triton.numbers import when
from fjlt_kernels.triton.route import POINTS, Points, new_points, route, width_of, write_planes
from fjlt_kernels.triton.workspace import Lists

_CHUNK = tl.constexpr(128)
_MOST_KEYS = 2**27  # that are held at once


@triton.jit
def planes_kernel(given: tl.tensor, centres: tl.tensor, points: Points) -> None:
    """Rounds the rows of `given`, (count, width), and then those of `centres`, (lists, width)."""
    count = points.size
    lists = points.lists
    width = width_of(points, "l2")
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count + lists - 1)
    starts = tl.where(real < count, given + real * width, centres + (real - count) * width)
    write_planes(starts, point, point == real, points)


@triton.jit(do_not_specialize=["is_barred"])
def assign_kernel(
    given: tl.tensor,
    centres: tl.tensor,
    points: Points,
    barred: tl.tensor,
    is_barred: tl.tensor,
    nearest: tl.tensor,
    squares: tl.tensor,
) -> None:
    """nearest[p] is the centre with the least of points.keys[p], other than barred[p], and squares[p] is
    |given[p] - centres[nearest[p]]|². The last three tensors are (count,)."""
    count = points.size
    lists = points.lists
    width = width_of(points, "l2")
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count - 1)[:, None]
    chunk = tl.arange(0, _CHUNK)[None, :]
    least = tl.full((POINTS,), float("inf"), tl.float32)
    best = tl.zeros((POINTS,), tl.int32)
    skipped = tl.load(barred + real, when(is_barred != 0, real >= 0), other=-1)
    for first in range(0, lists, _CHUNK):
        wanted = (first + chunk < lists) & (first + chunk != skipped)
        some = tl.load(points.keys + real * lists + first + chunk, wanted, other=float("inf"))
        low = tl.min(some, 1)
        best = tl.where(
            low < least, first + tl.min(tl.where(some == low[:, None], chunk, _CHUNK), 1), best
        )
        least = tl.where(low < least, low, least)
    sums = tl.zeros((POINTS, _CHUNK), tl.float32)
    for first in range(0, width, _CHUNK):
        at = first + chunk
        gaps = tl.load(given + real * width + at, at < width, other=0)
        gaps -= tl.load(centres + best[:, None].to(tl.int64) * width + at, at < width, other=0)
        sums += gaps * gaps
    tl.store(nearest + point, best, point < count)
    tl.store(squares + point, tl.sum(sums, 1), point < count)


def assign(points: Tensor, centres: Centres, barred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    lists, width = centres.points.shape
    nearest = points.new_empty(len(points), dtype=torch.int32)
    squares = points.new_empty(len(points))
    no_ints, no_floats = absent(points.device, torch.int32), absent(points.device, torch.float32)
    around = Group(Lists(centres.points, no_ints, no_ints, no_ints, no_floats, no_floats, -1))
    size = 16 * max(1, _MOST_KEYS // (16 * lists))  # A multiple of 16 keeps every part aligned.
    for batch in (slice(start, start + size) for start in range(0, len(points), size)):
        some = points[batch]
        rounded = new_points(some, lists, width)
        launch(planes_kernel, cdiv(len(some) + lists, POINTS.value), some, centres.points, rounded)
        route(rounded, around, "l2", has_int8_dot(points.device))
        own = (no_ints, 0) if barred is None else (barred[batch], 1)
        programs = cdiv(len(some), POINTS.value)
        launch(
            assign_kernel,
            programs,
            some,
            centres.points,
            rounded,
            *own,
            nearest[batch],
            squares[batch],
        )
    return nearest, squares
