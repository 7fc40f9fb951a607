"""The k-means of `proximity.kmeans`, which fits its centres to a sample and then labels every point."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Preconditioner, batches
from fjlt_torch._index.ivf.kmeans import as_centres, list_sums, lloyd, spread_out
from fjlt_torch._index.ivf.preconditioner import fit_rotation, in_panels, unrotated
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.storage.store import Extent
from fjlt_torch._random import Draws

_ROUNDS = 20
_FEW_CLUSTERS = 32
_SAMPLE_PER_CLUSTER = 256
# A point is far if its squared distance to its centre is this many times the mean. A cluster that is
# nearer, and worth a centre, has enough points to show in a uniform sample.
_FAR = 16
_FAR_SHARE = 0.01  # of the inertia, which far points must hold for another fit to be worth its time
_MOST_REFITS = 3


class _Clustering(NamedTuple):
    centres: Tensor
    labels: Tensor
    squares: Tensor  # each point's squared distance to its centre, in float64 on the CPU


def _nearest(rows: Tensor, means: Tensor, rotation: Preconditioner) -> tuple[Tensor, Tensor]:
    """Each row's nearest centre, and the squared distance to it in the rotation's scale.

    For a few centres, one product is quicker than rounding the rows, and only those that it leaves in
    doubt are rounded.
    """
    labels = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
    squares = rows.new_zeros(len(rows))
    doubtful = torch.arange(len(rows), device=rows.device)
    width = BLOCK * (len(means) // BLOCK + 1)  # a column for each centre, and the tail
    if 1 < len(means) <= _FEW_CLUSTERS and width <= rotation.width:
        centred = kernels.precondition(means, unrotated(rotation))
        lengths = centred.norm(dim=1)
        # Products this short leave the tail as the row's length, so one pass over the rows gives both.
        unit = 2**10 * lengths.max().clamp(min=1)
        basis = in_panels(pad(centred.T / unit, (0, width - len(means))))
        product = rotation._replace(signs=None, basis=basis, width=width, tail=1.0)
        products = kernels.precondition(rows, product)
        keys = lengths.square() - 2 * unit * products[:, : len(means)]
        best, labels = keys.min(1)
        squares = (best + products[:, -1].square()).clamp_(min=0)
        reach = products[:, -1] + lengths.max()
        errors = 2 * kernels.rounding(rows.shape[1]) * reach * lengths.max() + 1e-30
        doubtful = ((keys <= (best + errors)[:, None]).sum(1) != 1).nonzero()[:, 0]
    centres = as_centres(kernels.precondition(means, rotation))
    for batch in batches(len(doubtful), 16 * rotation.width):
        some = rows[batch] if len(doubtful) == len(rows) else rows[doubtful[batch]]
        own, squares[doubtful[batch]] = kernels.assign(
            kernels.precondition(some, rotation), centres
        )
        labels[doubtful[batch]] = own.long()
    return labels, squares


def _fitted(
    rows: Tensor, chosen: Tensor, weights: Tensor | None, count: int, seed: int, draws: Draws
) -> _Clustering:
    originals = rows[chosen.to(rows.device)]
    rotation = fit_rotation(originals[:255], Extent.of(originals).peak, "l2", seed)
    sample = kernels.precondition(originals, rotation)
    with Progress("clustering", _ROUNDS * len(sample)) as progress:
        start = spread_out(sample, count, draws, weights)
        fitted = lloyd(sample, start, _ROUNDS, draws, progress, weights=weights)
    sums, sizes = list_sums(originals, kernels.assign(sample, fitted)[0], count, weights)
    centres = (sums / sizes[:, None]).where(sizes[:, None] > 0, originals[:count])
    labels, squares = _nearest(rows, centres, rotation)
    return _Clustering(centres, labels, squares.cpu().double() / rotation.scale**2)


def cluster(rows: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The centres and the labels of float32 rows.

    A uniform sample can miss a small, distant cluster. The labelling then finds points that are far
    from every centre, and the next sample is drawn in part by squared distance. Each of its points
    is weighted by the inverse of its probability, so that it still stands for all the rows.
    """
    draws = Draws(seed, 0)
    size = _SAMPLE_PER_CLUSTER * max(10, count)
    best = latest = _fitted(rows, draws.sample(len(rows), size), None, count, seed, draws)
    importance = torch.full_like(best.squares, 1 / len(rows))
    for _ in range(_MOST_REFITS if count > 1 else 0):
        inertia = latest.squares.sum()
        far = latest.squares[latest.squares > _FAR * inertia / len(rows)]
        if latest is not best or not far.sum() > _FAR_SHARE * inertia:
            break
        importance += latest.squares / inertia
        totals = importance.cumsum(0)
        chosen = torch.searchsorted(totals, draws.uniform(size) * totals[-1]).clamp_(
            max=len(rows) - 1
        )
        weights = (importance[chosen].max() / importance[chosen]).float().to(rows.device)
        latest = _fitted(rows, chosen, weights, count, seed, draws)
        if latest.squares.sum() < inertia:
            best = latest
    return best.centres, best.labels
