"""Telling an ordinary call from one that PyTorch is recording or transforming."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch._C import _functorch
from torch.autograd import forward_ad

from fjlt_torch._memory import reports_out_of_memory

_P = ParamSpec("_P")
_R = TypeVar("_R")


def is_exporting() -> bool:
    """The compiler of torch 2.8 takes `torch.compiler.is_exporting()` for true in any graph."""
    return torch.compiler._is_exporting_flag


def is_watched() -> bool:
    """Whether anything sees the operators that are called, and so must see ours as one."""
    return bool(
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
        or torch._C._get_tracing_state()
        or _functorch.peek_interpreter_stack()
    )


def is_transformed() -> bool:
    """Whether a derivative may be asked of a tensor that does not say so: under `torch.func`, in
    forward mode, or in a trace that will be run on other input."""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return not torch.compiler.is_compiling() and _is_recorded()


def _is_recorded() -> bool:
    if torch._C._get_tracing_state() or is_exporting():
        return True
    key = torch._C._TorchDispatchModeKey.PROXY
    return (
        torch._C._get_dispatch_mode(key) or torch._ops._get_dispatch_mode_pre_dispatch(key)
    ) is not None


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
                "values; call it outside the traced code. Index.search and knn can be traced"
            )
        return function(*arguments, **named)

    outside_the_graph = torch._disable_dynamo(
        function
    )  # This imports the compiler only when called.
    return guarded
