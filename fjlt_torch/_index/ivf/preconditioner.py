"""The coordinates that tables are built in, where rows are centred and their coordinates even.

Cosine rows are normalised first, so that their l2 distances are in the metric's order. By inner
product, centring the rows changes all of a query's distances alike, and the query is only normalised.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Preconditioner, to_device
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.host import ascending
from fjlt_torch._index.metrics import Metric
from fjlt_torch._random import Draws, seeded_rotation

_ROW_BITS = 24  # Rows are scaled to about 2**24, leaving float32 room for squares on either side.
_MOST_GROWTH = 2**10  # They may grow by this factor before the scale must change.
QUERY_SCALE = 2.0**20  # the length of a query, by inner product
MOST_WHITENED = 1024  # coordinates


class Coordinates(NamedTuple):
    """The preconditioners of a table's rows, and of the queries that search it."""

    for_rows: Preconditioner
    for_queries: Preconditioner  # Keys from these are bounds.
    for_estimates: Preconditioner  # Keys from these are quicker, and the likeliest values.

    @classmethod
    def of(
        cls,
        for_rows: Preconditioner,
        metric: Metric,
        cosine: float = 1.0,
        query_basis: Tensor | None = None,
    ) -> Coordinates:
        """Shortening a query's tail a to cosine·a gives a row with tail b the term b² - 2·cosine·a·b.
        That is the usual squared gap between such tails, but for a constant."""
        for_queries = for_rows
        if metric.is_inner_product:
            zeros = _zeros(len(for_rows.origin), for_rows.origin.device)
            for_queries = for_rows._replace(
                origin=zeros, scale=QUERY_SCALE, normalise=True, basis=query_basis
            )
        for_estimates = for_queries._replace(tail=for_rows.tail * cosine, precise=False)
        if for_rows.tail and for_rows.basis is not None:
            axes = as_matrix(for_rows.basis).T.contiguous()
            rounded = kernels.quantise(axes, axes.new_zeros(len(axes), dtype=torch.int32))
            for_estimates = for_estimates._replace(rounded=rounded)
        return cls(for_rows=for_rows, for_queries=for_queries, for_estimates=for_estimates)


@kernels.device_constant
def _zeros(width: int, device: torch.device) -> Tensor:
    return torch.zeros(width, dtype=torch.float32, device=device)


def _scale_for(peak: float, metric: Metric) -> float:
    exponent = 0 if metric.normalises else math.frexp(peak)[1]
    return 2.0 ** min(_ROW_BITS - exponent, 126)


def _rotation_around(origin: Tensor, scale: float, metric: Metric, seed: int) -> Preconditioner:
    """The map of `ft.Rotation(len(origin), seed=seed)`, after centring."""
    signs = seeded_rotation(seed, len(origin), origin.device)
    return Preconditioner(
        origin=origin, scale=scale, normalise=metric.normalises, width=len(origin), signs=signs
    )


def restored_rotation(saved: Contents, dim: int, metric: Metric, seed: int) -> Preconditioner:
    origin = saved.tensor("origin", torch.float32, BLOCK * math.ceil(dim / BLOCK))
    return _rotation_around(origin, saved.real("scale", 2.0**-110), metric, seed)


def is_outgrown(map: Preconditioner, peak: float, metric: Metric) -> bool:
    """Whether rows have come that are too large for its scale."""
    return map.scale > _MOST_GROWTH * _scale_for(peak, metric)


def unrotated(rotation: Preconditioner) -> Preconditioner:
    assert rotation.signs is not None
    return rotation._replace(signs=rotation.signs[:0])


def fit_rotation(sample: Tensor, peak: float, metric: Metric, seed: int) -> Preconditioner:
    """Centres on the sample's median, which outliers do not move. It reads nothing back."""
    zeros = _zeros(BLOCK * math.ceil(sample.shape[1] / BLOCK), sample.device)
    rotation = _rotation_around(zeros, _scale_for(peak, metric), metric, seed)
    # Sorted, since `median` raises on CUDA when torch is asked to be deterministic.
    ordered = ascending(kernels.precondition(sample, unrotated(rotation)), 0)
    return rotation._replace(origin=ordered[len(ordered) // 2].clone())


def in_panels(matrix: Tensor) -> Tensor:
    """A matrix in the layout of `Preconditioner.basis`."""
    return matrix.float().unflatten(1, (-1, BLOCK)).transpose(0, 1).contiguous()


def as_matrix(panels: Tensor) -> Tensor:
    """The inverse of `in_panels`."""
    return panels.transpose(0, 1).flatten(1)


def whitened(rotation: Preconditioner, sample: Tensor, metric: Metric, draws: Draws) -> Coordinates:
    """For inner products: rows times Σ^(-1/2), and queries times Σ^(1/2).

    The products are the same, and rounding then errs in proportion to how much they vary among the
    rows, whichever way the query points. The variances are clamped, which bounds float32's share.
    """
    rows = normalize(kernels.precondition(sample, unrotated(rotation)).double(), dim=1)
    variances, axes = torch.linalg.eigh(rows.T @ rows)
    roots = (variances / variances.mean().clamp(min=1e-30)).clamp(2**-8, 2**6).sqrt()
    turn = torch.linalg.qr(to_device(draws.normal(len(axes), len(axes)), axes.device)).Q
    for_rows = rotation._replace(signs=None, basis=in_panels(axes / roots @ turn), precise=True)
    return Coordinates.of(for_rows, metric, query_basis=in_panels(axes * roots @ turn))
