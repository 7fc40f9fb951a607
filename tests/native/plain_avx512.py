"""Builds the CPU extension's AVX-512 path with plain C++ for its intrinsics, so that it runs anywhere."""

import fcntl
import functools
import hashlib
import importlib.util
import os
import platform
import subprocess
import sysconfig
from pathlib import Path

from tests.emulator.native import CACHE

SOURCE = Path(__file__).parents[2] / "kernels/fjlt_kernels/cpu/csrc"
_OWN = Path(__file__).with_suffix("")
_FLAGS = "-std=c++17 -shared -fPIC -O1 -fvisibility=hidden -fno-strict-aliasing -pthread -Wno-psabi"


@functools.cache
def extension():
    files = sorted([*SOURCE.glob("*/*"), *_OWN.iterdir()])
    digest = hashlib.sha256("".join([*map(Path.read_text, files), platform.node()]).encode())
    path = CACHE / f"avx512-{digest.hexdigest()[:16]}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "avx512-lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Several test processes may start at once.
        if not path.exists():
            sources = [*SOURCE.glob("runtime/*.cpp"), SOURCE / "simd/vnni.cpp", _OWN / "others.cpp"]
            folders = [f"-I{each}" for each in (_OWN, SOURCE, sysconfig.get_paths()["include"])]
            partial, compiler = path.with_suffix(".partial"), os.environ.get("CXX", "c++")
            subprocess.run(
                [compiler, *_FLAGS.split(), *folders, *sources, "-o", partial], check=True
            )
            partial.rename(path)
    spec = importlib.util.spec_from_file_location("plain_avx512._native", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert module.instruction_set(position=None) == "vnni"
    return module
