"""What a packed row says about the distance to its original. `reference/intervals.py` has the formulas."""

from typing import NamedTuple

import triton
import triton.language as tl

from fjlt_kernels import _layouts
from fjlt_kernels.reference import intervals

_ERROR_CODES = tl.constexpr(_layouts.ERROR_CODES)
_CODES_PER_OCTAVE = tl.constexpr(_layouts.CODES_PER_OCTAVE)
_MOST_LOSS = tl.constexpr(intervals.MOST_LOSS)
_ROUGHNESS = tl.constexpr(intervals.ROUGHNESS)
_MOST_RESCALING = tl.constexpr(intervals.MOST_RESCALING)


class Widening(NamedTuple):
    """The fields of `Intervals`, in a table's coordinates."""

    sigmas: float
    largest: float
    spare: float
    scale: float
    is_cosine: int


@triton.jit
def intervals_of(word: tl.tensor, norm: tl.tensor, dim: tl.tensor, given: Widening) -> tl.tensor:
    """The stretches, offsets and spreads of rows whose trailers start with these words. `norm` is scaled."""
    code = word & (_ERROR_CODES - 1)
    step = (word & -_ERROR_CODES).to(tl.float32, bitcast=True) * given.scale
    is_known = (code > 0) | (step == 0)
    error = step * tl.exp2((code - _ERROR_CODES // 2).to(tl.float32) / _CODES_PER_OCTAVE)
    error = tl.where(is_known, error, given.largest)
    bound = error + given.spare
    ratio = error / tl.maximum(norm, 1e-30)
    loss = ratio * ratio / 2
    is_estimated = is_known & (loss <= _MOST_LOSS) & (given.sigmas + 0 * error > 0)
    stretch = 1 / (1 - tl.where(is_estimated, loss, 0))
    rescaled = tl.zeros_like(error)
    if given.is_cosine != 0:
        share = bound / given.scale
        bound = tl.where(share < 1, bound * (1 + share * share / 2), 2 * given.scale)
        inverse = given.scale / tl.maximum(norm, 1)
        rescaled = error * tl.minimum(
            tl.sqrt(tl.maximum(inverse * inverse - 1, 0) / dim), _MOST_RESCALING
        )
    across = error * stretch
    deviation = tl.sqrt(across * across / tl.maximum(dim - 1, 1) + rescaled * rescaled)
    spread = given.sigmas * deviation + _ROUGHNESS * loss * norm + given.spare
    offset = given.sigmas * rescaled * error * ratio + given.spare * given.spare
    return (
        stretch,
        tl.where(is_estimated, offset, bound * bound),
        tl.where(is_estimated, spread, bound),
    )


@triton.jit
def widened(
    key: tl.tensor,
    offset: tl.tensor,
    spread: tl.tensor,
    length: tl.tensor,
    IS_UPPER: tl.constexpr,
    METRIC: tl.constexpr,
) -> tl.tensor:
    """From a scan's key or upper to that of the original. `length` is the query's."""
    if METRIC == "ip":
        wide = key + (2 if IS_UPPER else -2) * length * spread
    else:
        rest = tl.maximum(key - offset, 0)
        wide = tl.sqrt(spread * spread + rest) + spread
        if not IS_UPPER:
            wide = rest / tl.maximum(wide, 1e-30)
        wide = tl.where(key < float("inf"), wide * wide, key)
    return wide
