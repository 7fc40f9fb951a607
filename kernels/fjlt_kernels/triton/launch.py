"""The one way that kernels are launched.

Triton's own launcher works out the variant of a kernel anew at every call, which takes longer than most of
these kernels do. So each variant is compiled through it once, and is then launched directly. A direct launch
passes addresses, since Triton asks the driver about each tensor that it is given. A tensor that is not on a
GPU makes another variant, so Triton still refuses it.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import operator
import time
import typing
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import torch
import triton
from torch import Tensor

from fjlt_kernels._dispatch import LaunchError

VERSION = tuple(int(part) for part in triton.__version__.split(".")[:2])
if VERSION < (3, 4):
    raise ImportError(f"Triton {triton.__version__} is older than 3.4")

INTERPRETED: bool = triton.knobs.runtime.interpret
_QUIET_SECONDS = 2.0  # of compiling, after which the user is told what is happening
_CACHED_SECONDS = 0.25  # A variant that is ready sooner came from Triton's cache on disk.


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]  # the kernel's own, and the compiler's options


class _Recording(NamedTuple):
    capability: int
    launches: list[Launch]


_recording: ContextVar[_Recording | None] = ContextVar("recording", default=None)
# Where each launch that runs is noted, as its variant, its programs and its arguments.
log: ContextVar[list[tuple[Any, int, list[Any]]] | None] = ContextVar("log", default=None)
_compiled: dict[Hashable, Any] = {}
_kinds: dict[Hashable, int] = {}
_numbers = itertools.count(1)
_seconds_compiling = 0.0


@contextlib.contextmanager
def record(capability: int = 80) -> Iterator[list[Launch]]:
    """Lists the launches. On the meta device, they are those for a card of this compute capability."""
    launches: list[Launch] = []
    token = _recording.set(_Recording(capability=capability, launches=launches))
    try:
        yield launches
    finally:
        _recording.reset(token)


def is_recording() -> bool:
    return _recording.get() is not None


def load_driver() -> None:
    """Raises if Triton cannot drive the GPU that is there, as when it finds no C compiler."""
    if torch.cuda.is_available() and not INTERPRETED:
        triton.runtime.driver.active.utils  # noqa: B018


def capability_of(device: torch.device) -> int:
    """The compute capability, such as 80. AMD's cards report 90 or more."""
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return 10 * major + minor
    recording = _recording.get()
    return 80 if recording is None else recording.capability


def has_int8_dot(device: torch.device) -> bool:
    """Triton uses no tensor cores below sm_80, not even for float16."""
    return capability_of(device) >= 80


def cdiv(a: int, b: int) -> int:
    """`triton.cdiv` takes over a microsecond on the host."""
    return -(-a // b)


@functools.cache
def absent(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Stands for a tensor that a kernel will not read. None would need a variant of its own."""
    return torch.empty(0, dtype=dtype, device=device)


def _is_narrow(number: int) -> bool:
    return -(2**31) <= number < 2**31


@functools.cache
def _layout(record: Any) -> tuple[list[int], Callable[[Any], Any]]:
    """The places of the tensors in a named tuple of this class, and a function that gives its integers."""
    kinds = list(typing.get_type_hints(record).values())
    tensors = [place for place, kind in enumerate(kinds) if kind is Tensor]
    integers = [place for place, kind in enumerate(kinds) if kind is int]
    return tensors, operator.itemgetter(*integers, integers[0])  # One place would give no tuple.


class Group:
    """A named tuple of tensors, ints and floats, which several launches may share.

    No variant depends on its numbers. `kind` numbers all that a variant does assume: the tensors' dtypes and
    alignment, and which integers need 64 bits. `raw` has each tensor's address in its place.
    """

    __slots__ = ("kind", "raw", "values")

    def __init__(self, values: Any) -> None:
        self.values = values
        tensor_places, integers = _layout(values.__class__)
        raw = list(values)
        assumed: list[Hashable] = []
        for place in tensor_places:
            tensor = raw[place]
            raw[place] = address = tensor.data_ptr()
            assumed.append((tensor.dtype, tensor.is_cuda, address % 16 == 0))
        if max(integers(values)) >= 2**31:
            assumed += map(_is_narrow, integers(values))
        self.raw = tuple(raw)
        self.kind = _kinds.get(key := tuple(assumed)) or _kinds.setdefault(key, next(_numbers))

    def typical(self) -> Any:
        """The values, with numbers for which Triton compiles no special code."""
        kinds = typing.get_type_hints(type(self.values)).values()
        return self.values._make(
            0.5
            if kind is float
            else value
            if kind is not int
            else 3
            if _is_narrow(value)
            else 2**31 + 3
            for kind, value in zip(kinds, self.values, strict=True)
        )


def _lowered(value: Any) -> tuple[Any, Any]:
    """What the launcher takes for an argument, and what a variant that is not specialised assumes of it."""
    if type(value) is int:
        return value, -(2**31) <= value < 2**31
    if isinstance(value, Tensor):
        address = value.data_ptr()
        return address, (value.dtype, value.is_cuda, address % 16 == 0)
    return value, type(value)


def _lowered_specialised(value: Any) -> tuple[Any, Hashable]:
    if type(value) is int:
        return value, (_is_narrow(value), value == 1, value % 16 == 0)
    return _lowered(value)


class _Signature(NamedTuple):
    names: list[str]
    groups: list[int]  # the places of the groups
    # The places of all else but constants, each with the function that lowers it.
    others: Sequence[tuple[int, Callable[[Any], tuple[Any, Hashable]]]]


_signatures: dict[Any, _Signature] = {}


def _signature_of(kernel: Any, values: Sequence[Any]) -> _Signature:
    groups = [i for i, value in enumerate(values) if type(value) is Group]
    others = [
        (i, _lowered if each.do_not_specialize else _lowered_specialised)
        for i, each in enumerate([] if INTERPRETED else kernel.params)
        if not each.is_constexpr and i not in groups
    ]
    return _signatures.setdefault(kernel.fn, _Signature(kernel.arg_names, groups, others))


def _options(warps: int, stages: int) -> dict[str, Any]:
    options = {"num_warps": warps, "num_stages": stages, "enable_fp_fusion": True}
    # Left to choose, the assembler sometimes spills a few registers to fit another block.
    return options if torch.version.hip else options | {"maxnreg": min(255, 2048 // warps)}


def _typical(values: list[Any]) -> list[Any]:
    return [value.typical() if type(value) is Group else value for value in values]


def _ungrouped(values: list[Any]) -> list[Any]:
    return [value.values if type(value) is Group else value for value in values]


def _compile(kernel: Any, values: list[Any], options: dict[str, Any]) -> Any:
    global _seconds_compiling
    start = time.monotonic()
    compiled = kernel.warmup(*_typical(values), grid=(1,), **options)
    if (seconds := time.monotonic() - start) > _CACHED_SECONDS:
        if _seconds_compiling < _QUIET_SECONDS <= _seconds_compiling + seconds:
            logging.getLogger("fjlt_torch").warning(
                "fjlt-torch is compiling its GPU kernels, which takes up to about 20 seconds. Triton "
                "keeps them on disk, so later runs start at once."
            )
        _seconds_compiling += seconds
    return compiled


def launch(
    kernel: Any,
    programs: int,
    first: Tensor,
    *rest: Any,
    num_warps: int = 4,
    num_stages: int = 2,
    **named: Any,
) -> Any:
    """Runs `programs` programs on the device of `first`, in torch's current stream there.

    It returns the compiled variant, if one ran.
    """
    if programs == 0:
        return None
    if first.is_cuda and first.device.index != torch.cuda.current_device():
        with torch.cuda.device(first.device):
            return launch(
                kernel, programs, first, *rest, num_warps=num_warps, num_stages=num_stages, **named
            )
    values: list[Any] = [first, *rest]
    if named:
        values += [named[name] for name in kernel.arg_names[len(values) :]]
    names, groups, others = _signatures.get(kernel.fn) or _signature_of(kernel, values)
    if (recording := _recording.get()) is not None:
        arguments = dict(zip(names, _typical(values), strict=True)) | _options(
            num_warps, num_stages
        )
        recording.launches.append(Launch(kernel, programs, arguments))
    if first.is_meta:
        return None
    raw, variant = values.copy(), values.copy()
    for i in groups:
        raw[i], variant[i] = values[i].raw, values[i].kind
    for i, lower in others:
        raw[i], variant[i] = lower(values[i])
    try:
        if INTERPRETED:
            kernel[(programs,)](*_ungrouped(values))
            return None
        driver = triton.runtime.driver.active
        device = driver.get_current_device()
        key = kernel.fn, device, num_warps, num_stages, *variant
        if (known := _compiled.get(key)) is not None:
            run_variant(known, programs, driver.get_current_stream(device), raw)
        else:
            known = _compile(kernel, values, _options(num_warps, num_stages))
            known[programs, 1, 1](*_ungrouped(values), stream=driver.get_current_stream(device))
            known = _compiled.setdefault(key, known)
        if (launches := log.get()) is not None:
            launches.append((known, programs, _ungrouped(values)))
        return known
    except Exception as error:  # The compiler, the assembler and the driver each have their own.
        _fail(kernel, error)


def run_variant(variant: Any, programs: int, stream: int, values: Sequence[Any]) -> None:
    """This is the call that torch.compile makes too. The Nones are for Triton's own profiler."""
    function, metadata = variant.function, variant.packed_metadata
    variant.run(programs, 1, 1, stream, function, metadata, None, None, None, *values)


def _fail(kernel: Any, error: Exception) -> NoReturn:
    if isinstance(error, torch.OutOfMemoryError):
        raise error
    raise LaunchError(f"{kernel.fn.__name__} did not compile or launch: {error}") from error


@dataclass
class Prepared:
    """A kernel whose `last` arguments are the same in every launch, and so need no second look.

    The arguments before those are tensors, and integers that the kernel is not specialised on.
    """

    kernel: Any
    last: tuple[Any, ...]
    warps: int
    _variants: dict[Hashable, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._raw_last = tuple(_lowered(value)[0] for value in self.last)

    def launch(self, programs: int, *first: Any) -> None:
        device = first[0].device.index
        raw, kinds = zip(*map(_lowered, first), strict=True)
        known = self._variants.get((device, kinds))
        is_direct = known and programs and _recording.get() is None and log.get() is None
        if is_direct and device == torch.cuda.current_device():
            try:
                stream = triton.runtime.driver.active.get_current_stream(device)
                run_variant(known, programs, stream, raw + self._raw_last)
            except Exception as error:
                _fail(self.kernel, error)
        else:
            self._variants[device, kinds] = launch(
                self.kernel, programs, *first, *self.last, num_warps=self.warps, num_stages=1
            )
