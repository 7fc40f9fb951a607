"""Tables of 8-bit residuals: making them, renumbering them, and reading them back."""

from __future__ import annotations

import math

import torch
from torch import Tensor, inf

from fjlt_kernels import run
from fjlt_kernels._staged import batches
from fjlt_kernels.tables import BLOCK, ZERO, Centres, Table
from fjlt_torch._index.clustering import Layout, cell_totals
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import look_up
from fjlt_torch._index.space import Space
from fjlt_torch._index.store import Store, allocate


def as_table(codes: Tensor, stats: Tensor, slots: Tensor, offsets: Tensor) -> Table:
    """Fills in what follows from the rest. It writes to `stats`."""
    present, blocks = (slots >= 0).view(-1, BLOCK), offsets.diff()
    peaks = stats[:, 0].masked_fill(~present, 0).amax(1)
    radii = peaks.new_zeros(len(blocks))
    radii.scatter_reduce_(0, torch.repeat_interleave(blocks).long(), peaks, "amax")
    stats[:, 0].masked_fill_(~present, inf)
    return Table(
        codes, stats, slots, offsets, cell_totals(present, offsets), radii, int(blocks.max())
    )


def encode(
    store: Store, slots: Tensor, layout: Layout, space: Space, centres: Centres, progress: Progress
) -> Table:
    placed, blocks = look_up(slots, layout.members), len(layout.owners)
    codes = allocate((blocks, space.width // 4, BLOCK, 4), torch.uint8, store.device)
    stats = allocate((blocks, 3, BLOCK), torch.float32, store.device)
    filled = placed.masked_fill(placed < 0, int(slots[0])).view(-1, BLOCK)
    for batch in batches(blocks, 4 * BLOCK * len(space.origin)):
        rows = store.vectors.index_select(0, filled[batch].flatten())
        codes[batch], stats[batch] = run(
            "quantise", space.rows(rows), centres.points, layout.owners[batch]
        )
        if space.metric == "cosine":
            # A zero row sits at the centre of the sphere, but is as far as an orthogonal one.
            extra = (rows.amax(1) == 0) & (rows.amin(1) == 0)
            lift = extra.view(-1, BLOCK) * (space.scale * math.sqrt(space.share))
            stats[batch, 0] = stats[batch, 0].hypot(lift.float())
        progress.advance(len(rows))
    return as_table(codes, stats, placed, layout.offsets)


def renumber(table: Table, slots: Tensor, erase: bool) -> Table:
    codes, placed = table.codes, look_up(slots, table.slots)
    if erase:
        codes = codes.masked_fill((placed < 0).view(-1, 1, BLOCK, 1), ZERO)
    return as_table(codes, table.stats.clone(), placed, table.offsets)


def export_table(table: Table, prefix: str = "") -> dict[str, Tensor]:
    return {prefix + name: getattr(table, name) for name in ("codes", "stats", "slots", "offsets")}


def restore_table(saved: Contents, cells: int, width: int) -> Table:
    codes = saved.tensor("codes", torch.uint8, None, width // 4, BLOCK, 4)
    stats = saved.tensor("stats", torch.float32, len(codes), 3, BLOCK, finite=False).clone()
    slots = saved.tensor("slots", torch.int32, len(codes) * BLOCK)
    sound = ((stats >= 0) & (stats < inf)).view(len(codes), 3, BLOCK).all(1).flatten()
    saved.require((sound | (slots < 0)).all(), "stats")
    return as_table(codes, stats, slots, saved.offsets(cells, len(codes)))
