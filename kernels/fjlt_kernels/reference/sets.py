"""Distances between sets: the sum, over a query's points, of the distance to a set's nearest point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from fjlt_kernels._layouts import Rows
from fjlt_kernels._tensors import batches, full_precision
from fjlt_kernels.reference.decode import decode


def runs_of_sets(spans: Tensor, words: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Some of the sets by number, and some slots of each. A set that runs out repeats its last."""
    kinds = spans[:, 1].float().frexp().exponent
    for kind in kinds.unique().tolist():
        numbers = (kinds == kind).nonzero()[:, 0]
        places = torch.arange(int(spans[numbers, 1].max()), device=spans.device)
        for some in batches(len(numbers), words * len(places)):
            firsts, sizes = spans[numbers[some], :, None].unbind(1)
            for part in batches(len(places), words):
                yield numbers[some], firsts + places[part].minimum(sizes - 1)


def _least_in_sets(
    spans: Tensor, like: Tensor, words: int, measure: Callable[[Tensor], Tensor]
) -> Tensor:
    """As (sets, *like.shape), where `measure` gives that for each slot of a matrix, in so many words."""
    least = like.new_full((len(spans), *like.shape), math.inf)
    for numbers, slots in runs_of_sets(spans, words):
        least[numbers] = least[numbers].minimum(measure(slots).amin(1))
    return least


def set_distances(
    queries: Tensor, lengths: Tensor, rows: Rows, spans: Tensor, chosen: Tensor
) -> Tensor:
    def between(points: Tensor, slots: Tensor) -> Tensor:
        stored = rows.vectors[slots.flatten()]
        stored = stored.float() if rows.codebook is None else decode(stored, rows.codebook)
        if rows.metric == "l2":
            found = torch.cdist(stored, points, compute_mode="donot_use_mm_for_euclid_dist")
        elif rows.metric == "ip":
            found = -(stored @ points.T)
        else:
            norms = stored.norm(dim=1, keepdim=True)
            found = 1 - stored @ points.T / norms.where(norms > 0, 1)
        return found.unflatten(0, slots.shape)

    out = queries.new_full((len(queries), chosen.shape[1]), math.inf)
    with full_precision(queries.device):
        for number, (own, length) in enumerate(
            zip(chosen.expand_as(out), lengths.tolist(), strict=True)
        ):
            points, words = queries[number, :length], 2 * (length + queries.shape[2])
            least = _least_in_sets(
                spans[own[own >= 0]], points[:, 0], words, partial(between, points)
            )
            out[number, own >= 0] = least.sum(1)
    return out


def set_estimates(table: Tensor, homes: Tensor, spans: Tensor) -> Tensor:
    by_list = table.transpose(0, 1)
    least = _least_in_sets(
        spans, by_list[0], 2 * by_list[0].numel(), lambda slots: by_list[homes[slots]]
    )
    return least.sum(2).T.contiguous()
