"""Builds the optional CPU extension. Everything else about the distribution is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("kernels/fjlt_kernels/csrc")

setup(
    ext_modules=[
        Extension(
            "fjlt_kernels._native",
            sources=sorted(path.as_posix() for path in SOURCE.glob("*.cpp")),
            depends=sorted(path.as_posix() for path in SOURCE.glob("*.h")),
            language="c++",
            extra_compile_args=[
                "-std=c++17",
                "-O3",
                "-g0",
                "-fvisibility=hidden",
                "-fno-math-errno",
                "-ffp-contract=fast",
                "-fno-strict-aliasing",
                "-pthread",
            ],
            extra_link_args=["-pthread"],
            py_limited_api=True,
            # Without a compiler the install goes on, and the reference backend serves.
            optional=not os.environ.get("FJLT_REQUIRE_NATIVE"),
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
