"""Gives every operand of a kernel a numbered register, and traces where its pointers go."""

import collections
import itertools

# The machine fills these in. They are in the order of `Special` in `machine/launch.cpp`.
SPECIAL = ["%tid.x", "%laneid", "%ctaid.x"]
PROGRAM_COUNT = "%nctaid.x"
_ZEROS = {"global_smem", "_"}  # the start of shared memory, and a result that is discarded


def _names(instruction):
    return [*instruction.sources, *filter(None, [instruction.guard]), *instruction.destinations]


def literal_bits(operand):
    if operand in _ZEROS:
        return 0
    if operand[:2] in ("0f", "0d"):
        return int(operand[2:], 16)
    return int(operand.removesuffix("U"), 0) % 2**64


def _last_uses_within_a_block(module):
    """Finds the registers that get their value and are last used between two jumps."""
    targets = {module.labels[each.label] for each in module.code if each.label}
    block, home, last = 0, {}, {}
    for at, instruction in enumerate(module.code):
        block += at in targets
        overwrites = not instruction.guard and not instruction.opcode.startswith("wgmma")
        for name in _names(instruction):
            is_fresh = overwrites and name not in instruction.sources
            if home.setdefault(name, block if is_fresh else None) != block:
                home[name] = None
            last[name] = at
        block += instruction.label is not None
    return {name: at for name, at in last.items() if home[name] is not None}


def number(module):
    """Returns the operands that never change, which come first, and the number of every operand.

    PTX has a new name for nearly every result. Short-lived ones share numbers here, or else the
    registers of a large kernel would not fit in the processor's cache.
    """
    used = dict.fromkeys(name for instruction in module.code for name in _names(instruction))
    fixed = (name for name in used if not module.register_type(name))
    constants = list(dict.fromkeys([*SPECIAL, *fixed]))
    numbers = {name: i for i, name in enumerate(constants)}
    fresh, free = itertools.count(len(constants)), []
    last_use = _last_uses_within_a_block(module)
    for at, instruction in enumerate(module.code):
        names = dict.fromkeys(_names(instruction))
        for name in names:
            if name not in numbers:
                numbers[name] = free.pop() if free and name in last_use else next(fresh)
        free += [numbers[n] for n in names if last_use.get(n) == at and module.register_type(n)]
    return constants, numbers


def written_parameters(module):
    """The parameters from which the address of a store or an atomic can derive.

    No race can involve the other tensors, so the machine keeps no history of their reads.
    """
    derives_from, pending = collections.defaultdict(set), set()
    for instruction in module.code:
        name, *parts = instruction.opcode.split(".")
        if "global" in parts:
            if name in ("st", "atom", "red"):
                pending.add(instruction.sources[0])
        elif name in ("st", "stmatrix"):  # Pointers change their layout by way of shared memory.
            derives_from["shared memory"].update(instruction.sources[2:])
        elif name != "setp":
            loads = name == "ldmatrix" or (name == "ld" and not parts[0].startswith("param"))
            for destination in instruction.destinations:
                derives_from[destination].update(
                    ["shared memory"] if loads else instruction.sources
                )
    reached = set()
    while pending:
        reached |= pending
        pending = {source for name in pending for source in derives_from[name]} - reached
    return reached.intersection(module.parameters)
