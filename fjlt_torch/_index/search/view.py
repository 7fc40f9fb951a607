"""One version of an index, and what a search asks of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from fjlt_kernels import Estimated, Handover, Radius, Table, Tree, map_tensors
from fjlt_torch._index.ivf.segment import Segment, Settings
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import LastSubset
from fjlt_torch._index.search.selection import Selection

if TYPE_CHECKING:
    from fjlt_torch._format.safetensors import Checked
    from fjlt_torch._index.calibration.model import RecallModel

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


@dataclass
class Cache:
    """What searches leave for later ones, until the lists or the slots change. Any thread may set these, and
    each value stands alone."""

    # What searches have spent that a build, or putting the new rows into the lists, would have saved.
    for_build: float = 0.0
    for_relisting: float = 0.0
    uncounted: int = 0  # queries that prepared searches have answered since `maintenance` counted
    prepared: dict[tuple[int, int, Promise], Any] = field(default_factory=dict)
    # The rows grouped by their values, for each column that `same` or `different` has named.
    groups: dict[int, Any] = field(default_factory=dict)
    large_row: int = 0  # the slot where `rows.peak` last found one
    recent: Segment | None = None  # of the rows since the main segment
    # The slots that passed a filter, and their table.
    filtered: tuple[Tensor, Segment] | None = None
    # For `originals`: the slots that it covers, and the table of the recent rows and of the rough ones.
    beside_lists: tuple[int, Table | None] | None = None
    # For `search_sets`: the slots that they cover and the sets' spans, and the summary of the main segment.
    set_spans: tuple[int, Tensor] | None = None
    set_summary: Any = None
    other_tables: Any = None  # those of an index that has no lists, as the papers' have none
    last_filter: LastSubset = field(default_factory=LastSubset)

    def without_columns(self, columns: set[int]) -> Cache:
        """For the version in which these have changed. The readers of earlier ones keep to this cache."""
        groups = {
            column: each for column, each in self.groups.copy().items() if column not in columns
        }
        return replace(self, groups=groups, prepared={}, last_filter=LastSubset())

    def scratch(self) -> Cache:
        """A copy, in which a search leaves nothing for the readers of this one."""
        return replace(
            self,
            groups=dict(self.groups),
            last_filter=map_tensors(self.last_filter, lambda tensor: tensor),
        )


class Wear(NamedTuple):
    """How far the rows have changed since the lists were fitted."""

    fitted: int = 0  # rows at the build
    dead: int = 0  # removed rows that the lists do not hold, less the slots that have been dropped
    # The rows that have entered or left the lists since the build, and since they were last rebalanced.
    changed: int = 0
    unbalanced: int = 0
    shows_removed: bool = (
        False  # whether a centre may be little more than a row that has been removed
    )


class View(NamedTuple):
    """One version of an index, which never changes. Everything that reads takes one."""

    store: Store
    settings: Settings = Settings(0)
    main: Segment | None = None  # all but the newest rows, in lists
    calibration: RecallModel | None = None
    cache: Cache | None = None  # With none, a search keeps no table.
    wear: Wear = Wear()
    sample: Tensor | None = None  # queries given to `calibrate`
    span: range | None = None  # the slots to search, if not all
    handover: Handover | None = None  # from the stream that wrote it
    file: Checked | None = None  # that its tensors were mapped from
    # Narrow rows get a tree in place of lists. It holds the live rows below this slot, and is never saved.
    tree: Tree | None = None
    tree_end: int = 0

    @property
    def slots(self) -> range:
        return range(self.store.used) if self.span is None else self.span

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def covered(self) -> int:
        """The slot after the last that the lists or the tree hold."""
        return self.main.end if self.main else self.tree_end

    @property
    def pending(self) -> int:
        """The rows that have come or gone since the lists last changed. One that replaces another counts
        once."""
        store = self.store
        return max(store.used - self.covered, store.used - store.live - self.wear.dead)


class Request(NamedTuple):
    queries: int
    k: int
    goal: Goal
    selection: Selection = Selection()
    groups: int = 1  # The rows may fall into equal parts, each for an equal part of the queries.
    refines: bool = True  # whether a query may leave a narrow table for one at full width
