"""Keys from points to all centres, on int8 tensor cores.

A point is rounded to two *planes* of bytes, the second 254 times finer than the first. Three products
of planes then give about 15 bits, and `route_error` bounds what is left.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.launch import has_int8_dot, launch
from fjlt_kernels.triton.numbers import byte_dot, nearest_whole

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
_IP_SIGMAS = tl.constexpr(_layouts.IP_SIGMAS)


@triton.jit
def write_planes(
    starts: tl.tensor,
    point: tl.tensor,
    present: tl.tensor,
    planes: tl.tensor,
    notes: tl.tensor,
    width: tl.tensor,
) -> tl.tensor:
    """Rounds the points that `starts` points at, and returns their squared lengths."""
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
        own = planes + point[:, None] * 2 * width + at
        tl.store(own, high.to(tl.int8), present[:, None] & (at < width))
        tl.store(own + width, low.to(tl.int8), present[:, None] & (at < width))
    total = tl.sum(squares, 1)
    noted = notes + point * NOTES
    tl.store(noted + SQUARES, total, present)
    tl.store(noted + STEP, steps, present)
    tl.store(noted + COARSE_ERROR, steps * tl.sqrt(tl.sum(coarse, 1)), present)
    tl.store(noted + FINE_ERROR, steps * tl.sqrt(tl.sum(fine, 1)), present)
    tl.store(noted + CODE_SUM, tl.sum(sums, 1), present)
    return total


@triton.jit
def route_error(
    query: tl.tensor, centre: tl.tensor, rounding: tl.tensor, METRIC: tl.constexpr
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
    return 2 * (left_out + q_fine * (c_length + c_fine) + c_fine * q_length) + rounding * summed


@triton.jit
def ip_bonus(squares: tl.tensor, spreads: tl.tensor, width: tl.tensor) -> tl.tensor:
    """By inner product, a list with more spread is likelier to hold a large one."""
    return tl.sqrt(squares) * tl.sqrt(spreads / width) * (2 * _IP_SIGMAS)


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


@triton.jit(do_not_specialize=["count", "lists"])
def route_kernel(
    planes: tl.tensor,
    notes: tl.tensor,
    centre_bits: tl.tensor,
    sizes: tl.tensor,
    spreads: tl.tensor,
    keys: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    width: tl.tensor,
    METRIC: tl.constexpr,
    INT8: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """The centres' planes and notes follow the points'. For bits, `planes` is the points themselves."""
    DEPTH: tl.constexpr = 64 if INT8 else 16
    across = tl.cdiv(lists, SIDE)
    point = (tl.program_id(0) // across).to(tl.int64) * SIDE + tl.arange(0, SIDE)[:, None]
    centre = (tl.program_id(0) % across).to(tl.int64) * SIDE + tl.arange(0, SIDE)[None, :]
    real_point = tl.minimum(point, count - 1)
    real_centre = tl.minimum(centre, lists - 1)
    coarse = tl.zeros((SIDE, SIDE), tl.int32 if INT8 else tl.float32)
    if METRIC == "hamming":
        found = bit_distances(
            planes + real_point * width, centre_bits + real_centre * width, 1, width, coarse
        )
    else:
        fine = tl.zeros_like(coarse)
        for first in range(0, width, DEPTH):
            at = first + tl.arange(0, DEPTH)
            a = planes + real_point * 2 * width + at[None, :]
            b = planes + (count + real_centre) * 2 * width + at[:, None]
            a_high = tl.load(a, at[None, :] < width, other=0)
            b_high = tl.load(b, at[:, None] < width, other=0)
            coarse = byte_dot(a_high, b_high, coarse)
            fine = byte_dot(a_high, tl.load(b + width, at[:, None] < width, other=0), fine)
            fine = byte_dot(tl.load(a + width, at[None, :] < width, other=0), b_high, fine)
        own = notes + real_point * NOTES
        theirs = notes + (count + real_centre) * NOTES
        found = (coarse.to(tl.float32) + fine.to(tl.float32) / 254) * tl.load(own + STEP)
        found *= -2 * tl.load(theirs + STEP)
        if METRIC == "ip":
            found -= ip_bonus(tl.load(own + SQUARES), tl.load(spreads + real_centre), width)
        else:
            found += tl.load(own + SQUARES) + tl.load(theirs + SQUARES)
    if sizes is not None:
        # An empty list is marked in its key's last bit. Packed rows may still be coded around its centre.
        empty = (tl.load(sizes + real_centre) <= 0).to(tl.int32)
        found = (found.to(tl.int32, bitcast=True) & -2 | empty).to(tl.float32, bitcast=True)
    tl.store(keys + point * lists + centre, found, (point < count) & (centre < lists))


def new_planes(count: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    planes = like.new_empty((count, 2, width), dtype=torch.int8)
    return planes, like.new_empty((count, NOTES.value), dtype=torch.float32)


def route(
    planes: Tensor,
    notes: Tensor | None,
    count: int,
    centres: Tensor,
    metric: str,
    lists: _layouts.InvertedLists | None = None,
) -> Tensor:
    keys = planes.new_empty((count, len(centres)), dtype=torch.float32)
    int8 = has_int8_dot(planes.device)
    side = 64 if int8 else 32
    launch(
        route_kernel,
        triton.cdiv(count, side) * triton.cdiv(len(centres), side),
        planes,
        notes=notes,
        centre_bits=centres if metric == "hamming" else None,
        sizes=lists and lists.sizes,
        spreads=lists and lists.spreads,
        keys=keys,
        count=count,
        lists=len(centres),
        width=centres.shape[1],
        METRIC="l2" if metric == "cosine" else metric,
        INT8=int8,
        SIDE=side,
    )
    return keys
