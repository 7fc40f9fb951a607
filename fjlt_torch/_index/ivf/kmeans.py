"""k-means on the 8-bit `assign` kernel: the coarse quantiser."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Centres
from fjlt_torch._index.progress import Progress
from fjlt_torch._random import Draws


def as_centres(points: Tensor) -> Centres:
    slots = points.new_zeros(len(points) + -len(points) % BLOCK, dtype=torch.int32)
    coded = kernels.quantise(points, slots)
    return Centres(points=points, codes=coded.codes, stats=coded.stats)


def list_sums(
    points: Tensor, lists: Tensor, count: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The sum and the size of each list, added up in a fixed order on every device. With `weights`,
    each point counts that many times."""
    if weights is not None:
        parts = (points * weights[:, None], weights[:, None])
        sums, sizes = (list_sums(part, lists, count)[0] for part in parts)
        return sums, sizes[:, 0]
    sizes = torch.bincount(lists, minlength=count)
    order = lists.argsort(stable=True)
    return embedding_bag(order, points, sizes.cumsum(0) - sizes, mode="sum"), sizes


def spread_out(points: Tensor, count: int, draws: Draws, weights: Tensor | None = None) -> Tensor:
    """Starting centres by greedy k-means++, from the first of some shuffled points.

    Each wave draws a few groups in proportion to squared distance, and keeps the one that helps
    most. Up to 64 centres, a group is one point.
    """
    trials = 4
    points = points[: max(4096, 8 * count)]
    own = torch.linalg.vector_norm(points, dim=1).square()
    weights = torch.ones_like(own) if weights is None else weights[: len(points)]
    size = -(-count // 64)
    chosen = [points[:1]]
    squares = torch.addmv(own + own[0], points, points[0], alpha=-2).clamp_(min=0)
    for done in range(1, count, size):
        sums = (weights * squares).cpu().double().cumsum(0)
        targets = draws.uniform(trials * min(size, count - done)) * sums[-1]
        picks = torch.searchsorted(sums, targets).clamp_(max=len(points) - 1).to(points.device)
        gaps = torch.addmm(own[picks, None] + own, points[picks], points.T, alpha=-2).clamp_(min=0)
        after = gaps.view(trials, -1, len(points)).amin(1).minimum(squares)
        best = (weights * after).sum(1).argmin()
        chosen.append(points[picks.view(trials, -1)[best]])
        squares = after[best]
    return torch.cat(chosen)


def lloyd(
    points: Tensor,
    start: Tensor,
    rounds: int,
    draws: Draws,
    progress: Progress,
    least: int = 1,
    decode: Callable[[Tensor], Tensor] | None = None,
    weights: Tensor | None = None,
) -> Centres:
    """Lloyd's rounds from the centres `start`, on float32 points whose width is a multiple of 16.

    Packed points are made so by `decode`, a few at a time. A centre left with fewer than `least`
    points starts again at a random point, except near the end. `weights` must be at least 1.
    """
    parts = list(kernels.batches(len(points), 8 * start.shape[1] if decode else 1))
    decode = decode or (lambda some: some)
    means = start
    before = None
    lists = points.new_empty(len(points), dtype=torch.int32)
    squares = start.new_empty(len(points))
    for left in range(rounds, 0, -1):
        centres = as_centres(means)
        sums = torch.zeros_like(means)
        sizes = torch.zeros_like(means[:, 0])
        for part in parts:
            some = decode(points[part])
            lists[part], squares[part] = kernels.assign(some, centres)
            own_weights = None if weights is None else weights[part]
            more_sums, more_sizes = list_sums(some, lists[part], len(means), own_weights)
            sums += more_sums
            sizes += more_sizes
        if before is not None and torch.equal(lists, before):
            return centres
        means = sums / sizes.clamp(min=1)[:, None]
        starved = (sizes < (least if left > 2 else 1)).nonzero()[:, 0]
        if len(starved):
            # A point that a centre already sits on would give it nothing either.
            spare = pad((squares > 0).nonzero()[:, 0], (0, 1))
            picks = draws.integers(max(1, len(spare) - 1), len(starved)).to(points.device)
            means[starved] = decode(points[spare[picks]])
        before = lists.clone()
        progress.advance(len(points))
    return as_centres(means)
