"""Device code for fjlt-torch. This package is internal: programs should import `fjlt_torch`.

This module is the only door to it. Each kernel is one typed function here, which runs the function
of the same name in the `triton`, `cpu` or `reference` backend. The reference defines the result.
Tensors must be contiguous, and on one device.
"""
# mypy: disable-error-code="empty-body"

from __future__ import annotations

import math

from torch import Tensor

from fjlt_kernels._budgets import NO_LIMIT, Bounded, Budget, Estimated, Probes, Radius
from fjlt_kernels._dispatch import (
    Traits,
    backend,
    dispatched,
    forced_backend,
    instruction_set,
    prefer_huge_pages,
    prepared_search,
    recorded,
    threads_for_kernels,
    traits,
    use_backend,
)
from fjlt_kernels._graphs import device_constant, is_capturing, keep_for_graphs, to_device
from fjlt_kernels._layouts import (
    BLOCK,
    CODE_BLOCK,
    CODES_PER_OCTAVE,
    ERROR_CODES,
    KEY_BYTES,
    KEY_SHIFT,
    MISSING,
    MOST_BANDS,
    MOST_CENTRES,
    MOST_TREE_WIDTH,
    TRAILER,
    WORK,
    ZERO,
    Ball,
    BandTable,
    Candidates,
    Centres,
    Codebook,
    Codes,
    Filter,
    Intervals,
    InvertedLists,
    Matching,
    Neighbours,
    Preconditioner,
    Rows,
    Sampling,
    Shortlist,
    Table,
    Tree,
    code_words,
    middle_code,
    padded_width,
    rotation_shape,
    rounding,
)
from fjlt_kernels._stopping_rule import MARGINS, RULE_VERSION, STOPPING_RULE
from fjlt_kernels._streams import Download, Handover
from fjlt_kernels._tensors import (
    batches,
    copy_with_plans,
    full_precision,
    nearest_by_id,
    unpack_signs,
    widest,
)
from fjlt_kernels._trees import bytes_held, map_tensors
from fjlt_kernels.reference.balls import joined
from fjlt_kernels.reference.decode import Trailers, pack_rows, trailers_of
from fjlt_kernels.reference.hadamard import paley_entries, paley_order
from fjlt_kernels.reference.intervals import coding_errors
from fjlt_kernels.reference.look_up import band_keys
from fjlt_kernels.reference.probe_rule import deviations, weighted_gaps
from fjlt_kernels.reference.quantise import group_norm
from fjlt_kernels.reference.rescore import admitted, candidates_of, distance
from fjlt_kernels.reference.scatter import keys_from, mixed, scatter_dense, targets
from fjlt_kernels.reference.scatter import scatter as scatter_with_gradient
from fjlt_kernels.reference.search import keys_of
from fjlt_kernels.reference.sets import runs_of_sets
from fjlt_kernels.reference.signs import sign_codes
from fjlt_kernels.reference.tree import tree_of

KERNELS = (
    "hadamard",
    "project",
    "rotate",
    "precondition",
    "quantise",
    "decode",
    "assign",
    "search",
    "range_search",
    "probe_units",
    "shortlist",
    "rerank",
    "rescore",
    "brute_force",
    "spatial_order",
    "search_tree",
    "range_search_tree",
    "farthest_points",
    "set_distances",
    "set_estimates",
    "look_up",
    "scatter",
)
__all__ = [
    "BLOCK",
    "CODES_PER_OCTAVE",
    "CODE_BLOCK",
    "ERROR_CODES",
    "KERNELS",
    "KEY_BYTES",
    "KEY_SHIFT",
    "MARGINS",
    "MISSING",
    "MOST_BANDS",
    "MOST_CENTRES",
    "MOST_TREE_WIDTH",
    "NO_LIMIT",
    "RULE_VERSION",
    "STOPPING_RULE",
    "TRAILER",
    "WORK",
    "ZERO",
    "Ball",
    "BandTable",
    "Bounded",
    "Budget",
    "Candidates",
    "Centres",
    "Codebook",
    "Codes",
    "Download",
    "Estimated",
    "Filter",
    "Handover",
    "Intervals",
    "InvertedLists",
    "Matching",
    "Neighbours",
    "Preconditioner",
    "Probes",
    "Radius",
    "Rows",
    "Sampling",
    "Shortlist",
    "Table",
    "Trailers",
    "Traits",
    "Tree",
    "admitted",
    "assign",
    "backend",
    "band_keys",
    "batches",
    "brute_force",
    "bytes_held",
    "candidates_of",
    "code_words",
    "coding_errors",
    "copy_with_plans",
    "decode",
    "deviations",
    "device_constant",
    "distance",
    "farthest_points",
    "forced_backend",
    "full_precision",
    "group_norm",
    "hadamard",
    "instruction_set",
    "is_capturing",
    "joined",
    "keep_for_graphs",
    "keys_from",
    "keys_of",
    "look_up",
    "map_tensors",
    "middle_code",
    "mixed",
    "nearest_by_id",
    "pack_rows",
    "padded_width",
    "paley_entries",
    "paley_order",
    "precondition",
    "prefer_huge_pages",
    "prepared_search",
    "probe_units",
    "project",
    "quantise",
    "range_search",
    "range_search_tree",
    "recorded",
    "rerank",
    "rescore",
    "rotate",
    "rotation_shape",
    "rounding",
    "runs_of_sets",
    "scatter",
    "scatter_dense",
    "scatter_with_gradient",
    "search",
    "search_tree",
    "set_distances",
    "set_estimates",
    "shortlist",
    "sign_codes",
    "spatial_order",
    "targets",
    "threads_for_kernels",
    "to_device",
    "trailers_of",
    "traits",
    "tree_of",
    "unpack_signs",
    "use_backend",
    "weighted_gaps",
    "widest",
]


@dispatched
def hadamard(x: Tensor, /) -> Tensor:
    """The orthonormal Hadamard transform of each row. The width is 1, 12, 20 or 28 times a power of two."""


@dispatched
def project(
    x: Tensor, /, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    """P·H·D, or its transpose, applied to each row.

    D is the bits of `signs`. H has entries ±1 and is as wide as the next power of two. Row i of P
    holds `values[i]` at `columns[i]`, taken modulo that width.
    """


@dispatched
def rotate(x: Tensor, /, signs: Tensor, adjoint: bool) -> Tensor:
    """The rotation that `signs` fixes, or its inverse, applied to each row."""


@dispatched
def precondition(x: Tensor, /, preconditioner: Preconditioner) -> Tensor:
    """The rows in a table's coordinates, as float32."""


@dispatched
def quantise(
    rows: Tensor,
    /,
    slots: Tensor,
    *,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
    inflation: float = 0.0,
) -> Codes:
    """The codes of as many blocks as `slots` fills, each row around its owner's centre or the origin.

    A position holds no row if its slot is -1, or if it is past the end of `rows`. Each error is
    raised by `inflation` times the lengths of the residual and the centre.
    """


@dispatched
def decode(packed: Tensor, /, codebook: Codebook) -> Tensor:
    """Packed rows as float32. A number past the last centre's stands for that one."""


@dispatched
def assign(
    points: Tensor, /, centres: Centres, barred: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each point's nearest centre but the one `barred` to it, as int32, and its squared distance."""


@dispatched
def search(
    queries: Tensor,
    /,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> tuple[Neighbours, Tensor | None]:
    """The k nearest among the table's rows, as far as the `budget` looks, and otherwise as `rescore`.

    The second result marks the queries that were left unfinished at `max_rescored`, or is None if none was.
    """


@dispatched
def range_search(
    queries: Tensor, /, rows: Rows, table: Table, budget: Radius, *, filter: Filter | None = None
) -> Ball:
    """Every eligible row of the table within the radius of each query."""


@dispatched
def probe_units(
    queries: Tensor,
    /,
    rows: Rows,
    table: Table,
    budget: Estimated,
    *,
    filter: Filter | None = None,
) -> Tensor:
    """The unit of the stopping rule for each query, as `search` would find it."""


@dispatched
def shortlist(
    queries: Tensor,
    /,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    intervals: Intervals,
    caps: Tensor,
    *,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Shortlist:
    """A search of packed rows whose keys and uppers are those of their originals, and which rescores nothing.

    It lists the rows within each query's limit, and within its entry of `caps`, which are keys. The lists'
    radii must cover the originals. A backend may leave a query unfinished at `max_rescored` candidates.
    """


@dispatched
def rerank(
    originals: Tensor,
    /,
    places: Tensor,
    rows: Rows,
    slots: Tensor,
    signs: Tensor,
    largest: float,
    queries: Tensor,
    owners: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """For pairs of a row of `originals` and a query: the true distance, and how much further that row is
    from its packed row than the packed row says. With no `owners`, the distances are 0.

    `places` and `owners` are int64, and `slots` int32. Equal places should come together. `signs` are those
    of the rows' rotation, and `largest` is as in `Intervals`.
    """


@dispatched
def rescore(
    queries: Tensor,
    /,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> Neighbours:
    """The k nearest by true distance, with ties by id, and padded with `inf` and -1.

    The candidates are the `known` neighbours, and the eligible rows among `slots` and the slots
    `pending`. `slots` has a row for each query, or one for all, and -1 is padding. Sums are in
    float64. A query that is not finite finds nothing. What is done for each query is added to `work`.
    """


@dispatched
def brute_force(
    queries: Tensor,
    /,
    rows: Rows,
    slots: Tensor | range,
    k: int,
    *,
    groups: int = 1,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    work: Tensor | None = None,
    is_finite: Tensor | None = None,
) -> Neighbours:
    """The results of `rescore`, by l2, cosine or inner product, among distinct slots that are not packed.

    Each of some equal `groups` of the queries has its own equal part of the slots, which must not be empty.
    `is_finite` is one int32. It is set to 1 if the backend has seen that all those rows are finite, or to 0.
    """


@dispatched
def spatial_order(points: Tensor, /, clouds: Tensor | None) -> Tensor:
    """An int32 order of float32 or float64 points, in which the nodes of a `Tree` have small boxes.

    `clouds` are ascending int64, one for each point. Every cloud keeps its range of places.
    """


@dispatched
def search_tree(
    queries: Tensor,
    /,
    rows: Rows,
    tree: Tree,
    k: int,
    *,
    radius: float = math.inf,
    spans: Tensor | None = None,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Neighbours:
    """The results of `rescore` by l2, among the tree's finite points that are within the radius.

    The queries and the distances have the points' dtype. `rows` only say which slots are eligible. `spans`
    is (queries, 2) int32: the first of the tree's places that each query sees, and the one after the last.
    """


@dispatched
def range_search_tree(
    queries: Tensor, /, rows: Rows, tree: Tree, radius: float, *, filter: Filter | None = None
) -> Ball:
    """As `search_tree` with no limit on k, for float32."""


@dispatched
def farthest_points(points: Tensor, /, sampling: Sampling) -> Tensor:
    """The int64 positions of distinct points, each the farthest by l2 from its cloud's earlier picks.

    The points are finite, and float32 or float64. Ties go to the lowest position.
    """


@dispatched
def set_distances(
    queries: Tensor, /, lengths: Tensor, rows: Rows, spans: Tensor, chosen: Tensor
) -> Tensor:
    """For each query and each of its chosen sets, the sum of its points' distances to the set's nearest row.

    `queries` are (queries, points, dim) float32, of length 1 or 0 for cosine, and the sums are in float32.
    The rest are int32. `lengths` are at least 1. `spans` is (sets, 2): each set's first slot and its size.
    `chosen` has a row of sets for each query, or one for all, and -1 gives infinity.
    """


@dispatched
def set_estimates(table: Tensor, /, homes: Tensor, spans: Tensor) -> Tensor:
    """`set_distances` for all the sets, where a point's distance to a row is looked up by the row's home.

    `table` is (queries, homes, points) float32, with a multiple of 32 points. `homes` is int32, by slot.
    """


@dispatched
def look_up(
    sketches: Tensor,
    /,
    table: BandTable,
    prefixes: Tensor,
    quotas: Tensor,
    places: Tensor,
    width: int,
) -> Candidates:
    """The entries of each band that share so many first bits with each query's key. All are int64.

    Where they are more than its quota, or than `width`, each band gives its share of that: the entries
    around where the query's key would go, if its slot were the band's `place`.
    """


@dispatched
def scatter(
    values: Tensor, /, offsets: Tensor, columns: Tensor, keys: Tensor, outputs: int
) -> Tensor:
    """The sparse Johnson-Lindenstrauss map of a CSR matrix, as (rows, outputs). `targets` defines the map.

    `values` are float32 or float64, and the other tensors are int64.
    """
