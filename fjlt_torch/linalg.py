"""Least squares and low-rank approximation by sketching (Ailon and Chazelle's 2010 survey, §3.2)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import batches, full_precision
from fjlt_torch import _arrays, _checks, _least_squares
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._tracing import untraceable

__all__ = ["lstsq", "svd_lowrank"]

_SETTLED = 0.005  # the gain of a singular value in one power iteration


def _matrix(name: str, data: Any) -> Tensor:
    matrix = _arrays.matrix(name, data)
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

    >>> A = torch.randn(5000, 3, generator=torch.Generator().manual_seed(0))
    >>> lstsq(A, A @ torch.tensor([1.0, 2.0, 3.0]), seed=0).round(decimals=4)
    tensor([1., 2., 3.])

    X is float32 or float64, with no gradient. If `A` is rank-deficient to working precision, X is the
    solution of least norm. A system that is too small or narrow to gain from a sketch is solved by QR.

    Args:
        A: A matrix of shape `(rows, columns)`.
        B: Of shape `(rows,)` or `(rows, sides)`.
        eps: Allows each residual to be `1 + eps` times the least, except with probability about 1e-4.
            This is Sarlós's sketch and solve. Without it, the result has full precision.
        rcond: A column whose norm is at most this share of the largest column's counts as zero, and gets
            no weight. The default is the square of the dtype's machine epsilon.
        seed: Fixes the sketch.
    """
    A = _matrix("A", A)
    given = _arrays.tensor("B", B)
    if given.dim() not in (1, 2) or len(given) != len(A):
        raise ValueError(
            f"B has shape {tuple(given.shape)}, but A has {len(A)} rows; give one for each"
        )
    B = _matrix("B", given.reshape(len(A), -1)).to(A.device if not isinstance(B, Tensor) else None)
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
    return X.reshape(A.shape[1], *given.shape[1:])


def _orthonormal(tall: Tensor, passes: int = 1) -> Tensor:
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


@untraceable
def svd_lowrank(
    A: Any,
    rank: int,
    *,
    oversampling: int | None = None,
    power_iterations: int | None = None,
    seed: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`U, S, Vh` of this rank, with `A ≈ U @ diag(S) @ Vh`.

    >>> U, S, Vh = svd_lowrank(torch.ones(300, 200), 1, seed=0)
    >>> U.shape, round(float(S), 1), Vh.shape
    (torch.Size([300, 1]), 244.9, torch.Size([1, 200]))

    The FJLT sketches the rows to `rank + oversampling` columns, by default 10 more or a fifth more.
    Each power iteration costs two passes over `A`, and sharpens a slowly decaying spectrum. By
    default they go on until one raises no singular value by 0.5%, or 12 are done. The results are
    float32 or float64, with no gradient.
    """
    A = _matrix("A", A)
    rank = _checks.integer("rank", rank)
    if rank > min(A.shape):
        raise ValueError(
            f"rank is {rank}, but A of shape {tuple(A.shape)} has at most {min(A.shape)}"
        )
    extra = (
        max(10, rank // 5)
        if oversampling is None
        else _checks.integer("oversampling", oversampling, 0)
    )
    most = (
        12 if power_iterations is None else _checks.integer("power_iterations", power_iterations, 0)
    )
    with full_precision(A.device):
        if rank + extra >= min(A.shape):
            U, S, Vh = torch.linalg.svd(A, full_matrices=False)
            return U[:, :rank], S[:rank], Vh[:rank]
        layer = FJLT(A.shape[1], rank + extra, seed=seed, device=A.device)
        sample = torch.cat([layer(A[part]) for part in batches(*A.shape)])
        before = None
        for done in range(most + 1):
            basis = _orthonormal(sample, 2)
            short, triangle = torch.linalg.qr((basis.T @ A).T)
            V, S, Uh = torch.linalg.svd(triangle)
            # Each value is watched by itself: beside much noise, the error as a whole hardly moves.
            slack = _SETTLED * S[:rank] + 100 * torch.finfo(A.dtype).eps * S[0]
            settled = before is not None and bool((S[:rank] - before <= slack).all())
            if done == most or (settled and power_iterations is None):
                break
            before = S[:rank]
            sample = A @ short
        return basis @ Uh[:rank].T, S[:rank], V[:, :rank].T @ short.T
