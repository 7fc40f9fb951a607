"""How near the machine's limit the kernels run, and what more rows or more ranks do."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import (
    Truth,
    header,
    load,
    peak_memory,
    race,
    row,
    timed,
    times,
)

_CPU = torch.device("cpu")


def instructions(device: torch.device) -> None:
    """Each instruction set, forced. The scan's rate is that of an exact search, as if it read every list."""
    from fjlt_kernels import cpu

    rows, queries = load("wordnet", _CPU)
    index = ft.Index(384, seed=0)
    x = torch.randn(2000, 1024)
    layer = ft.FJLT(1024, 256, seed=0)
    index.add(rows)
    index.build()
    works = {
        "peak": partial(cpu.peak, steps=10**6),
        "scan": partial(index.search, queries[:480], 10, eps=0),
        "search": partial(index.search, queries, 10),
        "layer": partial(layer, x),
        "hadamard": partial(ft.hadamard, x),
        "copy": x.clone,
    }

    def forced(name: str, work: Callable[[], object]) -> object:
        with cpu.use_instruction_set(name):
            return work()

    names = cpu.INSTRUCTION_SETS
    took = race(
        {(n, w): partial(forced, n, work) for n in names for w, work in works.items()}, _CPU, 5
    )
    columns = "int8 peak, G/s", "scan / peak", "wordnet at 0.99, queries/s", "FJLT 1,024 → 256, ms"
    header("instructions", *columns, "hadamard against a copy")
    for name in names:
        peak = forced(name, works["peak"]) / took[name, "peak"]
        share = 480 * len(rows) * index.stats().code_width / took[name, "scan"] / peak
        speed = len(queries) / took[name, "search"]
        copy = took[name, "copy"] / took[name, "hadamard"]
        row(
            name,
            peak / 1e9,
            "–" if name == "portable" else f"{share:.0%}",
            speed,
            1e3 * took[name, "layer"],
            times(copy),
        )


def blended(rows: Tensor, count: int) -> Tensor:
    """More rows than the data has: each lies between two real ones, a quarter of the way or more."""
    out = rows.new_empty((count, rows.shape[1]))
    for part in out.split(100_000):
        first, second = (rows[torch.randint(len(rows), (len(part),))] for _ in range(2))
        torch.lerp(first, second, 0.25 + 0.25 * torch.rand_like(first[:, :1]), out=part)
    return out


def growth(device: torch.device, largest: str = "5000000") -> None:
    real = load("sift", device)[0]
    queries = blended(real, 2000)
    searches = {}
    header(
        "rows",
        "build, s",
        "memory, MB",
        "peak in build, MB",
        "in search, MB",
        "recall",
        "mapped load, s",
    )
    for count in (int(largest) // 100, int(largest) // 10, int(largest)):
        rows = blended(real, count)
        index = ft.Index(128, seed=0, device=device)

        def build(rows: Tensor = rows, index: ft.Index = index) -> None:
            index.add(rows)
            index.build()

        (_, took), peak = peak_memory(partial(timed, build, device), device)
        searches[count] = partial(index.search, queries, 10, recall=0.95)
        found, working = peak_memory(searches[count], device)
        recall = Truth(rows, queries[:500], 10).recall(found.ids[:500])
        with tempfile.TemporaryDirectory() as folder:
            index.save(Path(folder, "index"))
            loading = race({"load": partial(ft.load, Path(folder, "index"), mmap=True)}, _CPU, 3)[
                "load"
            ]
        row(
            count,
            took,
            index.stats().total_bytes / 1e6,
            peak / 1e6,
            working / 1e6,
            f"{recall:.4f}",
            loading,
        )
    header("rows", "µs a query at recall 0.95")
    for count, took in race(searches, device).items():
        row(count, 1e6 * took / len(queries))


def _rank(rank: int, folder: str) -> None:
    """One thread a rank, so that two ranks have twice the hardware, as two devices would."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.manual_seed(0)
    rows, queries = blended(load("sift", _CPU)[0], 1_002_000).split(1_000_000)
    alone = dist.new_group([0])
    both = ft.distributed.ShardedIndex(128, seed=0)
    works = {}
    both.add(rows[rank::2], range(rank, len(rows), 2))
    both.build()
    if rank == 0:
        one = ft.distributed.ShardedIndex(128, group=alone, seed=0)
        one.add(rows)
        one.build()

    def on_one(**promise: float) -> None:
        if rank == 0:
            one.search(queries, 10, **promise)
        dist.barrier()

    promises = {"recall=0.99": {"recall": 0.99}, "eps=0": {"eps": 0}}
    found = {
        name: both.search(queries[rank::2], 10, **promise) for name, promise in promises.items()
    }
    for name, promise in promises.items():
        works[name, 1] = partial(on_one, **promise)
        works[name, 2] = partial(both.search, queries[rank::2], 10, **promise)
        works[name, 1]()
    took = race(works, _CPU, 3, False)
    if rank == 0:
        truth = Truth(rows, queries[:1000:2], 10)
        header("a million rows", "recall on two ranks", "one rank, queries/s", "two ranks", "ratio")
        for name in promises:
            speeds = [len(queries) / took[name, ranks] for ranks in (1, 2)]
            row(
                name,
                f"{truth.recall(found[name].ids[:500]):.4f}",
                *speeds,
                times(speeds[1] / speeds[0]),
            )
    dist.destroy_process_group()


def sharded(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (folder,), 2)
