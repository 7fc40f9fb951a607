"""The papers' indexes: the rows that a query examines, and their speed beside brute force and `Index`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, load, race, row, timed, times
from fjlt_torch._convert.inputs import pack_bits, unpack_bits

_EPSILONS = (1.0, 0.25)
_SIZES = (10_000, 100_000)
_QUERIES = 500
_KINDS = {
    "PoissonIndex": (ft.PoissonIndex, "l2"),
    "CubeIndex": (ft.CubeIndex, "l2"),
    "CubeIndex, l1": (partial(ft.CubeIndex, metric="l1"), "l1"),
    "TraceIndex": (ft.TraceIndex, "hamming"),
}


def planted(metric: str, count: int, asked: int, share: float = 1 / 3) -> tuple[Tensor, Tensor]:
    """Random rows, and queries that are this share of their usual distance from one of them.

    The nearest of the other rows is at about 0.7 of the usual distance, so just past twice that.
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


def _measure(name: str, data: str, eps: float, rows: Tensor, queries: Tensor) -> float:
    """Prints one line, and returns the rows that a query examines."""
    make, metric = _KINDS[name]
    index = make(rows.shape[1], eps, seed=0, device=rows.device)
    index.add(rows)
    steps, building = timed(partial(index.explain, queries), rows.device)
    brute_force = _brute_force(rows, metric)
    failed = index.search(queries).distances[:, 0] > (1 + eps) * brute_force(queries) * (1 + 1e-4)
    works = {"ours": partial(index.search, queries), "brute": partial(brute_force, queries)}
    if metric != "l1":
        general = ft.Index(rows.shape[1], metric, seed=0, device=rows.device)
        general.add(rows)
        works["Index"] = partial(general.build().search, queries, 1, eps=eps)
    took = race(works, rows.device, 3, False)
    examined = float(steps.examined.sum(1).double().mean())
    row(
        name,
        data,
        eps,
        len(rows),
        building,
        index._tables.nbytes / 1e6,
        float(failed.double().mean()),
        examined,
        float((steps.outcome == 2).any(1).double().mean()),
        1e6 * took["ours"] / len(queries),
        times(took["brute"] / took["ours"]),
        times(took["Index"] / took["ours"]) if "Index" in took else "",
    )
    return examined


def papers(device: torch.device, *sets: str) -> None:
    """`sets` may name indexes, numbers of planted rows, and `real`."""
    header(
        "index",
        "data",
        "eps",
        "rows",
        "first batch, s",
        "tables, MB",
        "failures",
        "rows examined",
        "share that scans",
        "µs per query",
        "against brute force",
        "against `Index`",
    )
    powers: dict[str, list[float]] = {}
    amounts = [each for each in sets if each not in _KINDS]
    sizes = [int(size) for size in amounts if size.isdigit()] if amounts else _SIZES
    for name, eps in itertools.product([n for n in _KINDS if n in sets] or _KINDS, _EPSILONS):
        metric = _KINDS[name][1]
        asked = _QUERIES // 5 if metric == "l1" else _QUERIES
        examined = [
            _measure(name, "planted", eps, *(x.to(device) for x in planted(metric, size, asked)))
            for size in sizes
        ]
        if len(sizes) > 1:
            power = math.log(examined[-1] / examined[0]) / math.log(sizes[-1] / sizes[0])
            powers.setdefault(name, []).append(power)
        if not amounts or "real" in amounts:
            data = "orb" if metric == "hamming" else "sift"
            rows, queries = load(data, device)
            parts = (rows[: _SIZES[-1]], queries[:asked])
            _measure(
                name, data, eps, *(unpack_bits(x).bool() if data == "orb" else x for x in parts)
            )
    header("the power of n in the rows examined", *(f"eps={eps:g}" for eps in _EPSILONS))
    for name, own in powers.items():
        row(name, *own)
