"""A whole search of one table, in ten launches whatever the data.

1. precondition, 2. round the queries, 3. route; 4 and 5. scan the first lists for a limit; 6 and 7. scan
all the lists that the rule asks for, which lists the survivors and lowers the limit; 8 and 9. scan again,
at that limit, for the queries with too many survivors; 10. rescore. A query that still has too many
measures every row. Nothing is read back, except that a search with true bounds makes more room once.
"""

from __future__ import annotations

import math
from typing import Any

import torch
import triton
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels._layouts import Ball, Filter, Neighbours, Rows, SearchParams, Table, padded_width
from fjlt_kernels.reference.search import joined, within
from fjlt_kernels.triton import eligibility, probe_rule, start
from fjlt_kernels.triton.decode import centre_dots
from fjlt_kernels.triton.launch import has_int8_dot, launch
from fjlt_kernels.triton.precondition import precondition
from fjlt_kernels.triton.rescore import Survivors, rescore
from fjlt_kernels.triton.route import POINTS, new_planes, route
from fjlt_kernels.triton.scan import scan_kernel
from fjlt_kernels.triton.select import select_kernel

_BUSY = 2048  # programs that fill any card
_MOST_QUERIES = 2**15 - 1  # with lists, whose members are int16
_MOST_SURVIVORS = 2**26
_STAGES = ("first", "all", "retry")


def room_for(k: int) -> int:
    """The survivors that a query may have."""
    return 3 * k + 52


def tile_for(queries: int, int8: bool) -> tuple[int, int]:
    """The rows and the queries of a tile, where a list expects this many queries."""
    return (128, 16 if queries <= 16 else 32) if int8 else (64, 16)


class _Search:
    """The tensors of one search, and its launches."""

    def __init__(
        self,
        queries: Tensor,
        rows: Rows,
        table: Table,
        params: SearchParams,
        filter: Filter | None,
        known: Neighbours | None = None,
        radius: float = math.inf,
    ) -> None:
        self.queries = queries
        self.rows = rows
        self.table = table
        self.params = params
        self.filter = filter
        self.count = len(queries)
        self.lists = len(table.lists.sizes) if table.lists else 0
        self.metric = "l2" if rows.metric == "cosine" else rows.metric
        self.width = table.for_queries.width if table.for_queries else queries.shape[1]
        # The query's error is measured here, where the CPU allows for the worst that it could be.
        self.margin = min(1.0, 2.0 * params.margin)
        self.bounded = params.rule is None and params.log_n_probe == math.inf
        self.copies = 0 if table.lists is None or self.bounded else len(table.lists.homes)
        self.bucket_count = max(64, padded_width(2 * params.rank)) if params.rank else 0

        self.state = self._new(start.STATE, self.count, dtype=torch.float32)
        self.buckets = self._new(self.count, self.bucket_count) if params.rank else None
        self.survivor_counts = self._new(self.count)
        self.survivors: tuple[Tensor, Tensor] | None = None
        self.members = self._new(self.lists, self.count, dtype=torch.int16) if self.lists else None
        self.member_counts = self._new(len(_STAGES), self.lists) if self.lists else None
        self.prepared: Tensor | None = None
        self.notes: Tensor | None = None
        self.planes = queries
        if table.for_queries is not None:
            self.prepared = precondition(queries, table.for_queries)
            self.planes, self.notes = new_planes(self.count + self.lists, self.width, queries)
        self._start(known, radius)
        self.keys: Tensor | None = None
        if table.lists is not None:
            centres = table.lists.centres.points
            self.keys = route(
                self.planes, self.notes, self.count, centres, rows.metric, table.lists
            )

    def _new(self, *shape: int, dtype: torch.dtype = torch.int32) -> Tensor:
        return self.queries.new_empty(shape, dtype=dtype)

    @property
    def room(self) -> int:
        return self.survivors[0].shape[1] if self.survivors else 0

    def make_room(self, room: int) -> None:
        self.survivors = (
            self._new(self.count, room),
            self._new(self.count, room, dtype=torch.float32),
        )

    def _start(self, known: Neighbours | None, radius: float) -> None:
        for_rows = self.table.for_rows
        for_queries = self.table.for_queries
        lists = self.table.lists
        sketched = (
            for_rows is not None
            and for_rows.basis is None
            and for_rows.width < len(for_rows.origin)
        )
        launch(
            start.start_kernel,
            triton.cdiv(self.count + self.lists, POINTS.value),
            self.queries,
            prepared=self.prepared,
            centres=lists.centres.points if lists else None,
            origin=for_rows and for_rows.origin,
            known=known and known.distances,
            planes=self.planes,
            notes=self.notes,
            state=self.state,
            buckets=self.survivor_counts if self.buckets is None else self.buckets,
            survivor_counts=self.survivor_counts,
            member_counts=self.member_counts,
            count=self.count,
            lists=self.lists,
            dim=self.queries.shape[1],
            width=self.width,
            k=known.ids.shape[1] if known else 0,
            bucket_count=self.bucket_count,
            sketched=int(sketched),
            radius=radius,
            shrink=self.params.shrink,
            scale=for_queries.scale if for_queries else 1.0,
            row_scale=for_rows.scale if for_rows else 1.0,
            taken_off=1 / for_queries.tail - 1 if for_queries and for_queries.tail else 0.0,
            METRIC=self.rows.metric,
        )

    def _of_stage(self, stage: str) -> dict[str, Any]:
        counts = None if self.member_counts is None else self.member_counts[_STAGES.index(stage)]
        return {
            "keys": self.keys,
            "notes": self.notes,
            "members": self.members,
            "member_counts": counts,
            "spreads": self.table.lists and self.table.lists.spreads,
            "count": self.count,
            "lists": self.lists,
            "width": self.width,
            "room": self.room,
            "margin": self.margin,
            "rounding": _layouts.rounding(self.width),
            "METRIC": self.metric,
        }

    def select(self, stage: str, features: Tensor | None = None) -> None:
        lists = self.table.lists
        params = self.params
        if lists is None and (stage == "first" or not params.rank):
            return
        launch(
            select_kernel,
            triton.cdiv(self.count, probe_rule.QUERIES.value),
            self.state,
            prepared=self.prepared,
            centres=lists.centres.points if lists else None,
            sizes=lists and lists.sizes,
            radii=lists and lists.radii,
            rule=params.rule if stage == "all" else None,
            features=features,
            first_member_counts=None if self.member_counts is None else self.member_counts[0],
            buckets=self.survivor_counts if self.buckets is None else self.buckets,
            survivor_counts=self.survivor_counts,
            bucket_count=self.bucket_count,
            rank=params.rank,
            first_rows=params.first_rows,
            stretch=params.stretch,
            tail_rate=params.tail,
            tail_guard=params.tail_guard,
            shortening=(self.table.for_queries.tail if self.table.for_queries else 0.0) or 1.0,
            log_n_probe=params.log_n_probe,
            slope=params.slope,
            caution=params.caution,
            crowding=params.crowding,
            most_lists=_layouts.MOST_PROBED[bool(self.copies)],
            STAGE=stage,
            num_stages=1,
            **self._of_stage(stage),
        )

    def scan(self, stage: str) -> None:
        table = self.table
        lists = self.table.lists
        blocks = len(table.codes)
        side = len(table.slots) // max(1, blocks)
        copies = self.copies if stage != "first" else 0
        if lists is None:
            runs = table.groups
            scanned = blocks // runs
            expected = self.count // runs
            if stage == "first":  # A sample, from which the limit leaves room for the survivors.
                share = min(1.0, 1.5 * self.params.rank / max(1, self.room))
                scanned = min(
                    scanned, math.ceil(max(share * scanned, self.params.first_rows / side))
                )
        else:
            runs = self.lists * (2 if copies else 1)
            scanned = triton.cdiv(blocks, self.lists)
            expected = (
                self.count if self.bounded and stage == "all" else triton.cdiv(self.count, 16)
            )
        int8 = has_int8_dot(self.queries.device)
        tile_rows, tile_queries = tile_for(expected, int8)
        parts = triton.cdiv(_BUSY, runs) if lists is None else max(4, _BUSY // runs)
        query_parts = min(triton.cdiv(expected, tile_queries), parts)
        row_parts = max(1, min(triton.cdiv(scanned * side, tile_rows), parts // query_parts))
        packed = self.rows.codebook if table.stats is None else None
        lists_survivors = stage != "first" and self.survivors is not None
        launch(
            scan_kernel,
            runs * row_parts * query_parts,
            self.planes,
            state=self.state,
            offsets=lists and lists.offsets,
            homes=lists.homes if lists and copies else None,
            codes=self.rows.vectors if packed else table.codes,
            stats=table.stats,
            centre_dots=centre_dots(self.rows, table) if packed else table.centre_dots,
            slots=table.slots,
            buckets=None if stage == "retry" else self.buckets,
            survivor_counts=self.survivor_counts if lists_survivors else None,
            survivor_slots=self.survivors[0] if self.survivors and lists_survivors else None,
            survivor_keys=self.survivors[1] if self.survivors and lists_survivors else None,
            groups=table.groups,
            blocks=blocks,
            scanned=scanned,
            first_copy=len(table.slots) - copies,
            row_parts=row_parts,
            query_parts=query_parts,
            bucket_bits=self.bucket_count.bit_length() - 1,
            dim=self.queries.shape[1],
            row_words=self.rows.vectors.shape[1],
            row_scale=table.for_rows.scale if table.for_rows else 1.0,
            BITS=packed.bits if packed else 0,
            INT8=int8,
            ROWS=tile_rows,
            QUERIES=tile_queries,
            num_warps=8,
            **self._of_stage(stage),
            **eligibility.arguments(self.rows, self.filter),
        )

    def run(self, stage: str) -> None:
        self.select(stage)
        self.scan(stage)

    def most_survivors(self) -> int:
        return 0 if self.queries.is_meta else int(self.survivor_counts.max())

    def scan_with_room(self, room: int) -> None:
        """Lists every query's survivors again."""
        self.make_room(room)
        self.survivor_counts.zero_()
        self.state[start.SCAN_LIMIT.value].copy_(self.state[start.LIMIT.value])
        self.scan("all")

    def rescore(
        self, k: int, known: Neighbours | None = None, pending: range = range(0)
    ) -> Neighbours:
        assert self.survivors is not None
        table = self.table
        own = table.slots[: len(table.slots) - (len(table.lists.homes) if table.lists else 0)]
        survivors = Survivors(
            keys=self.survivors[1],
            counts=self.survivor_counts,
            limits=self.state[start.LIMIT.value],
            all_slots=own.view(table.groups, -1),
        )
        return rescore(
            self.queries,
            self.rows,
            self.survivors[0],
            k,
            filter=self.filter,
            known=known,
            pending=pending,
            survivors=survivors,
        )


def _check(queries: Tensor, table: Table) -> None:
    if table.lists is not None and len(queries) > _MOST_QUERIES:
        raise ValueError("too many queries for one call")


def search(
    queries: Tensor,
    rows: Rows,
    table: Table,
    params: SearchParams,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
) -> tuple[Neighbours, None]:
    _check(queries, table)
    if not len(queries):
        return rescore(queries, rows, None, k), None
    job = _Search(queries, rows, table, params, filter, known)
    true_bounds = job.bounded and params.margin >= 1
    # Ties are common among bits, and true bounds are loose.
    job.make_room(room_for(k) * (4 if true_bounds or rows.metric == "hamming" else 1))
    for stage in _STAGES if params.rank else ("all",):
        job.run(stage)
    if true_bounds and (most := job.most_survivors()) > job.room:
        job.scan_with_room(max(job.room, min(most, _MOST_SURVIVORS // job.count)))
    return job.rescore(k, known, pending), None


def range_search(
    queries: Tensor, rows: Rows, table: Table, radius: float, *, filter: Filter | None = None
) -> Ball:
    _check(queries, table)
    if not len(queries):
        return within(rescore(queries, rows, None, 1), radius)
    job = _Search(queries, rows, table, SearchParams(rank=0, first_rows=1), filter, radius=radius)
    job.make_room(room_for(1))
    job.run("all")
    most = max(1, job.most_survivors())
    if most * job.count > _MOST_SURVIVORS and job.count > 1:
        halves = slice(0, job.count // 2), slice(job.count // 2, None)
        del job
        return joined(
            [
                range_search(queries[h], rows, table, radius, filter=filter and filter.of(h))
                for h in halves
            ]
        )
    if most > job.room:
        job.scan_with_room(most)
    return within(job.rescore(most), radius)


def probe_features(
    queries: Tensor, rows: Rows, table: Table, params: SearchParams, *, filter: Filter | None = None
) -> Tensor:
    _check(queries, table)
    features = queries.new_empty((len(queries), _layouts.FEATURES), dtype=torch.float32)
    if len(queries):
        job = _Search(queries, rows, table, params._replace(log_n_probe=0.0), filter)
        job.run("first")
        job.select("all", features)
    return features
