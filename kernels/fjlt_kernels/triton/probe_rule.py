"""How many lists a query probes. `reference.probe_rule` defines the features and the rule."""

import triton
import triton.language as tl

from fjlt_kernels import _layouts

FEATURES = tl.constexpr(_layouts.FEATURES)
QUERIES = tl.constexpr(8)  # in a program that chooses lists
CHUNK = tl.constexpr(128)  # of a query's keys, or of its buckets
ALL_LISTS = tl.constexpr(3e38)  # the threshold that every list with rows is within


@triton.jit
def load_keys(own_keys: tl.tensor, first: tl.tensor, lists: tl.tensor) -> tl.tensor:
    """Infinite past the end, and for the lists that `route` has marked as empty."""
    at = first + tl.arange(0, CHUNK)[None, :]
    keys = tl.load(own_keys[:, None] + at, at < lists, other=float("inf"))
    return tl.where(keys.to(tl.int32, bitcast=True) & 1 == 0, keys, float("inf"))


@triton.jit
def key_range(own_keys: tl.tensor, lists: tl.tensor) -> tl.tensor:
    """The least and the greatest of each query's finite keys, and their number."""
    lows = tl.full((QUERIES, CHUNK), float("inf"), tl.float32)
    highs = -lows
    counts = tl.zeros((QUERIES, CHUNK), tl.float32)
    for first in range(0, lists, CHUNK):
        keys = load_keys(own_keys, first, lists)
        lows = tl.minimum(lows, keys)
        highs = tl.maximum(highs, tl.where(keys < float("inf"), keys, highs))
        counts += (keys < float("inf")).to(tl.float32)
    return tl.min(lows, 1), tl.max(highs, 1), tl.sum(counts, 1)


@triton.jit
def _bounded(values: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(values, 1e-6), 1e9)


@triton.jit
def _signed_log(values: tl.tensor) -> tl.tensor:
    return tl.where(values < 0, -1, 1) * tl.log(1 + tl.abs(values))


@triton.jit
def _with_column(table: tl.tensor, COLUMN: tl.constexpr, values: tl.tensor) -> tl.tensor:
    return tl.where(tl.arange(0, FEATURES)[None, :] == COLUMN, values[:, None], table)


@triton.jit
def describe(
    own_keys: tl.tensor,
    lists: tl.tensor,
    nearest: tl.tensor,
    filled: tl.tensor,
    unit: tl.tensor,
    radii: tl.tensor,
    first_lists: tl.tensor,
    METRIC: tl.constexpr,
) -> tl.tensor:
    totals = tl.zeros((QUERIES, CHUNK), tl.float32)
    for first in range(0, lists, CHUNK):
        keys = load_keys(own_keys, first, lists)
        totals += tl.where(keys < float("inf"), keys - nearest[:, None], 0)
    gap = _bounded(tl.sum(totals, 1) / filled / unit)
    centre = tl.full((QUERIES,), 1, tl.float32) if METRIC == "ip" else _bounded(nearest / unit)
    radius = _bounded(1 + (radii - nearest) / unit if METRIC == "ip" else radii / unit)
    cross = tl.sqrt(centre)
    beyond = radius - centre

    table = tl.zeros((QUERIES, FEATURES), tl.float32)
    scales = (
        gap / 8,
        gap / 2,
        gap,
        radius / 2,
        1.5 * radius,
        cross / 2,
        1.5 * cross,
        tl.maximum(beyond, 0) + 1,
        _bounded(tl.abs(beyond)),
    )
    for column in tl.static_range(9):
        rate = 1 / (scales[column] * unit)
        weights = tl.zeros((QUERIES, CHUNK), tl.float32)
        for first in range(0, lists, CHUNK):
            weights += tl.maximum(
                1 - (load_keys(own_keys, first, lists) - nearest[:, None]) * rate[:, None], 0
            )
        table = _with_column(table, column, tl.log(tl.maximum(tl.sum(weights, 1), 1)))
    table = _with_column(table, 9, 3 * radius / (radius + centre + 1))
    table = _with_column(table, 10, 3 * radius / (radius + 1))
    table = _with_column(table, 11, 3 * centre / (centre + 1))
    table = _with_column(table, 12, 3 * gap / (gap + cross))
    table = _with_column(table, 13, _signed_log(beyond / cross))
    table = _with_column(table, 14, _signed_log(beyond / gap))
    return _with_column(table, 15, tl.log(first_lists))


@triton.jit
def predict(
    rule: tl.tensor, slope: tl.tensor, caution: tl.tensor, features: tl.tensor
) -> tl.tensor:
    at = tl.arange(0, FEATURES)
    row = rule + at[None, :]
    inside = tl.minimum(tl.maximum(features, tl.load(row + FEATURES)), tl.load(row + 2 * FEATURES))
    linear = slope * tl.load(row) * inside + tl.load(row + 3 * FEATURES) * tl.abs(features - inside)
    whitening = tl.load(row + (5 + at[:, None]) * FEATURES)
    white = tl.sum((features - tl.load(row + 4 * FEATURES))[:, :, None] * whitening[None, :, :], 1)
    strangeness = tl.sqrt(tl.sum(white * white, 1) / FEATURES)
    margin = tl.minimum(tl.maximum(0.7 * (strangeness - 1.15), 0), 1.2)
    return tl.sum(linear, 1) + margin + caution * tl.minimum(tl.maximum(strangeness - 1.9, 0), 2)


@triton.jit
def key_of_rank(
    own_keys: tl.tensor, lists: tl.tensor, low: tl.tensor, high: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """A key that at least `wanted` are within, and at most a sixteenth more if ties allow."""
    going = wanted > 0
    steps = 0
    while (steps < 40) & (tl.max(going.to(tl.int32)) > 0):
        middle = low + (high - low) / 2
        counts = tl.zeros((QUERIES, CHUNK), tl.float32)
        for first in range(0, lists, CHUNK):
            counts += (load_keys(own_keys, first, lists) <= middle[:, None]).to(tl.float32)
        within = tl.sum(counts, 1)
        low = tl.where(going & (within < wanted), middle, low)
        high = tl.where(going & (within >= wanted), middle, high)
        going = going & ((within < wanted) | (within > wanted * 1.0625))
        steps += 1
    return high
