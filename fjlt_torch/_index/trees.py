"""Walking the nested records that an index's state is made of."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(value: Any, fn: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested tuples and dataclasses, with `fn` applied once to each tensor."""
    done: dict[int, Tensor] = {}

    def walk(part: Any) -> Any:
        if isinstance(part, Tensor):
            if id(part) not in done:
                done[id(part)] = fn(part)
            return done[id(part)]
        if dataclasses.is_dataclass(part):
            twin = copy.copy(part)
            vars(twin).update({name: walk(each) for name, each in vars(part).items()})
            return twin
        if isinstance(part, tuple):
            parts = [walk(each) for each in part]
            return part._make(parts) if hasattr(part, "_make") else tuple(parts)
        return part

    return walk(value)


def bytes_held(value: Any) -> int:
    """The memory under the tensors of nested tuples and dataclasses."""
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        sizes[storage.data_ptr() or id(tensor)] = storage.nbytes()
        return tensor

    map_tensors(value, note)
    return sum(sizes.values())
