"""Exact nearest neighbours between two sets of points, with no index to keep."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import MOST_TREE_WIDTH, Neighbours
from fjlt_torch import _checks, _tracing
from fjlt_torch._convert import arrays, id_filters, sources
from fjlt_torch._convert.ids import refuse_mask
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.arguments import checked_k
from fjlt_torch._index.knn.clouds import checked_batch
from fjlt_torch._index.knn.operator import check_lengths
from fjlt_torch._index.metrics import INDEXED, METRICS
from fjlt_torch._index.searches import needs_gradients, with_gradients
from fjlt_torch._progress import progress_bar


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, wanted) for size, wanted in pairs)


def _checked_lengths(lengths: Any, batch: tuple[int, ...], device: torch.device) -> Tensor | None:
    if lengths is None:
        return None
    if not isinstance(lengths, Tensor):
        lengths = arrays.tensor("lengths", lengths)
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, not {lengths.dtype}")
    if not _fits(lengths.shape, batch):
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)}, but the batch has shape {batch}; give one length "
            "for each set of points"
        )
    return lengths.to(device, torch.int64)


def _checked_exclusions(
    exclude: Any, queries: tuple[int, ...], points: int, device: torch.device
) -> Tensor | None:
    """For queries of this batch shape, and so many points in a set. The operator checks a tensor's values."""
    if exclude is None:
        return None
    if not isinstance(exclude, Tensor) or exclude.layout is not torch.strided:
        positions = id_filters.IdSpace(points, points, lambda: torch.arange(points, device="cpu"))
        parsed = id_filters.parse("exclude", exclude, device)
        exclude = id_filters.as_tensor(id_filters.resolved("exclude", parsed, positions, device))
    if exclude.is_floating_point() and exclude.numel():
        raise TypeError(f"exclude must hold positions or be a bool mask, not {exclude.dtype}")
    is_mask = exclude.dtype == torch.bool
    exclude = torch.atleast_1d(exclude.to(device, torch.bool if is_mask else torch.int64))
    if (is_mask and exclude.shape[-1] != points) or not _fits(exclude.shape[:-1], queries):
        raise ValueError(
            f"exclude has shape {tuple(exclude.shape)}, but must broadcast to {queries} followed by any "
            f"number of positions, or by a mask of length {points}"
        )
    return exclude


def _checked_clouds(
    queries: Tensor, points: Tensor, batch: Any, query_batch: Any, lengths: Any
) -> dict[str, Tensor]:
    if batch is None or query_batch is None:
        raise ValueError("give both batch and query_batch, so that each query knows its cloud")
    if queries.dim() != 2 or points.dim() != 2 or lengths is not None:
        raise ValueError(
            f"with a batch, the queries and the points must be matrices with no lengths, but their shapes "
            f"are {tuple(queries.shape)} and {tuple(points.shape)}"
        )
    return {
        "clouds": checked_batch("batch", batch, "points", points.shape[0], points.device),
        "query_clouds": checked_batch(
            "query_batch", query_batch, "queries", queries.shape[0], points.device
        ),
    }


def _to_read_in_pieces(points: Any, metric: str) -> Source | None:
    """Narrow points in memory are searched whole, since a tree of each piece would see every query."""
    source = sources.if_large("points", points)
    is_whole = (
        source
        and metric == "l2"
        and source.shape[1] <= MOST_TREE_WIDTH
        and type(points) is np.ndarray
    )
    return None if is_whole else source


def _nearer(earlier: Neighbours, later: Neighbours, k: int) -> Neighbours:
    """The sort is stable, so ties go by position."""
    distances, ids = (torch.cat(pair, -1) for pair in zip(earlier, later, strict=True))
    order = distances.where(ids >= 0, math.nan).argsort(dim=-1, stable=True)[..., :k]
    return Neighbours(distances.gather(-1, order), ids.gather(-1, order))


@_tracing.untraceable
def _in_pieces(
    queries: Tensor,
    source: Source,
    k: int,
    metric: str,
    lengths: Any,
    exclude: Any,
    radius: float | None,
) -> Neighbours:
    lengths = _checked_lengths(lengths, tuple(queries.shape[:-2]), queries.device)
    exclude = _checked_exclusions(exclude, tuple(queries.shape[:-1]), len(source), queries.device)
    check_lengths(lengths, len(source))
    if exclude is not None and exclude.dtype is not torch.bool:
        refuse_mask("exclude", exclude, [len(source)])
    best = None
    with progress_bar("finding neighbours", len(source)) as progress:
        for rows in source.slices():
            piece = source.piece(rows).to(queries.device)
            filters: dict[str, Any] = {}
            if lengths is not None:
                filters["lengths"] = (lengths - rows.start).clamp(0, len(piece))
            if exclude is not None:
                filters["exclude"] = (
                    exclude[..., rows] if exclude.dtype == torch.bool else exclude - rows.start
                )
            with sources.numbered_from(rows.start):
                distances, ids = knn(queries.detach(), piece, k, metric, radius=radius, **filters)
            found = Neighbours(distances, ids.where(ids < 0, ids + rows.start))
            best = found if best is None else _nearer(best, found, k)
            progress.update(len(piece))
    assert best is not None
    distances, ids = best
    if needs_gradients(queries) and (ids >= 0).any():
        distinct, places = ids.where(ids >= 0, ids.max()).unique(return_inverse=True)
        vectors = source.take(distinct).to(ids.device)[places]
        distances = with_gradients(queries, vectors, distances, ids, metric)
    return Neighbours(distances, ids)


def _check_shapes(queries: Tensor, points: Tensor, metric: str) -> None:
    if min(queries.dim(), points.dim()) < 2 or queries.shape[-1] != points.shape[-1]:
        raise ValueError(
            f"queries have shape {tuple(queries.shape)} and points {tuple(points.shape)}, but they must be "
            "(..., m, d) and (..., n, d)"
        )
    is_packed = METRICS[metric].is_binary and points.dtype != torch.bool
    most = METRICS[metric].most_dim // (8 if is_packed else 1)
    if not 0 < points.shape[-1] <= most:
        raise ValueError(
            f"the points have width {points.shape[-1]}, but it must be from 1 to the limit of {most:,}"
        )
    sizes = zip(queries.shape[-3::-1], points.shape[-3::-1], strict=False)
    if any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            f"the batch shapes {tuple(queries.shape[:-2])} and {tuple(points.shape[:-2])} do not broadcast"
        )


def _gathered(points: Tensor, ids: Tensor) -> Tensor:
    """Of shape `(*ids.shape, d)`."""
    batch = ids.shape[:-2]
    places = ids.clamp(min=0).flatten(-2)[..., None].expand(*batch, -1, points.shape[-1])
    return points.expand(*batch, -1, -1).gather(-2, places).unflatten(-2, ids.shape[-2:])


def knn(
    queries: Any,
    points: Any,
    k: int,
    metric: str = "l2",
    *,
    lengths: Any = None,
    exclude: Any = None,
    batch: Any = None,
    query_batch: Any = None,
    radius: float | None = None,
) -> Neighbours:
    """The exact `k` nearest `points` to each of the `queries`, with ties by position.

    Examples:
        >>> knn([[0, 0], [4, 4]], [[3, 4], [1, 0], [9, 9]], 2)
        Neighbours(distances=tensor([[1., 5.],
                [1., 5.]]), ids=tensor([[1, 0],
                [0, 1]]))

    Use it in place of an `Index` for points that are searched only once or twice. It never makes a matrix
    of all the distances. The distances are float32, or float64 for such input, and are differentiable in
    both inputs. Results are padded with `inf` and `-1` where fewer than `k` points are eligible.

    Args:
        queries: Of shape `(..., m, d)`.
        points: Of shape `(..., n, d)`. The batch dimensions broadcast, and the results are `(..., m, k)`.
            A large array, or the result of `read_vectors`, is read a piece at a time.
        k: How many neighbours to return.
        metric: `"l2"`, `"l1"`, `"cosine"`, `"ip"` or `"hamming"`.
        lengths: The number of points in each set of the batch, of shape `(...)`. Points past it are
            ignored, whatever they hold.
        exclude: Positions not to return. Give one collection for all the queries, or one for each, of
            shape `(..., m, any number)` and padded with -1. A bool mask over the points works too.
        batch: For clouds of different sizes that lie one after another in `(n, d)` points: the cloud of each
            point, as ascending integers. The ids are still positions in `points`.
        query_batch: The cloud of each query, which sees no other. It is not needed if `queries` is `points`.
        radius: If given, neighbours at a greater distance are left out.
    """
    k = checked_k(k)
    _checks.choice("metric", metric, (*INDEXED, "l1"))
    if radius is not None:
        radius = _checks.real("radius", radius, -math.inf if metric == "ip" else 0, math.inf, "[]")
    query_batch = batch if query_batch is None and queries is points else query_batch
    is_ragged = batch is not None or query_batch is not None
    if (
        not isinstance(points, Tensor)
        and not is_ragged
        and (source := _to_read_in_pieces(points, metric))
    ):
        queries = arrays.tensor("queries", queries)
        return _in_pieces(queries, source, k, metric, lengths, exclude, radius)
    queries, points = (
        x if isinstance(x, Tensor) and torch.compiler.is_compiling() else arrays.tensor(name, x)
        for name, x in (("queries", queries), ("points", points))
    )
    _checks.same_device("queries", queries, points.device, "points")
    _check_shapes(queries, points, metric)
    filters: dict[str, Any] = {} if radius is None else {"radius": radius}
    if is_ragged:
        filters |= _checked_clouds(queries, points, batch, query_batch, lengths)
    if lengths is not None or exclude is not None:
        sets = tuple(torch.broadcast_shapes(queries.shape[:-2], points.shape[:-2]))
        filters["lengths"] = _checked_lengths(lengths, sets, points.device)
        filters["exclude"] = _checked_exclusions(
            exclude, (*sets, queries.shape[-2]), points.shape[-2], points.device
        )
    distances, ids = torch.ops.fjlt_torch.knn(
        queries.detach(), points.detach(), k, metric, **filters
    )
    is_differentiated = (
        needs_gradients(queries) or needs_gradients(points) or _tracing.is_transformed()
    )
    if is_differentiated and not METRICS[metric].is_binary and points.shape[-2]:
        vectors = _gathered(points, ids)
        if lengths is not None:
            vectors = vectors.where(ids[..., None] >= 0, 0)
        distances = with_gradients(queries, vectors, distances, ids, metric)
    return Neighbours(distances, ids)
