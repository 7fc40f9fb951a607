"""The Kac walk (Ailon and Chazelle, §5)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from fjlt_torch import _checks
from fjlt_torch._projections.base import Projection
from fjlt_torch._projections.dense import rotation_scale
from fjlt_torch._projections.frozen import Drawn
from fjlt_torch._random import Draws


class KacProjection(Projection):
    """Applies random plane rotations, and keeps the first `out_features` coordinates.

    Examples:
        >>> KacProjection(64, 16, seed=0)(torch.ones(2, 64)).shape
        torch.Size([2, 16])

    The rotations come in rounds. Each round pairs the coordinates at random and rotates all the pairs at
    once.

    Args:
        in_features: The width of the input, d.
        out_features: The width of the result, at most `in_features`.
        p: The norm in which the result is measured, 2 or 1.
        steps: The number of rotations. The default, about 2·d·log₂(d) + 4d, is more than one-hot vectors
            were measured to need in order to spread evenly.
        seed: Fixes the map on every device. `None` takes a seed from torch's global generator.
        device: Where the layer lives.
        dtype: The dtype of `to_dense()`. The output always has the dtype of the input.
    """

    _partners: Tensor
    _cosines: Tensor
    _sines: Tensor
    _shown = ("steps",)

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        p: int = 2,
        steps: int | None = None,
        seed: int | None = None,
        device: _checks.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, p, dtype)
        d = self.in_features
        pairs = d // 2
        if self.out_features > d:
            raise ValueError(
                f"out_features is {out_features}, but a rotation has only in_features={d}"
            )
        if steps is None:
            steps = pairs * math.ceil(4 * math.log2(d) + 8)
        self.steps = _checks.integer("steps", steps, 0)
        shape = (-(-self.steps // pairs) if pairs else 0, d)
        layout = {"_partners": torch.int32, "_cosines": torch.float32, "_sines": torch.float32}
        self._allocate({name: (shape, kind) for name, kind in layout.items()}, seed, device)

    def _draw(self, draws: Draws) -> Drawn:
        rounds, d = self._layout["_partners"][0]
        partners = np.tile(np.arange(d, dtype=np.int32), (rounds, 1))
        cosines = np.ones((rounds, d), np.float32)
        sines = np.zeros((rounds, d), np.float32)
        for turn in range(rounds):
            count = min(d // 2, self.steps - turn * (d // 2))
            i, j = draws.sample(d, 2 * count).view(2, count).numpy()
            angles = 2 * np.pi * draws.uniform(count).numpy()
            partners[turn, i], partners[turn, j] = j, i
            cosines[turn, i] = cosines[turn, j] = np.cos(angles)
            sines[turn, i], sines[turn, j] = np.sin(angles), -np.sin(angles)
        drawn = {"_partners": partners, "_cosines": cosines, "_sines": sines}
        return {name: torch.from_numpy(array) for name, array in drawn.items()}

    def _map(self, x: Tensor, drawn: Drawn, adjoint: bool) -> Tensor:
        d = self.in_features
        k = self.out_features
        # With coordinates first, fetching the partners moves whole rows of memory.
        v = x.reshape(-1, x.shape[-1]).to(torch.promote_types(x.dtype, torch.float32)).T
        v = v * (rotation_scale(d, self.p) * self._scale())
        v = (torch.cat([v, v.new_zeros((d - k, v.shape[1]))]) if adjoint else v).contiguous()
        sign = -1 if adjoint else 1
        for turn in range(self._layout["_partners"][0][0])[::sign]:
            turned = v.index_select(0, drawn["_partners"][turn]) * (
                sign * drawn["_sines"][turn, :, None]
            )
            v = torch.addcmul(turned, v, drawn["_cosines"][turn, :, None])
        v = v if adjoint else v[:k]
        return v.T.to(x.dtype).reshape(*x.shape[:-1], d if adjoint else k).contiguous()
