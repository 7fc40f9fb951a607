"""The batched Hadamard transform, in one pass if a row fits the registers of a program."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.reference.hadamard import PALEY_ORDERS, paley_entries, paley_order
from fjlt_kernels.triton.launch import cdiv, launch
from fjlt_kernels.triton.numbers import load_sums, store_rounded

TILE_BYTES = 32 << 10  # of sums in one program: half of the shared memory of an sm_75 block
_MOST_TILES = 4  # that the registers of one program hold
_THREADS = 256  # of such a program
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


@triton.jit
def _signed_sum(parts: tl.tuple, MIXER: tl.constexpr, FIRST: tl.constexpr) -> tl.tensor:
    """The sum of the parts, with the signs that start at MIXER[FIRST]."""
    total = -parts[0] if MIXER[FIRST] == "-" else parts[0]
    for i in tl.static_range(1, len(parts)):
        total = total - parts[i] if MIXER[FIRST + i] == "-" else total + parts[i]
    return total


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
def kronecker_kernel(
    source: tl.tensor,
    target: tl.tensor,
    lines: tl.tensor,
    SIZE: tl.constexpr,
    ORDER: tl.constexpr,
    MIXER: tl.constexpr,
    LINES: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """Multiplies by M ⊗ H. A row has ORDER parts of SIZE elements, and M mixes the parts in registers.

    H transforms runs of 2**BITS elements. A line is the same run of every part. M has entries ±1, and the
    string MIXER holds their signs, row by row.
    """
    RUNS: tl.constexpr = SIZE >> BITS
    line = tl.program_id(0).to(tl.int64) * LINES + tl.arange(0, LINES)[:, None]
    at = line // RUNS * (ORDER * SIZE) + (line % RUNS << BITS) + tl.arange(0, 1 << BITS)[None, :]
    parts = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(ORDER):
        part = load_sums(source + at + i * SIZE, line < lines)
        parts += (part * tl.full((1, 1), (ORDER << BITS) ** -0.5, part.dtype),)
    for j in tl.static_range(ORDER):
        mixed = _signed_sum(parts, MIXER, ORDER * j)
        store_rounded(target + at + j * SIZE, butterflies(mixed, LINES, BITS), line < lines)


@functools.cache
def _mixer(order: int) -> str:
    sylvester = [[(-1) ** (i & j).bit_count() for i in range(order)] for j in range(order)]
    signs = paley_entries(order) if order in PALEY_ORDERS else sylvester
    return "".join("-" if sign < 0 else "+" for row in signs for sign in row)


@functools.cache
def _share(order: int, tile: int) -> int:
    """How many elements of each part fit the registers of a thread."""
    room = min(tile, _MOST_TILES * tile // order) // _THREADS
    return 1 << bits_of(max(1, room))


def _pass(source: Tensor, target: Tensor, length: int, stride: int, tile: int) -> None:
    lines = source.numel() // length
    each = max(1, (tile // 4 if stride == 1 else tile) // length)
    warps = 8 if each * length > tile // 2 else 4
    launch(
        hadamard_kernel,
        cdiv(lines, each),
        source,
        target,
        lines,
        stride,
        each,
        bits_of(length),
        num_warps=warps,
    )


def _kronecker_pass(source: Tensor, target: Tensor, order: int, length: int, share: int) -> None:
    lines, each = source.numel() // (order * length), max(1, _THREADS // 2 * share // length)
    launch(
        kronecker_kernel,
        cdiv(lines, each),
        source,
        target,
        lines,
        source.shape[1] // order,
        order,
        _mixer(order),
        each,
        bits_of(length),
        num_warps=each * length // (32 * share),
    )


def hadamard(x: Tensor) -> Tensor:
    sums = torch.promote_types(x.dtype, torch.float32)
    tile, width = TILE_BYTES // sums.itemsize, x.shape[1]
    order = paley_order(width)
    if order == 1 and tile < width <= _MOST_TILES * tile:
        order = width // tile
    size = width // order
    share = _share(order, tile)
    stride = min(size, tile if order == 1 else _THREADS * share)
    out = torch.empty_like(x)
    # Between passes the values stay as sums. A program writes only what it has read.
    between = out if stride == size or x.dtype == sums else torch.empty_like(x, dtype=sums)
    if order == 1:
        _pass(x, between, stride, 1, tile)
    else:
        _kronecker_pass(x, between, order, stride, share)
    while stride < size:
        length = min(size // stride, tile // _RUN)
        _pass(between, out if length * stride == size else between, length, stride, tile)
        stride *= length
    return out
