"""Fitting the rule for n_probe, once for every k and recall, on queries whose answers are known.

For each rank, a quantile regression predicts how far down a query's order of lists its neighbours
lie. The offset for a miss rate is then the least with which every kind of query keeps to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import FEATURES, to_device
from fjlt_torch._buffers import give_back_free_memory
from fjlt_torch._index.calibration import audit, margins
from fjlt_torch._index.calibration.batches import Kinds, solved_batches
from fjlt_torch._index.calibration.model import MISS_RATES, RANKS, RecallModel, inverse, is_missable
from fjlt_torch._index.calibration.queries import Kind, QuerySampler
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_GRID = np.linspace(-1, 9, 201)  # the log of n_probe for an ordinary query
_FEWEST_MISSES = 8  # that show a rate; rarer ones are extrapolated
_SLOPES = (1.0, 0.7, 0.45)
_COSTED = 512  # usual queries whose n_probe decides among the slopes


def _fit_rules(described: Tensor, targets: Tensor, weights: Tensor, ordinary: Tensor) -> Tensor:
    """Quantile regression by reweighted least squares, for all ranks at once. `described` is (ranks,
    queries, FEATURES); see `kernels.log_n_probe` for the result."""
    wide, device = kernels.widest(described.device), described.device
    described, targets, weights, ordinary = (
        t.to(wide) for t in (described, targets, weights, ordinary)
    )
    quantiles = to_device(
        torch.tensor([[0.8 if rank > 1 else 0.95] for rank in RANKS], dtype=wide, device="cpu"),
        device,
    )
    ordered, spare = described.sort(1).values, described.shape[1] // 500
    lows, highs = ordered[:, spare, None].clone(), ordered[:, -1 - spare, None].clone()
    del ordered
    scales = described.std(1, keepdim=True) + 0.01
    design = described.clamp(lows, highs).sub_(described.mean(1, keepdim=True)).div_(scales)
    design = pad(design, (0, 1), value=1)
    ridge = 1e-3 * torch.eye(FEATURES, dtype=wide, device=device)
    shares, but_intercept = weights.expand_as(targets), pad(ridge, (0, 1, 0, 1))
    for _ in range(12):
        weighted = design.mT * (shares / shares.sum(1, keepdim=True))[:, None]
        fitted = torch.linalg.solve_ex(
            weighted @ design + but_intercept, weighted @ targets[..., None]
        ).result
        residuals = targets - (design @ fitted)[..., 0]
        shares = (
            weights * quantiles.where(residuals > 0, 1 - quantiles) / residuals.abs().clamp(min=0.1)
        )
    means = ordinary.mean(1, keepdim=True)
    covariance = (ordinary - means).mT @ (ordinary - means) / ordinary.shape[1]
    whitening = torch.linalg.cholesky_ex(torch.linalg.inv_ex(covariance + 2 * ridge).inverse).L
    return torch.cat(
        [fitted.mT[..., :-1] / scales, lows, highs, 0.5 / scales, means, whitening], 1
    ).float()


def _missed(places: Tensor, described: Tensor, predicted: Tensor, members: Tensor) -> Tensor:
    """For each slope, kind and offset: the sum over the queries of the share of its neighbours that each
    would miss, and the sum of their squares. The result is (slopes, 2, kinds, offsets)."""
    step = _GRID[1] - _GRID[0]
    needed = places.float().log() - _GRID[0]
    missable = is_missable(places, described).float()
    totals, neighbours = (
        missable.sum(1, keepdim=True),
        (places > 0).sum(1, keepdim=True).clamp(min=1),
    )
    sums = []
    for prediction in predicted:
        bins = (needed - prediction[:, None]).div_(step).ceil_().clamp_(0, len(_GRID) - 1).long()
        found = (
            needed.new_zeros((len(places), len(_GRID))).scatter_add_(1, bins, missable).cumsum_(1)
        )
        shares = found.neg_().add_(totals).div_(neighbours)
        sums += [members @ shares, members @ shares.square_()]
    return torch.stack(sums).unflatten(0, (-1, 2))


def _offsets(kinds: Kinds, rank: int, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What each kind needs at each miss rate, and last what they all need together."""

    def needed(chosen: int | slice, sigmas: float, least_slope: float) -> tuple[np.ndarray, float]:
        size = np.sum(kinds.sizes[chosen])
        total, square = (np.atleast_2d(by_kind[chosen]).sum(0) for by_kind in (sums, squares))
        rarest = min(0.25, _FEWEST_MISSES / size / min(rank, 10) ** 0.75)
        return inverse(
            _GRID, (total + sigmas * np.sqrt(square)) / size, rarest, least_slope
        ), rarest

    pooled = needed(slice(None), 1.0, 0.1)[0]
    curves = []
    for kind, weight in enumerate(kinds.weights):
        # The worst of many small samples is high by chance already.
        curve, rarest = needed(kind, 1.0 if weight > 1 else 0.0, 0.0)
        # Where a kind's own sample ends, it goes on as all of them together do.
        last = min(int(np.searchsorted(MISS_RATES, rarest)), len(MISS_RATES) - 1)
        curve[:last] = curve[last] + pooled[:last] - pooled[last]
        curves.append(curve)
    return np.stack([*curves, pooled])


def _curves(
    kinds: Kinds, rank: int, lists: int, missed: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """`RecallModel.curves` for one rank, less the tails'. For each slope, `usual` has the mean prediction
    for the usual queries, and then some of their predictions less that mean.

    The rarer the misses, the less an easy query differs from a hard one. So each rate takes the slope that
    costs the usual queries least.
    """
    options, costs = [], []
    for slope, sums, (mean, *predicted) in zip(_SLOPES, missed, usual, strict=True):
        needed = _offsets(kinds, rank, *sums)
        plain = needed[[not is_filtered for is_filtered in kinds.is_filtered] + [True]].max(0)
        n_probe = np.exp(plain[:, None] + np.array(predicted)).clip(max=lists).mean(1)
        costs.append(n_probe * (1 + 0.1 * (1 - slope)))  # A steeper rule is the safer on new kinds.
        options.append(
            np.stack(
                [np.full_like(plain, slope), plain - mean, needed.max(0) - mean, np.log(n_probe)]
            )
        )
    return np.take_along_axis(np.stack(options), np.argmin(costs, 0)[None, None], 0)[0]


def calibrate(store: Store, main: Segment, seed: int, sample: Tensor | None) -> RecallModel:
    """The `sample` is one more kind, which weighs most in the fit, and which takes none away."""
    device = store.device
    with (
        kernels.full_precision(device),
        progress_bar("calibrating the index", 10 + len(RANKS)) as progress,
    ):
        user_sample = (
            None
            if sample is None
            else Kind(store.transformed(sample), weight=16.0 * min(1, len(sample) / 1000))
        )
        solved = solved_batches(QuerySampler(store, main, Draws(seed, store.live, 1)), user_sample)
        batches, places = (
            [batch for batch, _ in solved],
            torch.cat([per_query for _, per_query in solved]),
        )
        del solved
        give_back_free_memory()
        progress.update(8)
        kinds = Kinds.of(batches)
        members, usual = (
            kinds.members(device),
            0 if user_sample is None else len(batches[0].sizes) - 1,
        )
        features = []
        for rank in RANKS:
            features.append(torch.cat([batch.features(rank) for batch in batches]))
            progress.update(1)
        described = torch.stack(features).nan_to_num_(0, 0, 0)
        logs = places.clamp(min=1).float().log_()
        targets = torch.stack([logs[:, :rank].quantile(0.95, 1) for rank in RANKS])
        del features, logs
        query_weights = torch.tensor(
            kinds.weights, dtype=torch.float32, device="cpu"
        ) / torch.tensor(kinds.sizes, device="cpu")
        familiar = torch.cat([described[:, kinds.queries(kind)] for kind in {0, 1, usual}], 1)
        rules = _fit_rules(described, targets, to_device(query_weights, device) @ members, familiar)
        give_back_free_memory()

        slopes = to_device(torch.tensor(_SLOPES, dtype=torch.float32, device="cpu"), device)[
            :, None, None
        ]
        missed, costed = [], []
        for rank, rule, per_query in zip(RANKS, rules, described, strict=True):
            predicted = kernels.log_n_probe(rule, per_query, slopes)
            means = predicted[:, kinds.queries(usual)].mean(1, keepdim=True)
            missed.append(_missed(places[:, :rank], per_query, predicted.sub_(means), members))
            costed.append(torch.cat([means, predicted[:, kinds.queries(usual)][:, :_COSTED]], 1))
        on_host = (torch.stack(part).cpu().numpy() for part in (missed, costed))
        lists = len(main.lists.sizes)
        curves = [
            _curves(kinds, rank, lists, *rest) for rank, *rest in zip(RANKS, *on_host, strict=True)
        ]

        sigmas = np.concatenate([margins.for_tails(batches), margins.for_signs(batches[0])], 1)
        model = RecallModel(rules, np.concatenate([np.stack(curves), sigmas], 1).astype(np.float32))
        ordinary = kinds.queries(0)
        first = batches[0]._replace(
            queries=batches[0].queries[ordinary], excluded=batches[0].excluded[ordinary]
        )
        found = audit.findings(first, places[ordinary], model)
    return replace(model, shortfalls=found.shortfalls, cost=found.cost)
