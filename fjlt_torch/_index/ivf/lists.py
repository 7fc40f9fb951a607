"""Inverted lists: laying rows out list by list, and what follows from such a layout."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import Centres, InvertedLists, Table, batches
from fjlt_torch._format.contents import Contents

# The most that a list's radius counts for, over the root of its spread. In one smooth cloud it is less.
_USUAL_RADIUS = 2.25
STEADYING_ROWS = 4


class Layout(NamedTuple):
    """Where rows go in a table."""

    members: Tensor  # the row at each position, or -1
    offsets: Tensor  # each list's first block
    owners: Tensor  # each block's list


def lay_out(lists: Tensor, count: int, block: int) -> Layout:
    """Groups rows by list, in their order, and pads each list to whole blocks."""
    sizes = torch.bincount(lists, minlength=count)
    blocks = (sizes + block - 1) // block
    offsets = pad(blocks.cumsum(0), (1, 0))
    ordered, order = lists.sort(stable=True)
    padding_before = (offsets[:-1] * block - (sizes.cumsum(0) - sizes)).int()
    positions = (
        torch.arange(len(lists), dtype=torch.int32, device=lists.device) + padding_before[ordered]
    )
    members = lists.new_full((int(offsets[-1]) * block,), -1, dtype=torch.int32)
    members[positions] = order.int()
    return Layout(
        members=members, offsets=offsets.int(), owners=torch.repeat_interleave(blocks).int()
    )


def in_whole_blocks(slots: Tensor | range, block: int, device: torch.device) -> Tensor:
    """The slots of a flat table, padded with -1."""
    spare = -len(slots) % block
    if isinstance(slots, Tensor):
        return pad(slots, (0, spare), value=-1)
    padded = torch.arange(slots.start, slots.stop + spare, dtype=torch.int32, device=device)
    if spare:
        padded[len(slots) :].fill_(-1)
    return padded


def look_up(values: Tensor, at: Tensor) -> Tensor:
    """`values[at]`, where -1 stays -1."""
    return values.index_select(0, at.clamp(min=0)).masked_fill_(at < 0, -1)


def list_totals(values: Tensor, offsets: Tensor) -> Tensor:
    """How many are true in each list, of values that are given as (blocks, rows)."""
    return pad(values.sum(1, dtype=torch.uint8).cumsum(0), (1, 0))[offsets].diff().int()


def sizes_among(table: Table, eligible: Tensor) -> Tensor:
    """The rows of each list whose slots are `eligible`."""
    assert table.lists is not None
    home_slots = table.own_slots()
    parts = (home_slots[batch] for batch in batches(len(home_slots), 8))
    present = torch.cat(
        [eligible.index_select(0, slots.clamp(min=0)) & (slots >= 0) for slots in parts]
    )
    block = len(table.slots) // len(table.codes)
    return list_totals(present.view(-1, block), table.lists.offsets[: len(table.lists.sizes) + 1])


def lists_of_slots(table: Table, slots: int) -> tuple[Tensor, Tensor]:
    """For each of so many slots, its home, and the list of its copy or again its home."""
    lists = table.lists
    assert lists is not None
    runs = torch.repeat_interleave(lists.offsets.diff(), output_size=len(table.codes))
    owners, blocks = runs[:, None].int() % len(lists.sizes), table.slots.view(len(runs), -1)
    home_blocks = len(runs) - len(lists.homes) // blocks.shape[1]
    homes = table.slots.new_zeros(slots + 1)  # Padding goes to the last place.
    for batch in batches(home_blocks, 8 * blocks.shape[1]):
        homes[blocks[:home_blocks][batch]] = owners[:home_blocks][batch]
    seconds = (
        homes.index_put((blocks[home_blocks:],), owners[home_blocks:])
        if home_blocks < len(runs)
        else homes
    )
    return homes[:-1], seconds[:-1]


def steadied(sums: Tensor, sizes: Tensor) -> Tensor:
    """The lists' spreads. A few rows' worth of the usual one steadies that of a small list."""
    middle = len(sizes) - ((sizes > 0).sum(0, keepdim=True) + 1) // 2
    usual = (sums / sizes.clamp(min=1)).sort().values[middle]
    return (sums + STEADYING_ROWS * usual) / (sizes + STEADYING_ROWS)


def with_outliers(lists: InvertedLists) -> InvertedLists:
    """By inner product, a list is ranked by how far its spread lets a row stand out. A few long rows,
    as of a small group on other axes, hardly move a mean, so the spread is kept up with the radius."""
    return lists._replace(spreads=lists.spreads.maximum((lists.radii / _USUAL_RADIUS).square()))


def inverted_lists(
    centres: Centres, layout: Layout, homes: Tensor, lengths: Tensor, keys: Tensor
) -> InvertedLists:
    """`lengths` and `keys` are from each position to its centre, as (blocks, rows)."""
    count = len(centres.points)
    absent = (layout.members < 0).view_as(lengths)
    radii = lengths.new_zeros(count)
    radii.scatter_reduce_(
        0, layout.owners.long() % count, lengths.masked_fill(absent, 0).amax(1), "amax"
    )
    home_offsets = layout.offsets[: count + 1]
    sizes = list_totals(~absent, home_offsets)
    sums = torch.segment_reduce(
        keys.masked_fill(absent, 0).sum(1)[: home_offsets[-1]], "sum", offsets=home_offsets
    )
    return InvertedLists(
        centres=centres,
        offsets=layout.offsets,
        homes=homes,
        sizes=sizes,
        radii=radii,
        spreads=steadied(sums, sizes),
    )


def restored(saved: Contents, centres: Centres, slots: Tensor, block: int) -> InvertedLists:
    count = len(centres.points)
    offsets = saved.tensor("offsets", torch.int32, 2 * count + 1)
    rises = offsets[0] == 0 and (offsets.long().diff() >= 0).all()
    saved.require(
        rises and int(offsets[-1]) * block == len(slots) and offsets[count] > 0, "offsets"
    )
    lists = InvertedLists(
        centres=centres,
        offsets=offsets,
        homes=saved.indices("homes", len(slots) - int(offsets[count]) * block, 0, count),
        sizes=saved.indices("sizes", count, 0, len(slots) + 1),
        radii=saved.tensor("radii", torch.float32, count),
        spreads=saved.tensor("spreads", torch.float32, count),
    )
    held = list_totals((slots >= 0).view(-1, block), offsets[: count + 1])
    saved.require((lists.sizes >= held).all(), "sizes")
    saved.require((lists.radii >= 0).all() and (lists.spreads >= 0).all(), "radii")
    return lists
