"""P·H·D and its transpose: by a fused kernel, or by a dense product where that is expected to be faster."""

import functools
import math

import torch
from torch import Tensor

from fjlt_kernels._layouts import padded_width
from fjlt_kernels._tensors import full_precision
from fjlt_kernels.triton import plans, project_adjoint, project_forward, project_half
from fjlt_kernels.triton.blocks import blocks_of
from fjlt_kernels.triton.launch import capability_of

_FEWEST_DENSE_ROWS = 512
# A matrix of more numbers than this is made only for a batch that is at least as large.
_SMALL_MATRIX = 2**20


def _tensor_rate(capability: int, dtype: torch.dtype) -> int:
    """Multiply-adds with float32 sums in one cycle of a multiprocessor, from NVIDIA's data sheets."""
    if capability < 80:
        return 512 if capability >= 70 and dtype == torch.float16 else 0
    if capability in (86, 87, 89) or capability >= 120:
        return 256
    if capability < 90 or torch.version.hip:
        return 1024
    return 2048 if capability < 100 else 4096


@functools.lru_cache(256)
def _fused_cycles(width: int, nonzeros: int, adjoint: bool) -> float:
    """A multiprocessor's cycles for each row, fitted to the sweep of `make gpu-cost`."""
    blocks = blocks_of(width, nonzeros, 4)
    each_number, each_entry = (0.4, 0.21) if adjoint else (0.26, 0.14 / blocks.rows**0.5)
    return blocks.each_row * (each_number * 2**blocks.bits + each_entry * nonzeros)


def route(x: Tensor, width: int, columns: Tensor, adjoint: bool) -> str:
    """The fastest of "fused", "half" and "dense". The last two round more, as torch's own product does."""
    rows, (outputs, entries) = x.shape[0], columns.shape
    if rows < _FEWEST_DENSE_ROWS or x.itemsize != 2:
        return "fused"
    capability, size = capability_of(x.device), width * outputs
    cycles = {"dense": math.inf, "fused": _fused_cycles(width, outputs * entries, adjoint)}
    if (rate := _tensor_rate(capability, x.dtype)) and size <= max(_SMALL_MATRIX, rows * width):
        cycles["dense"] = size / rate
    if capability == 90 and not torch.version.hip and padded_width(width) == project_half.WIDTH:
        cycles["half"] = project_half.cycles(outputs, entries, adjoint)
    return min(cycles, key=cycles.__getitem__)


def _matrix(
    columns: Tensor, values: Tensor, signs: Tensor, width: int, dtype: torch.dtype
) -> Tensor:
    eye = torch.eye(min(width, len(columns)), dtype=dtype, device=columns.device)
    if len(columns) <= width:
        return project_adjoint.adjoint(eye, signs, columns, values, width)
    return project_forward.forward(eye, signs, columns, values).T


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    given, shape = x.shape[1], columns.shape
    if (
        given != (shape[0] if adjoint else in_features)
        or values.shape != shape
        or 8 * signs.shape[0] < in_features
    ):
        raise ValueError("the shapes of x, signs, columns and values do not agree")
    signs = signs.contiguous()
    chosen = route(x, in_features, columns, adjoint)
    if chosen == "half":
        return project_half.project(x, signs, columns, values, in_features, adjoint)
    if chosen == "dense":
        matrix = plans.kept(
            (columns, values, signs),
            ("dense", in_features, x.dtype),
            lambda: _matrix(columns, values, signs, in_features, x.dtype),
        )
        with full_precision(x.device):
            return x @ (matrix if adjoint else matrix.T)
    if adjoint:
        return project_adjoint.adjoint(x, signs, columns, values, in_features)
    return project_forward.forward(x, signs, columns, values)
