"""The coordinates that tables are built in, where every metric is an l2 distance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels import run
from fjlt_kernels._staged import batches, widest
from fjlt_kernels.tables import padded_width
from fjlt_torch._random import Draws

_LARGEST = 20  # Rows are scaled to about 2**20, leaving float32 room for squares on either side.
_ROTATION_ERROR = 2.0**-17  # above 3 rounds of 18 roundings, each of 2**-24


def _lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows.to(widest(rows.device)), dim=1)


def widths(dim: int, metric: str, sketch_dim: int | None) -> tuple[int, int]:
    """The widths of the rotation and of the table. A sketch is the start of a full rotation."""
    full = 16 * math.ceil((dim + (metric == "ip")) / 16)
    width = 16 * math.ceil((sketch_dim or full) / 16)
    return (padded_width(full), width) if width < dim else (full, full)


@dataclass(frozen=True)
class Space:
    """Cosine rows are normalised. Inner-product rows are divided by the longest and gain one more
    coordinate that makes them unit vectors. All are then scaled, centred and rotated.
    """

    metric: str
    origin: Tensor
    signs: Tensor
    scale: float
    longest: float  # the norm that inner-product rows are divided by
    width: int

    @classmethod
    def fit(
        cls, vectors: Tensor, slots: Tensor, metric: str, sketch_dim: int | None, draws: Draws
    ) -> Space:
        dim, device = vectors.shape[1], vectors.device
        padded, width = widths(dim, metric, sketch_dim)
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

    @property
    def share(self) -> float:
        """The part of a squared distance that the table sees, on average."""
        return self.width / len(self.origin)

    def _rotate(self, x: Tensor, norm: float) -> Tensor:
        return run("rotate", x, self.origin, self.signs, self.scale, norm, self.width)

    def rows(self, vectors: Tensor) -> Tensor:
        if self.metric != "ip":
            return self.queries(vectors)
        lifted = pad(vectors.to(widest(vectors.device)) / self.longest, (0, 1))
        lifted[:, -1] = (1 - lifted.square().sum(1)).clamp(min=0).sqrt()
        return self._rotate(lifted.float(), 0.0)

    def queries(self, queries: Tensor) -> Tensor:
        return self._rotate(queries, 0.0 if self.metric == "l2" else 1.0)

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
