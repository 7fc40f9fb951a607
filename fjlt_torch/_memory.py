"""One error for running out of memory, whichever library ran out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_R = TypeVar("_R")
_TORCH_WORDS = ("DefaultCPUAllocator", "std::bad_alloc")


class OutOfMemory(MemoryError, torch.OutOfMemoryError):
    """Python and NumPy raise a `MemoryError`, torch a `RuntimeError` on the CPU, and its own subclass
    of that on a GPU. This is all three, so a handler for any of them catches it."""


def reports_out_of_memory(function: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(function)
    def guarded(*arguments: Any, **named: Any) -> _R:
        try:
            return function(*arguments, **named)
        except OutOfMemory:
            raise
        except (MemoryError, RuntimeError) as error:
            is_named = isinstance(error, MemoryError | torch.OutOfMemoryError)
            if is_named or any(words in str(error) for words in _TORCH_WORDS):
                cause = str(error) or "the system refused an allocation"
                raise OutOfMemory(f"out of memory: {cause}") from error
            raise

    return guarded
