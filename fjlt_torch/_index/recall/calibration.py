"""Fitting the rule for n_probe, once for every k and recall, on queries whose answers are known.

For each rank, a quantile regression predicts how far down a query's order of lists its neighbours
lie. The offset for a miss rate is then the least with which every kind of query keeps to it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import FEATURES, IP_SIGMAS, Filter, Neighbours, Rows
from fjlt_torch._index.inputs import unpack_bits
from fjlt_torch._index.ivf import flat, probing
from fjlt_torch._index.ivf.build import IVF, Settings
from fjlt_torch._index.ivf.lists import sizes_among
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.recall import kinds
from fjlt_torch._index.recall.kinds import Kind
from fjlt_torch._index.recall.model import MISS_RATES, RANKS, RecallModel
from fjlt_torch._index.storage.buffers import give_back_free_memory
from fjlt_torch._index.storage.store import Store
from fjlt_torch._random import Draws

_GRID = np.linspace(-1, 9, 201)  # the log of n_probe for an ordinary query
_FEWEST_MISSES = 8  # that show a rate; rarer ones are extrapolated
_TAIL_LADDER = np.array([0.0, 0.5, 1.0, 1.7, 2.7, 5.0])
_SLOPES = (1.0, 0.7, 0.45)
_SKIPPED = 80  # nearest rows that some queries exclude


class _Case(NamedTuple):
    """Queries, what they search, and their true neighbours."""

    queries: Tensor
    rows: Rows
    ivf: IVF
    filter: Filter | None
    first_filter: Filter | None  # what `first_rows` allows for
    truth: Neighbours
    places: Tensor  # of each neighbour's best list in the query's order, from 1; 0 for no neighbour
    weight: float
    is_filtered: bool  # whether it stands for searches with a filter


def _list_places(queries: Tensor, ivf: IVF, metric: str, lists: Tensor) -> Tensor:
    """Where `lists` come in each query's order."""
    table = ivf.table
    assert table.lists is not None
    points = table.lists.centres.points
    if table.for_queries is None:
        queries, points = (unpack_bits(bits).float() for bits in (queries, points))
    else:
        queries = kernels.precondition(queries, table.for_queries)
    queries, points = (each.to(kernels.widest(each.device)) for each in (queries, points))
    parts = []
    for batch in kernels.batches(len(queries), 8 * len(points)):
        keys = -2 * queries[batch] @ points.T
        if metric == "ip":
            lengths = queries[batch].norm(dim=1, keepdim=True)
            keys -= 2 * IP_SIGMAS * lengths * (table.lists.spreads / points.shape[1]).sqrt()
        else:
            keys += points.square().sum(1)
        keys = (keys - keys.amin(1, keepdim=True)).float().masked_fill_(table.lists.sizes <= 0, inf)
        # A search takes all the lists that tie with its last.
        parts.append(
            torch.searchsorted(keys.sort(1).values, keys.gather(1, lists[batch].long())) + 1
        )
    return torch.cat(parts)


def _solved(kind: Kind, maker: kinds.Maker) -> _Case:
    store = maker.store
    metric = maker.metric
    rows = store.as_rows(metric)
    ivf = probing.estimating(maker.ivf)
    if kind.eligible is not None:
        assert ivf.table.lists is not None
        rows = rows._replace(expiry=store.expiry * kind.eligible)
        lists = ivf.table.lists._replace(sizes=sizes_among(ivf.table, kind.eligible))
        ivf = ivf._replace(table=ivf.table._replace(lists=lists))
    filter = None if kind.own_ids is None else Filter(excluded=kind.own_ids[:, None].contiguous())
    params = probing.noisy_params(ivf, RANKS[-1], 2.0, 1.5)
    truth = probing.probe(kind.queries, store, rows, ivf, params, RANKS[-1], filter)
    slots = store.find(truth.ids).clamp(min=0)
    both = _list_places(
        kind.queries, ivf, metric, torch.cat([maker.homes[slots], maker.seconds[slots]], 1)
    )
    places = both.unflatten(1, (2, -1)).amin(1) * (truth.ids >= 0)
    return _Case(
        queries=kind.queries,
        rows=rows,
        ivf=ivf,
        filter=filter,
        first_filter=None,
        truth=truth,
        places=places,
        weight=kind.weight,
        is_filtered=kind.eligible is not None,
    )


def _without_nearest(case: _Case, counts: Tensor) -> _Case:
    """The same queries, each excluding so many of its nearest rows."""
    assert case.filter is not None and case.filter.excluded is not None
    columns = torch.arange(RANKS[-1], device=counts.device)
    nearest = case.truth.ids[: len(counts)].masked_fill(columns >= counts[:, None], -1)
    excluded = torch.cat([case.filter.excluded[: len(counts)], nearest[:, : int(counts.max())]], 1)

    def shifted(values: Tensor, filler: float) -> Tensor:
        return pad(values, (0, RANKS[-1]), value=filler).gather(1, columns + counts[:, None])

    return case._replace(
        queries=case.queries[: len(counts)],
        filter=Filter(excluded=excluded.sort(1).values),
        truth=Neighbours(shifted(case.truth.distances, inf), shifted(case.truth.ids, -1)),
        places=shifted(case.places, 0),
    )


def _twins(case: _Case) -> Tensor:
    """How many rows are far nearer to each query than the others. An unseen query has none."""
    distances = case.truth.distances[:, :_SKIPPED]
    ratio = {"l2": 1 / 4, "ip": 0.0}.get(case.rows.metric, 1 / 8)
    twins = distances <= ratio * distances[:, -1:]
    return (twins & (distances[:, -1:] > 0)).sum(1) * (ratio > 0)


def _features(case: _Case, rank: int) -> Tensor:
    params = probing.noisy_params(case.ivf, rank, 2.0, 0.0)
    params = params._replace(first_rows=flat.first_rows(rank, case.first_filter))
    parts = (
        kernels.probe_features(
            case.queries[some],
            case.rows,
            case.ivf.table,
            params,
            filter=case.filter and case.filter.of(some),
        )
        for some in kernels.batches(len(case.queries), 1024 + len(case.ivf.table.codes) // 16)
    )
    return torch.cat(list(parts)).nan_to_num(0, 0, 0)


def _fit_rule(
    described: Tensor, targets: Tensor, weights: Tensor, ordinary: Tensor, quantile: float
) -> Tensor:
    """Quantile regression by reweighted least squares; see `kernels.log_n_probe` for the result."""
    wide = kernels.widest(described.device)
    described, targets, weights, ordinary = (
        t.to(wide) for t in (described, targets, weights, ordinary)
    )
    ordered = described.sort(0).values
    lows = ordered[len(ordered) // 500]
    highs = ordered[-1 - len(ordered) // 500]
    scales = described.std(0) + 0.01
    design = pad((described.clamp(lows, highs) - described.mean(0)) / scales, (0, 1), value=1)
    ridge = 1e-3 * torch.eye(FEATURES + 1, dtype=wide, device=design.device)
    ridge[-1, -1] = 0
    shares = weights
    for _ in range(12):
        weighted = design.T * (shares / shares.sum())
        fitted = torch.linalg.solve_ex(weighted @ design + ridge, weighted @ targets).result
        residuals = targets - design @ fitted
        shares = (
            weights
            * torch.where(residuals > 0, quantile, 1 - quantile)
            / residuals.abs().clamp(min=0.1)
        )
    precision = torch.linalg.inv_ex(ordinary.T.cov(correction=0) + 2 * ridge[:-1, :-1]).inverse
    whitening = torch.linalg.cholesky_ex(precision).L
    return torch.cat(
        [
            torch.stack([fitted[:-1] / scales, lows, highs, 0.5 / scales, ordinary.mean(0)]),
            whitening,
        ]
    ).float()


def _miss_shares(case: _Case, rank: int, described: Tensor, predicted: Tensor) -> Tensor:
    """For each query and offset, the share of its neighbours that it would miss."""
    places = case.places[:, :rank]
    needed = places.float().log() - predicted[:, None]
    bins = ((needed - _GRID[0]) / (_GRID[1] - _GRID[0])).ceil().clamp(0, len(_GRID) - 1).long()
    # The last feature is the log of the first lists, which are always probed.
    missable = places > described[:, -1:].exp().round()
    counts = torch.zeros((len(places), len(_GRID)), device=places.device, dtype=torch.float32)
    above = missable.sum(1, keepdim=True) - counts.scatter_add_(1, bins, missable.float()).cumsum(1)
    return above / (places > 0).sum(1, keepdim=True).clamp(min=1)


def _inverse(grid: np.ndarray, rates: np.ndarray, rarest: float, least_slope: float) -> np.ndarray:
    """Where the falling `rates` reach each miss rate. Below the `rarest` that the sample shows, the
    last stretch of the curve goes on straight in the log of the rate, where true tails bend down."""

    def at(wanted: np.ndarray | float) -> np.ndarray:
        return np.interp(-np.log(wanted), np.maximum.accumulate(-np.log(rates + rarest / 16)), grid)

    slope = max(least_slope, float(at(rarest) - at(min(0.5, 8 * rarest))) / math.log(8))
    return at(np.maximum(MISS_RATES, rarest)) + slope * np.log(np.maximum(1, rarest / MISS_RATES))


def _offsets(
    cases: list[_Case], rank: int, described: list[Tensor], predicted: list[Tensor]
) -> np.ndarray:
    """What each case needs at each miss rate, and last what they all need together."""

    def needed(shares: Tensor, sigmas: float, least_slope: float) -> tuple[np.ndarray, float]:
        sums = torch.stack([shares.sum(0), shares.square().sum(0).sqrt()]).cpu().numpy()
        rarest = min(0.25, _FEWEST_MISSES / len(shares) / min(rank, 10) ** 0.75)
        return _inverse(
            _GRID, (sums[0] + sigmas * sums[1]) / len(shares), rarest, least_slope
        ), rarest

    each = [
        _miss_shares(case, rank, *rest)
        for case, *rest in zip(cases, described, predicted, strict=True)
    ]
    pooled = needed(torch.cat(each), 1.0, 0.1)[0]
    curves = []
    for case, shares in zip(cases, each, strict=True):
        # The worst of many small samples is high by chance already.
        own, rarest = needed(shares, 1.0 if case.weight > 1 else 0.0, 0.0)
        # Where a case's own sample ends, it goes on as all of them together do.
        last = min(int(np.searchsorted(MISS_RATES, rarest)), len(MISS_RATES) - 1)
        own[:last] = own[last] + pooled[:last] - pooled[last]
        curves.append(own)
    return np.stack([*curves, pooled])


def _curves(
    cases: list[_Case], rank: int, described: list[Tensor], rule: Tensor, usual: int
) -> np.ndarray:
    """`RecallModel.curves` for one rank, less the tails'. The rarer the misses, the less an easy query
    differs from a hard one, so each rate takes the slope that costs the `usual` case least."""
    assert cases[0].ivf.table.lists is not None
    lists = len(cases[0].ivf.table.lists.sizes)
    unfiltered = [not case.is_filtered for case in cases] + [True]
    options = []
    costs = []
    for slope in _SLOPES:
        predicted = [kernels.log_n_probe(rule, own, slope) for own in described]
        mean = float(predicted[usual].mean())
        predicted = [own - mean for own in predicted]
        needed = _offsets(cases, rank, described, predicted)
        plain = needed[unfiltered].max(0)
        filtered = needed.max(0)
        n_probe = (
            np.exp(plain[:, None] + predicted[usual][:512].cpu().numpy()).clip(max=lists).mean(1)
        )
        costs.append(n_probe * (1 + 0.1 * (1 - slope)))  # A steeper rule is the safer on new kinds.
        options.append(
            np.stack([np.full_like(plain, slope), plain - mean, filtered - mean, np.log(n_probe)])
        )
    return np.take_along_axis(np.stack(options), np.argmin(costs, 0)[None, None], 0)[0]


def _tail_sigmas(cases: list[_Case], rank: int) -> np.ndarray:
    """The room for the tails' noise with which each miss rate is kept among the nearest lists, without
    and with a filter."""
    rates = []
    total = 0
    for case in cases:
        # The rounded basis brings room of its own, which other queries and backends would not have.
        assert case.ivf.table.for_queries is not None
        for_queries = case.ivf.table.for_queries._replace(rounded=None)
        table = case.ivf.table._replace(for_queries=for_queries)
        some = slice(0, max(8, len(case.queries) // (2 if rank < RANKS[-1] else 8)))
        found = []
        for sigmas in _TAIL_LADDER:
            params = probing.noisy_params(case.ivf, rank, 2.0, sigmas)
            params = params._replace(
                log_n_probe=math.log(4), first_rows=flat.first_rows(rank, case.first_filter)
            )
            filter = case.filter and case.filter.of(some)
            nearest, _ = flat.in_parts(case.queries[some], case.rows, table, params, rank, filter)
            found.append(nearest.distances)
        missed = torch.stack(found) > found[-1][:, -1:]
        total = max(total, missed[0].numel())
        # One miss in a small sample says little.
        counts = missed.sum((1, 2)).cpu().numpy()
        rates.append((counts - 2 * (case.weight <= 1)).clip(min=0) / missed[0].numel())
    plain = [own for own, case in zip(rates, cases, strict=True) if not case.is_filtered]
    return np.stack(
        [
            _inverse(_TAIL_LADDER, np.max(some, 0), min(0.05, 3 / total), 0.15)
            for some in (plain, rates)
        ]
    )


def calibrate(store: Store, ivf: IVF, settings: Settings, sample: Tensor | None) -> RecallModel:
    """The `sample` is one more kind, which weighs most in the fit, and which takes none away."""
    maker = kinds.Maker(store, ivf, settings.metric, Draws(settings.seed, store.live, 1))
    with (
        kernels.full_precision(store.device),
        Progress("calibrating the index", 32 + 2 * len(RANKS)) as progress,
    ):
        ordinary = _solved(maker.ordinary(), maker)
        progress.advance(10)
        twins = _twins(ordinary)
        cases = [_without_nearest(ordinary, twins), _solved(maker.near_copies(), maker)]
        far = _without_nearest(ordinary, torch.full_like(twins[: kinds.EACH], _SKIPPED))
        cases.append(far._replace(first_filter=far.filter, weight=1.0, is_filtered=True))
        for kind in maker.others():
            give_back_free_memory()
            cases.append(_solved(kind, maker))
            progress.advance(2)
        if sample is not None:
            cases.append(
                _solved(
                    Kind(store.rotated(sample), weight=16.0 * min(1, len(sample) / 1000)), maker
                )
            )

        rules = []
        curves = []
        usual = 0 if sample is None else -1
        give_back_free_memory()
        for rank in RANKS:
            described = [_features(case, rank) for case in cases]
            targets = [
                case.places[:, :rank].clamp(min=1).float().log().quantile(0.95, 1) for case in cases
            ]
            weights = [
                torch.full_like(own, case.weight / len(own))
                for case, own in zip(cases, targets, strict=True)
            ]
            familiar = torch.cat([described[i] for i in {0, 1, usual}])
            rule = _fit_rule(
                torch.cat(described),
                torch.cat(targets),
                torch.cat(weights),
                familiar,
                0.8 if rank > 1 else 0.95,
            )
            rules.append(rule)
            curves.append(_curves(cases, rank, described, rule, usual))
            progress.advance(2)

        sigmas = np.zeros((len(RANKS), 2, len(MISS_RATES)))
        if ivf.tail_noise:
            measured = np.stack([_tail_sigmas(cases, rank) for rank in (1, 10, 100)])
            sigmas = np.apply_along_axis(
                lambda three: np.interp(np.log10(RANKS), [0, 1, 2], three), 0, measured
            )
    table = np.concatenate([np.stack(curves), sigmas], 1).astype(np.float32)
    return RecallModel(rules=torch.stack(rules), curves=table)
