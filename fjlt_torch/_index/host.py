"""Small operations at which NumPy is several times quicker than torch on the CPU."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def ascending(values: Tensor, dim: int = -1) -> Tensor:
    if values.is_cpu:
        return torch.from_numpy(np.sort(values.numpy(force=True), dim))
    return values.sort(dim).values


def count_of(mask: Tensor) -> int:
    return int(np.count_nonzero(mask.numpy()) if mask.is_cpu else mask.sum())


def places_of(mask: Tensor) -> Tensor:
    return torch.from_numpy(np.flatnonzero(mask.numpy())) if mask.is_cpu else mask.nonzero()[:, 0]
