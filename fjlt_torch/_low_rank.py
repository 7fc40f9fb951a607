"""The randomised SVD of `linalg.svd_lowrank`, which needs only products with the matrix."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._convert import arrays
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws, resolve_seed

_SETTLED = 0.005  # the gain of a singular value in one power iteration
_MOST_ITERATIONS = 12


class Dense:
    """A dense matrix. It is centred a few rows at a time, so that a large mean costs no precision."""

    def __init__(self, data: Any, center: bool) -> None:
        matrix = arrays.matrix("A", data)
        self._matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        self.shape, self.device, self.dtype = matrix.shape, matrix.device, self._matrix.dtype
        self._mean = self._matrix.mean(0) if center else None
        self._parts = list(batches(len(matrix), 32 * matrix.shape[1])) if center else [slice(None)]

    def _rows(self, span: slice) -> Tensor:
        return self._matrix[span] if self._mean is None else self._matrix[span] - self._mean

    def whole(self) -> Tensor:
        return self._rows(slice(None))

    def sketch(self, width: int, seed: int | None) -> Tensor:
        layer = FJLT(self.shape[1], width, seed=seed, device=self.device)
        parts = batches(*self.shape) if self._mean is None else self._parts
        return torch.cat([layer(self._rows(span)) for span in parts])

    def times(self, right: Tensor) -> Tensor:
        return torch.cat([self._rows(span) @ right for span in self._parts])

    def transposed_times(self, left: Tensor) -> Tensor:
        total = left.new_zeros((left.shape[1], self.shape[1]))
        for span in self._parts:
            total.addmm_(left[span].T, self._rows(span))
        return total.T

    def in_all_columns(self, rows: Tensor) -> Tensor:
        return rows


def is_sparse(data: Any) -> bool:
    return data.layout is not torch.strided if isinstance(data, Tensor) else hasattr(data, "tocoo")


def _entries(data: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of distinct entries, row by row."""
    if len(data.shape) != 2 or 0 in data.shape:
        raise ValueError(f"A must have shape (rows, columns), not {tuple(data.shape)}")
    if isinstance(data, Tensor):
        if data.dense_dim():
            raise ValueError("A must be sparse in both dimensions; call to_dense() first")
        data = data.detach().to_sparse_coo().coalesce()
        rows, columns = data.indices()
        values = arrays.tensor("A", data.values())
    else:
        data = data.tocsr()
        if not data.has_canonical_format:
            data = data.copy()
            data.sum_duplicates()
        rows = torch.repeat_interleave(torch.from_numpy(np.diff(data.indptr))).long()
        columns, values = arrays.tensor("A", data.indices).long(), arrays.tensor("A", data.data)
    if len(columns) and not 0 <= int(columns.min()) <= int(columns.max()) < data.shape[1]:
        raise ValueError("A has a column index that is out of range")
    if len(bad := rows[~values.isfinite()]):
        raise ValueError(f"row {int(bad[0])} of A holds NaN or infinity")
    return rows, columns, values if values.dtype == torch.float64 else values.float()


def _csr(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    starts = torch.nn.functional.pad(rows.bincount(minlength=shape[0]).cumsum(0), (1, 0))
    kind = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            starts.to(kind), columns.to(kind), values, shape, check_invariants=False
        )


class Sparse:
    """A sparse matrix, without its empty columns. It is centred by a correction of rank one."""

    def __init__(self, data: Any, center: bool, least_columns: int) -> None:
        rows, columns, values = _entries(data)
        self._width, self.device, self.dtype = data.shape[1], values.device, values.dtype
        spare = torch.arange(min(least_columns, self._width), device=self.device)
        ordered, order = columns.sort(stable=True)
        self._used = torch.cat([ordered.unique_consecutive(), spare]).unique()
        ordered = torch.searchsorted(self._used, ordered)
        columns = torch.empty_like(ordered).scatter_(0, order, ordered)
        self.shape = data.shape[0], len(self._used)
        self._matrix = _csr(rows, columns, values, self.shape)
        self._transposed = _csr(ordered, rows[order], values[order], self.shape[::-1])
        shares = values.new_full((self.shape[0], 1), 1 / self.shape[0])
        self._mean = (self._transposed @ shares).T if center else None

    def whole(self) -> Tensor:
        return self._matrix.to_dense() - (0 if self._mean is None else self._mean)

    def sketch(self, width: int, seed: int | None) -> Tensor:
        """Random bytes serve as well as Gaussians, and are much quicker to draw."""
        drawn = Draws(resolve_seed(seed)).bytes(self.shape[1] * width).view(-1, width)
        return self.times(drawn.to(self.device, self.dtype) / 128 - 255 / 256)

    def times(self, right: Tensor) -> Tensor:
        product = self._matrix @ right.contiguous()
        return product if self._mean is None else product.sub_(self._mean @ right)

    def transposed_times(self, left: Tensor) -> Tensor:
        # A.T less the means, times a matrix, is A.T times that matrix less its own means.
        return self._transposed @ (left if self._mean is None else left - left.mean(0)).contiguous()

    def in_all_columns(self, rows: Tensor) -> Tensor:
        return rows.new_zeros((len(rows), self._width)).index_copy_(1, self._used, rows)


def _orthonormal(tall: Tensor, passes: int) -> Tensor:
    """A basis of the columns: by Cholesky's factor where that is safe, since it is much faster."""
    for _ in range(passes):
        factor, failed = torch.linalg.cholesky_ex(tall.T @ tall, upper=True)
        eye = torch.eye(len(factor), dtype=tall.dtype, device=tall.device)
        inverse = torch.linalg.solve_triangular(factor, eye, upper=True)
        condition = (inverse * factor.norm(dim=0)[:, None]).norm()
        if failed or not condition**2 * torch.finfo(tall.dtype).eps < 0.01:
            return torch.linalg.qr(tall).Q
        tall = tall @ inverse
    return tall


def svd(
    matrix: Dense | Sparse, rank: int, width: int, iterations: int | None, seed: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    if width >= min(matrix.shape):  # The matrix is then no larger than a sketch of it.
        U, S, Vh = torch.linalg.svd(matrix.whole(), full_matrices=False)
        return U[:, :rank], S[:rank], matrix.in_all_columns(Vh[:rank])
    sample, before = matrix.sketch(width, seed), None
    most = _MOST_ITERATIONS if iterations is None else iterations
    for done in range(most + 1):
        basis = _orthonormal(sample, 2)
        product = matrix.transposed_times(basis)
        short = _orthonormal(product, 2)
        V, S, Uh = torch.linalg.svd(short.T @ product)
        # Each value is watched by itself: beside much noise, the error as a whole hardly moves.
        slack = _SETTLED * S[:rank] + 100 * torch.finfo(S.dtype).eps * S[0]
        settled = before is not None and bool((S[:rank] - before <= slack).all())
        if done == most or (settled and iterations is None):
            break
        before = S[:rank]
        sample = matrix.times(short)
    return basis @ Uh[:rank].T, S[:rank], matrix.in_all_columns(V[:, :rank].T @ short.T)
