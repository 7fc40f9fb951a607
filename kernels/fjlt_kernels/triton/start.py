"""The first launch of a search: rounds the queries and the centres, and sets up each query's state."""

import triton
import triton.language as tl

from fjlt_kernels import _layouts
from fjlt_kernels.triton.route import POINTS, write_planes

# The rows of a search's state, each of which has a float for every query.
HARD_LIMIT = tl.constexpr(0)
ERROR = tl.constexpr(1)  # what rounding may add to its distances; by inner product, to its keys
ALLOWANCE = tl.constexpr(2)  # for what the keys cannot see
SPREAD = tl.constexpr(3)  # of its nearest list
FIRST_LISTS = tl.constexpr(4)
THRESHOLD = tl.constexpr(5)  # the key of the last list that it probes
LIMIT = tl.constexpr(6)  # on the keys that are rescored
SCAN_LIMIT = tl.constexpr(7)  # on those that the next scan takes
NEAREST = tl.constexpr(8)  # list
STATE = 9

EMPTY = tl.constexpr(0x7F800000)  # a bucket that holds no upper: the bits of infinity
SCANS = tl.constexpr(3)
_ROTATION_ERROR = tl.constexpr(_layouts.ROTATION_ERROR)
_CHUNK = tl.constexpr(64)


@triton.jit
def _lengths_and_offsets(starts: tl.tensor, origin: tl.tensor, dim: tl.tensor) -> tl.tensor:
    """The queries' lengths, their products with the origin, and the origin's length."""
    squares = tl.zeros((POINTS, _CHUNK), tl.float64)
    dots = tl.zeros_like(squares)
    own = tl.zeros((1, _CHUNK), tl.float64)
    for first in range(0, dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        v = tl.load(starts[:, None] + at, at < dim, other=0).to(tl.float64)
        middle = tl.load(origin + at, at < dim, other=0).to(tl.float64)
        squares += v * v
        dots += v * middle
        own += middle * middle
    return tl.sqrt(tl.sum(squares, 1)), tl.sum(dots, 1), tl.sqrt(tl.sum(own))


@triton.jit(do_not_specialize=["count", "lists", "k", "bucket_count", "sketched"])
def start_kernel(
    queries: tl.tensor,
    prepared: tl.tensor,
    centres: tl.tensor,
    origin: tl.tensor,
    known: tl.tensor,
    planes: tl.tensor,
    notes: tl.tensor,
    state: tl.tensor,
    buckets: tl.tensor,
    survivor_counts: tl.tensor,
    member_counts: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    dim: tl.tensor,
    width: tl.tensor,
    k: tl.tensor,
    bucket_count: tl.tensor,
    sketched: tl.tensor,
    radius: tl.tensor,
    shrink: tl.tensor,
    scale: tl.tensor,
    row_scale: tl.tensor,
    taken_off: tl.tensor,  # of each query's tail, over what is left
    METRIC: tl.constexpr,
) -> None:
    """Each point is a query, or after those a centre. The limits are those of the CPU's shortlist.h."""
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count + lists - 1)
    query = tl.minimum(point, count - 1)
    is_query = point < count
    if member_counts is not None:
        for scan in tl.static_range(SCANS):
            tl.store(member_counts + scan * lists + point - count, 0, (point == real) & ~is_query)
    for first in range(0, bucket_count, _CHUNK):
        tl.store(
            buckets + query[:, None] * bucket_count + first + tl.arange(0, _CHUNK)[None, :],
            EMPTY,
            is_query[:, None],
        )
    tl.store(survivor_counts + point, 0, is_query)

    bound = tl.zeros((POINTS,), tl.float32) + radius
    if known is not None:
        bound = tl.load(known + query * k + k - 1)
    error = tl.zeros((POINTS,), tl.float64)
    if METRIC == "hamming":
        limit = bound * shrink + 0.01
    else:
        starts = prepared + query * width
        if centres is not None:
            starts = tl.where(real < count, starts, centres + (real - count) * width)
        length = tl.sqrt(write_planes(starts, point, point == real, planes, notes, width))
        norm, offset, origin_norm = _lengths_and_offsets(queries + query * dim, origin, dim)
        d = bound.to(tl.float64)
        d += tl.abs(d) * 2.0**-22 + tl.full((1,), 2.0**-148, tl.float64)
        if METRIC == "ip":
            factor = tl.where(norm == 0, 0, 2 * scale / norm)
            key = factor * (row_scale * d + offset)
            error = tl.abs(factor * offset) * 2.0**-20 + 1e-10
            wide = key + tl.abs(key) * 2.0**-22 + error
        else:
            shortened = tl.load(prepared + query * width + width - 1) * taken_off
            own = tl.where(sketched != 0, norm * scale + origin_norm, length + shortened)
            if METRIC == "cosine":
                own = tl.zeros_like(own) + 3 * scale
                d = tl.sqrt(2 * tl.maximum(d, 0))
            error = own * (2 * _ROTATION_ERROR) + 1e-15
            root = d * scale * (shrink + _ROTATION_ERROR) + error + shortened
            wide = root * root
        limit = tl.where(bound == float("inf"), float("inf"), wide.to(tl.float32))
        limit = tl.where(norm < float("inf"), limit, -float("inf"))
    own_state = state + point
    tl.store(own_state + HARD_LIMIT * count, limit, is_query)
    tl.store(own_state + LIMIT * count, limit, is_query)
    tl.store(own_state + SCAN_LIMIT * count, limit, is_query)
    tl.store(own_state + ERROR * count, error.to(tl.float32), is_query)
    tl.store(own_state + ALLOWANCE * count, 0.0, is_query)
    tl.store(own_state + THRESHOLD * count, -float("inf"), is_query)
