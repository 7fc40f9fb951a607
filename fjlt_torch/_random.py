"""Random draws that a seed fixes on every device, platform and release.

NumPy promises a stable stream only for a generator's raw bits, so the distributions are made here.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fjlt_kernels import device_constant, rotation_shape
from fjlt_torch import _checks


def resolve_seed(seed: int | None) -> int:
    """`seed` itself, or one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**63 - 1, (), device="cpu"))
    return _checks.integer("seed", seed, 0)


class Draws:
    """A stream of CPU tensors. Different `purpose` numbers give independent streams."""

    def __init__(self, seed: int, *purpose: int) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=purpose))

    def _words(self, *shape: int) -> NDArray[Any]:
        return self._bits.random_raw(math.prod(shape)).reshape(shape)

    def _uniform(self, *shape: int) -> NDArray[Any]:
        return ((self._words(*shape) >> np.uint64(12)) + 0.5) * 2.0**-52

    def seed(self) -> int:
        return int(self._words(1)[0]) >> 1

    def uniform(self, *shape: int) -> Tensor:
        """float64, strictly between 0 and 1."""
        return torch.from_numpy(self._uniform(*shape))

    def integers(self, bound: int, *shape: int) -> Tensor:
        return torch.from_numpy((self._words(*shape) % np.uint64(bound)).astype(np.int64))

    def bytes(self, count: int) -> Tensor:
        words = self._words(-(-count // 8)).astype("<u8", copy=False)
        return torch.from_numpy(words.view(np.uint8)[:count].copy())

    def signs(self, *shape: int) -> Tensor:
        return 1 - 2 * self.integers(2, *shape).double()

    def normal(self, *shape: int) -> Tensor:
        """float64, by Box and Muller's method."""
        radius = np.sqrt(-2 * np.log(self._uniform(*shape)))
        return torch.from_numpy(radius * np.cos(2 * np.pi * self._uniform(*shape)))

    def sample(self, population: int, count: int) -> Tensor:
        """`count` distinct numbers below `population`, or all of them, in random order."""
        if 4 * count >= population:
            return torch.from_numpy(np.argsort(self._words(population), kind="stable")[:count])
        drawn = np.empty(0, np.int64)
        while len(drawn) < count:
            drawn = np.concatenate([drawn, self.integers(population, 2 * count).numpy()])
            drawn = drawn[np.sort(np.unique(drawn, return_index=True)[1])]
        return torch.from_numpy(drawn[:count].copy())


def rotation_signs(width: int, draws: Draws) -> Tensor:
    """The bits that fix a rotation of this width."""
    shape = rotation_shape(width)
    return draws.bytes(math.prod(shape)).view(shape)


@device_constant
def seeded_rotation(seed: int, width: int, device: torch.device) -> Tensor:
    """Those of `ft.Rotation(width, seed=seed)`, which must not be changed."""
    return rotation_signs(width, Draws(seed)).to(device)  # Any stream may read it at once.
