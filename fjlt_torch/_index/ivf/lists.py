"""Inverted lists: laying rows out list by list, and what follows from such a layout."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import CODE_BLOCK, Centres, InvertedLists, Table, batches

# The most that a list's radius counts for, over the root of its spread. In one smooth cloud it is less.
_USUAL_RADIUS = 2.25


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


def look_up(values: Tensor, at: Tensor) -> Tensor:
    """`values[at]`, where -1 stays -1."""
    return values.index_select(0, at.clamp(min=0)).masked_fill_(at < 0, -1)


def list_totals(values: Tensor, offsets: Tensor) -> Tensor:
    """How many are true in each list, of values that are given as (blocks, rows)."""
    return pad(values.sum(1, dtype=torch.uint8).cumsum(0), (1, 0))[offsets].diff().int()


def sizes_among(table: Table, eligible: Tensor) -> Tensor:
    """The rows of each list whose slots are `eligible`."""
    assert table.lists is not None
    own = table.slots[: len(table.slots) - len(table.lists.homes)]
    parts = (own[batch] for batch in batches(len(own), 8))
    present = torch.cat(
        [eligible.index_select(0, some.clamp(min=0)) & (some >= 0) for some in parts]
    )
    block = len(table.slots) // len(table.codes)
    return list_totals(present.view(-1, block), table.lists.offsets[: len(table.lists.sizes) + 1])


def steadied(sums: Tensor, sizes: Tensor) -> Tensor:
    """The lists' spreads. A few rows' worth of the usual one steadies that of a small list."""
    middle = len(sizes) - ((sizes > 0).sum(0, keepdim=True) + 1) // 2
    usual = (sums / sizes.clamp(min=1)).sort().values[middle]
    return (sums + 4 * usual) / (sizes + 4)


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
    own = layout.offsets[: count + 1]
    sizes = list_totals(~absent, own)
    sums = torch.segment_reduce(keys.masked_fill(absent, 0).sum(1)[: own[-1]], "sum", offsets=own)
    return InvertedLists(
        centres=centres,
        offsets=layout.offsets,
        homes=homes,
        sizes=sizes,
        radii=radii,
        spreads=steadied(sums, sizes),
    )


def in_code_blocks(rows: Tensor) -> Tensor:
    """Byte rows as (blocks, bytes, 64), padded to whole blocks."""
    rows = pad(rows, (0, 0, 0, -len(rows) % CODE_BLOCK))
    return rows.unflatten(0, (-1, CODE_BLOCK)).transpose(1, 2).contiguous()
