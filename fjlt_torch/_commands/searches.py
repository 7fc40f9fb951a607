"""The whole searches that `check` times, beside brute force and beside our estimates for a GPU."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_torch as ft
from fjlt_torch._timing import in_turns

# `python -m benchmarks.gpu_cost check` writes this from the emulator's counts.
ESTIMATES = Path(__file__).with_name("estimates.json")
_ROWS, _DIM, _LATENT = 100_000, 128, 16  # on a GPU; a CPU takes a fifth of the rows
_SCORED = 1000  # queries whose recall is measured


class Search(NamedTuple):
    queries: int
    k: int
    recall: float

    def __str__(self) -> str:
        return f"{'eps=0' if self.recall == 1 else f'recall={self.recall}'} | {self.queries:,} | {self.k}"


SEARCHES = (
    Search(1, 10, 0.99),
    Search(1000, 10, 0.99),
    Search(1000, 10, 1.0),
    Search(4000, 100, 0.99),
)


def normal_on(device: torch.device) -> Callable[..., Tensor]:
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator).to(device)


def problem(device: torch.device, rows: int = _ROWS) -> list[Tensor]:
    """The queries and the rows."""
    normal, queries = normal_on(torch.device("cpu")), max(search.queries for search in SEARCHES)
    points = normal(queries + rows, _LATENT) @ normal(_LATENT, _DIM)
    return list(points.to(device).tensor_split([queries]))


def _estimates(device: torch.device) -> tuple[str, dict[str, list[float]]]:
    """The modelled card that is most like this one, and its milliseconds for us and for brute force."""
    if device.type != "cuda":
        return "", {}
    major, minor = torch.cuda.get_device_capability(device)
    if major < 8:
        card = "T4"
    elif 9 <= major < 12:
        card = "H100"
    else:
        card = "A100" if (major, minor) == (8, 0) else "RTX 4090"
    return card, json.loads(ESTIMATES.read_text())[card]


class BruteForce:
    """The peer: `matmul` and `topk` on a part of the queries at a time, in float16 on a GPU."""

    def __init__(self, rows: Tensor) -> None:
        self._rows = rows if rows.is_cpu else rows.half()  # A CPU has no fast product in float16.
        self._bias = -self._rows.square().sum(1) / 2
        self._batch = max(1, (2**26 if rows.is_cpu else 2**30) // len(rows))

    def __str__(self) -> str:
        return f"{str(self._rows.dtype).removeprefix('torch.')} matmul + topk"

    def __call__(self, queries: Tensor, k: int) -> list[Tensor]:
        parts = queries.to(self._rows.dtype).split(self._batch)
        return [torch.addmm(self._bias, part, self._rows.T).topk(k).indices for part in parts]


def _host_seconds(call: Callable[[], object], device: torch.device) -> float:
    """How long the call takes to return, which on a GPU is before its work is done."""
    in_turns([call], device, 1)
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def report(device: torch.device) -> bool:
    """Prints the table, and returns whether each search kept its promise."""
    on_cpu = device.type == "cpu"
    queries, rows = problem(device, _ROWS // 5 if on_cpu else _ROWS)
    builds = []
    for _ in range(1 if on_cpu else 2):  # The first includes any compiling.
        start, index = time.perf_counter(), ft.Index(_DIM, seed=0, device=device)
        index.add(rows)
        index.build().search(queries[:_SCORED], 1).ids.cpu()
        builds.append(f"{time.perf_counter() - start:.2f} s")
    brute_force = BruteForce(rows)
    card, estimates = _estimates(device)
    print(f"\nBuilding an index of {len(rows):,} x {_DIM} took {', and then '.join(builds)}.\n")
    columns = ["search", "queries", "k", "recall", "rows scanned", "ms", "host ms"]
    columns += [f"{brute_force}, ms", "speed against it"]
    columns += [f"estimated ms on {card}: ours / matmul + topk"] * bool(card)
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    kept = True
    for search in SEARCHES:
        asked, k, recall = queries[: search.queries], search.k, search.recall
        with ft.use_backend("reference"):
            truth = ft.knn(queries[:_SCORED], rows, k).distances[:, -1:]
        found = index.search(queries[:_SCORED], k, recall=recall).distances
        got = float((found <= truth * (1 + 1e-6)).float().mean())
        kept &= (holds := 1 - got <= 1.25 * (1 - recall))
        call = partial(index.search, asked, k, recall=recall)
        ours, peer = in_turns([call, partial(brute_force, asked, k)], device, 3)
        scanned = index.explain(asked, k, recall=recall).scanned.float().mean()
        cells = [str(search), f"{got:.4f}{'' if holds else ' MISSED'}", f"{scanned:,.0f}"]
        cells += [f"{1e3 * seconds:.3f}" for seconds in (ours, _host_seconds(call, device), peer)]
        cells += [f"{peer / ours:.2f}x"]
        cells += [" / ".join(map(str, estimates[str(search)]))] if card else []
        print(f"| {' | '.join(cells)} |", flush=True)
    return kept
