"""What a packed row says about the distance to its original.

Let x be the original, c its centre, r = x - c, and E its distance from the decoded row. The decoded residual
is as long as r. So with the *loss* b = E² / 2|r|², it is (1 - b)·r plus an error at right angles to r, which
the rotation points in a random direction. Stretching it by 1 / (1 - b) gives an unbiased estimate of the
squared distance d², whose deviation is at most 2·d·E / ((1 - b)·√(dim - 1)), as in Gao and Long's RaBitQ.

So each row has a *stretch*, an *offset* and a *spread*, and d lies within

    √(spread² + estimate - offset) ± spread

With no stretch, an offset of E² and a spread of E, that is the triangle inequality, which always holds.
By inner product, the product lies within the estimate ± spread · |query|.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels._layouts import CODES_PER_OCTAVE, ERROR_CODES, Codebook, Intervals, code_words
from fjlt_kernels.reference.decode import trailers_of

MOST_LOSS = 0.6  # A row that has lost more gets true bounds.
ROUGHNESS = 0.04  # The stored errors are rounded, so this share of the loss is uncertain.
# A cosine row's residual is scaled so that the row decodes at length 1. That causes at most this share of
# its error.
MOST_RESCALING = 0.5


class RowIntervals(NamedTuple):
    stretches: Tensor
    offsets: Tensor
    spreads: Tensor


def coding_errors(packed: Tensor, codebook: Codebook, largest: float) -> tuple[Tensor, Tensor]:
    """A bound on each row's distance from its original, and whether the row records it."""
    codes = packed[:, code_words(codebook.centres.shape[1], codebook.bits)] & ERROR_CODES - 1
    steps = trailers_of(packed, codebook).steps
    errors = steps * torch.exp2((codes - ERROR_CODES // 2) / CODES_PER_OCTAVE)
    is_known = (codes > 0) | (steps == 0)
    return errors.where(is_known, largest), is_known


def intervals_of(
    packed: Tensor, codebook: Codebook, metric: str, intervals: Intervals, scale: float
) -> RowIntervals:
    """In a table's coordinates, which are those of the rows times `scale`."""
    dim, sigmas, spare = codebook.centres.shape[1], intervals.sigmas, intervals.spare * scale
    errors, is_known = coding_errors(packed, codebook, intervals.largest)
    errors, norms = errors * scale, trailers_of(packed, codebook).norms * scale
    bounds = errors + spare
    if metric == "cosine":  # A row within e of a unit vector is at an angle of at most asin(e).
        bounds = (bounds * (1 + (bounds / scale).square() / 2)).where(bounds < scale, 2 * scale)
    ratios = errors / norms.clamp(min=1e-30)
    losses = ratios.square() / 2
    is_estimated = is_known & (losses <= MOST_LOSS) & (sigmas > 0)
    stretches = 1 / (1 - losses.where(is_estimated, 0))
    rescaled = torch.zeros_like(errors)
    if metric == "cosine":
        shares = (((scale / norms).square() - 1).clamp(min=0) / dim).sqrt()
        rescaled = errors * shares.clamp(max=MOST_RESCALING)
    deviations = (errors * stretches / math.sqrt(max(1, dim - 1))).hypot(rescaled)
    spreads = sigmas * deviations + ROUGHNESS * losses * norms + spare
    offsets = sigmas * rescaled * errors * ratios + spare**2
    return RowIntervals(
        stretches, offsets.where(is_estimated, bounds.square()), spreads.where(is_estimated, bounds)
    )


def widened(
    lowers: Tensor, uppers: Tensor, offsets: Tensor, spreads: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """From a scan's keys and uppers to those of the originals. `lengths` are the queries', and are given for
    inner products alone."""
    if lengths is not None:
        return lowers - 2 * lengths * spreads, uppers + 2 * lengths * spreads
    lowers, uppers = ((keys - offsets).clamp(min=0) for keys in (lowers, uppers))
    near = lowers / ((spreads.square() + lowers).sqrt() + spreads).clamp(min=1e-30)
    return near.square(), ((spreads.square() + uppers).sqrt() + spreads).square()
