"""Fitting the stopping rule's reach, once for every k and recall, on queries whose answers are known.

The reach for a miss rate is the least with which every kind of query keeps to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_torch._buffers import give_back_free_memory
from fjlt_torch._index.calibration import audit, margins
from fjlt_torch._index.calibration.batches import Batch, Kinds, log_gaps, solved_batches
from fjlt_torch._index.calibration.model import MISS_RATES, RANKS, RecallModel, inverse
from fjlt_torch._index.calibration.queries import Kind, QuerySampler
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_GRID = np.linspace(-4, 4, 201)  # the log of the reach
_FEWEST_MISSES = 8  # that show a rate; rarer ones are extrapolated
_LEAST_SLOPE = 0.06  # of the log of the reach, as the misses fall by a factor e
_COSTED = 256  # queries whose n_probe is taken for the usual one


def _counts_within(needed: Tensor) -> Tensor:
    """For each row and each reach of the grid, how many of the row's values are within it."""
    bins = ((needed - _GRID[0]) / (_GRID[1] - _GRID[0])).nan_to_num_(0).ceil_()
    bins = bins.clamp_(0, len(_GRID) - 1).long()
    counts = needed.new_zeros((len(needed), len(_GRID)))
    return counts.scatter_add_(1, bins, (~needed.isnan()).float()).cumsum_(1)


def _missed(needed: Tensor, members: Tensor) -> Tensor:
    """For each kind and reach: the sum over the queries of the share of its neighbours that each would
    miss, and the sum of their squares. The result is (2, kinds, reaches)."""
    found = _counts_within(needed)
    shares = (found[:, -1:] - found).div_(found[:, -1:].clamp(min=1))
    return torch.stack([members @ shares, members @ shares.square_()])


def _reaches(kinds: Kinds, rank: int, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What each kind needs at each miss rate, and last what they all need together."""

    def needed(chosen: int | slice, sigmas: float, least_slope: float) -> tuple[np.ndarray, float]:
        size = np.sum(kinds.sizes[chosen])
        total, square = (np.atleast_2d(by_kind[chosen]).sum(0) for by_kind in (sums, squares))
        rarest = min(0.25, _FEWEST_MISSES / size / min(rank, 10) ** 0.75)
        return inverse(
            _GRID, (total + sigmas * np.sqrt(square)) / size, rarest, least_slope
        ), rarest

    pooled = needed(slice(None), 1.0, _LEAST_SLOPE)[0]
    curves = []
    for kind, is_large in enumerate(kinds.is_large):
        # The worst of many small samples is high by chance already.
        curve, rarest = needed(kind, float(is_large), 0.0)
        # Where a kind's own sample ends, it goes on as all of them together do.
        last = min(int(np.searchsorted(MISS_RATES, rarest)), len(MISS_RATES) - 1)
        curve[:last] = curve[last] + pooled[:last] - pooled[last]
        curves.append(curve)
    return np.stack([*curves, pooled])


def _curves(kinds: Kinds, missed: np.ndarray, n_probe: np.ndarray) -> np.ndarray:
    """`RecallModel.curves`, less the margins. `n_probe` is the usual one at each rank and reach."""
    needed = np.stack(
        [_reaches(kinds, rank, *sums) for rank, sums in zip(RANKS, missed, strict=True)]
    )
    # The first lists may hold the nearest few of every query here, which says nothing of other queries.
    audited = RANKS.index(audit.RANKS[0])
    needed[:audited] = np.maximum(needed[:audited], needed[audited])
    plain = needed[:, [not is_filtered for is_filtered in kinds.is_filtered] + [True]].max(1)
    usual = [
        np.interp(reaches, _GRID, counts) for reaches, counts in zip(plain, n_probe, strict=True)
    ]
    return np.stack([plain, needed.max(1), np.log(usual)], 1)


def _first_queries(batch: Batch, count: int) -> Batch:
    return batch._replace(queries=batch.queries[:count], excluded=batch.excluded[:count])


def calibrate(store: Store, main: Segment, seed: int, sample: Tensor | None) -> RecallModel:
    """The `sample` is one more kind, which takes none away."""
    with (
        kernels.full_precision(store.device),
        progress_bar("calibrating the index", 10 + len(RANKS)) as progress,
    ):
        user_sample = None if sample is None else Kind(store.transformed(sample), is_large=True)
        solved = solved_batches(QuerySampler(store, main, Draws(seed, store.live, 1)), user_sample)
        batches, gaps = [batch for batch, _ in solved], torch.cat([part for _, part in solved])
        del solved
        give_back_free_memory()
        progress.update(8)
        kinds = Kinds.of(batches)
        members, ordinary = kinds.members(store.device), kinds.sizes[0]
        usual_gaps = log_gaps(_first_queries(batches[0], min(ordinary, _COSTED)))
        missed, n_probe = [], []
        for rank in RANKS:
            units = torch.cat([batch.log_units(rank) for batch in batches])
            missed.append(_missed(gaps[:, :rank] - units, members))
            n_probe.append(_counts_within(usual_gaps - units[: len(usual_gaps)]).mean(0))
            progress.update(1)
        on_host = (torch.stack(part).cpu().numpy() for part in (missed, n_probe))
        curves = _curves(kinds, *on_host)
        sigmas = np.concatenate([margins.for_tails(batches), margins.for_signs(batches[0])], 1)
        model = RecallModel(np.concatenate([curves, sigmas], 1).astype(np.float32))
        found = audit.findings(_first_queries(batches[0], ordinary), gaps[:ordinary], model)
    return replace(model, shortfalls=found.shortfalls, cost=found.cost)
