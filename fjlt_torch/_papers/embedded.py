"""Indyk and Naor's use of their theorem: embed to the width that the data allows, and search there."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch import _checks
from fjlt_torch._index.arguments import MOST_K
from fjlt_torch._index.index import Index, exact_index
from fjlt_torch._index.rows.store import Store
from fjlt_torch._papers.base import PromisingIndex, checked_dim, float_rows, float_store, scan
from fjlt_torch._papers.doubling import nn_preserving_dim
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws
from fjlt_torch._tracing import untraceable

_NEW_SHARE = 0.1  # of the rows, which are scanned as they are until the width is chosen again
_SPARE = 8  # candidates beyond k


class _Embedding(NamedTuple):
    """The first rows of a store, in an index whose ids are their slots."""

    index: Index
    layer: FJLT | None  # None where the rows are no wider than the theorem asks
    origin: Tensor
    scale: float

    def __call__(self, rows: Tensor) -> Tensor:
        if self.layer is None:
            return rows
        # Centred in float64, so that no offset takes the result's digits.
        parts = (
            rows[batch].to(self.origin.dtype)
            for batch in kernels.batches(len(rows), 8 * rows.shape[1])
        )
        embedded = (self.layer((part - self.origin) * self.scale) for part in parts)
        return torch.cat([part.clamp(-1e37, 1e37).float() for part in embedded])


class EmbeddedIndex(PromisingIndex, kinds=("EmbeddedIndex",)):
    """Indyk and Naor's approximate search in l2, by an exact search among the projected rows.

    Examples:
        >>> index = EmbeddedIndex(1000, eps=0.5, seed=0)
        >>> _ = index.add(torch.arange(500.0)[:, None] * torch.ones(1000))  # on a line
        >>> index.search(torch.full((1000,), 7.1)).ids, index.width < 30
        (tensor([7]), True)

    The rows are projected to the width of `nn_preserving_dim`, which depends on their doubling dimension
    and not on their number.

    Args:
        dim: The width of the vectors.
        eps: The first result is within a factor `1 + eps` of the nearest distance.
        delta: The probability that a query's result is further than that.
        seed: Fixes the random choices. `None` takes a seed from torch's global generator.
        device: Where the index lives.
    """

    _arguments = ("dim", "eps", "delta")

    def __init__(
        self,
        dim: int,
        eps: float,
        *,
        delta: float = 0.05,
        seed: int | None = None,
        device: _checks.Device = None,
    ) -> None:
        dim = checked_dim(dim)
        super().__init__(
            float_store(dim, "l2", device), dim, partial(float_rows, dim), eps, delta, seed
        )

    def _embedded(self, store: Store) -> _Embedding:
        rows = store.vectors[: store.used]
        width = nn_preserving_dim(rows, min(self.eps, 1.0), delta=min(self.delta, 0.49))
        draws = Draws(self.seed, store.used)
        sample = rows[draws.sample(len(rows), 255).to(self.device)]
        embedding = _Embedding(
            index=exact_index(min(width, self.dim), "l2", dtype=torch.float32, device=self.device),
            layer=FJLT(self.dim, width, seed=self.seed, device=self.device)
            if width < self.dim
            else None,
            origin=sample.sort(0).values[len(sample) // 2].to(kernels.widest(self.device)),
            scale=1 / (store.extent.peak or 1.0),
        )
        embedding.index.add(embedding(rows))
        return embedding

    def _embedding(self) -> _Embedding | None:
        with self._engine.locked():
            store, cache = self._store, self._cache
            covered = len(cache.other_tables.index) if cache.other_tables else 1
            if store.used > (1 + _NEW_SHARE) * covered:
                cache.other_tables = self._embedded(store)
                self._engine.hand_over()
            return cache.other_tables

    def _find(self, queries: Tensor, k: int) -> Neighbours:
        store, embedding = self._store, self._embedding()
        newest = range(len(embedding.index) if embedding else 0, store.used)
        found = scan(queries, store, newest, k)
        if embedding is None:
            return found
        slots = embedding.index.search(embedding(queries), min(k + _SPARE, MOST_K), eps=0).ids
        return kernels.rescore(queries, store.as_rows(), slots.int(), k, known=found)

    @property
    def width(self) -> int:
        """The width of the projected rows. It is chosen again as the index grows."""
        embedding = self._embedding()
        return embedding.index.dim if embedding else self.dim

    @untraceable
    def search(self, queries: Any, k: int = 1) -> Neighbours:
        """Finds a near neighbour of each query. The results have the form of `Index.search`'s.

        Args:
            queries: Queries of shape `(..., dim)`.
            k: How many rows to return. The guarantee covers only the first.
        """
        return self._search(queries, k)
