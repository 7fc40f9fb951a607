"""Graphs and samples of point clouds, with the signatures and the results of `torch_cluster`.

Every function takes points of shape `(n, d)`, and an optional `batch` of ascending integers that gives each
point's cloud. The searches are exact, neighbours come nearest first, and ties go to the lowest position.
`num_workers` and `batch_size` are accepted and have no effect: torch's number of threads is used.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_torch import _checks, proximity
from fjlt_torch._index.knn import knn as _nearest
from fjlt_torch._index.knn.clouds import check_ascending, checked_batch
from fjlt_torch._tracing import untraceable

__all__ = ["fps", "knn", "knn_graph", "nearest", "radius", "radius_graph"]

_FLOWS = ("source_to_target", "target_to_source")
_FIRST_WIDTH = 64  # of a radius search, so that a huge `max_num_neighbors` costs no memory


def _rows(points: Tensor) -> Tensor:
    return points.detach()[:, None] if points.dim() == 1 else points.detach()


def _clouds(x: Tensor, y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None) -> dict[str, Any]:
    """Points with no batch are all in cloud 0."""
    if batch_x is None and batch_y is None:
        return {}
    return {
        name: torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
        if batch is None
        else batch
        for name, rows, batch in (("batch", x, batch_x), ("query_batch", y, batch_y))
    }


def _edges(ids: Tensor) -> Tensor:
    places = (ids.flatten() >= 0).nonzero()[:, 0]
    return torch.stack([places // ids.shape[1], ids.flatten().index_select(0, places)])


def _selves(x: Tensor, loop: bool) -> Tensor | None:
    return None if loop else torch.arange(len(x), device=x.device)[:, None]


def _directed(edges: Tensor, flow: str) -> Tensor:
    _checks.choice("flow", flow, _FLOWS)
    return edges.flip(0) if flow == _FLOWS[0] else edges


def _knn(
    x: Tensor, y: Tensor, k: int, clouds: dict[str, Any], cosine: bool, exclude: Tensor | None
) -> Tensor:
    if not _checks.integer("k", k, 0) or not x.numel() or not y.numel():
        return x.new_empty((2, 0), dtype=torch.int64)
    metric = "cosine" if cosine else "l2"
    return _edges(
        _nearest(_rows(y), _rows(x), min(k, len(x)), metric, exclude=exclude, **clouds).ids
    )


def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """The `k` nearest points of `x` to each point of `y`, as `(2, edges)`: positions in `y`, then in `x`.

    Examples:
        >>> knn(torch.tensor([0.0, 1.0, 5.0]), torch.tensor([4.0]), 2)
        tensor([[0, 0],
                [2, 1]])

    Args:
        x: The points to search.
        y: The queries.
        k: How many neighbours each query gets, if its cloud has so many.
        batch_x: The cloud of each point of `x`.
        batch_y: The cloud of each point of `y`.
        cosine: Whether to use the cosine distance in place of the Euclidean.
        num_workers: Ignored.
        batch_size: Ignored.
    """
    return _knn(x, y, k, _clouds(x, y, batch_x, batch_y), cosine, None)


def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """The `edge_index` that joins each point to its `k` nearest.

    Examples:
        >>> knn_graph(torch.tensor([0.0, 1.0, 5.0]), 1)
        tensor([[1, 0, 1],
                [0, 1, 2]])

    Args:
        x: The points.
        k: How many neighbours each point gets, if its cloud has so many.
        batch: The cloud of each point.
        loop: Whether a point may be one of its own `k`.
        flow: With `"source_to_target"` the neighbours are the first row, and with `"target_to_source"`
            the second.
        cosine: Whether to use the cosine distance in place of the Euclidean.
        num_workers: Ignored.
        batch_size: Ignored.
    """
    return _directed(_knn(x, x, k, _clouds(x, x, batch, batch), cosine, _selves(x, loop)), flow)


@untraceable
def _within(
    x: Tensor, y: Tensor, r: float, clouds: dict[str, Any], most: int, exclude: Tensor | None
) -> Tensor:
    r = _checks.real("r", r, 0, math.inf, "[]")
    most = min(_checks.integer("max_num_neighbors", most, 0), len(x))
    if not r or not most or not x.numel() or not y.numel():
        return x.new_empty((2, 0), dtype=torch.int64)
    limit = torch.tensor(
        r, dtype=torch.promote_types(torch.result_type(x, y), torch.float32), device="cpu"
    )
    below = float(limit.nextafter(limit.new_zeros(())))
    x, y, k, parts = _rows(x), _rows(y), min(most, _FIRST_WIDTH), []
    numbers = torch.arange(len(y), device=y.device)
    while True:
        ids = _nearest(y, x, k, radius=below, exclude=exclude, **clouds).ids
        is_cut = (ids[:, -1] >= 0) & (k < most)
        ids.index_fill_(0, is_cut.nonzero()[:, 0], -1)
        parts.append(edges := _edges(ids))
        if len(parts) > 1:
            edges[0] = numbers[edges[0]]
        if not len(numbers := numbers[is_cut]):
            break
        y, exclude, k = y[is_cut], None if exclude is None else exclude[is_cut], min(most, 4 * k)
        clouds = clouds and clouds | {
            "query_batch": torch.as_tensor(clouds["query_batch"], device=y.device)[is_cut]
        }
    if len(parts) == 1:
        return edges
    edges = torch.cat(parts, 1)
    return edges[:, edges[0].argsort(stable=True)]


def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int = 32,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """The points of `x` that are nearer than `r` to each point of `y`, laid out as by `knn`.

    Examples:
        >>> radius(torch.tensor([0.0, 1.0, 5.0]), torch.tensor([2.0]), 2.5)
        tensor([[0, 0],
                [1, 0]])

    Args:
        x: The points to search.
        y: The queries.
        r: The radius. A point at exactly this distance is left out.
        batch_x: The cloud of each point of `x`.
        batch_y: The cloud of each point of `y`.
        max_num_neighbors: The most that a query gets. It gets the nearest, where `torch_cluster` gives any.
        num_workers: Ignored.
        batch_size: Ignored.
    """
    return _within(x, y, r, _clouds(x, y, batch_x, batch_y), max_num_neighbors, None)


def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int = 32,
    flow: str = "source_to_target",
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """The `edge_index` that joins each point to those that are nearer than `r`.

    Examples:
        >>> radius_graph(torch.tensor([0.0, 1.0, 5.0]), 2.0)
        tensor([[1, 0],
                [0, 1]])

    Args:
        x: The points.
        r: The radius. A point at exactly this distance is left out.
        batch: The cloud of each point.
        loop: Whether a point is its own neighbour.
        max_num_neighbors: The most that a point gets. It gets the nearest.
        flow: As in `knn_graph`.
        num_workers: Ignored.
        batch_size: Ignored.
    """
    clouds = _clouds(x, x, batch, batch)
    return _directed(_within(x, x, r, clouds, max_num_neighbors, _selves(x, loop)), flow)


def nearest(
    x: Tensor, y: Tensor, batch_x: Tensor | None = None, batch_y: Tensor | None = None
) -> Tensor:
    """For each point of `x`, the position of the nearest point of `y`.

    Examples:
        >>> nearest(torch.tensor([0.0, 1.0, 5.0]), torch.tensor([4.0, 0.0]))
        tensor([1, 1, 0])

    Args:
        x: The queries.
        y: The points to search.
        batch_x: The cloud of each point of `x`.
        batch_y: The cloud of each point of `y`.

    Raises:
        ValueError: If a point of `x` is not finite, or has no point of `y` in its cloud.
    """
    ids = _nearest(_rows(x), _rows(y), 1, **_clouds(y, x, batch_y, batch_x)).ids[:, 0]
    if (is_alone := ids < 0).any():
        raise ValueError(
            f"row {int(is_alone.byte().argmax())} of x is not finite, or y has no point in its cloud"
        )
    return ids


@untraceable
def fps(
    src: Tensor,
    batch: Tensor | None = None,
    ratio: Tensor | float | None = None,
    random_start: bool = True,
    batch_size: int | None = None,
    ptr: Tensor | list[int] | None = None,
) -> Tensor:
    """The positions of a share of each cloud's points, by farthest-point sampling.

    Examples:
        >>> fps(torch.tensor([0.0, 1.0, 5.0, 2.0]), ratio=0.5, random_start=False)
        tensor([0, 2])

    Args:
        src: The points.
        batch: The cloud of each point.
        ratio: The share to pick, or one for each cloud. It is 0.5 by default. The product with a cloud's size
            is taken in the points' precision, or in float32 if that is lower, and is rounded up.
        random_start: Whether torch's generator chooses each cloud's first pick, or it is the first point.
        batch_size: Ignored.
        ptr: Where each cloud starts, and where the last ends, in place of `batch`.
    """
    points = src.detach().flatten(1) if src.dim() > 1 else _rows(src)
    if ptr is not None:
        sizes = torch.as_tensor(ptr, device=src.device).diff()
        if not len(sizes) or ptr[0] != 0 or ptr[-1] != len(src) or (sizes < 0).any():
            raise ValueError(f"ptr must ascend from 0 to the {len(src)} points of src")
        batch = torch.repeat_interleave(sizes)
    elif batch is not None:
        check_ascending(
            "batch", batch := checked_batch("batch", batch, "points", len(src), src.device)
        )
        sizes = batch.bincount()
    else:
        sizes = torch.tensor([len(src)], device=src.device)
    dtype = torch.promote_types(src.dtype, torch.float32)
    shares = torch.as_tensor(
        0.5 if ratio is None else ratio, dtype=dtype, device=src.device
    ).flatten()
    if len(shares) not in (1, len(sizes)) or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(
            f"ratio must be from 0 to 1, and be one number or one for each of {len(sizes)} clouds"
        )
    counts, starts = (sizes.float() * shares).ceil().long().minimum(sizes), torch.zeros_like(sizes)
    if random_start:
        starts = torch.randint(2**62, sizes.shape, device=src.device) % sizes.clamp(min=1)
    return proximity.farthest_points(points, counts, batch=batch, start=starts)
