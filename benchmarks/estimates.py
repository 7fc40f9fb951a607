"""Estimates how long a traced call would keep a GPU busy. No card was used to check these.

A launch is taken to last as long as the busiest of the resources that it needs. That is a lower
bound, since no kernel overlaps all of its work perfectly.
"""

from __future__ import annotations

import functools
import heapq
import math
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from triton.backends.nvidia.compiler import get_ptxas

from tests.emulator.gpu import Trace
from tests.emulator.kernel import Kernel, Run
from tests.emulator.operators import Operator


class Card(NamedTuple):
    """Figures from NVIDIA's data sheets and programming guide. The rates are those of one
    multiprocessor in one cycle."""

    name: str
    capability: int  # that its kernels are emulated for
    multiprocessors: int
    hertz: float
    bytes_per_second: float  # nine tenths of the memory's peak, which is what a copy achieves
    warps: int  # that a multiprocessor can hold
    shared_bytes: int
    float32_rate: int  # multiply-adds
    float64_rate: int
    conversion_rate: int  # to or from float64
    float16_tensor_rate: int  # multiply-adds, with float32 sums
    int8_tensor_rate: int


CARDS = (
    # The SXM model, at the clock for which its data sheet gives the tensor cores' rate.
    Card("H100", 90, 132, 1.83e9, 3.0e12, 64, 228 << 10, 128, 64, 16, 2048, 4096),
    Card("A100", 80, 108, 1.41e9, 1.8e12, 64, 164 << 10, 64, 32, 16, 1024, 2048),
    Card("RTX 4090", 80, 128, 2.52e9, 0.9e12, 48, 100 << 10, 128, 2, 2, 256, 1024),
    Card("T4", 75, 40, 1.59e9, 0.288e12, 32, 64 << 10, 64, 2, 2, 512, 1024),
)
_LANES = 32
_SCHEDULERS = 4  # of a multiprocessor, each of which issues one warp instruction in a cycle
_REGISTERS = 65_536  # of a multiprocessor, which hands them to a thread in eights
_RESERVED_SHARED_BYTES = 1024  # that the driver takes for each program
_SECTORS_PER_CYCLE = 4  # that the L1 cache delivers
_SHARED_BYTES_PER_CYCLE = 128
_WARPS_PER_WGMMA = 4  # each of which executes the instruction
_STEPS_PER_DIVISION = 10  # float64 operations in a division or a square root
_SHORTEST_LAUNCH = 2e-6  # seconds
# `topk` selects by radix, which reads float16 scores once for each of their bytes, and then gathers.
_TOPK_READS = 3


def cards_for(capability: int) -> list[Card]:
    return [card for card in CARDS if card.capability == capability]


def _tensor_cycles(run: Run, card: Card) -> float:
    """Each product's opcode gives its shape and its type."""
    cycles = 0.0
    for place in np.flatnonzero(run.kernel.units == "tensor"):
        opcode = run.kernel.module.code[place].opcode
        size = math.prod(map(int, re.findall(r"\.m(\d+)n(\d+)k(\d+)", opcode)[0]))
        size /= _WARPS_PER_WGMMA if opcode.startswith("wgmma") else 1
        rate = card.int8_tensor_rate if ".s32" in opcode else card.float16_tensor_rate
        cycles += run.executions[place] * size / rate
    return cycles


def _wgmma_reads(run: Run) -> float:
    """The cycles in which shared memory serves `wgmma`. Its four warps read each factor once, with 32 bytes
    for each row or column, unless the left one is in registers."""
    cycles = 0.0
    for place in np.flatnonzero(run.kernel.units == "tensor"):
        opcode, sums, sources, *_ = run.kernel.module.code[place]
        if opcode.startswith("wgmma"):
            lines = 2 * len(sums) + 64 * sources[0].startswith("%rd")
            cycles += (
                run.executions[place] / _WARPS_PER_WGMMA * lines * 32 / _SHARED_BYTES_PER_CYCLE
            )
    return cycles


@functools.cache
def registers_of(kernel: Kernel) -> int:
    """The registers that the assembler gives each thread."""
    target = re.findall(r"\.target\s+(\w+)", kernel.text)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(kernel.text)
        assembler = get_ptxas(int(re.findall(r"\d+", target)[0]))
        command = [assembler.path, "-v", f"--gpu-name={target}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return int(re.findall(r"Used (\d+) registers", done.stderr)[0])


def resident_programs(kernel: Kernel, card: Card) -> int:
    """How many programs a multiprocessor can hold at once."""
    registers = 8 * math.ceil(registers_of(kernel) / 8) * _LANES * kernel.warps
    shared = kernel.shared_bytes + _RESERVED_SHARED_BYTES
    return max(
        1, min(_REGISTERS // registers, card.warps // kernel.warps, card.shared_bytes // shared)
    )


def bounds(run: Run, card: Card) -> dict[str, float]:
    """The seconds that each resource needs for a launch."""
    float64 = run.count("float64") + _STEPS_PER_DIVISION * run.count("float64 division")
    conversions = run.count("float64 conversion")
    loads = max(run.count("global"), run.transactions_of("global") / _SECTORS_PER_CYCLE)
    shared = run.transactions_of("shared") + run.count("shuffle") + _wgmma_reads(run)
    cycles = {
        "issue": run.instructions.sum() / _SCHEDULERS,
        "float64": _LANES * (float64 / card.float64_rate + conversions / card.conversion_rate),
        "tensor cores": _tensor_cycles(run, card),
        "L1 and shared memory": loads + shared,
    }
    busy = min(card.multiprocessors, len(run.cycles))
    # Each program starts when a place falls free, and then waits only for its own instructions.
    finishes = [0] * (card.multiprocessors * resident_programs(run.kernel, card))
    for length in run.cycles.tolist():
        heapq.heapreplace(finishes, finishes[0] + length)
    return {name: float(total) / busy / card.hertz for name, total in cycles.items()} | {
        "memory": run.bytes_touched / card.bytes_per_second,
        "latency": max(finishes) / card.hertz,
        "launch": _SHORTEST_LAUNCH,
    }


def _operator_seconds(operator: Operator, card: Card) -> float:
    rates = {torch.float64: card.float64_rate, torch.float32: card.float32_rate}
    rate = rates.get(operator.dtype, card.float16_tensor_rate) * card.multiprocessors * card.hertz
    return max(
        operator.multiply_adds / rate, operator.bytes / card.bytes_per_second, _SHORTEST_LAUNCH
    )


def seconds(trace: Trace, card: Card) -> float:
    """The GPU's time for all the launches of a trace, one after another."""
    ours = sum(max(bounds(run, card).values()) for run in trace.runs)
    return ours + sum(_operator_seconds(operator, card) for operator in trace.operators)


def product_seconds(rows: int, depth: int, columns: int, card: Card) -> float:
    """A float16 `matmul`, by the same model."""
    elements = rows * depth + depth * columns + rows * columns
    product = Operator("mm", "", 2 * elements, rows * depth * columns, torch.float16)
    return _operator_seconds(product, card)


def brute_force_seconds(queries: int, rows: int, dim: int, card: Card) -> float:
    """A float16 `matmul` and a `topk` of its result, by the same model."""
    selection = Operator("topk", "", _TOPK_READS * 2 * queries * rows, 0, torch.float16)
    return product_seconds(queries, dim, rows, card) + _operator_seconds(selection, card)
