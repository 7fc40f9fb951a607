"""Builds and runs the C++ tests: under AddressSanitizer and UBSan, or on an emulated processor.

python tests/native/run.py sanitize | neon | avx512
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import bochs

SOURCE = Path(__file__).parents[2] / "kernels/fjlt_kernels/cpu/csrc"
SANITISE = "-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -DFJLT_EMULATE_VNNI"


def started(*command):
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    return done.returncode, done.stdout


# The compiler, what runs its program, and an instruction set that must be among those tested.
MODES = {
    "sanitize": ([os.environ.get("CXX", "g++"), *SANITISE.split()], started, "portable"),
    "neon": (
        ["aarch64-linux-gnu-g++", "-O3", "-static"],
        partial(started, "qemu-aarch64", "-cpu", "max"),
        "neon",
    ),
    "avx512": (["g++", "-O3", "-static"], bochs.run, "vnni"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=MODES)
    compiler, runner, expected = MODES[parser.parse_args().mode]
    compiler = [*compiler, "-std=c++17", "-fno-strict-aliasing", "-pthread", f"-I{SOURCE}"]
    sources = [path for path in SOURCE.glob("*/*.cpp") if path.name != "module.cpp"]
    sources.append(Path(__file__).with_name("kernels_test.cpp"))
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        list(
            pool.map(
                lambda path: subprocess.run([*compiler, "-c", path], cwd=folder, check=True),
                sources,
            )
        )
        program = Path(folder, "test")
        subprocess.run([*compiler, *Path(folder).glob("*.o"), "-o", program, "-ldl"], check=True)
        status, output = runner(program)
    print(output, end="")
    return status or f"{expected}:" not in output


if __name__ == "__main__":
    sys.exit(main())
