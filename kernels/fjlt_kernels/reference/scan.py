"""The keys of queries to the rows of the lists that they probe, as one batched matrix product."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._layouts import BLOCK, ZERO, Intervals, Rows, Table, rounding
from fjlt_kernels._tensors import batches, full_precision, unpack_signs
from fjlt_kernels.reference.decode import trailers_of, vectors_at
from fjlt_kernels.reference.intervals import intervals_of
from fjlt_kernels.reference.precondition import precondition
from fjlt_kernels.reference.quantise import quantise

_TILE = 32  # queries of one list that are multiplied with each of its blocks together


class Keys(NamedTuple):
    """Some tiles, each of a few queries and one block of rows."""

    queries: Tensor  # (tiles, queries of a tile), padded with -1
    positions: Tensor  # (tiles, rows of a block) in the table
    estimates: (
        Tensor  # (tiles, queries of a tile, rows of a block); not finite where there is no row
    )
    bounds: Tensor  # on the error of each estimate
    # With intervals: the offset and the spread of each row, as (tiles, 1, rows of a block).
    widening: tuple[Tensor, ...] = ()


def bits_as_points(packed: Tensor) -> Tensor:
    """Rows of 0 and 1, whose squared distances are the Hamming distances."""
    return (1 - unpack_signs(packed, torch.float32)) / 2


def _rows_of(
    rows: Rows, table: Table, blocks: Tensor, centres: Tensor, intervals: Intervals | None
) -> tuple[Tensor, ...]:
    """The residuals of these blocks' rows from their `centres`, the norms, and the rounding errors. With
    `intervals` the rows are stretched, and their offsets and spreads follow."""
    widening: list[Tensor] = []
    slots = table.slots.view(len(table.codes), -1)[blocks]
    if table.codec == "binary":
        residuals = bits_as_points(table.codes[blocks].mT) - centres[:, None]
        squares = residuals.abs().sum(2).masked_fill_(slots < 0, torch.inf)
        return residuals, squares, torch.zeros_like(squares)
    if table.codec == "packed":  # These are rounded again, around the centre of their list.
        assert table.for_rows is not None
        decoded = vectors_at(rows, slots.flatten().clamp(min=0))
        points = precondition(decoded, table.for_rows)
        if intervals is not None:
            assert rows.codebook is not None and table.lists is not None
            packed, scale = rows.vectors[slots.flatten().clamp(min=0)], table.for_rows.scale
            stretches, *widening = intervals_of(
                packed, rows.codebook, rows.metric, intervals, scale
            )
            trailers, all_centres = trailers_of(packed, rows.codebook), table.lists.centres.points
            around = all_centres[trailers.centres.clamp(max=len(all_centres) - 1)]
            points += (stretches[:, None] - 1) * (points - around)
            widening[0] += (stretches.square() - 1) * (scale * trailers.norms).square()
        codes, stats, _ = quantise(
            points,
            slots.flatten(),
            centres=centres,
            owners=torch.arange(slots.numel(), device=blocks.device) // BLOCK,
            inflation=2 * rounding(table.for_rows.width) if rows.metric == "ip" else 0.0,
        )
        if rows.metric == "cosine":  # A zero row is as far as an orthogonal one.
            stats[:, 0].hypot_(~decoded.any(1).view(-1, BLOCK) * table.for_rows.scale)
    else:
        assert table.stats is not None
        codes, stats = table.codes[blocks], table.stats[blocks]
    norms, steps, errors = stats.unbind(1)
    residuals = (codes.transpose(1, 2).flatten(2).float() - ZERO) * steps[..., None]
    return residuals, norms.square(), errors, *(part.view(-1, 1, BLOCK) for part in widening)


def _ranges(starts: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """For ranges laid end to end: the range that each number comes from, and the number."""
    owners = torch.repeat_interleave(lengths)
    places = torch.arange(len(owners), device=owners.device) - (lengths.cumsum(0) - lengths)[owners]
    return owners, starts[owners] + places


def scan(
    points: Tensor,
    rows: Rows,
    table: Table,
    centres: Tensor,
    offsets: Tensor,
    wanted: Tensor,
    intervals: Intervals | None = None,
) -> Iterator[Keys]:
    """Scores each query against the runs of blocks that `wanted`, (queries, runs), marks for it.

    Run r is the blocks from `offsets[r]` to `offsets[r + 1]`, around centre r modulo their number. For a
    query q, a centre c, and a row whose residual r was rounded to s with error e:

        by distance:       estimate = |q - c|² + |r|² - 2 (q - c)·s     bound = 2 |q - c| e
        by inner product:  estimate = -2 q·c - 2 q·s                    bound = 2 |q| e
    """
    size = min(_TILE, len(points))
    counts = wanted.sum(0)
    members = pad(wanted.T.nonzero()[:, 1], (0, 1), value=-1)
    runs, nth = _ranges(torch.zeros_like(counts), (counts + size - 1) // size)
    places = nth[:, None] * size + torch.arange(size, device=runs.device)
    starts = (counts.cumsum(0) - counts)[runs, None]
    queries = members[(starts + places).where(places < counts[runs, None], -1)]
    groups, blocks = _ranges(offsets[runs].long(), offsets.diff()[runs].long())
    side = len(table.slots) // max(1, len(table.codes))

    for some in batches(len(blocks), 4 * (size + side) * points.shape[1] + 16 * size * side):
        # The queries of a group, and the rows of a block, are prepared once for all their tiles.
        own_groups, group = groups[some].unique(return_inverse=True)
        own_blocks, block = blocks[some].unique(return_inverse=True)
        around = centres[runs[own_groups] % len(centres)]
        block_centres = around[torch.zeros_like(own_blocks).scatter_(0, block, group)]
        residuals, squares, errors, *widening = (
            part[block] for part in _rows_of(rows, table, own_blocks, block_centres, intervals)
        )
        asked = points[queries[own_groups]]
        if rows.metric == "ip":
            base = -2 * (asked * around[:, None]).sum(2)
            squares = 0 * squares
        else:
            asked = asked - around[:, None]
            base = asked.square().sum(2)
        estimates = base[group, :, None] + squares[:, None]
        bounds = 2 * asked.norm(dim=2)[group, :, None] * errors[:, None]
        if rows.metric != "ip" and table.codec != "binary":
            bounds += rounding(points.shape[1]) * estimates
        with full_precision(points.device):
            estimates.baddbmm_(asked[group], residuals.mT, alpha=-2)
        positions = blocks[some, None] * side + torch.arange(side, device=block.device)
        yield Keys(queries[groups[some]], positions, estimates, bounds, tuple(widening))
