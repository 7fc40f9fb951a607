"""Every row within a distance of each query."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Ball, Neighbours, Radius
from fjlt_torch._convert.sources import Source
from fjlt_torch._index.query import originals
from fjlt_torch._index.query.nearest import is_blurred
from fjlt_torch._index.query.widening import Verdict, widen
from fjlt_torch._index.search import results
from fjlt_torch._index.search.batch import QueryBatch
from fjlt_torch._index.search.view import EXACT, Promise

# A search at a recall takes each ball from this many nearest rows. A larger ball is found exactly.
_FIRST, _MOST = 16, 432


def judged(found: Neighbours, radius: float) -> Verdict:
    """A query has all its rows once its furthest neighbour is outside the radius."""
    is_within = (found.distances <= radius) & (found.ids >= 0)
    return is_within, ~is_within[:, -1]


def _as_ball(found: Neighbours, radius: float) -> Ball:
    is_within = judged(found, radius)[0]
    return Ball(
        pad(is_within.sum(1).cumsum(0), (1, 0)), found.distances[is_within], found.ids[is_within]
    )


def _exactly(batch: QueryBatch, radius: float, source: Source | None, re_ranks: bool) -> Ball:
    if not re_ranks:
        return batch.search(1, Radius(radius))

    def trimmed(ball: Ball) -> Ball:
        kept = ball.distances <= radius
        return Ball(pad(kept.cumsum(0), (1, 0))[ball.offsets], ball.distances[kept], ball.ids[kept])

    answers = originals.answers(batch, source, None, EXACT, radius)
    return _in_order((queries, trimmed(ball)) for queries, ball in answers)


def _at_a_recall(
    batch: QueryBatch, radius: float, promise: Promise, source: Source | None, re_ranks: bool
) -> Iterator[tuple[Tensor, Ball]]:
    most, crowded = min(batch.view.store.live, _MOST), []
    search: Callable[..., Neighbours] = partial(QueryBatch.search, goal=promise)
    if re_ranks:
        search = partial(originals.re_ranked, source=source, promise=promise, radius=radius)
    rounds = widen(batch, search, lambda _, found: judged(found, radius), _FIRST, most)
    for queries, (distances, ids), (_, is_whole) in rounds:
        yield queries[is_whole], _as_ball(Neighbours(distances[is_whole], ids[is_whole]), radius)
        crowded.append(queries[~is_whole])
    if len(rest := torch.cat(crowded).sort().values):
        yield rest, batch.on_part(rest, lambda part: _exactly(part, radius, source, re_ranks))


def _in_order(parts: Iterator[tuple[Tensor, Ball]]) -> Ball:
    queries, balls = zip(*parts, strict=True)
    return results.reordered(kernels.joined(list(balls)), torch.cat(queries).argsort())


def _has_blurred_queries(batch: QueryBatch, ball: Ball, radius: float) -> bool:
    if batch.queries.dtype is not torch.float64:
        return False
    firsts = ball.offsets[:-1].where(ball.offsets.diff() > 0, -1)
    least = pad(ball.distances, (0, 1), value=radius)[firsts]
    return bool(is_blurred(batch.view.store, batch.queries, least).any())


def within(
    batch: QueryBatch, radius: float, promise: Promise, source: Source | None = None
) -> Ball:
    """At a recall, the ball is the start of a long enough list of nearest rows."""
    store = batch.view.store
    if not len(batch.queries) or not store.live:
        return batch.search(1, Radius(radius))
    if not promise.is_proved:
        # The queries with the most pairs count most here, which they do not in the calibration.
        promise = Promise((1 + promise.recall) / 2)

    def search(re_ranks: bool) -> Ball:
        if promise.is_proved:
            return _exactly(batch, radius, source, re_ranks)
        return _in_order(_at_a_recall(batch, radius, promise, source, re_ranks))

    if source is not None or store.is_wide:
        return search(True)
    ball = search(False)
    return search(True) if _has_blurred_queries(batch, ball, radius) else ball
