"""Discretising rows, and scanning the cells of a table."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels import tables
from fjlt_kernels._reference.distances import count_bits
from fjlt_kernels._staged import NOTHING, batches, smallest, sortable
from fjlt_kernels.tables import BLOCK, CODE_BLOCK, SPAN, ZERO, CodeTable, Table


def _group_norm(residuals: Tensor) -> Tensor:
    """The norm of each row's largest group."""
    squares = pad(residuals.square(), (0, -residuals.shape[1] % SPAN))
    return squares.unflatten(1, (-1, SPAN // 4, 2, 2)).sum((2, 4)).amax((1, 2)).sqrt()


def quantise(rows: Tensor, centres: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """The codes and stats of a `Table` for whole blocks of rows; `cells` names each block's."""
    residuals = rows - centres[cells].repeat_interleave(BLOCK, 0)
    peaks = residuals.abs().amax(1) / tables.ROW_PEAK
    steps = (_group_norm(residuals) / tables.ROW_NORM).maximum(peaks).clamp(min=tables.LEAST_STEP)
    codes = (residuals / steps[:, None]).round()
    errors = residuals - codes * steps[:, None]
    stats = torch.stack([residuals.norm(dim=1), steps, errors.norm(dim=1)])
    codes = (codes + ZERO).to(torch.uint8).view(len(cells), BLOCK, rows.shape[1] // 4, 4)
    stats = stats.view(3, len(cells), BLOCK)
    return codes.transpose(1, 2).contiguous(), stats.transpose(0, 1).contiguous()


def _by_cell(cells: Tensor, offsets: Tensor) -> Iterator[tuple[int, Tensor, int, int]]:
    """Each cell in use, its places in the flattened `cells`, and its range of blocks."""
    if cells.is_meta:
        return
    ordered, pairs = cells.flatten().sort()
    names, counts = ordered.unique_consecutive(return_counts=True)
    starts = offsets.tolist()
    for cell, some in zip(names.tolist(), pairs.split(counts.tolist()), strict=True):
        if cell >= 0 and starts[cell] < starts[cell + 1]:
            yield cell, some, starts[cell], starts[cell + 1]


def scan(
    queries: Tensor,
    centres: Tensor,
    table: Table,
    cells: Tensor,
    limits: Tensor,
    margin: float,
    keep: int,
) -> tuple[Tensor, Tensor]:
    """The `keep` best entries of each (query, cell) with a key within the limit, and their uppers."""
    width, probes = queries.shape[1], cells.shape[1]
    entries = queries.new_full((cells.numel(), keep), NOTHING, dtype=torch.int64)
    uppers = queries.new_full((cells.numel(), keep), inf)
    for cell, pairs, first, end in _by_cell(cells, table.offsets):
        rows = table.codes[first:end].transpose(1, 2).reshape(-1, width).float() - ZERO
        norms, steps, errors = table.stats[first:end].transpose(0, 1).flatten(1)
        positions = torch.arange(first * BLOCK, end * BLOCK, device=cells.device)
        for batch in batches(len(pairs), len(rows)):
            some = pairs[batch]
            residuals = queries[some // probes] - centres[cell]
            step = (_group_norm(residuals) / tables.QUERY_NORM).clamp(min=tables.LEAST_STEP)[
                :, None
            ]
            with torch.autocast(rows.device.type, enabled=False):
                dots = (residuals / step).round() @ rows.T  # whole numbers, exact even in TF32
            squares, error = residuals.square().sum(1, keepdim=True), step * width**0.5 / 2
            both = squares + norms.square()
            bounds = 2 * (squares.sqrt() + error) * errors + 2 * error * norms
            lowered = margin * (bounds + tables.rounding(width) * both)
            keys = both - 2 * step * steps * dots - lowered
            packed = sortable(keys.view(torch.int32)).long() << 32 | positions
            packed = packed.where(keys <= limits[some // probes, None], NOTHING)
            best, at = packed.topk(min(keep, len(rows)), largest=False)
            entries[some, : at.shape[1]] = best
            uppers[some, : at.shape[1]] = (
                (keys + 2 * lowered).gather(1, at).where(best < NOTHING, inf)
            )
    return entries.view(len(cells), probes * keep), uppers.view(len(cells), probes * keep)


def code_distance(a: Tensor, b: Tensor, kind: str) -> Tensor:
    """What each pair of bytes adds to a distance."""
    if kind == "counts":
        return torch.minimum(a - b, b - a)
    return count_bits(a ^ b) if kind == "bits" else a != b


def scan_codes(
    queries: Tensor, table: CodeTable, cells: Tensor, limits: Tensor, keep: int, kind: str
) -> Tensor:
    """The `keep` best (distance << 32 | label) of each (query, cell), within the limit."""
    width, probes = queries.shape[1], cells.shape[1]
    entries = queries.new_full((cells.numel(), keep), NOTHING, dtype=torch.int64)
    for _, pairs, first, end in _by_cell(cells, table.offsets):
        codes, labels = table.codes[first:end], table.labels.view(-1, CODE_BLOCK)[first:end]
        for slab in batches(len(codes), width * CODE_BLOCK):
            for batch in batches(len(pairs), codes[slab].numel()):
                some, names = pairs[batch], labels[slab].flatten()
                parts = code_distance(queries[some // probes, None, :, None], codes[slab], kind)
                distances = parts.sum(2, dtype=torch.int32).flatten(1)
                near = (distances <= limits[some // probes, None]) & (names >= 0)
                packed = (distances.long() << 32 | names).where(near, NOTHING)
                entries[some] = smallest(torch.cat([entries[some], packed], 1), keep, NOTHING)
    return entries.view(len(cells), probes * keep)
