"""How many lists a query probes.

The features say how crowded the centres are around the query, and how far its k-th row is after the
first lists. None depends on the data's scale. A linear rule turns them into the log of n_probe, and
adds a margin for a query that is unlike those which it was fitted on.
"""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels._stopping_rule import STOPPING_RULE as RULE
from fjlt_kernels._tensors import full_precision


def features(
    keys: Tensor, spreads: Tensor, radii: Tensor, first_lists: Tensor, lengths: Tensor | None
) -> Tensor:
    """`keys` are to each centre, and infinite for an empty list. `radii` are the rank-th uppers in
    the first lists. `lengths` are the queries', and are given for inner products alone."""

    def bounded(values: Tensor) -> Tensor:
        return values.clamp(1e-6, 1e9)

    def signed_log(values: Tensor) -> Tensor:
        return values.abs().log1p() * values.sign()

    # All are in units of the nearest list's spread.
    nearest, at = keys.min(1)
    unit = (spreads[at] if lengths is None else lengths * spreads[at].sqrt()).clamp(min=1e-30)
    gaps = (keys - nearest[:, None]) / unit[:, None]
    centre = bounded(nearest / unit) if lengths is None else torch.ones_like(unit)
    radius = bounded(radii / unit if lengths is None else 1 + (radii - nearest) / unit)
    gap = bounded(gaps.nan_to_num(0, 0, 0).sum(1) / gaps.isfinite().sum(1))
    cross = centre.sqrt()
    beyond = radius - centre
    scales = [gap / 8, gap / 2, gap, radius / 2, 1.5 * radius, cross / 2, 1.5 * cross]
    scales += [beyond.clamp(min=0) + 1, bounded(beyond.abs())]
    crowds = [
        (1 - gaps / scale[:, None]).clamp(min=0).sum(1).clamp(min=1).log() for scale in scales
    ]
    shares = [radius / (radius + centre + 1), radius / (radius + 1), centre / (centre + 1)]
    shares += [gap / (gap + cross)]
    others = [signed_log(beyond / cross), signed_log(beyond / gap), first_lists.float().log()]
    return torch.stack([*crowds, *(3 * share for share in shares), *others], 1)


def _whitened(features: Tensor, whitening: Tensor) -> Tensor:
    with full_precision(features.device):
        return features @ whitening


def log_n_probe(
    rule: Tensor, described: Tensor, slope: float | Tensor, outlier_margin: float = 0.0
) -> Tensor:
    """The rule's prediction for each row of features.

    The rule's rows are: the weights; the least and the greatest of each feature in the fit; the
    penalty for each unit outside those; the features' means on ordinary queries; and 16 that whiten
    them.
    """
    weights, lows, highs, penalties, means = rule[:5]
    inside = described.clamp(lows, highs)
    linear = (slope * weights * inside + penalties * (described - inside).abs()).sum(-1)
    mahalanobis = _whitened(described - means, rule[5:]).square().mean(1).sqrt()
    unusual = RULE.unusual_slope * (mahalanobis - RULE.unusual_from)
    outlying = (mahalanobis - RULE.outlier_from).clamp(0, RULE.most_outlier_units)
    return linear + unusual.clamp(0, RULE.most_unusual_margin) + outlier_margin * outlying
