"""Each point's nearest centre, by the keys of `route`, and its true squared distance."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import Centres
from fjlt_kernels._tensors import batches
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.route import POINTS, new_planes, route, write_planes

_CHUNK = tl.constexpr(128)


@triton.jit(do_not_specialize=["count", "lists"])
def planes_kernel(
    points: tl.tensor,
    centres: tl.tensor,
    planes: tl.tensor,
    notes: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    width: tl.tensor,
) -> None:
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count + lists - 1)
    starts = tl.where(real < count, points + real * width, centres + (real - count) * width)
    write_planes(starts, point, point == real, planes, notes, width)


@triton.jit(do_not_specialize=["count", "lists"])
def assign_kernel(
    points: tl.tensor,
    centres: tl.tensor,
    keys: tl.tensor,
    barred: tl.tensor,
    nearest: tl.tensor,
    squares: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    width: tl.tensor,
) -> None:
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count - 1)[:, None]
    chunk = tl.arange(0, _CHUNK)[None, :]
    least = tl.full((POINTS,), float("inf"), tl.float32)
    best = tl.zeros((POINTS,), tl.int32)
    for first in range(0, lists, _CHUNK):
        wanted = first + chunk < lists
        if barred is not None:
            wanted = wanted & (first + chunk != tl.load(barred + real))
        some = tl.load(keys + real * lists + first + chunk, wanted, other=float("inf"))
        low = tl.min(some, 1)
        best = tl.where(
            low < least, first + tl.min(tl.where(some == low[:, None], chunk, _CHUNK), 1), best
        )
        least = tl.where(low < least, low, least)
    sums = tl.zeros((POINTS, _CHUNK), tl.float32)
    for first in range(0, width, _CHUNK):
        at = first + chunk
        gaps = tl.load(points + real * width + at, at < width, other=0)
        gaps -= tl.load(centres + best[:, None].to(tl.int64) * width + at, at < width, other=0)
        sums += gaps * gaps
    tl.store(nearest + point, best, point < count)
    tl.store(squares + point, tl.sum(sums, 1), point < count)


def assign(points: Tensor, centres: Centres, barred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    lists, width = centres.points.shape
    nearest = points.new_empty(len(points), dtype=torch.int32)
    squares = points.new_empty(len(points))
    for batch in batches(len(points), lists // 16):
        some = points[batch]
        sizes = {"count": len(some), "lists": lists, "width": width}
        planes, notes = new_planes(len(some) + lists, width, points)
        launch(
            planes_kernel,
            triton.cdiv(len(planes), POINTS.value),
            some,
            centres.points,
            planes,
            notes,
            **sizes,
        )
        launch(
            assign_kernel,
            triton.cdiv(len(some), POINTS.value),
            some,
            centres=centres.points,
            keys=route(planes, notes, len(some), centres.points, "l2"),
            barred=None if barred is None else barred[batch],
            nearest=nearest[batch],
            squares=squares[batch],
            **sizes,
        )
    return nearest, squares
