"""One warp walks the tree for each query, nearest child first, in float64.

It needs no stack. On coming back to a node it measures the children's boxes again, and a bit for each level
in each lane marks the children that it has been to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import _layouts
from fjlt_kernels._layouts import Ball, Filter, Neighbours, Rows, Tree
from fjlt_kernels.triton.eligibility import Eligibility, eligibility_of, is_live, passes_filter
from fjlt_kernels.triton.launch import Group, absent, launch
from fjlt_kernels.triton.top_k import TILE, fill, merge

_LEAF, _FAN = tl.constexpr(_layouts.LEAF), tl.constexpr(_layouts.FAN)
_NO_ID = tl.constexpr(2**63 - 1)


class Walk(NamedTuple):
    points: Tensor  # This and the next four are as in `Tree`.
    slots: Tensor
    ids: Tensor
    boxes: Tensor
    least_ids: Tensor
    size: int
    levels: int
    groups: int
    spans: Tensor  # (queries, 2) int32
    has_spans: int
    radius: Tensor  # one number, since a float argument would be float32
    distances: Tensor  # (queries, k), or those of a `Ball`
    found: Tensor
    k: int
    offsets: Tensor  # of a `Ball`
    writes: int  # whether a range search writes its rows, or only counts them
    counts: (
        Tensor  # (queries,) int64: the rows within the radius, or with a k those that were measured
    )


@triton.jit
def _groups_at(level: tl.tensor, walk: Walk) -> tl.tensor:
    return (((walk.size - 1) // _LEAF) >> (4 * level + 4)) + 1


@triton.jit
def _lengths(
    query: tl.tensor, low: tl.tensor, high: tl.tensor, STRIDE: tl.constexpr, DIM: tl.constexpr
) -> tl.tensor:
    """To boxes, or to points, whose ends are the same. So a box is never further than its points."""
    squares = tl.zeros(low.shape, tl.float64)
    # If this were unrolled, Triton would compute it again in each layout that `merge` uses, and spill.
    for axis in range(DIM):
        own = tl.load(query + axis).to(tl.float64)
        below = tl.load(low + axis * STRIDE).to(tl.float64) - own
        gap = tl.maximum(tl.maximum(below, own - tl.load(high + axis * STRIDE).to(tl.float64)), 0.0)
        squares += gap * gap
    return tl.sqrt(squares).to(query.dtype.element_ty)


@triton.jit
def walk_kernel(
    queries: tl.tensor, walk: Walk, eligible: Eligibility, DIM: tl.constexpr, COLLECTS: tl.constexpr
) -> None:
    number = tl.program_id(0).to(tl.int64)
    query, lane = queries + number * DIM, tl.arange(0, _FAN)
    first = tl.load(walk.spans + 2 * number, walk.has_spans != 0, other=0)
    end = tl.minimum(
        tl.load(walk.spans + 2 * number + 1, walk.has_spans != 0, other=walk.size), walk.size
    )
    for axis in tl.static_range(DIM):
        end = tl.where(tl.abs(tl.load(query + axis)) < float("inf"), end, 0)
    start = number * walk.k + tl.load(walk.offsets + number, walk.writes != 0, other=0)
    distances, found = walk.distances + start, walk.found + start
    held = 0
    if not COLLECTS:
        held = fill(distances, found, walk.k, distances, found, walk.k < 0)
    worst, worst_id = tl.load(walk.radius), tl.full((), _NO_ID, tl.int64)
    level, group, level_start = walk.levels - 1, tl.zeros((), tl.int32), walk.groups - 1
    visited, counted = tl.zeros((_FAN,), tl.int32), 0
    while (level < walk.levels) & (first < end):
        at = (level_start + group).to(tl.int64)
        low = walk.boxes + at * (2 * DIM * _FAN) + lane
        bounds = _lengths(query, low, low + DIM * _FAN, _FAN, DIM)
        least = tl.load(walk.least_ids + at * _FAN + lane)
        child = group * _FAN + lane
        is_open = (child >= (first // _LEAF) >> 4 * level) & (
            child <= ((end - 1) // _LEAF) >> 4 * level
        )
        is_open &= (visited >> level & 1) == 0
        is_open &= (bounds < worst) | ((bounds == worst) & (least <= worst_id))
        # The nearest by its first 23 bits, and of those the one with the least id.
        rough = (bounds.to(tl.float32).to(tl.int32, bitcast=True) >> 8).to(tl.int64) << 40
        keys = tl.min(tl.where(is_open, rough | tl.minimum(least, 2**35) << 4 | lane, _NO_ID))
        chosen = (keys & _FAN - 1).to(tl.int32)
        if keys == _NO_ID:
            visited &= ~(1 << level)
            level_start += _groups_at(level, walk)
            group //= _FAN
            level += 1
        else:
            visited |= (lane == chosen).to(tl.int32) << level
            if level > 0:
                level -= 1
                level_start -= _groups_at(level, walk)
                group = group * _FAN + chosen
            else:
                leaf = (group * _FAN + chosen).to(tl.int64)
                for part in range(0, _LEAF, TILE):
                    members = part + tl.arange(0, TILE)
                    own = walk.points + leaf * (DIM * _LEAF) + members
                    lengths, places = _lengths(query, own, own, _LEAF, DIM), leaf * _LEAF + members
                    fresh = (places >= first) & (places < end) & (lengths <= worst)
                    if tl.max(fresh.to(tl.int32)) > 0:
                        slots = tl.load(walk.slots + places, fresh, other=-1)
                        names = tl.load(walk.ids + places, fresh, other=-1)
                        fresh = passes_filter(is_live(slots, eligible), number, slots, eligible)
                        if COLLECTS:
                            to = counted + tl.cumsum(fresh.to(tl.int32), 0) - 1
                            is_written = tl.where(fresh, walk.writes, 0) != 0
                            tl.store(distances + to, lengths, is_written)
                            tl.store(found + to, names, is_written)
                            counted += tl.sum(fresh.to(tl.int32))
                        else:
                            held = merge(distances, found, held, walk.k, lengths, names, fresh)
                            if held == walk.k:
                                worst = tl.load(distances + held - 1)
                                worst_id = tl.load(found + held - 1)
                if not COLLECTS:
                    counted += _LEAF
    tl.store(walk.counts + number, counted)


def _walked(
    queries: Tensor,
    rows: Rows,
    tree: Tree,
    radius: float,
    spans: Tensor | None,
    filter: Filter | None,
    out: Neighbours,
    offsets: Tensor | None,
) -> Tensor:
    device, collects = queries.device, out.ids.dim() == 1
    counts = queries.new_empty(len(queries), dtype=torch.int64)
    walk = Walk(
        *tree,
        len(tree.ids),
        len(_layouts.tree_levels(len(tree.ids))),
        len(tree.boxes),
        absent(device, torch.int32) if spans is None else spans,
        int(spans is not None),
        queries.new_full((1,), radius if radius <= torch.finfo(queries.dtype).max else math.inf),
        *out,
        0 if collects else out.ids.shape[1],
        absent(device, torch.int64) if offsets is None else offsets,
        int(offsets is not None),
        counts,
    )
    arguments = queries, Group(walk), eligibility_of(rows, filter), queries.shape[1], collects
    launch(walk_kernel, len(queries), *arguments, num_warps=1, num_stages=1)
    return counts


def _empty(queries: Tensor, *shape: int) -> Neighbours:
    return Neighbours(queries.new_empty(shape), queries.new_empty(shape, dtype=torch.int64))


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
    found = _empty(queries, len(queries), k)
    measured = _walked(queries, rows, tree, radius, spans, filter, found, None)
    if work is not None:
        work[:, _layouts.RESCORED] += measured
    return found


def range_search_tree(
    queries: Tensor, rows: Rows, tree: Tree, radius: float, *, filter: Filter | None = None
) -> Ball:
    """One walk counts the rows, and after a wait another writes them."""
    counts = _walked(queries, rows, tree, radius, None, filter, _empty(queries, 0), None)
    offsets = pad(counts.cumsum(0), (1, 0))
    distances, ids = found = _empty(queries, total := 0 if offsets.is_meta else int(offsets[-1]))
    _walked(queries, rows, tree, radius, None, filter, found, offsets)
    owners, order = torch.repeat_interleave(counts, output_size=total), ids.argsort()
    for keys in distances, owners:
        order = order[keys[order].argsort(stable=True)]
    return Ball(offsets, distances[order], ids[order])
