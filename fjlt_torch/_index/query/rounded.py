"""The candidates of an index whose rows are only rounded: to half precision, or from float64.

All rows then have one small error, so a query asks for more neighbours until the last is past its limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor, inf

import fjlt_kernels as kernels
from fjlt_kernels import Estimated, Neighbours
from fjlt_torch._index.query.shortlists import Pairs, for_codes
from fjlt_torch._index.query.widening import Verdict, widen
from fjlt_torch._index.rows.errors import largest_error, query_errors, reach_of
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import Promise

_FIRST_IN_A_BALL = 16


def candidates(
    batch: QueryBatch,
    k: int | None,
    promise: Promise,
    radius: float | None = None,
    budget: Estimated | None = None,
) -> Iterator[Pairs]:
    """As `shortlists` gives them for packed rows."""
    store, metric = batch.view.store, batch.view.store.metric
    wide, largest = kernels.widest(store.device), largest_error(store)
    errors = batch.queries.new_full((len(batch.queries), 1), largest, dtype=wide)
    reaches, is_float64 = (
        reach_of(store, batch.queries, errors),
        batch.queries.dtype is torch.float64,
    )
    if is_float64:  # A cosine near 1 is also uncertain by float64's own rounding of its sums.
        of_sums = math.sqrt(store.dim * 2.0**-50) if metric.normalises else 0.0
        reaches = reaches + query_errors(store, batch.queries) + of_sums
    cap = metric.as_lengths(
        torch.tensor(inf if radius is None else radius, dtype=wide, device="cpu")
    )

    def judged(numbers: Tensor, found: Neighbours) -> Verdict:
        lengths, is_there = metric.as_lengths(found.distances.to(wide)), found.ids >= 0
        margins = reaches[numbers] + lengths.abs().nan_to_num(0, 0) * 2.0**-21
        lowest, limits = lengths - margins, torch.full_like(lengths[:, :1], float(cap))
        wanted = lowest <= limits
        if k:
            limits = limits.minimum((lengths + margins)[:, k - 1 : k] * metric.shrink(promise.eps))
            wanted[:, k:] &= lowest[:, k:] <= limits
        is_exact = bool(k) and not largest and not is_float64
        return wanted & is_there, (lowest[:, -1:] > limits)[:, 0] | ~is_there[:, -1] | is_exact

    def search(part: QueryBatch, k: int) -> Neighbours:
        return part.search(
            k, budget._replace(rank=k) if budget else for_codes(promise, part.view.store)
        )

    first = k + (6 * k + 16) // 16 if k else _FIRST_IN_A_BALL
    for numbers, found, (wanted, _) in widen(batch, search, judged, first, store.live):
        at = wanted.nonzero().unbind(1)
        yield Pairs(numbers, numbers[at[0]], store.find(found.ids[at]))
