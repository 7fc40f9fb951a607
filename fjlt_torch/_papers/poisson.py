"""Ailon and Chazelle's search in Euclidean space (their §3, Figures 3 and 4)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import TOO_FAR, CodeTable, batches, code_distance, padded_width, widest
from fjlt_torch import _checks
from fjlt_torch._papers import base, tails
from fjlt_torch._papers.base import Built, PaperIndex, Steps, groups, octave
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws

_BINS = 16  # places for an event, in the mean gap between two
_PERIOD = 256  # events; codes are bytes
_NO_LEVEL = -(2**40)
_LISTED = 8  # neighbours kept of each row's sorted list


class _Plan(NamedTuple):
    length: int  # the paper's k
    threshold: float  # for success, as a multiple of the D_T that is expected at the radius
    resolution: float  # The search ends when it has the distance within this factor.
    lines: int
    steps: int  # t_max


class Process(NamedTuple):
    """§3.3: a Poisson process on each coordinate, counted modulo 256.

    Each repeats after 256 events, placed uniformly. An interval then holds a binomial number of
    them with the Poisson's mean, and all but its law.
    """

    counts: Tensor  # (coordinates, bins) uint8: the events up to each bin
    shifts: Tensor
    rate: float

    @classmethod
    def draw(cls, length: int, rate: float, draws: Draws, device: torch.device) -> Process:
        places = draws.integers(_BINS * _PERIOD, length, _PERIOD)
        events = torch.zeros(length, _BINS * _PERIOD, dtype=torch.uint8, device="cpu")
        events.scatter_add_(1, places, torch.ones_like(places, dtype=torch.uint8))
        shifts = draws.uniform(length).to(device, widest(device))
        return cls(events.cumsum(1, dtype=torch.uint8).to(device), shifts, rate)

    def __call__(self, projected: Tensor) -> Tensor:
        """T(Φx)."""
        bins = (
            (projected * (self.rate * _BINS)).add_(self.shifts).floor_().clamp_(-(2.0**62), 2.0**62)
        )
        return self.counts.gather(1, (bins.long() & (_BINS * _PERIOD - 1)).T).T


class PoissonIndex(PaperIndex, kind="PoissonIndex"):
    """Ailon and Chazelle's (1 + eps) search in l2: a binary search on the radius, with handles.

    >>> index = PoissonIndex(2, eps=0.5, seed=0)
    >>> _ = index.add([[0, 0], [10, 0], [0, 30]])
    >>> index.search([9, 0])
    Neighbours(distances=tensor([1.]), ids=tensor([1]))

    `delta` is the chance that a query's answer is not within `1 + eps`. For speed, use `Index`.
    """

    _arguments = ("dim", "eps", "delta")
    _measure = "l2"

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        delta: float = 0.05,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        super().__init__(_checks.integer("dim", dim), torch.float32, seed, device)
        self._configure(dim, eps, delta)

    def _plan(self, count: int) -> _Plan:
        eps = min(self.eps, 3.0)
        resolution = 1 + eps / 16
        # Lemma 4: a line's answer is beyond 4n/π times the nearest with chance at most a half.
        lines = math.ceil(math.log2(8 / self._chance))
        steps = math.ceil(math.log2(4 * count / math.pi * 16 / eps)) + 1
        far = (1 + eps * 15 / 16) / resolution  # The sixteenth covers the sparse FJLT's bias.
        chance = 7 / 8 * self._chance / base.RISKY_LEVELS
        length, threshold = tails.separate(tails.poisson_count, 1, far, chance, count)
        return _Plan(length, threshold, resolution, lines, steps)

    def _bytes(self, count: int, tables: int) -> float:
        return tables * self._plan(count).length * (count + _BINS * _PERIOD) + 6 * count * self.dim

    def _admit(self, count: int) -> None:
        super()._admit(count)
        plan = self._plan(max(2, count))
        if 2 * plan.length * plan.threshold >= TOO_FAR:
            raise ValueError(
                f"eps={self.eps:g} would need codes of {plan.length:,} bytes for {count:,} rows, "
                f"past the limit of about {TOO_FAR // 2:,}; raise eps, or use Index"
            )

    def _start(self, built: Built, queries: Tensor, copy: int) -> tuple[Tensor, Tensor]:
        """§3.1: the nearest row along each random line, and the best of those, q."""
        wide = widest(queries.device)

        def draw() -> tuple[Tensor, Tensor, Tensor]:
            lines = (
                Draws(self.seed, copy, 0).normal(built.plan.lines, self.dim).to(self.device, wide)
            )
            parts = [lines @ built.rows[part].to(wide).T for part in batches(*built.rows.shape)]
            return lines, *torch.cat(parts, 1).sort(1)

        lines, places, order = built.kept(("lines", copy), draw)
        along = lines @ queries.to(wide).T
        right = torch.searchsorted(places, along).clamp_(max=places.shape[1] - 1)
        left = (right - 1).clamp_(min=0)
        nearer = (along - places.gather(1, left)).abs() < (places.gather(1, right) - along).abs()
        distances, slots = self._nearest(
            built, queries, order.gather(1, left.where(nearer, right)).T
        )
        return distances[:, 0].to(wide), slots[:, 0]

    def _working_radius(self, built: Built, handles: Tensor, reach: Tensor) -> Tensor:
        """§3.2: a bound on how far P_x, the rows within 2·reach of q, lies from q.

        The paper sorts all rows by their distance from each. The head of each list is kept here.
        Where P_x runs past it, the bound is that of the whole set.
        """

        def lists() -> tuple[Tensor, Tensor]:
            index = built.as_index(self.dim, "l2")
            built.arrange(index)
            first = index.search(built.rows, _LISTED, eps=0).distances
            centre = built.rows.mean(0)
            parts = [
                (built.rows[part] - centre).to(reach.dtype).norm(dim=1)
                for part in batches(*built.rows.shape)
            ]
            return first, torch.cat(parts)

        first, from_centre = built.kept("lists", lists)
        inside = first[handles] <= 2.001 * reach[:, None]
        listed = first[handles].where(inside, 0).amax(1)
        return torch.where(inside[:, -1], from_centre[handles] + from_centre.max(), listed)

    def _project(self, built: Built, rows: Tensor, copy: int) -> Tensor:
        """Φx, by the l2 to l1 FJLT. float64 resolves any two rows that float32 can tell apart."""

        def draw() -> FJLT:
            density = min(1.0, max(64, 16 / self.eps) / padded_width(self.dim))
            seed = Draws(self.seed, copy, 1).seed()
            return FJLT(
                self.dim, built.plan.length, p=1, density=density, seed=seed, device=self.device
            )

        return built.kept(("FJLT", copy), draw)(rows.to(widest(rows.device)))

    def _level(self, built: Built, copy: int, level: int) -> tuple[Process, CodeTable]:
        """The discretisation T and the table S for the radii from 2**level to twice that."""

        def draw() -> tuple[Process, CodeTable]:
            k = built.plan.length
            draws = Draws(self.seed, copy, 2, level + 2000)
            process = Process.draw(k, k / 2.0**level, draws, self.device)
            work = 16 * max(k, self.dim)
            return process, built.codes(
                lambda rows: process(self._project(built, rows, copy)), work
            )

        return built.table((copy, level), draw)

    def _walk(self, built: Built, queries: Tensor, copy: int) -> list[Steps]:
        parts = [
            self._search(built, queries[part], copy)
            for part in batches(len(queries), built.plan.length)
        ]
        return [
            Steps(*map(torch.cat, zip(*step, strict=True))) for step in zip(*parts, strict=True)
        ]

    def _search(self, built: Built, queries: Tensor, copy: int) -> list[Steps]:
        plan = built.plan
        projected = self._project(built, queries, copy)
        high, handles = self._start(built, queries, copy)
        # Every row of P_x is at least high - its radius away, and the nearest row is in P_x.
        going = self._working_radius(built, handles, high) > high * self.eps / (1 + self.eps)
        going &= (high > 0) & (high < math.inf)
        steps = [Steps(high, handles.clone(), torch.where(going, base.SUCCESS, base.EARLY_EXIT))]
        low = torch.zeros_like(high)
        # S[T(Φx)] is the same at every radius of a level, so it is kept while the level is.
        known = torch.full_like(handles, _NO_LEVEL)
        entries = handles.clone()
        counts = handles.clone()
        for _ in range(plan.steps):
            going &= high > plan.resolution * low
            radii = (low + high) / 2
            outcomes = torch.full_like(handles, base.NO_STEP)
            for level, who in groups(octave(radii), going):
                process, table = self._level(built, copy, level)
                codes = process(projected[who])
                to_handle = code_distance(codes, built.code_of(table, handles[who]), "counts").sum(
                    1
                )
                expected = process.rate * radii[who]  # the paper's k
                # Any witness will do, so the table is not asked while the handle is one.
                unasked = known[who] != level
                counts[who[unasked]] = to_handle[unasked]
                entries[who[unasked]] = handles[who[unasked]]
                known[who[unasked]] = _NO_LEVEL
                new = unasked & (to_handle > plan.threshold * expected)
                if new.any():
                    most = plan.threshold * process.rate * high[who].clamp(max=2.0 ** (level + 1))
                    found = base.look_up(table, codes[new], most.minimum(to_handle)[new], "counts")
                    counts[who[new]], entries[who[new]] = (part[:, 0].long() for part in found)
                    known[who[new]] = level
                passed = (counts[who] <= plan.threshold * expected).long()
                # §3.4: the table covers only the ball (12) around the handle.
                pruned = to_handle > 2 * (1 + 2 * self.eps) * expected
                outcomes[who] = passed.masked_fill(pruned, base.EXCEPTION)
            success = outcomes == base.SUCCESS
            handles = entries.where(success, handles)
            high = radii.where(success, high)
            low = radii.where(outcomes == base.FAILURE, low)
            going &= outcomes != base.EXCEPTION
            steps.append(Steps(radii, handles, outcomes))
        return steps

    def _others(self, built: Built, queries: Tensor, radii: Tensor, k: int) -> Tensor:
        # A query that equals a row has no scale of its own, and takes the distance to another row.
        spread = self._nearest(
            built, queries, radii.new_tensor([[0, len(built.rows) - 1]]), 2
        ).distances
        radii = radii.maximum(spread[:, 1] / 8 * (radii == 0)).clamp(1e-40, 1e38)
        slots = torch.empty((len(queries), k), dtype=torch.int32, device=radii.device)
        for level, who in groups(octave(radii), radii > 0):
            process, table = self._level(built, 0, level)
            codes = process(self._project(built, queries[who], 0))
            slots[who] = base.look_up(table, codes, torch.full_like(who, TOO_FAR), "counts", k)[1]
        return slots
