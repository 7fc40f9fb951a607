"""What the two directions of P·H·D share: a program holds a block of the wide side of a few rows.

H is the Kronecker product of a transform across blocks and one inside them. So entry c of H·x is the sum,
over blocks, of ± entry c % block of the block's own transform. The sign is the parity of c & the block's
first index.

The rows are interleaved wherever P picks from them, so that one load from shared memory serves them all.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from fjlt_kernels._layouts import padded_width
from fjlt_kernels.triton.hadamard import TILE_BYTES, bits_of
from fjlt_kernels.triton.numbers import count_bits

MOST_BYTES = 2 * TILE_BYTES  # of a program's blocks together, which pass through shared memory
TOP_BIT = -(2**31)
_LOAD_BYTES = 16  # that a thread can load at once
_BYTES_PER_WARP = 4096  # 32 registers of each thread
_LEAST_WIDE_BLOCK = 4096


class Blocks(NamedTuple):
    rows: int  # of a program
    bits: int  # of a block's width
    each_row: int  # how many blocks a row has
    warps: int


def blocks_of(width: int, nonzeros: int, itemsize: int, most_rows: int = _LOAD_BYTES) -> Blocks:
    """Every block of a row pays for all of P, so a row is cut only if it does not fit a program."""
    block, most = padded_width(width), MOST_BYTES // itemsize
    rows = min(_LOAD_BYTES // itemsize, most // block, most_rows)
    if block > most:
        block = min(most, max(_LEAST_WIDE_BLOCK, 4 * padded_width(nonzeros)))
    rows = max(1, rows)
    # In a single warp, Triton gathers by a shuffle for each register, which is slow to compile and run.
    warps = max(2, rows * block * itemsize // _BYTES_PER_WARP)
    return Blocks(rows, bits_of(block), -(-width // block), warps)


@triton.jit
def with_signs(
    x: tl.tensor, signs: tl.tensor, first: tl.tensor, width: tl.tensor, STORED: tl.constexpr
) -> tl.tensor:
    """x·D for a block that starts at `first`. Each bit of `signs` is one sign of D."""
    BLOCK: tl.constexpr = x.shape[1]
    # Numbers that share a load also share the load of their signs. Each sign goes to the top of a word.
    PER_LOAD: tl.constexpr = 128 // STORED.primitive_bitwidth
    SHARE: tl.constexpr = PER_LOAD if BLOCK > PER_LOAD else BLOCK
    at = SHARE * tl.arange(0, BLOCK // SHARE)
    bits = tl.load(
        signs + (first >> 3) + tl.max_contiguous(at >> 3, 1), at < width - first, other=0
    )
    bits = bits.to(tl.int32) << (24 - (at & 7))
    flips = tl.reshape(bits[:, None] << (7 - tl.arange(0, SHARE))[None, :], (1, BLOCK))
    if x.dtype == tl.float64:
        x = tl.where(flips < 0, -x, x)
    else:
        x = (x.to(tl.int32, bitcast=True) ^ (flips & -(2**31))).to(tl.float32, bitcast=True)
    return x


@triton.jit
def for_block(
    weights: tl.tensor, columns: tl.tensor, first: tl.tensor, top_bit: tl.tensor
) -> tl.tensor:
    """The weights of P for the block that starts at `first`.

    `top_bit` is TOP_BIT, which no column has. As an argument, it hides from the compiler which bits
    matter. Otherwise the count of bits is simplified, and is no longer compiled to one `popc`.
    """
    odd = count_bits(columns & (first | top_bit)) * top_bit
    if weights.dtype == tl.float64:
        weights = tl.where(odd < 0, -weights, weights)
    else:
        weights = (weights.to(tl.int32, bitcast=True) + odd).to(tl.float32, bitcast=True)
    return weights


@triton.jit
def interleaved(rows: tl.tensor) -> tl.tensor:
    return tl.reshape(tl.trans(rows), (rows.numel,))


@triton.jit
def repeated(x: tl.tensor, ROWS: tl.constexpr, STEP: tl.constexpr) -> tl.tensor:
    """x, x + STEP, x + 2·STEP and so on, for each element. A join keeps them all in its thread."""
    if ROWS == 4:
        x = tl.join(x, x + 2 * STEP if STEP else x)
    if ROWS >= 2:
        x = tl.join(x, x + STEP if STEP else x)
    return tl.reshape(x, (x.numel,))


@triton.jit
def gathered(table: tl.tensor, picks: tl.tensor, ROWS: tl.constexpr) -> tl.tensor:
    """These places of each of the `interleaved` rows, interleaved in turn."""
    return tl.gather(table, repeated(picks * ROWS, ROWS, 1), 0)
