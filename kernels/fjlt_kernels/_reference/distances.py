"""True distances."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels._staged import batches, widest


def route(points: Tensor, centres: Tensor) -> Tensor:
    """All squared distances. In float64 the expansion of the square cancels little."""
    points, centres = (tensor.to(widest(tensor.device)) for tensor in (points, centres))
    squares = points.square().sum(1, keepdim=True) + centres.square().sum(1)
    return squares.addmm_(points, centres.T, alpha=-2).clamp_(min=0).float()


def count_bits(v: Tensor) -> Tensor:
    """The bits set in each byte."""
    v = v - ((v >> 1) & 0x55)
    v = (v & 0x33) + ((v >> 2) & 0x33)
    return (v + (v >> 4)) & 0x0F


def distance(a: Tensor, b: Tensor, metric: str) -> Tensor:
    """The distance along the last axis. It is differentiable where the metric is."""
    if metric == "hamming":
        return count_bits(a ^ b).sum(-1).float()
    if metric == "unequal":
        return (a != b).sum(-1).float()
    a, b = a.to(widest(a.device)), b.to(widest(a.device))
    if metric in ("l1", "l2"):
        return torch.linalg.vector_norm(a - b, int(metric[1]), -1).float()
    dots = (a * b).sum(-1)
    if metric == "ip":
        return (0 - dots).float()
    squares = a.square().sum(-1) * b.square().sum(-1)
    cosines = torch.where(squares == 0, 0, dots / squares.masked_fill(squares == 0, 1).sqrt())
    return (1 - cosines).clamp(0, 2).float()


def measure(queries: Tensor, vectors: Tensor, slots: Tensor, metric: str) -> Tensor:
    """The distance from each query to the rows at its slots; anything where a slot is -1."""
    out = queries.new_zeros(slots.shape, dtype=torch.float32)
    # On the meta device there are no values to choose pairs by.
    pairs = (slots >= 0).nonzero() if not slots.is_meta else slots.new_empty((slots.numel(), 2))
    for batch in batches(len(pairs), 16 * vectors.shape[1]):
        query, place = pairs[batch].unbind(1)
        out[query, place] = distance(queries[query], vectors[slots[query, place]], metric)
    return out
