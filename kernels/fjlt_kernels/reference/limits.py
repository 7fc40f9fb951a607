"""The largest key that could still belong to one of a query's nearest rows."""

from __future__ import annotations

import torch
from torch import Tensor, inf

from fjlt_kernels._budgets import Bounded, Estimated, margin_of
from fjlt_kernels._layouts import BALL_SLACK, ROTATION_ERROR, InvertedLists, Table
from fjlt_kernels._stopping_rule import MARGINS
from fjlt_kernels._tensors import widest


class Limits:
    """Turns uppers and true distances into limits. `points` are the preconditioned queries."""

    def __init__(
        self,
        queries: Tensor,
        points: Tensor,
        table: Table,
        metric: str,
        budget: Bounded | Estimated,
    ) -> None:
        self.metric = metric
        self.budget = budget
        self.margin = margin_of(budget, points.shape[1])
        self.lengths = points.norm(dim=1)
        # The length of what the table leaves out of each query, and the room that is made for it.
        self.tails = self.allowances = torch.zeros_like(self.lengths)
        map = table.preconditioner(budget)
        if map is None or table.for_rows is None:
            return
        self.scale = map.scale
        queries = queries.to(widest(queries.device))
        norms = queries.norm(dim=1)
        if metric == "ip":  # A key is slope · distance + intercept.
            factors = (2 * map.scale / norms).where(norms > 0, 0)
            self.slopes = factors * table.for_rows.scale
            self.intercepts = factors * (queries * table.for_rows.origin[: queries.shape[1]]).sum(1)
            return
        if map.tail:
            self.tails = points[:, -1] / map.tail
        self.shortened = self.tails * (1 - map.tail)
        lengths = self.lengths + self.shortened
        if metric == "cosine":
            lengths = torch.full_like(lengths, 3 * map.scale)
        elif map.basis is None and map.width < len(map.origin):
            # A sketch does not keep the length.
            lengths = (norms * map.scale + map.origin.norm()).float()
        self.errors = 2 * ROTATION_ERROR * lengths + 1e-15

    def allow_for_tails(self, lists: InvertedLists, nearest: Tensor) -> None:
        if isinstance(self.budget, Estimated) and self.budget.tail_noise and self.tails.any():
            theirs = lists.centres.points[nearest, -1]
            # The usual tail shrinks with a query that is shorter than the list's residuals.
            usual = theirs * (self.lengths / lists.spreads[nearest].sqrt()).nan_to_num(1).clamp(
                max=1
            )
            excess = (self.tails - MARGINS.long_tail_from * usual).clamp(min=0)
            noise = self.budget.tail_noise * self.tails * self.tails.maximum(theirs)
            self.allowances = noise + MARGINS.long_tail_slope * theirs * excess

    def of_uppers(self, uppers: Tensor) -> Tensor:
        if self.metric == "hamming":
            return uppers
        if self.metric == "ip":
            return uppers + (uppers.abs() + self.intercepts.abs().float()) * 2.0**-20 + 1e-10
        roots = uppers.clamp(min=0).sqrt()
        roots += 2 * self.margin * (ROTATION_ERROR * roots + self.errors)
        if isinstance(self.budget, Bounded):
            return roots.square()
        likely = self.budget.sketch_factor * roots.square() + self.allowances
        guard = self.budget.tail_guard * self.tails.square()
        return likely.maximum(guard.minimum((roots + 2 * self.tails).square()))

    def of_distances(self, distances: Tensor) -> Tensor:
        """The largest key of a row within these true distances, whatever was rounded."""
        shrink = self.budget.shrink if isinstance(self.budget, Bounded) else 1.0
        if self.metric == "hamming":
            return distances * shrink + 0.01
        reach = distances.to(widest(distances.device))
        reach = reach + reach.abs() * 2.0**-22 + 2.0**-148
        if self.metric == "ip":
            keys = self.slopes * reach + self.intercepts
            keys += (keys.abs() + self.intercepts.abs()) * 2.0**-22 + 1e-10
        else:
            reach = (2 * reach).sqrt() if self.metric == "cosine" else reach
            keys = (
                reach * self.scale * (shrink + ROTATION_ERROR) + self.errors + self.shortened
            ) ** 2
        return keys.float().where(distances < inf, inf)

    def of_centres(self, limits: Tensor, radii: Tensor) -> Tensor:
        """For each query and list, the largest key of a centre whose ball holds a key within the limit."""
        limits = limits[:, None]
        if self.metric == "hamming":
            return limits + radii
        if self.metric == "ip":
            return limits + 2 * BALL_SLACK * self.lengths[:, None] * radii
        return BALL_SLACK * (radii + limits.clamp(min=0).sqrt()).square()
