"""k-means on the 8-bit `assign` kernel: the coarse quantiser."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Centres, to_device
from fjlt_torch._index import costs
from fjlt_torch._progress import Progress
from fjlt_torch._random import Draws

FEWEST_IN_LIST = 4  # rows of the sample. An index starts a list with fewer again.
_NARROWEST_SKETCH = 32  # coordinates, which keep distances to about an eighth
_MOST_GAPS = 2**22  # that one wave of seeding holds


def as_centres(points: Tensor, slots: Tensor | None = None) -> Centres:
    """`slots` are zeros for whole blocks of the points, if the caller has them already."""
    slots = (
        points.new_zeros(len(points) + -len(points) % BLOCK, dtype=torch.int32)
        if slots is None
        else slots
    )
    coded = kernels.quantise(points, slots)
    return Centres(points=points, codes=coded.codes, stats=coded.stats)


def _grouped(lists: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The points in order of their lists, and where each of these numbers starts among them."""
    ordered, order = lists.sort(stable=True)
    return order, torch.searchsorted(ordered, numbers)


def list_sums(
    points: Tensor, lists: Tensor, count: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The sum and the size of each list, added up in a fixed order on every device. With `weights`,
    each point counts that many times."""
    if weights is not None:
        parts = (points * weights[:, None], weights[:, None])
        sums, sizes = (list_sums(part, lists, count)[0] for part in parts)
        return sums, sizes[:, 0]
    order, starts = _grouped(lists, torch.arange(count + 1, dtype=lists.dtype, device=lists.device))
    return embedding_bag(order, points, starts, mode="sum", include_last_offset=True), starts.diff()


def seeding_sample(count: int) -> int:
    return max(4096, 8 * count)


def spread_out(points: Tensor, count: int, draws: Draws, weights: Tensor | None = None) -> Tensor:
    """The places of starting centres among the first of some shuffled points, by greedy k-means++.

    Each wave draws a few groups in proportion to squared distance, and keeps the one that helps
    most. Up to 64 centres, a group is one point.
    """
    trials = 4
    points, device = points[: seeding_sample(count)], points.device
    # The waves would make a GPU wait. The points are rotated, so their first coordinates are a sketch.
    width = costs.MOST_ON_THE_HOST // (trials * count * len(points))
    if not points.is_cpu and width >= min(points.shape[1], _NARROWEST_SKETCH):
        points, weights = points[:, :width].cpu(), None if weights is None else weights.cpu()
    squared_norms = torch.linalg.vector_norm(points, dim=1).square()
    weights = torch.ones_like(squared_norms) if weights is None else weights[: len(points)]
    size = max(1, min(-(-count // 64), _MOST_GAPS // (trials * len(points))))
    chosen = [points.new_zeros(1, dtype=torch.int64)]
    squares = torch.addmv(squared_norms + squared_norms[0], points, points[0], alpha=-2).clamp_(
        min=0
    )
    for done in range(1, count, size):
        sums = (weights * squares).cpu().double().cumsum(0)
        targets = draws.uniform(trials * min(size, count - done)) * sums[-1]
        picks = torch.searchsorted(sums, targets).clamp_(max=len(points) - 1).to(points.device)
        gaps = torch.addmm(
            squared_norms[picks, None] + squared_norms, points[picks], points.T, alpha=-2
        ).clamp_(min=0)
        after = gaps.view(trials, -1, len(points)).amin(1).minimum(squares)
        best = (weights * after).sum(1).argmin()
        chosen.append(picks.view(trials, -1)[best])
        squares = after[best]
    return to_device(torch.cat(chosen), device)


def _in_parts(
    points: Tensor,
    centres: Centres,
    decode: Callable[[Tensor], Tensor] | None,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each point's list and squared distance, and each list's sum and size."""
    count, width = centres.points.shape
    sums, sizes = torch.zeros_like(centres.points), centres.points.new_zeros(count)
    # Small results that stayed between the large parts would keep the allocator from reusing them.
    lists, squares = sizes.new_empty(len(points), dtype=torch.int32), sizes.new_empty(len(points))
    for part in kernels.batches(len(points), 8 * width if decode else 1):
        decoded = decode(points[part]) if decode else points[part]
        lists[part], squares[part] = kernels.assign(decoded, centres)
        more = list_sums(decoded, lists[part], count, None if weights is None else weights[part])
        sums += more[0]
        sizes += more[1]
    return lists, squares, sums, sizes


def lloyd(
    points: Tensor,
    start: Tensor,
    rounds: int,
    draws: Draws,
    progress: Progress | None,
    least: int = 1,
    decode: Callable[[Tensor], Tensor] | None = None,
    weights: Tensor | None = None,
    length: float | None = None,
) -> Centres:
    """Lloyd's rounds from the centres `start`, on float32 points whose width is a multiple of 16.

    Packed points are made so by `decode`, a few at a time. A centre left with fewer than `least`
    points starts again at a random point, except near the end. `weights` must be at least 1. With a
    `length`, the centres are scaled to it, which is spherical k-means.
    """
    count, device = len(start), start.device
    slots = start.new_zeros(count + -count % BLOCK, dtype=torch.int32)
    numbers = torch.arange(count + 1, dtype=torch.int32, device=device)
    # To look for convergence and for starved centres, the host must wait for a GPU.
    period = costs.ROUNDS_PER_WAIT if kernels.traits(device).is_asynchronous else 1
    means, before = start, None
    for left in range(rounds, 0, -1):
        centres = as_centres(means, slots)
        if decode is None and weights is None:
            lists, squares = kernels.assign(points, centres)
            order, starts = _grouped(lists, numbers)
            means = embedding_bag(order, points, starts, mode="mean", include_last_offset=True)
            sizes = None
        else:
            lists, squares, sums, sizes = _in_parts(points, centres, decode, weights)
            means = sums / sizes.clamp(min=1)[:, None]
        means = means if length is None else normalize(means, dim=1) * length
        if progress is not None:
            progress.update(len(points))
        if (left + 1) % period == 0 or left == 1:
            if before is not None and torch.equal(lists, before):
                return centres
            sizes = starts.diff() if sizes is None else sizes
            starved = (sizes < (least if left > 2 else 1)).nonzero()[:, 0]
            if len(starved):
                # A point that a centre already sits on would give it nothing either.
                spare = pad((squares > 0).nonzero()[:, 0], (0, 1))
                chosen = points[
                    spare[to_device(draws.integers(max(1, len(spare) - 1), len(starved)), device)]
                ]
                means[starved] = decode(chosen) if decode else chosen
        before = lists
    return as_centres(means, slots)
