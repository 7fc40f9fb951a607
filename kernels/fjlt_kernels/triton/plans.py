"""What is prepared once for the GPU, and kept until the tensors that it follows from change."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from fjlt_kernels import torch_compat
from fjlt_kernels._streams import Handover

_T = TypeVar("_T")


class _Kept(NamedTuple):
    plan: Any
    versions: list[tuple[int | None, int]]
    handover: Handover | None
    references: list[weakref.ref[Tensor]]  # Each forgets the plan when its tensor dies.


_plans: dict[Hashable, _Kept] = {}


def kept(tensors: tuple[Tensor, ...], purpose: Hashable, make: Callable[[], _T]) -> _T:
    """Returns what `make` gave for these very tensors, and calls it if they are new or have changed.

    Nothing can be kept for tensors from inference mode, which do not count their changes, or from the
    capture of a CUDA graph. The plan is then made each time, so `make` must not wait for the GPU.
    """
    originals = [getattr(tensor, "copy_of", tensor) for tensor in tensors]
    versions = [(torch_compat.version_of(tensor), tensor.data_ptr()) for tensor in originals]
    key = purpose, *map(id, originals)
    known = _plans.get(key)
    if known is not None and known.versions == versions:
        if known.handover:
            known.handover.before_reading(known.plan)
        return known.plan
    is_captured = tensors[0].is_cuda and torch.cuda.is_current_stream_capturing()
    if is_captured or any(version is None for version, _ in versions):
        return make()
    with torch.inference_mode(False):
        plan = make()
    forget = _plans.pop  # The module's names may be gone when the last tensors die.
    references = [weakref.ref(tensor, lambda _: forget(key, None)) for tensor in originals]
    _plans[key] = _Kept(plan, versions, Handover.after_writing(tensors[0].device), references)
    return plan
