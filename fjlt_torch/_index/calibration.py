"""Finding the least effort that delivers a recall, by searching for answers that are known."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fjlt_torch._index.progress import Progress
from fjlt_torch._index.segment import Effort, Segment
from fjlt_torch._index.store import Store

FEWEST_QUERIES = 4096
_NOISE_SHARE = 0.15  # of the misses allowed, those that go to rescoring fewer candidates


def _upper_bound(missed: Tensor, k: int) -> float:
    """The share that unseen queries will miss: three standard errors up, and never quite zero."""
    return float(missed.sum() + 3 * missed.square().sum().sqrt() + 6 / min(k, 10)) / len(missed)


class _Trial:
    """Queries with known answers.

    A `stored` row that serves as one finds itself for nothing, so it asks for k + 1 and its misses
    count against k. All k + 1 are judged: by inner product a row may not be its own neighbour, and
    a spare result would then hide misses.
    """

    def __init__(
        self, segment: Segment, store: Store, queries: Tensor, stored: bool, k: int
    ) -> None:
        self.segment, self.store, self.queries, self.k = segment, store, queries, k
        self.asked = k + stored
        self.everyone = torch.arange(len(queries), device=queries.device)
        parts = []
        with Progress("calibrating the index", len(queries)) as progress:
            for some in self.everyone.split(1024):
                truth = segment.certain(queries[some], store, self.asked, None, 0.0, 0.0)
                parts.append(truth[0][:, -1:])
                progress.advance(len(some))
        self.kth = torch.cat(parts)

    def missed(self, effort: Effort, known: Tensor, doubtful: Tensor) -> Tensor:
        """Each query's share of neighbours missed: `known`, measured again where it is doubtful."""
        some, missed = self.everyone[doubtful], known.clone()
        found = self.segment.approximate(self.queries[some], self.store, self.asked, effort)
        missed[some] = ((found[0] > self.kth[some]).float().sum(1) / self.k).clamp(max=1)
        return missed

    def least_budget(self, effort: Effort, allowed: float) -> tuple[Effort, Tensor]:
        """Doubles, then bisects. More cells lose nothing, so only undecided queries are repeated."""
        low, worse = 0.0, torch.ones(len(self.queries), dtype=torch.float32, device=self.kth.device)
        high, better = effort.budget, self.missed(effort, worse, worse > 0)
        while _upper_bound(better, self.k) > allowed:
            if high == math.inf:
                return effort._replace(budget=high), better
            low, worse = high, better
            high = 2 * high if high < 64 * len(self.segment.sizes) else math.inf
            better = self.missed(effort._replace(budget=high), worse, worse > 0)
        while low and 1.04 * low < high < math.inf:
            middle = math.sqrt(low * high)
            missed = self.missed(effort._replace(budget=middle), better, worse != better)
            if _upper_bound(missed, self.k) <= allowed:
                high, better = middle, missed
            else:
                low, worse = middle, missed
        return effort._replace(budget=high), better

    def least_sigmas(self, effort: Effort, better: Tensor, added: float) -> Effort:
        """Bisects for the least room for noise that misses only a share `added` more."""
        most, low, high = float(better.mean()) + added, effort.sigmas / 8, effort.sigmas
        worse = self.missed(effort._replace(sigmas=low), better, better < 1)
        while 1.1 * low < high:
            middle = math.sqrt(low * high)
            missed = self.missed(effort._replace(sigmas=middle), better, worse != better)
            if float(missed.mean()) <= most:
                high, better = middle, missed
            else:
                low, worse = middle, missed
        return effort._replace(sigmas=high)


def calibrate(
    segment: Segment, store: Store, sample: Tensor | None, k: int, recall: float
) -> Effort | None:
    """The cheapest effort that is shown to deliver `recall`, or None if only exact search is."""
    allowed = 1 - recall
    if sample is None:
        wanted = max(FEWEST_QUERIES, math.ceil(100 / allowed / min(k, 10)))
        queries = store.vectors[segment.held_out[:wanted]].to(segment.query_dtype)
    else:
        queries = sample
    if len(queries) * allowed < 12 / min(k, 10) or len(segment.sizes) < 4 or 8 * k > len(segment):
        return None

    trial = _Trial(segment, store, queries, sample is None, k)
    effort = Effort(2.0, 0.4 - 0.7 * math.log10(allowed), segment.fewest_kept(trial.asked))
    while effort.keep <= len(segment) // 2:
        effort, missed = trial.least_budget(effort, allowed)
        # If noise in the estimates uses up much of the allowance, more cells are the wrong cure.
        generous = Effort(effort.budget, 1.5 * effort.sigmas, 4 * effort.keep)
        cured = float((missed - trial.missed(generous, missed, missed > 0)).mean())
        if _upper_bound(missed, k) <= allowed and cured <= _NOISE_SHARE * allowed:
            lean = trial.least_sigmas(effort, missed, _NOISE_SHARE * allowed - cured)
            lean = trial.least_budget(lean, allowed)[0]
            return lean if lean.budget < 1.5 * effort.budget else effort
        effort = generous._replace(budget=2.0)
    return None
