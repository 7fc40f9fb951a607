"""The dense projections that came before the FJLT (Ailon and Chazelle, §1.1)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_torch import _checks, _ops
from fjlt_torch._projections.base import Projection
from fjlt_torch._projections.frozen import Drawn
from fjlt_torch._projections.parts import common_dtype
from fjlt_torch._projections.sizing import discrete_dim, gaussian_dim
from fjlt_torch._random import Draws


class DenseProjection(Projection):
    """A projection by a stored random matrix, for use as a baseline.

    Examples:
        >>> DenseProjection(100, 20, entries="achlioptas", seed=0).to_dense().shape
        torch.Size([20, 100])

    Args:
        in_features: The width of the input.
        out_features: The width of the result.
        p: The norm in which the result is measured, 2 or 1.
        entries: `"gaussian"` (Indyk and Motwani), `"orthogonal"` (Johnson and Lindenstrauss), `"sign"`,
            or `"achlioptas"`, of which two thirds are zero. The last two need `p=2`.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`. The output always has the dtype of the input.
    """

    _matrix: Tensor
    _shown = ("entries",)

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        p: int = 2,
        entries: str = "gaussian",
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, p, dtype)
        _checks.choice("entries", entries, ("gaussian", "orthogonal", "sign", "achlioptas"))
        if p == 1 and entries in ("sign", "achlioptas"):
            raise ValueError(f"{entries!r} entries need p=2: they misjudge spiky vectors' l1 norms")
        if entries == "orthogonal" and self.out_features > self.in_features:
            raise ValueError(
                f"out_features={out_features} orthogonal rows do not fit in_features={in_features}"
            )
        self.entries = entries
        self._allocate(
            {"_matrix": ((self.out_features, self.in_features), torch.float32)}, seed, device
        )

    def _draw(self, draws: Draws) -> Drawn:
        k = self.out_features
        d = self.in_features
        if self.entries == "orthogonal":
            q, r = torch.linalg.qr(draws.normal(d, k))
            return {
                "_matrix": (q * r.diagonal().sign()).T * (rotation_scale(d, self.p) * self._scale())
            }
        matrix = torch.empty(k * d, dtype=torch.float32, device="cpu")
        for part in matrix.split(2**20):  # The size is part of what a seed means.
            count = len(part)
            if self.entries == "achlioptas":
                die = draws.integers(6, count)
                drawn = ((die == 0).double() - (die == 1).double()) * math.sqrt(3)
            else:
                drawn = draws.normal(count) if self.entries == "gaussian" else draws.signs(count)
            part.copy_(drawn * self._scale())
        return {"_matrix": matrix.view(k, d)}

    @classmethod
    def _size(
        cls,
        in_features: int,
        n_points: int,
        eps: float,
        p: int,
        chance: float,
        options: dict[str, Any],
    ) -> int:
        if p == 2 and options.get("entries") in ("sign", "achlioptas"):
            return discrete_dim(eps, chance)
        return gaussian_dim(eps, chance, p)

    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        return _ops.dense(x, drawn["_matrix"], adjoint)

    def _map_parts(self, matrices: list[Tensor], drawn: Drawn) -> Tensor:
        sums = torch.promote_types(common_dtype(matrices), torch.float32)
        panels = drawn["_matrix"].split([part.shape[1] for part in matrices], 1)
        products = [
            _ops.dense(part.to(sums), panel, False)
            for part, panel in zip(matrices, panels, strict=True)
            if part.shape[1]
        ]
        return sum(products[1:], products[0])


def rotation_scale(width: int, p: int) -> float:
    """What gives a coordinate of a random unit vector the p-th moment of a standard Gaussian."""
    if p == 2:
        return math.sqrt(width)
    return math.sqrt(2) * math.exp(math.lgamma((width + 1) / 2) - math.lgamma(width / 2))
