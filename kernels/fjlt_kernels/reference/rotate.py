"""A random rotation at any width.

Each step is one H·D on a *window*, the widest power of two that fits, at the front and at the back by
turns. Windows may barely overlap, so after each pair of steps the row's two halves are mixed.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fjlt_kernels._tensors import unpack_signs
from fjlt_kernels.reference.hadamard import hadamard


def _mix_halves(x: Tensor) -> None:
    half = x.shape[1] // 2
    low = x[:, :half] * math.sqrt(0.5)
    high = x[:, -half:] * math.sqrt(0.5)
    x[:, :half], x[:, -half:] = low + high, low - high


def rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    width = x.shape[1]
    window = 1 << (width.bit_length() - 1)
    out = x.to(torch.promote_types(x.dtype, torch.float32), copy=True)
    for step in range(len(signs))[:: -1 if adjoint else 1]:
        diagonal = unpack_signs(signs[step], out.dtype)[:window]
        part = slice(width - window, width) if step % 2 else slice(0, window)
        mixes = step % 2 == 1 and window < width
        if adjoint:
            if mixes:
                _mix_halves(out)
            out[:, part] = hadamard(out[:, part].contiguous()) * diagonal
        else:
            out[:, part] = hadamard(out[:, part] * diagonal)
            if mixes:
                _mix_halves(out)
    return out.to(x.dtype)
