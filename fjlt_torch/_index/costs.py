"""Every threshold at which an index changes its route. None of them affects a promise.

The numbers for the CPU were measured. Those for asynchronous backends come from counts of launches.
"""

from __future__ import annotations

import math

from fjlt_kernels import MOST_TREE_WIDTH, Traits

# What a search costs, in 8-bit multiply-adds of a scan.
_RESCORING = 40  # one coordinate of a row that is fetched at random
_ENCODING = 200  # one coordinate into a flat table
_EACH_ROW = 48  # a scanned row, beside its coordinates
_EACH_LIST = 64  # starting on a list, as a number of rows
_SHARING_QUERIES = 8  # reading a table from memory, as a number of queries
_CACHED_BYTES = 2**21  # of codes, which a core's caches keep from one search to the next
_BUILD_QUERIES = 8000  # the part of a build that is linear in the rows, as a number of flat scans
_BUILD_STEPS, _GPU_BUILD_STEPS = 3e10, 3e12  # the part that does not depend on the rows

FEW_QUERIES = 4  # So few cannot share the cost of making a table.
# A GPU measures so many rows for each query in the time of a scan's launches.
GPU_DIRECT_ROWS = 256
GPU_DIRECT_NUMBERS = 2**26  # It also measures so many coordinates in all in that time.
_GPU_NARROWEST = 16  # A row costs a GPU as much as this many coordinates at least.
IDS_PER_PASS = 32  # To look up one id in so many costs as much as a pass over all the slots.
# The table of a filter is kept if it has at most so many bytes, or at most this share of the rows.
_MOST_KEPT_BYTES, _MOST_KEPT_SHARE = 2**23, 0.22

FEWEST_ROWS = 4096  # that get lists
# A write puts the new rows into the lists once they, or the removed rows, are this share of all. A GPU
# scans such rows for less, and pays more for the many small steps of moving them.
RELISTING_SHARE, GPU_RELISTING_SHARE = 1 / 32, 1 / 8
FEWEST_RELISTED = 1024
# Lists that lag by more than this share of the rows are built again, and not just calibrated again. Those in
# files of format 3 may lag by a tenth.
MOST_PENDING_SHARE = 1 / 8
REBALANCING_SHARE = 1 / 12  # of the rows have come or gone when some lists get new centres
# A search is taken to lose this share of its time once all the rows have changed, whatever the audits
# find. They cannot see that a new fit would do better on rows that have become easier.
UNSEEN_WASTE = 0.05
COMPACT_SHARE = 0.25  # of the slots are removed rows when their memory is given back...
FEWEST_COMPACTED = 64  # ...and at least this many
MOST_GRAPH_ROWS = 2**17  # Past this, a full build saves `knn_graph` more than it costs.

ROUNDS_PER_WAIT = 4  # of k-means on a GPU, between two looks at its progress
# So many multiply-adds in many small steps take the host no longer than launching those steps would.
MOST_ON_THE_HOST = 2**28
MOST_GPU_SHAPING_STEPS = 14  # in which a GPU rounds packed rows; more steps gave no better recall

FEWEST_PCA_ROWS = 8192
FEWEST_LISTS_WITH_COPIES = 32
MOST_COPIES = 0.6  # of the rows; further copies add as much to a scan as they save
FEWEST_COPIES = 0.1
MOST_TABLE_MEMORY = 0.39  # as a share of the vectors' size in float32


# Narrower signs tell too little, and wider ones overflow their sums.
SIGN_WIDTHS = range(128, 4097)
_SIGN_SHARING = 0.75  # queries of a batch for each list, at most
MOST_SIGN_RANK = 20  # With more neighbours, few blocks are left out.


def pays_for_signs(queries: int, n_probe: float, lists: int) -> bool:
    """A first pass saves reading the codes, unless several queries would have shared that."""
    return queries * n_probe <= _SIGN_SHARING * lists


def is_quicker_than_launches(traits: Traits, queries: int, rows: int, dim: int) -> bool:
    """Whether a GPU would measure all these rows before the host could launch a scan."""
    return (
        traits.is_asynchronous and queries * rows * max(dim, _GPU_NARROWEST) <= GPU_DIRECT_NUMBERS
    )


# On a GPU, in seconds: the launches of a search of the lists, and each pair of a query and a row that it
# scans; the same for an exact search, over all its pairs; and brute force, beside its products.
GPU_LISTS_SECONDS, _GPU_SCANNED_SECONDS = 45e-6, 9e-12
_GPU_EXACT_SECONDS, _GPU_EXACT_PAIR_SECONDS = 55e-6, 2e-12
_GPU_PRODUCT_SECONDS, _GPU_PRODUCT_PAIR_SECONDS = 18e-6, 0.1e-12
_PRODUCT_EFFICIENCY = 0.6
MOST_PRODUCT_RANK = 128  # with the excluded rows. Past it, brute force leaves too many candidates.
# float16 cannot tell rows apart if the centres' squared lengths are so many times the lists' spreads.
MOST_PRODUCT_OFFSET = 50


def usually_scanned(rows: int) -> float:
    return 20 * math.sqrt(rows)


def product_beats_lists(
    traits: Traits, queries: int, rows: int, dim: int, itemsize: int, scanned: float | None
) -> bool:
    """`scanned` is the rows that each query would scan, or None for an exact search."""
    each_pair = dim / (_PRODUCT_EFFICIENCY * traits.product_rate) + _GPU_PRODUCT_PAIR_SECONDS
    reading = dim * itemsize / traits.memory_rate
    product = _GPU_PRODUCT_SECONDS + rows * max(max(queries, 64) * each_pair, reading)
    if scanned is None:
        scanning = _GPU_EXACT_SECONDS + queries * rows * _GPU_EXACT_PAIR_SECONDS * max(1, dim / 128)
    else:
        scanning = queries * scanned * _GPU_SCANNED_SECONDS
    return product < GPU_LISTS_SECONDS + scanning


_NARROW = 6  # coordinates, up to which a tree is quick however the points lie
_TREE_ROW = 25_000  # putting a row into a tree
_GPU_TREE_PAIRS = 2**31  # that a GPU scans while it launches the sorts of a tree


def suits_a_tree(traits: Traits, dim: int) -> bool:
    return dim <= _NARROW and not traits.measures_by_product


def of_tree(traits: Traits, rows: int) -> float:
    return rows * _TREE_ROW + _GPU_TREE_PAIRS * _EACH_ROW * traits.is_asynchronous


def is_too_thin_for_a_tree(admitted: int, rows: int, k: int) -> bool:
    """A walk meets about `rows / admitted` rows for each that it keeps, at a greater cost than a scan."""
    return admitted**2 < 64 * k * rows


def tree_beats_scan(traits: Traits, sets: int, queries: int, rows: int, dim: int) -> bool | None:
    """For sets of so many queries and rows, with the build counted. None if it depends on how they lie."""
    if traits.is_asynchronous:
        return dim <= _NARROW and sets * queries * rows >= _GPU_TREE_PAIRS
    if dim > MOST_TREE_WIDTH or traits.measures_by_product or queries <= 2 * FEW_QUERIES:
        return False
    if dim <= _NARROW or rows <= 256:
        return True
    return None if sets == 1 and min(queries, rows) >= 1000 else False


MOST_WALKED_SHARE = (
    1 / 7
)  # of the rows, which a walk measures in the time that a scan takes for all


def measures_directly(traits: Traits, queries: int, rows: int, dim: int, k: int) -> bool:
    """Whether measuring this many rows for each query is cheaper than making a table of them."""
    if traits.is_asynchronous:
        return rows <= 2 * k + GPU_DIRECT_ROWS or is_quicker_than_launches(
            traits, queries, rows, dim
        )
    return traits.measures_by_product or rows <= 2 * k + 16 or queries <= FEW_QUERIES


def most_unencoded(traits: Traits, queries: int, recent: int, dim: int, has_table: bool) -> float:
    """How many of the `recent` rows a search measures directly, before their table is made again."""
    if traits.measures_by_product:
        return math.inf
    if traits.is_asynchronous:
        return GPU_DIRECT_ROWS
    # With single adds between searches, a root balances the encoding against the measuring.
    most = int(3 * math.sqrt(recent + FEWEST_ROWS))
    if not has_table:  # A table costs each search a second call, which is worth many rows.
        most = max(most, 2**18 // (dim + 64))
    return max(16, most // max(1, queries))


def keeps_table_of_filter(traits: Traits, rows: int, live: int, dim: int, k: int) -> bool:
    """A filter tends to come again. A GPU would pay as much to recognise it as to make its table."""
    is_small = 2 * k + 16 < rows <= max(_MOST_KEPT_BYTES // (dim + 32), _MOST_KEPT_SHARE * live)
    return is_small and not traits.is_asynchronous and not traits.measures_by_product


def of_subset(queries: int, rows: int, dim: int, searches: float) -> float:
    """The cost of searching these rows alone: directly, or in a flat table that so many searches share."""
    scanning = queries * (dim + _EACH_ROW) + _ENCODING * dim / searches
    return rows * min(queries * dim * _RESCORING, scanning)


FEWEST_GROUPED = 256  # rows, for `same` to make a table of their groups
LARGE_GROUP = 1 / 32  # of the rows. Each such group may be searched in a call of its own.


def most_ungrouped(rows: int) -> int:
    """How many rows may be added before the groups of a column are made again."""
    return max(GPU_DIRECT_ROWS, rows // 16)


def rows_per_group_list(rows: int) -> int:
    """Smaller groups share a list, since a search has a key for each query and list."""
    return max(128, rows // 1024)


def keeps_table_of_groups(table_bytes: int, vector_bytes: int) -> bool:
    return table_bytes <= max(8 * _MOST_KEPT_BYTES, vector_bytes)


def of_lists(queries: int, probed: float, lists: int, positions: int, width: int) -> float:
    """The cost of routing and of scanning `probed` lists, while a filter is tested."""
    return queries * (probed * (positions / lists + _EACH_LIST) + lists) * (width + 2 * _EACH_ROW)


def of_table(rows: int, dim: int, width: int, rescored: float) -> float:
    """The cost of one query in a table of this width, on principal axes if that is less than `dim`.

    A float32 multiply-add costs two. Candidates count twice, since a larger k has more of them for each
    row that is scanned.
    """
    scanned = usually_scanned(rows) + (2 * dim if width < dim else 0)
    return scanned * width + 2 * of_candidate(dim) * rescored


def of_work(
    probed: float, scanned: float, rescored: float, lists: int, width: int, dim: int
) -> float:
    """The cost of one query, from the counts of `explain`."""
    rows = lists + probed * _EACH_LIST + scanned
    return rows * (width + _EACH_ROW) + rescored * of_candidate(dim)


def of_flat(queries: int, rows: int, live: int, dim: int, is_encoded: bool) -> float:
    """The cost of searching the `rows` that are in no list. The queries of a batch share the time that it
    takes to read those from memory, unless the whole index stays in the cache."""
    reading = _SHARING_QUERIES if live * dim > _CACHED_BYTES else 1
    scanning = (queries + reading) * (dim + _EACH_ROW)
    return rows * (scanning + (0 if is_encoded else _ENCODING * dim))


def of_build(traits: Traits, rows: int, dim: int, calibrates: bool) -> float:
    """Each row is compared with the centres a few times, and with the calibration's queries."""
    compared = 8 * math.sqrt(rows) + _BUILD_QUERIES * (1 if calibrates else 0.2)
    steps = _GPU_BUILD_STEPS if traits.is_asynchronous else _BUILD_STEPS
    return rows * compared * (dim + _EACH_ROW) + steps * (1 if calibrates else 0.1)


def of_relisting(traits: Traits, rows: int, dim: int) -> float:
    """The table is copied, and an audit compares its queries with every row. Only a quarter of that
    counts, since it also puts off the next such job of the writes."""
    steps = _GPU_BUILD_STEPS / 6 if traits.is_asynchronous else _BUILD_STEPS / 10
    return (rows * 400 * (dim + _EACH_ROW) + steps) / 4


def of_candidate(dim: int) -> int:
    """The cost of rescoring one float32 row, whose bytes are read at random."""
    return 48 * dim + 3000


def most_listed(rows: int, k: int) -> int:
    """The longest list of allowed ids that is measured directly, rather than turned into a mask."""
    return rows // _RESCORING + 4 * k


def most_excluded(slots: int, queries: int) -> float:
    """The most ids that a whole batch excludes by looking for them, rather than by a mask."""
    return max(256, slots / 128 / max(1, queries))


def max_rescored(rows: int, k: int) -> int:
    """Past this many candidates, a scan of all the `rows` at full width would be cheaper."""
    return rows // 48 + 16 * k + 256


def queries_per_call(
    traits: Traits, lists: int, code_bytes: int, dim: int, k: int, is_bounded: bool
) -> int:
    """As many as fit a working memory of 256 MB on a GPU. On the CPU it is 32 MB, or a quarter of the codes'
    size if that is more, since each call may read them all."""
    words = lists + 10 * k + dim + 200
    if is_bounded and dim >= 256 and not traits.is_asynchronous:
        words += 6000  # True bounds on long rows leave many candidates.
    memory = 2**28 if traits.is_asynchronous else max(2**25, code_bytes // 4)
    return max(1, min(2**14, memory // (4 * words)))


def rows_per_table(traits: Traits, rows: int, dim: int) -> int:
    """Those of a table that is used once: 32 MB at most, and on the CPU small beside all the `rows`."""
    words = (
        dim // 4 if traits.is_asynchronous else max(dim // 4, min(2 * dim, 2**25 // max(1, rows)))
    )
    return max(1, 2**23 // max(1, words))
