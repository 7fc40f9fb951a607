"""Farthest-point sampling."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fjlt_kernels._layouts import Sampling
from fjlt_kernels._tensors import batches, widest


def farthest_points(points: Tensor, sampling: Sampling) -> Tensor:
    offsets, latest, pick_offsets, _, most_picks, picks = sampling
    places, wide = torch.arange(len(points), device=points.device), widest(points.device)
    clouds = torch.searchsorted(offsets, places, right=True) - 1
    squares = torch.full_like(places, math.inf, dtype=wide)
    out, wanted = places.new_empty(picks), pick_offsets.diff()
    for step in range(most_picks):
        is_going = wanted > step
        out[pick_offsets[:-1][is_going] + step] = latest[is_going]
        for batch in batches(len(points), 6 * points.shape[1]):
            gaps = points[batch].to(wide) - points[latest[clouds[batch]]].to(wide)
            squares[batch] = squares[batch].minimum(gaps.square().sum(1))
        squares[latest[is_going]] = -1
        largest = squares.new_full(latest.shape, -1).scatter_reduce_(0, clouds, squares, "amax")
        tied = places.where(squares == largest[clouds], len(points))
        latest = latest.scatter_reduce(0, clouds, tied, "amin", include_self=False)
    return out
