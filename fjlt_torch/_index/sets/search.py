"""`SetIndex.search_sets`, for checked queries."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import Neighbours
from fjlt_torch._index.query.nearest import nearest
from fjlt_torch._index.search import results
from fjlt_torch._index.search.batch import QueryBatch, divided
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.view import EXACT, Promise, Request, View
from fjlt_torch._index.sets import estimates, scoring
from fjlt_torch._index.sets.points import PLACE_BITS, spans_of
from fjlt_torch._index.sets.scoring import Queries

# A rare point is far from its list's mean, so the sets of each query point's nearest are always scored.
_MATCHING, _FEWEST_MATCHES = Promise(0.9), 8
_FEWEST_ESTIMATED = 256  # sets, beside 8k


def _open_sets(view: View, filter: Filter | None, firsts: Tensor, count: int) -> Tensor:
    rows = view.store.as_rows()
    is_open = kernels.admitted(rows, None, firsts[None]).repeat(count, 1)
    for members, _, selection in (
        divided(view, Request(count, 1, EXACT), filter, -1) if filter else ()
    ):
        among = rows if selection.shared is None else selection.shared.among(rows)
        is_open[members] = kernels.admitted(
            among, selection.per_query, firsts.expand_as(is_open[members])
        )
    return is_open


def _summary(view: View, spans: Tensor) -> estimates.Summary:
    assert view.main is not None and view.cache is not None
    if (known := view.cache.set_summary) is None or known.main is not view.main:
        with torch.inference_mode(False):
            listed = spans[spans[:, 0] < view.main.end]
            view.cache.set_summary = known = estimates.summarised(view.store, view.main, listed)
    return known


def _matches(view: View, queries: Queries, k: int, filter: Filter | None) -> tuple[Tensor, Tensor]:
    """The slots of each query point's nearest points, or -1, and the distance of the last of them."""
    owners, places = at = queries.present.nonzero().unbind(1)
    batch = QueryBatch(view, queries.points[at], filter and filter.of(owners.cpu()))
    distances, ids = nearest(batch, max(k, _FEWEST_MATCHES), _MATCHING)
    slots = ids.new_full((*queries.present.shape, ids.shape[1]), -1, dtype=torch.int32)
    reaches = torch.full_like(queries.present, math.inf, dtype=torch.float32)
    slots[owners, places], reaches[owners, places] = view.store.find(ids), distances[:, -1]
    return slots, reaches


def _at_a_recall(
    view: View,
    queries: Queries,
    k: int,
    recall: float,
    filter: Filter | None,
    spans: Tensor,
    is_open: Tensor,
) -> tuple[Tensor, Tensor]:
    store, summary = view.store, _summary(view, spans)
    slots, reaches = _matches(view, queries, k, filter)
    guesses, listed = torch.full_like(is_open, math.nan, dtype=torch.float32), len(summary.shifts)
    points = scoring.as_stored(queries, store)
    guesses[:, :listed] = estimates.estimated(
        summary, points, queries.present, spans[:listed], store.metric.name, slots, reaches
    )
    guesses[scoring.rounding_errors(queries, store).isinf()] = math.nan
    owners = torch.searchsorted(spans[:, 0].contiguous(), slots.flatten(1), right=True)
    is_first = is_open.new_zeros((len(points), len(spans) + 1)).scatter_(1, owners, True)[:, 1:]
    return estimates.scored(
        scoring.scorer(queries, store, spans), guesses, is_open, is_first, k, recall
    )


def _nearest_sets(
    view: View, queries: Queries, k: int, promise: Promise, filter: Filter | None, spans: Tensor
) -> Neighbours:
    store, count = view.store, len(queries.points)
    is_open = _open_sets(view, filter, spans[:, 0], count)
    is_open &= queries.points.isfinite().flatten(1).all(1, keepdim=True)
    rough, is_scored = torch.full_like(is_open, math.inf, dtype=torch.float32), is_open
    most = int(is_open.sum(1).max())
    if not most or store.metric.is_binary:
        pass
    elif promise.is_proved or view.main is None or most <= _FEWEST_ESTIMATED + 8 * k:
        shared = is_open.any(0).nonzero().T
        order = shared if shared.numel() <= 2 * most else is_open.byte().topk(most).indices
        found = scoring.scorer(queries, store, spans)(order.int().contiguous())
        rough = rough.scatter_(1, order.expand_as(found), found).where(is_open, math.inf)
    else:
        rough, is_scored = _at_a_recall(view, queries, k, promise.recall, filter, spans, is_open)
    return scoring.best_sets(queries, store, spans, store.ids[spans[:, 0]], rough, is_scored, k)


def search_sets(
    view: View, given: Queries, dim: int, k: int, promise: Promise, filter: Filter | None
) -> Neighbours:
    store, count = view.store, len(given.points)
    queries = scoring.checked(given, dim, store)
    if not count or not store.live:
        ids = store.ids.new_full((count, k), -1)
        return Neighbours(torch.full_like(ids, math.inf, dtype=torch.float32), ids)
    spans, lists = spans_of(view), len(view.main.lists.sizes) if view.main else 0
    numbers, parts = torch.arange(count, device="cpu"), []
    with torch.no_grad(), kernels.full_precision(store.device):
        for batch in kernels.batches(
            count, 24 * len(spans) + (2 * lists + 8 * dim + 16 * k) * (queries.points.shape[1] + 32)
        ):
            parts.append(
                _nearest_sets(
                    view, queries.of(batch), k, promise, filter and filter.of(numbers[batch]), spans
                )
            )
    distances, found = results.stacked(parts)
    if given.points.requires_grad and torch.is_grad_enabled() and not store.metric.is_binary:
        distances = scoring.with_gradients(given, store, spans, Neighbours(distances, found), dim)
    return Neighbours(distances, (store.ids[spans[found, 0]] >> PLACE_BITS).where(found >= 0, -1))
