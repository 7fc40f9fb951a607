"""Exact l2 search in few dimensions, in a k-d tree whose leaves and nodes are runs of one order.

The reference searches measure every point. A backend may put the points in any order, since the results do
not depend on it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._layouts import FAN, LEAF, RESCORED, Ball, Filter, Neighbours, Rows, Tree
from fjlt_kernels._tensors import batches, nearest_by_id
from fjlt_kernels.reference.balls import joined, within
from fjlt_kernels.reference.rescore import admitted, distance

_PARTS = 4  # into which one sort divides a node


def _in_runs(values: Tensor, size: int) -> Tensor:
    """As (runs, size, ...), where the last value fills the last run."""
    filler = values[-1:].expand(-len(values) % size, *values.shape[1:])
    return (torch.cat([values, filler]) if len(filler) else values).unflatten(0, (-1, size))


def spatial_order(points: Tensor, clouds: Tensor | None) -> Tensor:
    count, size = len(points), LEAF
    order = torch.arange(count, device=points.device)
    while size < count:
        size *= _PARTS
    # Above each coordinate, a key has the place where its cloud starts. The filler's key is the greatest.
    tops = torch.zeros_like(order) if clouds is None else torch.searchsorted(clouds, clouds) << 32
    tops = pad(tops, (0, size - count), value=count << 32)
    while size > LEAF:
        run = min(size, count)
        nodes = _in_runs(points[order], run)
        low, high = nodes.aminmax(dim=1, keepdim=True)
        axes = (high - low).argmax(2, keepdim=True).expand(-1, run, 1)
        keys = (nodes - low).gather(2, axes).float().view(torch.int32).flatten() & 2**31 - 1
        places = (tops[: len(keys)] + keys).view(-1, run).argsort(dim=1, stable=True)
        order = _in_runs(order, run).gather(1, places).flatten()[:count]
        size //= _PARTS
    return order.int()


def tree_of(points: Tensor, slots: Tensor, ids: Tensor) -> Tree:
    """For at least one point. All three are in the spatial order."""
    leaves = _in_runs(points, LEAF).transpose(1, 2).contiguous()
    low, high, least = leaves.amin(2), leaves.amax(2), _in_runs(ids, LEAF).amin(1)
    boxes: list[Tensor] = []
    least_ids = []
    while not boxes or len(low) > 1:
        low, high, least = (_in_runs(part, FAN) for part in (low, high, least))
        boxes.append(torch.stack([low, high], 1).transpose(2, 3))
        least_ids.append(least)
        low, high, least = low.amin(1), high.amax(1), least.amin(1)
    return Tree(leaves, slots, ids, torch.cat(boxes).contiguous(), torch.cat(least_ids))


def _measured(
    queries: Tensor,
    rows: Rows,
    tree: Tree,
    radius: float,
    spans: Tensor | None,
    filter: Filter | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each batch of queries, the distances and ids of all the points, where -1 marks those barred."""
    points = tree.points.transpose(1, 2).flatten(0, 1)[: len(tree.ids)]
    places = torch.arange(len(points), device=points.device)
    for batch in batches(len(queries), 4 * points.numel() + 16 * len(points)):
        own = queries[batch, None]
        distances = distance(own, points, "l2").to(points.dtype)
        is_wanted = (distances <= radius) & own.isfinite().all(2)
        is_wanted &= admitted(rows, filter and filter.of(batch), tree.slots.expand_as(distances))
        if spans is not None:
            is_wanted &= (places >= spans[batch, :1]) & (places < spans[batch, 1:])
        yield distances, tree.ids.where(is_wanted, -1)


def search_tree(
    queries: Tensor,
    rows: Rows,
    tree: Tree,
    k: int,
    *,
    radius: float = math.inf,
    spans: Tensor | None = None,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Neighbours:
    if work is not None:
        work[:, RESCORED] += len(tree.ids)
    parts = [
        nearest_by_id(*each, k) for each in _measured(queries, rows, tree, radius, spans, filter)
    ]
    return Neighbours(*map(torch.cat, zip(*parts, strict=True)))


def range_search_tree(
    queries: Tensor, rows: Rows, tree: Tree, radius: float, *, filter: Filter | None = None
) -> Ball:
    every = _measured(queries, rows, tree, radius, None, filter)
    return joined([within(nearest_by_id(*each, len(tree.ids)), radius) for each in every])
