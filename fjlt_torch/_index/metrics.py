"""What the index needs to know of each metric. The kernels compute the distance of the same name."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

MOST_DIM = 2**16
MOST_BITS = 2**15  # A scan sums the bits of a row in 16-bit lanes.
DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.uint8, torch.int8)


class Metric(NamedTuple):
    name: str
    # What a table's keys estimate. A metric with no geometry has no tables, and is always measured.
    geometry: Literal["euclidean", "inner product", "bits"] | None
    # Whether rows and queries are scaled to length 1. Distances then grow as the square of the Euclidean.
    normalises: bool = False
    # A row is a query's near-duplicate if its distance is under this share of that of a typical neighbour.
    duplicate_ratio: float = 0.0

    @property
    def is_binary(self) -> bool:
        return self.geometry == "bits"

    @property
    def is_inner_product(self) -> bool:
        return self.geometry == "inner product"

    @property
    def most_dim(self) -> int:
        return MOST_BITS if self.is_binary else MOST_DIM

    def has_table(self, width: int) -> bool:
        """Whether stored rows of this width can be scanned."""
        return self.geometry is not None and (not self.is_binary or 8 * width <= MOST_BITS)

    def shrink(self, eps: float) -> float:
        """Within `1 + eps`, a row need only be found if it is nearer than this share of the k-th."""
        return 1 / (math.sqrt(1 + eps) if self.normalises else 1 + eps)

    def as_lengths(self, distances: Tensor) -> Tensor:
        """Distances in which the triangle inequality holds, if there are any."""
        return (2 * distances).sqrt() if self.normalises else distances

    def as_queries(self, stored: Tensor) -> Tensor:
        return stored if self.is_binary or stored.dtype is torch.float64 else stored.float()


L2 = Metric("l2", "euclidean", duplicate_ratio=1 / 4)
HAMMING = Metric("hamming", "bits", duplicate_ratio=1 / 8)
METRICS = {
    metric.name: metric
    for metric in (
        L2,
        Metric("cosine", "euclidean", normalises=True, duplicate_ratio=1 / 8),
        Metric("ip", "inner product"),
        HAMMING,
        Metric("l1", None),
        Metric("unequal", None),
    )
}
INDEXED = tuple(name for name, metric in METRICS.items() if metric.geometry)
