"""Choosing new centres for a few lists at a time, so that the lists follow the rows.

A list that has grown too large is split, and one that is nearly empty is merged into its neighbours. The
oldest lists also move to the means of their rows. New centres go last, so every list has its turn.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import to_device
from fjlt_torch._index.ivf import build
from fjlt_torch._index.ivf.kmeans import FEWEST_IN_LIST, list_sums, lloyd
from fjlt_torch._index.ivf.relisting import Change
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._random import Draws

_TOO_SMALL, _TOO_LARGE = 1 / 8, 3.0  # times the mean size. A fit leaves few lists outside these.
_ALL_EQUAL = 1e-3  # A list with a radius under this share of the usual one holds copies of one row.
_ROUNDS = 4  # of k-means
# In many dimensions a row is further from the others than their mean is, and would attract none. So the
# parts of a list start this share of the way from its mean to one of its rows.
_NUDGE = 0.1


def _parts(sizes: np.ndarray, radii: np.ndarray, spreads: np.ndarray, wanted: int) -> np.ndarray:
    """How many lists each list should become, for about `wanted` in all. As in k-means, a list gains from
    a split in proportion to the sum of its rows' squared distances."""
    mean = sizes.sum() / wanted
    divisible = sizes * (radii > _ALL_EQUAL * np.median(radii))
    parts = np.where(divisible > _TOO_LARGE * mean, np.round(sizes / mean), 1).astype(np.int64)
    parts[sizes < _TOO_SMALL * mean] = 0
    whole = np.flatnonzero(parts == 1)
    whole = whole[np.argsort((divisible * spreads)[whole], kind="stable")]
    if (missing := wanted - parts.sum()) > 0:
        largest = whole[-missing:]
        parts[largest[divisible[largest] > mean / 2]] = 2
    else:
        smallest = whole[:-missing]
        parts[smallest[sizes[smallest] < mean]] = 0
    return parts


def _sample(main: Segment, chosen: np.ndarray, counts: np.ndarray, draws: Draws) -> Tensor:
    """So many slots from each of these lists, evenly spaced from a random start, and list by list."""
    offsets = main.lists.offsets.cpu().numpy().astype(np.int64) * main.codec.block
    sizes = main.lists.sizes.cpu().numpy()[chosen]
    owners = np.repeat(np.arange(len(chosen)), counts)
    nth = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    shares = (nth + draws.uniform(len(chosen)).numpy()[owners]) / counts[owners]
    positions = offsets[chosen][owners] + (shares * sizes[owners]).astype(np.int64)
    return main.table.slots[to_device(torch.from_numpy(positions), main.table.slots.device)]


def rebalancing(store: Store, main: Segment, share: float, draws: Draws, below: int = 0) -> Change:
    """The change that evens the lists out. It moves this share of them to their means, and also all whose
    size is `below` that number."""
    codec, device = main.codec, store.device
    sizes, radii, spreads = (part.cpu().numpy() for part in main.lists[-3:])
    wanted = build.list_count(store.live, build.FULL.lists_per_root * codec.list_share)
    parts = _parts(sizes, radii, spreads, wanted)
    retired = (parts != 1) | (sizes < below)
    retired[: int(np.ceil(share * len(parts)))] = True
    chosen = np.flatnonzero(retired & (parts > 0))
    added = codec.centre_points(main.lists.centres)[:0]
    if len(chosen):
        counts = np.minimum(sizes[chosen], build.FULL.sample_per_list * parts[chosen])
        slots = _sample(main, chosen, counts, draws)
        points = codec.points(store, slots.where(slots >= 0, slots.max()))
        owners, parents = (np.repeat(np.arange(len(chosen)), n) for n in (counts, parts[chosen]))
        picks = np.cumsum(counts)[parents] - 1
        picks -= (draws.uniform(len(parents)).numpy() * counts[parents]).astype(np.int64)
        of_point, of_part, nudged_to = (
            to_device(torch.from_numpy(a), device) for a in (owners, parents, picks)
        )
        sums, totals = list_sums(points, of_point, len(chosen))
        start = (sums / totals[:, None])[of_part].lerp_(points[nudged_to], _NUDGE)
        added = lloyd(points, start, _ROUNDS, draws, None, FEWEST_IN_LIST).points
    return Change(to_device(torch.from_numpy(retired), device), added)
