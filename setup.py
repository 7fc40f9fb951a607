"""Builds the optional CPU extension. Everything else about the distribution is in pyproject.toml."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("kernels/fjlt_kernels/cpu/csrc")


class ParallelBuild(build_ext):
    """Compiles the instruction sets side by side."""

    def build_extensions(self) -> None:
        compile_all = self.compiler.compile

        def in_parallel(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda source: compile_all([source], **options)[0], sources))

        self.compiler.compile = in_parallel
        super().build_extensions()


setup(
    cmdclass={"build_ext": ParallelBuild},
    ext_modules=[
        Extension(
            "fjlt_kernels.cpu._native",
            sources=sorted(path.as_posix() for path in SOURCE.rglob("*.cpp")),
            depends=sorted(path.as_posix() for path in SOURCE.rglob("*.h")),
            include_dirs=[SOURCE.as_posix()],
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
