"""The emulated GPU, which joins the stand-in device to the machine and keeps a trace of both."""

import contextlib
import random
import weakref
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from fjlt_kernels import torch_compat

from . import driver, placement, runtime
from .kernel import Fault, Run
from .memory import as_addresses, as_tensors
from .operators import Operator, Watcher, calling_line


@dataclass
class Trace:
    """What a stretch of host code asked of the GPU."""

    runs: list[Run] = field(default_factory=list)  # the launches of Triton kernels
    operators: list[Operator] = field(default_factory=list)  # the launches of torch's own
    synchronisations: list[str] = field(default_factory=list)  # where the host waited, and why
    bytes_allocated: int = 0
    allocations: list[weakref.ref] = field(default_factory=list)  # of storages

    @property
    def launches(self):
        return len(self.runs) + len(self.operators)

    @property
    def instructions(self):
        return sum(int(run.instructions.sum()) for run in self.runs)


def flattened(names, kinds, values):
    """Triton passes the fields of a tuple as parameters of their own, and no constants."""
    for name, kind, value in zip(names, kinds, values, strict=True):
        if isinstance(kind, tuple):
            yield from flattened([f"{name}.{field}" for field in kind._fields], kind, value)
        elif kind != "constexpr":
            yield name, kind, value


class GPU:
    def __init__(self, capability, checks_races, measures):
        self.capability = capability
        self.checks_races = checks_races
        self.measures = measures
        self.trace = Trace()
        self.capturing = None  # the CUDA graph that is being captured
        self.waits = 0
        self._random = random.Random(0)

    def traced(self, call):
        """Calls `call`, and returns the trace of that alone."""
        with mock.patch.object(self, "trace", Trace()):
            call()
            return self.trace

    @contextlib.contextmanager
    def host_only(self):
        """For timing the host's code. Triton binds each launch but nothing runs, no operator is
        watched, and every tensor claims to be on the current device. The results are meaningless."""
        here = {"device": placement.resolve("cuda"), "is_cuda": True, "is_cpu": False}
        plain = *placement.METHOD_FACTORIES, "data_ptr", "is_pinned"
        here |= {name: getattr(torch._C.TensorBase, name) for name in plain}
        with (
            _disable_current_modes(),
            mock.patch.multiple(torch.Tensor, **here),
            mock.patch.object(self, "launch", lambda *_: None),
        ):
            yield

    def wait_for(self, reason):
        if self.capturing is not None:
            raise Fault(f"{reason} at {calling_line()} waits for the GPU during a graph's capture")
        self.waits += 1
        self.trace.synchronisations.append(f"{reason} at {calling_line()}")

    def allocated(self, storages):
        self.trace.bytes_allocated += sum(storage.nbytes() for storage in storages)
        self.trace.allocations += map(weakref.ref, storages)
        if self.capturing is not None:
            self.capturing.pool += storages

    def launch(self, kernel, programs, signature, values):
        """A pointer among the values is a tensor, or its `Address`."""
        names, kinds, values = zip(*flattened(signature, signature.values(), values), strict=True)
        current = placement.resolve("cuda")
        for name, kind, value in zip(names, kinds, as_tensors(values, kernel.name), strict=True):
            if kind.startswith("*") and value.numel() and value.device != current:
                raise Fault(f"{kernel.name} runs on {current}, but {name} is on {value.device}")
        addresses = as_addresses(values)

        def run():
            return kernel.launch(
                programs,
                list(zip(names, kinds, as_tensors(addresses, kernel.name), strict=True)),
                seed=self._random.getrandbits(32),
                checks_races=self.checks_races,
                measures=self.measures,
            )

        self.trace.runs.append(run())
        if self.capturing is not None:
            self.capturing.steps.append(run)


@contextlib.contextmanager
def emulate(capability=80, *, checks_races=True, measures=False):
    """Provides the devices "cuda:0" and "cuda:1", with this compute capability, in this thread.

    With `measures`, each launch also records its memory traffic and its cycles.
    """
    if torch.cuda.is_available():
        # Both devices would be "cuda:0", and the library's caches would hand one's tensors to the other.
        raise RuntimeError(
            "the emulator cannot run beside a GPU; set CUDA_VISIBLE_DEVICES to nothing"
        )
    gpu = GPU(capability, checks_races, measures)
    with contextlib.ExitStack() as stack:
        driver.install(gpu, stack)
        runtime.install(gpu, stack)
        placement.install(stack)
        stack.enter_context(Watcher(gpu))
        # The library skips the dispatcher when no mode is watching, as is usual on a real GPU.
        modes = torch_compat.dispatch_modes
        stack.enter_context(
            mock.patch.object(torch_compat, "dispatch_modes", lambda: max(0, modes() - 1))
        )
        yield gpu
