"""The nearest byte codes: 16 queries against a part of the table, with a running top-k in registers.

A program holds 32 entries a query. Where more are wanted it scans its part again, for the entries
past the last round's, until no query fills its list.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.reference.code_scan import NOTHING, unpack_entries
from fjlt_kernels.triton.launch import launch
from fjlt_kernels.triton.numbers import count_bits

_BLOCK = tl.constexpr(_layouts.CODE_BLOCK)
_BLOCKS = tl.constexpr(2)
_QUERIES = tl.constexpr(16)
_KEEP = tl.constexpr(32)
_NOTHING = tl.constexpr(NOTHING)
_TOO_FAR = tl.constexpr(_layouts.TOO_FAR)
_BUSY = 2048  # programs that fill any card
_LEAST_PART = 16  # blocks


@triton.jit
def _distances(
    asked: tl.tensor, rows: tl.tensor, inside: tl.tensor, width: tl.tensor, KIND: tl.constexpr
) -> tl.tensor:
    """Four bytes at a time, so that bits are counted a word at a time."""
    sums = tl.zeros((_QUERIES, _BLOCKS * _BLOCK), tl.int32)
    for first in range(0, width, 4):
        query_word = tl.zeros(asked.shape, tl.int32)
        row_word = tl.zeros(rows.shape, tl.int32)
        for i in tl.static_range(4):
            there = tl.zeros((1, 1), tl.int32) + first + i < width
            query = tl.load(asked + (first + i), there, other=0).to(tl.int32)
            row = tl.load(rows + (first + i) * _BLOCK, inside & there, other=0).to(tl.int32)
            if KIND == "bits":
                query_word = (query_word << 8) | query
                row_word = (row_word << 8) | row
            elif KIND == "counts":
                sums += tl.abs(((query - row) << 24) >> 24)
            else:
                sums += (query != row).to(tl.int32)
        if KIND == "bits":
            sums += count_bits(query_word ^ row_word)
    return sums


@triton.jit
def _insert(lists: tl.tensor, offered: tl.tensor) -> tl.tensor:
    """Each query's best offer replaces its worst entry, until no offer is better."""
    best = tl.min(offered, 1)[:, None]
    worst = tl.max(lists, 1)[:, None]
    while tl.max((best < worst).to(tl.int32)) > 0:
        lists = tl.where((lists == worst) & (best < worst), best, lists)
        offered = tl.where(offered == best, _NOTHING, offered)
        best = tl.min(offered, 1)[:, None]
        worst = tl.max(lists, 1)[:, None]
    return lists


@triton.jit(do_not_specialize=["count", "blocks", "parts", "k"])
def code_scan_kernel(
    queries: tl.tensor,
    codes: tl.tensor,
    labels: tl.tensor,
    limits: tl.tensor,
    entries: tl.tensor,
    count: tl.tensor,
    blocks: tl.tensor,
    width: tl.tensor,
    parts: tl.tensor,
    k: tl.tensor,
    KIND: tl.constexpr,
) -> None:
    query = (tl.program_id(0) // parts).to(tl.int64) * _QUERIES + tl.arange(0, _QUERIES)[:, None]
    real = tl.minimum(query, count - 1)
    part = tl.program_id(0) % parts
    size = tl.cdiv(blocks, parts)
    end = tl.minimum((part + 1) * size, blocks)
    limit = tl.minimum(tl.load(limits + real), _TOO_FAR - 1)
    lane = tl.arange(0, _BLOCKS * _BLOCK)[None, :]
    place = tl.arange(0, _KEEP).to(tl.int64)[None, :]

    after = tl.where(query < count, -1, _NOTHING).to(tl.int64)
    done = k * 0
    while done < k:
        # The vacancies are all different, so that the worst is one place. The rest are never worst.
        lists = tl.broadcast_to(
            tl.where(place < k - done, _NOTHING - 1 - place, -1), (_QUERIES, _KEEP)
        )
        for first in range(part * size, end, _BLOCKS):
            block = (first + lane // _BLOCK).to(tl.int64)
            rows = codes + block * width * _BLOCK + lane % _BLOCK
            distances = _distances(queries + real * width, rows, block < end, width, KIND)
            label = tl.load(labels + block * _BLOCK + lane % _BLOCK, block < end, other=-1)
            offered = (distances.to(tl.int64) << 32) | label
            wanted = (label >= 0) & (distances <= limit) & (offered > after)
            lists = _insert(lists, tl.where(wanted, offered, _NOTHING))
        found = (lists >= 0) & (lists < _NOTHING - _KEEP)
        tl.store(entries + (query * parts + part) * k + done + place, lists, found)
        after = tl.max(lists, 1)[:, None]
        done = tl.where(tl.min(after) < _NOTHING - _KEEP, done + _KEEP, k)


def code_scan(
    queries: Tensor,
    table: _layouts.CodeTable,
    limits: Tensor,
    k: int,
    kind: str,
    exchangeable: bool,
) -> tuple[Tensor, Tensor]:
    tiles = triton.cdiv(len(queries), _QUERIES.value)
    # A few queries against a long table would leave most of the card idle, so the table is shared out.
    parts = max(1, min(len(table.codes) // max(_LEAST_PART, k // 8), _BUSY // max(1, tiles)))
    entries = queries.new_full((len(queries), parts * k), NOTHING, dtype=torch.int64)
    launch(
        code_scan_kernel,
        tiles * parts,
        queries,
        codes=table.codes,
        labels=table.labels,
        limits=limits,
        entries=entries,
        count=len(queries),
        blocks=len(table.codes),
        width=queries.shape[1],
        parts=parts,
        k=k,
        KIND=kind,
        num_warps=8,
        num_stages=1,
    )
    return unpack_entries(entries.topk(k, largest=False).values)
