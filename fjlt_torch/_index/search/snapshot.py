"""What a search may use of an index, and what it is asked."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from fjlt_kernels import Estimated, Radius, map_tensors
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import LastSubset
from fjlt_torch._index.search.filters import Selection
from fjlt_torch._index.segments.segment import Segment

MOST_RECALL = 0.9999  # No calibration can show a higher recall, so past this a search is exact.


class Promise(NamedTuple):
    """A recall, or with a recall of 1 the factor 1 + eps, which may fail with probability delta."""

    recall: float
    eps: float = 0.0
    delta: float = 1e-3

    @property
    def is_proved(self) -> bool:
        return self.recall > MOST_RECALL


EXACT = Promise(1.0)
# Code that is finding out what a recall needs gives the budget for the lists in place of a promise.
Goal = Promise | Radius | Estimated


class Calibration(Protocol):
    def budget(
        self, main: Segment, k: int, recall: float, is_filtered: bool, queries: int = 0
    ) -> Estimated: ...

    def usual_n_probe(self, k: float, recall: float) -> float: ...


@dataclass
class Memo:
    """What searches leave for later ones. Any thread may set these, and each value stands alone."""

    # What searches have spent that a build, or putting the new rows into the lists, would have saved.
    for_build: float = 0.0
    for_relisting: float = 0.0
    uncounted: int = 0  # queries that prepared searches have answered since upkeep last heard
    prepared: dict[tuple[int, int, Promise], Any] = field(default_factory=dict)
    # The rows grouped by their values, for each column that `same` or `different` has named.
    groups: dict[int, Any] = field(default_factory=dict)
    large_row: int = 0  # the slot where `rows.peak` last found one
    recent: Segment | None = None  # of the rows since the main segment
    # The slots that passed a filter, and their table.
    filtered: tuple[Tensor, Segment] | None = None
    last_filter: LastSubset = field(default_factory=LastSubset)

    def scratch(self) -> Memo:
        """A copy, in which a search leaves nothing for the readers of this one."""
        return replace(
            self,
            groups=dict(self.groups),
            last_filter=map_tensors(self.last_filter, lambda tensor: tensor),
        )


class Snapshot(NamedTuple):
    """One version of an index. The rows in `slots` are searched, and no table is kept without a `memo`."""

    store: Store
    slots: range
    seed: int = 0
    main: Segment | None = None
    calibration: Calibration | None = None
    memo: Memo | None = None


class Request(NamedTuple):
    queries: int
    k: int
    goal: Goal
    selection: Selection = Selection()
    groups: int = 1  # The rows may fall into equal parts, each for an equal part of the queries.
    refines: bool = True  # whether a query may leave a narrow table for one at full width
