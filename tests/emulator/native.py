"""Builds the C++ machine in `machine/` on first use, and declares its interface."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import subprocess
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "fjlt-torch", "emulator")
_SOURCES = Path(__file__).with_name("machine")
_FLAGS = [
    *("-std=c++20", "-shared", "-fPIC", "-O2", "-ftree-vectorize", "-march=native"),
    *("-fno-math-errno", "-fno-trapping-math"),
    # PTX wraps on overflow, reads memory as any type, and fuses only the products that it names.
    *("-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"),
]


def _fields(kind, names):
    return [(name, kind) for name in names.split()]


class Launch(ctypes.Structure):
    """The struct of this name in `machine/launch.cpp`."""

    _fields_ = (
        *_fields(ctypes.c_int64, "programs warps shared_bytes shared_element_shift registers"),
        *_fields(ctypes.c_int64, "seed checks_races measures_traffic most_branches"),
        ("constants", ctypes.c_void_p),
        ("constant_count", ctypes.c_int64),
        ("extents", ctypes.c_void_p),
        ("extent_count", ctypes.c_int64),
        *_fields(ctypes.c_void_p, "executions transactions instructions cycles"),
        ("bytes_touched", ctypes.c_uint64),
        ("fault", ctypes.c_char_p),
        *_fields(ctypes.c_int64, "fault_at fault_other fault_buffer"),
    )


def _built():
    sources = "".join(path.read_text() for path in sorted(_SOURCES.iterdir()))
    digest = hashlib.sha256(f"{sources}{_FLAGS}{platform.node()}".encode()).hexdigest()
    path = CACHE / f"machine-{digest[:16]}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Several test processes may start at once.
        if not path.exists():
            partial = path.with_suffix(".partial")
            compiler = os.environ.get("CXX", "c++")
            subprocess.run([compiler, *_FLAGS, *_SOURCES.glob("*.cpp"), "-o", partial], check=True)
            partial.rename(path)
    return path


@functools.cache
def library():
    loaded = ctypes.CDLL(_built())
    pointer, count = ctypes.c_void_p, ctypes.c_int64
    loaded.load_kernel.argtypes = [pointer, pointer, count, pointer, count, pointer]
    loaded.load_kernel.restype = pointer
    loaded.unload_kernel.argtypes = [pointer]
    loaded.launch_kernel.argtypes = [pointer, pointer]
    return loaded
