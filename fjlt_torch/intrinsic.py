"""Intrinsic dimension, and the widths that follow from it (Indyk and Naor, 2007)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import batches, widest
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._index.sets import SetIndex
from fjlt_torch._papers.doubling import doubling_dimension, nn_preserving_dim
from fjlt_torch._papers.embedded import EmbeddedIndex
from fjlt_torch._projections.sizing import jl_dim
from fjlt_torch._random import Draws
from fjlt_torch.proximity import closest_pair, furthest

__all__ = [
    "EmbeddedIndex",
    "SetIndex",
    "aspect_ratio",
    "doubling_dimension",
    "gamma_dimension",
    "gaussian_width",
    "nn_preserving_dim",
    "resolution_dim",
]

_DIRECTIONS = 512


def _extremes(points: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest ⟨x, g⟩, for each of some Gaussian vectors g."""
    wide = widest(points.device)
    draws = Draws(0)
    found = []
    for batch in batches(_DIRECTIONS, points.shape[1]):
        normal = draws.normal(points.shape[1], len(range(_DIRECTIONS)[batch])).to(
            points.device, wide
        )
        parts = batches(len(points), sum(normal.shape))
        ends = torch.cat(
            [torch.stack((points[part].to(wide) @ normal).aminmax(dim=0)) for part in parts]
        )
        found.append(torch.stack(ends.aminmax(dim=0)))
    low, high = torch.cat(found, 1)
    return low, high


def gaussian_width(points: Any) -> float:
    """Estimates the expected maximum of |⟨x, g⟩| over the points, for a standard Gaussian vector g.

    Examples:
        >>> round(gaussian_width([[0, 0], [6, 8]]))  # 10·√(2/π)
        8

    Args:
        points: A matrix with one point in each row.
    """
    low, high = _extremes(arrays.matrix("points", points))
    return float(high.maximum(-low).mean())


def _difference_width(points: Tensor) -> float:
    """E_X for the set of differences X - X."""
    low, high = _extremes(points)
    return float((high - low).mean())


def _diameter(points: Tensor) -> float:
    diameter = float(furthest(points, points)[0].max())
    if diameter == 0:
        raise ValueError("points holds no two distinct rows")
    return diameter


def gamma_dimension(points: Any) -> float:
    """Estimates (γ₂ / diameter)², where γ₂ is Talagrand's functional.

    γ₂ equals the Gaussian width up to a constant. It is taken to be the width of the points'
    differences, so that a round ball gets about its own dimension.

    Args:
        points: A matrix with one point in each row.
    """
    points = arrays.matrix("points", points, least_rows=2)
    return (_difference_width(points) / _diameter(points)) ** 2


def aspect_ratio(points: Any) -> float:
    """The greatest distance between two distinct points, divided by the least.

    Examples:
        >>> aspect_ratio([[0], [1], [1], [10]])
        10.0

    Args:
        points: A matrix with one point in each row.
    """
    points = arrays.matrix("points", points, least_rows=2)
    return _diameter(points) / float(closest_pair(points.unique(dim=0))[0])


def resolution_dim(points: Any, eps: float, resolution: float, *, delta: float = 0.05) -> int:
    """A width to project to that preserves all the distances above a resolution.

    This is Indyk and Naor's Theorem 3.3 for a Gaussian projection, with the constant of Gordon's
    theorem. The result is never above `jl_dim`.

    Args:
        points: A matrix with one point in each row.
        eps: Those distances stay within a factor `1 ± eps`.
        resolution: The least distance that must be preserved.
        delta: The probability that some such distance changes by more.
    """
    points = arrays.matrix("points", points, least_rows=2)
    every_pair = jl_dim(len(points), eps, delta=delta)
    width = _difference_width(points) / _checks.real("resolution", resolution, 0, math.inf)
    root = (width + math.sqrt(2 * math.log(2 / delta)) + 0.5) / eps
    return math.ceil(min(every_pair, root * root))
