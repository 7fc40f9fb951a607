"""Keys from points to all centres, on int8 tensor cores.

A point is rounded to two *planes* of bytes, the second 254 times finer than the first. Three products
of planes then give about 15 bits, and `route_error` bounds what is left.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels._stopping_rule import STOPPING_RULE
from fjlt_kernels.triton.launch import Group, absent, cdiv, launch
from fjlt_kernels.triton.numbers import byte_dot, nearest_whole, when, word_dots
from fjlt_kernels.triton.workspace import Lists

# What is noted of each point.
SQUARES = tl.constexpr(0)
STEP = tl.constexpr(1)
COARSE_ERROR = tl.constexpr(2)  # the length of what the first plane leaves out
FINE_ERROR = tl.constexpr(3)  # and both
CODE_SUM = tl.constexpr(4)  # of the first plane
NOTES = tl.constexpr(8)

POINTS = tl.constexpr(16)  # in a program that makes planes
_CHUNK = tl.constexpr(64)
_LEAST_STEP = tl.constexpr(_layouts.LEAST_STEP)
_IP_SIGMAS = tl.constexpr(STOPPING_RULE.ip_sigmas)


class Points(NamedTuple):
    """Some points, followed by the centres, and the keys between them."""

    planes: Tensor  # (size + lists, 2, width) int8; for bits, the points themselves
    notes: Tensor  # (size + lists, NOTES) float32
    keys: Tensor  # (size, lists) float32
    size: int
    lists: int
    width: int
    rounding: float  # `_layouts.rounding` of the width


@triton.jit
def width_of(points: Points, METRIC: tl.constexpr) -> tl.tensor:
    """The width, in a form that tells the compiler when it is a multiple of 16."""
    return points.width if METRIC == "hamming" else points.width // 16 * 16


@triton.jit
def write_planes(
    starts: tl.tensor, point: tl.tensor, present: tl.tensor, points: Points
) -> tl.tensor:
    """Rounds the points that `starts` points at, and returns their squared lengths."""
    width = width_of(points, "l2")
    chunk = tl.arange(0, _CHUNK)[None, :]
    squares = tl.zeros((POINTS, _CHUNK), tl.float32)
    peaks = tl.zeros_like(squares)
    for first in range(0, width, _CHUNK):
        v = tl.load(starts[:, None] + first + chunk, first + chunk < width, other=0)
        squares += v * v
        peaks = tl.maximum(peaks, tl.abs(v))
    steps = tl.maximum(tl.max(peaks, 1) / 127, _LEAST_STEP)
    coarse = tl.zeros_like(squares)
    fine = tl.zeros_like(squares)
    sums = tl.zeros_like(squares)
    for first in range(0, width, _CHUNK):
        at = first + chunk
        scaled = tl.load(starts[:, None] + at, at < width, other=0) / steps[:, None]
        high = nearest_whole(scaled)
        rest = scaled - high
        low = nearest_whole(rest * 254)
        coarse += rest * rest
        fine += (rest - low / 254) * (rest - low / 254)
        sums += high
        own = points.planes + point[:, None] * 2 * width + at
        tl.store(own, high.to(tl.int8), present[:, None] & (at < width))
        tl.store(own + width, low.to(tl.int8), present[:, None] & (at < width))
    total = tl.sum(squares, 1)
    noted = points.notes + point * NOTES
    tl.store(noted + SQUARES, total, present)
    tl.store(noted + STEP, steps, present)
    tl.store(noted + COARSE_ERROR, steps * tl.sqrt(tl.sum(coarse, 1)), present)
    tl.store(noted + FINE_ERROR, steps * tl.sqrt(tl.sum(fine, 1)), present)
    tl.store(noted + CODE_SUM, tl.sum(sums, 1), present)
    return total


@triton.jit
def route_error(
    query: tl.tensor, centre: tl.tensor, points: Points, METRIC: tl.constexpr
) -> tl.tensor:
    """A bound on the error of a key, from pointers to the notes of its two ends."""
    q_length = tl.sqrt(tl.load(query + SQUARES))
    c_length = tl.sqrt(tl.load(centre + SQUARES))
    q_fine = tl.load(query + FINE_ERROR)
    c_fine = tl.load(centre + FINE_ERROR)
    left_out = (tl.load(query + COARSE_ERROR) + q_fine) * (tl.load(centre + COARSE_ERROR) + c_fine)
    summed = (
        2 * q_length * c_length if METRIC == "ip" else q_length * q_length + c_length * c_length
    )
    return (
        2 * (left_out + q_fine * (c_length + c_fine) + c_fine * q_length) + points.rounding * summed
    )


@triton.jit
def deviation(squares: tl.tensor, spreads: tl.tensor, width: tl.tensor) -> tl.tensor:
    """By inner product: that of the keys to a list's rows."""
    return 2 * tl.sqrt(squares) * tl.sqrt(spreads / width)


@triton.jit
def ip_bonus(squares: tl.tensor, spreads: tl.tensor, width: tl.tensor) -> tl.tensor:
    """By inner product, a list with more spread is likelier to hold a large one."""
    return _IP_SIGMAS * deviation(squares, spreads, width)


@triton.jit
def bit_distances(
    rows: tl.tensor, queries: tl.tensor, stride: tl.constexpr, width: tl.tensor, sums: tl.tensor
) -> tl.tensor:
    """Hamming distances as a product: the query's ones, plus the row's bits times its bits as ∓1.

    `rows` is a column of pointers, whose bytes lie `stride` apart, and `queries` is a row of them.
    """
    DEPTH: tl.constexpr = 32 if sums.dtype == tl.int32 else 16
    ones = tl.zeros((DEPTH, queries.shape[1]), tl.int32)
    for first in range(0, width, DEPTH):
        at = first + tl.arange(0, DEPTH)
        stored = tl.load(rows + at[None, :] * stride, at[None, :] < width, other=0)
        asked = tl.load(queries + at[:, None], at[:, None] < width, other=0)
        for bit in range(8):
            own = (asked.to(tl.int32) >> bit) & 1
            ones += own
            theirs = (stored.to(tl.int32) >> bit) & 1
            sums = byte_dot(theirs.to(tl.int8), (1 - 2 * own).to(tl.int8), sums)
    return (sums + tl.sum(ones, 0)[None, :]).to(tl.float32)


@triton.jit(do_not_specialize=["marks_empty", "has_own_lists"])
def route_kernel(
    keys: tl.tensor,
    points: Points,
    centres: Lists,
    marks_empty: tl.tensor,
    own_lists: tl.tensor,
    has_own_lists: tl.tensor,
    METRIC: tl.constexpr,
    INT8: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """keys[p, c] = |p - c|², or by inner product -2 p·c less `ip_bonus`, for SIDE points by SIDE centres.

    If there are `own_lists`, (count,), every other list counts as empty for each point.
    """
    planes = points.planes
    notes = points.notes
    count = points.size
    lists = points.lists
    width = width_of(points, METRIC)
    DEPTH: tl.constexpr = 64
    across = tl.cdiv(lists, SIDE)
    point = (tl.program_id(0) // across).to(tl.int64) * SIDE + tl.arange(0, SIDE)[:, None]
    centre = (tl.program_id(0) % across).to(tl.int64) * SIDE + tl.arange(0, SIDE)[None, :]
    real_point = tl.minimum(point, count - 1)
    real_centre = tl.minimum(centre, lists - 1)
    coarse = tl.zeros((SIDE, SIDE), tl.int32 if INT8 else tl.float32)
    if METRIC == "hamming":
        found = bit_distances(
            planes + real_point * width, centres.centres + real_centre * width, 1, width, coarse
        )
    else:
        a = planes + real_point * 2 * width
        b = planes + (count + real_centre) * 2 * width
        if INT8:
            fine = tl.zeros_like(coarse)
            for first in range(0, width, DEPTH):
                along = first + tl.arange(0, DEPTH)[None, :]
                down = first + tl.arange(0, DEPTH)[:, None]
                a_high = tl.load(a + along, along < width, other=0)
                b_high = tl.load(b + down, down < width, other=0)
                coarse = byte_dot(a_high, b_high, coarse)
                fine = byte_dot(a_high, tl.load(b + width + down, down < width, other=0), fine)
                fine = byte_dot(tl.load(a + width + along, along < width, other=0), b_high, fine)
        else:
            coarse = word_dots(a, real_point >= 0, 4, b, width)
            fine = word_dots(a, real_point >= 0, 4, b + width, width)
            fine += word_dots(a + width, real_point >= 0, 4, b, width)
        own = notes + real_point * NOTES
        theirs = notes + (count + real_centre) * NOTES
        found = (coarse.to(tl.float32) + fine.to(tl.float32) / 254) * tl.load(own + STEP)
        found *= -2 * tl.load(theirs + STEP)
        if METRIC == "ip":
            found -= ip_bonus(tl.load(own + SQUARES), tl.load(centres.spreads + real_centre), width)
        else:
            found += tl.load(own + SQUARES) + tl.load(theirs + SQUARES)
    if marks_empty != 0:
        # An empty list is marked in its key's last bit. Packed rows may still be coded around its centre.
        own_list = tl.load(
            own_lists + real_point, when(has_own_lists != 0, real_point >= 0), other=-1
        )
        is_other = (own_list >= 0) & (own_list != centre)
        empty = ((tl.load(centres.sizes + real_centre) <= 0) | is_other).to(tl.int32)
        found = (found.to(tl.int32, bitcast=True) & -2 | empty).to(tl.float32, bitcast=True)
    tl.store(keys + point * lists + centre, found, (point < count) & (centre < lists))


def new_points(given: Tensor, lists: int, width: int, is_binary: bool = False) -> Group:
    count, new = given.shape[0], given.new_empty
    planes = given if is_binary else new((count + lists, 2, width), dtype=torch.int8)
    notes = new((0 if is_binary else count + lists, NOTES.value), dtype=torch.float32)
    keys = new((count, lists), dtype=torch.float32)
    return Group(Points(planes, notes, keys, count, lists, width, _layouts.rounding(width)))


def route(
    points: Group,
    centres: Group,
    metric: str,
    int8: bool,
    marks_empty: bool = False,
    own_lists: Tensor | None = None,
) -> None:
    _, _, keys, count, lists, _, _ = points.values
    side = 64 if int8 else 32
    programs = cdiv(count, side) * cdiv(lists, side)
    own = (absent(keys.device, torch.int32), 0) if own_lists is None else (own_lists, 1)
    launch(
        route_kernel, programs, keys, points, centres, int(marks_empty), *own, metric, int8, side
    )
