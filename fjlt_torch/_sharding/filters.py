"""Sending each rank's filter to all the others. Each shard then resolves it against its own ids."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._convert.columns import Values
from fjlt_torch._convert.conditions import JOINS, Condition, unknown_operator
from fjlt_torch._convert.id_filters import ByKey, ByLabel, Ragged
from fjlt_torch._index.rows.attributes import unknown_column
from fjlt_torch._index.search.filter import Filter
from fjlt_torch._sharding.shards import Shards


def _described(part: Any, tensors: list[Tensor]) -> Any:
    """A part of a filter as JSON. Its tensors are appended to the list, to travel as bytes."""
    match part:
        case Tensor():
            tensors.append(part)
            return ["tensor", part.shape, part.dtype is torch.bool]
        case Ragged(ids, lengths):
            return ["ragged", _described(ids, tensors), _described(lengths, tensors)]
        case ByKey(places, keys):
            return ["keys", _described(places, tensors), keys]
        case ByLabel(marks, labels, is_sorted):
            return [
                "labels",
                _described(marks, tensors),
                None if labels is None else labels.tolist(),
                is_sorted,
            ]
        case Values():
            return ["values", part.as_json()]
        case Condition(operator, column, operand, parts):
            return [
                "condition",
                operator,
                column,
                _described(operand, tensors),
                _described(parts, tensors),
            ]
        case tuple():
            return ["all", *(_described(each, tensors) for each in part)]
        case range():
            return ["range", part.start, part.stop, part.step]
        case slice():
            return ["slice", _described(part.start, tensors), _described(part.stop, tensors)]
        case Mapping():
            return ["columns", {name: _described(wanted, tensors) for name, wanted in part.items()}]
    return None


class _Decoder:
    """The inverse of `_described`. It takes the tensors from the bytes, in order."""

    def __init__(self, data: Tensor) -> None:
        self._data = data

    def _tensor(self, shape: list[int], is_mask: bool) -> Tensor:
        dtype = torch.bool if is_mask else torch.int64
        data, self._data = self._data.tensor_split([math.prod(shape) * dtype.itemsize])
        tensor = data.new_empty(shape, dtype=dtype)
        if len(data):
            tensor.view(-1).view(torch.uint8).copy_(data)
        return tensor

    def __call__(self, description: Any) -> Any:
        match description:
            case ["tensor", shape, is_mask]:
                return self._tensor(shape, is_mask)
            case ["ragged", ids, lengths]:
                return Ragged(self(ids), self(lengths).cpu())
            case ["keys", places, keys]:
                return ByKey(self(places), keys)
            case ["labels", marks, labels, is_sorted]:
                array = labels and np.array(
                    labels, object if isinstance(labels[0], str) else np.int64
                )
                return ByLabel(self(marks), array, is_sorted)
            case ["values", fields]:
                return Values.from_json(fields)
            case ["condition", operator, column, operand, parts]:
                return Condition(operator, column, self(operand), self(parts))
            case ["all", *parts]:
                return tuple(map(self, parts))
            case ["range", *numbers]:
                return range(*numbers)
            case ["slice", *ends]:
                return slice(*map(self, ends))
            case ["columns", columns]:
                return {name: self(wanted) for name, wanted in columns.items()}
        return None


def _gathered(shards: Shards, filter: Filter) -> list[Filter]:
    tensors: list[Tensor] = []
    description = [_described(part, tensors) for part in filter]
    device = shards.store.device
    pieces = [
        tensor.flatten().contiguous().view(torch.uint8).to(device)
        for tensor in tensors
        if tensor.numel()
    ]
    data = torch.cat([torch.empty(0, dtype=torch.uint8, device=device), *pieces])
    descriptions, sizes = zip(*shards.ranks.share([description, len(data)]), strict=True)
    if any(sizes):
        data = shards.ranks.gather(data, list(sizes))
    parts = zip(data.split(sizes), descriptions, strict=True)
    return [Filter(*map(_Decoder(part), description)) for part, description in parts]


def _known_columns(shards: Shards, wanted: set[str]) -> set[str]:
    """Those of this shard. A column is unknown only if no rank has it."""
    attributes = shards.store.attributes
    here = [column.name for column in attributes.columns] if attributes else []
    anywhere = list(dict.fromkeys(name for names in shards.ranks.share(here) for name in names))
    if unknown := sorted(wanted - set(anywhere)):
        name = unknown[0]
        raise (
            unknown_operator(name, JOINS)
            if name.startswith("$")
            else unknown_column(name, anywhere)
        )
    return set(here)


def for_this_shard(shards: Shards, filter: Filter, counts: list[int]) -> list[Filter]:
    """The resolved filter of every rank, given this rank's parsed one and each rank's number of queries."""
    filters, store, space = _gathered(shards, filter), shards.store, shards.id_space()
    wanted = {name for filter in filters for name in filter.names}
    known = _known_columns(shards, wanted) if wanted else set()
    filters = [
        filter.resolved(space, count, store.device)
        for filter, count in zip(filters, counts, strict=True)
    ]
    # Where a shard lacks a column, all its values are missing.
    return [
        filter._replace(where=tuple(condition.among(known) for condition in filter.where))
        if {*filter.same, *filter.different} <= known
        else Filter(allow=store.ids[:0])
        for filter in filters
    ]
