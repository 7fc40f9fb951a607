"""The CPU backend: allocates results and calls the C++ extension, which checks every argument."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import torch
from torch import Tensor, float32, int32

import fjlt_kernels._native as _native
from fjlt_kernels.tables import BLOCK, CODES, METRICS, Centres, CodeTable, Plan, Spill, Table

INSTRUCTION_SETS: list[str] = _native.instruction_sets().split()


def instruction_set(name: str | None = None) -> str:
    """The instruction set in use, after changing it for the whole process if `name` is given."""
    if name is not None and name not in INSTRUCTION_SETS:
        raise ValueError(f"this processor runs {INSTRUCTION_SETS}, not {name!r}")
    return _native.instruction_set(None if name is None else INSTRUCTION_SETS.index(name))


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
    out = torch.empty_like(x)
    _native.hadamard(x, out)
    return out


def project(
    x: Tensor, signs: Tensor, columns: Tensor, values: Tensor, in_features: int, adjoint: bool
) -> Tensor:
    if x.dtype is torch.float64:
        values = values.double()
    out = values.new_empty((x.shape[0], in_features if adjoint else columns.shape[0]))
    _native.project(in_features, adjoint, columns, x, signs, values, out)
    return out if out.dtype is x.dtype else out.to(x.dtype)


def rotate(
    x: Tensor, origin: Tensor, signs: Tensor, scale: float, norm: float, width: int
) -> Tensor:
    out = origin.new_empty((x.shape[0], width))
    _native.rotate(x, origin, scale, norm, signs, out)
    return out


def reduce(
    x: Tensor, origin: Tensor, basis: Tensor, scale: float, norm: float, lift: float
) -> Tensor:
    out = origin.new_empty((x.shape[0], basis.shape[0] * BLOCK))
    _native.reduce(x, origin, scale, norm, basis, lift, out)
    return out


def quantise(rows: Tensor, centres: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    blocks = cells.shape[0]
    codes = rows.new_empty((blocks, rows.shape[1] // 4, BLOCK, 4), dtype=torch.uint8)
    stats = rows.new_empty((blocks, 3, BLOCK))
    _native.quantise(centres, cells, rows, codes, stats)
    return codes, stats


def assign(points: Tensor, centres: Centres, barred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    cells, squares = points.new_empty(len(points), dtype=int32), points.new_empty(len(points))
    _native.assign(*centres, points, barred, cells, squares)
    return cells, squares


def probe(
    queries: Tensor,
    centres: Centres,
    table: Table,
    plan: Plan,
    limits: Tensor | None,
    spill: Spill | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    count, like = queries.shape[0], table.slots
    found = like.new_empty((count, plan.keep)), queries.new_empty(count), like.new_empty(count)
    copies = (None,) if spill is None else (*spill.table[:4], spill.homes)
    _native.probe(*centres, *table[:-1], *copies, queries, limits, *plan, *found)
    return found


def rescore(
    queries: Tensor, vectors: Tensor, ids: Tensor, slots: Tensor, metric: str, k: int
) -> tuple[Tensor, Tensor]:
    shape = (queries.shape[0], k)
    found = ids.new_empty(shape, dtype=float32), ids.new_empty(shape)
    _native.rescore(METRICS.index(metric), vectors, queries, ids, slots, *found)
    return found


def code_probe(
    queries: Tensor,
    table: CodeTable,
    cells: Tensor,
    limits: Tensor,
    k: int,
    kind: str,
    exchangeable: bool,
) -> tuple[Tensor, Tensor]:
    found = limits.new_empty((len(queries), k)), limits.new_empty((len(queries), k))
    _native.code_probe(CODES.index(kind), exchangeable, *table[:-1], queries, cells, limits, *found)
    return found
