"""Kushilevitz, Ostrovsky and Rabani's search in l2 and l1, through the cube (their §3 and §4)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Rows, batches, widest
from fjlt_torch import _checks
from fjlt_torch._papers import base, tails
from fjlt_torch._papers.base import Built, PaperIndex, Steps, groups, octave
from fjlt_torch._random import Draws

_SHRINK = 0.5  # The search goes on while the cube's answer is this much nearer than the centre.
_SAMPLES = 4  # Lemma 19's T
_CUTS_A_LINE = 4.0  # between two points at the least distance that a cube must resolve
_WRAP = 2**24  # Cell numbers wrap here, so that float32 holds them. No ball is nearly as wide.


class _Plan(NamedTuple):
    lines: int  # D
    cuts: float  # on all lines together, between two points at the least distance


class Cuts(NamedTuple):
    """Lines with equally spaced cutting points.

    A point's place in the cube says, for each cutting point, on which side it lies. The numbers of
    the cells that it falls in say the same, and their l1 distance is the Hamming distance there.
    """

    lines: Tensor | None  # None for the axes
    shifts: Tensor
    spacing: float

    def __call__(self, rows: Tensor) -> Tensor:
        along = rows.to(self.shifts.dtype)
        along = along if self.lines is None else along @ self.lines
        return ((along / self.spacing + self.shifts).floor() % _WRAP).float()


class CubeIndex(PaperIndex, kind="CubeIndex"):
    """Kushilevitz, Ostrovsky and Rabani's (1 + eps) search, which shrinks a ball around the query.

    >>> index = CubeIndex(2, eps=0.5, metric="l1", seed=0)
    >>> _ = index.add([[0, 0], [10, 0], [0, 30]])
    >>> index.search([9, 1])
    Neighbours(distances=tensor([2.]), ids=tensor([1]))

    `metric` is `"l2"` or `"l1"`, and `delta` is the chance that an answer is not within `1 + eps`.
    Each row keeps a sorted list of all the others, which takes 8·n² bytes.
    """

    _arguments = ("dim", "eps", "metric", "delta")

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        metric: str = "l2",
        delta: float = 0.05,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        _checks.choice("metric", metric, ("l2", "l1"))
        super().__init__(_checks.integer("dim", dim), torch.float32, seed, device)
        self.metric = self._measure = metric
        self._configure(dim, eps, delta)

    def _plan(self, count: int) -> _Plan:
        eps = min(self.eps, 3.0)
        chance = self._chance / (2 * math.log2(count) + 2)
        if self.metric == "l2":
            far = _CUTS_A_LINE * (1 + eps)
            lines = tails.separate(tails.grid_count, _CUTS_A_LINE, far, chance, count)[0]
            return _Plan(lines, lines * _CUTS_A_LINE)
        # An axis miscounts by less than one cut, and by 0 on average: Hoeffding's bound.
        errors = (math.sqrt(self.dim / 2 * math.log(2 * rows / chance)) for rows in (1, count))
        return _Plan(self.dim, sum(min(self.dim, error) for error in errors) / eps)

    def _bytes(self, count: int, tables: int) -> float:
        lines = self._plan(count).lines
        return (
            8 * count**2 + tables * 4 * lines * count + 8 * lines * self.dim * (self.metric == "l2")
        )

    def _lists(self, built: Built) -> tuple[Tensor, Tensor]:
        """For each row a, all rows in order of their distance from it: D(a, l) is a prefix."""
        count = len(built.rows)
        everyone = built.store.live_slots()
        distances = built.rows.new_empty((count, count))
        order = torch.empty_like(distances, dtype=torch.int32)
        for part in batches(count, count):
            rows = Rows(vectors=built.rows, ids=everyone.long(), metric=self.metric)
            distances[part], order[part] = kernels.rescore(
                built.rows[part], rows, everyone[None], count
            )
        return distances, order

    def _cube(self, built: Built, copy: int, level: int) -> tuple[Cuts, Tensor]:
        """The cube for a centre from 2**level to twice that away from the query, and every row's
        place in it. Its cutting points run on without end, so it serves the ball around any row."""

        def draw_lines() -> Tensor:
            normal = Draws(self.seed, copy, 0).normal(self.dim, built.plan.lines)
            return (normal * (math.sqrt(math.pi / 2) / built.plan.lines)).to(self.device, wide)

        def draw() -> tuple[Cuts, Tensor]:
            lines = built.kept(("lines", copy), draw_lines) if self.metric == "l2" else None
            shifts = Draws(self.seed, copy, 1, level + 2000).uniform(built.plan.lines) * _WRAP
            least = _SHRINK * 2.0**level / (1 + min(self.eps, 3.0))
            cuts = Cuts(lines, shifts.to(self.device, wide), least / built.plan.cuts)
            work = 2 * (self.dim + len(shifts))
            return cuts, torch.cat(
                [cuts(built.rows[part]) for part in batches(len(built.rows), work)]
            )

        wide = widest(self.device)
        return built.table((copy, level), draw)

    def _in_cube(
        self, built: Built, copy: int, level: int, queries: Tensor, ball: Tensor, k: int
    ) -> Tensor:
        """The k rows of each query's ball that are nearest to it in the cube."""
        cuts, places = self._cube(built, copy, level)
        numbers = torch.arange(len(places), device=places.device)
        return kernels.rescore(cuts(queries), Rows(places, numbers, "l1"), ball.contiguous(), k).ids

    def _walk(self, built: Built, queries: Tensor, copy: int) -> list[Steps]:
        """§3.1. The radius of a step is that of its ball, and it succeeds if the ball shrinks."""
        distances, order = built.kept("lists", lambda: self._lists(built))
        count = len(order)
        draws = Draws(self.seed, copy, 2)
        centres = torch.zeros(len(queries), dtype=torch.int64, device=self.device)
        reach = self._nearest(built, queries, centres[:, None]).distances[:, 0]
        going = torch.ones_like(centres, dtype=torch.bool)
        steps = []
        while going.any():
            radii = 2 * reach
            outcomes = torch.full_like(centres, base.NO_STEP)
            picks = draws.integers(2**62, len(queries), _SAMPLES).to(self.device)
            centres = centres.clone()
            for level, everyone in groups(octave(reach.clamp(max=1e38)), going):
                for who in (everyone[part] for part in batches(len(everyone), count)):
                    # Lemma 16: the nearest row is within twice the centre's distance of the centre.
                    inside = distances[centres[who]] <= 1.000001 * radii[who, None]
                    sizes = inside.sum(1)
                    ball = order[centres[who]].masked_fill_(~inside, -1)
                    alone = (sizes == 1) | (reach[who] == 0)
                    outcomes[who[alone]] = base.EARLY_EXIT
                    if alone.all():
                        continue
                    who, sizes, ball = who[~alone], sizes[~alone], ball[~alone, : int(sizes.max())]
                    answers = self._in_cube(built, copy, level, queries[who], ball, 1)
                    found = self._nearest(built, queries[who], answers).distances[:, 0]
                    outcomes[who] = (found < _SHRINK * reach[who]).long()  # Lemma 18
                    sample = ball.gather(1, picks[who] % sizes[:, None])  # Lemma 19
                    best = self._nearest(
                        built, queries[who], torch.cat([centres[who, None], answers, sample], 1)
                    )
                    reach[who] = best.distances[:, 0]
                    centres[who] = best.ids[:, 0]
            going = outcomes == base.SUCCESS
            steps.append(Steps(radii, centres, outcomes))
        return steps

    def _others(self, built: Built, queries: Tensor, radii: Tensor, k: int) -> Tensor:
        distances, _ = built.kept("lists", lambda: self._lists(built))
        radii = radii.maximum(distances[:, k - 1].median()).clamp(1e-40, 1e38)
        slots = torch.empty((len(queries), k), dtype=torch.int64, device=radii.device)
        for level, who in groups(octave(radii), radii > 0):
            slots[who] = self._in_cube(
                built, 0, level, queries[who], built.store.live_slots()[None], k
            )
        return slots
