"""Kushilevitz, Ostrovsky and Rabani's search in l2 and l1, through the cube (their §3 and §4)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import full_precision, widest
from fjlt_torch import _checks
from fjlt_torch._convert.inputs import pack_bits
from fjlt_torch._papers.bands import SKETCH_BITS, greatest
from fjlt_torch._papers.base import PaperIndex, checked_dim, float_rows, float_store
from fjlt_torch._random import Draws

_AXES = 4  # that one test adds up, in l1


class Cuts(NamedTuple):
    """Lines with equally spaced cutting points, which run on without end.

    A point's place in the cube says, for each cutting point, on which side it lies. A bit of its sketch
    is a test that adds up those of one random line, or in l1 of a few axes: the parity of its cells.
    """

    lines: Tensor  # (dim, bits), or the numbers of the axes
    shifts: Tensor
    spacing: float

    def sketch(self, rows: Tensor) -> Tensor:
        columns = rows.T.to(self.shifts.dtype, memory_format=torch.contiguous_format)
        with full_precision(rows.device):
            along = (
                self.lines.T @ columns
                if self.lines.dim() == 2
                else columns.index_select(0, self.lines)
            )
        cells = torch.add(self.shifts[:, None], along, alpha=1 / self.spacing, out=along).floor_()
        sums = (
            cells.view(len(cells) // SKETCH_BITS, SKETCH_BITS, -1)
            .sum(0)
            .clamp_(-(2.0**62), 2.0**62)
        )
        return pack_bits((sums.long().to(torch.uint8) & 1).T)


@functools.lru_cache(4096)
def _spacings_at(rate: float) -> float:
    """The distance, in spacings, at which two rows' cells on a Gaussian line differ in parity at this rate.

    That is the mean of a triangular wave, so it follows from the Gaussian's characteristic function.
    """
    odd = np.arange(1, 4000, 2)

    def differ(distance: float) -> float:
        return 0.5 - 4 / math.pi**2 * float(
            (np.exp(-((math.pi * odd * distance) ** 2) / 2) / odd**2).sum()
        )

    return greatest(lambda distance: differ(distance) <= rate, 4.0)


class CubeIndex(PaperIndex, kinds=("CubeIndex",)):
    """Kushilevitz, Ostrovsky and Rabani's approximate search, which shrinks a ball around the query.

    Examples:
        >>> index = CubeIndex(2, eps=0.5, metric="l1", seed=0)
        >>> _ = index.add([[0, 0], [10, 0], [0, 30]])
        >>> index.search([9, 1])
        Neighbours(distances=tensor([2.]), ids=tensor([1]))

    Args:
        dim: The width of the vectors.
        eps: The first result is within a factor `1 + eps` of the nearest distance.
        metric: `"l2"` or `"l1"`.
        delta: The probability that a query's result is further than that.
        seed: Fixes the random choices. `None` takes a seed from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "eps", "metric", "delta")
    _bisects = False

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
        dim = checked_dim(dim)
        super().__init__(
            float_store(dim, metric, device),
            dim,
            functools.partial(float_rows, dim),
            eps,
            delta,
            seed,
        )
        self.metric = metric
        self._plan(2)

    def _sketcher(self, structure: int, level: int) -> Callable[[Tensor], Tensor]:
        wide = widest(self.device)

        def draw() -> Tensor:
            draws = Draws(self.seed, structure, 0)
            if self.metric == "l2":
                return draws.normal(self.dim, SKETCH_BITS).to(self.device, wide)
            return draws.integers(self.dim, _AXES * SKETCH_BITS).to(self.device)

        lines = self._tables.drawn(("lines", structure), draw)
        shifts = Draws(self.seed, structure, 1, level + 2000).uniform(lines.shape[-1])
        return Cuts(lines=lines, shifts=shifts.to(self.device, wide), spacing=2.0**level).sketch

    def _distance_at(self, rate: float, level: int) -> float:
        """In l1, an axis changes a parity with a chance of at most its gap over the spacing."""
        if self.metric == "l2":
            return _spacings_at(rate) * 2.0**level
        return (1 - (1 - 2 * rate) ** (1 / _AXES)) / 2 * self.dim * 2.0**level
