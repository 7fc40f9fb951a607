"""The FJLT's P·H·D."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._layouts import padded_width
from fjlt_kernels._tensors import batches, unpack_signs
from fjlt_kernels.reference.hadamard import butterflies


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    padded = padded_width(in_features)
    sums = torch.promote_types(x.dtype, torch.float32)
    diagonal = unpack_signs(signs, sums)[:in_features]
    columns = columns.long() & (padded - 1)
    values = values.to(sums)
    out = x.new_empty((len(x), in_features if adjoint else len(columns)))
    for batch in batches(len(x), max(padded, columns.numel())):
        rows = x[batch].to(sums)
        if adjoint:
            spread = rows.new_zeros((len(rows), padded))
            spread.index_add_(1, columns.flatten(), (rows[:, :, None] * values).flatten(1))
            out[batch] = butterflies(spread)[:, :in_features] * diagonal
        else:
            mixed = butterflies(pad(rows * diagonal, (0, padded - in_features)))
            out[batch] = (mixed[:, columns] * values).sum(2)
    return out
