"""Compiles every launch that the library makes, for every card, and weighs the results.

    python tests/kernels/triton_matrix.py [--sample] [--cards 80 gfx942]

The launches are recorded from the workloads below, on the meta device, so no list of kernels is kept by hand.
It needs no GPU, and must run outside Triton's interpreter.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

import fjlt_torch as ft
from fjlt_kernels import _triton, run, tables
from fjlt_kernels.triton.launch import record

# The shared memory that one block may use, in KiB.
CARDS = {75: 64, 80: 163, 86: 99, 90: 227, 100: 227, 120: 99, "gfx942": 64}
FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def transforms(sample):
    for dtype in FLOATS[:1] if sample else FLOATS:
        for bits in (10, 22) if sample else range(31):
            ft.hadamard(empty(3, 2**bits, dtype=dtype))
        widths = [2**bits for bits in range(15)] + [3, 100, 1000, 3000, 5000, 10**5 + 1]
        for width in (1024, 8192, 10**5 + 1) if sample else widths:
            for family in (ft.FJLT,) if sample else (ft.FJLT, ft.SRHT):
                layer = family(width, min(width, 256), seed=0, device="meta")
                layer.adjoint(layer(empty(2000, width, dtype=dtype)))
    for entries in () if sample else (2, 3, 8, 13, 100):
        ft.FJLT(8192, 250, density=entries / 8192, seed=0, device="meta")(empty(9, 8192))


def searches(sample):
    whole, byte = torch.int32, torch.uint8
    codes, stats = run("quantise", empty(1600, 784), empty(9, 784), empty(100, dtype=whole))
    run("reduce", empty(50, 784), empty(784), empty(16, 784, 16), 1.0, 0.0, 0.4)
    centres = tables.Centres(empty(9, 784), codes[:1], stats[:1])
    sizes = empty(1600, dtype=whole), empty(10, dtype=whole), empty(9, dtype=whole), empty(9)
    plan = tables.Plan(10, 30, 72, 2, 0.1, 1.0, 4.0, 3.0, 1.0)
    run("probe", empty(50, 784), centres, tables.Table(codes, stats, *sizes, 20), plan, None)

    measured = [(m, torch.float32, d) for m in tables.METRICS[:3] for d in (*FLOATS[:3], byte)]
    measured += [("l1", torch.float32, torch.float32)]
    measured += [(metric, byte, byte) for metric in tables.METRICS[3:]]
    for width in (784,) if sample else (1, 100, 784):
        for metric, asked, stored in measured[::4] if sample else measured:
            rows = empty(99, width, dtype=stored), empty(99, dtype=torch.int64)
            run(
                "rescore", empty(5, width, dtype=asked), *rows, empty(5, 30, dtype=whole), metric, 9
            )
        table = tables.CodeTable(empty(25, width, 64, dtype=byte), *sizes[:2], 20)
        for kind in tables.CODES:
            where = empty(5, 3, dtype=whole), empty(5, dtype=whole)
            run("code_probe", empty(5, width, dtype=byte), table, *where, 10, kind, False)


def source_of(launch):
    """What Triton's own launcher would compile: it specialises on 1 and on multiples of 16."""
    signature, constants, attributes = {}, {}, {}
    for i, parameter in enumerate(launch.kernel.params):
        value = launch.options[parameter.name] if parameter.is_constexpr else launch.arguments[i]
        special = isinstance(value, int) and not parameter.do_not_specialize
        if parameter.is_constexpr or (special and value == 1):
            signature[parameter.name], constants[parameter.name] = "constexpr", value
            continue
        signature[parameter.name] = mangle_type(value)
        if isinstance(value, torch.Tensor) or (special and value % 16 == 0):
            attributes[(i,)] = [["tt.divisibility", 16]]
    return ASTSource(launch.kernel, signature, constants, attributes)


def configurations(card, sample):
    with record(card if isinstance(card, int) else 94) as launches, ft.use_backend("triton"):
        transforms(sample)
        searches(sample)
    kernels = {
        value
        for name, module in list(sys.modules.items())
        if name.startswith(_triton.__name__)
        for value in vars(module).values()
        if isinstance(value, JITFunction) and value.fn.__name__.endswith("_kernel")
    }
    launched = {launch.kernel for launch in launches}
    assert launched == kernels, (
        f"no workload launches, or a name lacks _kernel: {launched ^ kernels}"
    )
    sources = ((source_of(launch), launch.options) for launch in launches)
    found = list({source.hash(): (source, options) for source, options in sources}.values())
    if not sample:
        return found
    # One configuration of each kernel, and another for each card.
    each = (
        [pair for pair in found if pair[0].fn is kernel]
        for kernel in dict.fromkeys(s.fn for s, _ in found)
    )
    return [own[list(CARDS).index(card) % len(own)] for own in each]


def usage(cubin):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}


def weigh(card, sample, only):
    """Yields (kernel, configuration, registers, shared bytes, faults)."""
    nvidia = isinstance(card, int)
    target = GPUTarget("cuda", card, 32) if nvidia else GPUTarget("hip", card, 64)
    for source, options in configurations(card, sample):
        if only not in source.name:
            continue
        tuning = {name: options[name] for name in ("num_warps", "num_stages", "enable_fp_fusion")}
        tuning |= {"maxnreg": options["maxnreg"]} if nvidia else {}
        label = f"{next(iter(source.signature.values()))} {list(source.constants.values())}"
        try:
            compiled = triton.compile(source, target=target, options=tuning)
        except Exception as error:
            yield source.name, label, 0, 0, [f"does not compile: {error}"]
            continue
        used = usage(compiled.asm["cubin"]) if nvidia else {"REG": 0, "STACK": 0, "LOCAL": 0}
        ptx = compiled.asm["ptx"] if nvidia else ""
        needs_cores = source.name == "scan_kernel" and nvidia and card >= 80
        checks = {
            f"spills {used['STACK'] + used['LOCAL']} bytes": used["STACK"] + used["LOCAL"],
            "needs too much shared memory": compiled.metadata.shared > CARDS[card] << 10,
            "uses TF32": re.search(r"mma\S*tf32", ptx),
            "uses no int8 tensor cores": needs_cores and not re.search(r"mma\S*[.:][si]8", ptx),
        }
        faults = [fault for fault, found in checks.items() if found]
        yield source.name, label, used["REG"], compiled.metadata.shared, faults


def weigh_all(job):
    return list(weigh(*job))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true", help="one configuration a kernel and card")
    parser.add_argument("--cards", nargs="+", default=list(map(str, CARDS)))
    parser.add_argument("--only", default="", help="part of a kernel's name")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    cards = [int(card) if card.isdigit() else card for card in given.cards]
    jobs, failed = [(card, given.sample, given.only) for card in cards], False
    print(
        f"Triton {triton.__version__}\n| card | kernel | configurations | registers | shared KiB |"
    )
    with ProcessPoolExecutor(given.jobs) as pool:
        for card, results in zip(cards, pool.map(weigh_all, jobs), strict=True):
            for name in dict.fromkeys(result[0] for result in results):
                own = [result for result in results if result[0] == name]
                most = max(r[2] for r in own), max(r[3] for r in own) / 1024
                print(f"| {card} | {name} | {len(own)} | {most[0]} | {most[1]:g} |", flush=True)
            for name, label, _, _, faults in results:
                for fault in faults:
                    failed = True
                    print(f"FAULT {card} {name} {label} {fault}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
