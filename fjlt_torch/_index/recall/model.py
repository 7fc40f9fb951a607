"""What calibration leaves: from a k and a recall to the parameters of a search."""

from __future__ import annotations

import functools
import math
import statistics
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fjlt_kernels import Filter, SearchParams
from fjlt_torch._index.ivf import flat, probing
from fjlt_torch._index.ivf.build import IVF

# A search uses the rule of the least of these that is at least its k.
RANKS = (1, 4, 10, 20, 50, 100)
MISS_RATES = np.geomspace(1e-5, 0.5, 48)
MOST_RECALL = 0.9999  # Past this, a search is exact.
_BATCH = 1000  # queries, on which chance must not take the misses past...
_TOLERANCE = 1.25  # ...this many times those asked for
_NOISE_SHARE = 0.15  # of the misses allowed, those that go to rescoring fewer candidates
_CHEAP_ALLOWANCE = 0.02  # of an ordinary k-th key, which adds only a few candidates

SLOPE, OFFSET, FILTERED_OFFSET, USUAL, TAIL_SIGMAS, FILTERED_TAIL_SIGMAS = range(CURVES := 6)


class RecallModel(NamedTuple):
    """For each rank, a rule, and curves over the miss rates: what its weights are multiplied by; what
    is added to it, without and with a filter; the log of an ordinary query's n_probe; and the room for
    the tails' noise, without and with a filter."""

    rules: Tensor  # (ranks, rows, FEATURES)
    # (ranks, CURVES, rates), on the host, so that planning never waits for the device
    curves: np.ndarray


@functools.lru_cache(256)
def _miss_rate(k: int, recall: float) -> float:
    """The rate to aim at: the one asked for, or less where a batch's misses are few and so vary."""
    allowed = 1 - recall
    together = min(1.0, 1 / k + 2 * allowed + 0.01)  # A query that misses one tends to miss more.
    spread = 2 * math.sqrt(together / _BATCH)
    return min(allowed, (math.sqrt(spread**2 / 4 + _TOLERANCE * allowed) - spread / 2) ** 2)


def level_of(k: float) -> int:
    return next((level for level, rank in enumerate(RANKS) if rank >= k), len(RANKS) - 1)


def _at(model: RecallModel, k: float, rate: float) -> list[float]:
    place = math.log(rate / MISS_RATES[0]) / math.log(MISS_RATES[1] / MISS_RATES[0])
    place = min(max(place, 0.0), len(MISS_RATES) - 1)
    below = min(int(place), len(MISS_RATES) - 2)
    pairs = model.curves[level_of(k), :, below : below + 2].tolist()
    values = [low + (high - low) * (place - below) for low, high in pairs]
    # Past the last rank, n_probe grows as the root of k.
    for curve in (OFFSET, FILTERED_OFFSET, USUAL):
        values[curve] += max(0.0, math.log(k / RANKS[-1]) / 2)
    return values


def rounding_sigmas(rate: float) -> float:
    """Rounding is random whatever the data, so its margin for a miss rate needs no calibration."""
    return statistics.NormalDist().inv_cdf(1 - _NOISE_SHARE * min(rate, 0.05))


def params_for(model: RecallModel, ivf: IVF, k: int, recall: float, filtered: bool) -> SearchParams:
    rate = _miss_rate(k, recall)
    if (
        k == 1
        and ivf.coordinates
        and ivf.coordinates.for_queries.origin is not ivf.coordinates.for_rows.origin
    ):
        rate /= 2  # By inner product, queries with a shared offset miss the same few long rows.
    sigmas = rounding_sigmas(rate)
    # For the nearest few, more candidates cost next to nothing.
    tail_sigmas = _at(model, k, _NOISE_SHARE * rate * min(1.0, k / 10))[
        FILTERED_TAIL_SIGMAS if filtered else TAIL_SIGMAS
    ]
    if ivf.tail_share and ivf.tail_noise:
        # Where most rows lie far apart, the calibration finds that the tails need little room. A denser
        # group needs as much as random noise does, so it gets that as far as it is cheap for the others.
        cheap = _CHEAP_ALLOWANCE / (ivf.tail_share * ivf.tail_noise)
        tail_sigmas = max(tail_sigmas, min(sigmas, cheap))
    values = _at(model, k, rate * (1 - _NOISE_SHARE / 2 if ivf.tail_noise else 1))
    params = probing.noisy_params(ivf, max(k, RANKS[level_of(k)]), sigmas, tail_sigmas)
    # The calibration has few queries of each strange kind, which show little of the rarest misses.
    caution = 1.2 + 0.3 * max(0.0, math.log10(0.1 / rate))
    return params._replace(
        caution=caution,
        rule=model.rules[level_of(k)],
        slope=values[SLOPE],
        log_n_probe=values[FILTERED_OFFSET if filtered else OFFSET],
    )


def params_among(params: SearchParams, filter: Filter | None) -> SearchParams:
    """The parameters for queries that each have a filter of their own.

    Such a filter may bar a query's nearest rows, so that its k-th is as far as an unfiltered query's
    (k + barred)-th. A mask can bar any number, so every list is scanned. That costs about as much as
    making the mask did.
    """
    if filter is None:
        return params
    params = params._replace(first_rows=flat.first_rows(params.rank, filter))
    if filter.mask is not None:
        return params._replace(rule=None, log_n_probe=math.inf)
    barred = 0 if filter.excluded is None else filter.excluded.shape[1]
    further = math.log((params.rank + barred) / (params.rank + flat.MOST_PASSED_OVER))
    # As it does past the last rank, n_probe grows as the root of the rank.
    return params._replace(log_n_probe=params.log_n_probe + max(0.0, further / 2))


def usual_n_probe(model: RecallModel, k: float, recall: float) -> float:
    return math.exp(_at(model, k, 1 - recall)[USUAL])
