"""The layouts that the kernels share. `csrc/jobs.h` holds the same numbers.

A row is stored as its residual from a cell's centre, rounded to whole steps. The coordinates fall
into *groups*: within each span of 512, those at 0 and 1 modulo 4, and those at 2 and 3. The step is
chosen so that a group of codes has norm at most 234 for a row and 127 for a query, plus at most 8
from rounding. A group's dot product then fits 16 bits (242 x 135 < 32,768), which doubles the rate
on processors that lack an 8-bit dot product.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

BLOCK = 16  # rows that are stored together
SPAN = 512
ZERO = 64  # added to a row's codes, which then lie in 1..127
ROW_NORM, ROW_PEAK, QUERY_NORM = 234.0, 63.0, 127.0
LEAST_STEP = 1e-20
FARTHEST = 2.0**40  # coordinates are clamped to this, so that no square overflows

CODE_BLOCK = 64  # rows that are stored together in a CodeTable
TOO_FAR = 65535  # no code distance reaches this

METRICS = ("l2", "cosine", "ip", "hamming", "l1", "unequal")
CODES = ("bits", "counts", "symbols")


class Centres(NamedTuple):
    """The cells' centres, and the same points discretised around the origin."""

    points: Tensor  # (cells, width) float32; width is a multiple of 16
    codes: Tensor
    stats: Tensor


class Table(NamedTuple):
    """Rows discretised around their centres, cell by cell, each cell padded to whole blocks."""

    codes: Tensor  # (blocks, width / 4, 16, 4) uint8
    stats: Tensor  # (blocks, 3, 16) float32: residual norm (inf for no row), step, rounding error
    slots: Tensor  # (blocks * 16,) int32: the row's place in the store, or -1
    offsets: Tensor  # (cells + 1,) int32: each cell's first block
    sizes: Tensor  # (cells,) int32: rows in each cell
    radii: Tensor  # (cells,) float32: each cell's largest residual norm
    longest: int  # blocks in the largest cell


class Spill(NamedTuple):
    """Second copies of some rows, in other cells of the same centres.

    A probe scans the copies in every cell that it visits, and passes over those whose home it visits
    too, so that no row is found twice.
    """

    table: Table
    homes: Tensor  # (blocks * 16,) int32: the cell of the row's first copy


class Plan(NamedTuple):
    """How far a probe looks. Distances here are squared.

    A row's *key* is its estimated distance less `margin` times the bound on that estimate's error,
    and its *upper* is the estimate plus as much. With a margin of 1 both are true bounds.
    """

    rank: int  # rows whose key exceeds `stretch` times the rank-th upper are dropped; 0 for none
    keep: int  # the most rows returned
    first_rows: int  # the nearest cells are probed first, until they hold this many rows
    first_cells: int  # or are this many
    margin: float
    stretch: float
    # Let h be the limit on keys after the first cells. The j-th nearest centre's cell is probed if
    # j * exp(decay * (its distance - the nearest's) / h) is at most `budget`, so that a query whose
    # neighbours are close, or whose cells are far apart, stops early. This h leaves out what `tail`
    # adds, so that calibration can tell the gain of more candidates from that of more cells.
    budget: float
    decay: float
    slack: float  # a cell is skipped if its ball lies beyond h / slack²
    tail: float = 0.0  # the limit that `rank` sets is raised by this times the query's last square


class CodeTable(NamedTuple):
    """Byte codes, cell by cell, each cell padded to whole blocks."""

    codes: Tensor  # (blocks, width, 64) uint8
    labels: Tensor  # (blocks * 64,) int32: what a probe returns and settles ties by, or -1
    offsets: Tensor  # (cells + 1,) int32
    longest: int


def rounding(width: int) -> float:
    """A bound on the float32 error of a key, as a share of the two squared residual norms."""
    return (width + 32) * 2.0**-23


def padded_width(width: int) -> int:
    """The least power of two that is at least `width`."""
    return 1 << (width - 1).bit_length()
