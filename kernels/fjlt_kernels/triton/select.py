"""Between scans: each query's limit, and the lists that it joins for the next one.

A scan leaves the least upper that fell in each of a query's *buckets*. The rank-th least bucket is
at least the rank-th upper, and since minima commute, it does not depend on the order of the atomics.
"""

import triton
import triton.language as tl

from fjlt_kernels import _layouts
from fjlt_kernels.triton.numbers import sortable
from fjlt_kernels.triton.probe_rule import (
    ALL_LISTS,
    CHUNK,
    FEATURES,
    QUERIES,
    describe,
    key_of_rank,
    key_range,
    load_keys,
    predict,
)
from fjlt_kernels.triton.route import NOTES, SQUARES, route_error
from fjlt_kernels.triton.start import (
    ALLOWANCE,
    EMPTY,
    ERROR,
    FIRST_LISTS,
    HARD_LIMIT,
    LIMIT,
    NEAREST,
    SCAN_LIMIT,
    SPREAD,
    THRESHOLD,
)

_CROWD = tl.constexpr(_layouts.CROWD)
_CROWD_SPARE = tl.constexpr(_layouts.CROWD_SPARE)
_IP_CROWDED = tl.constexpr(_layouts.IP_CROWDED)
_ROTATION_ERROR = tl.constexpr(_layouts.ROTATION_ERROR)


@triton.jit
def _ranked_upper(own_buckets: tl.tensor, bucket_count: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """Bisects on the bits of the uppers."""
    low = tl.full((QUERIES,), -(2**31), tl.int64)
    high = tl.full((QUERIES,), EMPTY, tl.int64)
    for _ in range(32):
        middle = (low + high) >> 1
        counts = tl.zeros((QUERIES, CHUNK), tl.int32)
        for first in range(0, bucket_count, CHUNK):
            at = first + tl.arange(0, CHUNK)[None, :]
            some = tl.load(own_buckets[:, None] + at, at < bucket_count, other=EMPTY)
            counts += (some <= middle.to(tl.int32)[:, None]).to(tl.int32)
        enough = tl.sum(counts, 1) >= rank
        low = tl.where(enough, low, middle)
        high = tl.where(enough, middle, high)
    return sortable(high.to(tl.int32)).to(tl.float32, bitcast=True)


@triton.jit
def _first_lists(
    own_keys: tl.tensor, sizes: tl.tensor, lists: tl.tensor, first_rows: tl.tensor, going: tl.tensor
) -> tl.tensor:
    """The key of the last of the first lists, their number, and the nearest."""
    threshold = tl.full((QUERIES,), -float("inf"), tl.float32)
    rows = tl.zeros((QUERIES,), tl.int32)
    taken = tl.zeros_like(rows)
    nearest = tl.zeros_like(rows)
    while tl.max(going.to(tl.int32)) > 0:
        lows = tl.full((QUERIES, CHUNK), float("inf"), tl.float32)
        for first in range(0, lists, CHUNK):
            keys = load_keys(own_keys, first, lists)
            lows = tl.minimum(lows, tl.where(keys > threshold[:, None], keys, float("inf")))
        least = tl.min(lows, 1)
        going = going & (least < float("inf"))
        threshold = tl.where(going, least, threshold)
        for first in range(0, lists, CHUNK):
            at = first + tl.arange(0, CHUNK)[None, :]
            chosen = going[:, None] & (load_keys(own_keys, first, lists) == least[:, None])
            nearest = tl.where(taken == 0, tl.max(tl.where(chosen, at, 0), 1), nearest)
            rows += tl.sum(tl.where(chosen, tl.load(sizes + at, at < lists, other=0), 0), 1)
            taken += tl.sum(chosen.to(tl.int32), 1)
        going = going & (rows < first_rows)
    return threshold, taken, nearest


@triton.jit(
    do_not_specialize=[
        "member_counts",
        "count",
        "lists",
        "bucket_count",
        "rank",
        "first_rows",
        "room",
    ]
)
def select_kernel(
    state: tl.tensor,
    keys: tl.tensor,
    notes: tl.tensor,
    prepared: tl.tensor,
    centres: tl.tensor,
    sizes: tl.tensor,
    radii: tl.tensor,
    spreads: tl.tensor,
    rule: tl.tensor,
    features: tl.tensor,
    buckets: tl.tensor,
    survivor_counts: tl.tensor,
    members: tl.tensor,
    member_counts: tl.tensor,
    first_member_counts: tl.tensor,
    count: tl.tensor,
    lists: tl.tensor,
    width: tl.tensor,
    bucket_count: tl.tensor,
    rank: tl.tensor,
    first_rows: tl.tensor,
    room: tl.tensor,
    margin: tl.tensor,
    stretch: tl.tensor,
    tail_rate: tl.tensor,
    tail_guard: tl.tensor,
    shortening: tl.tensor,
    log_n_probe: tl.tensor,
    slope: tl.tensor,
    caution: tl.tensor,
    crowding: tl.tensor,
    most_lists: tl.tensor,
    rounding: tl.tensor,
    METRIC: tl.constexpr,
    STAGE: tl.constexpr,
) -> None:
    """The stages are "first" lists, "all" that are probed, and a "retry" of the queries with too many
    survivors. A flat table has no keys, and only its limits change."""
    asked = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    query = tl.minimum(asked, count - 1)
    present = asked < count
    own = state + query
    limit = tl.load(own + HARD_LIMIT * count)
    active = present & (limit > -float("inf"))
    threshold = tl.load(own + THRESHOLD * count)

    if STAGE == "first":
        threshold, taken, nearest = _first_lists(
            keys + query * lists, sizes, lists, first_rows, active
        )
        tl.store(own + FIRST_LISTS * count, taken.to(tl.float32), present)
        tl.store(own + SPREAD * count, tl.load(spreads + nearest), present)
        tl.store(own + NEAREST * count, nearest.to(tl.float32), present)
        if METRIC != "hamming":
            tail = tl.load(prepared + query * width + width - 1) / shortening
            theirs = tl.load(centres + nearest.to(tl.int64) * width + width - 1)
            squares = tl.load(notes + query * NOTES + SQUARES)
            usual = theirs * tl.sqrt(tl.minimum(squares / (tl.load(spreads + nearest) + 1e-30), 1))
            allowance = tail_rate * tail * tl.maximum(tail, theirs)
            allowance += 1.5 * theirs * tl.maximum(tail - 2 * usual, 0)
            tl.store(own + ALLOWANCE * count, tl.where(tail_rate > 0, allowance, 0), present)
    else:
        upper = tl.full((QUERIES,), float("inf"), tl.float32)
        if rank > 0:
            upper = _ranked_upper(buckets + query * bucket_count, bucket_count, rank)
        error = tl.load(own + ERROR * count)
        if METRIC == "hamming":
            soft = upper
        elif METRIC == "ip":
            soft = upper + tl.abs(upper) * 2.0**-20 + error
        else:
            root = (
                tl.sqrt(tl.maximum(upper, 0)) * (1 + 2 * margin * _ROTATION_ERROR)
                + 2 * margin * error
            )
            soft = root * root * stretch + tl.load(own + ALLOWANCE * count)
            if keys is not None:
                tail = tl.load(prepared + query * width + width - 1) / shortening
                certain = root + 2 * tail
                soft = tl.maximum(soft, tl.minimum(tail_guard * tail * tail, certain * certain))
        limit = tl.where(soft < limit, soft, limit)
        if STAGE == "retry":
            active = active & (tl.load(survivor_counts + query) > room)
            tl.debug_barrier()
            tl.store(survivor_counts + query, 0, active)
        elif keys is not None:
            own_keys = keys + query * lists
            least, greatest, filled = key_range(own_keys, lists)
            wanted = tl.zeros((QUERIES,), tl.float32) + log_n_probe
            if rule is not None or features is not None:
                unit = tl.load(own + SPREAD * count)
                if METRIC == "ip":
                    unit = tl.sqrt(unit) * tl.sqrt(tl.load(notes + query * NOTES + SQUARES))
                first_lists = tl.load(own + FIRST_LISTS * count)
                table = describe(
                    own_keys,
                    lists,
                    least,
                    filled,
                    tl.maximum(unit, 1e-30),
                    upper,
                    first_lists,
                    METRIC,
                )
                if features is not None:
                    tl.store(
                        features + query[:, None] * FEATURES + tl.arange(0, FEATURES)[None, :],
                        table,
                        present[:, None],
                    )
                else:
                    wanted += predict(rule, slope, caution, table)
                    crowd = tl.load(
                        first_member_counts + tl.load(own + NEAREST * count).to(tl.int32)
                    )
                    excess = crowd / (
                        _CROWD * count * first_lists / tl.maximum(filled, 1) + _CROWD_SPARE
                    )
                    extra = tl.minimum(tl.log(tl.maximum(excess, 1)), crowding)
                    if METRIC == "ip":
                        extra = tl.minimum(
                            extra, tl.log(_IP_CROWDED * tl.maximum(filled, 1)) - wanted
                        )
                    wanted += tl.maximum(extra, 0)
            wanted = tl.floor(tl.exp(wanted))
            some = active & (wanted < most_lists * filled) & (upper < float("inf"))
            ranked = key_of_rank(
                own_keys, lists, least, greatest, tl.where(some, tl.maximum(wanted, 1), 0)
            )
            if rule is not None and METRIC != "ip":
                # A row is nearer to its own centre than to the query's, so close
                # neighbours stop a query early.
                bound = tl.sqrt(tl.maximum(least, 0)) + 2 * tl.sqrt(tl.maximum(limit, 0))
                ranked = tl.minimum(
                    ranked, 1.05 * bound * bound + 0.05 * tl.load(own + SPREAD * count)
                )
            threshold = tl.where(some, tl.maximum(threshold, ranked), ALL_LISTS)
        tl.store(own + LIMIT * count, limit, present)
        tl.store(own + SCAN_LIMIT * count, tl.where(active, limit, -float("inf")), present)

    if keys is not None:
        tl.debug_barrier()
        tl.store(own + THRESHOLD * count, threshold, present)
        for first in range(0, lists, CHUNK):
            at = first + tl.arange(0, CHUNK)[None, :]
            real = tl.minimum(at, lists - 1).to(tl.int64)
            lower = load_keys(keys + query * lists, first, lists)
            if METRIC == "hamming":
                reach = tl.load(radii + real) + limit[:, None]
            else:
                noted = notes + query[:, None] * NOTES
                if STAGE != "first":  # In a tight cluster far out, rounding can hide the order.
                    lower -= (
                        2
                        * margin
                        * route_error(noted, notes + (count + real) * NOTES, rounding, METRIC)
                    )
                if METRIC == "ip":
                    reach = limit[:, None] + 2.02 * tl.sqrt(tl.load(noted + SQUARES)) * tl.load(
                        radii + real
                    )
                else:
                    reach = tl.load(radii + real) + tl.sqrt(tl.maximum(limit, 0))[:, None]
                    reach = reach * reach * 1.01
            joins = active[:, None] & (lower <= threshold[:, None])
            if STAGE != "first":
                joins = joins & (lower <= reach)
            place = tl.atomic_add(
                member_counts + tl.broadcast_to(real, (QUERIES, CHUNK)), 1, joins, sem="relaxed"
            )
            tl.store(members + real * count + place, query[:, None].to(tl.int16), joins)
