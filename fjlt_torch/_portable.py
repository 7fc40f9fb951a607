"""The linear operators in standard operators alone, for ONNX.

H is a Kronecker product of small matrices, so a wide transform is a few small matrix products, and no
graph holds a matrix as large as the layer's.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import torch_compat

_FACTOR_BITS = 6


def is_wanted() -> bool:
    if torch.compiler.is_dynamo_compiling() and not torch_compat.is_exporting():
        return False
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def _sums(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


def _signs(bits: Tensor, width: int, like: Tensor) -> Tensor:
    powers = torch.tensor([2**i for i in range(8)], dtype=torch.int32, device=bits.device)
    ones = torch.div(bits.int()[:, None], powers, rounding_mode="trunc") % 2
    return (1 - 2 * ones).flatten()[:width].to(like.dtype)


def _unscaled(x: Tensor, width: int) -> Tensor:
    """Rows times H with entries ±1. Each factor takes the index's lowest digit, and makes it the highest."""
    order = kernels.paley_order(width)
    bits = (width // order).bit_length() - 1
    sizes = [2 ** min(_FACTOR_BITS, bits - done) for done in range(0, bits, _FACTOR_BITS)]
    factors = [[[(-1) ** (i & j).bit_count() for j in range(n)] for i in range(n)] for n in sizes]
    for factor in factors + ([kernels.paley_entries(order)] if order > 1 else []):
        matrix = torch.tensor(factor, dtype=x.dtype, device=x.device)
        x = (
            (x.reshape(-1, width // len(factor), len(factor)) @ matrix)
            .transpose(1, 2)
            .reshape(-1, width)
        )
    return x


def _hadamard(x: Tensor) -> Tensor:
    width = int(x.shape[-1])
    return (
        (_unscaled(_sums(x).reshape(-1, width), width) * width**-0.5).reshape(x.shape).to(x.dtype)
    )


def _project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    padded = kernels.padded_width(in_features)
    outputs, entries = map(int, columns.shape)
    rows = _sums(x).reshape(-1, outputs if adjoint else in_features)
    diagonal = _signs(signs, in_features, rows)
    places = columns.long().flatten()
    values = values.to(rows.dtype)
    if adjoint:
        terms = (rows[:, :, None] * values).reshape(-1, outputs * entries)
        zeros = pad(torch.zeros_like(rows[:, :1]), (0, padded - 1))
        out = (
            _unscaled(zeros.scatter_add(1, places.expand_as(terms), terms), padded)[:, :in_features]
            * diagonal
        )
    else:
        mixed = _unscaled(pad(rows * diagonal, (0, padded - in_features)), padded)
        out = (mixed.index_select(1, places).reshape(-1, outputs, entries) * values).sum(2)
    return out.reshape(*x.shape[:-1], in_features if adjoint else outputs).to(x.dtype)


def _rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    width = int(x.shape[-1])
    window = 1 << (width.bit_length() - 1)
    half = width // 2

    def mixed(rows: Tensor) -> Tensor:
        low = rows[:, :half] * math.sqrt(0.5)
        high = rows[:, -half:] * math.sqrt(0.5)
        return torch.cat([low + high, *([rows[:, half : half + 1]] * (width % 2)), low - high], 1)

    rows = _sums(x).reshape(-1, width)
    for step in range(int(signs.shape[0]))[:: -1 if adjoint else 1]:
        first = (width - window) * (step % 2)
        mixes = step % 2 == 1 and window < width
        rows = mixed(rows) if mixes and adjoint else rows
        diagonal = _signs(signs[step], window, rows) * window**-0.5
        part = rows[:, first : first + window]
        part = _unscaled(part, window) * diagonal if adjoint else _unscaled(part * diagonal, window)
        if window < width:
            part = torch.cat([rows[:, :first], part] if first else [part, rows[:, window:]], 1)
        rows = mixed(part) if mixes and not adjoint else part
    return rows.reshape(x.shape).to(x.dtype)


def _dense(x: Tensor, matrix: Tensor, adjoint: bool) -> Tensor:
    rows = _sums(x)
    return (rows @ (matrix if adjoint else matrix.T).to(rows.dtype)).to(x.dtype)


def _targets(keys: Tensor, inputs: int, outputs: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    def work() -> tuple[Tensor, Tensor]:
        return kernels.targets(torch.arange(inputs, device=keys.device), keys, outputs, dtype)

    if not torch.jit.is_tracing():
        return work()
    # The tracing exporter has no XOR of integers. It sees only its own thread, so these become constants.
    with ThreadPoolExecutor(1) as other:
        return other.submit(work).result()


def _scatter(x: Tensor, keys: Tensor, in_features: int, out_features: int, adjoint: bool) -> Tensor:
    rows = _sums(x).reshape(-1, out_features if adjoint else in_features)
    places, signs = _targets(keys, in_features, out_features, rows.dtype)
    places, blocks = places.flatten(), int(keys.shape[0]) - 1
    if adjoint:
        out = (rows.index_select(1, places).reshape(-1, blocks, in_features) * signs).sum(1)
    else:
        terms = (rows[:, None] * signs).reshape(-1, blocks * in_features)
        zeros = pad(torch.zeros_like(rows[:, :1]), (0, out_features - 1))
        out = zeros.scatter_add(1, places.expand_as(terms), terms)
    return out.reshape(*x.shape[:-1], in_features if adjoint else out_features).to(x.dtype)


STANDARD: dict[str, Callable[..., Tensor]] = {
    "hadamard": _hadamard,
    "project": _project,
    "rotate": _rotate,
    "dense": _dense,
    "scatter": _scatter,
}
