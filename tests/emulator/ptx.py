"""Reads the PTX of one kernel into a list of instructions."""

import re
from pathlib import PurePath
from typing import NamedTuple

# An operand is a {vector}, an [address] or a plain name or number.
_OPERAND = re.compile(r"\{([^}]*)\}|\[([^\]]*)\]|([^,\s]+)")
_STATEMENT = re.compile(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)
_LOCATION = re.compile(r"\.loc\s+(\d+)\s+(\d+)\s+\d+.*")
_WITHOUT_RESULT = ("st.", "stmatrix.", "red.", "cp.", "bar", "bra", "wgmma.wait")


class Instruction(NamedTuple):
    opcode: str
    destinations: list[str]
    sources: list[str]  # An address is two of these: a base and an offset.
    guard: str | None
    negated: bool
    label: str | None  # where a branch goes
    line: str  # of the Triton source, as "scan.py:120"


class Module(NamedTuple):
    name: str
    parameters: list[str]
    code: list[Instruction]
    labels: dict[str, int]
    register_types: dict[str, str]  # by name, or by the prefix of a numbered family such as "%rd"

    def register_type(self, operand):
        """The type of a register, or None for any other operand."""
        types = self.register_types
        return types.get(operand) or types.get(operand.rstrip("0123456789"))


def _operands(text):
    """One list of names for each operand."""
    for vector, address, plain in _OPERAND.findall(text):
        if address:
            base, _, offset = address.replace(" ", "").partition("+")
            yield [base, offset or "0"]
        else:
            yield vector.replace(",", " ").split() if vector else plain.split("|")


def _instruction(statement, line):
    negated, guard, opcode, rest = _STATEMENT.fullmatch(statement).groups()
    operands = list(_operands(rest))
    label = operands.pop()[0] if opcode.startswith("bra") else None
    has_result = operands and not opcode.startswith(_WITHOUT_RESULT)
    destinations = operands.pop(0) if has_result else []
    sources = [name for operand in operands for name in operand]
    return Instruction(opcode, destinations, sources, guard, bool(negated), label, line)


def _statements(body):
    """Labels and source locations end with their line, and all else with a semicolon."""
    body = _LOCATION.sub(r".loc \1 \2;", body)
    body = re.sub(r"^\s*([$\w]+):(?!:)", r".label \1;", body, flags=re.MULTILINE)
    # Braces that open or close a scope carry no meaning here.
    return filter(None, (text.lstrip("{} \t\n").rstrip() for text in body.split(";")))


def parse(text):
    files = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', text))
    text = re.sub(r"//.*", "", text)
    name, header, body = re.search(r"\.entry\s+(\w+)([^{]*)\{(.*)", text, re.DOTALL).groups()
    body = re.split(r"^\s*\.(?:file|section)\s", body, maxsplit=1, flags=re.MULTILINE)[0]
    module = Module(name, re.findall(r"\w+_param_\d+", header), [], {}, {})

    line = "unknown"
    for statement in _statements(body):
        if not statement.startswith("."):
            module.code.append(_instruction(statement, line))
            continue
        directive, *words = statement.replace(",", " ").split()
        if directive == ".label":
            module.labels[words[0]] = len(module.code)
        elif directive == ".reg":
            module.register_types.update({word.partition("<")[0]: words[0] for word in words[1:]})
        elif directive == ".loc":
            # Triton's own functions, such as tl.sum, count towards the line that calls them.
            path = PurePath(files[words[0]])
            if words[1] != "0" and path.parent.name != "language":
                line = f"{path.name}:{words[1]}"
        # The compiler may declare local memory that it never uses. Any use is an unknown opcode.
        elif directive not in (".pragma", ".local"):
            raise ValueError(f"{name} has the unknown directive {statement!r}")
    return module


def unit_of(opcode):
    """The part of a multiprocessor that carries out an opcode."""
    name, *parts = opcode.split(".")
    if name == "mma" or "mma_async" in parts:
        return "tensor"
    if name in ("atom", "red"):
        return "atomic"
    if "global" in parts:
        return "global"
    if name in ("mov", "cvta") or any(part.startswith("param") for part in parts):
        return "move"
    if name in ("ld", "st", "ldmatrix", "stmatrix"):
        return "shared"
    if name in ("shfl", "redux", "vote"):
        return "shuffle"
    if name in ("bar", "barrier") and "warp" not in parts:
        return "barrier"
    if name == "bra":
        return "branch"
    if "f64" in parts and name != "selp":
        if name == "cvt":
            return "float64 conversion"
        return "float64 division" if name in ("div", "sqrt", "rcp") else "float64"
    return "arithmetic"
