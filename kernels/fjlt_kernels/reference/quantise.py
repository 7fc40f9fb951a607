"""Residuals to 8-bit codes; `_layouts` explains the steps."""

from __future__ import annotations

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels._layouts import BLOCK, LEAST_STEP, ROW_NORM, ROW_PEAK, SPAN, ZERO, Codes


def group_norm(residuals: Tensor) -> Tensor:
    """The norm of each row's largest group."""
    squares = pad(residuals.square(), (0, -residuals.shape[1] % SPAN))
    return squares.unflatten(1, (-1, SPAN // 4, 2, 2)).sum((2, 4)).amax((1, 2)).sqrt()


def quantise(
    rows: Tensor,
    slots: Tensor,
    *,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
    inflation: float = 0.0,
) -> Codes:
    absent = (slots < 0) | (torch.arange(len(slots), device=slots.device) >= len(rows))
    rows = pad(rows, (0, 0, 0, len(slots) - len(rows)))
    around = torch.zeros_like(rows)
    if centres is not None and owners is not None:
        around = centres[owners]
    residuals = (rows - around).masked_fill(absent[:, None], 0)
    peaks = residuals.abs().amax(1) / ROW_PEAK
    steps = (group_norm(residuals) / ROW_NORM).maximum(peaks).clamp(min=LEAST_STEP)
    whole = (residuals / steps[:, None]).round()
    rounded = whole * steps[:, None]
    norms = residuals.norm(dim=1)
    errors = (residuals - rounded).norm(dim=1) + inflation * (norms + around.norm(dim=1))
    stats = torch.stack([norms.masked_fill(absent, inf), steps, errors]).view(3, -1, BLOCK)
    codes = (whole + ZERO).to(torch.uint8).view(-1, BLOCK, rows.shape[1] // 4, 4)
    return Codes(
        codes=codes.transpose(1, 2).contiguous(),
        stats=stats.transpose(0, 1).contiguous(),
        centre_dots=(rounded * around).sum(1),
    )
