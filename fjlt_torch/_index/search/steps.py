"""The steps that a plan is made of. Each step improves on the neighbours that those before it found."""

from __future__ import annotations

from typing import Literal, NamedTuple

from torch import Tensor

from fjlt_kernels import Budget, Estimated, Tree
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.subset import Subset


class Restrict(NamedTuple):
    """The later steps pass over the rows outside this subset."""

    subset: Subset

    def __str__(self) -> str:
        return "mark the rows that pass the filter"


class Measure(NamedTuple):
    """Computes the true distance to each of these slots: a vector for all queries, or a row for each."""

    slots: Tensor | range

    def __str__(self) -> str:
        if isinstance(self.slots, Tensor) and self.slots.dim() == 2:
            return "measure the allowed rows of each query"
        return f"measure {len(self.slots):,} rows"


class BruteForce(NamedTuple):
    """Multiplies the queries by these rows on tensor cores, and rescores the rows that may be nearest."""

    slots: Tensor | range

    def __str__(self) -> str:
        return f"compare with {len(self.slots):,} rows on tensor cores"


class Scan(NamedTuple):
    """Scans a table and rescores its candidates. The same call measures the `newest` rows."""

    segment: Segment
    budget: Budget
    newest: range = range(0)

    def __str__(self) -> str:
        text = "scan every list within reach"
        if self.segment.table.lists is None:
            text = "scan a flat table"
        elif self.segment.held_out is None:
            text = "scan each query's own group of rows"
        elif isinstance(self.budget, Estimated) and self.budget.probes is not None:
            text = "scan the nearest lists" + " by their signs first" * (
                self.budget.sign_sigmas is not None
            )
        return text + (f", and measure {len(self.newest):,} new rows" if self.newest else "")


class Walk(NamedTuple):
    """Searches the tree. It comes before any other search."""

    tree: Tree

    def __str__(self) -> str:
        return "walk the k-d tree"


class ScanFlat(NamedTuple):
    """Encodes these slots as a flat table, and scans it. The cache may keep the table, in this field."""

    slots: Tensor | range
    budget: Budget
    keep: Literal["recent", "filtered"] | None = None

    def __str__(self) -> str:
        return f"encode {len(self.slots):,} rows as a flat table, and scan it"


class Refine(NamedTuple):
    """Finishes the queries that had too many candidates in the scan before it. Those lie in what a narrow
    table leaves out, and go on at full width, so that no query costs much more than a flat scan."""

    scan: Scan

    def __str__(self) -> str:
        return "finish at full width any query with too many candidates"


Step = Restrict | Measure | BruteForce | Scan | Walk | ScanFlat | Refine
