"""The one way that kernels are launched, so that tests can record and compile what is chosen."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from fjlt_kernels._dispatch import LaunchError

if tuple(int(part) for part in triton.__version__.split(".")[:2]) < (3, 4):
    raise ImportError(f"Triton {triton.__version__} is older than 3.4")

INTERPRETED: bool = triton.knobs.runtime.interpret


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]  # the kernel's own, and the compiler's options


class _Recording(NamedTuple):
    capability: int
    launches: list[Launch]


_recording: ContextVar[_Recording | None] = ContextVar("recording", default=None)


@contextlib.contextmanager
def record(capability: int = 80) -> Iterator[list[Launch]]:
    """Lists the launches. On the meta device, they are those for a card of this compute capability."""
    launches: list[Launch] = []
    token = _recording.set(_Recording(capability=capability, launches=launches))
    try:
        yield launches
    finally:
        _recording.reset(token)


def load_driver() -> None:
    """Raises if Triton cannot drive the GPU that is there, as when it finds no C compiler."""
    if torch.cuda.is_available() and not INTERPRETED:
        triton.runtime.driver.active.utils  # noqa: B018


def has_int8_dot(device: torch.device) -> bool:
    """Triton compiles no 8-bit product below sm_80. AMD's cards report 9.0 or more."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    recording = _recording.get()
    return recording is None or recording.capability >= 80


def launch(kernel: Any, programs: int, first: Tensor, *rest: Any, **named: Any) -> None:
    """Runs `programs` programs on the device of `first`, in torch's current stream there."""
    if programs == 0:
        return
    named = {"num_warps": 4, "num_stages": 2, "enable_fp_fusion": True, **named}
    if torch.version.hip is None:
        # Left to choose, the assembler sometimes spills a few registers to fit another block.
        named.setdefault("maxnreg", min(255, 2048 // named["num_warps"]))
    else:
        named.pop("maxnreg", None)
    if (recording := _recording.get()) is not None:
        placed = dict(zip(kernel.arg_names, (first, *rest), strict=False))
        recording.launches.append(Launch(kernel, programs, placed | named))
    if first.is_meta:
        return
    try:
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            kernel[(programs,)](first, *rest, **named)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # The compiler, the assembler and the driver each have their own.
        raise LaunchError(f"{kernel.fn.__name__} did not compile or launch: {error}") from error
