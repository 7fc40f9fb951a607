"""Sending each rank's filters to all the others."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._index.asking import Filters
from fjlt_torch._index.index import Index
from fjlt_torch._index.search.conditions import Conditions
from fjlt_torch._index.search.filter_forms import Given, Ragged
from fjlt_torch._sharding.labels import check_columns, column_names
from fjlt_torch._sharding.ranks import Ranks


def _as_one_tensor(given: Given) -> Tensor:
    if isinstance(given, Ragged):
        return torch.cat([given.lengths.to(given.ids.device), given.ids])
    return given


def _layout_of(given: Given | None) -> list[Any] | None:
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


def _gathered(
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


class OwnFilters:
    """This rank's filters, checked and ready to send. String ids go in the `report`, and their numbers in
    it go in their place, since each rank must look them up among its own rows."""

    def __init__(self, shard: Index, filters: Filters, queries: int) -> None:
        self._shard = shard
        keys: list[str | None] = []

        def numbered(more: np.ndarray) -> Tensor:
            keys.extend(more.ravel().tolist())
            return torch.arange(len(keys) - more.size, len(keys), device="cpu").view(more.shape)

        self._given, are_keys = [], []
        for name, data in (("allow", filters.allow), ("exclude", filters.exclude)):
            before = len(keys)
            self._given.append(shard._filter(name, data, numbered))
            are_keys.append(len(keys) > before)
        conditions = Conditions.read(filters.where, filters.same, filters.different, queries)
        self.report = {
            "layouts": list(map(_layout_of, self._given)),
            "keys": keys,
            "are_keys": are_keys,
            "conditions": conditions and conditions.as_json(),
        }

    def _resolved(self, given: Given, keys: list[str | None]) -> Given:
        ids = self._shard._current().store.ids_of(np.array([*keys, None], object))
        ids = ids.to(self._shard.device)
        return replace(given, ids=ids[given.ids]) if isinstance(given, Ragged) else ids[given]

    def everyones(self, reports: list[Any], ranks: Ranks) -> list[Filters] | None:
        """Every rank's filters as they apply to this shard, or None if no rank has any."""
        if not any(any(each["layouts"]) or each["conditions"] for each in reports):
            return None
        shard, found = self._shard, []
        both = [
            _gathered(own, [each["layouts"][nth] for each in reports], ranks, shard.device)
            for nth, own in enumerate(self._given)
        ]
        conditions = [
            each["conditions"] and Conditions.from_json(each["conditions"]) for each in reports
        ]
        if any(conditions):
            check_columns(
                {name for each in conditions if each for name in each.names}, shard, ranks
            )
        for report, theirs, *sets in zip(reports, conditions, *both, strict=True):
            allow, exclude = (
                self._resolved(given, report["keys"]) if are_keys else given
                for given, are_keys in zip(sets, report["are_keys"], strict=True)
            )
            if theirs and not theirs.names <= set(column_names(shard)):
                found.append(Filters([]))  # Here every value of some column is missing.
            else:
                found.append(Filters(allow, exclude, *(theirs or ())))
        return found
