"""P·H·D and its transpose for rows in half precision, with H on tensor cores.

A row of 16,384 numbers is a square X of side 128, and its transform is H·X·H with entries ±1. Between the
steps a row is held in float16, scaled by a power of two so that nothing overflows. Sums are in float32. A
program takes two rows, which share each 32-bit word that P picks. An entry of P is one word too: where it
picks, above its weight in float16.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._tensors import unpack_signs
from fjlt_kernels.reference.rescore import count_bits
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.bank_order import BANK_BYTES, Tiling, in_bank_order
from fjlt_kernels.triton.blocks import Blocks
from fjlt_kernels.triton.launch import Prepared, cdiv
from fjlt_kernels.triton.numbers import store_rounded
from fjlt_kernels.triton.project_adjoint import diagonals_of, end_to_end

WIDTH = 2**14
MOST_OUTPUTS = 4096
_SIDE = tl.constexpr(128)
# The part of P in one gather, which first stores the rows again.
_OUTPUTS, _ENTRIES = tl.constexpr(512), tl.constexpr(32)
_SLABS, _DEPTH = tl.constexpr(8), tl.constexpr(2)
_WARPS = 8


@triton.jit
def _fitted(x: tl.tensor, peak: tl.tensor) -> tl.tensor:
    """x in float16 with its peak under 2⁸, and what it must be multiplied by."""
    exponent = tl.minimum(tl.maximum(peak.to(tl.int32, bitcast=True) >> 23, 8), 254) - 7
    scale = (254 - exponent << 23).to(tl.float32, bitcast=True)
    return (x * scale).to(tl.float16), (exponent << 23).to(tl.float32, bitcast=True)


@triton.jit
def _transformed(square: tl.tensor, mixer: tl.tensor) -> tl.tensor:
    """H·square·H, which is under 2¹⁵, and what it must be multiplied by."""
    half_way = tl.dot(mixer.to(square.dtype), square)
    half_way, scale = _fitted(half_way, tl.max(tl.max(tl.abs(half_way), 1)))
    return tl.dot(half_way, mixer), scale


@triton.jit
def _signed(x: tl.tensor, signs: tl.tensor) -> tl.tensor:
    return (x.to(tl.int16, bitcast=True) ^ signs).to(x.dtype, bitcast=True)


@triton.jit
def _paired(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    low = low.to(tl.float16).to(tl.uint16, bitcast=True).to(tl.int32)
    return low | high.to(tl.float16).to(tl.uint16, bitcast=True).to(tl.int32) << 16


@triton.jit
def _low(words: tl.tensor) -> tl.tensor:
    return words.to(tl.int16).to(tl.float16, bitcast=True)


@triton.jit
def _terms(table: tl.tensor, entries: tl.tensor) -> tl.tensor:
    """What these entries of P give for each of the two rows."""
    picked = tl.gather(table, entries >> 16, 0)
    weights = _low(entries).to(tl.float32)
    return _low(picked).to(tl.float32) * weights, _low(picked >> 16).to(tl.float32) * weights


def _in_stored_order(columns: Tensor) -> Tensor:
    """Where `half_project_kernel` keeps each number. In that order, no store shares a bank with another."""
    return (
        columns & 0x3C01
        | (columns >> 3 & 1) << 1
        | (columns >> 1 & 3) << 2
        | (columns >> 7 & 7) << 4
        | (columns >> 4 & 7) << 7
    )


@triton.jit(do_not_specialize=["rows"])
def half_project_kernel(
    x: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    diagonal: tl.tensor,
    mixers: tl.tensor,
    entries: tl.tensor,
    unit: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    entry_tiles: tl.tensor,
) -> None:
    """`x` is (rows, width), and `out` (rows, outputs). `diagonal` has the signs of D as top bits, and
    `mixers` is H. The `entries` are in the order of `in_bank_order`, with weights in terms of the `unit`."""
    at = tl.arange(0, _SIDE)[:, None] * _SIDE + tl.arange(0, _SIDE)[None, :]
    mixer = tl.load(mixers + at)
    top = tl.program_id(0).to(tl.int64) * 2
    last = tl.minimum(top + 1, rows - 1)
    signs = tl.load(diagonal + at)
    one = _signed(tl.load(x + top * width + at, at < width, other=0), signs)
    two = _signed(tl.load(x + last * width + at, at < width, other=0), signs)
    one, one_scale = _transformed(one, mixer)
    one = one.to(tl.float16)
    two, two_scale = _transformed(two, mixer)
    table = tl.permute(tl.reshape(_paired(one, two), (16, 8, 8, 2, 4, 2)), (0, 2, 1, 4, 3, 5))
    table = tl.reshape(table, (_SIDE * _SIDE,))
    for first in range(0, outputs, _OUTPUTS):
        low = tl.zeros((_OUTPUTS,), tl.float32)
        high = low
        for tile in range(entry_tiles):
            places = (first * entry_tiles + tile * _OUTPUTS) * _ENTRIES
            ones, twos = _terms(
                table, tl.load(entries + places + tl.arange(0, _OUTPUTS * _ENTRIES))
            )
            low += tl.sum(tl.sum(tl.reshape(ones, (_ENTRIES // 4, _OUTPUTS, 4)), 0), 1)
            high += tl.sum(tl.sum(tl.reshape(twos, (_ENTRIES // 4, _OUTPUTS, 4)), 0), 1)
        output = first + tl.arange(0, _OUTPUTS)
        store_rounded(
            out + top * outputs + output, low * tl.load(unit) * one_scale, output < outputs
        )
        wanted = (output < outputs) & (last > top)
        store_rounded(out + last * outputs + output, high * tl.load(unit) * two_scale, wanted)


@triton.jit
def _slab(
    table: tl.tensor, starts: tl.tensor, entries: tl.tensor, FIRST: tl.constexpr
) -> tl.tensor:
    """The paired sums of one slab of the columns, in their order by rank. See `project_adjoint.py`."""
    RANKS: tl.constexpr = _SIDE * _SIDE // _SLABS
    low = tl.zeros((RANKS,), tl.float32)
    high = low
    start, end = tl.load(starts), tl.load(starts + 1)
    while end - start > FIRST:
        at = tl.max_contiguous(tl.arange(0, RANKS * _DEPTH), _DEPTH)
        real = at < (end - start - FIRST) * _DEPTH
        ones, twos = _terms(table, tl.load(entries + (start + FIRST) * _DEPTH + at, real, other=0))
        low += tl.sum(tl.reshape(ones, (RANKS, _DEPTH)), 1)
        high += tl.sum(tl.reshape(twos, (RANKS, _DEPTH)), 1)
        starts += 1
        start, end = end, tl.load(starts + 1)
    return _paired(low, high)


@triton.jit(do_not_specialize=["rows"])
def half_adjoint_kernel(
    y: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    diagonal: tl.tensor,
    mixers: tl.tensor,
    entries: tl.tensor,
    unit: tl.tensor,
    starts: tl.tensor,
    ranks: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    HELD: tl.constexpr,
) -> None:
    """`y` is (rows, outputs), and `out` (rows, width). P is in the jagged diagonal format."""
    top = tl.program_id(0).to(tl.int64) * 2
    last = tl.minimum(top + 1, rows - 1)
    output = tl.arange(0, HELD)
    one = tl.load(y + top * outputs + output, output < outputs, other=0).to(tl.float32)
    two = tl.load(y + last * outputs + output, output < outputs, other=0).to(tl.float32)
    one, one_scale = _fitted(one, tl.max(tl.abs(one)))
    two, two_scale = _fitted(two, tl.max(tl.abs(two)))
    table = _paired(one, two)
    slabs = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(_SLABS):
        slabs += (_slab(table, starts, entries, i * (_SIDE * _SIDE // _SLABS)),)
    for i in tl.static_range(_SLABS - 1):
        slabs += (end_to_end(slabs[2 * i], slabs[2 * i + 1]),)
    spread = tl.gather(
        slabs[2 * _SLABS - 2], tl.load(ranks + tl.arange(0, _SIDE * _SIDE)).to(tl.int32), 0
    )
    spread = tl.reshape(spread, (_SIDE, _SIDE))
    at = tl.arange(0, _SIDE)[:, None] * _SIDE + tl.arange(0, _SIDE)[None, :]
    mixer = tl.load(mixers + at)
    signs = tl.load(diagonal + at)
    one, scale = _transformed(_low(spread), mixer)
    one = (one * (scale * tl.load(unit)) * one_scale).to(out.dtype.element_ty)
    tl.store(out + top * width + at, _signed(one, signs), at < width)
    two, scale = _transformed(_low(spread >> 16), mixer)
    two = (two * (scale * tl.load(unit)) * two_scale).to(out.dtype.element_ty)
    tl.store(out + last * width + at, _signed(two, signs), (at < width) & (last > top))


def cycles(outputs: int, entries: int, adjoint: bool) -> float:
    """An H100 multiprocessor's cycles for each row, fitted to the emulator's counts."""
    if outputs > MOST_OUTPUTS:
        return math.inf
    if adjoint:
        return 3500 + 0.11 * outputs * entries
    return 2000 + 970 * cdiv(outputs, _OUTPUTS.value) * cdiv(entries, _ENTRIES.value)


def _entries(picks: Tensor, weights: Tensor, unit: Tensor) -> Tensor:
    return picks << 16 | (weights / unit).half().view(torch.int16).int() & 0xFFFF


def _plan(signs: Tensor, columns: Tensor, values: Tensor, width: int, adjoint: bool) -> Prepared:
    diagonal = pad(unpack_signs(signs, torch.int16)[:width], (0, WIDTH - width)) & -(2**15)
    steps = torch.arange(_SIDE.value, dtype=torch.uint8, device=signs.device)
    mixer = 1 - 2 * (count_bits(steps[:, None] & steps) & 1).half()
    outputs, columns = columns.shape[0], columns & (WIDTH - 1)
    if adjoint:
        starts, ranks, sources, _, weights = diagonals_of(
            columns, values, Blocks(2, WIDTH.bit_length() - 1, 1, _WARPS), _DEPTH.value
        )
        # No column's sum may overflow float16, however many entries it has.
        unit = values.abs().sum(1).amax().clamp(min=1e-30)[None] * outputs / 2**7
        last = starts, ranks.short(), width, outputs, max(256, 1 << (outputs - 1).bit_length())
        words = _entries(sources, weights, unit)
        return Prepared(half_adjoint_kernel, (diagonal, mixer, words, unit, *last), _WARPS)
    tiling = Tiling(_OUTPUTS.value, _ENTRIES.value, BANK_BYTES // 4)
    picks, weights = in_bank_order(_in_stored_order(columns), values, torch.float32, WIDTH, tiling)
    unit = values.abs().amax().clamp(min=1e-30)[None]
    arguments = (
        diagonal,
        mixer,
        _entries(picks, weights, unit),
        unit,
        width,
        outputs,
        picks.shape[1],
    )
    return Prepared(half_project_kernel, arguments, _WARPS)


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, width: int, adjoint: bool
) -> Tensor:
    """For a `width` whose next power of two is WIDTH."""
    kernel = plans.kept(
        (columns, values, signs),
        ("half", width, adjoint),
        lambda: _plan(signs, columns, values.float(), width, adjoint),
    )
    rows = x.shape[0]
    out = x.new_empty(rows, width if adjoint else columns.shape[0])
    kernel.launch(cdiv(rows, 2), x, out, rows)
    return out
