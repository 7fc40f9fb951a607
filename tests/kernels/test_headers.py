"""Each C++ header of a kernel includes what it uses, and the tests in C++ keep up with the headers."""

import platform
import subprocess

import pytest

from support import ROOT

SOURCE = ROOT / "kernels/fjlt_kernels/cpu/csrc"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="one header needs AVX-512")
@pytest.mark.parametrize("header", sorted(path.name for path in SOURCE.glob("kernels/*.h")))
def test_a_header_compiles_after_the_primitives_alone(header):
    primitives = "vnni" if header == "project_picks.h" else "portable"
    start = (SOURCE / f"simd/{primitives}.cpp").read_text().partition('#include "kernels/all.h"')[0]
    program = f'{start}#include "kernels/{header}"\n}}}}\n' + "#endif\n" * (primitives == "vnni")
    command = [
        "c++",
        "-std=c++17",
        "-fsyntax-only",
        f"-I{SOURCE}",
        f"-I{SOURCE}/simd",
        "-xc++",
        "-",
    ]
    done = subprocess.run(command, input=program, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_tests_in_cpp_compile():
    """To build and run them takes minutes, so `make sanitize` does that."""
    command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{SOURCE}", "tests/native/kernels_test.cpp"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
