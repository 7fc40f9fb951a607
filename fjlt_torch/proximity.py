"""Closest pair, furthest neighbour and clustering (Ailon and Chazelle, §5), and sampling, all in l2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import batches, widest
from fjlt_torch import _checks, _clustering
from fjlt_torch._convert import arrays, inputs, sources
from fjlt_torch._index.index import exact_index
from fjlt_torch._index.knn.clouds import check_ascending, checked_batch
from fjlt_torch._random import resolve_seed
from fjlt_torch._tracing import untraceable
from fjlt_torch.linalg import svd_lowrank

__all__ = ["closest_pair", "farthest_points", "furthest", "kmeans"]

_SHADOW = 32  # dimensions in which most pairs are ruled out
_SHELL = 1024  # rows that `furthest` compares with the queries in one product


def _as_float32(points: Tensor) -> Tensor:
    """Rows for the kernels. float64 is centred before it is rounded."""
    offset = points.mean(0) if points.dtype == torch.float64 else points.new_zeros(())
    rows = (points - offset if offset.dim() else points).float().contiguous()
    if points.dtype == torch.float64:
        _checks.finite_rows("points", rows, " once it is float32; scale the points down")
    return rows


def _gaps(a: Tensor, b: Tensor) -> Tensor:
    wide = widest(a.device)
    return (a.to(wide) - b.to(wide)).norm(dim=-1)


def _cached_batches(rows: Tensor) -> Iterator[slice]:
    """On the CPU, a batch stays in cache while it is widened to float64."""
    return batches(len(rows), (64 if rows.is_cpu else 1) * rows.shape[1])


def _gaps_to(rows: Tensor, centre: Tensor) -> Tensor:
    return torch.cat([_gaps(rows[part], centre) for part in _cached_batches(rows)])


def _lifted(rows: Tensor, centre: Tensor, factors: Tensor, last: Tensor) -> Tensor:
    """Each row less the centre, times its factor, and with one more coordinate, in float32."""
    out = rows.new_empty((len(rows), rows.shape[1] + 1), dtype=torch.float32)
    for part in _cached_batches(rows):
        out[part, :-1] = (rows[part].to(centre.dtype) - centre).mul_(factors[part, None])
    out[:, -1] = last
    return out


def _nearest_others(rows: Tensor, who: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    index = exact_index(rows.shape[1], "l2", dtype=torch.float32, device=rows.device)
    index.add(rows)
    distances, ids = index.search(rows if len(who) == len(rows) else rows[who], 2, eps=eps)
    other = (ids[:, :1] == who[:, None]).long()
    return distances.gather(1, other)[:, 0], ids.gather(1, other)[:, 0]


def _closest_among(
    points: Tensor, rows: Tensor, suspects: Tensor, reach: float
) -> tuple[Tensor, Tensor]:
    """The closest pair in float64, of a suspect and a row that is within `reach` of it in float32."""
    index = exact_index(rows.shape[1], "l2", dtype=torch.float32, device=rows.device)
    index.add(rows)
    best = (math.inf, suspects[0], suspects[0])
    done = 0
    size = 16
    while done < len(suspects) and best[0] > 0:
        batch = suspects[done : done + size]
        offsets, _, others = index.search_radius(rows[batch], reach)
        owners = batch.repeat_interleave(offsets.diff())
        for part in batches(len(others), 8 * rows.shape[1]):
            gaps = _gaps(points[owners[part]], points[others[part]])
            gap, at = gaps.masked_fill(owners[part] == others[part], math.inf).min(0)
            if gap < best[0]:
                best = (float(gap), owners[part][at], others[part][at])
        done += size
        size = max(1, min(2 * size, size * 2**22 // len(others)))
    return best[1:]


@untraceable
def closest_pair(points: Any, *, eps: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """Finds the two nearest points, and returns `distance, i, j` with `i < j`.

    Examples:
        >>> closest_pair([[0, 0], [5, 5], [9, 0], [5, 6]])
        (tensor(1.), tensor(1), tensor(3))

    Args:
        points: A matrix with one point in each row.
        eps: Allows a pair whose distance is within a factor `1 + eps` of the least, which is faster.
    """
    points = arrays.matrix("points", points, least_rows=2)
    eps = _checks.slack(eps)
    rows = _as_float32(points)
    everyone = torch.arange(len(rows), device=rows.device)
    distances = torch.full_like(rows[:, 0], math.inf)
    partners = everyone.clone()
    unsure = everyone
    # What rounding to float32 may have done to a distance.
    blur = (
        2.0**-22
        * float(_gaps(rows.abs().amax(0), rows.new_zeros(())))
        * (points.dtype == torch.float64)
    )
    if min(rows.shape) > 2 * _SHADOW:
        # An orthogonal projection only shortens distances. So a row whose shadow is far from every
        # other's is in no close pair, and the leading singular vectors cast the longest shadows.
        wide = widest(rows.device)
        sample = rows[:: -(-len(rows) // 4096)]
        centre = sample.to(wide).mean(0)
        basis = svd_lowrank(sample - centre, _SHADOW, seed=0)[2].T
        shadows = torch.cat(
            [(rows[part] - centre) @ basis for part in batches(*rows.shape)]
        ).float()
        floors, partners = _nearest_others(shadows, everyone, 0.0)
        stored = kernels.Rows(vectors=rows, ids=everyone, metric="l2")
        distances = kernels.rescore(rows, stored, partners.int()[:, None], 1).distances[:, 0]
        floors = floors * (1 - 1e-5) - 1e-6 * shadows.abs().sum(1)  # for rounding
        unsure = everyone[floors.clamp(min=0) * (1 + eps) < distances.min() + 2 * blur]
    if len(unsure):
        found, others = _nearest_others(rows, unsure, eps)
        better = found <= distances[unsure]
        distances[unsure[better]] = found[better]
        partners[unsure[better]] = others[better]
    i = distances.argmin()
    if blur:
        reach = float(distances[i]) * (1 + 1e-6) + 2 * blur
        i, j = _closest_among(points, rows, everyone[distances <= (1 + eps) * reach], reach)
        partners[i] = j
    dtype = torch.promote_types(points.dtype, torch.float32)
    return (
        _gaps(points[i], points[partners[i]]).to(dtype),
        i.minimum(partners[i]),
        i.maximum(partners[i]),
    )


@untraceable
def furthest(points: Any, queries: Any, *, eps: float = 0.0) -> tuple[Tensor, Tensor]:
    """Finds the furthest point from each query, and returns `distances, ids`.

    Examples:
        >>> furthest([[0, 0], [3, 4], [1, 0]], [[0, 0], [3, 4]])
        (tensor([5., 5.]), tensor([1, 0]))

    Points are compared in float32, so one whose distance is within about a millionth of the greatest may
    be returned in its place.

    Args:
        points: A matrix with one point in each row.
        queries: Queries of shape `(..., dim)`. The results have shape `(...)`.
        eps: Allows a point whose distance is within a factor `1 + eps` of the greatest, which is faster.
    """
    points = arrays.matrix("points", points)
    eps = _checks.slack(eps)
    shaped_queries = arrays.tensor("queries", queries, points.device).detach()
    asked = inputs.shaped("queries", shaped_queries, points.shape[1])
    _checks.finite_rows("queries", asked)
    # Any point among the rows serves as the centre, so a sample's mean will do.
    centre = points[:: -(-len(points) // _SHELL)].to(widest(points.device)).mean(0)
    radii, order = _gaps_to(points, centre).sort(descending=True, stable=True)
    reach = _gaps_to(asked, centre)
    unit = float(radii[0]) or 1.0
    # ‖q - x‖² - ‖q‖² is the product of (q, 1) and (-2x, ‖x‖²). A far query is scaled down, to fit float32.
    shrink = 1 / reach.clamp(min=unit)
    lifted = _lifted(asked, centre, shrink, unit * shrink)
    scores = torch.full_like(lifted[:, 0], -math.inf)
    ids = torch.zeros_like(reach, dtype=torch.int64)
    pending = torch.arange(len(asked), device=points.device)
    # Rows go from the outermost inwards, until the rest are too near the centre to be further.
    for shell, shell_radii in zip(order.split(_SHELL), radii.split(_SHELL), strict=True):
        rows = points.index_select(0, shell)
        rows = _lifted(
            rows, centre, torch.full_like(shell_radii, -2 / unit), (shell_radii / unit) ** 2
        )
        for who in (pending[part] for part in batches(len(pending), 4 * _SHELL)):
            with kernels.full_precision(points.device):
                products = lifted.index_select(0, who) @ rows.T
            # Finding where a maximum lies is the slower part, and inner shells seldom hold a new one.
            top = products.amax(1)
            better = (top > scores[who]).nonzero()[:, 0]
            ids[who[better]] = shell[products.index_select(0, better).max(1).indices]
            scores[who[better]] = top[better]
        # The bound on the rest and the furthest so far, both in units of 1 / shrink.
        rest, near = (
            (reach[pending] + shell_radii[-1]) * shrink[pending],
            reach[pending] * shrink[pending],
        )
        so_far = (near.square() + scores[pending] * unit * shrink[pending]).clamp(min=0).sqrt()
        pending = pending[rest > (1 + eps) * so_far]
        if not len(pending):
            break
    best = torch.cat(
        [_gaps(asked[p], points.index_select(0, ids[p])) for p in _cached_batches(asked)]
    )
    dtype = torch.promote_types(points.dtype, torch.float32)
    return best.to(dtype).view(shaped_queries.shape[:-1]), ids.view(shaped_queries.shape[:-1])


def _for_each_cloud(name: str, given: Any, numbers: Tensor) -> Tensor:
    """The values of the clouds with these ascending numbers."""
    values = arrays.tensor(name, given).to(numbers.device)
    if (values.is_floating_point() and values.numel()) or values.dtype == torch.bool:
        raise TypeError(f"{name} must be an integer, or one for each cloud, not {values.dtype}")
    if not values.dim():
        return values.long().expand_as(numbers)
    if values.dim() > 1 or (len(numbers) and not 0 <= numbers[0] <= numbers[-1] < len(values)):
        clouds = f"clouds {int(numbers[0])} to {int(numbers[-1])}" if len(numbers) else "no clouds"
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but there are {clouds}; give one number, or one for "
            "each cloud from 0 on"
        )
    return values.long()[numbers]


@untraceable
def farthest_points(points: Any, count: Any, *, batch: Any = None, start: Any = 0) -> Tensor:
    """Picks `count` points, each the farthest from all the earlier picks, and returns their positions.

    Examples:
        >>> farthest_points([[0, 0], [1, 0], [9, 0], [4, 0]], 3)
        tensor([0, 2, 3])

    The positions are int64, distinct, and in the order chosen, so any first few are a sample too. Ties go to
    the lowest position. It is exact at any width: the picks are the greedy coreset of the rows.

    Args:
        points: Of shape `(n, d)`.
        count: How many to pick. With `batch`, it is one number or one for each cloud from 0 on.
        batch: Each point's cloud, as ascending integers. The clouds' picks are concatenated, and an empty
            cloud has none.
        start: The position within each cloud of its first pick, as one number or one for each cloud.
    """
    rows = arrays.as_floats("points", arrays.tensor("points", points).detach())
    if rows.dim() != 2 or not rows.shape[1]:
        raise ValueError(f"points must have shape (n, d), not {tuple(rows.shape)}")
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32)).contiguous()
    _checks.finite_rows("points", rows)
    if batch is None:
        numbers, sizes = torch.tensor([[0], [len(rows)]], device=rows.device)
    else:
        check_ascending(
            "batch", batch := checked_batch("batch", batch, "points", len(rows), rows.device)
        )
        numbers, sizes = batch.unique_consecutive(return_counts=True)
    counts, starts = (
        _for_each_cloud("count", count, numbers),
        _for_each_cloud("start", start, numbers),
    )
    starts = starts.where(counts > 0, 0)
    for name, values, ends in ("count", counts, sizes), ("start", starts, sizes.clamp(min=1) - 1):
        if (is_wrong := (values < 0) | (values > ends)).any():
            nth = int(is_wrong.byte().argmax())
            whose = "there are" if batch is None else f"cloud {int(numbers[nth])} has"
            raise ValueError(
                f"{name} is {int(values[nth])}, but {whose} {int(sizes[nth])} points, so it must be from 0 "
                f"to {int(ends[nth])}"
            )
    if not (picks := int(counts.sum())):
        return counts.new_empty(0)
    offsets, pick_offsets = (pad(each.cumsum(0), (1, 0)) for each in (sizes, counts))
    sampling = (
        offsets,
        offsets[:-1] + starts,
        pick_offsets,
        int(sizes.max()),
        int(counts.max()),
        picks,
    )
    return kernels.farthest_points(rows, kernels.Sampling(*sampling))


def _shares(weights: Any, count: int, clusters: int) -> Tensor:
    values = arrays.tensor("weights", weights).detach().cpu().double()
    if values.shape != (count,):
        raise ValueError(f"weights has shape {tuple(values.shape)}, but there are {count:,} points")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError("weights must be finite and not negative")
    shares = (values / values.max() / (values / values.max()).sum()).float()
    if (positive := int((shares > 0).sum())) < clusters:
        raise ValueError(
            f"n_clusters is {clusters}, but only {positive} points have a positive weight"
        )
    return shares


@untraceable
def kmeans(
    points: Any,
    n_clusters: int,
    *,
    metric: str = "l2",
    weights: Any = None,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Clusters the points by k-means, and returns `centres, labels`.

    Examples:
        >>> centres, labels = kmeans([[0, 0], [0, 2], [9, 9]], 2, seed=0)
        >>> centres[labels].tolist()
        [[0.0, 1.0], [0.0, 1.0], [9.0, 9.0]]

    The centres are fitted to a sample of 256 points each, or 2,560 in all. If that leaves some points
    far from every centre, they are fitted again to a sample that favours those points, so that a rare
    cluster is not lost. A label is the number of the point's nearest centre.

    Args:
        points: A matrix. A large array, or the result of `read_vectors`, is read a piece at a time.
        n_clusters: How many centres to find.
        metric: `"l2"`, or `"cosine"` for spherical k-means, whose centres have length 1.
        weights: How many times each point counts. They must not be negative.
        seed: Fixes the sample and the starting centres.
    """
    data = sources.if_large("points", points) or arrays.matrix("points", points)
    count = _checks.integer("n_clusters", n_clusters)
    _checks.choice("metric", metric, ("l2", "cosine"))
    if count > len(data):
        raise ValueError(f"n_clusters is {count}, but there are only {len(data)} points")
    shares = None if weights is None else _shares(weights, len(data), count)
    with kernels.full_precision(data.device):
        rows = _clustering.Points(data, is_spherical=metric == "cosine")
        return _clustering.cluster(rows, count, shares, resolve_seed(seed))
