"""The Hadamard transform."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels._graphs import device_constant
from fjlt_kernels._tensors import batches

PALEY_ORDERS = (12, 20, 28)


def paley_order(width: int) -> int:
    """The m of 1, 12, 20 and 28 for which `width` is m times a power of two, or 0."""
    for order in (1, *PALEY_ORDERS):
        size = width // order
        if size > 0 and size * order == width and not size & (size - 1):
            return order
    return 0


def paley_entries(order: int) -> list[list[int]]:
    """Paley's second construction, over the field of order / 2 - 1 elements. It is symmetric."""
    # An element is a + b·i with i² = -1, where b is 0 but in the field of 9.
    prime, imaginary = (3, 3) if order == 20 else (order // 2 - 1, 1)
    field = [(a, b) for b in range(imaginary) for a in range(prime)]
    squares = {((a * a - b * b) % prime, 2 * a * b % prime) for a, b in field}
    characters = [
        [1 if ((a - c) % prime, (b - d) % prime) in squares else -1 for c, d in field]
        for a, b in field
    ]
    conference = [[1] * (order // 2), *([1, *row] for row in characters)]

    def entry(i: int, j: int) -> int:
        if i // 2 == j // 2:
            return -1 if i % 2 or j % 2 else 1
        return conference[i // 2][j // 2] * (-1 if i % 2 and j % 2 else 1)

    return [[entry(i, j) for j in range(order)] for i in range(order)]


@device_constant
def paley_matrix(order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(paley_entries(order), dtype=dtype, device=device)


def butterflies(x: Tensor) -> Tensor:
    """x @ H, where H has entries ±1 and the width is a power of two."""
    rows, width = x.shape
    for stage in range(width.bit_length() - 1):
        a, b = x.reshape(rows, width >> (stage + 1), 2, 1 << stage).unbind(2)
        x = torch.stack([a + b, a - b], 2)
    return x.reshape(rows, width)


def hadamard(x: Tensor) -> Tensor:
    """H is the Kronecker product of Paley's matrix and Sylvester's."""
    width = x.shape[1]
    order = paley_order(width)
    sums = torch.promote_types(x.dtype, torch.float32)
    out = torch.empty_like(x)
    for batch in batches(len(x), width * order):
        parts = butterflies(x[batch].to(sums).reshape(-1, width // order) * width**-0.5)
        if order > 1:
            mixer = paley_matrix(order, sums, x.device)
            parts = (parts.view(-1, order, 1, width // order) * mixer[:, :, None]).sum(1)
        out[batch] = parts.view(-1, width)
    return out
