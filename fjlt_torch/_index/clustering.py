"""k-means on the 8-bit `assign` kernel, and laying rows out cell by cell."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from fjlt_kernels import run
from fjlt_kernels.tables import BLOCK, Centres
from fjlt_torch._index.progress import Progress
from fjlt_torch._random import Draws


def as_centres(points: Tensor) -> Centres:
    rows = pad(points, (0, 0, 0, -len(points) % BLOCK))
    cells = rows.new_zeros(len(rows) // BLOCK, dtype=torch.int32)
    return Centres(points, *run("quantise", rows, torch.zeros_like(points[:1]), cells))


def cell_means(points: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean and the size of each cell, summed in a fixed order on every device."""
    sizes = torch.bincount(cells, minlength=count)
    order = cells.argsort(stable=True)
    return embedding_bag(order, points, sizes.cumsum(0) - sizes, mode="mean"), sizes


def spread_out(points: Tensor, count: int, draws: Draws) -> Tensor:
    """Starting centres by greedy k-means++, from the first of some shuffled points.

    Each wave draws a few groups in proportion to squared distance, and keeps the one that helps
    most. Up to 64 centres, a group is one point.
    """
    points = points[: max(4096, 8 * count)]
    own, size, trials = points.square().sum(1), -(-count // 64), 4
    chosen, squares = [points[:1]], (points - points[0]).square().sum(1)
    for done in range(1, count, size):
        sums = squares.cpu().double().cumsum(0)
        targets = draws.uniform(trials * min(size, count - done)) * sums[-1]
        picks = torch.searchsorted(sums, targets).clamp_(max=len(points) - 1).to(points.device)
        gaps = torch.addmm(own[picks, None] + own, points[picks], points.T, alpha=-2).clamp_(min=0)
        after = gaps.view(trials, -1, len(points)).amin(1).minimum(squares)
        best = after.sum(1).argmin()
        chosen, squares = [*chosen, points[picks.view(trials, -1)[best]]], after[best]
    return torch.cat(chosen)


def lloyd(
    points: Tensor, start: Tensor, rounds: int, draws: Draws, progress: Progress, least: int = 1
) -> Centres:
    """Lloyd's rounds from the centres `start`, on float32 points whose width is a multiple of 16.

    A centre left with fewer than `least` points starts again at a random point, except near the end.
    """
    means, before = start, None
    for left in range(rounds, 0, -1):
        cells, squares = run("assign", points, as_centres(means))
        if before is not None and torch.equal(cells, before):
            break
        means, sizes = cell_means(points, cells, len(means))
        starved = (sizes < (least if left > 2 else 1)).nonzero()[:, 0]
        if len(starved):
            # A point that a centre already sits on would give it nothing either.
            spare = pad((squares > 0).nonzero()[:, 0], (0, 1))
            picks = draws.integers(max(1, len(spare) - 1), len(starved)).to(points.device)
            means[starved] = points[spare[picks]]
        before = cells
        progress.advance(len(points))
    return as_centres(means)


class Layout(NamedTuple):
    """Where rows go in a table."""

    members: Tensor  # the row at each position, or -1
    offsets: Tensor  # each cell's first block
    owners: Tensor  # each block's cell
    longest: int


def lay_out(cells: Tensor, count: int, block: int) -> Layout:
    """Groups rows by cell, in their order, and pads each cell to whole blocks."""
    sizes = torch.bincount(cells, minlength=count)
    blocks = (sizes + block - 1) // block
    offsets = pad(blocks.cumsum(0), (1, 0))
    ordered, order = cells.sort(stable=True)
    padding_before = offsets[:-1] * block - (sizes.cumsum(0) - sizes)
    members = cells.new_full((int(offsets[-1]) * block,), -1, dtype=torch.int32)
    members[torch.arange(len(cells), device=cells.device) + padding_before[ordered]] = order.int()
    return Layout(members, offsets.int(), torch.repeat_interleave(blocks).int(), int(blocks.max()))


def cell_totals(values: Tensor, offsets: Tensor) -> Tensor:
    """The sum of each cell's values, given as (blocks, rows)."""
    return pad(values.sum(1).cumsum(0), (1, 0))[offsets].diff().int()
