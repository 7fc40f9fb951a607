"""Chooses the backend for a device, and falls back when a fast one cannot serve."""

from __future__ import annotations

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Traits(NamedTuple):
    """What the code above the kernels needs to know of a backend, to choose between routes."""

    # A call costs its launches and memory is plentiful, while reading a value back stalls the host.
    is_asynchronous: bool
    # `rescore` measures rows that all queries share by a matrix product. That is as fast as this backend's
    # scan, so only a search that skips lists gains from a table.
    measures_by_product: bool
    # A scan leaves a query unfinished at its budget's `max_rescored`.
    stops_early: bool = False
    # A scan can make a first pass on a table's `signs`.
    scans_signs: bool = False
    # `prepared_search` serves.
    prepares: bool = False
    # Where `brute_force` runs on tensor cores: their multiply-adds in a second, and the memory's bytes.
    product_rate: float = 0.0
    memory_rate: float = 0.0


_TRAITS = {
    "triton": Traits(is_asynchronous=True, measures_by_product=False),
    "cpu": Traits(
        is_asynchronous=False,
        measures_by_product=False,
        stops_early=True,
        scans_signs=True,
        prepares=True,
    ),
    "reference": Traits(is_asynchronous=False, measures_by_product=True),
}
_BACKENDS = tuple(_TRAITS)
_forced: ContextVar[str | None] = ContextVar("backend", default=None)
_NO_COMPILER = "Failed to find C compiler"  # Triton needs one to build its launcher.
_chosen: dict[str, str] = {}  # the automatic backend of each type of device


@dataclass
class _Failure:
    """A kernel that failed is tried again after twice as many calls each time. So a passing error costs
    one call, and a kernel that never compiles is seldom compiled."""

    interval: int = 1
    calls: int = 0  # since the last attempt


_failed: dict[tuple[str, torch.device], _Failure] = {}


class LaunchError(RuntimeError):
    """A Triton kernel could not be compiled or launched on this device."""


@functools.cache
def _load(name: str) -> ModuleType:
    return importlib.import_module(f"fjlt_kernels.{name}")


def _give_up(name: str, device_type: str, error: Exception) -> None:
    remedy = "reinstall with a C++ compiler" if name == "cpu" else "install triton>=3.4"
    if _NO_COMPILER in str(error):
        remedy = "install a C compiler, which Triton needs"
    _chosen[device_type] = "reference"
    warnings.warn(
        f"fjlt-torch is using its slow reference backend, because the {name} backend did not "
        f"load ({error}); {remedy}",
        RuntimeWarning,
        stacklevel=3,
    )


def _automatic(device_type: str) -> str:
    if device_type not in _chosen:
        name = {"cpu": "cpu", "cuda": "triton"}.get(device_type, "reference")
        try:
            module = _load(name)
            if name == "triton":
                module.load_driver()
            _chosen[device_type] = name
        except Exception as error:  # A broken install of Triton raises more than ImportError.
            _give_up(name, device_type, error)
    return _chosen[device_type]


@functools.lru_cache(64)
def _kind_of(device: torch.device | str) -> str:
    return torch.device(device).type


def backend(device: torch.device | str = "cpu") -> str:
    """The backend that serves a device: `"triton"`, `"cpu"` or `"reference"`.

    Examples:
        >>> backend("meta")
        'reference'

    Args:
        device: The device of the tensors.
    """
    kind = _kind_of(device)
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


def forced_backend() -> str | None:
    """The backend that `use_backend` has forced in this thread, if any."""
    return _forced.get()


def traits(device: torch.device) -> Traits:
    name = backend(device)
    if name != "triton":
        return _TRAITS[name]
    return _card_traits(_load(name).capability_of(device))


@functools.cache
def _card_traits(capability: int) -> Traits:
    """The rates are those of the usual card of each kind. Triton uses no tensor cores below sm_80."""
    if capability < 80:
        rates = 0.0, 0.0
    elif capability in (86, 87, 89) or capability >= 120:
        rates = 8e13, 9e11
    elif capability < 90 or torch.version.hip:
        rates = 1.6e14, 1.8e12
    else:
        rates = 5e14, 3e12
    return _TRAITS["triton"]._replace(product_rate=rates[0], memory_rate=rates[1])


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """A context manager that forces a backend in this thread.

    Examples:
        >>> with use_backend("reference"):
        ...     backend("cpu")
        'reference'

    It raises an error wherever the automatic choice would have fallen back to the reference. A layer's
    backward pass uses the backend that was forced for its forward pass.

    Args:
        name: `"triton"` for GPUs, `"cpu"` for the C++ kernels, or `"reference"` for plain PyTorch.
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


def _with_fallback(kernel: str, first: torch.Tensor, *rest: Any, **named: Any) -> Any:
    key = kernel, first.device
    failure = _failed.get(key)
    if failure is not None:
        failure.calls += 1
    if failure is None or failure.calls >= failure.interval:
        try:
            result = getattr(_load("triton"), kernel)(first, *rest, **named)
            _failed.pop(key, None)
            return result
        except LaunchError as error:
            _failed[key] = _Failure(2 * failure.interval) if failure else _Failure()
            if _NO_COMPILER in str(error):
                _give_up("triton", first.device.type, error)
            elif failure is None:
                warnings.warn(
                    f"fjlt-torch is using its slow reference version of {kernel} on {first.device}, "
                    f"because {error}",
                    RuntimeWarning,
                    stacklevel=3,
                )
    return getattr(_load("reference"), kernel)(first, *rest, **named)


def dispatched(declared: Callable[_P, _R]) -> Callable[_P, _R]:
    """Runs the function of this name in the backend for the device of its first argument."""
    kernel = declared.__name__

    @functools.wraps(declared)
    def run(first: torch.Tensor, *rest: Any, **named: Any) -> Any:
        automatic = _forced.get() is None
        name = _automatic("cpu") if automatic and first.is_cpu else backend(first.device)
        if automatic and name == "triton":
            return _with_fallback(kernel, first, *rest, **named)
        return getattr(_load(name), kernel)(first, *rest, **named)

    return run  # type: ignore[return-value]


def prefer_huge_pages(tensor: torch.Tensor) -> None:
    """Asks for huge pages under a contiguous tensor that is yet to be written, where there are any."""
    if tensor.nbytes >= 4 << 20 and backend(tensor.device) == "cpu":
        _load("cpu").prefer_huge(memory=tensor.view(-1).view(torch.uint8))


def threads_for_kernels(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Runs this thread's torch operators without helper threads, while the CPU kernels keep theirs.

    A build's many small operators gain nothing from a few threads, and each would wait for any thread that
    has lost its core to another process.
    """
    is_native = backend(device) == "cpu"
    return _load("cpu").threads_for_kernels() if is_native else contextlib.nullcontext()


def prepared_search(*arguments: Any) -> Any:
    """Checks the arguments of a search once, for many batches. See `cpu.PreparedSearch`."""
    return _load("cpu").PreparedSearch(*arguments)


def recorded(search: Callable[[torch.Tensor], Any], queries: torch.Tensor) -> Any:
    """Runs a search on a GPU. It returns the results, and a `triton.replay.Replay` of it or None."""
    return _load("triton").recorded(search, queries)


def instruction_set() -> str:
    """The one that the `cpu` backend uses."""
    return _load("cpu").instruction_set()
