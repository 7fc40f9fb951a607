"""Packed rows: to floats, and to the bytes that a scan multiplies. `Codebook` has the layout."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.launch import Group, absent, cdiv, launch

_ZERO = tl.constexpr(_layouts.ZERO)
_MOST_CENTRES = tl.constexpr(_layouts.MOST_CENTRES)
_ERROR_CODES = tl.constexpr(_layouts.ERROR_CODES)
_ROWS = tl.constexpr(16)
_CHUNK = tl.constexpr(64)


class Stored(NamedTuple):
    """The stored vectors."""

    vectors: Tensor  # (size, dim), or packed as (size, row_words) int32
    size: int
    dim: int
    row_words: int
    centres: Tensor  # (centre_count, dim), of the codebook
    centre_count: int


def stored_of(vectors: Tensor, codebook: _layouts.Codebook | None) -> Group:
    count, words = vectors.shape
    if codebook is None:
        return Group(Stored(vectors, count, words, words, absent(vectors.device, torch.float32), 0))
    centre_count, dim = codebook.centres.shape
    return Group(Stored(vectors, count, dim, words, codebook.centres, centre_count))


@triton.jit
def trailers(rows: tl.tensor, real: tl.tensor, dim: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """The steps, norms, errors and centres of the rows that `rows` points at."""
    own = rows + tl.cdiv(dim * BITS, 32)
    last = tl.load(own + 2, real, other=0)
    return (
        (tl.load(own, real, other=0) & -_ERROR_CODES).to(tl.float32, bitcast=True),
        tl.load(own + 1, real, other=0).to(tl.float32, bitcast=True),
        (last & -_MOST_CENTRES).to(tl.float32, bitcast=True),
        last & (_MOST_CENTRES - 1),
    )


@triton.jit
def scan_step(steps: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """The step of `scanned_bytes`."""
    return steps * (4 if BITS == 8 else 0.5)


@triton.jit
def decoded(
    rows: tl.tensor,
    real: tl.tensor,
    at: tl.tensor,
    stored: Stored,
    BITS: tl.constexpr,
) -> tl.tensor:
    """The coordinates `at`, a row, of `rows`, a column of pointers. Those past the end are 0."""
    MIDDLE: tl.constexpr = 129.5 if BITS == 8 else (2**BITS - 1) / 2
    dim = stored.dim
    steps, _, _, numbers = trailers(rows, real, dim, BITS)
    inside = real & (at < dim)
    words = tl.load(rows + at // (32 // BITS), inside, other=0)
    codes = (words >> (at % 4 * 8 + at % (32 // BITS) // 4 * BITS)) & (2**BITS - 1)
    own = stored.centres + tl.minimum(numbers, stored.centre_count - 1).to(tl.int64) * dim
    around = tl.load(own + at, inside, other=0)
    return tl.where(inside, around + (codes.to(tl.float32) - MIDDLE) * steps, 0)


@triton.jit
def scanned_bytes(
    rows: tl.tensor,
    real: tl.tensor,
    first: tl.tensor,
    dim: tl.tensor,
    DEPTH: tl.constexpr,
    BITS: tl.constexpr,
) -> tl.tensor:
    """DEPTH codes of each row from `first` on, as a table would hold them. They are made four at a time."""
    at = first // (32 // BITS) + tl.arange(0, DEPTH * BITS // 32)[None, :]
    words = tl.load(rows + at, real & (at < tl.cdiv(dim * BITS, 32)), other=0)
    if BITS == 8:
        fours = ((words >> 2) & 0x3F3F3F3F) + (_ZERO - 32) * 0x01010101
    else:
        if BITS == 4:
            fours = tl.join(words, words >> 4)
        else:
            fours = tl.join(tl.join(words, words >> 4), tl.join(words >> 2, words >> 6))
            if BITS == 1:
                fours = tl.join(fours, fours >> 1)
        fours = 2 * (fours & (2**BITS - 1) * 0x01010101) + (_ZERO + 1 - 2**BITS) * 0x01010101
    even = tl.join(fours.to(tl.int8), (fours >> 16).to(tl.int8))
    odd = tl.join((fours >> 8).to(tl.int8), (fours >> 24).to(tl.int8))
    return tl.reshape(tl.join(even, odd), (rows.shape[0], DEPTH))


@triton.jit
def decode_kernel(out: tl.tensor, stored: Stored, BITS: tl.constexpr) -> None:
    """out[r] = centre[r] + step[r] * levels[r], for the packed rows of `stored`. `out` is (count, dim)."""
    row = tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS)[:, None]
    for first in range(0, stored.dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        values = decoded(
            stored.vectors + row * stored.row_words, row < stored.size, at, stored, BITS
        )
        tl.store(out + row * stored.dim + at, values, (row < stored.size) & (at < stored.dim))


def decode(packed: Tensor, codebook: _layouts.Codebook) -> Tensor:
    out = codebook.centres.new_empty((len(packed), codebook.centres.shape[1]))
    launch(
        decode_kernel,
        cdiv(len(packed), _ROWS.value),
        out,
        stored_of(packed, codebook),
        codebook.bits,
    )
    return out


@triton.jit(do_not_specialize=["lists"])
def centre_dots_kernel(
    packed: tl.tensor,
    slots: tl.tensor,
    points: tl.tensor,
    out: tl.tensor,
    lists: tl.tensor,
    dim: tl.tensor,
    width: tl.tensor,
    row_words: tl.tensor,
    row_scale: tl.tensor,
    BITS: tl.constexpr,
) -> None:
    """out[p] = s·c, for the packed row at each position p of `slots`, where s is its residual as a scan sees
    it, and c is the row of `points`, (lists, width), that it was coded around."""
    position = tl.program_id(0).to(tl.int64) * _ROWS + tl.arange(0, _ROWS)[:, None]
    slot = tl.load(slots + position)
    rows = packed + slot.to(tl.int64) * row_words
    steps, _, _, numbers = trailers(rows, slot >= 0, dim, BITS)
    own = points + tl.minimum(numbers, lists - 1).to(tl.int64) * width
    sums = tl.zeros((_ROWS, _CHUNK), tl.float32)
    for first in range(0, dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        levels = scanned_bytes(rows, slot >= 0, first, dim, _CHUNK, BITS).to(tl.float32) - _ZERO
        sums += levels * tl.load(own + at, at < dim, other=0)
    tl.store(out + position, tl.sum(sums, 1)[:, None] * scan_step(steps * row_scale, BITS))


def centre_dots(rows: _layouts.Rows, table: _layouts.Table) -> Tensor | None:
    """Those of a table of packed rows, each with its own centre. Only this backend needs them, so it
    makes them at the table's first search, and keeps them."""

    def make() -> Tensor:
        assert rows.codebook is not None and table.lists is not None and table.for_rows is not None
        points = table.lists.centres.points
        out = points.new_empty(len(table.slots))
        launch(
            centre_dots_kernel,
            len(table.slots) // _ROWS.value,
            rows.vectors,
            slots=table.slots,
            points=points,
            out=out,
            lists=len(points),
            dim=rows.codebook.centres.shape[1],
            width=points.shape[1],
            row_words=rows.vectors.shape[1],
            row_scale=table.for_rows.scale,
            BITS=rows.codebook.bits,
        )
        return out

    return None if rows.metric == "ip" else plans.kept((table.slots,), "centre dots", make)
