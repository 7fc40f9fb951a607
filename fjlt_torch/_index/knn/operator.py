"""`knn` as a torch operator, which compilers and `vmap` can see."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._convert import arrays, inputs
from fjlt_torch._convert.ids import refuse_mask
from fjlt_torch._index.knn.clouds import nearest_in_clouds
from fjlt_torch._index.knn.point_sets import as_sets, nearest
from fjlt_torch._index.metrics import METRICS
from fjlt_torch._index.search import results
from fjlt_torch._memory import reports_out_of_memory


def check_lengths(lengths: Tensor | None, count: int) -> None:
    if lengths is not None and ((lengths < 0) | (lengths > count)).any():
        raise ValueError(
            f"lengths must be from 0 to the {count} points of a set, but run from {int(lengths.min())} to "
            f"{int(lengths.max())}"
        )


def _distance_dtype(queries: Tensor, points: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (queries.dtype, points.dtype) else torch.float32


@reports_out_of_memory
def _knn(
    queries: Tensor,
    points: Tensor,
    k: int,
    metric: str,
    lengths: Tensor | None = None,
    exclude: Tensor | None = None,
    clouds: Tensor | None = None,
    query_clouds: Tensor | None = None,
    radius: float | None = None,
) -> tuple[Tensor, Tensor]:
    batch = np.broadcast_shapes(queries.shape[:-2], points.shape[:-2])  # torch's imports SymPy.
    shape = (*batch, queries.shape[-2], k)
    dtype = _distance_dtype(queries, points)
    check_lengths(lengths, points.shape[-2])
    most = min(k, points.shape[-2])
    if not most or not math.prod(shape):
        return queries.new_full(shape, math.inf, dtype=dtype), queries.new_full(
            shape, -1, dtype=torch.int64
        )
    if METRICS[metric].is_binary:
        bits = points.shape[-1] * (1 if points.dtype == torch.bool else 8)
        queries, points = (
            inputs.bit_rows(name, x, bits).view(*x.shape[:-1], -1)
            for name, x in (("queries", queries), ("points", points))
        )
    else:
        queries, points = arrays.as_floats("queries", queries), arrays.as_floats("points", points)
        working_dtype = _distance_dtype(queries, points)  # Large integers need float64 too.
        queries, points = queries.to(working_dtype), points.to(working_dtype)
    if exclude is not None and exclude.dtype is not torch.bool:
        refuse_mask("exclude", exclude, [points.shape[-2]])
    problem, reach = (
        as_sets(queries, points, lengths, exclude),
        math.inf if radius is None else radius,
    )
    if clouds is None or query_clouds is None:
        found = nearest(problem, most, METRICS[metric], reach)
    else:
        found = nearest_in_clouds(problem, clouds, query_clouds, most, METRICS[metric], reach)
    distances, ids = results.widened(found, k)
    distances = distances.to(dtype)
    # Not views: autograd forbids in-place changes to a view that an operator returns.
    return distances.resize_(shape), ids.resize_(shape)


def _fake(queries: Tensor, points: Tensor, k: int, *_: Any) -> tuple[Tensor, Tensor]:
    shape = (*torch.broadcast_shapes(queries.shape[:-2], points.shape[:-2]), queries.shape[-2], k)
    return queries.new_empty(shape, dtype=_distance_dtype(queries, points)), queries.new_empty(
        shape, dtype=torch.int64
    )


def _batched(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
    """Gives every tensor the mapped dimension first, and then as many batch dimensions as the others."""
    if any(isinstance(clouds, Tensor) for clouds in arguments[6:8]):
        raise ValueError(
            "vmap cannot map a search with a batch; number all the clouds in one batch instead"
        )
    # The dimensions that are not batch dimensions: of the queries, points, lengths and exclusions.
    core_dims = {0: 2, 1: 2, 4: 0, 5: 2}
    tensors = {
        place: x[None] if dim is None else x.movedim(dim, 0)
        for place, (x, dim) in enumerate(zip(arguments, dims, strict=True))
        if isinstance(x, Tensor)
    }
    rank = max(x.dim() - core_dims[place] for place, x in tensors.items())
    batched = list(arguments)
    for place, x in tensors.items():
        batched[place] = x.reshape(len(x), *[1] * (rank + core_dims[place] - x.dim()), *x.shape[1:])
    batched[0] = batched[0].expand(info.batch_size, *batched[0].shape[1:])
    return torch.ops.fjlt_torch.knn(*batched), (0, 0)


_library = torch.library.Library("fjlt_torch", "FRAGMENT")
_library.define(
    "knn(Tensor queries, Tensor points, int k, str metric, Tensor? lengths=None, Tensor? exclude=None, "
    "Tensor? clouds=None, Tensor? query_clouds=None, float? radius=None) -> (Tensor, Tensor)",
    tags=torch.Tag.cudagraph_unsafe,  # It waits for the GPU.
)
_library.impl("knn", _knn, "CompositeExplicitAutograd")
torch.library.register_fake("fjlt_torch::knn", _fake, lib=_library)
torch.library.register_vmap("fjlt_torch::knn", _batched, lib=_library)
