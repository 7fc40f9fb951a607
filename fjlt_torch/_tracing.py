"""Telling an ordinary call from one that PyTorch is recording or transforming."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from fjlt_kernels import torch_compat
from fjlt_torch._memory import reports_out_of_memory

_P = ParamSpec("_P")
_R = TypeVar("_R")


def is_watched() -> bool:
    """Whether anything sees the operators that are called, and so must see ours as one."""
    return bool(
        torch.compiler.is_compiling()
        or torch_compat.dispatch_modes()
        or torch_compat.function_modes()
        or torch.jit.is_tracing()
        or torch_compat.has_transforms()
    )


def is_transformed() -> bool:
    """Whether a derivative may be asked of a tensor that does not say so: under `torch.func`, in
    forward mode, or in a trace that will be run on other input."""
    if torch_compat.has_transforms() or torch_compat.in_forward_mode():
        return True
    return not torch.compiler.is_compiling() and _is_recorded()


def _is_recorded() -> bool:
    return torch.jit.is_tracing() or torch_compat.is_exporting() or torch_compat.is_making_fx()


def untraceable(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a call whose steps depend on values. `torch.compile` runs it as it is, between two graphs.
    A tracer would take its result for a constant, so there it raises."""
    function = reports_out_of_memory(function)

    @functools.wraps(function)
    def guarded(*arguments: Any, **named: Any) -> _R:
        if torch.compiler.is_dynamo_compiling():
            return outside_the_graph(*arguments, **named)
        if (is_watched() and _is_recorded()) or torch.fx.Proxy in map(type, arguments):
            raise RuntimeError(
                f"{function.__qualname__} cannot be traced or exported, since its steps depend on the "
                "values; call it outside the traced code. knn can be traced, and so can "
                "Index.search without where or originals"
            )
        return function(*arguments, **named)

    outside_the_graph = torch_compat.outside_the_graph(function)
    return guarded
