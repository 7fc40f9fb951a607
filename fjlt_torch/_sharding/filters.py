"""Sending each rank's `allow` or `exclude` to all the others."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_torch._index.filter_forms import Given, Ragged
from fjlt_torch._sharding.ranks import Ranks


def _as_one_tensor(given: Given) -> Tensor:
    if isinstance(given, Ragged):
        return torch.cat([given.lengths.to(given.ids.device), given.ids])
    return given


def layout_of(given: Given | None) -> list[Any] | None:
    """What another rank needs to receive a filter: its shape, whether it is a mask, and for a ragged
    one the number of its lengths, which come before its ids."""
    if isinstance(given, Ragged):
        return [[len(given.lengths) + len(given.ids)], False, len(given.lengths)]
    return None if given is None else [given.shape, given.dtype == torch.bool, None]


def _received(data: Tensor, layout: list[Any]) -> Given:
    shape, is_mask, queries = layout
    given = data.new_empty(shape, dtype=torch.bool if is_mask else torch.int64)
    if len(data):
        given.view(-1).view(torch.uint8).copy_(data)
    return given if queries is None else Ragged(ids=given[queries:], lengths=given[:queries].cpu())


def gathered(
    own: Given | None, layouts: list[Any], ranks: Ranks, device: torch.device
) -> list[Given | None]:
    """Every rank's filter, given the layout of each."""
    if not any(layouts):
        return [None] * len(layouts)
    sizes = [math.prod(each[0]) * (1 if each[1] else 8) if each else 0 for each in layouts]
    data = torch.empty(0, dtype=torch.uint8, device=device)
    if own is not None and sizes[ranks.rank]:
        data = _as_one_tensor(own).flatten().contiguous().view(torch.uint8)
    parts = ranks.gather(data, sizes).split(sizes)
    return [layout and _received(part, layout) for part, layout in zip(parts, layouts, strict=True)]
