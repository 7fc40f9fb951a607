"""A random rotation at any width, in one launch. Between its steps a row waits in the cache."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.hadamard import TILE_BYTES, bits_of, butterflies
from fjlt_kernels.triton.launch import cdiv, launch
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
    root = tl.full((1, 1), 0.5**0.5, rows.dtype.element_ty)
    for first in range(0, half, at.shape[1]):
        inside = present & (first + at < half)
        low = tl.load(rows + first + at, inside, other=0) * root
        high = tl.load(rows + (width - half) + first + at, inside, other=0) * root
        tl.debug_barrier()
        tl.store(rows + first + at, low + high, inside)
        tl.store(rows + (width - half) + first + at, low - high, inside)
    tl.debug_barrier()


@triton.jit
def _across_blocks(window: tl.tensor, BITS: tl.constexpr, HIGH_BITS: tl.constexpr) -> None:
    """The stages of H that pair one block of a window with another."""
    LINES: tl.constexpr = 1 << (BITS - HIGH_BITS)
    for first in range(0, 1 << BITS, LINES):
        at = first + tl.arange(0, LINES)[:, None] + (tl.arange(0, 1 << HIGH_BITS) << BITS)[None, :]
        part = butterflies(tl.load(window + at), LINES, HIGH_BITS)
        tl.debug_barrier()
        tl.store(window + at, part)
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
    HIGH_BITS: tl.constexpr,
    NORMALISE: tl.constexpr,
    ADJOINT: tl.constexpr,
) -> None:
    """Each step multiplies a window by H·D, where D is that step's row of `signs`.

    A window is 2**HIGH_BITS blocks of 2**BITS coordinates. With several blocks, ROWS is 1.

    `x` is (count, dim), and is centred first if there is an `origin`, (width,). The rows wait in `work`,
    (count, width), and their first `kept` coordinates go to `out` if there is one.
    """
    BLOCK: tl.constexpr = 1 << BITS
    WINDOW: tl.constexpr = BLOCK << HIGH_BITS
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    present = row < count
    at = tl.arange(0, BLOCK)[None, :]
    starts = x + tl.minimum(row, count - 1) * dim
    rows = work + row * width
    factors = normalisers(starts, dim, NORMALISE)
    for first in range(0, width, BLOCK):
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
        window = rows + step % 2 * (width - WINDOW)
        if ADJOINT:
            if mixes:
                _mix_halves(rows, at, width, present)
            if HIGH_BITS:
                _across_blocks(window, BITS, HIGH_BITS)
        for first in range(0, WINDOW, BLOCK):
            own_signs = signs + step * (2 * ((WINDOW + 15) // 16)) + (first >> 3)
            bits = tl.load(own_signs + (at >> 3)).to(tl.int32)
            part = tl.load(window + first + at, present, other=0)
            shrink = tl.full((1, 1), WINDOW**-0.5, part.dtype)
            diagonal = tl.where((bits >> (at & 7)) & 1 != 0, -shrink, shrink)
            part = (
                butterflies(part, ROWS, BITS) * diagonal
                if ADJOINT
                else butterflies(part * diagonal, ROWS, BITS)
            )
            tl.debug_barrier()
            tl.store(window + first + at, part, present)
        tl.debug_barrier()
        if not ADJOINT:
            if HIGH_BITS:
                _across_blocks(window, BITS, HIGH_BITS)
            if mixes:
                _mix_halves(rows, at, width, present)

    if out is not None:
        for first in range(0, kept, BLOCK):
            wanted = present & (first + at < kept)
            store_rounded(out + row * kept + first + at, tl.load(rows + first + at, wanted), wanted)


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
    bits = bits_of(min(width, TILE_BYTES // sums.itemsize))
    if bits_of(width) == 24:  # The widest rows would spill registers with larger blocks.
        bits = 12
    each = min(32, max(1, 2048 >> bits))
    launch(
        rotate_kernel,
        cdiv(len(x), each),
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
        BITS=bits,
        HIGH_BITS=bits_of(width) - bits,
        NORMALISE=bool(preconditioner and preconditioner.normalise),
        ADJOINT=adjoint,
        num_warps=8 if bits >= 11 else 4,
        num_stages=1,
    )
    return out


def rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    width = x.shape[1]
    if signs.shape[1:] != _layouts.rotation_shape(width)[1:]:
        raise ValueError("the shapes of x and signs do not agree")
    return launch_rotation(x, signs.contiguous(), torch.empty_like(x), width, adjoint=adjoint)
