"""Choosing the codes of residuals.

Plain rounding leaves an error that points anywhere. What misleads a search is only its part along the
directions in which rows differ. So in a large batch each code also makes up for the errors of those
before it, as far as that moves the error out of those directions (noise shaping). Decoding is the same
either way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

import fjlt_kernels as kernels
from fjlt_torch._index import costs

# The steps of about the least error for normal numbers, over their root mean square. That of one bit
# matters only to noise shaping, which does better with some more room.
_STEPS = {1: 2.0, 2: 1.05, 4: 0.335}
_PEAK = 125.0  # levels, at 8 bits
_GROUP_NORM = 800.0  # and the norm of a group there, of which a scan sees a quarter
_AT_ONCE = 8  # coordinates that are rounded together, at least
_MOST_SHAPED = 2048  # coordinates
_MOST_GROWTH = 1.5  # of a row's error, through shaping


class Shaper(NamedTuple):
    """An error e costs e·weights·e. Row j of `feedback` is what earlier errors add to coordinate j."""

    weights: Tensor
    feedback: Tensor
    at_once: int  # coordinates that are rounded together

    @staticmethod
    def pays(rows: int, dim: int, device: torch.device) -> bool:
        wide = kernels.widest(device) == torch.float64
        return wide and _AT_ONCE < dim <= _MOST_SHAPED and rows >= 4 * dim

    @classmethod
    def fitted(cls, residuals: Tensor) -> Shaper:
        units = normalize(residuals / residuals.abs().amax(1, keepdim=True).clamp(min=1e-37), dim=1)
        spread = (units.T @ units).double()
        weights = spread / spread.diagonal().mean().clamp(min=1e-30)
        weights.diagonal().add_(2)
        # weights = upper·upperᵀ, whose diagonal blocks are then divided out.
        upper = torch.linalg.cholesky_ex(weights.flip(0, 1)).L.flip(0, 1)
        at_once = _AT_ONCE
        if kernels.traits(upper.device).is_asynchronous:
            at_once = max(at_once, math.ceil(len(upper) / costs.MOST_GPU_SHAPING_STEPS))
        groups = torch.arange(len(upper), device=upper.device) // at_once
        blocks = upper * (groups[:, None] == groups)
        feedback = torch.linalg.solve_triangular(blocks.T, upper.T, upper=False)
        return cls(weights=weights.float(), feedback=feedback.float().contiguous(), at_once=at_once)


def _rounded(values: Tensor, bits: int) -> Tensor:
    middle = kernels.middle_code(bits)
    return values.floor().add_(0.5).clamp_(-middle, 2**bits - 1 - middle)


def _shaped(targets: Tensor, bits: int, shaper: Shaper) -> Tensor:
    columns = targets.T.contiguous()
    errors = torch.empty_like(columns)
    groups = [
        slice(first, first + shaper.at_once) for first in range(0, len(columns), shaper.at_once)
    ]
    for group in groups:
        wanted = torch.addmm(
            columns[group], shaper.feedback[group, : group.start], errors[: group.start]
        )
        torch.sub(columns[group], _rounded(wanted, bits), out=errors[group])
    # With so few levels the feedback often runs into their ends, and further passes make up for it.
    descent = shaper.weights / shaper.weights.diagonal()[:, None]
    for group in groups * (2 if bits <= 2 else 0):
        wanted = torch.addmm(columns[group] - errors[group], descent[group], errors)
        torch.sub(columns[group], _rounded(wanted, bits), out=errors[group])
    return _rounded(columns.sub_(errors), bits).T.contiguous()


def levels_for(units: Tensor, bits: int, shaper: Shaper | None) -> Tensor:
    """The levels of residuals whose length is 1 or 0."""
    if bits == 8:
        steps = (units.abs().amax(1) / _PEAK).maximum(kernels.group_norm(units) / _GROUP_NORM)
        targets = units / steps.clamp(min=1e-30)[:, None]
    else:
        targets = units * (math.sqrt(units.shape[1]) / _STEPS[bits])
    plain = _rounded(targets, bits)
    if shaper is None:
        return plain
    shaped = _shaped(targets, bits, shaper)
    modest = (shaped - targets).norm(dim=1) <= _MOST_GROWTH * (plain - targets).norm(dim=1)
    return shaped.where(modest[:, None], plain)
