"""Dividing a batch whose queries have conditions of their own: `same` and `different`.

The kernels test those conditions on each candidate, so every route here gives the right rows. The routes
only keep a query from scanning rows that it would reject. With `same`, a query whose value few rows have
scans just those, in a table whose lists are groups of rows. A query whose value is common searches the
index's own lists, like one with a shared filter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Handover, InvertedLists, Matching, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.ivf.lists import lay_out, look_up, sizes_among
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.search.plan import is_small
from fjlt_torch._index.search.view import Promise, Request, View

_NO_RADIUS = 1e18  # It rules no list out, and float32 holds its square.


class Part(NamedTuple):
    """Some of the queries, and how they are searched."""

    queries: Tensor | None  # on the CPU; None for all
    view: View
    barred: float = 0  # as in `Selection`
    lists: Tensor | None = None  # as in `Filter`


@dataclass
class Groups:
    """The rows before the slot `end`, grouped by their code in one column."""

    end: int
    codes: np.ndarray  # ascending
    sizes: np.ndarray
    slots: Tensor  # group by group, on the CPU
    lists: np.ndarray  # the list of each group, which small neighbours share
    segment: Segment | None = None  # of all the lists, if it is kept
    # For the code of a large group, how many of its rows each list of the main segment has.
    list_sizes: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, view: View, column: int) -> Groups:
        store, cache = view.store, view.cache
        assert cache is not None and store.attributes is not None
        known = cache.groups.get(column)
        if known is not None and 0 <= store.used - known.end <= costs.most_ungrouped(store.live):
            return known
        # Removed rows stay, so that the groups also serve a reader of an earlier version.
        by_slot = store.attributes.codes[: store.used, column].cpu().numpy()
        codes, sizes = np.unique(by_slot, return_counts=True)
        slots = torch.from_numpy(by_slot.argsort(kind="stable").astype(np.int32))
        spans = (sizes.cumsum() - sizes) // costs.rows_per_group_list(store.used)
        is_large = sizes >= costs.rows_per_group_list(store.used)
        lists = ((np.diff(spans, prepend=-1) > 0) | is_large).cumsum() - 1
        cache.groups[column] = made = cls(store.used, codes, sizes, slots, lists)
        return made

    def list_starts(self) -> np.ndarray:
        return np.concatenate([[0], np.bincount(self.lists, self.sizes).cumsum()]).astype(np.int64)


def _segment(view: View, groups: Groups, chosen: np.ndarray) -> Segment:
    """A table of these lists. It is a flat table in all else, since every centre is the origin."""
    store, starts, count = view.store, groups.list_starts(), len(chosen)
    sizes = starts[chosen + 1] - starts[chosen]
    owners = np.repeat(np.arange(count), sizes)
    places = np.arange(len(owners)) + (starts[chosen] - sizes.cumsum() + sizes)[owners]
    fitted = view.main and view.main.codec
    codec = codec_for(store).at_full_width(store, range(store.used), view.seed, fitted)
    layout = lay_out(torch.from_numpy(owners).int(), 2 * count, codec.block)
    slots = to_device(look_up(groups.slots[places], layout.members), store.device)
    table = codec.encode(store, slots)
    width = table.for_rows.width if table.for_rows else store.dim
    origins = slots.new_zeros(
        (count, width), dtype=torch.float32 if table.for_rows else torch.uint8
    )
    ones = origins.new_ones(count, dtype=torch.float32)
    lists = InvertedLists(
        centres=codec.centres_with(
            origins, ones.new_empty((0, 8 * width if table.for_rows is None else width))
        ),
        offsets=to_device(layout.offsets, store.device),
        homes=slots[:0],
        sizes=to_device(torch.from_numpy(sizes).int(), store.device),
        radii=ones * _NO_RADIUS,
        spreads=ones,
    )
    return Segment(
        codec, table._replace(lists=lists), groups.end, None, Handover.after_writing(store.device)
    )


def _by_lists(view: View, groups: Groups, queries: np.ndarray, lists: np.ndarray) -> Iterator[Part]:
    """The table of all the lists is kept if it fits. Otherwise those that are wanted are made in turns."""
    store, starts = view.store, groups.list_starts()

    def part(members: np.ndarray, segment: Segment, own_lists: np.ndarray) -> Part:
        group_view = View(store, view.settings, segment)
        return Part(
            torch.from_numpy(members),
            group_view,
            0,
            to_device(torch.from_numpy(own_lists).int(), store.device),
        )

    if groups.segment is None and costs.keeps_table_of_groups(
        store.used * store.dim, store.vectors.nbytes
    ):
        with torch.inference_mode(False):
            groups.segment = _segment(view, groups, np.arange(len(starts) - 1))
    if groups.segment is not None:
        yield part(queries, groups.segment, lists)
        return
    wanted = np.unique(lists)
    most = costs.rows_per_table(kernels.traits(store.device), store.live, store.dim)
    turns = np.diff(starts)[wanted].cumsum() // most
    for chosen in np.split(wanted, np.flatnonzero(np.diff(turns)) + 1):
        members = np.isin(lists, chosen)
        yield part(
            queries[members], _segment(view, groups, chosen), chosen.searchsorted(lists[members])
        )


def _among_its_group(view: View, groups: Groups, column: int, code: int) -> View:
    store, main = view.store, view.main
    assert main is not None and store.attributes is not None
    if code not in groups.list_sizes:
        groups.list_sizes[code] = sizes_among(
            main.table, store.attributes.codes[: store.used, column] == code
        )
    table = main.table._replace(lists=main.lists._replace(sizes=groups.list_sizes[code]))
    return view._replace(main=main._replace(table=table))


def parts(
    view: View, request: Request, matching: Matching, has_shared: bool, has_tables: bool
) -> Iterator[Part]:
    """`matching` may have its values anywhere, and has its columns on the CPU. To read the values is a
    GPU's one wait."""
    store, columns, goal = view.store, matching.columns.tolist(), request.goal
    estimates = isinstance(goal, Promise) and not goal.is_proved and view.calibration is not None
    barred = 0.0
    for column in columns[matching.same :] if estimates else ():
        groups = Groups.of(view, column)
        # A missing value is barred as well as the query's own.
        missing = groups.sizes[0] * (groups.codes[0] == kernels.MISSING)
        barred += float(groups.sizes.max() + missing + store.used - groups.end)
    traits = kernels.traits(store.device)
    is_direct = not has_tables or costs.is_quicker_than_launches(
        traits, request.queries, store.used, store.dim
    )
    if not matching.same or not request.queries or store.used < costs.FEWEST_GROUPED or is_direct:
        yield Part(None, view, math.inf if matching.same else barred)
        return

    choices = [Groups.of(view, column) for column in columns[: matching.same]]
    nth = max(range(matching.same), key=lambda place: len(choices[place].codes))
    groups, values = choices[nth], matching.values[:, nth].cpu().numpy()
    # A value that no row had is sent to any group, where nothing will match it.
    group_of = groups.codes.searchsorted(values).clip(max=len(groups.codes) - 1)
    rest = np.ones(len(group_of), bool)
    barred = math.inf if matching.same > 1 or has_shared else barred
    is_large = (groups.sizes[group_of] >= costs.LARGE_GROUP * store.used) & (
        groups.codes[group_of] == values
    )
    for group in np.unique(group_of[is_large]).tolist() if estimates and barred < math.inf else ():
        members = np.flatnonzero(is_large & (group_of == group))
        if not is_small(
            int(groups.sizes[group]), view, request._replace(queries=len(members)), math.inf
        ):
            rest[members] = False
            among = _among_its_group(view, groups, columns[nth], int(groups.codes[group]))
            yield Part(torch.from_numpy(members), among, barred)
    if rest.any():
        yield from _by_lists(view, groups, np.flatnonzero(rest), groups.lists[group_of[rest]])
