"""A random rotation at any width, in one launch. Between its steps a row waits in the cache."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts, reference
from fjlt_kernels.triton.hadamard import TILE_BYTES, bits_of, butterflies, hadamard
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.numbers import load_sums, store_rounded

_FARTHEST = tl.constexpr(_layouts.FARTHEST)


@triton.jit
def normalisers(starts: tl.tensor, dim: tl.tensor, NORMALISE: tl.constexpr) -> tl.tensor:
    """One over the length of each row, or 0 for a zero row. `starts` is a column of pointers."""
    factors = tl.full(starts.shape, 1, tl.float64)
    if NORMALISE:
        squares = tl.zeros((starts.shape[0], 32), tl.float64)
        for first in range(0, dim, 32):
            at = first + tl.arange(0, 32)[None, :]
            v = load_sums(starts + at, at < dim).to(tl.float64)
            squares += v * v
        total = tl.sum(squares, 1)[:, None]
        factors = tl.where(total == 0, 0, 1 / tl.sqrt(total))
    return factors


@triton.jit
def centred(
    starts: tl.tensor,
    at: tl.tensor,
    dim: tl.tensor,
    factors: tl.tensor,
    scale: tl.tensor,
    origin: tl.tensor,
    NORMALISE: tl.constexpr,
) -> tl.tensor:
    """The first steps of a preconditioner. `origin` holds its values at `at`."""
    v = load_sums(starts + at, at < dim)
    if NORMALISE:
        v = (v.to(tl.float64) * factors).to(tl.float32)
    return tl.minimum(tl.maximum(v * scale - origin, -_FARTHEST), _FARTHEST)


@triton.jit
def _mix_halves(rows: tl.tensor, at: tl.tensor, width: tl.tensor, present: tl.tensor) -> None:
    half = width // 2
    inside = present & (at < half)
    root = tl.full((1, 1), 0.5**0.5, rows.dtype.element_ty)
    low = tl.load(rows + at, inside, other=0) * root
    high = tl.load(rows + (width - half) + at, inside, other=0) * root
    tl.debug_barrier()
    tl.store(rows + at, low + high, inside)
    tl.store(rows + (width - half) + at, low - high, inside)
    tl.debug_barrier()


@triton.jit(do_not_specialize=["count", "steps"])
def rotate_kernel(
    x: tl.tensor,
    origin: tl.tensor,
    signs: tl.tensor,
    work: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    dim: tl.tensor,
    width: tl.tensor,
    kept: tl.tensor,
    steps: tl.tensor,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    NORMALISE: tl.constexpr,
    ADJOINT: tl.constexpr,
) -> None:
    """Rotates rows, after centring them if there is an origin. With no `out`, they stay in `work`."""
    WINDOW: tl.constexpr = 1 << BITS
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    present = row < count
    at = tl.arange(0, WINDOW)[None, :]
    starts = x + tl.minimum(row, count - 1) * dim
    rows = work + row * width
    factors = normalisers(starts, dim, NORMALISE)
    for first in range(0, width, WINDOW):
        place = first + at
        if origin is None:
            v = load_sums(starts + place, place < dim)
        else:
            middle = tl.load(origin + place, place < width, other=0)
            v = centred(starts, place, dim, factors, scale, middle, NORMALISE)
        tl.store(rows + place, v, present & (place < width))
    tl.debug_barrier()

    for done in range(steps):
        step = steps - 1 - done if ADJOINT else done
        mixes = (step % 2 == 1) & (width > WINDOW)
        if ADJOINT:  # noqa: SIM102
            if mixes:
                _mix_halves(rows, at, width, present)
        bits = tl.load(signs + step * (2 * ((WINDOW + 15) // 16)) + (at >> 3)).to(tl.int32)
        window = rows + step % 2 * (width - WINDOW) + at
        part = tl.load(window, present, other=0)
        shrink = tl.full((1, 1), 2.0 ** (-0.5 * BITS), part.dtype)
        diagonal = tl.where((bits >> (at & 7)) & 1 != 0, -shrink, shrink)
        part = (
            butterflies(part, ROWS, BITS) * diagonal
            if ADJOINT
            else butterflies(part * diagonal, ROWS, BITS)
        )
        tl.debug_barrier()
        tl.store(window, part, present)
        tl.debug_barrier()
        if not ADJOINT:  # noqa: SIM102
            if mixes:
                _mix_halves(rows, at, width, present)

    if out is not None:
        for first in range(0, kept, WINDOW):
            wanted = present & (first + at < kept)
            store_rounded(out + row * kept + first + at, tl.load(rows + first + at, wanted), wanted)


def fits_one_program(width: int, dtype: torch.dtype) -> bool:
    return width * dtype.itemsize < TILE_BYTES * 2


def launch_rotation(
    x: Tensor,
    signs: Tensor,
    out: Tensor,
    width: int,
    *,
    adjoint: bool = False,
    preconditioner: _layouts.Preconditioner | None = None,
) -> Tensor:
    """Rotates at `width`, and keeps as many coordinates as `out` has."""
    sums = torch.promote_types(out.dtype, torch.float32)
    in_place = out.dtype == sums and out.shape[1] == width
    window = 1 << bits_of(width)
    each = min(32, max(1, 2048 // window))
    launch(
        rotate_kernel,
        triton.cdiv(len(x), each),
        x,
        origin=preconditioner and preconditioner.origin,
        signs=signs,
        work=out if in_place else x.new_empty((len(x), width), dtype=sums),
        out=None if in_place else out,
        count=len(x),
        dim=x.shape[1],
        width=width,
        kept=out.shape[1],
        steps=len(signs),
        scale=preconditioner.scale if preconditioner else 1.0,
        ROWS=each,
        BITS=bits_of(width),
        NORMALISE=bool(preconditioner and preconditioner.normalise),
        ADJOINT=adjoint,
        num_warps=8 if window >= 2048 else 4,
        num_stages=1,
    )
    return out


def rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    width = x.shape[1]
    if signs.shape[1:] != _layouts.rotation_shape(width)[1:]:
        raise ValueError("the shapes of x and signs do not agree")
    if not fits_one_program(width, torch.promote_types(x.dtype, torch.float32)):
        return reference.rotate(x, signs, adjoint, hadamard)
    return launch_rotation(x, signs.contiguous(), torch.empty_like(x), width, adjoint=adjoint)
