"""Queries that are sets: reading them, their true distances to stored sets, and the gradients of those."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch._convert import arrays, inputs
from fjlt_torch._index.arguments import checked_queries
from fjlt_torch._index.rows.store import Store

_USUAL_PEAKS = 1e-12, 1e12  # between which float32 holds sums of squares


class Queries(NamedTuple):
    points: Tensor  # (queries, most points, dim), with zeros past each length
    lengths: Tensor  # int64

    def of(self, some: slice | Tensor) -> Queries:
        return Queries(self.points[some], self.lengths[some])

    @property
    def present(self) -> Tensor:
        return (
            torch.arange(self.points.shape[1], device=self.lengths.device) < self.lengths[:, None]
        )


def read_queries(
    queries: Any, lengths: Any, dim: int, store: Store
) -> tuple[Queries, tuple[int, ...]]:
    """The queries as they were given, and the shape of their batch."""
    device = store.device
    if isinstance(queries, list | tuple) and all(
        arrays.tensor("queries", q).dim() == 2 for q in queries[:1]
    ):
        if lengths is not None:
            raise ValueError(
                "lengths goes with a padded tensor; a list of matrices has its own lengths"
            )
        each = [arrays.tensor("queries", matrix, device) for matrix in queries]
        for number, matrix in enumerate(each):
            if matrix.dim() != 2:
                raise ValueError(
                    f"query {number} has shape {tuple(matrix.shape)}, not (points, {dim})"
                )
            inputs.shaped(f"the points of query {number}", matrix, each[0].shape[1])
        lengths, points = list(map(len, each)), store.vectors.new_zeros((0, 1, dim))
        if each:
            points = pad_sequence(
                list(arrays.joined("queries", each).split(lengths)), batch_first=True
            )
    else:
        points = arrays.tensor("queries", queries, device)
    if points.dim() < 2:
        raise ValueError(
            f"queries have shape {tuple(points.shape)}, but must be (..., points, {dim})"
        )
    shape, most = tuple(points.shape[:-2]), points.shape[-2]
    counts = torch.full(shape, most) if lengths is None else arrays.tensor("lengths", lengths)
    if (counts.is_floating_point() and counts.numel()) or counts.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, not {counts.dtype}")
    if counts.shape != shape or ((counts < 1) | (counts > most)).any():
        raise ValueError(
            f"each query needs a length from 1 to its {most} points, and lengths must have shape {shape}"
        )
    found = Queries(
        points.reshape(-1, *points.shape[-2:]), counts.to(device, torch.int64).flatten()
    )
    return found._replace(
        points=found.points.where(found.present[..., None], points.new_zeros(()))
    ), shape


def checked(queries: Queries, dim: int, store: Store) -> Queries:
    rows = checked_queries(store, dim, queries.points)
    return queries._replace(points=rows.view(*queries.points.shape[:2], rows.shape[1]))


def _unit(rows: Tensor) -> Tensor:
    rows = rows.to(kernels.widest(rows.device))
    norms = rows.norm(dim=-1, keepdim=True)
    return rows / norms.where(norms > 0, 1)


def as_stored(queries: Queries, store: Store) -> Tensor:
    """The points as the kernels take them."""
    points = queries.points.flatten(0, 1)
    points = store.transformed(_unit(points).float() if store.metric.normalises else points)
    return points.view_as(queries.points).contiguous()


def rounding_errors(queries: Queries, store: Store) -> Tensor:
    """How far each query's distances from `kernels.set_distances` may be from the true ones, beside a share
    of `kernels.rounding`. It is infinite where float32 might overflow, or there is no such kernel."""
    if store.metric.is_binary:
        return torch.full_like(queries.lengths, math.inf, dtype=torch.float32)
    norms, (least, most) = as_stored(queries, store).norm(dim=2).sum(1), _USUAL_PEAKS
    longest, share = store.extent.peak * store.dim**0.5, kernels.rounding(store.dim)
    if store.metric.normalises:
        errors = queries.lengths * share
    elif store.metric.is_inner_product:
        errors = norms * (longest * share)
    else:
        is_moved = (
            store.packing is not None or queries.points.dtype is torch.float64 or store.is_wide
        )
        errors = (norms + queries.lengths * longest) * (share * is_moved)
    is_usual = (norms < most) & (least < store.extent.peak < most)
    return (errors + queries.lengths * 1e-18).where(is_usual, math.inf)


def _between(points: Tensor, rows: Tensor, metric: str) -> Tensor:
    """The true distances of all pairs, for batches of matrices."""
    if metric == "hamming":
        return kernels.distance(points[:, :, None], rows[:, None], metric)
    points, rows = (x.to(kernels.widest(x.device)) for x in (points, rows))
    if metric == "l2":
        return torch.cdist(points, rows, compute_mode="donot_use_mm_for_euclid_dist")
    return (
        -(points @ rows.mT) if metric == "ip" else (1 - _unit(points) @ _unit(rows).mT).clamp(0, 2)
    )


def true_distances(queries: Queries, store: Store, spans: Tensor) -> tuple[Tensor, Tensor]:
    """For as many sets as queries: their distances, and the slot that is nearest to each query's point."""
    points, wide = queries.points, kernels.widest(store.device)
    least = torch.full(points.shape[:2], math.inf, dtype=wide, device=store.device)
    nearest = torch.zeros_like(least, dtype=torch.int64)
    words = 8 * (points.shape[1] * (store.dim if store.metric.is_binary else 2) + 3 * store.dim)
    for numbers, slots in kernels.runs_of_sets(spans, words):
        rows = store.reconstruct(slots.flatten()).unflatten(0, slots.shape)
        found, places = _between(points[numbers], rows, store.metric.name).min(2)
        nearest[numbers] = (
            slots.long().gather(1, places).where(found < least[numbers], nearest[numbers])
        )
        least[numbers] = least[numbers].minimum(found)
    return least.where(queries.present, 0).sum(1), nearest


def best_sets(
    queries: Queries,
    store: Store,
    spans: Tensor,
    ids: Tensor,
    rough: Tensor,
    is_scored: Tensor,
    k: int,
) -> Neighbours:
    """The sets that float32 cannot rule out are measured again. It returns their numbers, with ties by id."""
    kth = rough.topk(min(k, rough.shape[1]), largest=False).values[:, -1]
    limits = kth + 2 * (rounding_errors(queries, store) + kth.abs() * kernels.rounding(store.dim))
    owners, numbers = (is_scored & ~(rough > limits[:, None])).nonzero().unbind(1)
    parts = kernels.batches(len(owners), 8 * queries.points[0].numel())
    true = torch.cat(
        [true_distances(queries.of(owners[p]), store, spans[numbers[p]])[0] for p in parts]
    ).float()
    order = ids[numbers].argsort()
    for keys in true, owners:
        order = order[keys[order].argsort(stable=True)]
    ranks = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    found = Neighbours(rough.new_full((len(rough), k), math.inf), ids.new_full((len(rough), k), -1))
    places, order = (owners[ranks < k], ranks[ranks < k]), order[ranks < k]
    found.distances[places], found.ids[places] = true[order], numbers[order]
    return found


def scorer(queries: Queries, store: Store, spans: Tensor) -> partial[Tensor]:
    """`kernels.set_distances`, to be given the chosen sets."""
    return partial(
        kernels.set_distances,
        as_stored(queries, store),
        queries.lengths.int(),
        store.as_rows(),
        spans,
    )


def with_gradients(
    given: Queries, store: Store, spans: Tensor, found: Neighbours, dim: int
) -> Tensor:
    """The same distances, with their derivatives in the queries. `found` has the sets' numbers."""
    owners, ranks = (found.ids >= 0).nonzero().unbind(1)
    asking = given.of(owners)
    slots = true_distances(checked(asking, dim, store), store, spans[found.ids[owners, ranks]])[1]
    vectors = store.reconstruct(slots.flatten()).view(*slots.shape, dim)
    again = (
        kernels.distance(asking.points, vectors, store.metric.name).where(asking.present, 0).sum(1)
    )
    return found.distances.index_put(
        (owners, ranks), (again - again.detach()).float(), accumulate=True
    )
