"""The papers' indexes at eps = 1: the rows that a query examines, and speed beside brute force."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, load, race, row, timed, times
from fjlt_torch._index.inputs import pack_bits, unpack_bits

_EPS = 1.0
_KINDS = {
    "PoissonIndex": (ft.PoissonIndex, "l2"),
    "CubeIndex": (ft.CubeIndex, "l2"),
    "CubeIndex, l1": (partial(ft.CubeIndex, metric="l1"), "l1"),
    "TraceIndex": (ft.TraceIndex, "hamming"),
}


def planted(metric: str, count: int, asked: int, share: float = 1 / 3) -> tuple[Tensor, Tensor]:
    """Random rows, and queries that are this share of their usual distance from one of them.

    The nearest of the other rows is at about 0.7 of the usual distance, so just past 1 + eps times that.
    """
    chosen = torch.randint(count, (asked,))
    if metric == "hamming":
        rows = torch.randint(2, (count, 256), dtype=torch.bool)
        return rows, rows[chosen] ^ (torch.rand(asked, 256).argsort(1) < 128 * share)
    rows = torch.randn(count, 128)
    return rows, rows[chosen] + share * math.sqrt(2) * torch.randn(asked, 128)


def _brute_force(rows: Tensor, metric: str) -> Callable[[Tensor], Tensor]:
    """The least distance of each query, by faiss's flat index of the metric on a CPU."""
    if rows.is_cuda:
        power = {"l2": 2.0, "l1": 1.0, "hamming": 2.0}[metric]
        floats = rows.float()
        squared = 2 if metric == "hamming" else 1
        return lambda q: (
            torch.cat([torch.cdist(part.float(), floats, power).amin(1) for part in q.split(256)])
            ** squared
        )
    import faiss

    def as_array(some: Tensor) -> Any:
        return (pack_bits(some) if metric == "hamming" else some).numpy()

    if metric == "hamming":
        flat = faiss.IndexBinaryFlat(rows.shape[1])
    else:
        flat = faiss.IndexFlat(
            rows.shape[1], faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_L1
        )
    flat.add(as_array(rows))
    return lambda q: (
        torch.from_numpy(flat.search(as_array(q), 1)[0][:, 0]) ** (0.5 if metric == "l2" else 1)
    )


def _measure(name: str, data: str, rows: Tensor, queries: Tensor) -> float:
    """Prints one line, and returns the rows that a query examines."""
    make, metric = _KINDS[name]
    index = make(rows.shape[1], _EPS, seed=0, device=rows.device)
    index.add(rows)
    steps, building = timed(partial(index.explain, queries), rows.device)
    brute_force = _brute_force(rows, metric)
    some = queries[: 100 if metric == "l1" else 500]
    failed = index.search(some).distances[:, 0] > (1 + _EPS) * brute_force(some) * (1 + 1e-4)
    took = race(
        {"ours": partial(index.search, queries), "brute": partial(brute_force, some)},
        rows.device,
        3,
        False,
    )
    each = took["ours"] / len(queries)
    examined = float(steps.examined.sum(1).double().mean())
    scanned = float((steps.outcome == 2).any(1).double().mean())
    size = index._state.tables.nbytes / 1e6
    failures = float(failed.double().mean())
    row(
        name,
        data,
        len(rows),
        building,
        size,
        failures,
        examined,
        scanned,
        1e6 * each,
        times(took["brute"] / len(some) / each),
    )
    return examined


def papers(device: torch.device, *sets: str) -> None:
    """`sets` may name indexes, numbers of planted rows, and `real`."""
    header(
        "index",
        "data",
        "rows",
        "first batch, s",
        "tables, MB",
        "failures",
        "rows examined",
        "share that scans",
        "µs a query",
        "against brute force",
    )
    powers = {}
    for name in [name for name in _KINDS if name in sets] or _KINDS:
        metric = _KINDS[name][1]
        sizes = [int(size) for size in sets if size.isdigit()] if sets else [10**4, 200_000, 10**6]
        examined = [
            _measure(name, "planted", *(part.to(device) for part in planted(metric, size, 2000)))
            for size in sizes
        ]
        if len(sizes) > 1:
            powers[name] = math.log(examined[-1] / examined[0]) / math.log(sizes[-1] / sizes[0])
        if not sets or "real" in sets:
            data = "orb" if metric == "hamming" else "sift"
            rows, queries = load(data, device)
            parts = (rows[:200_000], queries[: 200 if metric == "l1" else 2000])
            _measure(
                name, data, *(unpack_bits(part).bool() if data == "orb" else part for part in parts)
            )
    header("index", "the power of n in the rows examined")
    for name, power in powers.items():
        row(name, power)
