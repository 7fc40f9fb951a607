"""Runs a layer and a search for sm_90 through Triton's own assembler, loader and C launcher.

    python -m tests.emulator.real_launcher

The CUDA driver is the stub in `libcuda.c`. What reaches it must be what the emulator binds, which then runs
the kernel. It prints, as JSON, what each kernel spills and how often a warm call asks about a pointer.
"""

import contextlib
import ctypes
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.nvidia import driver as nvidia
from triton.backends.nvidia.compiler import CUDABackend

import fjlt_torch as ft
from fjlt_torch._index import costs
from tests.emulator import Fault, driver, emulate
from tests.emulator.gpu import flattened
from tests.emulator.kernel import scalar_bits
from tests.emulator.native import CACHE
from tests.kernels.compiling import usage
from tests.support import all_distances, assert_within, built_once, clustered, recall_of

STREAM = 0x7000_0000_0010  # It needs more than 32 bits.
SEPARATOR = b"\0PTX follows\0"


class Config(ctypes.Structure):
    """The start of a `CUlaunchConfig`."""

    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared_bytes", ctypes.c_uint),
        ("stream", ctypes.c_void_p),
    )


Callback = ctypes.CFUNCTYPE(None, ctypes.POINTER(Config), ctypes.POINTER(ctypes.c_void_p))


def stub_driver(folder):
    """Once it is loaded, it answers to its name for the modules that Triton builds."""
    path = Path(folder, "libcuda.so.1")
    source = Path(__file__).with_name("libcuda.c")
    flags = "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", path], check=True)
    path.with_suffix("").symlink_to(path)
    os.environ["TRITON_LIBCUDA_PATH"] = folder
    return ctypes.CDLL(path, ctypes.RTLD_GLOBAL)


def parameter_sizes(ptx):
    header = re.search(r"\.entry[^(]*\(([^)]*)\)", re.sub(r"//.*", "", ptx))[1]
    return [max(1, int(bits) // 8) for bits in re.findall(r"\.param\s+\.[a-z]+(\d+)", header)]


def bits_of(kind, value):
    if not kind.startswith("*"):
        return scalar_bits(kind, value)
    return value.data_ptr() if isinstance(value, torch.Tensor) else value


@contextlib.contextmanager
def real_launcher(stub, assemble, spills):
    """Changes the emulator's driver. A binary is then the machine code, followed by its PTX."""
    utilities, sources = nvidia.CudaUtils(), {}

    def make_cubin(backend, ptx, *rest):
        return assemble(backend, ptx, *rest) + SEPARATOR + ptx.encode()

    def load_binary(_, name, binary, shared_bytes, device):
        cubin, _, ptx = binary.partition(SEPARATOR)
        loaded = utilities.load_binary(name, cubin, shared_bytes, 0)
        sources[loaded[1]] = ptx.decode()
        used = usage(SimpleNamespace(asm={"cubin": cubin}))
        spills[name] = max(spills.get(name, 0), used["STACK"] + used["LOCAL"])
        return loaded

    class Launcher(driver.Launcher):
        def __init__(self, source, metadata):
            super().__init__(source, metadata)
            self._real = nvidia.CudaLauncher(source, metadata)

        def __call__(self, x, y, z, stream, function, *rest):
            sizes, arrived = parameter_sizes(sources[function]), []

            def on_launch(config, parameters):
                config = config.contents
                arrived.extend([*config.grid, *config.block, config.shared_bytes, config.stream])
                for place, size in enumerate(sizes):
                    arrived.append(
                        int.from_bytes(ctypes.string_at(parameters[place], size), "little")
                    )

            callback = Callback(on_launch)
            ctypes.c_void_p.in_dll(stub, "on_launch").value = ctypes.cast(
                callback, ctypes.c_void_p
            ).value
            self._real(x, y, z, stream, function, *rest)

            arguments = flattened(self._signature, self._signature.values(), rest[4:])
            bound = [bits_of(kind, value) for _, kind, value in arguments]
            bound += [0] * (len(sizes) - len(bound))  # Triton's pointers to scratch memory
            expected = [x, 1, 1, 32 * self._metadata.num_warps, 1, 1, self._metadata.shared, STREAM]
            expected += [bits % 256**size for bits, size in zip(bound, sizes, strict=True)]
            if arrived != expected:
                raise Fault(f"{self._metadata.name} got {arrived}, and not {expected}")
            super().__call__(x, y, z, stream, sources[function], *rest)

    triton.knobs.cache.dir = str(CACHE / "assembled")
    methods = {"load_binary": load_binary, "get_current_stream": lambda *_: STREAM}
    methods["__getattr__"] = lambda _, name: getattr(utilities, name)
    with (
        mock.patch.object(CUDABackend, "make_cubin", make_cubin),
        mock.patch.multiple(driver.Driver, create=True, launcher_cls=Launcher, **methods),
    ):
        yield


def main():
    rows, x = clustered(9000, 64), clustered(70, 600, seed=1)
    layer, index = ft.FJLT(600, 64, seed=0), built_once(rows)
    queries, back, spills = layer(x), layer.adjoint(rows[:9]), {}
    with tempfile.TemporaryDirectory() as folder:
        stub, assemble = stub_driver(folder), CUDABackend.make_cubin
        pointer_queries = ctypes.c_long.in_dll(stub, "pointer_queries")
        with emulate(90), real_launcher(stub, assemble, spills), ft.use_backend("triton"):
            layer, index = layer.cuda(), index.cuda()
            costs.GPU_DIRECT_NUMBERS, costs.GPU_LISTS_SECONDS = 0, -1
            for _ in ("cold", "warm", "recorded", "replayed"):
                pointer_queries.value = 0
                torch.testing.assert_close(layer(x.cuda()).cpu(), queries, rtol=0, atol=1e-3)
                torch.testing.assert_close(layer.adjoint(rows[:9].cuda()).cpu(), back)
                assert (
                    recall_of(index.search(queries.cuda(), 10), all_distances(queries, rows)) > 0.98
                )
                assert_within(
                    ft.knn(queries.cuda(), rows[:999].cuda(), 3), all_distances(queries, rows[:999])
                )
                assert_within(index.search(queries.cuda(), 10, eps=0), all_distances(queries, rows))
    print(json.dumps({"spills": spills, "pointer_queries": pointer_queries.value}))


if __name__ == "__main__":
    main()
