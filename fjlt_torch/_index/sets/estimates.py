"""Which sets to score, for a recall.

The mean of its list stands in for each point, which gives every set a cheap estimate. The sets are scored in
the order of their estimates. Those that have been scored show how far this query's estimates err, and it
stops once the rest are expected to hide few enough of its nearest. If estimates are poor, it scores them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

import fjlt_kernels as kernels
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store

_FIRST, _SPREAD_OUT = (
    24,
    16,
)  # sets that are scored at once: the likeliest beside 3k, and some of any rank
_GROWTH = 3  # A round scores at most so many times the sets of all the earlier ones.
_WIDENING = 1.15  # of the errors' deviation, for tails that are heavier than a normal's
_SAFETY = 0.5  # of the allowed misses, which a query plans to use


class Summary(NamedTuple):
    """Of the sets that the lists hold, in the store's coordinates."""

    main: Segment
    homes: Tensor  # (slots,) int32: each point's list
    means: Tensor  # (lists, dim)
    spreads: Tensor  # (lists,): the mean squared distance of a list's points from its mean
    shifts: Tensor  # (sets, dim): how far a set's points lie from their means, on average


def summarised(store: Store, main: Segment, spans: Tensor) -> Summary:
    """`spans` are those of the sets before `main.end`, removed or not."""
    slots, lists = main.table.own_slots(), len(main.lists.sizes)
    ends = main.lists.offsets[1 : lists + 1].long() * (len(slots) // int(main.lists.offsets[lists]))
    owners = torch.searchsorted(ends, torch.arange(len(slots), device=store.device), right=True)
    homes = owners.new_full(
        (main.end,), lists
    )  # The points that were removed get a list of their own.
    homes[slots[slots >= 0]], lists = owners[slots >= 0], lists + 1
    sets = torch.repeat_interleave(spans[:, 1].long())

    def points(batch: slice) -> Tensor:
        rows = store.take(slice(batch.start, min(batch.stop, main.end))).float()
        return normalize(rows, eps=1e-30) if store.metric.normalises else rows

    means = torch.zeros((lists, store.dim), dtype=torch.float32, device=store.device)
    spreads, shifts = torch.zeros_like(means[:, 0]), means.new_zeros((len(spans), store.dim))
    counts = homes.bincount(minlength=lists).clamp(min=1)
    # `index_put_` adds in a fixed order on a GPU, so that results repeat.
    add = (
        Tensor.index_add_
        if means.is_cpu
        else lambda x, _, at, more: x.index_put_((at,), more, True)
    )
    for batch in kernels.batches(main.end, 16 * store.dim):
        add(means, 0, homes[batch], points(batch))
    means /= counts[:, None]
    for batch in kernels.batches(main.end, 16 * store.dim):
        residuals = points(batch) - means[homes[batch]]
        add(spreads, 0, homes[batch], residuals.square().sum(1))
        add(shifts, 0, sets[batch], residuals)
    return Summary(main, homes.int(), means, spreads / counts, shifts / spans[:, 1:])


def estimated(
    summary: Summary,
    points: Tensor,
    present: Tensor,
    spans: Tensor,
    metric: str,
    matches: Tensor,
    reaches: Tensor,
) -> Tensor:
    """As (queries, sets), but for a constant of each query. `matches` are the slots of each point's nearest.

    A list that holds one of those may hold more like it, and so counts as no further than the point's reach.
    """
    _, homes, means, spreads, shifts = summary
    if metric == "l2":
        origin = means.mean(0)
        table = (
            torch.cdist((means - origin)[None], points - origin)
            .square_()
            .add_(spreads[:, None])
            .sqrt_()
        )
        least, nearest = table.min(1)
        slopes = (points - means[nearest]) / least[..., None].clamp(min=1e-30) * present[..., None]
        table *= present[:, None]
    else:
        table, slopes = means @ -points.mT, points
    is_listed = (matches >= 0) & (matches < len(homes))
    limits = (reaches - int(metric == "cosine"))[..., None].where(is_listed, math.inf)
    table.scatter_reduce_(1, homes[matches.where(is_listed, 0)].long().mT, limits.mT, "amin")
    if spare := -points.shape[1] % 32:
        table = pad(table, (0, spare))
    return kernels.set_estimates(table.contiguous(), homes, spans) - slopes.sum(1) @ shifts.T


def scored(
    score: Callable[[Tensor], Tensor],
    estimates: Tensor,
    is_open: Tensor,
    is_first: Tensor,
    k: int,
    recall: float,
) -> tuple[Tensor, Tensor]:
    """The distances of all sets, which are infinite unless they were scored, and which were.

    Only the sets that are open are scored. An estimate of NaN says nothing, and such a set is scored at once,
    as are those that `is_first` marks.
    """
    is_known = is_open & estimates.isfinite()
    estimates, order = estimates.where(is_known, math.inf).sort(dim=1, stable=True)
    ranks, known = torch.arange(order.shape[1], device=order.device), is_known.sum(1, keepdim=True)
    is_known, is_open = ranks < known, is_open.gather(1, order)
    gap = known // _SPREAD_OUT + 1
    is_spread = is_known & (ranks % gap == gap // 2)
    wanted = is_open & (
        is_first.gather(1, order) | ~is_known | is_spread | (ranks < _FIRST + 3 * k)
    )
    distances, is_scored = torch.full_like(estimates, math.inf), torch.zeros_like(wanted)
    while len(owners := (pairs := wanted.nonzero())[:, 0]):
        places = torch.arange(len(owners), device=order.device) - torch.searchsorted(
            owners := owners.contiguous(), owners
        )
        chosen = order.new_full((len(order), int(places.max()) + 1), -1, dtype=torch.int32)
        chosen[owners, places] = order[owners, pairs[:, 1]].int()
        distances[owners, pairs[:, 1]] = score(chosen)[owners, places]
        is_scored |= wanted
        # Errors may depend on the rank, so a set gets the greater chance that either sample gives it.
        errors, is_seen = distances - estimates, is_scored & is_known
        kth = distances.topk(min(k, len(ranks)), largest=False).values[:, -1:]
        chances = torch.zeros_like(errors)
        for is_sampled in is_seen, is_spread:
            count = is_sampled.sum(1, keepdim=True)
            mean = errors.where(is_sampled, 0).sum(1, keepdim=True) / count
            spread = (
                (errors - mean).where(is_sampled, 0).square().sum(1, keepdim=True) / (count - 1)
            ).sqrt()
            sigmas = (kth - estimates - mean) / spread
            chances = chances.maximum(torch.special.ndtr(sigmas / _WIDENING).nan_to_num(1.0))
        is_left = is_open & ~is_scored
        beyond = chances.where(is_left, 0).flip(1).cumsum(1).flip(1)
        wanted = is_left & (beyond > _SAFETY * (1 - recall) * k)
        wanted &= is_left.cumsum(1) <= _GROWTH * is_scored.sum(1, keepdim=True)
    unsorted = (torch.empty_like(each).scatter_(1, order, each) for each in (distances, is_scored))
    return next(unsorted), next(unsorted)
