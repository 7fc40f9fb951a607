"""The batched Hadamard transform: one pass while a row fits a tile, and nine bits a pass beyond."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.reference.hadamard import paley_matrix, paley_order
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.numbers import load_sums, store_rounded

TILE_BYTES = 32 << 10  # of sums in one program: half of the shared memory of an sm_75 block
_RUN = 16  # neighbouring elements that a strided pass reads together


def bits_of(width: int) -> int:
    return width.bit_length() - 1


@triton.jit
def butterflies(x: tl.tensor, LINES: tl.constexpr, BITS: tl.constexpr) -> tl.tensor:
    """x @ H with entries ±1. Each stage transforms the index's lowest bit and makes it the highest."""
    WIDTH: tl.constexpr = 1 << BITS
    for _ in tl.static_range(BITS):
        a, b = tl.split(tl.reshape(x, (LINES, WIDTH // 2, 2)))
        x = tl.reshape(tl.permute(tl.join(a + b, a - b), (0, 2, 1)), (LINES, WIDTH))
    return x


@triton.jit(do_not_specialize=["lines"])
def hadamard_kernel(
    source: tl.tensor,
    target: tl.tensor,
    lines: tl.tensor,
    STRIDE: tl.constexpr,
    LINES: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """Transforms lines of 2**BITS elements that lie STRIDE apart."""
    line = tl.program_id(0).to(tl.int64) * LINES + tl.arange(0, LINES)
    starts = line // STRIDE * (STRIDE << BITS) + line % STRIDE
    at = starts[:, None] + tl.arange(0, 1 << BITS)[None, :] * STRIDE
    present = (line < lines)[:, None]
    x = load_sums(source + at, present)
    x *= tl.full((1, 1), 2.0 ** (-0.5 * BITS), x.dtype)
    store_rounded(target + at, butterflies(x, LINES, BITS), present)


@triton.jit(do_not_specialize=["lines"])
def paley_kernel(
    source: tl.tensor,
    target: tl.tensor,
    mixer: tl.tensor,
    lines: tl.tensor,
    size: tl.tensor,
    ORDER: tl.constexpr,
    LINES: tl.constexpr,
) -> None:
    """Multiplies lines of ORDER elements that lie `size` apart by a small matrix."""
    line = tl.program_id(0).to(tl.int64) * LINES + tl.arange(0, LINES)[None, :]
    starts = line // size * (size * ORDER) + line % size
    part = tl.arange(0, 32)[:, None]
    sums = tl.zeros((32, LINES), mixer.dtype.element_ty)
    for i in range(ORDER):
        weights = tl.load(mixer + i * ORDER + part, part < ORDER, other=0)
        sums += weights * tl.load(source + starts + i * size, line < lines, other=0)
    sums *= tl.full((1, 1), ORDER**-0.5, sums.dtype)
    store_rounded(target + starts + part * size, sums, (line < lines) & (part < ORDER))


def _power_of_two(x: Tensor, dtype: torch.dtype) -> Tensor:
    sums = torch.promote_types(x.dtype, torch.float32)
    tile = TILE_BYTES // sums.itemsize
    width = x.shape[1]
    out = torch.empty_like(x, dtype=dtype)
    # Between passes the values stay as sums. A program writes only what it has read.
    between = out if width <= tile or dtype == sums else torch.empty_like(x, dtype=sums)
    stride = 1
    while True:
        size = min(width // stride, tile if stride == 1 else tile // _RUN)
        last = size * stride == width
        lines = x.numel() // size
        each = max(1, (tile // 4 if stride == 1 else tile) // size)
        launch(
            hadamard_kernel,
            triton.cdiv(lines, each),
            x if stride == 1 else between,
            out if last else between,
            lines,
            STRIDE=stride,
            LINES=each,
            BITS=bits_of(size),
            num_warps=8 if each * size > tile // 2 else 4,
        )
        if last:
            return out
        stride *= size


def hadamard(x: Tensor) -> Tensor:
    order = paley_order(x.shape[1])
    if order == 1:
        return _power_of_two(x, x.dtype)
    size = x.shape[1] // order
    parts = _power_of_two(x.view(-1, size), torch.promote_types(x.dtype, torch.float32))
    out = torch.empty_like(x)
    lines = len(x) * size
    mixer = paley_matrix(order, parts.dtype, x.device)
    launch(
        paley_kernel,
        triton.cdiv(lines, 128),
        parts,
        out,
        mixer,
        lines,
        size,
        ORDER=order,
        LINES=128,
        num_warps=8,
    )
    return out
