"""Before each scan: a query's limit, and the lists that it joins.

A scan leaves the least upper that fell in each of a query's *buckets*. Every row has one bucket, so the
rank-th least bucket is at least the rank-th upper. Minima commute, so the order of the atomics is of no
account. The first query of each tile of a list's members also queues that tile's work.
"""

import triton
import triton.language as tl

from fjlt_kernels._stopping_rule import MARGINS, STOPPING_RULE
from fjlt_kernels.triton.limits import limit_of_centres, limit_of_upper
from fjlt_kernels.triton.numbers import sortable, when
from fjlt_kernels.triton.probe_rule import (
    ALL_LISTS,
    CHUNK,
    Budget,
    count_within,
    key_in_reach,
    key_of_rank,
    key_range,
    load_keys,
    unit_of,
)
from fjlt_kernels.triton.route import NOTES, SQUARES, Points, deviation, route_error, width_of
from fjlt_kernels.triton.workspace import (
    ALLOWANCE,
    EMPTY,
    FIRST,
    FIRST_LISTS,
    HARD_LIMIT,
    HIT,
    LIMIT,
    LIST_SHIFT,
    NEAREST,
    PROBED,
    STATE,
    TAIL,
    THRESHOLD,
    TILE_SHIFT,
    Lists,
    Work,
    counters_of,
)

_CROWD_FACTOR = tl.constexpr(STOPPING_RULE.crowd_factor)
_CROWD_SPARE = tl.constexpr(STOPPING_RULE.crowd_spare)
_LONG_TAIL_FROM = tl.constexpr(MARGINS.long_tail_from)
_LONG_TAIL_SLOPE = tl.constexpr(MARGINS.long_tail_slope)
_JOINED = tl.constexpr(256)  # lists that are joined at a time


@triton.jit
def _ranked_upper(buckets: tl.tensor, bucket_count: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """Bisects on the bits of the uppers, until just `rank` are within."""
    at = tl.arange(0, CHUNK)
    held = tl.load(buckets + at, at < bucket_count, other=EMPTY)
    low = tl.full((), -(2**31), tl.int64)
    high = tl.full((), EMPTY, tl.int64)
    while high - low > 1:
        middle = (low + high) >> 1
        counts = (held <= middle.to(tl.int32)).to(tl.int32)
        for first in range(CHUNK, bucket_count, CHUNK):
            counts += (tl.load(buckets + first + at) <= middle.to(tl.int32)).to(tl.int32)
        within = tl.sum(counts)
        low = tl.where(within > rank, low, middle)
        high = tl.where(within < rank, high, middle)
    largest = tl.where(held <= high.to(tl.int32), held, -(2**31))
    for first in range(CHUNK, bucket_count, CHUNK):
        some = tl.load(buckets + first + at)
        largest = tl.maximum(largest, tl.where(some <= high.to(tl.int32), some, -(2**31)))
    return sortable(tl.max(largest)).to(tl.float32, bitcast=True)


@triton.jit
def _first_lists(
    own_keys: tl.tensor, sizes: tl.tensor, lists: tl.tensor, first_rows: tl.tensor
) -> tl.tensor:
    """The key of the last of the first lists, their number, and the nearest.

    That is the least key within which the lists hold `first_rows` rows. One step mostly finds it. Under a
    thin filter it can take hundreds of lists, so later steps bisect.
    """
    least, greatest, _ = key_range(own_keys, lists)
    low = least
    high = greatest
    tried = least
    nearest = 0
    taken = 0
    going = least < float("inf")
    while going:
        rows = tl.zeros((CHUNK,), tl.int32)
        counts = tl.zeros_like(rows)
        places = tl.zeros_like(rows)
        below = tl.full((CHUNK,), -float("inf"), tl.float32)
        above = -below
        for first in range(0, lists, CHUNK):
            at = first + tl.arange(0, CHUNK)
            keys = load_keys(own_keys, at, lists)
            rows += tl.load(sizes + at, keys <= tried, other=0)
            counts += (keys <= tried).to(tl.int32)
            places = tl.where(keys == least, at, places)
            below = tl.where(keys <= tried, tl.maximum(below, keys), below)
            above = tl.where(keys <= tried, above, tl.minimum(above, keys))
        nearest = tl.max(places)
        taken = tl.sum(counts)
        is_enough = (tl.sum(rows) >= first_rows) | (tried >= greatest)
        high = tl.where(is_enough, tl.max(below), high)
        low = tl.where(is_enough, low, tl.min(above))
        going = ~is_enough | (low < high)
        middle = low + (high - low) / 4
        tried = tl.where((taken < 4) | (middle >= high), low, middle)
    return tl.where(least < float("inf"), high, -float("inf")), taken, nearest


@triton.jit
def _last_list(
    query: tl.tensor,
    upper: tl.tensor,
    squares: tl.tensor,
    points: Points,
    lists: Lists,
    work: Work,
    budget: Budget,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """The stopping rule: the key of the last list that the query probes."""
    state = work.state + query * STATE
    own_keys = points.keys + query * points.lists
    least, greatest, filled = key_range(own_keys, points.lists)
    nearest = tl.load(state + NEAREST, budget.rank > 0, other=0).to(tl.int32)
    spread = tl.load(lists.spreads + nearest)
    unit = unit_of(upper, least, spread, deviation(squares, spread, points.width), METRIC)
    tl.store(budget.units + query, unit, budget.wants_units != 0)
    most = budget.most_probed * filled
    last = tl.full((), ALL_LISTS, tl.float32)
    if upper < float("inf"):
        if budget.reach > 0:
            share = points.size * tl.load(state + FIRST_LISTS) / tl.maximum(filled, 1)
            crowd = tl.load(counters_of(FIRST, work, points.lists) + nearest)
            crowding = tl.sqrt(tl.maximum(crowd / (_CROWD_FACTOR * share + _CROWD_SPARE), 1))
            bound = budget.reach * unit * tl.minimum(crowding, budget.most_crowding)
            key = key_in_reach(own_keys, points.lists, least, bound)
            last = tl.where(count_within(own_keys, points.lists, key) < most, key, last)
        elif budget.n_probe < most:
            wanted = tl.maximum(tl.floor(budget.n_probe), 1)
            last = key_of_rank(own_keys, points.lists, least, greatest, wanted)
    return last


@triton.jit
def _join(
    query: tl.tensor,
    at: tl.tensor,
    joins: tl.tensor,
    stage: tl.tensor,
    points: Points,
    lists: Lists,
    work: Work,
    QUERIES: tl.constexpr,
) -> None:
    counters = counters_of(stage, work, points.lists)
    place = tl.atomic_add(counters + at, 1, joins, sem="relaxed")
    tl.store(work.members + at.to(tl.int64) * points.size + place, query.to(tl.int16), joins)
    opens = joins & (place % QUERIES == 0)
    if tl.max(opens.to(tl.int32)) > 0:
        own = lists.offsets + at
        blocks = tl.load(own + 1, opens, other=0) - tl.load(own, opens, other=0)
        copied = when((stage != FIRST) & (lists.first_copy >= 0), opens)
        own += points.lists
        copies = tl.load(own + 1, copied, other=0) - tl.load(own, copied, other=0)
        chunks = tl.cdiv(blocks, work.chunk_blocks) + tl.cdiv(copies, work.chunk_blocks)
        first = tl.atomic_add(
            counters + points.lists + tl.zeros_like(at), chunks, opens, sem="relaxed"
        )
        item = at.to(tl.int64) << LIST_SHIFT | (place // QUERIES).to(tl.int64) << TILE_SHIFT
        for chunk in range(tl.max(chunks)):
            tl.store(work.items + first + chunk, item + chunk, chunk < chunks)


@triton.jit(do_not_specialize=["stage"])
def select_kernel(
    state: tl.tensor,
    points: Points,
    lists: Lists,
    work: Work,
    budget: Budget,
    stage: tl.tensor,
    METRIC: tl.constexpr,
    QUERIES: tl.constexpr,
) -> None:
    """One warp serves each query. It reads the query's row of `points.keys`, (count, lists), and adds the
    query to `work.members` for each list that it joins. A flat table has only its limits set."""
    query = tl.program_id(0).to(tl.int64)
    state += query * STATE
    own_keys = points.keys + query * points.lists
    noted = points.notes + query * NOTES
    limit = tl.load(state + HARD_LIMIT)
    threshold = tl.load(state + THRESHOLD)
    # The first lists are scanned a second time only for the sake of their copies.
    takes_firsts, last_of_firsts = (lists.first_copy >= 0) | (budget.rank == 0), threshold
    if limit == -float("inf"):
        return
    squares = 0.0 if METRIC == "hamming" else tl.load(noted + SQUARES)

    if stage == FIRST:
        threshold, taken, nearest = _first_lists(
            own_keys, lists.sizes, points.lists, budget.first_rows
        )
        tl.store(state + FIRST_LISTS, taken.to(tl.float32))
        tl.store(state + NEAREST, nearest.to(tl.float32))
        if METRIC != "hamming":  # noqa: SIM102
            if budget.tail_noise > 0:
                tail = tl.load(state + TAIL)
                theirs = tl.load(
                    lists.centres + (nearest.to(tl.int64) + 1) * width_of(points, METRIC) - 1
                )
                usual = theirs * tl.sqrt(
                    tl.minimum(squares / (tl.load(lists.spreads + nearest) + 1e-30), 1)
                )
                excess = tl.maximum(tail - _LONG_TAIL_FROM * usual, 0)
                noise = budget.tail_noise * tail * tl.maximum(tail, theirs)
                tl.store(state + ALLOWANCE, noise + _LONG_TAIL_SLOPE * theirs * excess)
    else:
        upper = tl.full((), float("inf"), tl.float32)
        if budget.rank > 0:
            upper = _ranked_upper(
                work.buckets + query * work.bucket_count, work.bucket_count, budget.rank
            )
        soft = limit_of_upper(
            upper, state, work.margin, budget.sketch_factor, budget.tail_guard, METRIC
        )
        limit = tl.where(soft < limit, soft, limit)
        if (stage == PROBED) & (points.lists > 0):
            last = _last_list(query, upper, squares, points, lists, work, budget, METRIC)
            threshold = tl.maximum(threshold, last)
    tl.debug_barrier()
    tl.store(state + LIMIT, limit)
    tl.store(state + THRESHOLD, threshold)

    hits = work.hits + query * points.lists
    for first in range(
        0, tl.where((budget.wants_units != 0) & (stage != FIRST), 0, points.lists), _JOINED
    ):
        at = first + tl.arange(0, _JOINED)
        if stage == HIT:
            least = tl.load(hits + at, at < points.lists, other=EMPTY)
            joins = (least != EMPTY) & (sortable(least).to(tl.float32, bitcast=True) <= limit)
        else:
            lower = load_keys(own_keys, at, points.lists)
            joins = lower <= threshold
            if stage == FIRST:
                tl.store(hits + at, EMPTY, at < points.lists)
            else:
                is_needed = (lower > last_of_firsts) | takes_firsts
                real = tl.minimum(at, points.lists - 1)
                if METRIC != "hamming":  # In a tight cluster far out, rounding can hide the order.
                    theirs = points.notes + (points.size + real) * NOTES
                    lower -= 2 * work.margin * route_error(noted, theirs, points, METRIC)
                reach = limit_of_centres(
                    limit, tl.load(lists.radii + real), tl.sqrt(squares), METRIC
                )
                joins = is_needed & (lower <= threshold) & (lower <= reach)
        if tl.max(joins.to(tl.int32)) > 0:
            _join(query, at, joins, stage, points, lists, work, QUERIES)
