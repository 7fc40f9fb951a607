"""The one loop that asks for more neighbours until it has enough."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from fjlt_kernels import Neighbours
from fjlt_torch._index.search.batch import QueryBatch

Verdict = tuple[
    Tensor, Tensor
]  # marks the candidates that are wanted, and the queries that need no more
MOST_PAIRS = 2**20  # of a query and a candidate, in one search


def widen(
    batch: QueryBatch,
    search: Callable[..., Neighbours],
    judge: Callable[[Tensor, Neighbours], Verdict],
    first: int,
    most: int,
    growth: int = 3,
) -> Iterator[tuple[Tensor, Neighbours, Verdict]]:
    """Searches for `first` neighbours, and for more until the `judge` has enough, or there are `most`.

    `search` is given a batch and `k`, and `judge` the numbers of some queries and their neighbours.
    It yields the numbers of queries that have had their last search, with those neighbours and that verdict.
    """
    pending, count = torch.arange(len(batch.queries), device=batch.queries.device), first
    while len(pending):
        count, unfinished = max(1, min(count, most)), []
        for queries in pending.split(max(1, MOST_PAIRS // count)):
            found = batch.on_part(queries, partial(search, k=count))
            wanted, is_done = judge(queries, found)
            is_last = is_done | (count >= most)
            unfinished.append(queries[~is_last])
            if len(last := is_last.nonzero()[:, 0]):
                yield (
                    queries[last],
                    Neighbours(found.distances[last], found.ids[last]),
                    (wanted[last], is_done[last]),
                )
        pending, count = torch.cat(unfinished), growth * count
