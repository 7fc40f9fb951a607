"""The fused product of brute force: float16 on tensor cores, of which only a few minima are written.

With a row y and a query v, both in the coordinates that `prepare_kernel` chooses, a row's *key* is a lower
bound on a number that rises with its distance:

    by distance:       |y|² - 2 v·y
    by inner product:  -v·y
    by cosine:         -(v·y + along · origin·y) / |y|,  where the unit query is v + along · origin

Rounding both factors to float16 moves v·y by at most 2⁻¹⁰ |v| |y|, and the key is lowered by that.

The rows are dealt into *cells* of a few rows each, so that rows which lie together fall into different
cells. For each query and cell, the kernel writes the two least keys. The last bits of the least say which
row it belongs to.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels.triton.eligibility import Eligibility, is_live

TILE_ROWS = tl.constexpr(128)
PREPARED = tl.constexpr(16)  # queries in a program that rounds them
NO_ROW = tl.constexpr(
    1e38
)  # the key of an absent row. One that float16 cannot hold has minus this.
_CHUNK = tl.constexpr(128)
_USUAL_PEAK = tl.constexpr(4)  # The largest coordinate of a usual row is scaled to 2 to this power.
_QUERY_LENGTH = tl.constexpr(4096.0)
_LARGEST_HALF = tl.constexpr(65_000.0)
_PACKING = tl.constexpr(2.0**-15)  # above what a key loses with its last 7 bits

# What is noted of each query.
WEIGHT = tl.constexpr(0)  # of the product in its keys
BY_NORM = tl.constexpr(1)  # the bound on a key's error, over the row's entry in `Product.norms`
ALONG = tl.constexpr(2)
SLACK = tl.constexpr(3)  # for errors that no row decides. It is infinite if the keys say nothing.
NOTES = tl.constexpr(4)


class Product(NamedTuple):
    """Each of some equal groups of the queries is compared with its own part of the rows."""

    slots: Tensor  # (groups * rows,) int32, unless they are a range
    first_slot: int  # of that range, or -1
    rows: int  # of each group
    queries: int  # of each group
    cells: int  # of each group: a whole number of tiles
    depth: int  # the width, padded to a multiple of 16
    rounding: float  # a bound on the error of a float32 sum, over the sizes of its terms
    rounded: Tensor  # (all queries, depth) float16
    notes: Tensor  # (all queries, NOTES) float32
    origins: Tensor  # (groups, depth + 16) float32: the scaled origin, and then the scale
    norms: Tensor  # (groups * rows,) float32: a bound on each row's length; by cosine, over that length
    least: Tensor  # (all queries, 2, cells) float32
    is_finite: Tensor  # (1,) int32: cleared if a row may not be


@triton.jit
def slots_at(place: tl.tensor, real: tl.tensor, group: tl.tensor, product: Product) -> tl.tensor:
    at = group * product.rows + place
    listed = tl.load(product.slots + at, real & (product.first_slot < 0), other=-1)
    return tl.where(real & (product.first_slot >= 0), product.first_slot + at, listed).to(tl.int32)


@triton.jit
def _middle(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(a, b), tl.minimum(tl.maximum(a, b), c))


@triton.jit
def _origin(sample: tl.tuple, at: tl.tensor, dim: tl.tensor) -> tl.tensor:
    """The median of the medians of nine rows, which a few outliers do not move; and three of the rows."""
    x = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(9):
        x += (tl.load(sample[i] + at, at < dim, other=0).to(tl.float32),)
    middle = _middle(
        _middle(x[0], x[1], x[2]), _middle(x[3], x[4], x[5]), _middle(x[6], x[7], x[8])
    )
    return middle, x[1], x[4], x[7]


@triton.jit
def _scale(sample: tl.tuple, dim: tl.tensor, METRIC: tl.constexpr) -> tl.tensor:
    """A power of two that brings a usual row into the middle of float16's range."""
    one = tl.zeros((1, _CHUNK), tl.float32)
    two = one
    three = one
    for first in range(0, dim, _CHUNK):
        middle, a, b, c = _origin(sample, first + tl.arange(0, _CHUNK)[None, :], dim)
        if METRIC == "cosine":
            middle = tl.zeros_like(middle)
        one = tl.maximum(one, tl.abs(a - middle))
        two = tl.maximum(two, tl.abs(b - middle))
        three = tl.maximum(three, tl.abs(c - middle))
    peak = _middle(tl.max(one), tl.max(two), tl.max(three))
    peak = tl.where(peak > 0, peak, tl.max(tl.maximum(tl.maximum(one, two), three)))
    exponent = tl.where(peak > 0, peak.to(tl.int32, bitcast=True) >> 23, 127)
    exponent = tl.minimum(tl.maximum(254 + _USUAL_PEAK - exponent, 1), 254)
    return (exponent << 23).to(tl.float32, bitcast=True)


@triton.jit(do_not_specialize=["dim"])
def prepare_kernel(
    queries: tl.tensor,
    vectors: tl.tensor,
    product: Product,
    heavy: tl.tensor,
    dim: tl.tensor,
    METRIC: tl.constexpr,
) -> None:
    """Chooses each group's origin and scale from a few of its rows, and rounds the queries.

    `queries` is (all queries, dim), and `vectors` (slots, dim). It also clears the count of `heavy` queries.
    """
    programs = tl.cdiv(product.queries, PREPARED)
    group = (tl.program_id(0) // programs).to(tl.int64)
    member = tl.program_id(0) % programs * PREPARED + tl.arange(0, PREPARED)[:, None]
    query = group * product.queries + tl.minimum(member, product.queries - 1)
    asked = queries + query * dim
    sample = ()  # type: tuple[tl.tensor, ...]
    for i in tl.static_range(9):
        slot = slots_at(tl.cast(product.rows, tl.int64) * i // 9, group >= 0, group, product)
        sample += (vectors + tl.maximum(slot, 0).to(tl.int64) * dim,)
    scale = _scale(sample, dim, METRIC)

    # The rounded query is factor · query - along · origin, at a fixed length.
    factor = tl.zeros((PREPARED, 1), tl.float32) + scale
    along = tl.full((PREPARED, 1), 1 if METRIC == "l2" else 0, tl.float32)
    if METRIC != "l2":
        peaks = tl.zeros((PREPARED, _CHUNK), tl.float32)
        for first in range(0, dim, _CHUNK):
            at = first + tl.arange(0, _CHUNK)[None, :]
            peaks = tl.maximum(peaks, tl.abs(tl.load(asked + at, at < dim, other=0)))
        exponent = tl.max(peaks, 1)[:, None].to(tl.int32, bitcast=True) >> 23
        factor = (tl.maximum(254 - exponent, 1) << 23).to(tl.float32, bitcast=True)
    squares = tl.zeros((PREPARED, _CHUNK), tl.float32)
    dots = squares
    own = tl.zeros((1, _CHUNK), tl.float32)
    for first in range(0, dim, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        origin = _origin(sample, at, dim)[0] * scale
        v = tl.load(asked + at, at < dim, other=0) * factor - along * origin
        squares += v * v
        dots += v * origin
        own += origin * origin
    length = tl.sqrt(tl.sum(squares, 1))[:, None]
    origin_length = tl.sqrt(tl.sum(own))
    if METRIC == "cosine":
        factor /= length
        along = tl.sum(dots, 1)[:, None] / length / tl.maximum(tl.sum(own), 1)
        length = tl.where(length > 0, 1.0, float("inf"))
    length = tl.maximum(length, 2.0**-30)

    origins = product.origins + group * (product.depth + 16)
    is_first = tl.program_id(0) % programs == 0
    squares = tl.zeros_like(squares)
    for first in range(0, product.depth, _CHUNK):
        at = first + tl.arange(0, _CHUNK)[None, :]
        origin = _origin(sample, at, dim)[0] * scale
        v = tl.load(asked + at, at < dim, other=0) * factor - along * origin
        squares += v * v
        v = tl.where(length < 2.0**50, v * (_QUERY_LENGTH / length), 0)
        wanted = (member < product.queries) & (at < product.depth)
        tl.store(product.rounded + query * product.depth + at, v.to(tl.float16), wanted)
        tl.store(origins + at, origin, is_first & (at < product.depth))
    tl.store(origins + product.depth, scale, is_first)

    # Tensor cores truncate as they sum, and float16 has no digits under 2⁻²⁴.
    size = tl.sqrt(tl.sum(squares, 1))[:, None] + length * 2.0**-14
    error = size * (2.0**-10 + 2 * _PACKING + (dim + 32) * 2.0**-22)
    # The slack also covers the rows whose distances tie once they are rounded to float32.
    if METRIC == "l2":
        slack = size * size * 2.0**-19
    elif METRIC == "ip":
        slack = size * origin_length * 2.0**-20
    else:
        slack = tl.zeros_like(size) + 6 * product.rounding + 2 * _PACKING
    # Distances that underflow or overflow tie too, which no slack covers.
    is_sound = (length < 2.0**50) & (size < 2.0**50)
    if METRIC != "cosine":
        unit = scale * (factor if METRIC == "ip" else 1)
        is_sound &= (unit > 2.0**-70) & (unit < 2.0**110)
    TWICE: tl.constexpr = 2 if METRIC == "l2" else 1
    noted = product.notes + query * NOTES
    real = member < product.queries
    tl.store(noted + WEIGHT, tl.where(is_sound, length * (TWICE / _QUERY_LENGTH), 0), real)
    tl.store(noted + BY_NORM, tl.where(is_sound, TWICE * error, 0), real)
    tl.store(noted + ALONG, tl.where(is_sound, along, 0), real)
    tl.store(noted + SLACK, tl.where(is_sound, slack, float("inf")), real)
    tl.store(heavy, 0, tl.program_id(0) == 0)
    tl.store(product.is_finite, 1, tl.program_id(0) == 0)


@triton.jit
def margin_of(
    norms: tl.tensor, by_norm: tl.tensor, product: Product, METRIC: tl.constexpr
) -> tl.tensor:
    """How far a row's key may lie from the number that it estimates."""
    margin = by_norm * norms
    if METRIC == "l2":
        margin += (product.rounding + 2 * _PACKING) * norms * norms
    return margin


@triton.jit(do_not_specialize=["dim"])
def product_kernel(
    vectors: tl.tensor,
    product: Product,
    eligible: Eligibility,
    dim: tl.tensor,
    METRIC: tl.constexpr,
    ALIGN: tl.constexpr,
    QUERIES: tl.constexpr,
    DEPTH: tl.constexpr,
    CELL: tl.constexpr,
) -> None:
    """Each program takes QUERIES queries and a tile of rows, whose cells have CELL rows each.

    `vectors` is (slots, dim), where dim is a multiple of ALIGN. Row m of cell c is at the place m·cells + c.
    """
    CELLS: tl.constexpr = TILE_ROWS // CELL
    dim = dim // ALIGN * ALIGN
    depth = product.depth // 16 * 16
    # Programs that run together share their rows, which then come from memory once.
    across = tl.cdiv(product.queries, QUERIES)
    tiles = product.cells // CELLS
    tile = tl.program_id(0) // across % tiles
    group = (tl.program_id(0) // across // tiles).to(tl.int64)
    member = tl.program_id(0) % across * QUERIES + tl.arange(0, QUERIES)[:, None]
    query = group * product.queries + tl.minimum(member, product.queries - 1)
    column = tl.arange(0, TILE_ROWS)
    place = column // CELLS * product.cells + tile * CELLS + column % CELLS
    slot = slots_at(place, place < product.rows, group, product)
    rows = vectors + tl.maximum(slot, 0).to(tl.int64)[:, None] * dim
    origins = product.origins + group * (depth + 16)
    scale = tl.load(origins + depth)

    sums = tl.zeros((QUERIES, TILE_ROWS), tl.float32)
    squares = tl.zeros((TILE_ROWS, DEPTH // 4), tl.float32)
    shared = squares
    sizes = squares
    for first in range(0, depth, DEPTH):
        at = first + tl.arange(0, DEPTH)[None, :]
        origin = tl.load(origins + at, at < depth, other=0)
        y = tl.load(rows + at, at < dim, other=0).to(tl.float32) * scale
        if METRIC == "cosine":
            shared += tl.sum(tl.reshape(y * origin, (TILE_ROWS, DEPTH // 4, 4)), 2)
            sizes += tl.sum(tl.reshape(tl.abs(y), (TILE_ROWS, DEPTH // 4, 4)), 2)
        else:
            y -= origin
        squares += tl.sum(tl.reshape(y * y, (TILE_ROWS, DEPTH // 4, 4)), 2)
        asked = tl.load(product.rounded + query * depth + at, at < depth, other=0)
        sums = tl.dot(asked, tl.trans(y.to(tl.float16)), sums)

    total = tl.sum(squares, 1)
    is_held = total < _LARGEST_HALF * _LARGEST_HALF
    norms = tl.sqrt(total) * (1 + product.rounding) + tl.sqrt(tl.cast(depth, tl.float32)) * 2.0**-14
    terms = tl.zeros_like(total)
    if METRIC == "l2":
        terms = total - margin_of(norms, 0.0, product, METRIC)
    elif METRIC == "cosine":
        is_zero = tl.sum(sizes, 1) == 0
        is_held &= (total > 2.0**-60) | (is_zero & (scale >= 1))
        inverses = tl.where(total > 2.0**-60, 1 / tl.sqrt(total), 0)
        norms *= inverses
    is_first = (tl.program_id(0) % across == 0) & (slot >= 0)
    tl.store(
        product.norms + group * product.rows + place, tl.where(is_held, norms, NO_ROW), is_first
    )
    tl.atomic_min(product.is_finite + 0 * column, 0, is_first & ~is_held, sem="relaxed")

    # A key that is not a number becomes the least, so that its row is measured.
    is_there = is_live(slot, eligible)
    terms = tl.where(is_there, tl.where(is_held, terms, -NO_ROW), 2 * NO_ROW)[None, :]
    noted = product.notes + query * NOTES
    lowered = tl.fma(-tl.load(noted + BY_NORM), tl.where(is_held, norms, 0)[None, :], terms)
    if METRIC == "cosine":
        offsets = tl.load(noted + ALONG) * tl.sum(shared, 1)[None, :]
        keys = tl.fma(tl.fma(sums, tl.load(noted + WEIGHT), offsets), -inverses[None, :], lowered)
    else:
        keys = tl.fma(sums, -tl.load(noted + WEIGHT), lowered)
    keys = tl.where(is_held[None, :], keys, terms)
    marked = keys.to(tl.int32, bitcast=True) & -CELL | (column // CELLS)[None, :]
    keys = marked.to(tl.float32, bitcast=True)
    if CELLS == 1:  # A reshape would send all the keys through shared memory.
        least = tl.min(keys, 1)[:, None]
        second = tl.min(tl.where(keys == least, 2 * NO_ROW, keys), 1)[:, None]
    else:
        keys = tl.reshape(keys, (QUERIES, CELL, CELLS))
        least = tl.min(keys, 1)
        second = tl.min(tl.where(keys == least[:, None, :], 2 * NO_ROW, keys), 1)
    out = product.least + query * 2 * product.cells + tile * CELLS + tl.arange(0, CELLS)[None, :]
    tl.store(out, least, member < product.queries)
    tl.store(out + product.cells, second, member < product.queries)
