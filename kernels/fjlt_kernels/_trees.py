"""Walking the nested records that tables, plans and an index's state are made of."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor


def _walk(part: Any, fn: Callable[[Tensor], Tensor], done: dict[int, Tensor]) -> Any:
    """As a closure, this would refer to itself, and keep the tensors until the next garbage collection."""
    if isinstance(part, Tensor):
        if id(part) not in done:
            done[id(part)] = fn(part)
        return done[id(part)]
    if dataclasses.is_dataclass(part):
        twin = copy.copy(part)
        vars(twin).update({name: _walk(each, fn, done) for name, each in vars(part).items()})
        return twin
    if isinstance(part, tuple):
        parts = [_walk(each, fn, done) for each in part]
        return part._make(parts) if hasattr(part, "_make") else tuple(parts)
    return part


def map_tensors(value: Any, fn: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested tuples and dataclasses, with `fn` applied once to each tensor."""
    return _walk(value, fn, {})


def bytes_held(value: Any) -> int:
    """The memory under the tensors of nested tuples and dataclasses."""
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        sizes[storage.data_ptr() or id(tensor)] = storage.nbytes()
        return tensor

    map_tensors(value, note)
    return sum(sizes.values())
