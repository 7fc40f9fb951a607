"""Small pieces of tensor code that the backends and their callers share."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels._layouts import Neighbours

_WORKING_SET = 1 << 23  # elements of a temporary
_WITHOUT_FLOAT64 = ("mps",)  # types of device


def batches(count: int, elements_each: int) -> Iterator[slice]:
    """Slices of `count` items, each within the working set. No items still give one slice."""
    size = max(1, _WORKING_SET // max(1, elements_each))
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def widest(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs and some of Intel's, which have none."""
    if device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64:
        return torch.float32
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def unpack_signs(signs: Tensor, dtype: torch.dtype) -> Tensor:
    """Bits, lowest first, as 1 and -1."""
    bits = (signs[..., None] >> torch.arange(8, dtype=torch.uint8, device=signs.device)) & 1
    return 1 - 2 * bits.flatten(-2).to(dtype)


def nearest_by_id(distances: Tensor, ids: Tensor, k: int) -> Neighbours:
    """The k nearest distinct ids of each row, ties by id. An id of -1 is padding, and goes last.

    Of an id that comes twice, the first counts.
    """
    missing = max(0, k - ids.shape[1])
    distances = pad(distances, (0, missing))
    ids = pad(ids, (0, missing), value=-1)
    # As unsigned numbers, among which -1 is the largest.
    by_id = (ids ^ -(2**63)).argsort(dim=1, stable=True)
    ids = ids.gather(1, by_id)
    absent = (ids < 0) | pad(ids.diff() == 0, (1, 0))
    last = absent.byte().argsort(dim=1, stable=True)
    distances = distances.gather(1, by_id).masked_fill(absent, inf).gather(1, last)
    distances, order = distances.sort(dim=1, stable=True)
    ids = ids.masked_fill(absent, -1).gather(1, last.gather(1, order[:, :k]))
    return Neighbours(distances[:, :k].contiguous(), ids)


def _own_precision(*levels: Any) -> str:
    """The setting of the last level itself. Reading it gives that of a level above, if it has none."""
    *above, last = levels
    settings = []
    for level in above:
        settings.append(level.fp32_precision)
        level.fp32_precision = "none"
    own = last.fp32_precision
    for level, setting in zip(above, settings, strict=True):
        level.fp32_precision = setting
    return own


def _switch_to_float32() -> list[Callable[[], None]]:
    """Returns the steps that put torch's switches back."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # Before 2.9, torch has one switch for all devices.
        before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        return [functools.partial(torch.set_float32_matmul_precision, before)]
    steps: list[Callable[[], None]] = []
    # `cudnn` holds the setting for all of CUDA's operators.
    for above, switch in (
        ([backends, backends.cudnn], backends.cuda.matmul),
        ([backends], backends.mkldnn.matmul),
    ):
        if switch.fp32_precision not in ("none", "ieee"):
            steps.append(
                functools.partial(setattr, switch, "fp32_precision", _own_precision(*above, switch))
            )
            switch.fp32_precision = "ieee"
    return steps


class _PrecisionSwitch:
    """torch's switches are global, so they are put back when the last thread has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._undo: list[Callable[[], None]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._undo = _switch_to_float32()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for step in self._undo:
                    step()


_precision_switch = _PrecisionSwitch()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Matrix products keep all of float32's digits: no autocast, no TF32, and no bfloat16 inside."""
    kind = "cpu" if device.type == "meta" else device.type
    with _precision_switch, torch.autocast(kind, enabled=False):
        yield


def copy_with_plans(drawn: Tensor) -> Tensor:
    """A copy of a tensor that never changes, for which a backend may use what it has prepared for that."""
    copy = drawn.clone()
    copy.copy_of = drawn  # type: ignore[attr-defined]
    return copy
