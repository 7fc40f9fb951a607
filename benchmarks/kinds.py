"""Kinds of queries, made from a data set's own, on which the recall promise is measured.

An index calibrates on none of these as they stand.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Maker = Callable[[Tensor, Tensor], Tensor]  # from the queries and the rows


def _spread(rows: Tensor) -> Tensor:
    return (rows[:4096] - rows[:4096].mean(0)).square().mean().sqrt()


def _around_mean(queries: Tensor, rows: Tensor, factor: float) -> Tensor:
    return rows.mean(0) + factor * (queries - rows.mean(0))


def _minor_axes(queries: Tensor, rows: Tensor) -> Tensor:
    """What the leading half of the principal axes leaves of each query, at its full length."""
    sample = (rows[:4096] - rows.mean(0)).double()
    axes = torch.linalg.eigh(sample.T @ sample).eigenvectors[:, : rows.shape[1] // 2].float()
    centred = queries - rows.mean(0)
    minor = centred @ axes @ axes.T
    return rows.mean(0) + minor * centred.norm(dim=1, keepdim=True) / minor.norm(
        dim=1, keepdim=True
    )


def _one_topic(queries: Tensor, rows: Tensor) -> Tensor:
    return 0.6 * queries[3] + 0.4 * queries


KINDS: dict[str, Maker] = {
    "as they are": lambda q, x: q,
    "near copies of rows": lambda q, x: x[: len(q)] + 0.05 * _spread(x) * torch.randn_like(q),
    "halved": lambda q, x: q / 2,
    "tripled": lambda q, x: q * 3,
    "100 times as far out": lambda q, x: _around_mean(q, x, 100),
    "mirrored": lambda q, x: _around_mean(q, x, -1),
    "shifted by a row": lambda q, x: q + 1.5 * (x[5] - x.mean(0)),
    "shifted by noise": lambda q, x: q + 2 * _spread(x) * torch.randn_like(q[0]),
    "means of two": lambda q, x: (q + q.flip(0)) / 2,
    "differences": lambda q, x: q - q.flip(0),
    "noise": lambda q, x: torch.randn_like(q) * x.std(),
    "coordinates shuffled": lambda q, x: q[:, torch.randperm(q.shape[1])],
    "half blanked": lambda q, x: q * (torch.rand_like(q) < 0.5),
    "signs only": lambda q, x: x.mean(0) + (q - x.mean(0)).sign() * _spread(x),
    "minor axes only": _minor_axes,
    "minor axes, shortened": lambda q, x: _around_mean(_minor_axes(q, x), x, 0.55),
    "one topic": _one_topic,
    "a few spikes": lambda q, x: q + 10 * _spread(x) * (torch.rand_like(q) < 0.02),
    "analogies": lambda q, x: q - q.roll(1, 0) + q.roll(2, 0),
    "moved one coordinate along": lambda q, x: q.roll(1, 1),
}

# No constant of the rule was chosen with these in view.
HELD_OUT: dict[str, Maker] = {
    "half of the coordinates": lambda q, x: q * (torch.arange(q.shape[1], device=q.device) % 2),
    "spliced from two": lambda q, x: torch.cat([q.chunk(2, 1)[0], q.flip(0).chunk(2, 1)[1]], 1),
    "greatest of three": lambda q, x: q.maximum(q.roll(1, 0)).maximum(q.roll(2, 0)),
    "pulled to ten topics": lambda q, x: (q + q[torch.arange(len(q)) % 10].flip(0)) / 2,
}
