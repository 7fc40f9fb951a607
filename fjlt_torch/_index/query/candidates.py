"""Decides, from their codes alone, which candidates may be true neighbours of a query.

The distance from a query to a row's code gives an interval for the true distance, by the triangle inequality.
That serves `eps`. For a recall, an unbiased estimate and its standard deviation give each candidate's chance
of being a true neighbour.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, inf

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours, Trailers
from fjlt_torch._index.query.widening import Verdict
from fjlt_torch._index.rows.errors import errors_of, largest_error
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.view import Promise

# The most pairs of a query and a candidate that are judged at once. A query itself counts as dim / 8 pairs.
_MOST_JUDGED = 2**17
# This share of the allowed misses goes to the search of the codes, and the rest to the choice of rows.
_SEARCH_SHARE = 0.6
_READ_CHANCE = 0.15  # A candidate with this chance is read, however low the recall.
# This share of the neighbours may have codes that are as imprecise as the worst candidate's.
_AS_IMPRECISE = 0.1
# A squared distance in float32 may be off by this share of the squared lengths that it is computed from.
_ROUNDING = 2.0**-21
_ROUGHNESS = 0.04  # The stored errors are rounded, so this share of a correction is uncertain.
# A cosine row's residual is stretched so that the row decodes at length 1. The stretch causes at most this
# share of the row's error.
_MOST_STRETCH = 0.5
_MOST_LOSS = 0.6  # An estimate is divided by 1 - loss, so the loss must stay well below 1.


class _Estimates(NamedTuple):
    """Estimates of the squared distances, or of minus the inner products, with their standard deviations."""

    means: Tensor
    sigmas: Tensor


class _Bounds(NamedTuple):
    """Bounds on the true distances, by the triangle inequality. They are infinite for padding."""

    lowest: Tensor
    highest: Tensor


class _Gaps(NamedTuple):
    """A query's limit is the radius, or else a guess at its k-th distance."""

    sizes: Tensor  # how far each estimate is past the limit
    limits: Tensor
    nearest: Tensor  # the columns of the k candidates that set the limit


def _chances(scores: Tensor, gaps: _Gaps, bounds: _Bounds) -> Tensor:
    """The chance that each row is a neighbour, if it is past the limit by `scores` sigmas."""
    chances = torch.special.ndtr(-scores).nan_to_num_(1)
    chances.masked_fill_(bounds.highest <= gaps.limits, 1)
    chances.masked_fill_(bounds.lowest > gaps.limits, 0)
    return chances.scatter_(1, gaps.nearest, 1).masked_fill_(bounds.lowest == inf, 0)


def for_codes(promise: Promise) -> Promise:
    """The promise that the search of the codes must keep."""
    return Promise(1.0) if promise.is_proved else Promise(1 - _SEARCH_SHARE * (1 - promise.recall))


def query_errors(store: Store, queries: Tensor) -> Tensor:
    """How much the rounding of each float64 query to float32 can change `Metric.as_lengths` of a distance."""
    exact = (
        queries if store.wide is None or store.wide.origin is None else queries - store.wide.origin
    )
    errors = (exact - exact.float()).norm(dim=1, keepdim=True)
    if store.metric.is_inner_product:
        return errors * store.extent.peak * math.sqrt(store.dim)
    if store.metric.normalises:
        return 2 * errors / exact.norm(dim=1, keepdim=True).clamp(min=1e-300)
    return errors


class Judge:
    """Chooses the candidates that must be read, for the k nearest or else for a radius."""

    def __init__(
        self, store: Store, queries: Tensor, promise: Promise, k: int, radius: float | None
    ) -> None:
        self.store, self.queries, self.k, self.radius = store, queries, k, radius
        # The errors of rows that were coded twice do not follow the statistical model.
        self.is_sure = promise.is_proved or store.packing is None or store.merged_error > 0
        self.shrink = store.metric.shrink(promise.eps)
        self.miss_rate = (1 - _SEARCH_SHARE) * (1 - promise.recall)

    def _reaches(self, queries: Tensor, errors: Tensor) -> Tensor:
        """How much these errors can change those lengths."""
        metric = self.store.metric
        if metric.is_inner_product:
            return errors * queries.to(errors.dtype).norm(dim=1, keepdim=True)
        if metric.normalises:  # A row within e of a unit vector is at an angle of at most asin(e).
            return (2 * (errors.clamp(max=1).asin() / 2).sin()).where(errors < 1, 2)
        return errors

    def _to_centres(self, queries: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance, or minus the inner product, to the centre that each row is coded around; and
        about how much of a squared distance is rounding."""
        store = self.store
        assert store.packing is not None
        points, centres = store.transformed(queries), store.packing.codebook.centres
        if store.metric.normalises:
            points = torch.nn.functional.normalize(
                points.to(kernels.widest(points.device)), eps=1e-300
            ).float()
        scale = 2.0 ** -math.frexp(1.0 if store.metric.normalises else store.extent.peak)[1]
        origin = centres[len(centres) // 2] * (not store.metric.is_inner_product)
        points, centres = (points - origin) * scale, (centres - origin) * scale
        with kernels.full_precision(points.device):
            parts = kernels.batches(len(points), 4 * len(centres))
            products = torch.cat(
                [(points[part] @ centres.T).gather(1, numbers[part]) for part in parts]
            )
        squares = points.square().sum(1, keepdim=True) + centres.square().sum(1)[numbers]
        keys = -products if store.metric.is_inner_product else squares - 2 * products
        wide = kernels.widest(keys.device)
        return keys.to(wide) / scale / scale, squares.to(wide) * _ROUNDING / scale / scale

    def _estimates(
        self, queries: Tensor, lengths: Tensor, errors: Tensor, trailers: Trailers
    ) -> _Estimates:
        """For a row x = c + r whose code has the error e, let the loss be b = |e|² / 2|r|². The decoded
        residual is as long as r, so it is (1 - b)·r, plus an error in a random direction at right
        angles to r."""
        store = self.store
        to_centres, rounded = self._to_centres(queries, trailers.centres.long())
        squares = trailers.norms.to(lengths.dtype).square()
        losses = (errors.square() / (2 * squares)).nan_to_num(0, 0).clamp(max=_MOST_LOSS)
        slopes = errors / (math.sqrt(max(1, store.dim - 1)) * (1 - losses))
        if store.metric.is_inner_product:
            means = to_centres + (lengths - to_centres) / (1 - losses)
            sigmas = self._reaches(queries, slopes)
            sigmas += _ROUGHNESS * losses * (lengths - to_centres).abs()
            return _Estimates(means, sigmas)
        bias = losses * (to_centres + squares)
        means = ((lengths.square() - bias) / (1 - losses)).clamp(min=0)
        # The error grows with the true distance, so a small estimate may come from a far row. This is the
        # furthest d whose square is within one sigma, 2·slope·d, of the estimate.
        furthest = slopes + (slopes.square() + means).sqrt()
        sigmas = 2 * slopes * furthest.minimum((to_centres.clamp(min=0) + rounded).sqrt())
        if store.metric.normalises:
            # The step was stretched to give the row length 1, which adds an error along r. The closer the
            # rows are to their centres, the more it takes to undo the error along c.
            shares = ((1 / squares - 1).clamp(min=0) / store.dim).sqrt().clamp(max=_MOST_STRETCH)
            along = (means + squares - to_centres).abs() / squares.sqrt().maximum(errors)
            sigmas = sigmas.hypot(shares * errors * along.minimum(2 * furthest))
        return _Estimates(means, sigmas.hypot(_ROUGHNESS * bias + losses * rounded))

    def _limits(self, highs: Tensor) -> tuple[Tensor, Tensor]:
        """The length past which a row is no neighbour, and the places of the rows that set it."""
        if self.radius is not None:
            limits = self.store.metric.as_lengths(torch.full_like(highs[:, :1], self.radius))
            return limits, highs[:, :0].long()
        least, places = highs.topk(min(self.k, highs.shape[1]), largest=False)
        return least[:, -1:] * self.shrink, places

    def _gaps(self, estimates: _Estimates, bounds: _Bounds, raised: Tensor | float) -> _Gaps:
        """The estimates that set the limit are `raised` by so many sigmas."""
        (means, sigmas), is_squared = estimates, not self.store.metric.is_inner_product
        highs = means + raised * sigmas
        highs = (highs.sqrt_() if is_squared else highs).fmin(bounds.highest).fmax(bounds.lowest)
        limits, nearest = self._limits(highs)
        return _Gaps(means - (limits.square() if is_squared else limits), limits, nearest)

    def _by_chances(self, estimates: _Estimates, bounds: _Bounds) -> Verdict:
        """The estimates follow the order of the codes only roughly, so the last quarter of the candidates
        stands in for the rows beyond them."""
        sigmas, count = estimates.sigmas, bounds.lowest.shape[1]
        last, gaps = slice(3 * count // 4, None), self._gaps(estimates, bounds, 0.0)
        chances = _chances(gaps.sizes / sigmas, gaps, bounds)
        if self.radius is not None:
            wanted = chances >= min(_READ_CHANCE, self.miss_rate)
            is_done, erred = ~wanted[:, last].any(1), torch.zeros_like(gaps.limits)
        else:
            # Rows are more numerous further out, so most estimates near the limit have erred low. If rows
            # grow e^a times as dense with each sigma, the chances above add up to k·exp(a²/2). By Tweedie's
            # formula, an estimate has then erred by a sigmas, and the k-th distance by half as much, give or
            # take 1/√k. The limit is raised by at least a, so that precise codes do not lose unfairly.
            erred = (2 * (chances.sum(1, keepdim=True) / self.k).clamp(min=1).log()).sqrt()
            usual = sigmas.gather(1, gaps.nearest).mean(1, keepdim=True)
            gaps = self._gaps(estimates, bounds, erred.maximum(erred / 2 + self.k**-0.5))
            shifts = erred * (sigmas / usual).nan_to_num_(0).clamp_(max=1)
            chances = _chances(gaps.sizes / sigmas + shifts, gaps, bounds)
            allowed = self.miss_rate * self.k
            wanted = chances >= min(_READ_CHANCE, allowed / count)
            is_done = chances[:, last].sum(1) <= allowed
        # The last candidates may all have precise codes, while a row beyond them does not. So the gap must
        # also be wide enough for the least precise code among all the candidates.
        scores = gaps.sizes[:, last].mean(1) / sigmas.amax(1) + erred[:, 0]
        is_done &= torch.special.ndtr(-scores) <= self.miss_rate / _AS_IMPRECISE
        return wanted, is_done | (bounds.lowest[:, -1] == inf)

    def _judged(self, queries: Tensor, found: Neighbours) -> Verdict:
        store, wide, is_there = self.store, kernels.widest(queries.device), found.ids >= 0
        errors, trailers = errors_of(store, store.find(found.ids).clamp_(min=0))
        lengths, errors = self.store.metric.as_lengths(found.distances.to(wide)), errors.to(wide)
        reaches = self._reaches(queries, errors) + lengths.abs().nan_to_num(0, 0) * 2.0**-21
        of_queries: Tensor | float = 0.0
        if queries.dtype is torch.float64:
            # A cosine near 1 is also uncertain by float64's own rounding of its sums.
            of_sums = math.sqrt(store.dim * 2.0**-50) if store.metric.normalises else 0.0
            of_queries = query_errors(store, queries) + of_sums
        lowest = (lengths - reaches - of_queries).where(is_there, inf)
        highest = (lengths + reaches + of_queries).where(is_there, inf)
        if not self.is_sure and trailers is not None:
            estimates = self._estimates(queries, lengths, errors, trailers)
            return self._by_chances(estimates, _Bounds(lowest, highest))
        limits, nearest = self._limits(highest)
        wanted = (lowest <= limits).scatter_(1, nearest, True) & is_there
        largest = largest_error(store)
        rest = (
            lengths[:, -1:] - self._reaches(queries, torch.full_like(limits, largest)) - of_queries
        )
        is_exact = not largest and queries.dtype is not torch.float64 and self.radius is None
        return wanted, (rest > limits)[:, 0] | ~is_there[:, -1] | is_exact

    def __call__(self, numbers: Tensor, found: Neighbours) -> Verdict:
        """For the queries with these numbers."""
        size = max(1, _MOST_JUDGED // (found.ids.shape[1] + self.store.dim // 8))
        parts = zip(
            numbers.split(size), found.distances.split(size), found.ids.split(size), strict=True
        )
        verdicts = [
            self._judged(self.queries[part], Neighbours(distances, ids))
            for part, distances, ids in parts
        ]
        wanted, is_done = map(torch.cat, zip(*verdicts, strict=True))
        return wanted, is_done
