"""The records that the kernels take. `cpu/csrc/runtime/jobs.h` holds the same fields and numbers.

A row is stored as its residual from its list's centre, rounded to whole steps. The coordinates fall
into *groups*: within each span of 512, those at 0 and 1 modulo 4, and those at 2 and 3. The step is
chosen so that a group of codes has norm at most 234 for a row and 127 for a query, plus at most 8
from rounding. A group's dot product then fits 16 bits (242 x 135 < 32,768), which doubles the rate
on processors that lack an 8-bit dot product.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

BLOCK = 16  # rows that are stored together
SPAN = 512
ZERO = 64  # added to a row's codes, which then lie in 1..127
ROW_NORM = 234.0
ROW_PEAK = 63.0
LEAST_STEP = 1e-20
FARTHEST = 2.0**50  # A query's coordinates are clamped to this, so that no square overflows.
ROTATION_ERROR = 2.0**-17  # above 4 steps of 18 roundings, each of 2**-24
IP_SIGMAS = 3.0  # By inner product, a list is ranked by a row this far out from its centre.

TRAILER = 3  # words of a packed row, after its codes
MOST_CENTRES = 2**16  # of a codebook

KEY_BYTES = 5  # of a band
KEY_SHIFT = 63 - 8 * KEY_BYTES
MOST_BANDS = 64

CODE_BLOCK = 64  # rows of bits that are stored together

# A query that wants more than this share of the lists probes them all, and so needs no copies.
MOST_PROBED = (0.75, 0.5)  # without and with copies
# Queries that crowd on one list err together, so their misses do not average out over a batch. Where a
# query's nearest list is among the first of more than CROWD times its share of the batch, plus
# CROWD_SPARE, its n_probe grows in proportion, by a factor of at most exp(`SearchParams.crowding`).
CROWD = 4.0
CROWD_SPARE = 8.0
# By inner product all queries favour the long rows, so this share of the lists caps it.
IP_CROWDED = 0.3
FEATURES = 16  # of a query, from which its n_probe is predicted

METRICS = ("l2", "cosine", "ip", "hamming", "l1", "unequal")


class Neighbours(NamedTuple):
    """Distances, smallest first, and the ids of the rows at them."""

    distances: Tensor
    ids: Tensor


class Ball(NamedTuple):
    """Query i's rows are `distances[offsets[i]:offsets[i + 1]]`, smallest first, and so its ids."""

    offsets: Tensor
    distances: Tensor
    ids: Tensor


class Codebook(NamedTuple):
    """What *packed* rows are decoded with: a row is its centre plus its step times its levels.

    A packed row is int32 words. The first hold its codes, of `bits` each, laid out so that a shift and
    a mask of one word give four successive codes as bytes. A level is a code less `middle_code`.
    The next `TRAILER` words are: the step, with at most 15 significant bits, so that all backends
    decode alike; the norm of the residual; and the number of its centre, below a bfloat16 bound on
    what a scan leaves out. A scan sees all of a code of 2 or 4 bits, and the top 6 bits of 8.
    """

    centres: Tensor  # (centres, dim) float32
    bits: int


class Rows(NamedTuple):
    """The stored vectors. A row's place among them is its *slot*."""

    vectors: Tensor
    ids: Tensor  # int64
    metric: str
    expiry: Tensor | None = None  # int32: a row is there for the versions below this
    version: int = 0
    codebook: Codebook | None = None  # if the vectors are packed


class Filter(NamedTuple):
    """Which rows a query may return."""

    mask: Tensor | None = None  # (1 or queries, any length) bool; rows past its end are barred
    by_id: bool = False  # whether the mask is indexed by id, or by slot
    excluded: Tensor | None = None  # (queries, any length) int64: ids, ascending

    def of(self, some: slice | Tensor) -> Filter:
        """The filter of some of the queries."""
        mask = self.mask if self.mask is None or len(self.mask) == 1 else self.mask[some]
        excluded = None if self.excluded is None else self.excluded[some]
        return Filter(mask=mask, by_id=self.by_id, excluded=excluded)


class Codes(NamedTuple):
    """Rows as 8-bit residuals, in whole blocks."""

    codes: Tensor  # (blocks, width / 4, 16, 4) uint8
    stats: Tensor  # (blocks, 3, 16) float32: residual norm (inf for no row), step, rounding error
    centre_dots: Tensor  # (blocks * 16,) float32: the rounded residual times its centre


class Preconditioner(NamedTuple):
    """A change of coordinates: normalise, scale, pad, centre, and then rotate or project."""

    origin: Tensor  # float32, a multiple of 16 long
    scale: float
    normalise: bool
    width: int  # of the result: a multiple of 16
    signs: Tensor | None = None  # a rotation, of which the first `width` coordinates are kept
    basis: Tensor | None = None  # or a matrix, 16 columns at a time: (width / 16, len(origin), 16)
    # Unless this is 0, the basis's last column is, and that of the result is this times the *tail*:
    # the length of what the other columns leave out.
    tail: float = 0.0
    precise: bool = False  # whether the product with the basis is summed in float64
    # The basis's columns as rows of 8 bits. A search with a margin below 1 may multiply by these
    # instead, and allow for their rounding.
    rounded: Codes | None = None


class Centres(NamedTuple):
    """The lists' centres, and the same points in the layout of a `Table`, around the origin."""

    points: Tensor  # (lists, width) float32, or packed bits
    codes: Tensor
    stats: Tensor | None


class InvertedLists(NamedTuple):
    """How a table divides into lists, each padded to whole blocks.

    Equal rows are in order of id. A scan can skip more of a list whose rows go from the centre outwards.
    After all the lists come their *copies*: rows near a border, listed again under a second centre.
    A search passes over a copy whose home it probes too, so that no row is found twice.
    """

    centres: Centres
    offsets: Tensor  # (2 * lists + 1,) int32: the first block of each list, then of its copies
    homes: Tensor  # int32: the first list of the row at each position among the copies
    sizes: Tensor  # (lists,) int32: eligible rows, without copies; a list with none is not probed
    radii: Tensor  # (lists,) float32: no row is farther from the centre
    spreads: Tensor  # (lists,) float32: the rows' usual key to the centre


class Table(NamedTuple):
    """Codes of some of the rows. Hamming rows are their own codes, and have no other fields.

    So are packed rows, where the lists' centres are those of their codebook, though a row may be listed
    under another than its own. Such a table has no `stats`, and its `codes` have no width: a scan
    fetches the rows by slot, and unpacks them.
    """

    codes: Tensor  # as in `Codes`, or (blocks, bytes, 64) for bits
    slots: Tensor  # int32: that of the row at each position, or -1
    stats: Tensor | None = None
    centre_dots: Tensor | None = None
    for_rows: Preconditioner | None = None
    for_queries: Preconditioner | None = None
    lists: InvertedLists | None = None  # None for a flat table, whose centre is the origin
    groups: int = 1  # A flat table may have equal parts, each for an equal part of the queries.


class SearchParams(NamedTuple):
    """How far a search looks.

    A row's *key* estimates its squared distance in the table's coordinates, or minus twice its inner
    product, less `margin` times the bound on that estimate's error. Its *upper* is the estimate plus
    as much. With a margin of 1, both are true bounds on what the table sees.

    A row is rescored if its key is within two limits. The hard one follows from the k-th true distance
    that is known, times `shrink`. The soft one is `stretch` times the rank-th upper, plus `tail` times
    the query's tail and the larger of that and its nearest centre's. A query whose tail is much the
    larger of the two gets more, since the table cannot see where that tail points. For that test, the
    centre's is scaled down with a query that is shorter than the list's residuals.

    That allowance assumes that tails point in unrelated directions, which is a statistical claim. For
    a query with tail a, it may drop only rows whose keys pass `tail_guard` times a². Below that, a row
    is dropped only by the triangle inequality: a key's root is within (1 ± cosine)·a of the true
    distance, so no row can be among the nearest if its root passes the rank-th upper's by over 2a.
    """

    rank: int  # 0 for no soft limit
    first_rows: int  # The nearest lists are scanned first, until they hold this many rows.
    margin: float = 1.0
    stretch: float = 1.0
    tail: float = 0.0
    tail_guard: float = 0.0
    shrink: float = 1.0
    log_n_probe: float = math.inf  # to which the `rule` adds its prediction for each query
    rule: Tensor | None = None  # as `reference.probe_rule` takes it
    slope: float = 1.0  # times the rule's weights
    caution: float = 0.0  # a further margin on log n_probe, for a query far from the ordinary
    crowding: float = 1.3  # the most that is added to it, for a query among many alike
    patience: int = 2**62  # A backend may leave a query unfinished once it has rescored this many.


class BandTable(NamedTuple):
    """Rows sorted by keys. A band's key is five bytes of a row's sketch, at the top of 63 bits."""

    picks: Tensor  # (bands, 5) int64: which bytes
    entries: Tensor  # (bands, rows) int64, ascending: a key, with a slot in its last `slot_bits`
    slot_bits: int


class Candidates(NamedTuple):
    """What a look-up finds for each query."""

    slots: Tensor  # (queries, width) int32, band after band, and padded with -1
    taken: Tensor  # how many of them it has
    sharing: Tensor  # entries that share its prefix


def rounding(width: int) -> float:
    """A bound on the float32 error of a key, as a share of the two squared residual norms."""
    return (width + 32) * 2.0**-23


def code_words(dim: int, bits: int) -> int:
    """Those of a packed row, before its trailer."""
    return -(-dim * bits // 32)


def middle_code(bits: int) -> float:
    """The code of a level of 0. That of 8 bits is the middle of the four that a scan sees as 0."""
    return 129.5 if bits == 8 else (2**bits - 1) / 2


def padded_width(width: int) -> int:
    """The least power of two that is at least `width`."""
    return 1 << (width - 1).bit_length()


def rotation_shape(width: int) -> tuple[int, int]:
    """That of a rotation's signs: its steps, and the bytes of each."""
    window = 1 << (width.bit_length() - 1)
    return 3 if window == width else 4, 2 * -(-window // 16)
