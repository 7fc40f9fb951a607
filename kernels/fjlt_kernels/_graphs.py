"""What CUDA graphs need of the code that they capture.

A graph replays addresses, and keeps alive only the memory that was allocated during its capture. That memory
holds nothing until the first replay. So whatever a capture reads must be kept, and whatever it makes must not
be cached.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from fjlt_kernels._trees import map_tensors

_F = TypeVar("_F", bound=Callable[..., Tensor])
# For each owner, the version that was last captured, and that version's tensors by their identity.
_captured: weakref.WeakKeyDictionary[Any, tuple[Hashable, dict[int, Tensor]]]
_captured = weakref.WeakKeyDictionary()


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured, during which the host cannot wait for the GPU."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def keep_for_graphs(owner: Any, version: Hashable, tensors: Any) -> None:
    """Keeps the tensors of nested records alive, until `owner` dies or another version is captured.

    torch does not say when a graph is deleted, so the next version's capture is what frees them.
    """
    known_version, kept = _captured.get(owner, (None, {}))
    if known_version != version:
        kept = {}
    map_tensors(tensors, lambda tensor: kept.setdefault(id(tensor), tensor))
    _captured[owner] = version, kept


def device_constant(make: _F) -> _F:
    """Caches a small tensor, which no caller may change. The last argument is its device."""

    @functools.lru_cache(64)
    def cached(*arguments: Any) -> Tensor:
        if is_capturing(arguments[-1]):
            raise RuntimeError("make this call once before you capture it in a CUDA graph")
        return make(*arguments)

    @functools.wraps(make)
    def constant(*arguments: Any) -> Tensor:
        tensor = cached(*arguments)
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            keep_for_graphs(constant, "the only version", tensor)
        return tensor

    return constant  # type: ignore[return-value]


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on this device. An upload does not make the host wait for earlier work."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device)
    if torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a CUDA graph cannot capture a copy from the host; give every argument as a tensor on the GPU"
        )
    # CUDA copies ordinary memory before the call returns, but pinned memory only when its turn comes.
    staged = tensor.clone() if tensor.is_pinned() else tensor
    return staged.to(device, non_blocking=True)
