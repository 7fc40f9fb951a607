"""A whole search of one table, in the same launches whatever the data. `reference/search.py` specifies it.

After the queries are preconditioned, rounded and routed, there are three stages, each of which chooses
lists and scans them. The first two only lower each query's limit. The last lists the rows within it,
which are then rescored. A query with more of those than there is room for measures every row, in many
programs. Nothing is read back, except that a search with true bounds looks once whether it needs more room.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, float32, int32

from fjlt_kernels import _layouts
from fjlt_kernels._budgets import Bounded, Estimated, Probes, Radius, margin_of
from fjlt_kernels._layouts import (
    Ball,
    Filter,
    Intervals,
    Neighbours,
    Rows,
    Shortlist,
    Table,
    padded_width,
)
from fjlt_kernels.reference.balls import joined, within
from fjlt_kernels.reference.rescore import count_rescored, with_pending
from fjlt_kernels.triton import workspace
from fjlt_kernels.triton.decode import centre_dots, stored_of
from fjlt_kernels.triton.eligibility import eligibility_of
from fjlt_kernels.triton.intervals import Widening
from fjlt_kernels.triton.launch import (
    VERSION,
    Group,
    absent,
    capability_of,
    cdiv,
    has_int8_dot,
    launch,
)
from fjlt_kernels.triton.limits import Known
from fjlt_kernels.triton.precondition import precondition
from fjlt_kernels.triton.probe_rule import Budget
from fjlt_kernels.triton.rescore import finish, part_rows, rescore
from fjlt_kernels.triton.route import POINTS, new_points, route
from fjlt_kernels.triton.scan import TILE_ROWS, Codes, scan_kernel
from fjlt_kernels.triton.select import select_kernel
from fjlt_kernels.triton.start import start_kernel
from fjlt_kernels.triton.top_k import Candidates, room_for
from fjlt_kernels.triton.workspace import Lists, Work

FIRST, PROBED, HIT = workspace.FIRST.value, workspace.PROBED.value, workspace.HIT.value
_BUSY = 2048  # programs that fill any card
_ITEMS_PER_PROGRAM = 8  # at most, if every query probed every list
_NUMBERS_PER_ITEM = 2**16  # of its rows' codes, which take some 20,000 cycles
_MOST_TILES = 8  # of rows in an item
_FEWEST_BUCKETS = 128
_MOST_QUERIES = 2**15 - 1  # with lists, whose members are int16
_MOST_CANDIDATES = 2**26  # of a whole batch
_EVERY_LIST = Probes(math.inf)
_NOTHING_ESTIMATED = Estimated(0, 0, math.inf)


def _tiles_per_item(width: int, rank: int, flat_rows: int | None) -> int:
    """The rows at one place in an item's tiles share a bucket. That saves atomics, but it loosens the limit
    unless there are many more buckets in use than `rank`."""
    most = min(_MOST_TILES, _NUMBERS_PER_ITEM // (TILE_ROWS * (width + 64)))
    if flat_rows is not None:
        return max(1, min(most, flat_rows // (8 * rank + 1)))
    return max(1, most) if 4 * rank <= TILE_ROWS else 1


class _Search:
    """The tensors of one search, and its launches."""

    def __init__(
        self,
        queries: Tensor,
        rows: Rows,
        table: Table,
        budget: Bounded | Estimated,
        filter: Filter | None,
        work: Tensor | None = None,
        units: Tensor | None = None,
        intervals: Intervals | None = None,
    ) -> None:
        self.queries, self.rows, self.table, self.filter = queries, rows, table, filter
        self.budget, self.report = budget, work
        self.count = count = queries.shape[0]
        self.list_count = lists = table.lists.sizes.shape[0] if table.lists else 0
        if lists and count > _MOST_QUERIES:
            raise ValueError("too many queries for one call")
        device, new = queries.device, queries.new_empty
        self.no_ints, self.no_floats = no_ints, no_floats = (
            absent(device, int32),
            absent(device, float32),
        )
        self.metric = "l2" if rows.metric == "cosine" else rows.metric
        self.map = map = table.preconditioner(budget)
        self.int8 = has_int8_dot(device)
        self.tile_queries = 32 if self.int8 else 16
        self.side = _layouts.CODE_BLOCK if map is None else _layouts.BLOCK
        width = map.width if map else queries.shape[1]
        blocks = table.codes.shape[0]
        estimated = budget if isinstance(budget, Estimated) else _NOTHING_ESTIMATED
        probes = estimated.probes or _EVERY_LIST
        copies = table.lists.homes.shape[0] if table.lists and estimated.probes else 0

        flat_rows = None if lists else blocks // table.groups * self.side
        tiles = _tiles_per_item(width if map else 8 * width, budget.rank, flat_rows)
        chunk_blocks = tiles * TILE_ROWS // self.side
        if lists:
            items = cdiv(count, self.tile_queries) * (
                blocks // chunk_blocks + (2 if copies else 1) * lists
            )
        else:
            items = table.groups * cdiv(count // table.groups, self.tile_queries)
            items *= cdiv(blocks // table.groups, chunk_blocks)
        self.programs = min(items, max(_BUSY, items // _ITEMS_PER_PROGRAM))
        bucket_count = max(_FEWEST_BUCKETS, padded_width(4 * budget.rank)) if budget.rank else 0
        self.state = new((count, workspace.STATE.value), dtype=float32)
        self.work = Group(
            Work(
                self.state,
                new((count, bucket_count), dtype=int32),
                new((count, lists), dtype=int32),
                new((lists, count), dtype=torch.int16),
                new(items if lists else 0, dtype=torch.int64),
                new((workspace.STAGES.value, lists + 1), dtype=int32),
                bucket_count,
                chunk_blocks,
                margin_of(budget, width) if map else 1.0,
            )
        )
        self.points = new_points(queries, lists, width, is_binary=map is None)
        if table.lists is None:
            centres = no_floats if map else absent(device, torch.uint8)
            self.lists = Group(Lists(centres, no_ints, no_ints, no_ints, no_floats, no_floats, -1))
        else:
            first_copy = table.slots.shape[0] - copies if copies else -1
            self.lists = Group(Lists(table.lists.centres.points, *table.lists[1:], first_copy))
        self.stopping = Group(
            Budget(
                budget.rank,
                budget.first_rows,
                float(estimated.sketch_factor),
                float(estimated.tail_noise),
                float(estimated.tail_guard),
                float(probes.n_probe),
                float(probes.reach),
                float(probes.most_crowding),
                table.most_probed(),
                no_floats if units is None else units,
                int(units is not None),
            )
        )
        dots = centre_dots(rows, table) if table.codec == "packed" else table.centre_dots
        self.codes = Group(
            Codes(
                table.slots,
                no_floats if table.stats is None else table.stats,
                no_floats if dots is None else dots,
                blocks,
                table.groups,
                table.for_rows.scale if table.for_rows else 1.0,
            )
        )
        scale, self.widens = self.codes.values.row_scale, intervals is not None
        sigmas, largest, spare = intervals or (0.0, 0.0, 0.0)
        is_cosine = int(rows.metric == "cosine")
        self.widening = Group(
            Widening(sigmas + 0.0, largest * scale, spare * scale, scale, is_cosine)
        )
        self.stored = stored_of(rows.vectors, rows.codebook)
        self.eligible = eligibility_of(rows, filter)

    def make_room(self, room: int, k: int, pending: range = range(0)) -> None:
        """`counts` and `heavy` are cleared by the start of the search."""
        table, new = self.table, self.queries.new_empty
        copies = table.lists.homes.shape[0] if table.lists else 0
        self.group_slots = (table.slots.shape[0] - copies) // table.groups
        self.room, self.counts = room, new(self.count, dtype=int32)
        self.candidates = Group(
            Candidates(
                new((self.count, room), dtype=int32),
                room,
                room,
                1,
                self.counts,
                table.slots,
                -1,
                self.group_slots,
                self.count // table.groups,
                pending.start,
                len(pending),
                min(room, part_rows(self.queries.shape[1], k) - len(pending)),
                new(self.count + 1, dtype=int32),
            )
        )

    def start(self, known: Neighbours | None = None, radius: float = math.inf) -> None:
        map, for_rows, queries = self.map, self.table.for_rows, self.queries
        limits = Known(
            known.distances if known else self.no_floats,
            known.ids.shape[1] if known else 0,
            radius,
            float(self.budget.shrink) if isinstance(self.budget, Bounded) else 1.0,
            for_rows.origin if for_rows else self.no_floats,
            queries.shape[1],
            int(map is not None and map.basis is None and map.width < map.origin.shape[0]),
            map.scale if map else 1.0,
            for_rows.scale if for_rows else 1.0,
            float(map.tail) if map else 0.0,
        )
        launch(
            start_kernel,
            cdiv(self.count + self.list_count, POINTS.value),
            queries,
            precondition(queries, map) if map else self.no_floats,
            self.points,
            self.lists,
            self.work,
            self.candidates,
            Group(limits),
            self.rows.metric,
        )
        if self.list_count:
            own_lists = self.filter.lists if self.filter else None
            route(self.points, self.lists, self.metric, self.int8, True, own_lists)

    def select(self, stage: int) -> None:
        groups = self.points, self.lists, self.work, self.stopping
        launch(
            select_kernel,
            self.count,
            self.state,
            *groups,
            stage,
            self.metric,
            self.tile_queries,
            num_warps=1,
            num_stages=1,
        )

    def scan(self, stage: int, lists_candidates: bool = False) -> None:
        codebook = self.rows.codebook if self.table.codec == "packed" else None
        # Four warps would spill registers when unpacking, with tensor memory, and in Triton 3.4's code.
        spills = 100 <= capability_of(self.queries.device) < 120 or VERSION == (3, 4)
        launch(
            scan_kernel,
            self.programs,
            self.rows.vectors if codebook else self.table.codes,
            self.codes,
            self.points,
            self.lists,
            self.work,
            self.candidates,
            self.eligible,
            self.widening,
            self.queries.shape[1] if codebook else 0,
            self.rows.vectors.shape[1] if codebook else 0,
            stage,
            lists_candidates,
            self.metric,
            codebook.bits if codebook else 0,
            self.int8,
            self.tile_queries,
            self.widens,
            num_warps=8 if codebook or spills else 4,
        )
        if self.report is not None:
            self._count_scan(self.report, stage)

    def _count_scan(self, report: Tensor, stage: int) -> None:
        if self.table.lists is None:
            report[:, _layouts.SCANNED] += self.group_slots
            return
        work = self.work.values
        joined = torch.arange(self.count, device=report.device) < work.counters[stage, :-1, None]
        lists, places = joined.nonzero().unbind(1)
        has_copies = self.lists.values.first_copy >= 0
        own, copies = self.table.lists.offsets.diff().view(2, -1)
        blocks = own + copies if has_copies and stage != FIRST else own
        is_counted = stage == PROBED or (stage == FIRST and not has_copies)
        done = torch.stack([torch.full_like(lists, is_counted), self.side * blocks[lists]], 1)
        report[:, : _layouts.RESCORED].index_add_(0, work.members[lists, places].long(), done)

    def list_candidates(self) -> None:
        self.find_limits()
        self.scan(self.last_stage, lists_candidates=True)

    def find_limits(self) -> None:
        """With no rank the limit is final from the start, so the first scan is also the last."""
        self.last_stage = HIT if self.budget.rank else PROBED
        for stage in range(FIRST if self.list_count else PROBED, HIT) if self.budget.rank else ():
            if self.list_count:
                self.select(stage)
            self.scan(stage)
        if self.list_count or self.budget.rank:
            self.select(self.last_stage)

    def most_candidates(self) -> int:
        return 0 if self.queries.is_meta else int(self.counts.max())

    def list_again(self, room: int, k: int, pending: range = range(0)) -> None:
        self.make_room(room, k, pending)
        self.counts.zero_()
        self.candidates.values.heavy[:1].zero_()
        self.scan(self.last_stage, lists_candidates=True)

    def rescore(self, most: int, k: int, known: Neighbours | None = None) -> Neighbours:
        if self.report is not None:
            self.report[:, _layouts.RESCORED] += self.counts.where(
                self.counts <= self.room, self.group_slots
            )
        return finish(
            self.queries, self.rows, self.stored, self.eligible, self.candidates, most, k, known
        )


def search(
    queries: Tensor,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> tuple[Neighbours, None]:
    if not queries.shape[0] or not table.slots.shape[0]:
        return rescore(
            queries, rows, None, k, filter=filter, known=known, pending=pending, work=work
        ), None
    if work is not None:
        count_rescored(work, rows, filter, with_pending(None, pending, queries.device))
    job = _Search(queries, rows, table, budget, filter, work)
    most = table.slots.shape[0] // table.groups
    job.make_room(min(room_for(k), most), k, pending)
    job.start(known)
    job.list_candidates()
    # True bounds are loose, and on wide data with little structure most queries can need more room.
    if (
        isinstance(budget, Bounded)
        and most > 4 * job.room
        and (wanted := job.most_candidates()) > job.room
    ):
        job.list_again(max(job.room, min(wanted, _MOST_CANDIDATES // job.count)), k, pending)
    return job.rescore(most, k, known), None


def range_search(
    queries: Tensor, rows: Rows, table: Table, budget: Radius, *, filter: Filter | None = None
) -> Ball:
    if not len(queries) or not len(table.slots):
        return within(rescore(queries, rows, None, 1), budget.radius)
    job = _Search(queries, rows, table, Bounded(rank=0, first_rows=1), filter)
    job.make_room(room_for(1), room_for(1))
    job.start(radius=budget.radius)
    job.list_candidates()
    most = max(1, job.most_candidates())
    if most * job.count > _MOST_CANDIDATES and job.count > 1:
        halves = slice(0, job.count // 2), slice(job.count // 2, None)
        del job
        return joined(
            [
                range_search(queries[h], rows, table, budget, filter=filter and filter.of(h))
                for h in halves
            ]
        )
    if most > job.room:
        job.list_again(most, most)
    return within(job.rescore(most, most), budget.radius)


def shortlist(
    queries: Tensor,
    rows: Rows,
    table: Table,
    budget: Bounded | Estimated,
    intervals: Intervals,
    caps: Tensor,
    *,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Shortlist:
    job = _Search(queries, rows, table, budget, filter, work, intervals=intervals)
    job.make_room(min(room_for(budget.rank), budget.max_rescored), 1)
    job.start()
    hard_limits, limits = (
        job.state[:, column.value] for column in (workspace.HARD_LIMIT, workspace.LIMIT)
    )
    if not (isinstance(budget, Estimated) and budget.probes):
        limits.copy_(hard_limits.clamp_(max=caps))
    job.find_limits()
    uncapped = limits.clone()
    limits.clamp_(max=caps)
    job.scan(job.last_stage, lists_candidates=True)
    if (wanted := min(job.most_candidates(), budget.max_rescored)) > job.room:
        job.list_again(wanted, 1)
    counts = job.counts.long().masked_fill_(job.counts > job.room, -1)
    is_listed = torch.arange(job.room, device=counts.device) < counts[:, None]
    return Shortlist(counts, job.candidates.values.slots[is_listed], uncapped)


def probe_units(
    queries: Tensor, rows: Rows, table: Table, budget: Estimated, *, filter: Filter | None = None
) -> Tensor:
    units = queries.new_full((len(queries),), math.inf, dtype=float32)
    if len(queries):
        job = _Search(queries, rows, table, budget._replace(probes=None), filter, units=units)
        job.make_room(0, 1)
        job.start()
        job.select(FIRST)
        job.scan(FIRST)
        job.select(PROBED)
    return units
