"""Every private name of torch that this project uses, each with a fallback.

They tell an ordinary call from one that PyTorch is tracing or transforming, at a cost of nanoseconds. If a
release of torch renames one, its fallback gives the cautious answer. Ordinary calls are then slower and
still right, and at worst an attempt to trace one raises an error.
Callers look these names up on the module at each call, so that the tests can replace them.
"""

from __future__ import annotations

import contextlib
import importlib
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

_F = TypeVar("_F", bound=Callable[..., Any])


def _private(path: str, fallback: Any = None) -> Any:
    """The value at `torch.<path>`, or the fallback if there is none."""
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return fallback


def _maybe() -> bool:
    return True


def _has_memory(tensor: Tensor) -> bool:
    try:
        return tensor.is_meta or not tensor.numel() or tensor.data_ptr() != 0
    except RuntimeError:
        return False


def _is_stand_in(tensor: Tensor) -> bool:
    return not _has_memory(tensor)


# Each of these is true while something sees the operators that are called.
dispatch_modes: Callable[[], int] = _private("_C._len_torch_dispatch_stack", _maybe)
function_modes: Callable[[], int] = _private("_C._len_torch_function_stack", _maybe)
has_transforms: Callable[[], bool] = _private("_C._are_functorch_transforms_active", _maybe)

has_storage: Callable[[Tensor], bool] = _private("_C._has_storage", _has_memory)
is_wrapped: Callable[[Tensor], bool] = _private(
    "_C._functorch.is_functorch_wrapped_tensor", _is_stand_in
)
is_functional: Callable[[Tensor], bool] = _private("_is_functional_tensor", _is_stand_in)

# Context managers that hide a piece of code from an exporter.
without_modes = _private("utils._python_dispatch._disable_current_modes", contextlib.nullcontext)
without_torch_function = _private("_C.DisableTorchFunction", contextlib.nullcontext)
without_transforms = _private("_C._DisableFuncTorch", contextlib.nullcontext)

# The public decorator imports the compiler, which takes over a second. This one does so when called.
outside_the_graph: Callable[[_F], _F] = _private("_disable_dynamo", torch.compiler.disable)

_innermost_transform = _private("_C._functorch.peek_interpreter_stack")
_FUNCTIONALIZE = _private("_C._functorch.TransformType.Functionalize")
_PROXY = _private("_C._TorchDispatchModeKey.PROXY")
_mode_for = _private("_C._get_dispatch_mode")
_early_mode_for = _private("_ops._get_dispatch_mode_pre_dispatch")
_HAS_EXPORT_FLAG = _private("compiler._is_exporting_flag") is not None
_HAS_DUAL_LEVEL = _private("autograd.forward_ad._current_level") is not None
_HAS_VERSION = _private("Tensor._version") is not None


def is_exporting() -> bool:
    """The compiler of torch 2.8 takes the public function for true in any graph."""
    return torch.compiler._is_exporting_flag if _HAS_EXPORT_FLAG else torch.compiler.is_exporting()


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation may be under way."""
    return not _HAS_DUAL_LEVEL or torch.autograd.forward_ad._current_level >= 0


def is_functionalizing() -> bool:
    """Whether the innermost transform is `torch.func.functionalize`."""
    transform = _innermost_transform and _innermost_transform()
    return bool(transform) and transform.key() == _FUNCTIONALIZE


def is_making_fx() -> bool:
    """Whether `make_fx` is recording."""
    if _PROXY is None or _mode_for is None or _early_mode_for is None:
        tracer = importlib.import_module("torch.fx.experimental.proxy_tensor")
        return tracer.get_proxy_mode() is not None
    return (_mode_for(_PROXY) or _early_mode_for(_PROXY)) is not None


def version_of(tensor: Tensor) -> int | None:
    """A number that changes with the tensor's values, or None if its changes are not counted."""
    return tensor._version if _HAS_VERSION and not tensor.is_inference() else None


def constant_for_compilers(function: _F) -> _F:
    """`torch.compiler.assume_constant_result`, without importing the compiler for it."""
    if "torch._dynamo" in sys.modules:
        return torch.compiler.assume_constant_result(function)
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
