"""Exact search with no table, in five launches and with no wait. `product.py` explains the keys and cells.

The k-th least upper among the cells' best rows gives a query its limit. The best row of each cell within that
limit is a candidate, and so is the whole cell if its second key is within it too. Those are rescored.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor, float32, int32

from fjlt_kernels import _layouts
from fjlt_kernels._layouts import Filter, Neighbours, Rows
from fjlt_kernels.triton.decode import stored_of
from fjlt_kernels.triton.eligibility import Eligibility, eligibility_of, is_live, passes_filter
from fjlt_kernels.triton.launch import Group, absent, capability_of, cdiv, launch
from fjlt_kernels.triton.product import (
    BY_NORM,
    NO_ROW,
    NOTES,
    PREPARED,
    SLACK,
    TILE_ROWS,
    Product,
    margin_of,
    prepare_kernel,
    product_kernel,
    slots_at,
)
from fjlt_kernels.triton.rescore import alignment, finish, kth_upper, part_rows
from fjlt_kernels.triton.top_k import Candidates, room_for

_BUCKETS = tl.constexpr(512)  # among which the k-th upper is found
_CELL_SIZES = (128, 32, 8)
_MOST_CELLS = 2**25  # of all the queries in one launch, which take 256 MB


@triton.jit(do_not_specialize=["k", "cell_rows"])
def choose_kernel(
    least: tl.tensor,
    product: Product,
    eligible: Eligibility,
    candidates: Candidates,
    k: tl.tensor,
    cell_rows: tl.tensor,
    METRIC: tl.constexpr,
) -> None:
    """One warp lists the candidates of each query, from its rows of `least`, (queries, 2, cells)."""
    query = tl.program_id(0).to(tl.int64)
    group = query // product.queries
    least += query * 2 * product.cells
    lane = tl.arange(0, _BUCKETS)
    best = tl.full((_BUCKETS,), NO_ROW, tl.float32)
    cell = lane
    for first in range(0, product.cells, _BUCKETS):
        keys = tl.load(least + first + lane, first + lane < product.cells, other=NO_ROW)
        cell = tl.where(keys < best, first + lane, cell)
        best = tl.minimum(keys, best)
    is_known = tl.abs(best) < NO_ROW / 2
    place = (best.to(tl.int32, bitcast=True) & (cell_rows - 1)) * product.cells + cell
    is_known = passes_filter(is_known, query, slots_at(place, is_known, group, product), eligible)
    norms = tl.load(product.norms + group * product.rows + place, is_known, other=0)
    noted = product.notes + query * NOTES
    uppers = best + 2 * margin_of(norms, tl.load(noted + BY_NORM), product, METRIC)
    limit = kth_upper(tl.where(is_known, uppers, float("inf")), k) + tl.load(noted + SLACK)
    limit = tl.where(limit < NO_ROW, limit, NO_ROW)

    listed = candidates.slots + query * candidates.stride
    count = 0
    start = 0
    while (start < product.cells) & (count <= candidates.room):
        cell = start + lane
        keys = tl.load(least + cell, cell < product.cells, other=2 * NO_ROW)
        if tl.min(keys) <= limit:
            is_whole = (
                tl.load(least + product.cells + cell, keys <= limit, other=2 * NO_ROW) <= limit
            )
            is_alone = (keys <= limit) & ~is_whole
            place = (keys.to(tl.int32, bitcast=True) & (cell_rows - 1)) * product.cells + cell
            at = count + tl.cumsum(is_alone.to(tl.int32), 0) - 1
            slot = slots_at(place, is_alone, group, product)
            tl.store(listed + at, slot, is_alone & (at < candidates.room))
            count += tl.sum(is_alone.to(tl.int32))
            left = tl.where(is_whole, cell, -1)
            while (tl.max(left) >= 0) & (count <= candidates.room):
                member = tl.arange(0, TILE_ROWS)
                places = member * product.cells + tl.max(left)
                slots = slots_at(
                    places, (member < cell_rows) & (places < product.rows), group, product
                )
                fits = (member < cell_rows) & (count + member < candidates.room)
                tl.store(
                    listed + count + member, tl.where(is_live(slots, eligible), slots, -1), fits
                )
                count += cell_rows
                left = tl.where(left == tl.max(left), -1, left)
        start += _BUCKETS
    tl.store(candidates.counts + query, count)
    if count > candidates.most_light:
        nth = tl.atomic_add(candidates.heavy, 1, sem="relaxed")
        tl.store(candidates.heavy + 1 + nth, query.to(tl.int32))


def _cell_rows(rows: int, rank: int) -> int:
    """Two of the nearest rows share a cell so seldom that whole cells add about 2·rank candidates."""
    fitting = (size for size in _CELL_SIZES if rank * size * size <= 4 * rows)
    return next(fitting, _CELL_SIZES[-1])


def _tile(
    queries: int, dim: int, metric: str, cell_rows: int, device: torch.device
) -> tuple[int, int, int]:
    """The queries of a program, the coordinates of one step, and the warps. Larger tiles would spill."""
    capability = capability_of(device)
    if alignment(dim) == 1 or capability == 100:
        return 64, 32, 8
    if queries <= 64:
        return 64, 32, 4
    if capability == 90 and metric != "cosine" and cell_rows == TILE_ROWS.value:
        return 256, 64, 8
    if capability == 90:
        return 128, 64, 8
    return 128, 32, 8


def brute_force(
    queries: Tensor,
    rows: Rows,
    slots: Tensor | range,
    k: int,
    *,
    groups: int = 1,
    filter: Filter | None = None,
    known: Neighbours | None = None,
    work: Tensor | None = None,
    is_finite: Tensor | None = None,
) -> Neighbours:
    (count, dim), size, device = queries.shape, len(slots) // groups, queries.device
    excluded = 0 if filter is None or filter.excluded is None else filter.excluded.shape[1]
    cell_rows = _cell_rows(size, k + excluded)
    tiles = max(1, cdiv(size, TILE_ROWS.value))
    cells = tiles * TILE_ROWS.value // cell_rows
    if groups == 1 and count > 1 and count * cells > _MOST_CELLS:
        halves = [
            brute_force(
                queries[half],
                rows,
                slots,
                k,
                filter=filter and filter.of(half),
                known=known and Neighbours(known.distances[half], known.ids[half]),
                work=None if work is None else work[half],
                is_finite=is_finite,
            )
            for half in (slice(count // 2), slice(count // 2, None))
        ]
        return Neighbours(*map(torch.cat, zip(*halves, strict=True)))

    new, depth, each = queries.new_empty, 16 * cdiv(dim, 16), count // groups
    listed, first_slot = (
        (absent(device, int32), slots.start) if isinstance(slots, range) else (slots, -1)
    )
    least = new((count, 2, cells), dtype=float32)
    product = Group(
        Product(
            listed,
            first_slot,
            size,
            each,
            cells,
            depth,
            _layouts.rounding(dim // 8),  # A thread sums an eighth of a row at most.
            new((count, depth), dtype=torch.float16),
            new((count, NOTES.value), dtype=float32),
            new((groups, depth + 16), dtype=float32),
            new(groups * size, dtype=float32),
            least,
            new(1, dtype=int32) if is_finite is None else is_finite,
        )
    )
    room = min(room_for(k), cells * cell_rows)
    # A whole cell would hold up its batch, unless several programs share it.
    share = max(part_rows(dim, k) // 3, 4 * k + 8)
    counts, heavy = new(count, dtype=int32), new(count + 1, dtype=int32)
    candidates = Group(
        Candidates(
            slots=new((count, room), dtype=int32),
            stride=room,
            room=room,
            is_counted=1,
            counts=counts,
            all_slots=listed,
            first_slot=first_slot,
            group_slots=size,
            group_queries=max(1, each),
            pending_first=0,
            pending=0,
            most_light=min(room, share),
            heavy=heavy,
        )
    )
    eligible, metric = eligibility_of(rows, filter), rows.metric
    programs = groups * cdiv(each, PREPARED.value)
    launch(
        prepare_kernel, programs, queries, rows.vectors, product, heavy, dim, metric, num_stages=1
    )
    tile, step, warps = _tile(each, dim, metric, cell_rows, device)
    launch(
        product_kernel,
        groups * tiles * cdiv(each, tile),
        rows.vectors,
        product,
        eligible,
        dim,
        metric,
        alignment(dim),
        tile,
        step,
        cell_rows,
        num_warps=warps,
        num_stages=3 if step == 64 else 2,
    )
    arguments = least, product, eligible, candidates, k, cell_rows, metric
    launch(choose_kernel, count, *arguments, num_warps=1, num_stages=1)
    if work is not None:
        work[:, _layouts.SCANNED] += size
        work[:, _layouts.RESCORED] += counts.where(counts <= room, size)
    stored = stored_of(rows.vectors, None)
    return finish(queries, rows, stored, eligible, candidates, cells * cell_rows, k, known, share)
