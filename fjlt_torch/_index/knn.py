"""Exact nearest neighbours between two sets of points, with no index to keep."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch import _arrays, _checks, _tracing
from fjlt_torch._index import inputs
from fjlt_torch._index.base import MOST_K
from fjlt_torch._index.index import MOST_BITS, MOST_DIM
from fjlt_torch._index.ivf import flat
from fjlt_torch._index.ivf.quantiser import block_of, encode, flat_table
from fjlt_torch._index.operators import with_gradients
from fjlt_torch._index.storage.store import NEVER, Extent, Store
from fjlt_torch._memory import reports_out_of_memory

_SPARE = 4  # candidates past the k-th, among which float64 decides


def _in_sets(queries: Tensor, points: Tensor, k: int, metric: str) -> Neighbours:
    """For (sets, m, d) and (sets, n, d), as the kernels take them. All sets share one flat table."""
    sets, count, dim = points.shape
    vectors = points.reshape(-1, dim)
    queries = queries.reshape(-1, dim)
    extent = Extent.of(vectors)
    if not math.isfinite(extent.peak):
        _checks.finite_rows("points", vectors)
    slots = torch.arange(len(vectors), dtype=torch.int32, device=points.device)
    store = Store(
        vectors=vectors,
        ids=slots.long() % count,
        expiry=slots.new_full((1,), NEVER),
        version=0,
        used=len(slots),
        live=len(slots),
        next_id=count,
        extent=extent,
        runs=(),
        sorted_end=0,
    )
    rows = store.as_rows(metric)
    each = len(queries) // sets
    if kernels.backend(points.device) == "reference" or flat.is_direct(queries[:each], count, k):
        slots = slots.view(sets, count)
        return kernels.rescore(
            queries, rows, slots if sets == 1 else slots.repeat_interleave(each, 0), k
        )
    coordinates = flat.flat_coordinates(store, range(len(slots)), metric, 0, None)
    if sets == 1:
        table = flat_table(store, range(count), metric, coordinates)
        return flat.in_parts(queries, rows, table, flat.flat_params(table, k, True), k)[0]
    slots = pad(slots.view(sets, count), (0, -count % block_of(metric)), value=-1).flatten()
    table = encode(store, slots, metric, coordinates)._replace(groups=sets)
    return kernels.search(queries, rows, table, flat.flat_params(table, k, True), k)[0]


def _in_float64(queries: Tensor, points: Tensor, k: int, metric: str) -> Neighbours:
    """float32 finds the candidates. Where its rounding could hide a nearer row, all are measured."""
    _checks.finite_rows("points", points.flatten(0, 1))
    near = queries
    far = points
    if metric == "l2":
        centre = points.mean(1, keepdim=True)
        near = queries - centre
        far = points - centre
    if metric == "cosine":
        near, far = (x / x.abs().amax(2, keepdim=True).clamp(min=1e-300) for x in (near, far))
    unit = far.abs().amax().clamp(min=1e-300)
    near = near / unit
    far = far / unit
    keep = min(k + _SPARE, points.shape[1])
    rough, ids = (
        part.view(*queries.shape[:2], keep)
        for part in _in_sets(near.float(), far.float(), keep, metric)
    )
    sets = torch.arange(len(points), device=points.device)[:, None, None]
    true = kernels.distance(queries[:, :, None], points[sets, ids.clamp(min=0)], metric)
    found = kernels.nearest_by_id(true.flatten(0, 1), ids.flatten(0, 1), k)
    lengths = near.norm(dim=2)
    longest = far.norm(dim=2).amax(1, keepdim=True)
    errors = {"l2": lengths + longest, "ip": lengths * longest}.get(metric, 1) * 2.0**-20 + 1e-37
    sure = (rough[..., -1] - rough[..., min(k, keep) - 1] > errors) | (
        (keep == points.shape[1]) & (ids[..., 0] >= 0)
    )
    unsure = (~sure & queries.isfinite().all(2)).flatten().nonzero()[:, 0]
    everyone = torch.arange(points.shape[1], device=points.device)
    for some in (unsure[batch] for batch in kernels.batches(len(unsure), 4 * points[0].numel())):
        true = kernels.distance(
            queries.flatten(0, 1)[some, None], points[some // queries.shape[1]], metric
        )
        found.distances[some], found.ids[some] = kernels.nearest_by_id(
            true, everyone.expand_as(true), k
        )
    return found


def _distance_dtype(queries: Tensor, points: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (queries.dtype, points.dtype) else torch.float32


@reports_out_of_memory
def _knn(queries: Tensor, points: Tensor, k: int, metric: str) -> tuple[Tensor, Tensor]:
    batch = np.broadcast_shapes(queries.shape[:-2], points.shape[:-2])  # torch's imports SymPy.
    shape = (*batch, queries.shape[-2], k)
    dtype = _distance_dtype(queries, points)
    most = min(k, points.shape[-2])
    if not most or not math.prod(shape):
        return queries.new_full(shape, math.inf, dtype=dtype), queries.new_full(
            shape, -1, dtype=torch.int64
        )
    if metric == "hamming":
        bits = points.shape[-1] * (1 if points.dtype == torch.bool else 8)
        queries, points = (
            inputs.bit_rows(name, x, bits).view(*x.shape[:-1], -1)
            for name, x in (("queries", queries), ("points", points))
        )
    else:
        queries = queries.to(dtype)
        points = points.to(dtype)
    sets = 1 if math.prod(points.shape[:-2]) == 1 else math.prod(batch)
    queries = queries.expand(*batch, -1, -1).reshape(sets, -1, queries.shape[-1])
    points = (points if sets == 1 else points.expand(*batch, -1, -1)).reshape(
        sets, -1, points.shape[-1]
    )

    find = _in_float64 if dtype == torch.float64 else _in_sets
    each = (points.shape[2] + 8) * (most + _SPARE) if dtype == torch.float64 else 5 * most + 64
    parts = [
        find(queries[some, part].contiguous(), points[some].contiguous(), most, metric)
        for some in kernels.batches(sets, queries.shape[1] * each + points[0].numel())
        for part in kernels.batches(queries.shape[1], each)
    ]
    distances, ids = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    if most < k:
        distances = pad(distances, (0, k - most), value=math.inf)
        ids = pad(ids, (0, k - most), value=-1)
    # Not views: autograd forbids in-place changes to a view that an operator returns.
    return distances.resize_(shape), ids.resize_(shape)


def _fake(queries: Tensor, points: Tensor, k: int, metric: str) -> tuple[Tensor, Tensor]:
    shape = (*torch.broadcast_shapes(queries.shape[:-2], points.shape[:-2]), queries.shape[-2], k)
    return queries.new_empty(shape, dtype=_distance_dtype(queries, points)), queries.new_empty(
        shape, dtype=torch.int64
    )


def _batched(
    info: Any, dims: tuple[int | None, ...], queries: Tensor, points: Tensor, *rest: Any
) -> Any:
    pair = [
        x[None] if dim is None else x.movedim(dim, 0)
        for x, dim in zip((queries, points), dims, strict=False)
    ]
    rank = max(x.dim() for x in pair)
    pair = [x.reshape(len(x), *[1] * (rank - x.dim()), *x.shape[1:]) for x in pair]
    return torch.ops.fjlt_torch.knn(*pair, *rest), (0, 0)


_library = torch.library.Library("fjlt_torch", "FRAGMENT")
_library.define("knn(Tensor queries, Tensor points, int k, str metric) -> (Tensor, Tensor)")
_library.impl("knn", _knn, "CompositeExplicitAutograd")
torch.library.register_fake("fjlt_torch::knn", _fake, lib=_library)
torch.library.register_vmap("fjlt_torch::knn", _batched, lib=_library)


def knn(queries: Any, points: Any, k: int, metric: str = "l2") -> Neighbours:
    """The exact `k` nearest `points` to each of the `queries`, with ties by position.

    >>> knn([[0, 0], [4, 4]], [[3, 4], [1, 0], [9, 9]], 2)
    Neighbours(distances=tensor([[1., 5.],
            [1., 5.]]), ids=tensor([[1, 0],
            [0, 1]]))

    Shapes `(..., m, d)` and `(..., n, d)` broadcast, and give `(..., m, k)`. The metrics and the
    padding are those of `Index`. Distances are float32, or float64 for such input, and are
    differentiable in both inputs. No `m × n` matrix is made.
    """
    k = _checks.integer("k", k, most=MOST_K)
    _checks.choice("metric", metric, ("l2", "cosine", "ip", "hamming"))
    queries, points = (
        x if isinstance(x, Tensor) and torch.compiler.is_compiling() else _arrays.tensor(name, x)
        for name, x in (("queries", queries), ("points", points))
    )
    _checks.same_device("queries", queries, points.device, "points")
    if min(queries.dim(), points.dim()) < 2 or queries.shape[-1] != points.shape[-1]:
        raise ValueError(
            f"queries have shape {tuple(queries.shape)} and points {tuple(points.shape)}, but they must be "
            "(..., m, d) and (..., n, d)"
        )
    most = (
        MOST_DIM if metric != "hamming" else MOST_BITS // (1 if points.dtype == torch.bool else 8)
    )
    if not 0 < points.shape[-1] <= most:
        raise ValueError(
            f"the points have width {points.shape[-1]}, but it must be from 1 to the limit of {most:,}"
        )
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(queries.shape[-3::-1], points.shape[-3::-1], strict=False)
    ):
        raise ValueError(
            f"the batch shapes {tuple(queries.shape[:-2])} and {tuple(points.shape[:-2])} do not broadcast"
        )
    distances, ids = torch.ops.fjlt_torch.knn(queries.detach(), points.detach(), k, metric)
    needs = (
        torch.is_grad_enabled() and (queries.requires_grad or points.requires_grad)
    ) or _tracing.is_transformed()
    if needs and metric != "hamming" and points.shape[-2]:
        at = ids.clamp(min=0).flatten(-2)[..., None].expand(*ids.shape[:-2], -1, points.shape[-1])
        vectors = (
            points.expand(*ids.shape[:-2], -1, -1).gather(-2, at).unflatten(-2, ids.shape[-2:])
        )
        distances = with_gradients(queries, vectors, distances, ids, metric)
    return Neighbours(distances, ids)
