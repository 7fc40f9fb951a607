"""All the rows within a radius. The reference measures every row of the table for these."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._budgets import Radius
from fjlt_kernels._layouts import Ball, Filter, Neighbours, Rows, Table
from fjlt_kernels._tensors import batches
from fjlt_kernels.reference.rescore import rescore


def within(found: Neighbours, radius: float) -> Ball:
    inside = (found.distances <= radius) & (found.ids >= 0)
    return Ball(pad(inside.sum(1).cumsum(0), (1, 0)), found.distances[inside], found.ids[inside])


def joined(balls: list[Ball]) -> Ball:
    """The results of several batches of queries, as one."""
    offsets, distances, ids = zip(*balls, strict=True)
    counts = torch.cat([part.diff() for part in offsets])
    return Ball(pad(counts.cumsum(0), (1, 0)), torch.cat(distances), torch.cat(ids))


def range_search(
    queries: Tensor, rows: Rows, table: Table, budget: Radius, *, filter: Filter | None = None
) -> Ball:
    slots = table.own_slots()[None]
    balls = []
    for batch in batches(len(queries), slots.shape[1]):
        k = 32
        while True:
            found = rescore(queries[batch], rows, slots, k, filter=filter and filter.of(batch))
            if not ((found.distances[:, -1] <= budget.radius) & (found.ids[:, -1] >= 0)).any():
                break
            k *= 8
        balls.append(within(found, budget.radius))
    return joined(balls)
