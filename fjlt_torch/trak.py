"""The FJLT as a projector for TRAK. It needs the package `traker`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from fjlt_torch import _checks
from fjlt_torch._projections.parts import in_order
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws

try:
    from trak.projectors import AbstractProjector
except ImportError as error:
    raise ImportError("fjlt_torch.trak needs TRAK; run `pip install traker`") from error

__all__ = ["Projector"]


class Projector(AbstractProjector):  # type: ignore[misc]
    """Give it to `TRAKer` as `projector=`. It runs on whichever device the gradients are on.

    Like TRAK's own projectors, it multiplies lengths by about `sqrt(proj_dim)`.

    Args:
        grad_dim: The number of weights whose gradients are taken, up to 2**33.
        proj_dim: The width of the result.
        seed: Fixes the maps. Each checkpoint gets a map of its own.
    """

    _keys: tuple[str, ...] = ()  # of the first dict of gradients, whose order all the maps share

    def __init__(self, grad_dim: int, proj_dim: int = 2048, seed: int = 0) -> None:
        FJLT(grad_dim, proj_dim, seed=seed, device="meta")  # This checks the arguments.
        super().__init__(grad_dim, proj_dim, seed, "fjlt", None)
        self._layer: tuple[Any, FJLT] | None = None

    def project(self, grads: Tensor | Mapping[str, Tensor], model_id: int) -> Tensor:
        """Projects `grads`, a matrix or a dict of per-sample gradients, by the map for `model_id`."""
        device = (grads if isinstance(grads, Tensor) else next(iter(grads.values()))).device
        if self._layer is None or self._layer[0] != (model_id, device):
            number = _checks.integer("model_id", model_id, -(2**63)) % 2**64
            seed = Draws(self.seed, number).seed()
            self._layer = (
                (model_id, device),
                FJLT(self.grad_dim, self.proj_dim, seed=seed, device=device),
            )
        if isinstance(grads, Mapping):
            self._keys = self._keys or tuple(grads)
            grads = in_order(grads, self._keys)
        return self._layer[1](grads).float() * self.proj_dim**0.5

    def free_memory(self) -> None:
        """Drops the map, which is drawn again when it is next needed."""
        self._layer = None
