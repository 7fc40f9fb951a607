"""The stopping rule: which lists a query probes.

A query first scans its nearest lists. Let u be the rank-th upper that it finds there, D its key to the
nearest centre, and s that list's spread. It then probes the j-th nearest list, whose key is Dⱼ, if

    (Dⱼ - D) · j^(1/6)  ≤  reach · unit

    by distance:       unit = u · (u·s / D²)^(1/4), where D counts as at least u/4
    by inner product:  unit = sigma + max(0, u - D) / 4, where sigma is the deviation of that list's keys

So a query looks further when what it has found is far away, and one that is far from every row probes every
list. The power of j spares a query among many equally near centres from probing them all. The reach is the
only number that is fitted, for each k and recall.
"""

from __future__ import annotations

import torch
from torch import Tensor, inf

from fjlt_kernels._stopping_rule import STOPPING_RULE as RULE


def deviations(lengths: Tensor, spreads: Tensor, width: int) -> Tensor:
    """By inner product: those of the keys to a list's rows, for queries of these lengths."""
    return 2 * lengths * (spreads / width).sqrt()


def units(uppers: Tensor, nearest: Tensor, spreads: Tensor, sigmas: Tensor | None) -> Tensor:
    """`spreads` are those of each query's nearest list. `sigmas` are given for inner products alone."""
    if sigmas is not None:
        return sigmas + RULE.ip_slope * (uppers - nearest).clamp(min=0)
    uppers = uppers.clamp(min=1e-30)
    centres = nearest.maximum(RULE.least_centre * uppers)
    return (uppers * (uppers / centres * (spreads / centres)) ** 0.25).where(uppers < inf, inf)


def weighted_gaps(ordered: Tensor) -> Tensor:
    """The left side of the rule, from each query's keys in order."""
    places = torch.arange(1, ordered.shape[1] + 1, device=ordered.device)
    return (ordered - ordered[:, :1]) * places**RULE.place_power
