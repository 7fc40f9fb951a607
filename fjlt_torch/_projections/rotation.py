"""A fast random rotation."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels import rotation_shape
from fjlt_torch import _checks, _ops
from fjlt_torch._projections.base import Projection
from fjlt_torch._projections.frozen import Drawn
from fjlt_torch._random import Draws, rotation_signs


class Rotation(Projection):
    """A random orthogonal map of any width, in O(d log d) time. Its `adjoint` is its inverse.

    Examples:
        >>> layer = Rotation(192, seed=0)
        >>> spread = layer(torch.eye(192)[0])
        >>> round(float(spread.norm()), 4), float(spread.abs().max()) < 0.3
        (1.0, True)

    It spreads any fixed vector over all coordinates, as a uniformly random rotation would, which helps a
    quantiser. It consists of a few steps of H·D on overlapping windows, and needs no padding.

    Args:
        features: The width of the input and of the result, up to 2**24.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`. The output always has the dtype of the input.
    """

    def __init__(
        self,
        features: int,
        *,
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        features = _checks.integer("features", features, most=2**24)
        super().__init__(features, features, 2, dtype)
        self._allocate({"_signs": (rotation_shape(features), torch.uint8)}, seed, device)

    def _draw(self, draws: Draws) -> Drawn:
        return {"_signs": rotation_signs(self.in_features, draws)}

    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        return _ops.rotate(x, drawn["_signs"], adjoint)

    @classmethod
    def _check_sizable(cls) -> None:
        raise TypeError(
            "a Rotation keeps every distance and the width, so it needs no sizing; call Rotation(features)"
        )

    def extra_repr(self) -> str:
        return f"features={self.in_features}, seed={self.seed}"
