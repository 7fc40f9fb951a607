"""Small pieces of tensor code that the backends and their callers share."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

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


class _PrecisionSwitch:
    """torch's switches are global, so they are put back when the last thread has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._before: dict[str, str] = {}

    @staticmethod
    def _swap(wanted: dict[str, str]) -> dict[str, str]:
        before = {}
        for name, precision in wanted.items():
            switch = getattr(getattr(torch.backends, name), "matmul", None)
            if hasattr(switch, "fp32_precision"):
                if switch.fp32_precision not in ("none", "ieee") or precision != "ieee":  # type: ignore[union-attr]
                    before[name] = switch.fp32_precision  # type: ignore[union-attr]
                    switch.fp32_precision = precision  # type: ignore[union-attr]
            elif name == "cuda":  # Before 2.9, torch has one switch for all devices.
                before[name] = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest" if precision == "ieee" else precision)
        return before

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = self._swap({"cuda": "ieee", "mkldnn": "ieee"})
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._swap(self._before)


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
