"""Compiles the Triton launches that the library makes, with no GPU, and reads the machine code.

It must run outside Triton's interpreter.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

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
    for i, parameter in enumerate(launch.kernel.params):
        value = launch.arguments[parameter.name]
        special = isinstance(value, int) and not parameter.do_not_specialize
        if parameter.is_constexpr or value is None or (special and value == 1):
            signature[parameter.name] = "constexpr"
            constants[parameter.name] = value
            continue
        signature[parameter.name] = mangle_type(value)
        aligned = (
            isinstance(value, torch.Tensor) and value.storage_offset() * value.itemsize % 16 == 0
        )
        if aligned or (special and value % 16 == 0):
            attributes[(i,)] = [["tt.divisibility", 16]]
    return ASTSource(launch.kernel, signature, constants, attributes)


def compiled(launch: Launch, card: Card) -> Any:
    nvidia = isinstance(card, int)
    target = GPUTarget("cuda", card, 32) if nvidia else GPUTarget("hip", card, 64)
    names = ("num_warps", "num_stages", "enable_fp_fusion", *["maxnreg"] * nvidia)
    options = {name: launch.arguments[name] for name in names}
    return triton.compile(source_of(launch), target=target, options=options)


def _dump(kernel: Any, flag: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, flag, path]
        tools = {"PATH": str(Path(triton.knobs.nvidia.nvdisasm.path).parent)}
        return subprocess.run(command, capture_output=True, text=True, check=True, env=tools).stdout


def usage(kernel: Any) -> dict[str, int]:
    """Registers a thread as REG, and bytes spilt as STACK and LOCAL."""
    return {
        name: int(value)
        for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", _dump(kernel, "-res-usage"))
    }


class Loop(NamedTuple):
    first: int
    last: int
    instructions: list[str]

    def count(self, pattern: str) -> int:
        return sum(re.search(pattern, text) is not None for text in self.instructions)


def loops(kernel: Any) -> list[Loop]:
    """The whole kernel, and then each stretch of it that ends in a branch back to its start."""
    lines = [
        (int(at, 16), text)
        for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", _dump(kernel, "-sass"))
    ]
    spans = {0: lines[-1][0]}
    for at, text in lines:
        if (branch := re.search(r"BRA\S*\s.*?0x([0-9a-f]+)", text)) and int(branch[1], 16) < at:
            spans[int(branch[1], 16)] = at
    return [
        Loop(first, last, [text for at, text in lines if first <= at <= last and "NOP" not in text])
        for first, last in sorted(spans.items())
    ]
