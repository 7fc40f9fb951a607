"""Searches in which every shard answers every rank's queries, and each rank merges its own results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels import Ball, Neighbours, batches, joined, nearest_by_id
from fjlt_torch._convert import arrays
from fjlt_torch._index import searches
from fjlt_torch._index.arguments import USUAL_DELTA, batch_shape, checked_promise, checked_queries
from fjlt_torch._index.query.graph import with_selves
from fjlt_torch._index.search.batch import Explanation
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._index.search.results import merged, stacked
from fjlt_torch._index.search.view import Promise
from fjlt_torch._sharding import filters, labels
from fjlt_torch._sharding.shards import Shards, check_same


class Batches(NamedTuple):
    """The queries of all the ranks, as every rank has them."""

    queries: Tensor  # this rank's, in their own shape
    counts: list[int]
    parts: list[
        tuple[Tensor, searches.Filters]
    ]  # one for each rank, or one for all if none has a filter
    needs_gradients: bool  # whether any rank does


def gathered(
    shards: Shards, queries: Any, filter: searches.Filters, arguments: list[Any]
) -> Batches:
    """Checks that the ranks have the same `arguments`. A `Filter` is taken as parsed."""
    store, ranks = shards.store, shards.ranks
    queries = arrays.tensor("queries", queries, store.device)
    # Another shard may need the digits that this one does not.
    rows = checked_queries(store._replace(rounding="none"), shards.engine.dim, queries)
    has_filter = bool(filter)
    if not isinstance(filter, Filter):
        filter = Filter.parse(filter, len(rows), store.device)
    report = [
        len(rows),
        arguments,
        rows.dtype is torch.float64,
        has_filter,
        searches.needs_gradients(queries),
    ]
    counts, all_arguments, are_wide, have_filters, need_gradients = map(
        list, zip(*ranks.share(report), strict=True)
    )
    check_same("the arguments", all_arguments)
    rows = ranks.gather(rows.double() if any(are_wide) else rows, counts)
    parts: list[tuple[Tensor, searches.Filters]] = [(rows, {})]
    if any(have_filters):
        resolved = filters.for_this_shard(shards, filter, counts)
        parts = [
            (part, filter if has_filter else {})
            for part, filter, has_filter in zip(
                rows.split(counts), resolved, have_filters, strict=True
            )
        ]
    return Batches(queries, counts, parts, any(need_gradients))


class Quality(NamedTuple):
    """The promise that all the ranks ask for. Without a recall or an eps, a rank's `allow` makes it exact."""

    promise: Promise
    with_allow: Promise

    @classmethod
    def of(cls, shards: Shards, recall: Any, eps: Any, delta: Any = USUAL_DELTA) -> Quality:
        """Any shard may be the one that fails, so each gets a share of `delta`."""
        promises = (
            checked_promise(shards.store.metric, recall, eps, delta, is_exact)
            for is_exact in (False, True)
        )
        return cls(
            *(promise._replace(delta=promise.delta / shards.ranks.size) for promise in promises)
        )

    def under(self, filter: searches.Filters) -> Promise:
        return (
            self.with_allow
            if isinstance(filter, Filter) and filter.allow is not None
            else self.promise
        )


def _with_gradients(shards: Shards, queries: Tensor, found: Neighbours, originals: Any) -> Tensor:
    """The distances. Every rank takes part, since the vectors may be on any."""
    is_wanted = (found.ids >= 0) & searches.needs_gradients(queries)
    rows = labels.vectors(shards, found.ids[is_wanted], torch.float32, originals)
    if not searches.needs_gradients(queries):
        return found.distances
    vectors = rows.new_zeros((*found.ids.shape, rows.shape[1]))
    vectors[is_wanted] = rows
    return searches.with_gradients(queries, vectors, *found, shards.store.metric.name)


def search(
    shards: Shards,
    queries: Any,
    k: int,
    quality: Quality,
    filter: searches.Filters,
    originals: Any = None,
) -> Neighbours:
    batch = gathered(shards, queries, filter, [k, quality, originals is not None])
    distances, ids = stacked(
        [
            searches.search(shards.engine, rows, k, quality.under(filter), filter, originals)[0]
            for rows, filter in batch.parts
        ]
    )
    both = torch.stack([distances.view(torch.int32).long(), ids], 1)
    bits, ids = shards.ranks.hand_back(both, batch.counts).permute(2, 1, 0, 3).flatten(2)
    nearest = nearest_by_id(bits.int().view(torch.float32), ids, k)
    found = Neighbours(*(part.view(*batch_shape(batch.queries), k) for part in nearest))
    if batch.needs_gradients:
        return Neighbours(_with_gradients(shards, batch.queries, found, originals), found.ids)
    return found


def explain(
    shards: Shards, queries: Any, k: int, quality: Quality, filter: searches.Filters, originals: Any
) -> Explanation:
    batch, ranks = (
        gathered(shards, queries, filter, [k, quality, originals is not None]),
        shards.ranks,
    )
    parts = [
        searches.explain(shards.engine, rows, k, quality.under(filter), filter, originals)
        for rows, filter in batch.parts
    ]
    work = ranks.hand_back(torch.cat([torch.stack(part[1:], 1) for part in parts]), batch.counts)
    all_routes = ranks.share([part.route for part in parts])
    route = "\n".join(
        f"rank {rank}: {routes[ranks.rank % len(routes)]}" for rank, routes in enumerate(all_routes)
    )
    return Explanation(route, *(part.reshape(batch_shape(batch.queries)) for part in work.sum(0).T))


def search_radius(
    shards: Shards,
    queries: Any,
    radius: float,
    promise: Promise,
    filter: searches.Filters,
    originals: Any,
) -> Ball:
    batch, ranks = (
        gathered(shards, queries, filter, [radius, *promise, originals is not None]),
        shards.ranks,
    )
    here = joined(
        [
            searches.search_radius(shards.engine, rows, radius, promise, filter, originals)
            for rows, filter in batch.parts
        ]
    )
    sent = [int(part.sum()) for part in here.offsets.diff().split(batch.counts)]
    received = [totals[ranks.rank] for totals in ranks.share(sent)]
    offsets = pad(ranks.hand_back(here.offsets.diff(), batch.counts).cumsum(1), (1, 0))
    distances, ids = (ranks.exchange(part, sent, received).split(received) for part in here[1:])
    balls = [Ball(*parts) for parts in zip(offsets, distances, ids, strict=True)]
    ball = merged(balls, batch.counts[ranks.rank], shards.store.device)
    if not batch.needs_gradients:
        return ball
    owners = batch.queries.reshape(-1, shards.engine.dim).repeat_interleave(ball.offsets.diff(), 0)
    pairs = Neighbours(ball.distances[:, None], ball.ids[:, None])
    return ball._replace(distances=_with_gradients(shards, owners, pairs, originals)[:, 0])


def knn_graph(
    shards: Shards, k: int, quality: Quality, include_self: bool, conditions: Mapping[str, Any]
) -> Neighbours:
    store = shards.store
    with_values = {
        name: value if name == "where" else labels.own_values(store, value)
        for name, value in conditions.items()
    }
    filter, slots, parts = (
        Filter.parse(with_values, store.live, store.device),
        store.slots_by_id(),
        [],
    )
    for batch in batches(max(shards.sizes), shards.ranks.size * (store.dim + 4 * k)):
        others = filter.of(torch.arange(store.live, device="cpu")[batch])._replace(
            exclude=store.ids[slots[batch], None]
        )
        parts.append(search(shards, store.reconstruct(slots[batch]), k, quality, others))
    return with_selves(store, stacked(parts), k) if include_self else stacked(parts)
