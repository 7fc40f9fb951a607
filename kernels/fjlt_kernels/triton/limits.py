"""The largest key that could still belong to one of a query's nearest rows. See `reference/limits.py`."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.numbers import when
from fjlt_kernels.triton.workspace import ALLOWANCE, ERROR, TAIL

_ROTATION_ERROR = tl.constexpr(_layouts.ROTATION_ERROR)
_BALL_SLACK = tl.constexpr(_layouts.BALL_SLACK)
_CHUNK = tl.constexpr(64)


class Known(NamedTuple):
    """What limits a search before it starts, and how its distances become keys."""

    distances: Tensor  # (queries, k), of the known neighbours
    k: int  # 0 if none are known
    radius: float
    shrink: float
    origin: Tensor  # (padded,) of the rows' preconditioner
    dim: int
    is_sketch: int
    scale: float  # of the queries' preconditioner
    row_scale: float
    tail: float  # what a query's tail was multiplied by, or 0 if the table has none


@triton.jit
def _sums(starts: tl.tensor, known: Known, IN_FLOAT64: tl.constexpr) -> tl.tensor:
    """The queries' lengths, their products with the origin, and the origin's length. In float32, only
    the first is computed, and it only says whether the query is finite."""
    SUMS: tl.constexpr = tl.float64 if IN_FLOAT64 else tl.float32
    squares = tl.zeros((starts.shape[0], _CHUNK), SUMS)
    dots = tl.zeros_like(squares)
    own = tl.zeros((1, _CHUNK), SUMS)
    for first in range(0, known.dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        v = tl.load(starts[:, None] + at, at < known.dim, other=0).to(SUMS)
        if IN_FLOAT64:
            middle = tl.load(known.origin + at, at < known.dim, other=0).to(SUMS)
            squares += v * v
            dots += v * middle
            own += middle * middle
        else:
            squares += tl.where(tl.abs(v) < float("inf"), 0, float("inf"))
    return tl.sqrt(tl.sum(squares, 1)), tl.sum(dots, 1), tl.sqrt(tl.sum(own))


@triton.jit
def first_limits(
    queries: tl.tensor,
    query: tl.tensor,
    lengths: tl.tensor,
    tails: tl.tensor,
    known: Known,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """The limits that follow from true distances, and what rounding may add to each query's distances."""
    bound = tl.load(
        known.distances + (query + 1) * known.k - 1,
        when(known.k > 0, query >= 0),
        other=known.radius,
    )
    error = tl.zeros_like(bound)
    if METRIC == "hamming":
        limit = bound * known.shrink + 0.01
    else:
        starts = queries + query * known.dim
        d = bound.to(tl.float64)
        d += tl.abs(d) * 2.0**-22 + tl.full((1,), 2.0**-148, tl.float64)
        if METRIC == "ip":
            norm, offset, _ = _sums(starts, known, True)
            is_finite = norm < float("inf")
            factor = tl.where(norm == 0, 0, 2 * known.scale / norm)
            key = factor * (known.row_scale * d + offset)
            error = (tl.abs(factor * offset) * 2.0**-20 + 1e-10).to(tl.float32)
            wide = key + tl.abs(key) * 2.0**-22 + error
        else:
            is_finite = _sums(starts, known, False)[0] < float("inf")
            shortened = tails * (1 - known.tail)
            own = lengths + shortened
            if METRIC == "cosine":
                own = tl.zeros_like(own) + 3 * known.scale
                d = tl.sqrt(2 * tl.maximum(d, 0))
            elif known.is_sketch != 0:  # A sketch does not keep the length.
                norm, _, origin_norm = _sums(starts, known, True)
                own = (norm * known.scale + origin_norm).to(tl.float32)
            error = own * (2 * _ROTATION_ERROR) + 1e-15
            root = d * known.scale * (known.shrink + _ROTATION_ERROR) + error + shortened
            wide = root * root
        limit = tl.where(bound == float("inf"), float("inf"), wide.to(tl.float32))
        limit = tl.where(is_finite, limit, -float("inf"))
    return limit, error


@triton.jit
def limit_of_upper(
    upper: tl.tensor,
    state: tl.tensor,
    margin: tl.tensor,
    sketch_factor: tl.tensor,
    tail_guard: tl.tensor,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """`state` points at the query's row."""
    if METRIC == "hamming":
        limit = upper
    elif METRIC == "ip":
        limit = upper + tl.abs(upper) * 2.0**-20 + tl.load(state + ERROR)
    else:
        root = tl.sqrt(tl.maximum(upper, 0))
        root += 2 * margin * (_ROTATION_ERROR * root + tl.load(state + ERROR))
        tail = tl.load(state + TAIL)
        certain = root + 2 * tail
        likely = root * root * sketch_factor + tl.load(state + ALLOWANCE)
        limit = tl.maximum(likely, tl.minimum(tail_guard * tail * tail, certain * certain))
    return limit


@triton.jit
def limit_of_centres(
    limit: tl.tensor, radii: tl.tensor, length: tl.tensor, METRIC: tl.constexpr
) -> tl.tensor:
    """The largest key of a centre whose ball holds a key within the limit."""
    if METRIC == "hamming":
        reach = radii + limit
    elif METRIC == "ip":
        reach = limit + 2 * _BALL_SLACK * length * radii
    else:
        root = radii + tl.sqrt(tl.maximum(limit, 0))
        reach = _BALL_SLACK * root * root
    return reach
