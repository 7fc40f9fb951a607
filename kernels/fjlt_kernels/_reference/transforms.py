"""The Hadamard transform and the FJLT."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._staged import batches, unpack_signs
from fjlt_kernels.tables import padded_width


def _butterflies(x: Tensor) -> Tensor:
    """x @ H, where H has entries ±1."""
    rows, width = x.shape
    for stage in range(width.bit_length() - 1):
        a, b = x.reshape(rows, width >> (stage + 1), 2, 1 << stage).unbind(2)
        x = torch.stack([a + b, a - b], 2)
    return x.reshape(rows, width)


def hadamard(x: Tensor) -> Tensor:
    """The orthonormal Hadamard transform of each row, in natural order."""
    out, sums = torch.empty_like(x), torch.promote_types(x.dtype, torch.float32)
    for batch in batches(*x.shape):
        out[batch] = _butterflies(x[batch].to(sums) * x.shape[1] ** -0.5)
    return out


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    """P·H·D, or its transpose, applied to each row.

    D is the bits of `signs`. H has entries ±1 and is as wide as the next power of two. Row i of P
    holds `values[i]` at `columns[i]`, taken modulo that width.
    """
    padded, sums = padded_width(in_features), torch.promote_types(x.dtype, torch.float32)
    diagonal = unpack_signs(signs, sums)[:in_features]
    columns, values = columns.long() & (padded - 1), values.to(sums)
    out = x.new_empty((len(x), in_features if adjoint else len(columns)))
    for batch in batches(len(x), max(padded, columns.numel())):
        rows = x[batch].to(sums)
        if adjoint:
            spread = rows.new_zeros((len(rows), padded))
            spread.index_add_(1, columns.flatten(), (rows[:, :, None] * values).flatten(1))
            out[batch] = _butterflies(spread)[:, :in_features] * diagonal
        else:
            mixed = _butterflies(pad(rows * diagonal, (0, padded - in_features)))
            out[batch] = (mixed[:, columns] * values).sum(2)
    return out


def head_and_tail(x: Tensor, basis: Tensor, lift: float) -> Tensor:
    """The product in `reduce`, summed in the basis's dtype."""
    x = x.to(basis.dtype)
    with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
        out = x @ basis.transpose(0, 1).flatten(1)
    out[:, -1] = lift * (x.square().sum(1) - out.square().sum(1)).clamp_(min=0).sqrt()
    return out.float()
