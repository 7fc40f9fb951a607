"""Compiles a recorded Triton launch for any card, with no GPU, and reads what its machine code uses."""

from __future__ import annotations

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from fjlt_kernels.triton.launch import Launch

Card = int | str  # an NVIDIA compute capability, or an AMD architecture


def source_of(launch: Launch) -> ASTSource:
    """What Triton's own launcher would compile: it specialises on None, 1 and multiples of 16."""
    signature = {}
    constants = {}
    attributes = {}

    def kind_of(value, path, may_specialise):
        if isinstance(value, tuple):
            return value._make(kind_of(part, (*path, i), True) for i, part in enumerate(value))
        special = isinstance(value, int) and may_specialise
        if value is None or (special and value == 1):
            constants[path] = value
            return "constexpr"
        is_tensor = isinstance(value, torch.Tensor)
        if (is_tensor and value.storage_offset() * value.itemsize % 16 == 0) or (
            special and value % 16 == 0
        ):
            attributes[path] = [["tt.divisibility", 16]]
        return mangle_type(value)

    for i, parameter in enumerate(launch.kernel.params):
        value = launch.arguments[parameter.name]
        if parameter.is_constexpr:
            signature[parameter.name], constants[(i,)] = "constexpr", value
        else:
            signature[parameter.name] = kind_of(value, (i,), not parameter.do_not_specialize)
    return ASTSource(launch.kernel, signature, constants, attributes)


def compiled(launch: Launch, card: Card) -> Any:
    nvidia = isinstance(card, int)
    target = GPUTarget("cuda", card, 32) if nvidia else GPUTarget("hip", card, 64)
    names = ("num_warps", "num_stages", "enable_fp_fusion", *["maxnreg"] * nvidia)
    options = {name: launch.arguments[name] for name in names}
    return triton.compile(source_of(launch), target=target, options=options)


def usage(kernel: Any) -> dict[str, int]:
    """The registers of a thread as REG, and the bytes that it spills as STACK and LOCAL."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
