"""Searching a table. The reference measures all of its rows, which keeps any promise."""

from __future__ import annotations

import math

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels._layouts import (
    BLOCK,
    IP_SIGMAS,
    Ball,
    Filter,
    Neighbours,
    Rows,
    SearchParams,
    Table,
)
from fjlt_kernels._tensors import batches
from fjlt_kernels.reference import probe_rule
from fjlt_kernels.reference.assign import squared_distances
from fjlt_kernels.reference.decode import vectors_at
from fjlt_kernels.reference.precondition import precondition
from fjlt_kernels.reference.rescore import admitted, distance, rescore


def _own_slots(table: Table) -> Tensor:
    """The table's slots without the copies, as a row."""
    copies = 0 if table.lists is None else len(table.lists.homes)
    return table.slots[None, : len(table.slots) - copies]


def search(
    queries: Tensor,
    rows: Rows,
    table: Table,
    params: SearchParams,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
) -> tuple[Neighbours, None]:
    slots = _own_slots(table).view(table.groups, -1)
    if table.groups > 1:
        slots = slots.repeat_interleave(len(queries) // table.groups, 0)
    return rescore(queries, rows, slots, k, filter=filter, known=known, pending=pending), None


def within(found: Neighbours, radius: float) -> Ball:
    inside = (found.distances <= radius) & (found.ids >= 0)
    return Ball(pad(inside.sum(1).cumsum(0), (1, 0)), found.distances[inside], found.ids[inside])


def joined(balls: list[Ball]) -> Ball:
    """The results of several batches of queries, as one."""
    offsets, distances, ids = zip(*balls, strict=True)
    counts = torch.cat([part.diff() for part in offsets])
    return Ball(pad(counts.cumsum(0), (1, 0)), torch.cat(distances), torch.cat(ids))


def range_search(
    queries: Tensor, rows: Rows, table: Table, radius: float, *, filter: Filter | None = None
) -> Ball:
    slots = _own_slots(table)
    balls = []
    for batch in batches(len(queries), slots.shape[1]):
        k = 32
        while True:
            found = rescore(queries[batch], rows, slots, k, filter=filter and filter.of(batch))
            if not ((found.distances[:, -1] <= radius) & (found.ids[:, -1] >= 0)).any():
                break
            k *= 8
        balls.append(within(found, radius))
    return joined(balls)


def _keys(queries: Tensor, points: Tensor, metric: str) -> Tensor:
    if metric == "hamming":
        return distance(queries[:, None], points, metric).float()
    if metric == "ip":
        return (-2 * queries.double() @ points.double().T).float()
    return squared_distances(queries, points)


def probe_features(
    queries: Tensor, rows: Rows, table: Table, params: SearchParams, *, filter: Filter | None = None
) -> Tensor:
    """From true keys, where the other backends have estimates."""
    lists = table.lists
    assert lists is not None
    slots = _own_slots(table)
    points = vectors_at(rows, slots[0].clamp(min=0))
    if table.for_rows is not None and table.for_queries is not None:
        points = precondition(points, table.for_rows)
        queries = precondition(queries, table.for_queries)
    block = table.codes.shape[-1] if rows.metric == "hamming" else BLOCK
    owners = torch.repeat_interleave(lists.offsets[: len(lists.sizes) + 1].diff() * block)
    parts = []
    for batch in batches(
        len(queries), len(points) * (points.shape[1] if rows.metric == "hamming" else 1)
    ):
        asked = queries[batch]
        keys = _keys(asked, lists.centres.points, rows.metric).masked_fill(lists.sizes <= 0, inf)
        lengths = asked.norm(dim=1) if rows.metric == "ip" else None
        if lengths is not None:
            keys -= (
                2 * IP_SIGMAS / math.sqrt(asked.shape[1]) * lengths[:, None] * lists.spreads.sqrt()
            )
        order = keys.argsort(dim=1, stable=True)
        sizes = lists.sizes[order]
        first = (sizes.cumsum(1) - sizes < params.first_rows) & (sizes > 0)
        first = torch.empty_like(first).scatter_(1, order, first)
        seen = first[:, owners] & admitted(rows, filter and filter.of(batch), slots)
        row_keys = _keys(asked, points, rows.metric).masked_fill(~seen, inf)
        radii = row_keys.topk(params.rank, largest=False).values[:, -1]
        parts.append(probe_rule.features(keys, lists.spreads, radii, first.sum(1), lengths))
    return torch.cat(parts)
