"""An index with `bits`: its recall of the original rows and its speed beside the peers', and its memory."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import fjlt_torch as ft
from benchmarks.data import Array
from benchmarks.measuring import (
    Truth,
    header,
    is_wanted,
    load,
    peak_memory,
    race,
    row,
    timed,
    times,
)
from benchmarks.scale import blended

Ladder = list[Callable[[], Any]]  # searches for ids, from the quickest to the most thorough
_N_PROBES = sorted({round(1.15**step) for step in range(51)})
_RECALLS = (0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)
_OURS = "fjlt-torch"


def _ours(rows: Array, queries: Array, bits: int, device: torch.device) -> Ladder:
    index = ft.Index(rows.shape[1], bits=bits, seed=0, device=device)
    index.add(rows)
    index.build()
    asked = torch.from_numpy(queries).to(device)
    return [partial(lambda r: index.search(asked, 10, recall=r).ids, r) for r in _RECALLS]


def _rabitqlib(rows: Array, queries: Array, bits: int) -> Ladder:
    import rabitqlib

    threads = torch.get_num_threads()
    lists = round(2 * math.sqrt(len(rows)))
    index = rabitqlib.IvfIndex(rows.shape[1], lists, nbits=bits, seed=0)
    index.add(rows, num_threads=threads)
    return [
        partial(lambda n: index.search(queries, 10, min(n, lists), num_threads=threads)[0], n)
        for n in _N_PROBES
    ]


def _turbovec(rows: Array, queries: Array, bits: int) -> Ladder:
    """It has no 8 bits, and searches by inner product, which is l2's order only for rows of one length."""
    import turbovec

    if bits in (1, 8) or (rows**2).sum(1).std() > 1e-3:
        return []
    index = turbovec.TurboQuantIndex(rows.shape[1], bits)
    index.calibrate(rows[:4096])
    index.add(rows)
    return [lambda: index.search(queries, 10)[1]]


def _faiss(codes: dict[int, str], rows: Array, queries: Array, bits: int) -> Ladder:
    import faiss

    if bits not in codes:
        return []
    lists = round(2 * math.sqrt(len(rows)))
    index = faiss.index_factory(rows.shape[1], codes[bits].format(lists))
    faiss.extract_index_ivf(index).cp.niter = 10
    index.train(rows[: 64 * lists])
    index.add(rows)

    def search(n_probe: int) -> Array:
        faiss.extract_index_ivf(index).nprobe = n_probe
        return index.search(queries, 10)[1]

    return [partial(search, n_probe) for n_probe in _N_PROBES]


_PEERS = {
    "rabitqlib": ("rabitqlib", _rabitqlib),
    "turbovec": ("turbovec", _turbovec),
    "faiss RaBitQ": (
        "faiss",
        partial(_faiss, {bits: f"RR,IVF{{}},RaBitQfs{bits}" for bits in (8, 4, 2, 1)}),
    ),
    "faiss SQ": ("faiss", partial(_faiss, {8: "IVF{},SQ8", 4: "IVF{},SQ4"})),
}


def _quickest(ladder: Ladder, truth: Truth, wanted: float) -> Callable[[], Any]:
    low = -1
    high = min(8, len(ladder) - 1)
    while high < len(ladder) - 1 and truth.recall(ladder[high]()) < wanted:
        low = high
        high = min(high + 8, len(ladder) - 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if truth.recall(ladder[middle]()) < wanted else (low, middle)
    return ladder[high]


def compact(device: torch.device, *sets: str) -> None:
    """Each library's best recall@10 of the original rows; and its speed at 0.99 of the lesser of ours and
    the best peer's, at the least effort that reaches that."""
    peers = {name: make for name, (module, make) in _PEERS.items() if is_wanted(module)}
    names = (_OURS, *peers)
    header(
        "data",
        "bits",
        *names,
        "at recall",
        *(f"{name}, queries/s" for name in names),
        "against the fastest",
    )
    for name in sets or ("fashion", "wordnet", "sift"):
        stored, asked = load(name, device)
        truth = Truth(stored, asked, 10)
        rows, queries = (each.cpu().numpy() for each in (stored, asked))
        for bits in (8, 4, 2, 1):
            ladders = {_OURS: _ours(rows, queries, bits, device)}
            ladders |= {peer: make(rows, queries, bits) for peer, make in peers.items()}
            best = {who: truth.recall(ladder[-1]()) for who, ladder in ladders.items() if ladder}
            wanted = 0.99 * min(
                best[_OURS], max((best[who] for who in best.keys() & peers), default=1)
            )
            works = {
                who: _quickest(ladders[who], truth, wanted) for who in best if best[who] >= wanted
            }
            speeds = {
                who: len(queries) / took for who, took in race(works, device, 5, False).items()
            }
            fastest = max((speeds[who] for who in speeds.keys() & peers), default=math.nan)
            recalls = (f"{best[who]:.4f}" if who in best else "–" for who in names)
            row(
                name,
                bits,
                *recalls,
                f"{wanted:.3f}",
                *(speeds.get(who, "–") for who in names),
                times(speeds[_OURS] / fastest),
            )


def _add_all(index: ft.Index, batches: Iterable[torch.Tensor]) -> None:
    for batch in batches:
        index.add(batch)


def compact_memory(device: torch.device, bits: str = "4", rows: str = "10000000") -> None:
    """Rows of width 128 arrive 100,000 at a time, and are never all there as floats."""
    real = load("sift", device)[0]
    count = int(rows)
    index = ft.Index(128, bits=int(bits), seed=0, device=device)
    batches = (blended(real, 100_000) for _ in range(count // 100_000))
    (_, adding), arriving = peak_memory(
        partial(timed, partial(_add_all, index, batches), device), device
    )
    (_, building), working = peak_memory(partial(timed, index.build, device), device)
    queries = blended(real, 2000)
    took = race({"search": partial(index.search, queries, 10, recall=0.95)}, device, 3)["search"]
    with tempfile.TemporaryDirectory() as folder:
        index.save(Path(folder, "index"))
        file = Path(folder, "index").stat().st_size
    stats = index.stats()
    header(
        "rows",
        "bits",
        "limit, MB",
        "memory",
        "file",
        "peak while adding",
        "more in `build`",
        "add, s",
        "build, s",
        "µs a query",
    )
    limit = count * (1.1 * 128 * int(bits) / 8 + 32)
    megabytes = (size / 1e6 for size in (limit, stats.total_bytes, file, arriving, working))
    row(stats.rows, int(bits), *megabytes, adding, building, 1e6 * took / len(queries))
