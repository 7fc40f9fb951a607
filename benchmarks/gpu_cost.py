"""What each public call would cost a GPU, counted without one. It exits with 1 if a count is over its limit.

python -m benchmarks.gpu_cost
"""

from __future__ import annotations

import collections
import copy
import math
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial

import torch

import fjlt_torch as ft
from benchmarks.compiling import compiled, loops, usage
from benchmarks.counting import Cost, Counter, cost_of
from benchmarks.measuring import header, row
from fjlt_kernels.triton import plans
from fjlt_kernels.triton.launch import Launch

ROWS = 100_000
DIM = 128
CARDS = (80, 90)
_over: list[str] = []


def _limited(name: str, value: float, most: float) -> float:
    if value > most:
        _over.append(f"{name} is {value:g}, over its limit of {most:g}")
    return value


def _built(rows: torch.Tensor, metric: str = "l2", bits: int | None = None) -> ft.Index:
    index = ft.Index(rows.shape[1], metric, bits=bits, seed=0)
    index.add(rows)
    return index.build()


def _changed(index: ft.Index, change: Callable[[ft.Index], object]) -> ft.Index:
    twin = copy.deepcopy(index)
    change(twin)
    return twin


def _calls() -> Iterator[tuple[str, Callable[[], object], int, int, tuple[float, float, float]]]:
    """A name, the call, its queries and its k, and the most launches, synchronisations and megabytes."""
    queries, rows = (torch.randn(ROWS + 10_000, 16) @ torch.randn(16, DIM)).tensor_split([10_000])
    index = _built(rows)
    warm = (16, 0, 100)
    changed = (24, 0, 100)
    free = (math.inf,) * 3
    for count, k in ((1, 10), (100, 10), (10_000, 10), (10_000, 100)):
        yield "`search(recall=0.99)`", partial(index.search, queries[:count], k), count, k, warm
    noise = _built(torch.randn(ROWS, DIM))
    yield "the same, on pure noise", partial(noise.search, queries, 100), 10_000, 100, warm
    some = queries[:1000]
    for name, change in {
        "after adding 1 row": lambda index: index.add(queries[0]),
        "after adding 5,000": lambda index: index.add(queries[:5000]),
        "after a removal": lambda index: index.remove(7),
    }.items():
        yield name, partial(_changed(index, change).search, some, 10), 1000, 10, changed
    yield "`search(eps=0)`", partial(index.search, some, 10, eps=0), 1000, 10, (24, 1, math.inf)
    yield (
        "the same, on pure noise",
        partial(noise.search, some, 10, eps=0),
        1000,
        10,
        (24, 1, math.inf),
    )
    seen = torch.randint(ROWS, (1000, 100))
    yield (
        "`exclude=`, 100 ids each",
        partial(index.search, some, 10, exclude=seen),
        1000,
        10,
        changed,
    )
    half = torch.arange(ROWS) % 2 == 0
    yield (
        "`allow=`, half of the ids",
        partial(index.search, some, 10, allow=half, recall=0.99),
        1000,
        10,
        (32, 1, 100),
    )
    yield "`search_radius`", partial(index.search_radius, some, 1.0), 1000, 10, free
    yield (
        "Hamming, 128 bits",
        partial(_built(rows > 0, "hamming").search, some > 0, 10),
        1000,
        10,
        warm,
    )
    yield (
        "a flat index of 4,000 rows",
        partial(_built(rows[:4000]).search, some, 10),
        1000,
        10,
        warm,
    )
    packed = _built(rows, bits=4)
    # Its first search also prepares the table, and every search makes a rotated copy of the queries.
    yield (
        "`bits=4`",
        partial(packed.search, queries, 100),
        10_000,
        100,
        (16, 0, 100 + queries.nbytes / 1e6),
    )
    yield (
        "the same, at `eps=0`",
        partial(packed.search, some, 10, eps=0),
        1000,
        10,
        (24, 1, math.inf),
    )
    packed.add(queries[:2000])
    yield "the same, after adding 2,000", partial(packed.search, some, 10), 1000, 10, changed
    yield "`knn`", partial(ft.knn, some, rows, 10), 1000, 10, (36, 1, 100)


def _rival(count: int, k: int) -> Cost:
    queries, rows = (
        torch.empty(size, DIM, dtype=torch.float16, device="meta") for size in (count, ROWS)
    )
    with Counter() as counter:
        scores = queries @ rows.T
        found = scores.topk(k)
    counter.cost.bytes = scores.nbytes + found.values.nbytes + found.indices.nbytes
    return counter.cost


def searches() -> None:
    header(
        "call",
        "queries",
        "k",
        "launches",
        "synchronisations",
        "MB made",
        "`matmul` + `topk`: launches",
        "MB made",
    )
    for name, call, count, k, (launches, waits, megabytes) in _calls():
        cost = cost_of(call)
        rival = _rival(count, k)
        row(
            name,
            count,
            k,
            _limited(f"launches of {name}", cost.launches, launches),
            _limited(f"synchronisations of {name}", cost.synchronisations, waits),
            _limited(f"megabytes of {name}", cost.bytes / 1e6, megabytes),
            rival.launches,
            rival.bytes / 1e6,
        )


def _main_launch(cost: Cost, name: str) -> Launch:
    named = [each for each in cost.kernels if each.kernel.fn.__name__ == name]
    return named[min(1, len(named) - 1)]


def _multiply_adds(instruction: str) -> int:
    """Those of one warp's tensor-core instruction. Four warps share one of sm_90's."""
    if shape := re.search(r"IGMMA\.(\d+)x(\d+)x(\d+)", instruction):
        return math.prod(map(int, shape.groups())) // 4
    return 16 * 8 * 32 * ("IMMA.16832" in instruction)


def inner_loops() -> None:
    header(
        "inner loop",
        "card",
        "warp instructions a pair",
        "of which on tensor cores",
        "float16 `matmul` on sm_80: MMA alone",
    )
    wide = torch.randn(5000, 768)
    real = cost_of(partial(_built(wide).search, wide[:2000], 10))
    bits = cost_of(partial(_built(wide[:, :256] > 0, "hamming").search, wide[:2000, :256] > 0, 10))
    packed = cost_of(partial(_built(wide, bits=4).search, wide[:2000], 10))
    for name, cost, kernel, depth, products in (
        ("scan, width 768", real, "scan_kernel", 768, 1),
        ("the same, `bits=4`", packed, "scan_kernel", 768, 1),
        ("routing, width 768", real, "route_kernel", 768, 3),
        ("Hamming scan, 256 bits", bits, "scan_kernel", 256, 1),
    ):
        for card in CARDS:
            found = loops(compiled(_main_launch(cost, kernel), card))
            inner = [loop for loop in found if loop.count(r"\bIG?MMA")][-1]
            # The assembler unrolls loops, so a trip's work is read from its products.
            pairs = sum(map(_multiply_adds, inner.instructions)) / (depth * products)
            total = _limited(f"{name} on sm_{card}", len(inner.instructions) / pairs, 3)
            row(name, f"sm_{card}", total, inner.count(r"\bIG?MMA") / pairs, depth / (16 * 8 * 16))


def _bank_conflicts(layer: ft.FJLT) -> float:
    """The mean, over a warp's gathers, of the most different addresses in one bank."""
    drawn = layer._columns, layer._values, layer.in_features
    columns = (plans.scheduled(*drawn) or plans.scheduled(*drawn))[0]
    gathers = columns.transpose(1, 2).reshape(-1, plans.BANKS).tolist()
    ways = [
        max(collections.Counter(at % plans.BANKS for at in set(lanes)).values())
        for lanes in gathers
    ]
    return sum(ways) / len(ways)


def projections() -> None:
    header(
        "FJLT",
        "dtype",
        *(f"warp instructions a row, sm_{card}" for card in CARDS),
        "registers",
        "bank conflicts",
        "launches: forward, adjoint",
        "from 512 rows",
    )
    for width, outputs in ((1024, 256), (4096, 512), (16_384, 1024)):
        layer = ft.FJLT(width, outputs, seed=0)
        conflicts = _limited(f"bank conflicts at {width}", _bank_conflicts(layer), 1.6)
        for dtype in (torch.float32, torch.float16):
            x, y = (torch.zeros(512, size, dtype=dtype) for size in (width, outputs))
            calls = [partial(layer, x[:500]), partial(layer.adjoint, y[:500]), partial(layer, x)]
            forward, adjoint, large = [[cost_of(call) for call in calls] for _ in range(3)][-1]
            launch = forward.kernels[0]
            kernels = [compiled(launch, card) for card in CARDS]
            # The limit is 4,500 at 4,096 → 512, and elsewhere in proportion to the larger side's growth.
            most = 4500 * max(width / 4096, outputs / 512)
            counts = [
                len(loops(kernel)[-1].instructions) * launch.arguments["num_warps"]
                for kernel in kernels
            ]
            _limited(f"instructions at {width} in {dtype}", max(counts), most)
            _limited(
                f"launches at {width}", max(forward.launches, adjoint.launches, large.launches), 1
            )
            row(
                f"{width:,} → {outputs:,}",
                str(dtype).removeprefix("torch."),
                *counts,
                usage(kernels[0])["REG"],
                conflicts,
                f"{forward.launches}, {adjoint.launches}",
                "fused" if large.kernels else "dense product",
            )


def main() -> int:
    torch.manual_seed(0)
    searches()
    inner_loops()
    projections()
    print(*_over, sep="\n")
    return bool(_over)


if __name__ == "__main__":
    sys.exit(main())
