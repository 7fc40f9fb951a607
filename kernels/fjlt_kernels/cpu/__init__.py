"""The CPU backend: allocates results and calls the C++ extension, which checks every argument.

Each kernel is in the header of its name, under `csrc/kernels/`.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, float32, int32

import fjlt_kernels.cpu._native as _native
from fjlt_kernels._budgets import Bounded, Estimated, Radius
from fjlt_kernels._layouts import (
    BLOCK,
    LEAF,
    Ball,
    BandTable,
    Candidates,
    Centres,
    Codebook,
    Codes,
    Filter,
    Intervals,
    Neighbours,
    Preconditioner,
    Rows,
    Sampling,
    Shortlist,
    Table,
    Tree,
)
from fjlt_kernels._stopping_rule import MARGINS, STOPPING_RULE
from fjlt_kernels.reference.hadamard import paley_matrix, paley_order
from fjlt_kernels.reference.rescore import candidates_of
from fjlt_kernels.reference.tree import tree_of

INSTRUCTION_SETS: list[str] = _native.instruction_sets().split()
_CONSTANTS = {"stopping_rule": STOPPING_RULE, "margins": MARGINS}
_FEW_THREADS = 4  # With more, torch's operators on a single thread could become most of a build.
_CACHED_POINTS = 2**15  # Queries visit a larger tree in a spatial order of their own.
_MOST_SAMPLED_IN_TREE = 8  # coordinates


def instruction_set(name: str | None = None) -> str:
    """The instruction set in use, after changing it for the whole process if `name` is given."""
    if name is not None and name not in INSTRUCTION_SETS:
        raise ValueError(f"this processor runs {INSTRUCTION_SETS}, not {name!r}")
    return _native.instruction_set(position=None if name is None else INSTRUCTION_SETS.index(name))


@contextlib.contextmanager
def use_instruction_set(name: str) -> Iterator[None]:
    before = instruction_set()
    instruction_set(name)
    try:
        yield
    finally:
        instruction_set(before)


@contextlib.contextmanager
def threads_for_kernels() -> Iterator[None]:
    threads = torch.get_num_threads()
    if not 1 < threads <= _FEW_THREADS:
        yield
        return
    try:
        _native.reserve(threads=threads)
        yield
    finally:
        _native.reserve(threads=0)


instruction_set(os.environ.get("FJLT_CPU_ISA") or None)
peak = _native.peak
prefer_huge = _native.prefer_huge


def hadamard(x: Tensor) -> Tensor:
    if x.element_size() == 2:
        return hadamard(x.float()).to(x.dtype)
    order = paley_order(x.shape[1])
    out = torch.empty_like(x)
    _native.hadamard(
        x=x, mixer=paley_matrix(order, x.dtype, x.device) if order > 1 else None, out=out
    )
    return out


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    if x.dtype is torch.float64:
        values = values.double()
    out = values.new_empty((x.shape[0], in_features if adjoint else columns.shape[0]))
    _native.project(
        x=x,
        signs=signs,
        columns=columns,
        values=values,
        in_features=in_features,
        adjoint=adjoint,
        out=out,
    )
    return out if out.dtype is x.dtype else out.to(x.dtype)


def rotate(x: Tensor, signs: Tensor, adjoint: bool) -> Tensor:
    out = torch.empty_like(x, dtype=torch.promote_types(x.dtype, float32))
    _native.rotate(x=x, signs=signs, adjoint=adjoint, out=out)
    return out.to(x.dtype)


def precondition(x: Tensor, preconditioner: Preconditioner) -> Tensor:
    out = preconditioner.origin.new_empty((x.shape[0], preconditioner.width))
    _native.precondition(x=x, preconditioner=preconditioner, out=out)
    return out


def quantise(
    rows: Tensor,
    slots: Tensor,
    *,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
    inflation: float = 0.0,
) -> Codes:
    blocks = slots.shape[0] // BLOCK
    out = Codes(
        codes=rows.new_empty((blocks, rows.shape[1] // 4, BLOCK, 4), dtype=torch.uint8),
        stats=rows.new_empty((blocks, 3, BLOCK)),
        centre_dots=rows.new_empty(blocks * BLOCK),
    )
    _native.quantise(
        rows=rows, slots=slots, centres=centres, owners=owners, inflation=inflation, **out._asdict()
    )
    return out


def decode(packed: Tensor, codebook: Codebook) -> Tensor:
    out = codebook.centres.new_empty((packed.shape[0], codebook.centres.shape[1]))
    _native.decode(vectors=packed, codebook=codebook, out=out)
    return out


def assign(points: Tensor, centres: Centres, barred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    lists = points.new_empty(len(points), dtype=int32)
    squares = points.new_empty(len(points))
    _native.assign(points=points, centres=centres, barred=barred, lists=lists, squares=squares)
    return lists, squares


def _neighbours(like: Tensor, *shape: int) -> Neighbours:
    return Neighbours(like.new_empty(*shape, dtype=float32), like.new_empty(*shape))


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
) -> tuple[Neighbours, Tensor | None]:
    found = _neighbours(rows.ids, queries.shape[0], k)
    unfinished = _native.search(
        queries=queries,
        rows=rows,
        table=table,
        budget=budget,
        **_CONSTANTS,
        filter=filter,
        known=known,
        pending_first=pending.start,
        pending_end=pending.stop,
        work=work,
        distances=found.distances,
        ids=found.ids,
    )
    return found, None if unfinished is None else torch.frombuffer(unfinished, dtype=torch.bool)


class PreparedSearch:
    """Scans of some tables, one after another, whose arguments are checked once for many batches.

    Every batch has the shape of `queries`. With no `scans`, only the pending rows are measured.
    """

    def __init__(
        self, queries: Tensor, rows: Rows, scans: list[tuple[Table, Bounded | Estimated]], k: int
    ) -> None:
        shared = {"queries": torch.empty_like(queries), "rows": rows, "filter": None}
        self._prepared = _native.prepare(
            scans=tuple(
                shared | {"table": table, "budget": budget} | _CONSTANTS
                for table, budget in scans or [(None, None)]  # type: ignore[list-item]
            )
        )
        # `empty_like` takes half as long as `empty`, which matters to a single query.
        self._like = _neighbours(rows.ids, queries.shape[0], k)

    def __call__(self, queries: Tensor, pending_first: int, pending_end: int) -> Neighbours | None:
        """None if the search must be done in the usual way instead."""
        distances, ids = map(torch.empty_like, self._like)
        is_done = _native.search_prepared(
            prepared=self._prepared,
            queries=queries,
            known=None,
            work=None,
            pending_first=pending_first,
            pending_end=pending_end,
            distances=distances,
            ids=ids,
        )
        return Neighbours(distances, ids) if is_done else None


def _ball(kernel: Callable[..., None], queries: Tensor, rows: Rows, **arguments: Any) -> Ball:
    offsets = rows.ids.new_empty(len(queries) + 1)
    found: list[Neighbours] = []

    def allocate(count: int) -> Neighbours:
        found.append(_neighbours(rows.ids, count))
        return found[0]

    kernel(queries=queries, rows=rows, allocate=allocate, offsets=offsets, **arguments)
    return Ball(offsets, *found[0])


def range_search(
    queries: Tensor, rows: Rows, table: Table, budget: Radius, *, filter: Filter | None = None
) -> Ball:
    arguments = {"table": table, "budget": budget, "filter": filter}
    return _ball(_native.range_search, queries, rows, **arguments, **_CONSTANTS)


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
    counts, limits, slots = rows.ids.new_empty(len(queries)), torch.empty_like(caps), []

    def allocate(count: int) -> Shortlist:
        slots.append(counts.new_empty(count, dtype=int32))
        return Shortlist(counts, slots[0], limits)

    _native.shortlist(
        queries=queries,
        rows=rows,
        table=table,
        budget=budget,
        **_CONSTANTS,
        intervals=intervals,
        caps=caps,
        filter=filter,
        work=work,
        limits=limits,
        allocate=allocate,
    )
    return Shortlist(counts, slots[0], limits)


def rerank(
    originals: Tensor,
    places: Tensor,
    rows: Rows,
    slots: Tensor,
    signs: Tensor,
    largest: float,
    queries: Tensor,
    owners: Tensor | None,
) -> tuple[Tensor, Tensor]:
    distances, excesses = (places.new_empty(len(places), dtype=float32) for _ in range(2))
    _native.rerank(
        originals=originals,
        places=places,
        rows=rows,
        slots=slots,
        signs=signs,
        largest=largest,
        queries=queries,
        owners=owners,
        distances=distances,
        excesses=excesses,
    )
    return distances, excesses


def probe_units(
    queries: Tensor, rows: Rows, table: Table, budget: Estimated, *, filter: Filter | None = None
) -> Tensor:
    units = queries.new_empty(len(queries), dtype=float32)
    _native.probe_units(
        queries=queries,
        rows=rows,
        table=table,
        budget=budget,
        **_CONSTANTS,
        filter=filter,
        units=units,
    )
    return units


def rescore(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
    work: Tensor | None = None,
) -> Neighbours:
    found = _neighbours(rows.ids, queries.shape[0], k)
    _native.rescore(
        queries=queries,
        rows=rows,
        slots=slots,
        filter=filter,
        known=known,
        pending_first=pending.start,
        pending_end=pending.stop,
        work=work,
        distances=found.distances,
        ids=found.ids,
    )
    return found


def brute_force(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | range,
    k: int,
    *,
    groups: int = 1,
    is_finite: Tensor | None = None,
    **options: Any,
) -> Neighbours:
    if is_finite is not None:
        is_finite.zero_()
    listed, pending = candidates_of(slots, queries, groups)
    return rescore(queries, rows, listed, k, pending=pending, **options)


def spatial_order(points: Tensor, clouds: Tensor | None, run: int = LEAF) -> Tensor:
    order = points.new_empty(len(points), dtype=int32)
    _native.spatial_order(points=points, clouds=clouds, run=run, order=order)
    return order


def _visiting_order(queries: Tensor, tree: Tree, spans: Tensor | None) -> Tensor | None:
    if min(len(tree.ids), 16 * len(queries)) <= _CACHED_POINTS:
        return None
    return spatial_order(queries, None if spans is None else spans[:, 0].long(), 512)


def search_tree(
    queries: Tensor,
    rows: Rows,
    tree: Tree,
    k: int,
    *,
    radius: float = math.inf,
    spans: Tensor | None = None,
    filter: Filter | None = None,
    work: Tensor | None = None,
) -> Neighbours:
    found = Neighbours(queries.new_empty((len(queries), k)), tree.ids.new_empty((len(queries), k)))
    _native.search_tree(
        queries=queries,
        rows=rows,
        tree=tree,
        radius=radius,
        spans=spans,
        filter=filter,
        work=work,
        order=_visiting_order(queries, tree, spans),
        **found._asdict(),
    )
    return found


def range_search_tree(
    queries: Tensor, rows: Rows, tree: Tree, radius: float, *, filter: Filter | None = None
) -> Ball:
    order = _visiting_order(queries, tree, None)
    return _ball(
        _native.range_search_tree,
        queries,
        rows,
        tree=tree,
        radius=radius,
        filter=filter,
        order=order,
    )


def farthest_points(points: Tensor, sampling: Sampling) -> Tensor:
    tree, out = None, sampling.starts.new_empty(sampling.picks)
    if points.shape[1] <= _MOST_SAMPLED_IN_TREE and sampling.most_picks > LEAF:
        clouds = (
            torch.repeat_interleave(sampling.offsets.diff()) if len(sampling.starts) > 1 else None
        )
        order = spatial_order(points, clouds)
        tree = tree_of(points.index_select(0, order), order, order.long())
    _native.farthest_points(points=points, sampling=sampling, tree=tree, out=out)
    return out


def set_distances(
    queries: Tensor, lengths: Tensor, rows: Rows, spans: Tensor, chosen: Tensor
) -> Tensor:
    out = queries.new_empty((len(queries), chosen.shape[1]))
    _native.set_distances(
        queries=queries, lengths=lengths, rows=rows, spans=spans, chosen=chosen, out=out
    )
    return out


def set_estimates(table: Tensor, homes: Tensor, spans: Tensor) -> Tensor:
    out = table.new_empty((len(table), len(spans)))
    _native.set_estimates(table=table, homes=homes, spans=spans, out=out)
    return out


def look_up(
    sketches: Tensor, table: BandTable, prefixes: Tensor, quotas: Tensor, places: Tensor, width: int
) -> Candidates:
    found = Candidates(
        slots=prefixes.new_empty((sketches.shape[0], width), dtype=int32),
        taken=torch.empty_like(prefixes),
        sharing=torch.empty_like(prefixes),
    )
    _native.look_up(
        sketches=sketches,
        table=table,
        prefixes=prefixes,
        quotas=quotas,
        places=places,
        **found._asdict(),
    )
    return found


def scatter(values: Tensor, offsets: Tensor, columns: Tensor, keys: Tensor, outputs: int) -> Tensor:
    out = values.new_empty((offsets.shape[0] - 1, outputs))
    _native.scatter(values=values, offsets=offsets, columns=columns, keys=keys, out=out)
    return out
