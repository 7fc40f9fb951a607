"""Ailon and Chazelle's search in Euclidean space (their §3, Figures 3 and 4)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches, padded_width, widest
from fjlt_torch import _checks
from fjlt_torch._convert.inputs import pack_bits
from fjlt_torch._papers.bands import SKETCH_BITS, greatest
from fjlt_torch._papers.base import PaperIndex, Start, checked_dim, float_rows, float_store
from fjlt_torch._papers.tables import Plan
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws

_BINS = 16  # places for an event, in the mean gap between two
_PERIOD = 64  # events
_LINES = 8  # Lemma 4: a line's answer is beyond 4n/π times the nearest with chance at most a half.
_ENTRIES = 32  # in a row of P


class Process(NamedTuple):
    """§3.3: a Poisson process on each coordinate, of which a sketch keeps the parity of the count.

    Each repeats after 64 events, placed uniformly. An interval then holds a binomial number of them
    with the Poisson's mean, and all but its law.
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
        """T(Φx), modulo 64."""
        bins = (
            torch.add(self.shifts, projected, alpha=self.rate * _BINS)
            .floor_()
            .clamp_(-(2.0**62), 2.0**62)
        )
        places = bins.long().bitwise_and_(_BINS * _PERIOD - 1)
        places += torch.arange(0, self.counts.numel(), _BINS * _PERIOD, device=places.device)
        return self.counts.view(-1).index_select(0, places.view(-1)).view_as(places)


@functools.lru_cache(4096)
def _events_at(rate: float) -> float:
    """The mean number of events between two rows' coordinates at which their parities differ at this rate."""
    # |g| / E|g| for a standard Gaussian g, on a grid, with its weights.
    grid = (np.arange(400) + 0.5) / 50
    weights = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()

    def differ(mean: float) -> float:
        shares = (2 * mean * grid / (grid @ weights) / _PERIOD).clip(max=1)
        return float((1 - (1 - shares) ** _PERIOD) @ weights / 2)

    return greatest(lambda mean: differ(mean) <= rate, 4.0)


class PoissonIndex(PaperIndex, kinds=("PoissonIndex",)):
    """Ailon and Chazelle's approximate search in l2, by a binary search on the radius.

    Examples:
        >>> index = PoissonIndex(2, eps=0.5, seed=0)
        >>> _ = index.add([[0, 0], [10, 0], [0, 30]])
        >>> index.search([9, 0])
        Neighbours(distances=tensor([1.]), ids=tensor([1]))

    It is here for study. `Index.search(eps=...)` gives a stronger guarantee, and is faster.

    Args:
        dim: The width of the vectors.
        eps: The first result is within a factor `1 + eps` of the nearest distance.
        delta: The probability that a query's result is further than that.
        seed: Fixes the random choices. `None` takes a seed from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "eps", "delta")

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        delta: float = 0.05,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        dim = checked_dim(dim)
        super().__init__(
            float_store(dim, "l2", device),
            dim,
            functools.partial(float_rows, dim),
            eps,
            delta,
            seed,
        )
        self._plan(2)

    def _sketcher(self, structure: int, level: int) -> Callable[[Tensor], Tensor]:
        """T(Φx), by the l2 to l1 FJLT. float64 resolves any two rows that float32 can tell apart."""

        def draw() -> FJLT:
            density = min(1.0, _ENTRIES / padded_width(self.dim))
            seed = Draws(self.seed, structure, 1).seed()
            return FJLT(self.dim, SKETCH_BITS, p=1, density=density, seed=seed, device=self.device)

        project = self._tables.drawn(("FJLT", structure), draw)
        draws = Draws(self.seed, structure, 2, level + 2000)
        process = Process.draw(SKETCH_BITS, SKETCH_BITS / 2.0**level, draws, self.device)
        return lambda rows: pack_bits(process(project(rows.to(widest(rows.device)))) & 1)

    def _distance_at(self, rate: float, level: int) -> float:
        return _events_at(rate) * 2.0**level

    def _start(self, queries: Tensor, plan: Plan) -> Start:
        """§3.1: the rows on either side of a query along random lines. No row is nearer than they seem."""
        store, tables = self._store, self._tables
        wide = widest(queries.device)

        def draw() -> Tensor:
            normal = Draws(self.seed, 0, 0).normal(_LINES, self.dim)
            return torch.nn.functional.normalize(normal).to(self.device, wide)

        lines = tables.drawn("lines", draw)

        def grow(old: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
            places, slots = old or (lines[:, :0], store.ids.new_empty((len(lines), 0)))
            rows = store.vectors[slots.shape[1] : plan.covered]
            parts = [lines @ rows[batch].to(wide).T for batch in batches(len(rows), 8 * self.dim)]
            more = torch.arange(slots.shape[1], plan.covered, device=self.device).expand(
                len(lines), -1
            )
            places, order = torch.cat([places, *parts], 1).sort(stable=True)
            return places, torch.cat([slots, more], 1).gather(1, order)

        places, slots = tables.grown("lines", plan.covered, grow)
        along = lines @ queries.to(wide).T
        right = torch.searchsorted(places, along).clamp_(max=plan.covered - 1)
        sides = torch.cat([(right - 1).clamp_(min=0), right], 1)
        gaps = (
            (places.gather(1, sides) - along.repeat(1, 2))
            .abs()
            .view(len(lines), 2, -1)
            .amin(1)
            .amax(0)
        )
        gaps -= self.dim * torch.finfo(wide).eps * math.sqrt(self.dim) * store.extent.peak
        nearby = slots.gather(1, sides).view(-1, len(queries)).T
        return Start(nearby, super()._start(queries, plan).lower_bounds.maximum(gaps))
