"""What the two scans share: grouping a batch by cell, and a running top-k in registers.

A program holds KEEP entries a query. Where more are wanted it scans its cell again, for the entries
past the last round's, until no query fills its list.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _staged

QUERIES = tl.constexpr(16)  # in a tile: the least that a tensor core takes
KEEP = tl.constexpr(32)
NOTHING = tl.constexpr(_staged.NOTHING)
LOWEST = tl.constexpr(-_staged.NOTHING)


def group_by_cell(cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places in `cells`, sorted by cell, and each tile's (cell, first place, end).

    The number of tiles is a bound that depends on shapes alone. The spare ones are empty.
    """
    ordered, pairs = cells.flatten().sort()
    edges = torch.arange(count + 1, dtype=cells.dtype, device=cells.device)
    starts, size = torch.searchsorted(ordered, edges), QUERIES.value
    tiles = (starts.diff() + size - 1) // size
    ends = tiles.cumsum(0)
    tile = torch.arange(min(len(pairs), len(pairs) // size + count), device=cells.device)
    owners = torch.searchsorted(ends, tile, right=True).clamp_(max=count - 1)
    firsts = starts[owners] + (tile - (ends - tiles)[owners]) * size
    return pairs, torch.stack([owners, firsts, starts[owners + 1]], 1)


@triton.jit
def read_tile(pairs: tl.tensor, tiles: tl.tensor, tile: tl.tensor) -> tl.tensor:
    """A tile's cell, its places in the flattened `cells`, and which of those are real."""
    facts = tiles + 3 * tile.to(tl.int64)
    at = tl.load(facts + 1) + tl.arange(0, QUERIES)
    real = at < tl.load(facts + 2)
    return tl.load(facts), tl.load(pairs + at, real, other=0), real


@triton.jit
def empty_lists(room: tl.tensor) -> tl.tensor:
    """`room` vacancies, all different so that the worst is one place. The rest are never worst."""
    place = tl.arange(0, KEEP).to(tl.int64)[None, :]
    return tl.broadcast_to(tl.where(place < room, NOTHING - 1 - place, LOWEST), (QUERIES, KEEP))


@triton.jit
def is_entry(lists: tl.tensor) -> tl.tensor:
    return (lists > LOWEST) & (lists < NOTHING - KEEP)


@triton.jit
def insert(lists: tl.tensor, offered: tl.tensor) -> tl.tensor:
    """Each query's best offer replaces its worst entry, until no offer is better."""
    best, worst = tl.min(offered, 1)[:, None], tl.max(lists, 1)[:, None]
    while tl.max((best < worst).to(tl.int32)) > 0:
        lists = tl.where((lists == worst) & (best < worst), best, lists)
        offered = tl.where(offered == best, NOTHING, offered)
        best, worst = tl.min(offered, 1)[:, None], tl.max(lists, 1)[:, None]
    return lists


@triton.jit
def next_round(lists: tl.tensor, done: tl.tensor, keep: tl.tensor) -> tl.tensor:
    """The entry that the next round starts after, and how many are done: all, if no list is full."""
    last = tl.max(lists, 1)[:, None]
    return last, tl.where(tl.min(last) < NOTHING - KEEP, done + KEEP, keep)
