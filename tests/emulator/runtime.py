"""The part of `torch.cuda` that the library uses. Work runs at once, whatever its stream."""

import contextlib
import time
import types
from unittest import mock

import torch

from .memory import POISON
from .placement import resolve

DEVICE_COUNT = 2
_MEMORY = 8 << 30  # bytes, which each device claims to have


class Stream:
    def __init__(self, gpu, device="cuda"):
        self._gpu = gpu
        self.device = resolve(device)
        self.waited_for = []  # the streams whose events this one has waited for

    def record_event(self):
        """The event counts as done only once the host has waited for the GPU again."""
        gpu, waits = self._gpu, self._gpu.waits
        return types.SimpleNamespace(
            stream=self, query=lambda: gpu.waits > waits, synchronize=self.synchronize
        )

    def wait_event(self, event):
        self.waited_for.append(event.stream)

    def synchronize(self):
        self._gpu.wait_for("synchronize")


class Event:
    def __init__(self, enable_timing=False):
        self._time = None

    def record(self):
        self._time = time.perf_counter()

    def elapsed_time(self, end):
        return 1e3 * (end._time - self._time)


class Graph:
    def __init__(self):
        self.steps = []
        self.pool = []  # the storages that were allocated during the capture

    def replay(self):
        for step in self.steps:
            step()


class Runtime:
    """Each public method stands in for the function of the same name in `torch.cuda`."""

    def __init__(self, gpu):
        self._gpu = gpu
        self._device = 0
        self._streams = {i: Stream(gpu, i) for i in range(DEVICE_COUNT)}

    def is_available(self):
        return True

    def device_count(self):
        return DEVICE_COUNT

    def current_device(self):
        return self._device

    @contextlib.contextmanager
    def device(self, device):
        before, self._device = self._device, resolve(device).index
        try:
            yield
        finally:
            self._device = before

    def get_device_capability(self, device=None):
        return divmod(self._gpu.capability, 10)

    def get_device_name(self, device=None):
        return f"an emulated sm_{self._gpu.capability}"

    def get_device_properties(self, device=None):
        return types.SimpleNamespace(total_memory=_MEMORY)

    def synchronize(self, device=None):
        self._gpu.wait_for("synchronize")

    def Stream(self, device="cuda"):
        return Stream(self._gpu, device)

    def current_stream(self, device="cuda"):
        return self._streams[resolve(device).index]

    def stream(self, stream):
        return mock.patch.dict(self._streams, {stream.device.index: stream})

    def CUDAGraph(self):
        return Graph()

    @contextlib.contextmanager
    def graph(self, graph):
        """The steps do run here. A card only records them, so their results are then wiped out."""
        with mock.patch.object(self._gpu, "capturing", graph):
            yield
        with torch._C._DisableTorchDispatch():
            for storage in graph.pool:
                storage.fill_(POISON)

    def is_current_stream_capturing(self):
        return self._gpu.capturing is not None


def install(gpu, stack):
    runtime = Runtime(gpu)
    public = {name: getattr(runtime, name) for name in vars(Runtime) if not name.startswith("_")}
    stack.enter_context(mock.patch.multiple(torch.cuda, Event=Event, **public))
    stack.enter_context(mock.patch.object(torch.accelerator, "synchronize", runtime.synchronize))
