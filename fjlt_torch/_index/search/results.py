"""Putting together the results of parts of a batch, or of several tables."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours


def stacked(parts: list[Neighbours]) -> Neighbours:
    return parts[0] if len(parts) == 1 else Neighbours(*map(torch.cat, zip(*parts, strict=True)))


def widened(found: Neighbours, k: int) -> Neighbours:
    """Padded to k columns."""
    if (missing := k - found.ids.shape[1]) == 0:
        return found
    distances = pad(found.distances, (0, missing), value=torch.inf)
    return Neighbours(distances, pad(found.ids, (0, missing), value=-1))


def cut_at(found: Neighbours, radius: float) -> Neighbours:
    """Turns the neighbours beyond the radius into padding, in place."""
    if radius < torch.inf:
        is_beyond = found.distances > radius
        found.ids.masked_fill_(is_beyond, -1)
        found.distances.masked_fill_(is_beyond, torch.inf)
    return found


def reordered(ball: Ball, places: Tensor) -> Ball:
    counts = ball.offsets.diff()[places]
    offsets = pad(counts.cumsum(0), (1, 0))
    shifts = (ball.offsets[places] - offsets[:-1]).repeat_interleave(counts)
    at = torch.arange(len(shifts), device=shifts.device) + shifts
    return Ball(offsets, ball.distances[at], ball.ids[at])


def merged(balls: list[Ball], queries: int, device: torch.device) -> Ball:
    """The results of the same queries in several tables, as one."""
    balls = [ball for ball in balls if len(ball.ids)]
    if len(balls) == 1:
        return balls[0]
    if not balls:
        none = torch.zeros(queries + 1, dtype=torch.int64, device=device)
        return Ball(none, none.new_empty(0, dtype=torch.float32), none.new_empty(0))
    offsets, distances, ids = zip(*balls, strict=True)
    owners = torch.cat([torch.repeat_interleave(part.diff()) for part in offsets])
    order = torch.cat(ids).argsort()
    for keys in (torch.cat(distances), owners):
        order = order[keys[order].argsort(stable=True)]
    return Ball(torch.stack(offsets).sum(0), torch.cat(distances)[order], torch.cat(ids)[order])
