"""The doubling dimension, and the width that it allows (Indyk and Naor's Theorem 4.1)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import batches, widest
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._projections.sizing import neighbour_dim
from fjlt_torch._random import Draws

_BALL = 1024  # points
_BALLS = 8
# A large ball that holds a few tight clusters is covered by a few balls, whatever lies within them. So
# these smaller ones are covered too. They are cheap, and more of them are drawn.
_SMALL_BALLS = (128, 16)
_CENTRES = 32
_UNRESOLVED = 0.1  # A cover by nearly all of a ball's points shows only the size of the sample.
# `make bench SUITES=intrinsic` fits this on Gaussian clouds, for eps from 0.1 to 1 and delta from 0.01 to
# 0.3, and it is rounded up. The theorem has a further factor log(2/eps), which measured widths do not show.
_THEOREM_CONSTANT = 0.2


def _covers(near: Tensor) -> Tensor:
    """The sizes of greedy covers, where near[b, i, j] says that point i covers point j."""
    sets = near.float()
    left = torch.ones_like(near[:, 0], dtype=torch.float32)
    sizes = torch.zeros_like(left[:, 0])
    balls = torch.arange(len(near), device=near.device)
    while True:
        gains, best = (sets @ left[:, :, None])[:, :, 0].max(1)
        if gains.max() <= 1:
            return sizes + left.sum(1)
        sizes = sizes + (gains > 0)
        left = left * (1 - sets[balls, best])


def _dimensions(points: Tensor) -> dict[int, float]:
    """log₂ of the largest cover of a large ball, and of each smaller size that shows more, by size."""
    wide = widest(points.device)
    kept = Draws(0).sample(len(points), len(points)).to(points.device)
    centres = points[kept[:_CENTRES]].to(wide)
    parts = batches(len(kept), points.shape[1])
    exact = "donot_use_mm_for_euclid_dist"
    distances = torch.cat(
        [torch.cdist(centres, points[kept[p]].to(wide), 2, exact) for p in parts], 1
    )

    def dimension(distances: Tensor, size: int) -> float:
        radii, members = distances.topk(size, largest=False)
        balls = (
            points[kept[ball]].to(wide) - centre
            for ball, centre in zip(members, centres, strict=False)
        )
        halves = (radii[:, -1] / 2).where(radii[:, -1] > 0, math.inf)
        near = [torch.cdist(b, b) <= half for b, half in zip(balls, halves, strict=True)]
        return math.log2(max(1.0, float(_covers(torch.stack(near)).max())))

    largest = min(_BALL, len(points))
    small = {size: dimension(distances, size) for size in _SMALL_BALLS if size < largest}
    found = {largest: dimension(distances := distances[:_BALLS], largest)}
    while distances.shape[1] > _BALL:
        # A thinner sample gives balls of the same count a larger radius.
        distances = distances[:, : max(_BALL, distances.shape[1] // 16)]
        found[largest] = max(found[largest], dimension(distances, largest))
    for size, estimate in small.items():
        # The cover of a few points varies by chance, so only one that is twice as large shows clusters.
        if estimate > max(found.values()) + 1:
            found[size] = estimate
    return found


def doubling_dimension(points: Any) -> float:
    """Estimates log₂ of the number of balls of half the radius that it takes to cover a ball.

    Examples:
        >>> doubling_dimension(torch.eye(64))
        6.0

    It greedily covers sampled balls of up to 1,024 points, at scales from 16 points to the whole set.
    The result is about 1.6 on a line and 3.3 on a plane, and never more than 10.

    Args:
        points: A matrix with one point in each row.
    """
    return max(_dimensions(arrays.matrix("points", points, least_rows=2)).values())


def theorem_width(doubling: float, eps: float, delta: float) -> float:
    return (1 + 1 / eps) ** 2 * math.log(2 / delta) * max(1.0, doubling)


def nn_preserving_dim(points: Any, eps: float, *, delta: float = 0.05) -> int:
    """A width to project to that preserves approximate nearest neighbours.

    This is Indyk and Naor's Theorem 4.1, in the form C·(1 + 1/eps)²·log(2/delta)·`doubling_dimension`,
    for a Gaussian projection or the `FJLT`. C is fitted to data and not proved, so rows that an
    adversary placed can need more. Where the doubling dimension is too high to estimate, the width also
    meets a union bound over the rows.

    Args:
        points: A matrix with one point in each row.
        eps: A query's nearest row after projection is within a factor `1 + eps` of its true nearest.
        delta: The probability that this fails for a query.
    """
    eps = _checks.real("eps", eps, 0, 1, "(]")
    delta = _checks.real("delta", delta, 0, 0.5)
    points = arrays.matrix("points", points, least_rows=2)
    found = _dimensions(points)
    width = math.ceil(_THEOREM_CONSTANT * theorem_width(max(found.values()), eps, delta))
    sizes = sorted(found)
    for size, rivals in zip(sizes, [*sizes[1:], len(points)], strict=True):
        if found[size] >= math.log2(size) - _UNRESOLVED:
            width = max(width, neighbour_dim(rivals, eps, delta))
    return width
