"""A Triton driver that loads kernels into the emulator.

Triton's own JIT binds the arguments, specialises and compiles, as it does for a card. Only the last
stage differs: the "binary" that it hands to this driver is the PTX itself.
"""

import functools
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import CUDABackend

from .kernel import Kernel
from .native import CACHE

# The shared memory that one program may use, in KiB, for each compute capability that is emulated.
SHARED_KIB = {75: 64, 80: 163, 90: 227}
_MOST_THREADS = 1024


class Launcher:
    """Triton makes one of these for each compiled variant of a kernel, and calls it to launch."""

    def __init__(self, source, metadata):
        self._signature = source.signature
        self._metadata = metadata
        self._kernel = None

    def __call__(self, x, y, z, stream, text, packed, launch_metadata, on_enter, on_exit, *values):
        assert y == z == 1, "the emulator runs grids of one dimension"
        if self._kernel is None:
            self._kernel = Kernel(text, self._metadata.num_warps, self._metadata.shared)
        triton.runtime.driver.active.gpu.launch(self._kernel, x, self._signature, values)


class Driver:
    launcher_cls = Launcher

    def __init__(self, gpu):
        self.gpu = gpu
        self.utils = self

    def get_current_device(self):
        # Triton keeps compiled kernels for each device, so a capability serves as the device's number.
        return self.gpu.capability

    def get_current_target(self):
        return GPUTarget("cuda", self.gpu.capability, 32)

    def get_current_stream(self, device):
        return id(torch.cuda.current_stream())

    def get_device_properties(self, device):
        return {"max_shared_mem": SHARED_KIB[device] << 10}

    def load_binary(self, name, binary, shared_bytes, device):
        """Returns a module, a function, and the registers, spills and threads that are allowed."""
        return name, binary.decode(), 0, 0, _MOST_THREADS

    def unload_module(self, module):
        pass


def install(gpu, stack):
    """Makes Triton launch on `gpu`, until `stack` closes."""
    if triton.knobs.runtime.interpret:
        raise RuntimeError("the emulator runs compiled kernels; unset TRITON_INTERPRET")
    patch = functools.partial(mock.patch.object, triton.runtime.driver)
    # Triton 3.4 has `active` as a plain attribute, and later versions as a property.
    name = "_active" if hasattr(triton.runtime.driver, "_active") else "active"
    stack.enter_context(patch(name, Driver(gpu)))
    stack.enter_context(
        mock.patch.object(CUDABackend, "make_cubin", lambda _, ptx, *__: ptx.encode())
    )
    # A cache of its own, since a real driver must never be given these binaries.
    stack.enter_context(triton.knobs.cache.scope())
    triton.knobs.cache.dir = str(CACHE / "triton")
