"""Ragged batches: clouds that lie one after another, with a cloud's number for each point and query."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import Neighbours, traits
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._index import costs
from fjlt_torch._index.knn.point_sets import PointSets, nearest, tree_search
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.search import results


def checked_batch(name: str, batch: Any, rows: str, count: int, device: torch.device) -> Tensor:
    """As int64 on the device. `check_ascending` looks at the values."""
    if not isinstance(batch, Tensor):
        batch = arrays.tensor(name, batch)
    if (batch.is_floating_point() and batch.numel()) or batch.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, not {batch.dtype}")
    if batch.shape != (count,):
        raise ValueError(
            f"{name} has shape {tuple(batch.shape)}, but there are {count} {rows}; give the number of the "
            "cloud that each belongs to"
        )
    return batch.to(device, torch.int64).contiguous()


def check_ascending(name: str, batch: Tensor) -> None:
    if (falls := batch[1:] < batch[:-1]).any():
        place = int(falls.byte().argmax()) + 1
        raise ValueError(
            f"{name} is not sorted: it falls from {int(batch[place - 1])} to {int(batch[place])} at position "
            f"{place}; put each cloud's rows together, in the order of {name}.argsort(stable=True)"
        )


def _padded(firsts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of some runs as a matrix, filled with each one's last, and which are its own."""
    places = torch.arange(int(sizes.max()), device=sizes.device)
    return firsts[:, None] + places.minimum(sizes[:, None] - 1), places < sizes[:, None]


def _by_size(
    problem: PointSets, spans: Tensor, query_batch: Tensor, k: int, metric: Metric
) -> Neighbours:
    """Clouds whose sizes are within a factor of 2 are padded, and searched together."""
    (queries,), (points,), exclude = problem.queries, problem.points, problem.exclude
    ids = spans.new_full((len(queries), k), -1)
    distances = torch.full_like(
        ids, math.inf, dtype=torch.promote_types(points.dtype, torch.float32)
    )
    asking = query_batch.unique_consecutive(return_counts=True)[1]
    first_queries = asking.cumsum(0) - asking
    firsts, sizes = spans[first_queries, 0], spans[first_queries].diff()[:, 0]
    kinds = (sizes.float().frexp().exponent * 64 + asking.float().frexp().exponent).where(
        sizes > 0, 0
    )
    for kind in kinds[kinds > 0].unique().tolist():
        chosen = (kinds == kind).nonzero()[:, 0]
        places, present = _padded(firsts[chosen], sizes[chosen])
        numbers, is_asked = _padded(first_queries[chosen], asking[chosen])
        offsets, barred = firsts[chosen, None, None], None
        if problem.present is not None:
            present &= problem.present[0, places]
        if exclude is not None and exclude.dtype == torch.bool:
            barred = exclude[0, numbers[..., None], places[:, None]]
        elif exclude is not None:
            barred = exclude[0, numbers] - offsets
        most = min(k, places.shape[1])
        found = nearest(PointSets(queries[numbers], points[places], present, barred), most, metric)
        near, local = (part.view(*numbers.shape, most) for part in found)
        distances[numbers[is_asked], :most] = near[is_asked]
        ids[numbers[is_asked], :most] = local.where(local < 0, local + offsets)[is_asked]
    return Neighbours(distances, ids)


def nearest_in_clouds(
    problem: PointSets, batch: Tensor, query_batch: Tensor, k: int, metric: Metric, radius: float
) -> Neighbours:
    """For one set of points, which `batch` divides."""
    (queries,), (points,) = problem[:2]

    def check() -> None:
        is_sound = (
            (batch.diff() >= 0).all() & (query_batch.diff() >= 0).all() & points.sum().isfinite()
        )
        if not is_sound.is_meta and not is_sound:
            check_ascending("batch", batch)
            check_ascending("query_batch", query_batch)
            _checks.finite_rows("points", points)

    spans = torch.stack(
        [torch.searchsorted(batch, query_batch, right=end) for end in (False, True)], 1
    )
    if metric.name != "l2" or not costs.suits_a_tree(traits(points.device), points.shape[1]):
        check()
        return results.cut_at(_by_size(problem, spans, query_batch, k, metric), radius)
    if points.is_cpu:
        check()
    found = tree_search(problem, batch)(queries.contiguous(), k=k, radius=radius, spans=spans.int())
    if not points.is_cpu:  # A GPU's one wait comes once all the work is queued.
        check()
    return found
