"""Least squares and low-rank approximation by sketching (Ailon and Chazelle's 2010 survey, §3.2)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import full_precision
from fjlt_torch import _checks, _least_squares, _low_rank
from fjlt_torch._convert import arrays
from fjlt_torch._tracing import untraceable

__all__ = ["lstsq", "svd_lowrank"]


def _matrix(name: str, data: Any) -> Tensor:
    matrix = arrays.matrix(name, data)
    return matrix.to(torch.promote_types(matrix.dtype, torch.float32))


@untraceable
def lstsq(
    A: Any,
    B: Any,
    *,
    eps: float | None = None,
    rcond: float | None = None,
    seed: int | None = None,
) -> Tensor:
    """The X that minimises `‖A @ X - B‖`, fast when `A` has many more rows than columns.

    Examples:
        >>> A = torch.randn(5000, 3, generator=torch.Generator().manual_seed(0))
        >>> lstsq(A, A @ torch.tensor([1.0, 2.0, 3.0]), seed=0).round(decimals=4)
        tensor([1., 2., 3.])

    X is float32 or float64, with no gradient. If `A` is rank-deficient to working precision, X is the
    solution of least norm. A system that is too small or narrow to gain from a sketch is solved by QR.

    Args:
        A: A matrix of shape `(rows, columns)`. A sparse one is made dense, so for a large sparse system use
            `scipy.sparse.linalg.lsqr`.
        B: Of shape `(rows,)` or `(rows, sides)`.
        eps: Allows each residual to be `1 + eps` times the least, except with probability about 1e-4.
            This is Sarlós's sketch and solve. Without it, the result has full precision.
        rcond: A column whose norm is at most this share of the largest column's counts as zero, and gets
            no weight. The default is the square of the dtype's machine epsilon.
        seed: Fixes the sketch.
    """
    A = _matrix("A", A)
    targets = arrays.tensor("B", B)
    if targets.dim() not in (1, 2) or len(targets) != len(A):
        raise ValueError(
            f"B has shape {tuple(targets.shape)}, but A has {len(A)} rows; give one for each"
        )
    B = _matrix("B", targets.reshape(len(A), -1)).to(
        A.device if not isinstance(B, Tensor) else None
    )
    _checks.same_device("B", B, A.device, "A")
    dtype = torch.promote_types(A.dtype, B.dtype)
    eps = 0.0 if eps is None else _checks.slack(eps)
    machine = torch.finfo(dtype).eps
    rcond = machine**2 if rcond is None else _checks.real("rcond", rcond, 0, 1, "[)")
    seed = None if seed is None else _checks.integer("seed", seed, 0)
    precision = _least_squares.Precision(eps=machine, rcond=rcond)
    with full_precision(A.device):
        X = _least_squares.solve(A.to(dtype), B.to(dtype), eps, seed, precision)
    if not X.isfinite().all():
        raise torch.linalg.LinAlgError(f"the solution overflows {dtype}; rescale A and B")
    return X.reshape(A.shape[1], *targets.shape[1:])


@untraceable
def svd_lowrank(
    A: Any,
    rank: int,
    *,
    center: bool = False,
    oversampling: int | None = None,
    power_iterations: int | None = None,
    seed: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """A truncated SVD: `U, S, Vh` of this rank, with `A ≈ U @ diag(S) @ Vh`.

    Examples:
        >>> U, S, Vh = svd_lowrank(torch.ones(300, 200), 1, seed=0)
        >>> U.shape, round(float(S), 1), Vh.shape
        (torch.Size([300, 1]), 244.9, torch.Size([1, 200]))

    The results are float32 or float64, and have no gradient.

    Args:
        A: A dense matrix, or a sparse one from torch or SciPy, which is not made dense.
        rank: How many singular values to find.
        center: Whether to subtract the mean of each column, without forming the centred matrix. That gives
            PCA: the rows of `Vh` are the principal axes, and `U * S` holds the projected points.
        oversampling: How many more columns than `rank` the sketch has. The default is 10, or a fifth of
            `rank` if that is more.
        power_iterations: Each costs two passes over `A`, and improves the result where the singular values
            decay slowly. By default they go on until one raises no singular value by 0.5%, or 12 are done.
        seed: Fixes the sketch.
    """
    rank = _checks.integer("rank", rank)
    _checks.choice("center", center, (False, True))
    extra = max(10, rank // 5) if oversampling is None else oversampling
    width = rank + _checks.integer("oversampling", extra, 0)
    if power_iterations is not None:
        power_iterations = _checks.integer("power_iterations", power_iterations, 0)
    is_sparse = _low_rank.is_sparse(A)
    matrix = _low_rank.Sparse(A, center, rank) if is_sparse else _low_rank.Dense(A, center)
    if rank > min(matrix.shape):
        shape = tuple(A.shape if is_sparse else matrix.shape)
        raise ValueError(f"rank is {rank}, but A of shape {shape} has at most {min(shape)}")
    with full_precision(matrix.device):
        return _low_rank.svd(matrix, rank, width, power_iterations, seed)
