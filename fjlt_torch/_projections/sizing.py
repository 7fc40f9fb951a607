"""How many dimensions keep all distances: tail bounds, and a union bound over the pairs."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from fjlt_torch import _checks

_BERRY_ESSEEN = 0.4748  # Shevtsova's constant for identically distributed terms


def _chi_square_tails(k: int, eps: float) -> float:
    """The chance that a Gaussian projection to k dimensions moves an l2 norm by more than eps."""
    half = torch.tensor(k / 2, dtype=torch.float64, device="cpu")
    below = torch.special.gammainc(half, half * (1 - eps) ** 2)
    return float(below + torch.special.gammaincc(half, half * (1 + eps) ** 2))


def _half_normal_tail(ratio: float) -> Callable[[int], float]:
    """Bounds the chance that a mean of k values of |g| lies beyond `ratio` times its expectation.

    Tilt the law by e^(t·x) until its mean is that point. The chance is then Chernoff's bound times
    an expectation under the tilted law, which the Berry-Esseen theorem bounds.
    """
    target = ratio * math.sqrt(2 / math.pi)
    span = min(12.0, 40 * target)
    x = (torch.arange(20_000, dtype=torch.float64, device="cpu") + 0.5) * (span / 20_000)
    low = -2 / target
    high = 4.0
    for _ in range(60):
        tilt = (low + high) / 2
        weights = torch.exp(tilt * (x - target) - x * x / 2)
        low, high = (tilt, high) if (weights * (x - target)).sum() < 0 else (low, tilt)
    chernoff = float(weights.sum()) * math.sqrt(2 / math.pi) * span / len(x)
    variance, third = (
        float((weights * (x - target).abs() ** m).sum() / weights.sum()) for m in (2, 3)
    )
    factor = (
        1 / abs(tilt) / math.sqrt(2 * math.pi * variance)
        + 2 * _BERRY_ESSEEN * third / variance**1.5
    )
    return lambda k: chernoff**k * min(1.0, factor / math.sqrt(k))


def least(enough: Callable[[int], bool]) -> int:
    """The smallest positive integer that is enough, given that all larger ones are."""
    high = 1
    while not enough(high):
        high *= 2
        if high > 2**40:
            raise ValueError("eps is so small that it needs more than 2**40 dimensions; raise it")
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def gaussian_dim(eps: float, chance: float, p: int = 2) -> int:
    """The fewest Gaussian rows that keep one norm within 1 ± eps, except with this chance."""
    if p == 2:
        return least(lambda k: _chi_square_tails(k, eps) <= chance)
    below = _half_normal_tail(1 - eps)
    above = _half_normal_tail(1 + eps)
    return least(lambda k: below(k) + above(k) <= chance)


def discrete_dim(eps: float, chance: float) -> int:
    """The same for rows of signs, or of Achlioptas's entries, by Chernoff's bound.

    An output's moments are at most a Gaussian's, which bounds the upper tail. For the lower, the worst
    square with mean 1 and second moment 3 is that of a one-hot vector: 3 with chance a third, or 0.
    """
    high = (1 + eps) ** 2
    share = (1 - eps) ** 2 / 3
    above = (high - 1 - math.log(high)) / 2
    below = share * math.log(3 * share) + (1 - share) * math.log(1.5 * (1 - share))
    return least(lambda k: math.exp(-k * above) + math.exp(-k * below) <= chance)


def neighbour_dim(rivals: int, eps: float, chance: float) -> int:
    """The fewest Gaussian rows with which none of these rivals, each 1 + eps times as far as a query's
    nearest row, comes out nearer than it, except with this chance."""
    cuts = torch.linspace(1, 1 + eps, 256, dtype=torch.float64, device="cpu")

    def enough(k: int) -> bool:
        half = torch.tensor(k / 2, dtype=torch.float64, device="cpu")
        stretched = torch.special.gammaincc(half, half * cuts**2)
        shrunk = torch.special.gammainc(half, half * (cuts / (1 + eps)) ** 2)
        return float((stretched + rivals * shrunk).min()) <= chance

    return least(enough)


def chance_per_pair(n_points: int, eps: float, p: int, delta: float) -> float:
    """Checks a promise's arguments, and shares `delta` among the pairs."""
    n_points = _checks.integer("n_points", n_points, 2)
    _checks.real("eps", eps, 0, 1)
    _checks.choice("p", p, (1, 2))
    return _checks.real("delta", delta, 0, 1) / math.comb(n_points, 2)


def jl_dim(n_points: int, eps: float, *, p: int = 2, delta: float = 0.01) -> int:
    """The fewest dimensions in which a Gaussian projection preserves the distances among `n_points`.

    Examples:
        >>> jl_dim(10_000, 0.2)
        518

    The result comes from a union bound over the pairs. It uses exact chi-square tails for `p=2`, and a
    sharpened Chernoff bound for `p=1`.

    Args:
        n_points: The number of points.
        eps: Every distance stays within a factor `1 ± eps`. This bounds distances, and not their
            squares.
        p: The norm in which the projected distances are measured, 2 or 1.
        delta: The probability that some distance changes by more.
    """
    chance = chance_per_pair(n_points, eps, p, delta)
    return gaussian_dim(float(eps), chance, p)
