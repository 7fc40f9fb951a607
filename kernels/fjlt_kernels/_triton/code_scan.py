"""The code probe's inner loop: 16 queries against a part of one cell, with a fused top-k."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import tables
from fjlt_kernels._triton.launch import launch
from fjlt_kernels._triton.numbers import count_bits
from fjlt_kernels._triton.shortlist import (
    KEEP,
    LOWEST,
    NOTHING,
    QUERIES,
    empty_lists,
    group_by_cell,
    insert,
    is_entry,
    next_round,
    read_tile,
)

_BLOCK, _BLOCKS = tl.constexpr(tables.CODE_BLOCK), tl.constexpr(2)
_BUSY = 2048  # programs that fill any card
_LEAST_PART = 16  # blocks


@triton.jit
def _distances(
    asked: tl.tensor, rows: tl.tensor, inside: tl.tensor, width: tl.tensor, KIND: tl.constexpr
) -> tl.tensor:
    """Four bytes at a time, so that bits are counted a word at a time."""
    sums = tl.zeros((QUERIES, _BLOCKS * _BLOCK), tl.int32)
    for first in range(0, width, 4):
        query_word, row_word = tl.zeros(asked.shape, tl.int32), tl.zeros(rows.shape, tl.int32)
        for i in tl.static_range(4):
            there = tl.zeros((1, 1), tl.int32) + first + i < width
            query = tl.load(asked + (first + i), there, other=0).to(tl.int32)
            row = tl.load(rows + (first + i) * _BLOCK, inside & there, other=0).to(tl.int32)
            if KIND == "bits":
                query_word, row_word = (query_word << 8) | query, (row_word << 8) | row
            elif KIND == "counts":
                sums += tl.abs(((query - row) << 24) >> 24)
            else:
                sums += (query != row).to(tl.int32)
        if KIND == "bits":
            sums += count_bits(query_word ^ row_word)
    return sums


@triton.jit(do_not_specialize=["probes", "parts", "keep"])
def scan_codes_kernel(
    queries: tl.tensor,
    codes: tl.tensor,
    labels: tl.tensor,
    offsets: tl.tensor,
    pairs: tl.tensor,
    tiles: tl.tensor,
    limits: tl.tensor,
    entries: tl.tensor,
    width: tl.tensor,
    probes: tl.tensor,
    parts: tl.tensor,
    keep: tl.tensor,
    KIND: tl.constexpr,
) -> None:
    cell, pair, real = read_tile(pairs, tiles, tl.program_id(0) // parts)
    if tl.max(real.to(tl.int32)) == 0:
        return
    part, start, stop = (
        tl.program_id(0) % parts,
        tl.load(offsets + cell),
        tl.load(offsets + cell + 1),
    )
    size = (stop - start + parts - 1) // parts
    begin, end = start + part * size, tl.minimum(start + (part + 1) * size, stop)
    asked = (queries + pair // probes * width)[:, None]
    limit = tl.load(limits + pair // probes)[:, None]
    lane = tl.arange(0, _BLOCKS * _BLOCK)[None, :]

    after, done = tl.where(real[:, None], LOWEST, NOTHING).to(tl.int64), keep * 0
    while done < keep:
        lists = empty_lists(keep - done)
        for first in range(begin, end, _BLOCKS):
            block = (first + lane // _BLOCK).to(tl.int64)
            rows = codes + block * width * _BLOCK + lane % _BLOCK
            distances = _distances(asked, rows, block < end, width, KIND)
            label = tl.load(labels + block * _BLOCK + lane % _BLOCK, block < end, other=-1)
            offered = (distances.to(tl.int64) << 32) | label
            wanted = (label >= 0) & (distances <= limit) & (offered > after)
            lists = insert(lists, tl.where(wanted, offered, NOTHING))
        place = (pair[:, None] * parts + part) * keep + done + tl.arange(0, KEEP)[None, :]
        tl.store(entries + place, lists, is_entry(lists))
        after, done = next_round(lists, done, keep)


def scan_codes(
    queries: Tensor, table: tables.CodeTable, cells: Tensor, limits: Tensor, keep: int, kind: str
) -> Tensor:
    pairs, tiles = group_by_cell(cells, len(table.offsets) - 1)
    # A few queries against a long cell would leave most of the card idle, so the cell is shared out.
    parts = max(1, min(table.longest // max(_LEAST_PART, keep // 8), _BUSY // max(1, len(tiles))))
    shape = (len(cells), cells.shape[1] * parts * keep)
    entries = queries.new_full(shape, NOTHING.value, dtype=torch.int64)
    launch(
        scan_codes_kernel,
        len(tiles) * parts,
        *(queries, table.codes, table.labels, table.offsets, pairs, tiles, limits.contiguous()),
        *(entries, queries.shape[1], cells.shape[1], parts, keep),
        KIND=kind,
        num_warps=8,
        num_stages=1,
    )
    return entries
