"""Least squares and low-rank approximation by sketching (Ailon and Chazelle's 2010 survey, §3.2)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_kernels import batches, full_precision
from fjlt_torch import _arrays, _checks
from fjlt_torch._projections.sizing import least
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._tracing import untraceable

__all__ = ["lstsq", "svd_lowrank"]

_FAILURE = 1e-4  # the chance that a sketched solution misses its eps
_ROWS_A_COLUMN = 12  # in a preconditioner's sketch: each iteration then gains a factor of 3.5
_MOST_ITERATIONS = 100
_SETTLED = 0.005  # the gain of a singular value in one power iteration


def _matrix(name: str, data: Any) -> Tensor:
    matrix = _arrays.matrix(name, data)
    return matrix.to(torch.promote_types(matrix.dtype, torch.float32))


def _sketch_rows(columns: int, sides: int, eps: float) -> int:
    """Under a Gaussian sketch of s rows, the squared residual grows by a share that is one
    chi-square, of n degrees, over another, of s - n + 1. Laurent and Massart bound both."""
    tail = math.log(2 * sides / _FAILURE)
    needed = (columns + 2 * math.sqrt(columns * tail) + 2 * tail) / ((1 + eps) ** 2 - 1)
    return columns + least(lambda spare: spare - 2 * math.sqrt(spare * tail) >= needed)


def _sketch_columns(layer: FJLT, matrix: Tensor) -> Tensor:
    """Φ @ matrix, a panel of columns at a time."""
    rows, columns = matrix.shape
    panel = matrix.new_empty((min(columns, max(16, 2**24 // rows)), rows))
    out = matrix.new_empty((columns, layer.out_features))
    for first in range(0, columns, len(panel)):
        some = matrix[:, first : first + len(panel)]
        turned = panel[: some.shape[1]]
        for part in batches(rows, 64 * len(turned) if matrix.is_cpu else 1):  # Each stays in cache.
            turned[:, part] = some[part].T
        out[first : first + len(turned)] = layer(turned)
    return out.T


def _invert(triangle: Tensor) -> tuple[Tensor, Tensor | None]:
    """P, and U with R·P = U orthonormal; None stands for the identity.

    Directions that are zero to working precision are left out, so P spans R's row space.
    """
    rows, columns = triangle.shape
    eps = torch.finfo(triangle.dtype).eps
    peaks = triangle.abs().amax(0)
    scales = (triangle / peaks.where(peaks > 0, 1)).norm(dim=0) * peaks
    scales = scales.where(scales > 0, 1)[:, None]
    level = triangle / scales.T  # Columns of unlike units do not make a matrix singular.
    if rows == columns:
        eye = torch.eye(columns, dtype=level.dtype, device=level.device)
        inverse = torch.linalg.solve_triangular(level, eye, upper=True)
        if inverse.norm() * math.sqrt(columns) * eps < 0.05:
            return inverse / scales, None
    u, s, vh = torch.linalg.svd(level)
    rank = int((s > 8 * eps * s[0]).sum())
    inverse = vh[:rank].T / s[:rank] / scales
    null = torch.linalg.qr(vh[rank:].T / scales).Q
    return inverse - null @ (null.T @ inverse), u[:, :rank]


def _gradient(A: Tensor, X: Tensor, B: Tensor | None = None) -> Tensor:
    """Aᵀ·(A·X - B). A stretch of rows serves both products while it is in cache."""
    total = torch.zeros_like(X)
    for part in batches(len(A), 8 * A.shape[1] if A.is_cpu else 4 * X.shape[1]):
        product = A[part] @ X
        total += A[part].T @ (product if B is None else product - B[part])
    return total


def _refine(A: Tensor, B: Tensor, X: Tensor, P: Tensor, gain: float) -> Tensor:
    """Conjugate gradients for the error in X, on the preconditioned normal equations, until it has
    shrunk by `gain` or is under the rounding of B."""
    residual = -P.T @ _gradient(A, X, B)
    step = torch.zeros_like(residual)
    direction = residual
    squares = residual.square().sum(0)
    floor = (torch.finfo(A.dtype).eps / 8) ** 2 * B.square().sum(0)
    enough = torch.maximum(gain**2 * squares, floor)
    for _ in range(_MOST_ITERATIONS):
        going = ~(squares <= enough)
        if not going.any():
            return X + P @ step
        image = P.T @ _gradient(A, P @ direction)
        length = (squares / (direction * image).sum(0)).where(going, 0)
        step = step + length * direction
        residual = residual - length * image
        before = squares
        squares = residual.square().sum(0)
        direction = residual + (squares / before).where(going, 0) * direction
    raise torch.linalg.LinAlgError(
        f"A is too ill-conditioned for {A.dtype}; regularise it, or use float64"
    )


@untraceable
def lstsq(A: Any, B: Any, *, eps: float | None = None, seed: int | None = None) -> Tensor:
    """The X that minimises `‖A @ X - B‖`, fast when `A` has many more rows than columns.

    >>> A = torch.randn(5000, 3, generator=torch.Generator().manual_seed(0))
    >>> lstsq(A, A @ torch.tensor([1.0, 2.0, 3.0]), seed=0).round(decimals=4)
    tensor([1., 2., 3.])

    `B` has shape `(rows,)` or `(rows, sides)`. With `eps`, this is Sarlós's sketch and solve, and
    each residual is within `1 + eps` of the least, except with chance about 1e-4. Without, the
    sketch preconditions an iteration that reaches full precision. If `A` is rank-deficient to
    working precision, X is the solution of least norm. X is float32 or float64, with no gradient.
    """
    A = _matrix("A", A)
    given = _arrays.tensor("B", B)
    if given.dim() not in (1, 2) or len(given) != len(A):
        raise ValueError(
            f"B has shape {tuple(given.shape)}, but A has {len(A)} rows; give one for each"
        )
    B = _matrix("B", given.reshape(len(A), -1)).to(A.device if not isinstance(B, Tensor) else None)
    _checks.same_device("B", B, A.device, "A")
    A, B = (matrix.to(torch.promote_types(A.dtype, B.dtype)) for matrix in (A, B))
    (rows, columns) = A.shape
    eps = None if eps is None else _checks.slack(eps)
    units = B.abs().amax(0)
    units = units.where(units > 0, 1)
    B = B / units

    size = _ROWS_A_COLUMN * columns + 64
    wanted = _sketch_rows(columns, B.shape[1], eps) if eps and eps > 1e-6 else rows
    iterate = wanted > max(size, rows // 4)
    size = min(size, max(4 * columns + 64, rows // 8)) if iterate else wanted
    if 2 * size <= rows:
        layer = FJLT(rows, size, entries="sign", seed=seed, device=A.device)
        small = torch.cat([_sketch_columns(layer, matrix).T for matrix in (A, B)]).T
    else:
        small = torch.cat([A, B], 1)
        iterate = False
    with full_precision(A.device):
        triangle = torch.linalg.qr(small, mode="r").R[:columns]
        P, U = _invert(triangle[:, :columns])
        X = P @ (triangle[:, columns:] if U is None else U.T @ triangle[:, columns:])
        # The second pass starts from a true residual, which clears the first one's rounding.
        for gain in (torch.finfo(A.dtype).eps ** 0.5,) * 2 if iterate else ():
            X = _refine(A, B, X, P, gain)
    X = X * units
    if not X.isfinite().all():
        raise torch.linalg.LinAlgError(f"the solution overflows {A.dtype}; rescale A and B")
    return X.view(columns, *given.shape[1:])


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
