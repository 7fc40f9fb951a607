"""Each point's nearest centre."""

from __future__ import annotations

import torch
from torch import Tensor, inf

from fjlt_kernels._layouts import Centres
from fjlt_kernels._tensors import batches, full_precision, widest


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    """In float64, where the expansion of the square cancels little."""
    points, centres = (tensor.to(widest(tensor.device)) for tensor in (points, centres))
    squares = points.square().sum(1, keepdim=True) + centres.square().sum(1)
    with full_precision(points.device):
        return squares.addmm_(points, centres.T, alpha=-2).clamp_(min=0).float()


def assign(points: Tensor, centres: Centres, barred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    found = []
    for batch in batches(len(points), len(centres.points)):
        squares = squared_distances(points[batch], centres.points).nan_to_num(inf, inf)
        if barred is not None:
            squares.scatter_(1, barred[batch, None].long(), inf)
        found.append(squares.min(1))
    return torch.cat([f.indices for f in found]).int(), torch.cat([f.values for f in found])
