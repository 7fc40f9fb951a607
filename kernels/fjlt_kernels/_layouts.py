"""The records that the kernels take. `cpu/csrc/runtime/jobs.h` holds the same fields and numbers.

A row is stored as its residual from its list's centre, rounded to whole steps. The coordinates fall
into *groups*: within each span of 512, those at 0 and 1 modulo 4, and those at 2 and 3. The step is
chosen so that a group of codes has norm at most 234 for a row and 127 for a query, plus at most 8
from rounding. A group's dot product then fits 16 bits (242 x 135 < 32,768), which doubles the rate
on processors that lack an 8-bit dot product.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from fjlt_kernels._budgets import Budget

BLOCK = 16  # rows that are stored together
SPAN = 512
ZERO = 64  # added to a row's codes, which then lie in 1..127
ROW_NORM = 234.0
ROW_PEAK = 63.0
LEAST_STEP = 1e-20
FARTHEST = 2.0**50  # A query's coordinates are clamped to this, so that no square overflows.
ROTATION_ERROR = 2.0**-17  # above 4 steps of 18 roundings, each of 2**-24
BALL_SLACK = 1.01  # covers rounding in the test of whether a list is within reach

TRAILER = 3  # words of a packed row, after its codes
MOST_CENTRES = 2**16  # of a codebook
ERROR_CODES = 2**9  # that fit below a packed row's step
CODES_PER_OCTAVE = 32  # of the ratio of a row's error to its step

MISSING = -(2**63)  # the value of an attribute that a row lacks

KEY_BYTES = 5  # of a band
KEY_SHIFT = 63 - 8 * KEY_BYTES
MOST_BANDS = 64

CODE_BLOCK = 64  # rows of bits that are stored together

# The columns of `work`, an int64 tensor with a row for each query, to which a search adds what it does.
LISTS, SCANNED, RESCORED = range(WORK := 3)

METRICS = ("l2", "cosine", "ip", "hamming", "l1", "unequal")


class Neighbours(NamedTuple):
    """The nearest rows to each query, as a named tuple.

    Attributes:
        distances: The distances, smallest first along the last dimension, padded with `inf`.
        ids: The int64 ids of the rows at those distances, padded with -1.
    """

    distances: Tensor
    ids: Tensor


class Ball(NamedTuple):
    """The rows within a radius of each query, as a named tuple in the layout of a CSR matrix.

    Attributes:
        offsets: The results of query `i` are at the positions `offsets[i]:offsets[i + 1]`.
        distances: The distances, smallest first for each query.
        ids: The int64 ids of the rows at those distances.
    """

    offsets: Tensor
    distances: Tensor
    ids: Tensor


class Codebook(NamedTuple):
    """What *packed* rows are decoded with: a row is its centre plus its step times its levels.

    A packed row is int32 words. The first hold its codes, of `bits` each, laid out so that a shift and
    a mask of one word give four successive codes as bytes. A level is a code less `middle_code`.
    The next `TRAILER` words are: the step, with at most 15 significant bits, so that all backends
    decode alike, above a code of the row's distance from its original; the norm of the residual; and
    the number of its centre, below a bfloat16 bound on what a scan leaves out.
    A scan sees all of a code of 1, 2 or 4 bits, and the top 6 bits of 8.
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


class Matching(NamedTuple):
    """Conditions on the rows' attributes. The first `same` of them ask for the query's value, and the
    others for another value. `MISSING`, on either side, meets no condition."""

    attributes: Tensor  # (slots, any number) int64
    columns: Tensor  # (conditions,) int32
    values: Tensor  # (queries, conditions) int64
    same: int


class Filter(NamedTuple):
    """Which rows a query may return."""

    mask: Tensor | None = None  # (1 or queries, any length) bool; rows past its end are barred
    by_id: bool = False  # whether the mask is indexed by id, or by slot
    excluded: Tensor | None = None  # (queries, any length) int64: ids, ascending
    matching: Matching | None = None
    lists: Tensor | None = None  # (queries,) int32: the only list that each query probes

    def of(self, some: slice | Tensor) -> Filter:
        """The filter of some of the queries."""
        mask, by_id, excluded, matching, lists = self
        return Filter(
            mask if mask is None or len(mask) == 1 else mask[some],
            by_id,
            None if excluded is None else excluded[some],
            matching and matching._replace(values=matching.values[some]),
            None if lists is None else lists[some],
        )


LEAF, FAN = 32, 16  # the points of a tree's leaf, and the children of its other nodes
MOST_TREE_WIDTH = 16


class Tree(NamedTuple):
    """Points in a spatial order. A node of level l is an aligned run of LEAF·FANˡ of them.

    The nodes of each level come in groups of FAN, from the leaves up to a level that has one group. Copies of
    the last point or node fill the last leaf or group.
    """

    points: Tensor  # (leaves, dim, LEAF) float32 or float64
    slots: Tensor  # (points,) int32
    ids: Tensor  # (points,) int64
    boxes: Tensor  # (groups, 2, dim, FAN): each node's least and greatest coordinates
    least_ids: Tensor  # (groups, FAN) int64


def tree_levels(points: int) -> list[int]:
    """The groups of each level."""
    groups = [-(-points // (LEAF * FAN))]
    while groups[-1] > 1:
        groups.append(-(-groups[-1] // FAN))
    return groups


class Sampling(NamedTuple):
    """How many points to pick from each of some clouds, which lie one after another. Tensors are int64."""

    offsets: Tensor  # (clouds + 1,): where each cloud starts
    starts: (
        Tensor  # (clouds,): the position of each cloud's first pick, or of any point if it has none
    )
    pick_offsets: Tensor  # (clouds + 1,): where each cloud's picks start in the result
    most_points: int  # of a cloud
    most_picks: int
    picks: int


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
    # The columns of the basis as rows of 8 bits. A search that follows the stopping rule may multiply by
    # these instead, if it allows for their rounding. Only the CPU backend does.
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
    """The codes of some of the rows. The kernels read its `codec`.

    - `"int8"`: `codes`, `stats` and `centre_dots` are as in `Codes`.
    - `"binary"`: the rows are their own `codes`, as (blocks, bytes, 64), and need no preconditioners.
    - `"packed"`: `codes` have no width, because a scan fetches the packed rows by slot. The lists' centres
      are those of the rows' codebook, though a row may be listed under another centre than its own.
    """

    codec: str
    codes: Tensor
    slots: Tensor  # int32: that of the row at each position, or -1
    stats: Tensor | None = None
    centre_dots: Tensor | None = None
    for_rows: Preconditioner | None = None
    for_queries: Preconditioner | None = None  # Keys from this one are bounds.
    for_estimates: Preconditioner | None = None  # Keys from this one are the likeliest values.
    lists: InvertedLists | None = None  # None for a flat table, whose centre is the origin
    groups: int = 1  # A flat table may have equal parts, each for an equal part of the queries.
    # For a first pass over int8 codes, which `reference/signs.py` defines.
    signs: Tensor | None = None  # (blocks, width / 8, 16) uint8
    sign_terms: Tensor | None = None  # (blocks, 2, 16) float32

    def preconditioner(self, budget: Budget) -> Preconditioner | None:
        """The one for the queries of a search with this budget."""
        return self.for_estimates if budget.tag == "estimated" else self.for_queries

    def own_slots(self) -> Tensor:
        """`slots`, without the copies."""
        return self.slots[: len(self.slots) - (len(self.lists.homes) if self.lists else 0)]

    def most_probed(self) -> float:
        """The share of the lists past which it is cheaper to probe them all, and so to need no copies."""
        copies = self.lists.homes.shape[0] if self.lists else 0
        return 1 - copies / max(1, self.slots.shape[0])


class Intervals(NamedTuple):
    """How far packed rows may be from their originals. `reference/intervals.py` gives the formulas."""

    sigmas: float  # of each row's own error, or 0 for true bounds
    largest: float  # the error of a row that does not record its own
    spare: float  # is added to every error


class Shortlist(NamedTuple):
    """The rows whose originals may be among each query's nearest."""

    counts: Tensor  # (queries,) int64, and -1 for a query that was left unfinished
    slots: Tensor  # int32, query after query
    limits: Tensor  # (queries,) float32: the largest key of a candidate, unless the cap is less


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
