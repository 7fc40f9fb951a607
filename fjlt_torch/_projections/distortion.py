"""Measuring what one draw of a projection does to distances."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import batches, widest
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._random import Draws

MOST_PAIRS = 2**22


class Distortion(NamedTuple):
    """Statistics of projected / true distance - 1, over pairs of distinct points."""

    min: float
    max: float
    rms: float


def _blocks(count: int, size: int, most_pairs: int | None) -> Iterator[tuple[Tensor, Tensor]]:
    """Pairs of index sets that cover every pair of points, or a sample of about `most_pairs`."""
    if most_pairs is None or math.comb(count, 2) <= most_pairs:
        parts = torch.arange(count, device="cpu").split(size)
        yield from ((a, b) for i, a in enumerate(parts) for b in parts[i:])
        return
    size = min(size, 256, count // 2, math.isqrt(most_pairs))
    draws = Draws(0)
    for _ in range(max(1, most_pairs // size**2)):
        chosen = draws.sample(count, 2 * size)
        yield chosen[:size], chosen[size:]


def _rows(points: Tensor, which: Tensor) -> Tensor:
    return points.index_select(0, which).to_dense()


@torch.no_grad()
def errors(
    projection: Callable[[Tensor], Tensor], points: Any, most_pairs: int | None
) -> Iterator[Tensor]:
    """projected / true distance - 1, a block of pairs at a time."""
    if isinstance(points, Tensor) and points.layout != torch.strided and points.dim() == 2:
        points = points.to_sparse_coo().coalesce()
        if not points.values().isfinite().all():
            raise ValueError("points holds NaN or infinity")
    else:
        points = arrays.matrix("points", points, least_rows=2)
    p = getattr(projection, "p", 2)
    wide = widest(points.device)
    width = points.shape[1]
    dtype = torch.promote_types(points.dtype, torch.float32)
    for first, second in _blocks(len(points), max(1, min(512, 2**23 // width)), most_pairs):
        a, b = (_rows(points, which.to(points.device)).to(wide) for which in (first, second))
        centre = a.mean(0)
        a = a - centre
        b = b - centre
        true = torch.cdist(a, b)
        mapped = torch.cdist(projection(a.to(dtype)).to(wide), projection(b.to(dtype)).to(wide), p)
        wanted = torch.ones_like(true, dtype=torch.bool)
        wanted = wanted.triu(1) if first is second else wanted
        # Rounding would swamp pairs that are close for their norms: project their differences.
        close = wanted & (true <= 1e-2 * a.norm(dim=1, keepdim=True))
        yield (mapped / true - 1)[wanted & ~close]
        pairs = close.nonzero()
        for batch in batches(len(pairs), width):
            gaps = a[pairs[batch, 0]] - b[pairs[batch, 1]]
            gaps = gaps[gaps.any(1)]
            units = (gaps / gaps.norm(dim=1, keepdim=True)).to(dtype)
            yield projection(units).to(wide).norm(p, 1) - 1


def distortion(
    projection: Callable[[Tensor], Tensor], points: Any, *, max_pairs: int | None = MOST_PAIRS
) -> Distortion:
    """Measures how much a projection changes the distances among some points.

    Examples:
        >>> import fjlt_torch as ft
        >>> found = distortion(ft.FJLT(1000, 400, seed=0), torch.eye(1000)[:100])
        >>> -0.2 < found.min < 0 < found.rms < found.max < 0.2
        True

    Pairs of equal points are skipped. The memory needed does not grow with the number of pairs.

    Args:
        projection: A linear map. Its output is measured in its own `p`-norm, or else in l2.
        points: A dense or sparse matrix with one point in each row.
        max_pairs: If there are more pairs than this, about this many are sampled. `None` measures all.

    Returns:
        The `min`, `max` and `rms` of (projected distance / true distance - 1).
    """
    if max_pairs is not None:
        max_pairs = _checks.integer("max_pairs", max_pairs)
    low = math.inf
    high = -math.inf
    squares = 0.0
    count = 0
    for batch_errors in errors(projection, points, max_pairs):
        if len(batch_errors):
            low = min(low, float(batch_errors.min()))
            high = max(high, float(batch_errors.max()))
            squares = squares + float(batch_errors.square().sum())
            count = count + len(batch_errors)
    if count == 0:
        raise ValueError("points holds no two distinct rows, so there is no distance to distort")
    return Distortion(low, high, math.sqrt(squares / count))
