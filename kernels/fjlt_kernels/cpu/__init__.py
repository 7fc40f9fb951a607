"""The CPU backend: allocates results and calls the C++ extension, which checks every argument.

Each kernel is in the header of its name, under `csrc/kernels/`.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import torch
from torch import Tensor, float32, int32

import fjlt_kernels.cpu._native as _native
from fjlt_kernels._layouts import (
    BLOCK,
    FEATURES,
    Ball,
    BandTable,
    Candidates,
    Centres,
    Codebook,
    Codes,
    Filter,
    Neighbours,
    Preconditioner,
    Rows,
    SearchParams,
    Table,
)
from fjlt_kernels.reference.hadamard import paley_matrix, paley_order

INSTRUCTION_SETS: list[str] = _native.instruction_sets().split()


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
    params: SearchParams,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
) -> tuple[Neighbours, Tensor | None]:
    found = _neighbours(rows.ids, queries.shape[0], k)
    unfinished = _native.search(
        queries=queries,
        rows=rows,
        table=table,
        params=params,
        filter=filter,
        known=known,
        pending_first=pending.start,
        pending_end=pending.stop,
        distances=found.distances,
        ids=found.ids,
    )
    return found, None if unfinished is None else torch.frombuffer(unfinished, dtype=torch.bool)


def range_search(
    queries: Tensor, rows: Rows, table: Table, radius: float, *, filter: Filter | None = None
) -> Ball:
    offsets = rows.ids.new_empty(len(queries) + 1)
    found: list[Neighbours] = []

    def allocate(count: int) -> Neighbours:
        found.append(_neighbours(rows.ids, count))
        return found[0]

    _native.range_search(
        queries=queries,
        rows=rows,
        table=table,
        params=SearchParams(rank=0, first_rows=1),
        filter=filter,
        radius=radius,
        allocate=allocate,
        offsets=offsets,
    )
    return Ball(offsets=offsets, distances=found[0].distances, ids=found[0].ids)


def probe_features(
    queries: Tensor, rows: Rows, table: Table, params: SearchParams, *, filter: Filter | None = None
) -> Tensor:
    features = queries.new_empty((len(queries), FEATURES), dtype=float32)
    _native.probe_features(
        queries=queries, rows=rows, table=table, params=params, filter=filter, features=features
    )
    return features


def rescore(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | None,
    k: int,
    *,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    pending: range = range(0),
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
        distances=found.distances,
        ids=found.ids,
    )
    return found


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
