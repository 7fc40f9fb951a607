"""A segment is a table of some of the rows, with the codec that made it."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from fjlt_kernels import BLOCK, Centres, Handover, InvertedLists, Table
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.ivf.lists import sizes_among
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.rows.subset import Subset


class Settings(NamedTuple):
    """An index's arguments, as far as its tables depend on them."""

    seed: int
    sketch_dim: int | None = None
    calibrates: bool = True  # False for an index that is only searched exactly


class Entries(NamedTuple):
    """Rows that are about to enter some lists."""

    table: Table  # their codes, with no lists; its last position holds no row
    lengths: Tensor  # how far each is from its list's centre, at most
    keys: Tensor  # and its key to that centre


class Codec(abc.ABC):
    """One kind of code. An instance is a dataclass of what was fitted to the rows."""

    block: ClassVar[int] = BLOCK  # rows that are stored together
    list_share: ClassVar[float] = 1.0  # of the usual number of lists
    sketch_share = 1.0  # the part of a squared distance that the codes see, on average
    tail_noise = 0.0  # on principal axes: the usual error of a key, over the query's squared tail
    tail_share = 0.0  # and an ordinary query's squared tail, over its k-th key
    offset_ratio = 0.0  # a centre's squared distance from the origin, over its list's spread

    @property
    def is_narrow(self) -> bool:
        """Whether the codes leave coordinates out, so that their uppers are no bounds."""
        return self.tail_noise > 0 or self.sketch_share < 1

    @classmethod
    @abc.abstractmethod
    def fit(cls, store: Store, settings: Settings, quick: bool = False) -> Segment:
        """A segment of all the live rows, in lists. A `quick` one is cheaper to make, and slower."""

    @classmethod
    @abc.abstractmethod
    def at_full_width(
        cls, store: Store, slots: Tensor | range, seed: int, fitted: Any = None
    ) -> Codec:
        """A codec for flat tables of these rows, which borrows from the index's `fitted` one."""

    @abc.abstractmethod
    def encode(self, store: Store, slots: Tensor | range) -> Table:
        """A table with no lists. A slot of -1 is padding."""

    def accepts(self, store: Store) -> bool:
        """Whether the rows that have come since the fit can be coded as the others were."""
        return True

    def given_centres(self, store: Store, table: Table) -> Tensor | None:
        """None if the lists may be split and merged freely. Otherwise, the centres that the table lacks."""
        return None

    def share_to_copy(self, store: Store, lists: int) -> float:
        """The share of the rows that are listed twice."""
        return 0.0

    @abc.abstractmethod
    def points(self, store: Store, slots: Tensor) -> Tensor:
        """These rows as float32, in the coordinates in which each belongs to its nearest centre."""

    def centre_points(self, centres: Centres) -> Tensor:
        """The centres in the coordinates of `points`."""
        return centres.points

    @abc.abstractmethod
    def centres_with(self, kept: Tensor, added: Tensor) -> Centres:
        """Some of a table's `Centres.points`, followed by more in the coordinates of `points`."""

    @abc.abstractmethod
    def entries(self, store: Store, slots: Tensor, centres: Centres, lists: Tensor) -> Entries:
        """Codes each slot for its list. The slots fill whole blocks, and -1 is padding."""

    @abc.abstractmethod
    def erased(self, table: Table) -> Table:
        """The table, with nothing left of the rows whose slots have been set to -1."""

    @abc.abstractmethod
    def export(self, table: Table) -> tuple[dict[str, Tensor | None], dict[str, Any]]:
        """The tensors and the numbers that are saved beside the slots and the lists."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, saved: Contents, store: Store, settings: Settings) -> tuple[Codec, Table]:
        """The inverse of `export`, which checks all that it reads."""


class Segment(NamedTuple):
    codec: Codec
    table: Table
    end: int  # It holds no slot from here on.
    held_out: Tensor | None = None  # slots that the centres were not fitted to
    handover: Handover | None = None  # from the stream of the search that made it

    @property
    def lists(self) -> InvertedLists:
        assert self.table.lists is not None
        return self.table.lists

    def restricted(self, subset: Subset) -> Segment:
        """With list sizes that count only these rows, so that a search passes over lists with none."""
        if self.table.lists is None:
            return self
        if subset.list_sizes is None:
            subset.list_sizes = sizes_among(self.table, subset.mask)
        lists = self.lists._replace(sizes=subset.list_sizes)
        return self._replace(table=self.table._replace(lists=lists))
