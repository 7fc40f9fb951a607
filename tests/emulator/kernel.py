"""A compiled kernel that is ready to run on the machine, and the record of one launch."""

import collections
import ctypes
import re
import struct
import weakref
from typing import NamedTuple

import numpy as np

from . import native, ptx, registers

# Cycles until a result can be used, rounded from published microbenchmarks of the A100. A load is
# taken to hit the L2 cache. Moves cost nothing, since the assembler removes most of them.
LATENCY = {
    "move": 0,
    "arithmetic": 4,
    "branch": 8,
    "float64": 8,
    "float64 conversion": 16,
    "barrier": 20,
    "shared": 25,
    "shuffle": 25,
    "tensor": 30,
    "float64 division": 100,
    "global": 250,
    "atomic": 250,
}
# A program that takes more branches than this, some minutes' worth, is taken to loop for ever.
MOST_BRANCHES = 2**28


class Fault(BaseException):
    """A kernel or its host code did something that a GPU does not allow.

    It is not an `Exception`, so that the library cannot catch it and fall back to another backend.
    """


class Buffer(NamedTuple):
    """The memory of a tensor argument, from its first element to its last."""

    name: str
    begin: int
    end: int
    element_size: int
    written: bool


class Run(NamedTuple):
    """What one launch executed. An instruction counts once for each warp that executes it."""

    kernel: "Kernel"
    executions: np.ndarray  # for each instruction of the code
    instructions: np.ndarray  # for each program, without the moves
    # The rest are zero unless the launch was measured.
    transactions: np.ndarray  # for each instruction: sectors, passes over the banks, or atomics
    cycles: np.ndarray  # for each program, if it had a multiprocessor to itself
    bytes_touched: int

    def count(self, *units):
        return int(self.executions[np.isin(self.kernel.units, units)].sum())

    def transactions_of(self, unit):
        return int(self.transactions[self.kernel.units == unit].sum())

    def by_line(self):
        """The instructions that each line of the Triton source executed."""
        counts = collections.Counter()
        real = self.executions * (self.kernel.units != "move")
        for instruction, count in zip(self.kernel.module.code, real.tolist(), strict=True):
            counts[instruction.line] += count
        return +counts


def _merged(buffers):
    """Joins arguments that overlap, so that a race between two views of one tensor is seen."""
    merged = []
    for buffer in sorted(buffers, key=lambda each: each.begin):
        if merged and buffer.begin < merged[-1].end:
            last = merged.pop()
            buffer = Buffer(
                f"{last.name} or {buffer.name}",
                last.begin,
                max(last.end, buffer.end),
                min(last.element_size, buffer.element_size),
                last.written or buffer.written,
            )
        merged.append(buffer)
    return merged


def _narrowest_shared_access(code):
    """In bytes. Races in shared memory are tracked for elements of this size."""
    sizes = [16]
    for instruction in code:
        if found := re.match(r"(?:ld|st|atom|red)\..*shared.*\D(\d+)$", instruction.opcode):
            vector = re.search(r"\.v(\d)", instruction.opcode)
            sizes.append(int(found[1]) // 8 * (int(vector[1]) if vector else 1))
        elif instruction.opcode.startswith("cp.async.ca"):
            sizes.append(4)
    return min(sizes)


def _latency(instruction, unit):
    """A `wgmma` of N columns keeps a multiprocessor's tensor cores busy for N / 2 cycles."""
    if instruction.opcode.startswith("wgmma.mma_async"):
        return max(LATENCY[unit], len(instruction.destinations))
    return LATENCY[unit]


def scalar_bits(kind, value):
    if kind in ("fp32", "fp64"):
        with np.errstate(over="ignore"):
            packed = np.array(value, kind.replace("fp", "float")).tobytes()
        return int.from_bytes(packed, "little")
    return struct.unpack("Q", struct.pack("Q" if kind[0] == "u" else "q", value))[0]


class Kernel:
    def __init__(self, text, warps, shared_bytes):
        self.text, self.warps, self.shared_bytes = text, warps, shared_bytes
        try:
            self.module = ptx.parse(text)
        except ValueError as error:
            raise Fault(str(error)) from None
        self.name = self.module.name
        self.units = np.array([ptx.unit_of(each.opcode) for each in self.module.code])
        self._written = registers.written_parameters(self.module)
        self._shared_element = _narrowest_shared_access(self.module.code)
        constants, self._numbers = registers.number(self.module)
        self._register_count = max(self._numbers.values()) + 1
        self._constants = np.array([self._initial(name) for name in constants], np.uint64)
        self._handle = self._load()

    def _initial(self, name):
        if name in (*registers.SPECIAL, registers.PROGRAM_COUNT, *self.module.parameters):
            return 0
        try:
            return registers.literal_bits(name)
        except ValueError:
            raise Fault(f"{self.name} has the unknown operand {name}") from None

    def _load(self):
        module, numbers = self.module, self._numbers
        rows, operands = [], []  # A row is the struct `Parsed` in `machine/launch.cpp`.
        for each, unit in zip(module.code, self.units.tolist(), strict=True):
            own = [numbers[name] for name in (*each.destinations, *each.sources)]
            wide = any("64" in (module.register_type(name) or "") for name in each.destinations)
            guard = numbers[each.guard] if each.guard else -1
            target = module.labels[each.label] if each.label else -1
            shape = len(operands), len(own), len(each.destinations), wide
            rows.append((*shape, guard, each.negated, target, _latency(each, unit)))
            operands += own
        opcodes = (ctypes.c_char_p * len(rows))(*(each.opcode.encode() for each in module.code))
        rows, operands = np.array(rows, np.int64), np.array(operands, np.int32)
        unknown, library = ctypes.c_int64(), native.library()
        handle = library.load_kernel(
            opcodes, rows.ctypes, len(rows), operands.ctypes, len(operands), ctypes.byref(unknown)
        )
        if not handle:
            raise Fault(f"{self.name} has an unknown opcode: {self._describe(unknown.value)}")
        weakref.finalize(self, library.unload_kernel, handle)
        return handle

    def _describe(self, at):
        instruction = self.module.code[at]
        return f"{instruction.opcode} at {instruction.line}"

    def _bind(self, programs, arguments):
        """The values of the constant registers, and the buffers that the kernel may touch."""
        values, buffers = {registers.PROGRAM_COUNT: programs}, []
        # Triton appends parameters of its own, for scratch memory that these kernels do not use.
        for parameter, (name, kind, value) in zip(self.module.parameters, arguments, strict=False):
            if not kind.startswith("*"):
                values[parameter] = scalar_bits(kind, value)
                continue
            values[parameter] = begin = value.data_ptr()
            if value.numel():
                steps = zip(value.shape, value.stride(), strict=True)
                end = begin + value.itemsize * (1 + sum((size - 1) * by for size, by in steps))
                buffers.append(Buffer(name, begin, end, value.itemsize, parameter in self._written))
        constants = self._constants.copy()
        for name in values.keys() & self._numbers.keys():
            constants[self._numbers[name]] = values[name]
        return constants, _merged(buffers)

    def launch(self, programs, arguments, *, seed=0, checks_races=True, measures=False):
        """Runs the kernel on (name, Triton's type, value) arguments, whose tensors are on the CPU."""
        constants, buffers = self._bind(programs, arguments)
        extents = np.array(
            [(b.begin, b.end, b.element_size.bit_length() - 1, b.written) for b in buffers],
            np.uint64,
        )
        executions, transactions = np.zeros((2, len(self.units)), np.int64)
        instructions, cycles = np.zeros((2, programs), np.int64)
        launch = native.Launch(
            programs=programs,
            warps=self.warps,
            shared_bytes=self.shared_bytes,
            shared_element_shift=self._shared_element.bit_length() - 1,
            registers=self._register_count,
            seed=seed,
            checks_races=checks_races,
            measures_traffic=measures,
            most_branches=MOST_BRANCHES,
            constants=constants.ctypes.data,
            constant_count=len(constants),
            extents=extents.ctypes.data,
            extent_count=len(extents),
            executions=executions.ctypes.data,
            transactions=transactions.ctypes.data,
            instructions=instructions.ctypes.data,
            cycles=cycles.ctypes.data,
        )
        native.library().launch_kernel(self._handle, ctypes.byref(launch))
        if launch.fault:
            message = f"{self.name}: {launch.fault.decode()}, by {self._describe(launch.fault_at)}"
            if launch.fault_other >= 0:
                message += f" and {self._describe(launch.fault_other)}"
            if launch.fault_buffer >= 0:
                message += f", on the argument {buffers[launch.fault_buffer].name}"
            raise Fault(message)
        return Run(self, executions, instructions, transactions, cycles, launch.bytes_touched)
