"""Which lists one query probes. `reference.probe_rule` defines the rule."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._stopping_rule import STOPPING_RULE

CHUNK = tl.constexpr(512)  # of a query's keys, or of its buckets
ALL_LISTS = tl.constexpr(3e38)  # the threshold that every list with rows is within
_MOST_BISECTIONS = tl.constexpr(40)
_REACH_BISECTIONS = tl.constexpr(7)  # which find a gap to within 1%
_PLACE_POWER = tl.constexpr(STOPPING_RULE.place_power)
_LEAST_CENTRE = tl.constexpr(STOPPING_RULE.least_centre)
_IP_SLOPE = tl.constexpr(STOPPING_RULE.ip_slope)


class Budget(NamedTuple):
    """The fields of `Estimated` and its `Probes`. A bounded search has values that change nothing."""

    rank: int
    first_rows: int
    sketch_factor: float
    tail_noise: float
    tail_guard: float
    n_probe: float
    reach: float
    most_crowding: float
    most_probed: float  # the share of the lists past which a query probes them all
    units: Tensor  # (queries,)
    wants_units: int  # whether the search only writes those


@triton.jit
def load_keys(own_keys: tl.tensor, at: tl.tensor, lists: tl.tensor) -> tl.tensor:
    """Infinite past the end, and for the lists that `route` has marked as empty."""
    keys = tl.load(own_keys + at, at < lists, other=float("inf"))
    return tl.where(keys.to(tl.int32, bitcast=True) & 1 == 0, keys, float("inf"))


@triton.jit
def key_range(own_keys: tl.tensor, lists: tl.tensor) -> tl.tensor:
    """The least and the greatest of a query's finite keys, and their number."""
    lows = tl.full((CHUNK,), float("inf"), tl.float32)
    highs = -lows
    counts = tl.zeros((CHUNK,), tl.int32)
    for first in range(0, lists, CHUNK):
        keys = load_keys(own_keys, first + tl.arange(0, CHUNK), lists)
        lows = tl.minimum(lows, keys)
        highs = tl.maximum(highs, tl.where(keys < float("inf"), keys, highs))
        counts += (keys < float("inf")).to(tl.int32)
    return tl.min(lows), tl.max(highs), tl.sum(counts).to(tl.float32)


@triton.jit
def count_within(own_keys: tl.tensor, lists: tl.tensor, key: tl.tensor) -> tl.tensor:
    counts = tl.zeros((CHUNK,), tl.int32)
    for first in range(0, lists, CHUNK):
        counts += (load_keys(own_keys, first + tl.arange(0, CHUNK), lists) <= key).to(tl.int32)
    return tl.sum(counts)


@triton.jit
def unit_of(
    upper: tl.tensor, nearest: tl.tensor, spread: tl.tensor, sigma: tl.tensor, METRIC: tl.constexpr
) -> tl.tensor:
    if METRIC == "ip":
        unit = sigma + _IP_SLOPE * tl.maximum(upper - nearest, 0)
    else:
        upper = tl.maximum(upper, 1e-30)
        centre = tl.maximum(nearest, _LEAST_CENTRE * upper)
        unit = upper * tl.sqrt(tl.sqrt(upper / centre * (spread / centre)))
    return tl.where(upper < float("inf"), unit, float("inf"))


@triton.jit
def key_in_reach(
    own_keys: tl.tensor, lists: tl.tensor, nearest: tl.tensor, bound: tl.tensor
) -> tl.tensor:
    """The key within which the rule holds. It bisects on the log of the gap, over that of the bound."""
    low = -_PLACE_POWER * tl.log(lists.to(tl.float32))
    high = 0 * low
    for _ in range(_REACH_BISECTIONS):
        middle = (low + high) / 2
        within = count_within(own_keys, lists, nearest + bound * tl.exp(middle))
        holds = middle + _PLACE_POWER * tl.log(within.to(tl.float32)) <= 0
        low = tl.where(holds, middle, low)
        high = tl.where(holds, high, middle)
    return nearest + bound * tl.exp(high)


@triton.jit
def key_of_rank(
    own_keys: tl.tensor, lists: tl.tensor, low: tl.tensor, high: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """A key that at least `wanted` are within, and at most a sixteenth more if ties allow."""
    steps = 0
    while steps < _MOST_BISECTIONS:
        middle = low + (high - low) * tl.where(steps < 2, 0.25, 0.5)  # Few lists are wanted.
        within = count_within(own_keys, lists, middle)
        low = tl.where(within < wanted, middle, low)
        high = tl.where(within < wanted, high, middle)
        steps = tl.where(
            (within < wanted) | (within > wanted * 1.0625), steps + 1, _MOST_BISECTIONS
        )
    return high
