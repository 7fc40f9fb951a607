"""`Index` at a stated recall, against each peer at its own best setting for that recall.

The peers are tuned on the very queries that they are timed on. We are not: we are only asked.
"""

from __future__ import annotations

import contextlib
import functools
import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

import fjlt_torch as ft
from benchmarks import peers
from benchmarks.data import Array
from benchmarks.measuring import Truth, header, load, race, row, timed, times
from benchmarks.recall import built
from benchmarks.scale import blended

RECALLS = (0.95, 0.99, 0.999)
_SETS = ("fashion", "wordnet", "sift", "patches")
OURS = "fjlt-torch"
_CPU = torch.device("cpu")


def _tuned(variants: list[peers.Search], queries: Array, truth: Truth, k: int) -> dict[float, Any]:
    """For each recall that the peer reaches, its fastest search that does."""
    best: dict[float, tuple[float, Any]] = {}
    for search in variants:

        @functools.cache
        def trial(effort: int, search: Any = search) -> tuple[float, float]:
            ids, took = timed(lambda: search(queries, k, effort), _CPU)
            return truth.recall(ids), took

        high = 1
        for recall in RECALLS:
            patience = 1.5 * best.get(recall, (2.0,))[0]
            while trial(high)[0] < recall and trial(high)[1] < patience and high < 4096:
                if high >= 32 and 1 - trial(high)[0] > 0.9 * (1 - trial(high // 2)[0]):
                    break  # It has levelled off.
                high *= 2
            if trial(high)[0] < recall:
                continue
            low = high // 2
            effort = high
            while effort - low > max(1, effort // 16):
                middle = (low + effort) // 2
                low, effort = (middle, effort) if trial(middle)[0] < recall else (low, middle)
            found = trial(effort)[1], partial(lambda s, e, q: s(q, k, e), search, effort)
            best[recall] = min(best.get(recall, found), found, key=lambda pair: pair[0])
    return {recall: search for recall, (_, search) in best.items()}


def _in_batches(search: Callable[[Any], object], queries: Any, size: int) -> Callable[[], None]:
    parts = [queries[first : first + size] for first in range(0, len(queries), size)]

    def work() -> None:
        for part in parts:
            search(part)

    return work


@contextlib.contextmanager
def _one_core_busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            yield
        finally:
            other.kill()


def batch_sizes(device: torch.device, *sets: str) -> None:
    """Against SymphonyQG at k=10, and again beside a process that keeps one core busy, as a data loader
    does. The set "blended" is two million blends of SIFT's rows."""
    header(
        "data",
        "batch",
        "recall",
        "delivered",
        "µs a query",
        "against SymphonyQG",
        "with a core busy",
    )
    for name in sets or (*_SETS[:3], "blended"):
        rows, queries = load("sift" if name == "blended" else name, _CPU)
        if name == "blended":
            rows, queries = blended(rows, 2_000_000), blended(rows, len(queries))
        truth = Truth(rows, queries, 10)
        index, quiet = timed(partial(built, rows), _CPU)
        with _one_core_busy():
            busy = timed(partial(built, rows), _CPU)[1]
        variants, theirs = timed(partial(peers.available(_CPU)["SymphonyQG"], rows.numpy()), _CPU)
        row(
            name,
            "a build",
            "",
            "",
            f"{quiet:.1f} s",
            times(theirs / quiet),
            f"{busy / quiet:.1f} × as long",
        )
        tuned = _tuned(variants, queries.numpy(), truth, 10)
        for size, recall in [*((len(queries), each) for each in tuned), (32, 0.95), (1, 0.95)]:
            some = queries[: max(size, 640)]
            search = partial(index.search, k=10, recall=recall)
            delivered = truth.recall(torch.cat([search(part).ids for part in some.split(size)]))
            works = {OURS: _in_batches(search, some, size)}
            if recall in tuned:
                works["peer"] = _in_batches(tuned[recall], some.numpy(), size)
                took = race(works, _CPU)
                with _one_core_busy():
                    crowded = race(works, _CPU, 5)
                ratios = (times(each["peer"] / each[OURS]) for each in (took, crowded))
                row(name, size, recall, f"{delivered:.4f}", 1e6 * took[OURS] / len(some), *ratios)


def _one_set(name: str, device: torch.device) -> dict[tuple[int, float], dict[str, float]]:
    rows, queries = load(name, device)
    truth = Truth(rows, queries, 100)
    array = queries.cpu().numpy()

    def build() -> ft.Index:
        index = ft.Index(rows.shape[1], seed=0, device=device)
        index.add(rows)
        return index.build()

    index, ours = timed(build, device)
    others = {
        peer: timed(partial(make, rows.cpu().numpy()), device)
        for peer, make in peers.available(device).items()
    }
    header("data", "build, s", "memory / vectors", *(f"{peer}, s" for peer in others))
    row(
        name,
        ours,
        index.stats().total_bytes / rows.nbytes,
        *(f"{t:.1f} ({times(t / ours)})" for _, t in others.values()),
    )

    header("data", "k", "asked", "delivered", OURS, *others, "against the fastest")
    speeds = {}
    for k in (10, 100):
        tuned = {peer: _tuned(variants, array, truth, k) for peer, (variants, _) in others.items()}
        for recall in RECALLS:
            works = {
                peer: partial(found[recall], array)
                for peer, found in tuned.items()
                if recall in found
            }
            works[OURS] = partial(index.search, queries, k, recall=recall)
            delivered = truth.recall(works[OURS]().ids)
            speed = {
                peer: len(queries) / took for peer, took in race(works, device, 5, False).items()
            }
            fastest = max(
                (value for peer, value in speed.items() if peer != OURS), default=math.nan
            )
            cells = (speed.get(peer, "–") for peer in (OURS, *others))
            row(name, k, recall, f"{delivered:.4f}", *cells, times(speed[OURS] / fastest))
            speeds[k, recall] = speed
    return speeds


def _plot(speeds: dict[str, dict[tuple[int, float], dict[str, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.2 * len(speeds), 6.2), layout="constrained")
    axes = figure.subplots(2, len(speeds), squeeze=False)
    names = sorted(
        {peer for each in speeds.values() for speed in each.values() for peer in speed} - {OURS}
    )
    for column, (name, each) in enumerate(speeds.items()):
        for ax, k in zip(axes[:, column], (10, 100), strict=True):
            for peer in (*names, OURS):
                style = {"color": "black", "linewidth": 2.5} if peer == OURS else {}
                ax.plot(
                    [each[k, recall].get(peer, math.nan) for recall in RECALLS],
                    "o-",
                    label=peer,
                    **style,
                )
            ax.set(yscale="log", title=f"{name}, k={k}", xlabel="recall", ylabel="queries a second")
            ax.set_xticks(range(len(RECALLS)), map(str, RECALLS))
            ax.grid(alpha=0.3, which="both")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=80)
    print(f"\nThe plot is in {path}")


def search(device: torch.device, *sets: str) -> None:
    """The plot shows the latest figures of each data set, which are kept under build/."""
    Path("build").mkdir(exist_ok=True)
    for name in sets or _SETS:
        torch.save(_one_set(name, device), f"build/search-{name}.pt")
    kept = {name: Path(f"build/search-{name}.pt") for name in dict.fromkeys((*_SETS, *sets))}
    _plot(
        {name: torch.load(path) for name, path in kept.items() if path.exists()},
        Path("build/search.png"),
    )
