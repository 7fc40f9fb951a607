"""Timing by turns, true answers, memory, and tables."""

from __future__ import annotations

import importlib.util
import math
import os
import re
import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from benchmarks import data
from fjlt_torch._buffers import give_back_free_memory
from fjlt_torch._timing import seconds

_K = TypeVar("_K", bound=Hashable)
_BALLAST_BYTES, _BALLAST_FILLS = 2**29, 16


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def is_wanted(module: str) -> bool:
    """Whether a peer is installed, and `$WITHOUT` does not list it."""
    return installed(module) and module not in os.environ.get("WITHOUT", "").split(",")


def _settle() -> None:
    """Waits for the last turn's threads to stop spinning. NumPy's hold a core for over 100 ms."""
    for _ in range(50):
        used = time.process_time()
        time.sleep(0.02)
        if time.process_time() - used < 0.002:
            return


def gpu_seconds(work: Callable[[], object], device: torch.device) -> float:
    """The time between two CUDA events. The GPU is first given a few milliseconds of other work, which
    empties its cache and lets the host run ahead. So the host's time counts only after a wait."""
    ballast = torch.empty(_BALLAST_BYTES, dtype=torch.uint8, device=device)
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    for _ in range(_BALLAST_FILLS):
        ballast.zero_()
    start.record()
    work()
    end.record()
    torch.cuda.synchronize(device)
    return start.elapsed_time(end) / 1e3


def race_by_events(
    works: Mapping[_K, Callable[[], object]], device: torch.device, rounds: int
) -> dict[_K, float]:
    """The median `gpu_seconds` of each, run by turns. They are NaN on a CPU."""
    if device.type != "cuda":
        return dict.fromkeys(works, math.nan)
    times = [[gpu_seconds(work, device) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(statistics.median, zip(*times, strict=True)), strict=True))


def race(
    works: Mapping[_K, Callable[[], object]],
    device: torch.device,
    rounds: int = 7,
    warm: bool = True,
) -> dict[_K, float]:
    """The median seconds of each, run by turns. Short work is repeated to fill 30 ms a turn."""
    repeats = dict.fromkeys(works, 1)
    times = {name: [] for name in works}
    for name, work in works.items() if warm else ():
        _settle()
        if seconds(work, device) < 0.3:
            repeats[name] = math.ceil(0.03 / seconds(work, device))
    for _ in range(rounds):
        for name, work in works.items():

            def repeated(work: Any = work, count: int = repeats[name]) -> None:
                for _ in range(count):
                    work()

            _settle()
            times[name].append(seconds(repeated, device) / repeats[name])
    return {name: statistics.median(each) for name, each in times.items()}


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    results = []
    took = seconds(lambda: results.append(work()), device)
    return results[0], took


def peak_memory(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """The result, and how far memory rose above where it started, in bytes. It needs Linux."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return work(), torch.cuda.max_memory_allocated(device) - before

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    give_back_free_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    return work(), peak() - before


def load(name: str, device: torch.device) -> tuple[Tensor, Tensor]:
    rows, queries = data.load(name)
    return torch.from_numpy(rows).to(device), torch.from_numpy(queries).to(device)


class Truth:
    """The true nearest l2 distances, by brute force in float64."""

    def __init__(self, rows: Tensor, queries: Tensor, k: int) -> None:
        self.rows = rows
        self.queries = queries.double()
        best = self.queries.new_empty((len(queries), 0))
        ids = self.queries.new_empty((len(queries), 0)).long()
        for first in range(0, len(rows), 4096):
            some = torch.cdist(self.queries, rows[first : first + 4096].double())
            numbers = torch.arange(first, first + some.shape[1], device=rows.device).expand_as(some)
            best, kept = torch.cat([best, some], 1).topk(k + 20, largest=False)  # 20 more, for ties
            ids = torch.cat([ids, numbers], 1).gather(1, kept)
        self.distances = best[:, :k]
        self._best = best
        self._ids = ids

    def of(self, ids: Tensor) -> Tensor:
        """The true distances of results. Padding and repeats are infinitely far."""
        ids = ids.sort(1).values
        bad = (ids < 0) | (ids >= len(self.rows)) | (ids.diff(prepend=ids[:, :1] - 1) == 0)
        pairs = zip(
            ids.masked_fill(bad, 0).split(16), self.queries[: len(ids)].split(16), strict=True
        )
        found = torch.cat([(self.rows[some] - q[:, None]).norm(dim=2) for some, q in pairs])
        return found.masked_fill(bad, math.inf)

    def recall(self, ids: Any) -> float:
        """The share of results that are no farther than the true k-th."""
        ids = torch.as_tensor(ids if isinstance(ids, Tensor) else ids.astype("int64"))
        (count, k) = ids.shape
        ids = ids.to(self.rows.device).sort(1).values
        best = self._best[:count]
        true = self._ids[:count]
        found = ids.gather(1, torch.searchsorted(ids, true).clamp(max=k - 1)) == true
        return float((found & (best <= best[:, k - 1 : k] * (1 + 1e-6))).sum()) / ids.numel()


def header(*names: str) -> None:
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: Any) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, float) and math.isnan(cell):
            return "–"
        if isinstance(cell, float):
            return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
        return f"{cell:,}" if isinstance(cell, int) else str(cell)

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def times(ratio: float) -> str:
    if math.isnan(ratio):
        return "–"
    return f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 2 else f"{ratio:.2f}×"
