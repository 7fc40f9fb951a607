"""Calibrating the margins of a scan's estimates, by trying a ladder of them in the nearest lists."""

from __future__ import annotations

import numpy as np
import torch

from fjlt_kernels import MARGINS, Estimated, Probes, traits
from fjlt_torch._index import costs
from fjlt_torch._index.calibration.batches import Batch, Kinds
from fjlt_torch._index.calibration.model import MISS_RATES, RANKS, inverse, sure_sigmas

_TAIL_LADDER = np.array([0.0, 0.5, 1.0, 1.7, 2.7, 5.0])
_TAIL_RANKS = (1, 10, 100)
_TAIL_PROBES = Probes(n_probe=4)
_SIGN_LADDER = np.array([0.0, 0.6, 1.3, 5.0])
_SIGN_PROBES = Probes(n_probe=MARGINS.sign_lists)
# A search has this margin for the tails or more, which also spares rows from the first pass.
_TAIL_SIGMAS_FOR_SIGNS = 0.5
# The least that a margin grows, past the sample, as the misses fall by a factor e.
_TAIL_SLOPE, _SIGN_SLOPE = 0.15, 0.45


def _miss_rates(batches: list[Batch], ladders: list[list[Estimated]]) -> tuple[np.ndarray, float]:
    """For each kind and rung, the share that is missed of what the last rung finds; and the rarest
    rate that the sample can show."""
    kinds, missed, rank = Kinds.of(batches), [], ladders[0][0].rank
    for batch, ladder in zip(batches, ladders, strict=True):
        found = torch.stack([batch.search(budget).distances for budget in ladder])
        missed.append((found > found[-1, :, -1:]).sum(2))
    counts = kinds.members(torch.device("cpu")).numpy() @ torch.cat(missed, 1).cpu().numpy().T
    # One miss in a small sample says little.
    counts = (counts - 2 * ~np.array(kinds.is_large)[:, None]).clip(min=0)
    return counts / (rank * np.array(kinds.sizes))[:, None], min(
        0.05, 3 / (rank * max(kinds.sizes))
    )


def for_tails(batches: list[Batch]) -> np.ndarray:
    """The room for the tails' noise, as (ranks, 2, rates): without and with a filter."""
    if not batches[0].main.codec.tail_noise:
        return np.zeros((len(RANKS), 2, len(MISS_RATES)))
    measured, is_plain = [], ~np.array(Kinds.of(batches).is_filtered)
    for rank in _TAIL_RANKS:
        thinned = [batch.thinned(2 if rank < RANKS[-1] else 8) for batch in batches]
        ladders = [
            [item.budget(rank, rung, _TAIL_PROBES) for rung in _TAIL_LADDER] for item in thinned
        ]
        rates, rarest = _miss_rates(thinned, ladders)
        worst = rates[is_plain].max(0), rates.max(0)
        measured.append([inverse(_TAIL_LADDER, item, rarest, _TAIL_SLOPE) for item in worst])
    # One neighbour of each query shows too few misses in a small kind, and more room costs it little.
    measured[0] = list(np.maximum(measured[0], measured[1]))
    return np.apply_along_axis(
        lambda three: np.interp(np.log10(RANKS), np.log10(_TAIL_RANKS), three),
        0,
        np.array(measured),
    )


def for_signs(batch: Batch) -> np.ndarray:
    """The margin of a first pass, as (ranks, 1, rates). Where this backend makes none, it is the sure one."""
    sigmas = np.tile([sure_sigmas(rate) for rate in MISS_RATES], (len(RANKS), 1, 1))
    if batch.main.table.signs is None or not traits(batch.queries.device).scans_signs:
        return sigmas
    for rank, levels, thinning in ((1, slice(1), 2), (costs.MOST_SIGN_RANK, slice(1, None), 6)):
        budget = batch.budget(rank, _TAIL_SIGMAS_FOR_SIGNS, _SIGN_PROBES)
        ladder = [budget._replace(sign_sigmas=rung) for rung in [*_SIGN_LADDER[:-1], None]]
        rates, rarest = _miss_rates([batch.thinned(thinning)], [ladder])
        # A rate that only the last rung keeps is extrapolated from those before it.
        rarest = max(rarest, float(rates.max(0)[-2]))
        measured = inverse(_SIGN_LADDER, rates.max(0), rarest, _SIGN_SLOPE)
        sigmas[levels] = np.minimum(sigmas[levels], measured)
    return sigmas
