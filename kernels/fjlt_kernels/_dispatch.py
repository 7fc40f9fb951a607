"""Chooses the backend for a device, and falls back when a fast one cannot serve."""

from __future__ import annotations

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import torch

KERNELS = (
    "hadamard",
    "project",
    "rotate",
    "reduce",
    "quantise",
    "assign",
    "probe",
    "rescore",
    "code_probe",
)
_BACKENDS = ("triton", "cpu", "reference")
_forced: ContextVar[str | None] = ContextVar("backend", default=None)
_failed: set[tuple[str, torch.device]] = set()


class LaunchError(RuntimeError):
    """A Triton kernel could not be compiled or launched on this device."""


@functools.cache
def _load(name: str) -> ModuleType:
    return importlib.import_module(f"fjlt_kernels._{name}")


@functools.cache
def _automatic(device_type: str) -> str:
    name = {"cpu": "cpu", "cuda": "triton"}.get(device_type, "reference")
    try:
        _load(name)
    except Exception as error:  # A broken install of Triton raises more than ImportError.
        remedy = "reinstall with a C++ compiler" if name == "cpu" else "install triton>=3.4"
        warnings.warn(
            f"fjlt-torch is using its slow reference backend, because the {name} backend did not "
            f"load ({error}); {remedy}",
            RuntimeWarning,
            stacklevel=2,
        )
        return "reference"
    return name


def backend(device: torch.device | str = "cpu") -> str:
    """The backend that serves tensors on `device`: `"triton"`, `"cpu"` or `"reference"`.

    >>> backend("meta")
    'reference'
    """
    kind = torch.device(device).type
    name = _forced.get()
    if name is None:
        return _automatic(kind)
    if name == "cpu" and kind != "cpu":
        raise RuntimeError(f"the cpu backend was forced, but the tensors are on {device}")
    if name == "triton" and kind not in ("cuda", "meta") and not _load(name).INTERPRETED:
        raise RuntimeError(
            f"the triton backend was forced, but the tensors are on {device}; move them to a GPU, "
            "or set TRITON_INTERPRET=1 before Triton is imported"
        )
    return name


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Forces a backend in this thread. It raises where the automatic choice would fall back.

    >>> with use_backend("reference"):
    ...     backend("cpu")
    'reference'
    """
    if name not in _BACKENDS:
        raise ValueError(f"backend must be one of {_BACKENDS}, not {name!r}")
    try:
        _load(name)
    except Exception as error:
        raise RuntimeError(f"the {name} backend is not available: {error}") from error
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def run(kernel: str, first: torch.Tensor, *rest: Any) -> Any:
    """Runs a kernel on the backend for the device of its first argument."""
    automatic = _forced.get() is None
    name = _automatic("cpu") if automatic and first.is_cpu else backend(first.device)
    if name != "triton" or not automatic:
        return getattr(_load(name), kernel)(first, *rest)
    if (kernel, first.device) not in _failed:
        try:
            return getattr(_load(name), kernel)(first, *rest)
        except LaunchError as error:
            _failed.add((kernel, first.device))
            warnings.warn(
                f"fjlt-torch is using its slow reference version of {kernel} on {first.device}, "
                f"because {error}",
                RuntimeWarning,
                stacklevel=2,
            )
    return getattr(_load("reference"), kernel)(first, *rest)
