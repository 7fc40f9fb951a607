"""The first launch of a search: rounds the queries and the centres, and sets up each query's state."""

import triton
import triton.language as tl

from fjlt_kernels.triton.limits import Known, first_limits
from fjlt_kernels.triton.route import POINTS, Points, width_of, write_planes
from fjlt_kernels.triton.top_k import Candidates
from fjlt_kernels.triton.workspace import (
    ALLOWANCE,
    EMPTY,
    ERROR,
    HARD_LIMIT,
    LIMIT,
    STAGES,
    STATE,
    TAIL,
    THRESHOLD,
    Lists,
    Work,
    counters_of,
)

_CHUNK = tl.constexpr(128)  # the fewest buckets


@triton.jit
def start_kernel(
    queries: tl.tensor,
    prepared: tl.tensor,
    points: Points,
    lists: Lists,
    work: Work,
    candidates: Candidates,
    known: Known,
    METRIC: tl.constexpr,
) -> None:
    """`queries` is (count, dim), and `prepared` is the same rows preconditioned, (count, width). Each
    program takes POINTS of these, or of the centres that follow them."""
    count = points.size
    point = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = tl.minimum(point, count + points.lists - 1)
    query = tl.minimum(point, count - 1)
    is_query = point < count
    # The last query clears the counters of items, and each centre those of its list.
    counter = tl.where(is_query, points.lists, point - count)
    for stage in tl.static_range(STAGES):
        own = counters_of(stage, work, points.lists) + counter
        tl.store(own, 0, (point == real) & (point >= count - 1))
    for first in range(0, work.bucket_count, _CHUNK):
        at = query[:, None] * work.bucket_count + first + tl.arange(0, _CHUNK)[None, :]
        tl.store(work.buckets + at, EMPTY, is_query[:, None])
    tl.store(candidates.counts + point, 0, is_query)
    tl.store(candidates.heavy + point, 0, point == 0)

    lengths = tl.zeros((POINTS,), tl.float32)
    tails = tl.zeros_like(lengths)
    if METRIC != "hamming":
        width = width_of(points, METRIC)
        starts = tl.where(
            real < count, prepared + query * width, lists.centres + (real - count) * width
        )
        lengths = tl.sqrt(write_planes(starts, point, point == real, points))
        if known.tail != 0:
            tails = tl.load(prepared + (query + 1) * width - 1) / known.tail
    limit, error = first_limits(queries, query, lengths, tails, known, METRIC)
    state = work.state + point * STATE
    tl.store(state + HARD_LIMIT, limit, is_query)
    tl.store(state + LIMIT, limit, is_query)
    tl.store(state + ERROR, error, is_query)
    tl.store(state + TAIL, tails, is_query)
    tl.store(state + ALLOWANCE, 0.0, is_query)
    tl.store(state + THRESHOLD, -float("inf"), is_query)
