"""The solvers behind `linalg.lstsq`: a direct one, and two that sketch the rows with the FJLT."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fjlt_kernels import batches, device_constant, widest
from fjlt_torch._projections.sizing import least
from fjlt_torch._projections.structured import FJLT
from fjlt_torch._random import Draws

_FAILURE = 1e-4  # the chance that a sketched solution misses its eps
_ROWS_PER_COLUMN = 12  # in a preconditioner's sketch: each iteration then gains a factor of 3.5
_MOST_ITERATIONS = 100
_LEAST_SAFE = (
    1e-15  # length whose square, and those of the entries that matter to it, float32 holds
)
_PROBES = 4  # random vectors that estimate the norm of an inverse
_WELL_CONDITIONED = (
    0.05  # the most that the condition number times the precision may be, with no SVD
)
_SINGULAR = 8  # times the precision: smaller singular values, beside the largest, count as zero
_ROUNDING = 4  # times the precision and the root of the rows: the error of a QR's sums of one sign
_ILL_CONDITIONED = 100  # times the condition number of a matrix with orthogonal columns
_FULL_PRECISION = 1e-4  # the `eps` that an ill-conditioned system is held to, if none is given

# Where sketching beats a QR factorisation, with a margin, by `make bench SUITES=lstsq_shapes`.
_LEAST_WORK = 1e8  # rows × columns², below which a sketch's set-up costs more than it saves
_SKETCH_COST = 24  # of one column, in columns of a QR
_ITERATION_COST = (
    256  # of all the iterations, in the same unit; each right-hand side adds a sketch's
)
_LEAST_ROWS_PER_COLUMN = 32  # for iterations, whose sketch must be small beside the matrix


class Precision(NamedTuple):
    """What counts as zero. It follows the input's dtype, even where the arithmetic is wider."""

    eps: float
    rcond: float  # a column shorter than this share of the longest is zero

    def is_regular(self, condition: float) -> bool:
        return condition * self.eps < _WELL_CONDITIONED


class _Solved(NamedTuple):
    X: Tensor
    lengths: Tensor  # of A's columns
    rotated: Tensor  # B in the coordinates of A's QR factorisation; past A's width, the residual
    condition: float


def _sketch_rows(columns: int, sides: int, eps: float) -> int:
    """Under a Gaussian sketch of s rows, the squared residual grows by a share that is one
    chi-square, of n degrees, over another, of s - n + 1. Laurent and Massart bound both."""
    tail = math.log(2 * sides / _FAILURE)
    needed = (columns + 2 * math.sqrt(columns * tail) + 2 * tail) / ((1 + eps) ** 2 - 1)
    return columns + least(lambda spare: spare - 2 * math.sqrt(spare * tail) >= needed)


def _sketch(layer: FJLT, matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Φ @ matrix, a panel of columns at a time."""
    rows, columns = matrix.shape
    panel = matrix.new_empty((min(columns, max(16, 2**24 // rows)), rows), dtype=dtype)
    out = panel.new_empty((columns, layer.out_features))
    for first in range(0, columns, len(panel)):
        block = matrix[:, first : first + len(panel)]
        turned = panel[: block.shape[1]]
        for part in batches(rows, 64 * len(turned) if matrix.is_cpu else 1):  # Each stays in cache.
            turned[:, part] = block[part].T
        out[first : first + len(turned)] = layer(turned)
    return out.T


def _column_lengths(matrix: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(matrix, dim=0)
    shortest, longest = torch.stack(lengths.aminmax()).tolist()
    if shortest > _LEAST_SAFE and longest < math.inf:
        return lengths
    # Some squares may have left the dtype's range.
    peaks = matrix.abs().amax(0)
    return torch.linalg.vector_norm(matrix / peaks.where(peaks > 0, 1), dim=0) * peaks


@device_constant
def _probes(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (Draws(0).normal(size, _PROBES) / math.sqrt(_PROBES)).to(device, dtype)


def _condition(triangle: Tensor, lengths: Tensor, precision: Precision) -> float:
    """Estimates the condition number of a square R in the Frobenius norm, once its columns have one
    length. It is infinite or NaN if a column is dead."""
    probes = _probes(len(triangle), triangle.dtype, triangle.device)
    solved = torch.linalg.solve_triangular(triangle, probes, upper=True) * lengths[:, None]
    norm, shortest, longest = torch.stack([solved.norm(), *lengths.aminmax()]).tolist()
    return norm * math.sqrt(len(triangle)) if shortest > precision.rcond * longest else math.inf


def _pseudo_inverse(matrix: Tensor, lengths: Tensor, precision: Precision) -> tuple[Tensor, Tensor]:
    """P and U, with `matrix @ P = U` orthonormal. P spans the row space, less the dead columns and the
    directions that are zero to working precision."""
    live = lengths > precision.rcond * lengths.max()
    scales = lengths[live, None]
    # Columns of unlike units do not make a matrix singular.
    u, s, vh = torch.linalg.svd(matrix[:, live] / scales.T)
    rank = int((s > _SINGULAR * precision.eps * s[:1]).sum())
    inverse = vh[:rank].T / s[:rank] / scales
    null = torch.linalg.qr(vh[rank:].T / scales).Q
    P = matrix.new_zeros((len(live), rank))
    P[live] = inverse - null @ (null.T @ inverse)
    return P, u[:, :rank]


def _times_q(reflectors: Tensor, factors: Tensor, B: Tensor, transpose: bool) -> Tensor:
    """Q·B or Qᵀ·B, for the Q that `geqrf` describes.

    The workspace of cuSOLVER's `ormqr` overflows 32 bits on a very tall matrix. So a GPU uses the compact
    WY form, Q = I - V·T·Vᵀ, in which T⁻¹ is the upper triangle of VᵀV with 1/τ on its diagonal.
    """
    if B.is_cpu:
        return torch.ormqr(reflectors, factors, B, transpose=transpose)
    V = reflectors.tril(-1)
    V.diagonal().fill_(1)
    # Each row is multiplied by its τ, which may be 0.
    overlaps = factors[:, None] * (V.T @ V)
    weights = torch.linalg.solve_triangular(
        overlaps, factors[:, None] * (V.T @ B), upper=not transpose, unitriangular=True
    )
    return B - V @ weights


def _by_qr(A: Tensor, B: Tensor, precision: Precision) -> _Solved:
    """For A with at least as many rows as columns."""
    columns = A.shape[1]
    reflectors, factors = torch.geqrf(A)
    rotated = _times_q(reflectors, factors, B, transpose=True)
    triangle = reflectors[:columns].triu()
    lengths = _column_lengths(triangle)
    condition = _condition(triangle, lengths, precision)
    if precision.is_regular(condition):
        X = torch.linalg.solve_triangular(triangle, rotated[:columns], upper=True)
    else:
        P, U = _pseudo_inverse(triangle, lengths, precision)
        X = P @ (U.T @ rotated[:columns])
    return _Solved(X=X, lengths=lengths, rotated=rotated, condition=condition)


def _underdetermined(A: Tensor, B: Tensor, precision: Precision) -> Tensor:
    """The solution of least norm, from the QR factorisation of Aᵀ."""
    rows, columns = A.shape
    reflectors, factors = torch.geqrf(A.T)
    triangle = reflectors[:rows].triu()
    if not precision.is_regular(_condition(triangle, _column_lengths(triangle), precision)):
        P, U = _pseudo_inverse(A, _column_lengths(A), precision)
        return P @ (U.T @ B)
    short = torch.linalg.solve_triangular(triangle.T, B, upper=False)
    padded = torch.nn.functional.pad(short, (0, 0, 0, columns - rows))
    return _times_q(reflectors, factors, padded, transpose=False)


def _within(A: Tensor, B: Tensor, eps: float, layer: FJLT | None, precision: Precision) -> Tensor:
    """Solves the system or its sketch, and again in float64 if rounding could have used up much of
    `eps`. That happens where the residual is tiny beside the terms, as when columns share an offset."""

    def solve(dtype: torch.dtype) -> _Solved:
        left, right = (x.to(dtype) if layer is None else _sketch(layer, x, dtype) for x in (A, B))
        return _by_qr(left, right, precision)

    X, lengths, rotated, condition = solve(A.dtype)
    rows, columns = len(rotated), len(X)
    # A nearly square matrix is always somewhat ill-conditioned, and a direct solver accepts that.
    if not eps and rows >= 2 * columns and not condition < _ILL_CONDITIONED * columns:
        eps = _FULL_PRECISION
    if not eps or rows == columns or A.dtype == widest(A.device):
        return X
    errors = _ROUNDING * precision.eps * math.sqrt(rows) * _column_lengths(lengths[:, None] * X)
    # The two add as squares, and rounding may take a tenth of what the squared residual may grow by.
    is_fine = errors <= math.sqrt(2 * eps / 10) * _column_lengths(rotated[columns:])
    return X if is_fine.all() else solve(widest(A.device)).X.to(A.dtype)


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


def _by_iteration(A: Tensor, B: Tensor, layer: FJLT, precision: Precision) -> Tensor:
    """Solves a sketch, and then iterates with that sketch's inverse as the preconditioner."""
    columns = A.shape[1]
    units = B.abs().amax(0)
    units = units.where(units > 0, 1)
    B = B / units  # The iteration squares its residuals.
    small = torch.cat([_sketch(layer, matrix, A.dtype).T for matrix in (A, B)]).T
    triangle, right = torch.linalg.qr(small, mode="r").R[:columns].tensor_split([columns], 1)
    lengths = _column_lengths(triangle)
    if precision.is_regular(_condition(triangle, lengths, precision)):
        eye = torch.eye(columns, dtype=A.dtype, device=A.device)
        P = torch.linalg.solve_triangular(triangle / lengths, eye, upper=True) / lengths[:, None]
    else:
        P, U = _pseudo_inverse(triangle, lengths, precision)
        right = U.T @ right
    X = P @ right
    # The second pass starts from a true residual, which clears the first one's rounding.
    for _ in range(2):
        X = _refine(A, B, X, P, math.sqrt(precision.eps))
    return X * units


def sketching_pays(rows: int, columns: int, sides: int, iterates: bool) -> bool:
    if iterates:
        is_wide = columns >= _ITERATION_COST + _SKETCH_COST * sides
        return is_wide and rows >= _LEAST_ROWS_PER_COLUMN * columns
    is_wide = columns**2 >= _SKETCH_COST * (columns + sides / 2)
    return is_wide and rows * columns**2 >= _LEAST_WORK


def solve(A: Tensor, B: Tensor, eps: float, seed: int | None, precision: Precision) -> Tensor:
    """Chooses the quickest solver that meets `eps`, where 0 asks for full precision."""
    rows, columns = A.shape
    sides = B.shape[1]
    if rows < columns:
        return _underdetermined(A, B, precision)

    def layer(size: int) -> FJLT:
        return FJLT(rows, size, entries="sign", seed=seed, device=A.device)

    # A sketch has over columns / ((1 + eps)² - 1) rows, and is of use only if it is much the smaller.
    if 4 * columns < eps * (2 + eps) * rows and sketching_pays(
        rows, columns, sides, iterates=False
    ):
        size = _sketch_rows(columns, sides, eps)
        if 4 * size <= rows:
            return _within(A, B, eps, layer(size), precision)
    size = min(_ROWS_PER_COLUMN * columns, max(4 * columns, rows // 8)) + 64
    if 2 * size <= rows and sketching_pays(rows, columns, sides, iterates=True):
        return _by_iteration(A, B, layer(size), precision)
    return _within(A, B, eps, None, precision)
