"""The coordinates that tables are built in, where every metric is an l2 distance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels import run
from fjlt_kernels._reference import reduce
from fjlt_kernels._staged import batches, widest
from fjlt_kernels.tables import BLOCK, padded_width
from fjlt_torch._index.axes import Axes, fit_axes
from fjlt_torch._index.saving import Contents
from fjlt_torch._random import Draws

_LARGEST = 20  # Rows are scaled to about 2**20, leaving float32 room for squares on either side.
_ROTATION_ERROR = 2.0**-17  # above 3 rounds of 18 roundings, each of 2**-24


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows.to(widest(rows.device)), dim=1)


def _widths(dim: int, metric: str, sketch_dim: int | None) -> tuple[int, int]:
    """The widths of the rotation and of the table. A sketch is the start of a full rotation."""
    full = 16 * math.ceil((dim + (metric == "ip")) / 16)
    width = 16 * math.ceil((sketch_dim or full) / 16)
    return (padded_width(full), width) if width < dim else (full, full)


@dataclass(frozen=True)
class Space:
    """Cosine rows are normalised. Inner-product rows are divided by the longest and gain one more
    coordinate that makes them unit vectors. All are then scaled, centred, and either rotated or
    reduced to principal axes.
    """

    metric: str
    origin: Tensor
    signs: Tensor
    scale: float
    longest: float  # the norm that inner-product rows are divided by
    width: int
    axes: Axes | None = None

    @classmethod
    def fit(
        cls, vectors: Tensor, slots: Tensor, metric: str, sketch_dim: int | None, draws: Draws
    ) -> Space:
        dim, device = vectors.shape[1], vectors.device
        padded, width = _widths(dim, metric, sketch_dim)
        sample = vectors[slots[draws.sample(len(slots), 255).to(device)]]
        exponent, longest = _LARGEST, 1.0
        if metric == "l2":
            # Taken from a sample: a row that it misses by far is clamped, which keeps bounds true.
            peak = float(sample.float().abs().max())
            exponent = min(_LARGEST - math.frexp(peak)[1], 126)
        if metric == "ip":
            parts = (
                _lengths(vectors[slots[batch]]).max() for batch in batches(len(slots), 8 * dim)
            )
            longest = float(max(parts)) or 1.0
        rounds = 3 if width < padded else 2
        signs = draws.bytes(rounds * padded // 8).view(rounds, -1).to(device)
        origin = torch.zeros(padded, dtype=torch.float32, device=device)
        unrotated = cls(metric, origin, signs[:0], 2.0**exponent, longest, padded)
        median = unrotated.rows(sample).median(0).values
        return cls(metric, median, signs, 2.0**exponent, longest, width)

    def narrowed(self, vectors: Tensor, slots: Tensor, draws: Draws) -> Space:
        """With principal axes, if they would make searches faster."""
        if widest(vectors.device) != torch.float64:
            return self
        plain = replace(self, signs=self.signs[:0])
        axes = fit_axes(
            lambda some: plain.rows(vectors.index_select(0, some)),
            lambda some: plain.queries(vectors.index_select(0, some)),
            *(slots, self.width, draws),
        )
        return self if axes is None else replace(plain, width=len(axes.basis) * BLOCK, axes=axes)

    @property
    def share(self) -> float:
        """The part of a squared distance that the table sees, on average."""
        return 1.0 if self.axes else self.width / len(self.origin)

    def _embed(self, x: Tensor, norm: float, rough: bool, lift: float = 1.0) -> Tensor:
        if self.axes is None:
            return run("rotate", x, self.origin, self.signs, self.scale, norm, self.width)
        if rough:
            return run("reduce", x, self.origin, self.axes.basis, self.scale, norm, lift)
        # A tail comes from a difference of squares, so a bound that must hold needs float64.
        return reduce(x, self.origin, self.axes.basis.to(widest(x.device)), self.scale, norm, 1.0)

    def rows(self, vectors: Tensor, rough: bool = False) -> Tensor:
        if self.metric != "ip":
            return self._embed(vectors, float(self.metric == "cosine"), rough)
        lifted = pad(vectors.to(widest(vectors.device)) / self.longest, (0, 1))
        lifted[:, -1] = (1 - lifted.square().sum(1)).clamp(min=0).sqrt()
        return self._embed(lifted.float(), 0.0, rough)

    def queries(self, queries: Tensor, rough: bool = False) -> Tensor:
        """Distances from these to rows are lower bounds, or with `rough` the likeliest values.

        Shortening a query's tail a to cosine·a gives a row with tail b the term b² - 2·cosine·a·b.
        That is the usual squared gap between such tails, but for a constant.
        """
        lift = self.axes.cosine if self.axes else 1.0
        return self._embed(queries, 0.0 if self.metric == "l2" else 1.0, rough, lift)

    def ratio(self, eps: float) -> float:
        """What a factor of 1 + eps in the metric is in these coordinates."""
        return math.sqrt(1 + eps) if self.metric == "cosine" else 1 + eps

    def limits(self, distances: Tensor, queries: Tensor, shrink: float, slack: float) -> Tensor:
        """Limits on keys that no row within `distances` can pass, whatever was rounded.

        Distances in these coordinates are first multiplied by `shrink`. Rounding is allowed for
        `slack` times over, since the probe divides by that when it skips cells.
        """
        d = distances.to(widest(distances.device))
        d = d + d.abs() * 2.0**-22 + 2.0**-148
        if self.metric == "l2":
            reach = d * self.scale
            own = _lengths(queries.to(d.dtype) * self.scale - self.origin[: queries.shape[1]])
        else:
            if self.metric == "ip":
                d = 1 + d / (_lengths(queries) * self.longest)
            reach, own = (
                (2 * d).clamp(min=0).sqrt() * self.scale,
                torch.full_like(d, 3 * self.scale),
            )
        error = _ROTATION_ERROR * (2 * own + reach) + 1e-15
        return (reach * shrink + slack * error).square().nan_to_num(inf, inf).float()

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"origin": self.origin, "signs": self.signs}
        facts: dict[str, Any] = {"scale": self.scale, "longest": self.longest}
        if self.axes:
            tensors["axes.basis"] = self.axes.basis
            facts["axes"] = {"cosine": self.axes.cosine, "noise": self.axes.noise}
        return tensors, facts

    @classmethod
    def restore(cls, saved: Contents, dim: int, metric: str, sketch_dim: int | None) -> Space:
        (padded, width), axes = _widths(dim, metric, sketch_dim), None
        if "axes" in saved.facts:
            part = saved.part("axes", saved.facts["axes"])
            basis = part.tensor("basis", torch.float32, None, padded, BLOCK)
            part.require(len(basis), "basis")
            axes = Axes(basis, part.positive("cosine"), part.positive("noise"))
            width = len(basis) * BLOCK
        origin = saved.tensor("origin", torch.float32, padded)
        signs = saved.tensor("signs", torch.uint8, None, padded // 8)
        return cls(
            metric, origin, signs, saved.positive("scale"), saved.positive("longest"), width, axes
        )
