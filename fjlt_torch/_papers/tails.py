"""Code lengths from Chernoff's bound, where the papers say "a large enough constant"."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
LogMoments = Callable[[Floats, float], Floats]  # log E exp(t X), from t and the mean of X

# |g| / E|g| for a standard Gaussian g, on a grid, with its weights.
_GRID = (np.arange(400) + 0.5) / 50
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_SPREAD = _GRID / (_GRID @ _WEIGHTS)


def poisson_count(t: Floats, mean: float) -> Floats:
    """Poisson events in an interval whose length is a Gaussian projection."""
    return np.log(np.exp(np.minimum(np.expm1(t)[:, None] * mean * _SPREAD, 700)) @ _WEIGHTS)


def grid_count(t: Floats, mean: float) -> Floats:
    """Points of a randomly shifted grid in such an interval."""
    whole, part = np.divmod(mean * _SPREAD, 1)
    return np.log((np.exp(t[:, None] * whole) * (1 + part * np.expm1(t)[:, None])) @ _WEIGHTS)


def mismatch(t: Floats, mean: float) -> Floats:
    """One coin."""
    return np.log1p(mean * np.expm1(t))


@functools.lru_cache(256)
def separate(
    moments: LogMoments, near: float, far: float, chance: float, count: int
) -> tuple[int, float]:
    """A length, and a threshold on the mean of that many terms, that tell `near` from `far`.

    Except with this chance, one near row is under the threshold and `count` far rows are over it.
    """
    above = math.log(2 / chance)
    below = math.log(2 * count / chance)
    threshold = near + (far - near) / (1 + math.sqrt(below / above))
    t = np.geomspace(1e-6, 3, 120)
    rates = (t * threshold - moments(t, near)).max(), (-t * threshold - moments(-t, far)).max()
    return math.ceil(max(above / max(rates[0], 1e-15), below / max(rates[1], 1e-15))), threshold
