"""What calibration leaves: from a k and a recall to the budget of a search."""

from __future__ import annotations

import functools
import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fjlt_kernels import MARGINS, STOPPING_RULE, Estimated, Probes
from fjlt_torch._index import costs
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.search import budgets

# A search uses the curves of the least of these that is at least its k.
RANKS = (1, 4, 10, 20, 50, 100)
MISS_RATES = np.geomspace(1e-5, 0.5, 48)
_MOST_BUDGETS = 1024  # that are remembered

CURVES = 6
REACH, FILTERED_REACH, USUAL, TAIL_SIGMAS, FILTERED_TAIL_SIGMAS, SIGN_SIGMAS = range(CURVES)


@functools.lru_cache(256)
def _miss_rate(k: int, recall: float) -> float:
    """The rate to aim at: the one asked for, or less where a batch's misses are few and so vary."""
    allowed = 1 - recall
    together = min(1.0, 1 / k + 2 * allowed + 0.01)  # A query that misses one tends to miss more.
    spread = 2 * math.sqrt(together / MARGINS.batch_size)
    return min(
        allowed, (math.sqrt(spread**2 / 4 + MARGINS.batch_tolerance * allowed) - spread / 2) ** 2
    )


def inverse(grid: np.ndarray, rates: np.ndarray, rarest: float, least_slope: float) -> np.ndarray:
    """Where the falling `rates` reach each miss rate. Below the `rarest` that the sample shows, the
    last stretch of the curve goes on straight in the log of the rate, where true tails bend down."""

    def at(wanted: np.ndarray | float) -> np.ndarray:
        return np.interp(-np.log(wanted), np.maximum.accumulate(-np.log(rates + rarest / 16)), grid)

    slope = max(least_slope, float(at(rarest) - at(min(0.5, 8 * rarest))) / math.log(8))
    return at(np.maximum(MISS_RATES, rarest)) + slope * np.log(np.maximum(1, rarest / MISS_RATES))


def level_of(k: float) -> int:
    return next((level for level, rank in enumerate(RANKS) if rank >= k), len(RANKS) - 1)


def sure_sigmas(rate: float) -> float:
    """The margin with which a normal error loses only this share even of the rows at the limit."""
    return statistics.NormalDist().inv_cdf(1 - rate)


def rounding_sigmas(rate: float) -> float:
    """Rounding is random whatever the data, so its margin for a miss rate needs no calibration."""
    return sure_sigmas(MARGINS.noise_share * min(rate, 0.05))


class Drift(NamedTuple):
    """What `audit.py` has found since the calibration."""

    recent: float = 0.0  # how much more the newest rows need of the log of the reach
    worst: float = 0.0  # and the most that one batch was shown to need
    cost: float = 1.0  # of a search, over what it was

    @property
    def margin(self) -> float:
        return max(0.0, self.recent, self.worst)


@dataclass(frozen=True)
class RecallModel:
    """For each rank, curves over the miss rates: the log of the stopping rule's reach, without and with a
    filter; the log of an ordinary query's n_probe; the room for the tails' noise, without and with a
    filter; and the margin of a first pass on signs."""

    # (ranks, CURVES, rates), on the host, so that planning never waits for a GPU
    curves: np.ndarray
    # The audit's `Finding` on the calibration's own queries.
    shortfalls: tuple[float, ...] = ()
    cost: float = 1.0
    drift: Drift = field(default_factory=Drift)
    _budgets: dict[tuple[int, float, bool, bool], Estimated] = field(default_factory=dict)

    def _at(self, k: float, rate: float) -> list[float]:
        place = math.log(rate / MISS_RATES[0]) / math.log(MISS_RATES[1] / MISS_RATES[0])
        place = min(max(place, 0.0), len(MISS_RATES) - 1)
        below = min(int(place), len(MISS_RATES) - 2)
        pairs = self.curves[level_of(k), :, below : below + 2].tolist()
        values = [low + (high - low) * (place - below) for low, high in pairs]
        # Past the last rank, n_probe grows as the root of k.
        more_lists = max(0.0, math.log(k / RANKS[-1]) / 2)
        values[USUAL] += more_lists
        for curve in (REACH, FILTERED_REACH):
            values[curve] += STOPPING_RULE.place_power * more_lists + self.drift.margin
        return values

    def usual_n_probe(self, k: float, recall: float) -> float:
        return math.exp(self._at(k, 1 - recall)[USUAL])

    def as_calibrated(self, k: int, recall: float) -> float:
        """The log of the reach of an unfiltered search, before any margin for drift."""
        return self._at(k, _miss_rate(k, recall))[REACH] - self.drift.margin

    def budget(
        self, main: Segment, k: int, recall: float, is_filtered: bool, queries: int = 0
    ) -> Estimated:
        """Given the number of `queries`, it has a first pass on signs if that would pay."""
        by_signs = False
        if queries and main.table.signs is not None and k <= costs.MOST_SIGN_RANK:
            n_probe = self.usual_n_probe(k, recall)
            by_signs = costs.pays_for_signs(queries, n_probe, len(main.lists.sizes))
        key = k, recall, is_filtered, by_signs
        if (known := self._budgets.get(key)) is None:
            if len(self._budgets) > _MOST_BUDGETS:
                self._budgets.clear()
            known = self._budgets[key] = self._new_budget(main, k, recall, is_filtered, by_signs)
        return known

    def _new_budget(
        self, main: Segment, k: int, recall: float, is_filtered: bool, by_signs: bool
    ) -> Estimated:
        codec, table, level = main.codec, main.table, level_of(k)
        rate = _miss_rate(k, recall)
        if k == 1 and table.for_queries is not table.for_rows:
            rate /= 2  # By inner product, queries with a shared offset miss the same few long rows.
        sigmas, sign_sigmas = rounding_sigmas(rate), None
        if by_signs:
            # The audits do not cover the signs, so after them the margin is the one for any rows.
            for_signs = MARGINS.sign_share * rate
            sign_sigmas = self._at(k, for_signs)[SIGN_SIGMAS]
            sign_sigmas = sign_sigmas if self.drift == Drift() else sure_sigmas(for_signs)
            rate *= 1 - MARGINS.sign_share
        # For the nearest few, more candidates cost next to nothing.
        of_tails = self._at(k, MARGINS.noise_share * rate * min(1.0, k / 10))
        tail_sigmas = of_tails[FILTERED_TAIL_SIGMAS if is_filtered else TAIL_SIGMAS]
        if codec.tail_share and codec.tail_noise:
            cheap = MARGINS.cheap_tail_allowance / (codec.tail_share * codec.tail_noise)
            tail_sigmas = max(tail_sigmas, min(sigmas, cheap))
        values = self._at(k, rate * (1 - MARGINS.noise_share / 2 if codec.tail_noise else 1))
        budget = budgets.estimated(main, max(k, RANKS[level]), sigmas, tail_sigmas)
        return budget._replace(
            first_rows=max(budget.first_rows, STOPPING_RULE.first_rows),
            probes=Probes(reach=math.exp(values[FILTERED_REACH if is_filtered else REACH])),
            sign_sigmas=sign_sigmas,
        )
