"""Small operations at which NumPy is several times quicker than torch on the CPU."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import backend


def on_host(tensor: Tensor) -> bool:
    """Not under Triton's interpreter, whose CPU tensors must go a GPU's way, to be tested and counted."""
    return tensor.is_cpu and backend(tensor.device) != "triton"


def ascending(values: Tensor, dim: int = -1) -> Tensor:
    if on_host(values):
        return torch.from_numpy(np.sort(values.numpy(force=True), dim))
    return values.sort(dim).values


def count_of(mask: Tensor) -> int:
    return int(np.count_nonzero(mask.numpy()) if on_host(mask) else mask.sum())


def places_of(mask: Tensor) -> Tensor:
    return torch.from_numpy(np.flatnonzero(mask.numpy())) if on_host(mask) else mask.nonzero()[:, 0]
