"""How many lists one query probes. `reference.probe_rule` defines the features and the regression."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels._stopping_rule import STOPPING_RULE

FEATURES = tl.constexpr(_layouts.FEATURES)
CHUNK = tl.constexpr(512)  # of a query's keys, or of its buckets
ALL_LISTS = tl.constexpr(3e38)  # the threshold that every list with rows is within
_SCALES = tl.constexpr(9)  # the features that count nearby centres
_MOST_BISECTIONS = tl.constexpr(40)
_UNUSUAL_FROM = tl.constexpr(STOPPING_RULE.unusual_from)
_UNUSUAL_SLOPE = tl.constexpr(STOPPING_RULE.unusual_slope)
_MOST_UNUSUAL_MARGIN = tl.constexpr(STOPPING_RULE.most_unusual_margin)
_OUTLIER_FROM = tl.constexpr(STOPPING_RULE.outlier_from)
_MOST_OUTLIER_UNITS = tl.constexpr(STOPPING_RULE.most_outlier_units)


class Budget(NamedTuple):
    """The fields of `Estimated` and its `Probes`. A bounded search has values that change nothing."""

    rank: int
    first_rows: int
    sketch_factor: float
    tail_noise: float
    tail_guard: float
    log_count: float
    rule: Tensor  # (5 + FEATURES, FEATURES)
    has_rule: int
    slope: float
    outlier_margin: float
    crowd_margin: float
    most_probed: float  # the share of the lists past which a query probes them all
    features: Tensor  # (queries, FEATURES)
    wants_features: int  # whether the search only writes those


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
def _bounded(values: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(values, 1e-6), 1e9)


@triton.jit
def _signed_log(values: tl.tensor) -> tl.tensor:
    return tl.where(values < 0, -1, 1) * tl.log(1 + tl.abs(values))


@triton.jit
def describe(
    own_keys: tl.tensor,
    lists: tl.tensor,
    nearest: tl.tensor,
    filled: tl.tensor,
    unit: tl.tensor,
    upper: tl.tensor,
    first_lists: tl.tensor,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """The query's features, as a vector."""
    totals = tl.zeros((CHUNK,), tl.float32)
    for first in range(0, lists, CHUNK):
        keys = load_keys(own_keys, first + tl.arange(0, CHUNK), lists)
        totals += tl.where(keys < float("inf"), keys - nearest, 0)
    gap = _bounded(tl.sum(totals) / filled / unit)
    centre = tl.full((), 1, tl.float32) if METRIC == "ip" else _bounded(nearest / unit)
    radius = _bounded(1 + (upper - nearest) / unit if METRIC == "ip" else upper / unit)
    cross = tl.sqrt(centre)
    beyond = radius - centre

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
    column = tl.arange(0, FEATURES)
    features = tl.zeros((FEATURES,), tl.float32)
    for first in range(0, lists, CHUNK):
        gaps = load_keys(own_keys, first + tl.arange(0, CHUNK), lists) - nearest
        for i in tl.static_range(_SCALES):
            weight = tl.sum(tl.maximum(1 - gaps * (1 / (scales[i] * unit)), 0))
            features += tl.where(column == i, weight, 0)
    features = tl.log(tl.maximum(features, 1))
    others = (
        3 * radius / (radius + centre + 1),
        3 * radius / (radius + 1),
        3 * centre / (centre + 1),
        3 * gap / (gap + cross),
        _signed_log(beyond / cross),
        _signed_log(beyond / gap),
        tl.log(first_lists),
    )
    for i in tl.static_range(FEATURES - _SCALES):
        features = tl.where(column == _SCALES + i, others[i], features)
    return features


@triton.jit
def predict(budget: Budget, features: tl.tensor) -> tl.tensor:
    at = tl.arange(0, FEATURES)
    row = budget.rule + at
    inside = tl.minimum(tl.maximum(features, tl.load(row + FEATURES)), tl.load(row + 2 * FEATURES))
    linear = budget.slope * tl.load(row) * inside + tl.load(row + 3 * FEATURES) * tl.abs(
        features - inside
    )
    whitening = tl.load(row[None, :] + (5 + at[:, None]) * FEATURES)
    white = tl.sum((features - tl.load(row + 4 * FEATURES))[:, None] * whitening, 0)
    mahalanobis = tl.sqrt(tl.sum(white * white) / FEATURES)
    unusual = tl.maximum(_UNUSUAL_SLOPE * (mahalanobis - _UNUSUAL_FROM), 0)
    outlying = tl.minimum(tl.maximum(mahalanobis - _OUTLIER_FROM, 0), _MOST_OUTLIER_UNITS)
    return (
        tl.sum(linear)
        + tl.minimum(unusual, _MOST_UNUSUAL_MARGIN)
        + budget.outlier_margin * outlying
    )


@triton.jit
def key_of_rank(
    own_keys: tl.tensor, lists: tl.tensor, low: tl.tensor, high: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """A key that at least `wanted` are within, and at most a sixteenth more if ties allow."""
    steps = 0
    while steps < _MOST_BISECTIONS:
        middle = low + (high - low) * tl.where(steps < 2, 0.25, 0.5)  # Few lists are wanted.
        counts = tl.zeros((CHUNK,), tl.int32)
        for first in range(0, lists, CHUNK):
            counts += (load_keys(own_keys, first + tl.arange(0, CHUNK), lists) <= middle).to(
                tl.int32
            )
        within = tl.sum(counts)
        low = tl.where(within < wanted, middle, low)
        high = tl.where(within < wanted, high, middle)
        steps = tl.where(
            (within < wanted) | (within > wanted * 1.0625), steps + 1, _MOST_BISECTIONS
        )
    return high
