"""Compiles every launch that the library makes, for every card, and weighs the results.

    python -m tests.kernels.triton_matrix [--sample] [--cards 80 gfx942]

The launches are recorded from the workloads below, on the meta device, so no list of kernels is kept by hand.
It needs no GPU.
"""

import argparse
import contextlib
import re
import sys
from concurrent.futures import ProcessPoolExecutor

import torch
import triton
from triton.runtime.jit import JITFunction

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels.triton.launch import record
from fjlt_torch._index.ivf.kmeans import as_centres
from tests.kernels.compiling import compiled, source_of, usage

# The shared memory that one block may use, in KiB.
CARDS = {75: 64, 80: 163, 86: 99, 90: 227, 100: 227, 120: 99, "gfx942": 64}
# Triton 3.4 makes some kernels of a search spill a few registers. Later versions may spill none.
MOST_SPILT_BYTES = 128 if triton.__version__.startswith("3.4.") else 0
FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
WHOLE, BYTE = torch.int32, torch.uint8


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def transforms(sample):
    for dtype in FLOATS[:1] if sample else FLOATS:
        for bits in (10, 22) if sample else range(31):
            ft.hadamard(empty(3, 2**bits, dtype=dtype))
        for order in (12, 20, 28):
            ft.hadamard(empty(3, order * 64, dtype=dtype))
        for width in (192, 3584) if sample else (1, 3, 16, 192, 1024, 3584, 8191, 16_000, 2**24):
            layer = ft.Rotation(width, seed=0, device="meta")
            layer.adjoint(layer(empty(70, width, dtype=dtype)))
        widths = [2**bits for bits in range(15)] + [3, 100, 1000, 3000, 5000, 10**5 + 1]
        shapes = [(width, min(width, 256)) for width in widths] + [(4096, 512), (16_384, 1024)]
        for width, outputs in ((1024, 256), (4096, 512), (10**5 + 1, 256)) if sample else shapes:
            for family in (ft.FJLT,) if sample else (ft.FJLT, ft.SRHT):
                layer = family(width, outputs, seed=0, device="meta")
                layer.adjoint(layer(empty(2000, width, dtype=dtype)))
    for dtype, width, outputs in ((torch.float16, 16_384, 1024), (torch.bfloat16, 12_000, 4096)):
        layer = ft.FJLT(width, outputs, seed=0, device="meta")
        layer.adjoint(layer(empty(2000, width, dtype=dtype)))
    longs = [empty(size, dtype=torch.int64) for size in (5, 99, 9)]
    kernels.scatter(empty(99), *longs, 64)
    for entries in () if sample else (2, 3, 8, 13, 100):
        ft.FJLT(8192, 250, density=entries / 8192, seed=0, device="meta")(empty(9, 8192))


def table_for(metric, width, lists):
    count = 9
    if metric == "hamming":
        table = kernels.Table("binary", empty(25, width, 64, dtype=BYTE), empty(1600, dtype=WHOLE))
        centres = kernels.Centres(empty(count, width, dtype=BYTE), None, None)
    else:
        signs = empty(*kernels.rotation_shape(width), dtype=BYTE)
        rotation = kernels.Preconditioner(empty(width), 1.0, metric == "cosine", width, signs)
        slots = empty(1600, dtype=WHOLE)
        owners = (
            {"centres": empty(count, width), "owners": empty(1600, dtype=WHOLE)} if lists else {}
        )
        coded = kernels.quantise(empty(1600, width), slots, **owners)
        table = kernels.Table(
            "int8",
            slots=slots,
            for_rows=rotation,
            for_queries=rotation,
            for_estimates=rotation,
            **coded._asdict(),
        )
        centres = as_centres(empty(count, width))
        for barred in (None, empty(50, dtype=WHOLE)):
            kernels.assign(empty(50, width), centres, barred)
        for precise in (False, True):
            basis = rotation._replace(
                basis=empty(4, width, 16), width=64, tail=0.5 * precise, precise=precise
            )
            kernels.precondition(empty(50, width), basis)
    sizes = (
        empty(size, dtype=WHOLE) for size in (2 * count + 1, 160 * (metric != "hamming"), count)
    )
    return table._replace(
        lists=kernels.InvertedLists(centres, *sizes, empty(count), empty(count)) if lists else None
    )


def searches(sample):
    exact = kernels.Bounded(rank=10, first_rows=72)
    by_rule = kernels.Estimated(10, 72, 3.0, kernels.Probes(reach=1.0))
    for metric in ("l2", "hamming", "ip", "cosine"):
        dtype = BYTE if metric == "hamming" else torch.float32
        for lists, count, filtered in [(True, 5000, False), (True, 3, True), (False, 5000, True)]:
            width = 784 if metric != "hamming" else 32
            queries, table = empty(count, width, dtype=dtype), table_for(metric, width, lists)
            expiry = empty(99, dtype=WHOLE) if filtered else None
            rows = kernels.Rows(
                empty(99, width, dtype=dtype), empty(99, dtype=torch.int64), metric, expiry
            )
            filter = kernels.Filter(
                empty(count, 9, dtype=torch.bool), lists, empty(count, 7, dtype=torch.int64)
            )
            filter = filter if filtered else None
            known = kernels.search(queries, rows, table, by_rule, 10, filter=filter)[0]
            kernels.search(
                queries, rows, table, exact._replace(rank=0), 10, filter=filter, known=known
            )
            if lists:
                kernels.probe_units(queries, rows, table, by_rule, filter=filter)

    for metric, bits in (("l2", 4), ("ip", 2), ("l2", 8), ("l2", 2), ("l2", 1)):
        codebook = kernels.Codebook(empty(9, 784), bits)
        packed = empty(99, kernels.code_words(784, bits) + kernels.TRAILER, dtype=WHOLE)
        rows = kernels.Rows(packed, empty(99, dtype=torch.int64), metric, codebook=codebook)
        table = table_for(metric, 784, True)
        lists = table.lists._replace(homes=empty(0, dtype=WHOLE))
        table = table._replace(codec="packed", stats=None, centre_dots=None, lists=lists)
        kernels.search(empty(5000, 784), rows, table, by_rule, 10)
        kernels.decode(packed, codebook)
        # On the meta device it stops where it would read the results.
        with contextlib.suppress(NotImplementedError):
            intervals = kernels.Intervals(2.0, 1.0, 0.1)
            kernels.shortlist(empty(5000, 784), rows, table, by_rule, intervals, empty(5000))

    for metric, dtype, count, size, width in (
        ("l2", torch.float32, 999, 10**5, 384),
        ("cosine", torch.float32, 999, 10**5, 384),
        ("ip", torch.float16, 9, 9000, 100),
        ("l2", BYTE, 999, 9000, 128),
        ("cosine", torch.bfloat16, 9, 999, 37),
        ("l2", torch.float32, 999, 999, 100),
        ("l2", torch.float32, 999, 10**5, 100),
        ("ip", torch.float16, 999, 10**5, 128),
        ("cosine", torch.float32, 999, 999, 100),
    ):
        rows = kernels.Rows(empty(size, width, dtype=dtype), empty(size, dtype=torch.int64), metric)
        kernels.brute_force(empty(count, width), rows, range(size), 10)

    for dtype, dim in (torch.float32, 3), (torch.float64, 6), (torch.float32, 16):
        points, names = empty(9999, dim, dtype=dtype), empty(9999, dtype=torch.int64)
        rows, tree = kernels.Rows(points, names, "l2"), kernels.tree_of(points, names.int(), names)
        kernels.search_tree(points, rows, tree, 16)
        kernels.range_search_tree(points, rows, tree, 1.0)
        kernels.farthest_points(
            points, kernels.Sampling(names[:3], names[:2], names[:3], 9000, 2, 4)
        )

    spans, chosen = empty(99, 2, dtype=WHOLE), empty(5, 20, dtype=WHOLE)
    kernels.set_estimates(empty(5, 70, 32), empty(999, dtype=WHOLE), spans)
    for metric, dtype, dim in (
        ("ip", torch.float32, 128),
        ("cosine", torch.float16, 100),
        ("l2", BYTE, 3),
    ):
        rows = kernels.Rows(empty(999, dim, dtype=dtype), empty(999, dtype=torch.int64), metric)
        kernels.set_distances(empty(5, 32, dim), empty(5, dtype=WHOLE), rows, spans, chosen)

    longs = [empty(*shape, dtype=torch.int64) for shape in ((9, 5), (9, 999), (7,), (7,), (9,))]
    kernels.look_up(empty(7, 32, dtype=BYTE), kernels.BandTable(*longs[:2], 23), *longs[2:], 72)

    measured = [
        (m, torch.float32, d)
        for m in ("l2", "cosine", "ip")
        for d in (*FLOATS[:3], BYTE, torch.int8)
    ]
    measured += [("l1", torch.float32, torch.float32)]
    measured += [(metric, BYTE, BYTE) for metric in ("hamming", "l1", "unequal")]
    for width in (784,) if sample else (1, 100, 784):
        for metric, asked, stored in measured[::4] if sample else measured:
            rows = kernels.Rows(
                empty(99, width, dtype=stored), empty(99, dtype=torch.int64), metric
            )
            kernels.rescore(empty(5, width, dtype=asked), rows, empty(5, 30, dtype=WHOLE), 9)


def configurations(card, sample):
    with record(card if isinstance(card, int) else 94) as launches, ft.use_backend("triton"):
        transforms(sample)
        searches(sample)
    defined = {
        value
        for name, module in list(sys.modules.items())
        if name.startswith("fjlt_kernels.triton")
        for value in vars(module).values()
        if isinstance(value, JITFunction) and value.fn.__name__.endswith("_kernel")
    }
    defined = {each for each in defined if card == 90 or not each.fn.__name__.startswith("half_")}
    launched = {launch.kernel for launch in launches}
    assert launched == defined, (
        f"no workload launches, or a name lacks _kernel: {launched ^ defined}"
    )
    found = list({source_of(launch).hash(): launch for launch in launches}.values())
    if card == 75:  # It has no use for brute force, since Triton leaves its tensor cores idle.
        found = [each for each in found if each.kernel.fn.__name__ != "product_kernel"]
    if not sample:
        return found
    # One configuration of each kernel, and another for each card.
    each = (
        [launch for launch in found if launch.kernel is kernel]
        for kernel in dict.fromkeys(launch.kernel for launch in found)
    )
    return [own[list(CARDS).index(card) * 5 % len(own)] for own in each]


def weigh(card, sample, only):
    """Yields (kernel, configuration, registers, shared bytes, faults)."""
    nvidia = isinstance(card, int)
    for launch in configurations(card, sample):
        source = source_of(launch)
        if only not in source.name:
            continue
        label = f"{next(iter(source.signature.values()))} {list(source.constants.values())}"
        try:
            kernel = compiled(launch, card)
        except Exception as error:
            yield source.name, label, 0, 0, [f"does not compile: {error.__cause__ or error}"]
            continue
        used = usage(kernel) if nvidia else {"REG": 0, "STACK": 0, "LOCAL": 0}
        ptx = kernel.asm["ptx"] if nvidia else ""
        needs_cores = source.name in ("scan_kernel", "route_kernel") and nvidia and card >= 80
        spilt = used["STACK"] + used["LOCAL"]
        checks = {
            f"spills {spilt} bytes": spilt > MOST_SPILT_BYTES,
            "needs too much shared memory": kernel.metadata.shared > CARDS[card] << 10,
            "uses TF32": re.search(r"mma\S*tf32", ptx),
            "uses no int8 tensor cores": needs_cores and not re.search(r"mma\S*[.:][si]8", ptx),
        }
        faults = [fault for fault, found in checks.items() if found]
        yield source.name, label, used["REG"], kernel.metadata.shared, faults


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
