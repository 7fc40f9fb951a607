"""Reports what the compiled kernels execute on real data, and estimates their time on some cards.

    python -m benchmarks.gpu_cost [search | signs | calls | layers | sweep ...] [--capability 90] [--lines]

A suite may name one data set or layer, as in `search:sift`. It needs no GPU: the kernels run in the emulator
of the tests. The suite `check` rewrites the estimates that `python -m fjlt_torch check` prints, and `card`
those of `python -m benchmarks.card`.
"""

from __future__ import annotations

import argparse
import copy
import itertools
import json
import statistics
import timeit
from collections.abc import Callable, Iterator
from functools import partial

import torch
import triton
from torch import Tensor

import fjlt_torch as ft
from benchmarks import estimates, gpu_sweep, tensor_cores
from benchmarks.measuring import Truth, header, load, row
from benchmarks.recall import built
from benchmarks.scale import blended
from fjlt_kernels import traits
from fjlt_torch._commands import searches
from fjlt_torch._index.module import engine_of
from fjlt_torch._index.search.plan import prefers_brute_force
from fjlt_torch._index.search.view import Promise, Request
from tests.emulator import emulate
from tests.emulator.gpu import GPU, Trace

DATA_SETS = ("fashion", "sift", "wordnet")
QUERIES = 1000
K = 10
RECALL = 0.99
_FEW_QUERIES = 200  # for the table of other calls
_BUILT_ROWS = 10_000  # An emulated build of more would take many minutes.
_MOST_PAIRS = 6 * 10**8  # of a query and a row that are all compared, for the same reason
_FLOAT64 = ("float64", "float64 conversion", "float64 division")
_CPU = torch.device("cpu")


def _milliseconds(gpu: GPU, seconds_on: Callable[[estimates.Card], float]) -> str:
    return " / ".join(
        f"{1e3 * seconds_on(card):.3g}" for card in estimates.cards_for(gpu.capability)
    )


def _estimated(gpu: GPU) -> str:
    return f"estimated ms, {' / '.join(card.name for card in estimates.cards_for(gpu.capability))}"


def _host_milliseconds(gpu: GPU, call: Callable[[], object]) -> float:
    with gpu.host_only():
        return 1e3 * statistics.median(timeit.repeat(call, number=1, repeat=200))


def _variants(trace: Trace) -> int:
    return len({run.kernel for run in trace.runs})


def _launches(trace: Trace, cards: list[estimates.Card]) -> None:
    """A table of the launches of one call, with the lines of source that execute most."""
    header(
        "kernel",
        "programs",
        "registers",
        "instructions",
        "float64",
        *(f"estimated µs, {card.name}" for card in cards),
        "busiest lines",
    )
    for run in trace.runs:
        total = int(run.instructions.sum())
        limits = (estimates.bounds(run, card) for card in cards)
        row(
            run.kernel.name,
            len(run.instructions),
            estimates.registers_of(run.kernel),
            total,
            run.count(*_FLOAT64),
            *(f"{1e6 * max(each.values()):.0f} ({max(each, key=each.get)})" for each in limits),
            ", ".join(f"{line} {n / total:.0%}" for line, n in run.by_line().most_common(4)),
        )


def _search_row(gpu: GPU, name: str) -> Trace:
    rows, queries = load(name, _CPU)
    queries = queries[:QUERIES]
    search = partial(built(rows).to("cuda").search, queries.cuda(), K, recall=RECALL)
    found = []
    trace = gpu.traced(lambda: found.append(search()))
    row(
        name,
        f"{Truth(rows, queries, K).recall(found[0].ids):.4f}",
        trace.instructions // QUERIES,
        sum(run.count(*_FLOAT64) for run in trace.runs) // QUERIES,
        max(int(run.cycles.max()) for run in trace.runs),
        trace.launches,
        len(trace.synchronisations),
        _variants(trace),
        _host_milliseconds(gpu, search),
        _milliseconds(gpu, partial(estimates.seconds, trace)),
        _milliseconds(gpu, partial(estimates.brute_force_seconds, QUERIES, *rows.shape)),
    )
    return trace


def search(gpu: GPU, only: str) -> list[Trace]:
    header(
        "data",
        "recall",
        "instructions per query",
        "of which float64",
        "longest program, cycles",
        "launches",
        "waits",
        "variants",
        "host ms",
        _estimated(gpu),
        "`matmul` + `topk`, estimated ms",
    )
    return [_search_row(gpu, name) for name in ([only] if only else DATA_SETS)]


def signs(gpu: GPU, only: str) -> list[Trace]:
    """The most that a first pass on sign bits could save, on two million rows. Triton has no 1-bit
    product, so such a pass would save only the reading of codes. Here the scans read nothing."""
    real = load("sift", _CPU)[0]
    index, queries = built(blended(real, 2_000_000)).to("cuda"), blended(real, QUERIES).cuda()

    def without_reading(trace: Trace, card: estimates.Card) -> float:
        scans = (run for run in trace.runs if run.kernel.name == "scan_kernel")
        limits = [estimates.bounds(run, card) for run in scans]
        saved = sum(max(each.values()) - max((each | {"memory": 0}).values()) for each in limits)
        return estimates.seconds(trace, card) - saved

    header("queries", "host ms", _estimated(gpu), "if the scans read nothing")
    for count in (32, QUERIES):
        search = partial(index.search, queries[:count], K, recall=RECALL)
        trace = gpu.traced(search)
        times = (
            _milliseconds(gpu, partial(f, trace)) for f in (estimates.seconds, without_reading)
        )
        row(count, _host_milliseconds(gpu, search), *times)
    return []


def _calls(rows: Tensor, queries: Tensor) -> Iterator[tuple[str, Callable[[], object]]]:
    index = built(rows).to("cuda")
    asked = queries[:_FEW_QUERIES].cuda()
    seen = torch.randint(len(rows), (len(asked), 100), device="cuda")
    half = torch.arange(len(rows), device="cuda") % 2 == 0
    grown = copy.deepcopy(index)
    grown.add(queries[_FEW_QUERIES:].cuda())
    few = rows[:_BUILT_ROWS].cuda()

    yield "`search(eps=0)`", partial(index.search, asked, K, eps=0)
    yield "`exclude=`, 100 ids each", partial(index.search, asked, K, exclude=seen)
    yield "`allow=`, half of the ids", partial(index.search, asked, K, allow=half, recall=RECALL)
    yield (
        f"the first search after adding {len(grown) - len(index):,}",
        partial(grown.search, asked, K),
    )
    yield "`bits=4`", partial(built(rows, bits=4).to("cuda").search, asked, K)
    yield f"`knn` among {len(few):,} rows", partial(ft.knn, asked, few, K)
    yield "`knn` among 400 rows", partial(ft.knn, asked, few[:400], K)
    yield f"`kmeans` of {len(few):,} rows into 100", partial(ft.proximity.kmeans, few, 100, seed=0)
    packed = ft.Index(rows.shape[1], bits=4, seed=0, device="cuda")
    yield "adding 4,000 rows with `bits=4`", partial(packed.add, few[:4000])
    yield f"building an index of {len(few):,} rows", partial(built, few)


def calls(gpu: GPU, only: str) -> list[Trace]:
    header(
        f"call, with {_FEW_QUERIES} queries",
        "million instructions",
        "longest program, cycles",
        "launches",
        "waits",
        "variants",
        "MB allocated",
        _estimated(gpu),
    )
    traces = []
    for name, call in _calls(*load(only or DATA_SETS[0], _CPU)):
        traces.append(trace := gpu.traced(call))
        row(
            name,
            trace.instructions / 1e6,
            max(int(run.cycles.max()) for run in trace.runs),
            trace.launches,
            len(trace.synchronisations),
            _variants(trace),
            trace.bytes_allocated / 1e6,
            _milliseconds(gpu, partial(estimates.seconds, trace)),
        )
    return traces[:-3]  # The last three have hundreds of launches.


def clouds(gpu: GPU, only: str) -> list[Trace]:
    """The peer only writes its float32 distances once, and reads them as `topk` does."""
    points = torch.rand(100_000, 3, device="cuda")
    trace = gpu.traced(lambda: ft.knn(points, points, 16))
    header("16 nearest", "launches", "waits", _estimated(gpu), "`cdist` + `topk`, estimated ms")
    row(
        "100,000 points in 3-D",
        trace.launches,
        len(trace.synchronisations),
        _milliseconds(gpu, partial(estimates.seconds, trace)),
        _milliseconds(gpu, lambda card: 2 * estimates.brute_force_seconds(10**5, 10**5, 3, card)),
    )
    return [trace]


def _layers() -> Iterator[tuple[str, Callable[[Tensor], Tensor], int, int]]:
    """A name, the map, and the widths of its input and its output."""
    for width, outputs in ((4096, 512), (4096, 2048), (16_384, 1024), (65_536, 1024)):
        layer = ft.FJLT(width, outputs, seed=0, device="cuda")
        yield f"FJLT {width:,} → {outputs:,}", layer, width, outputs
        yield "its adjoint", layer.adjoint, outputs, width
    for width in (4096, 14_336, 16_384, 32_768):
        yield f"`hadamard` at {width:,}", ft.hadamard, width, width


def layers(gpu: GPU, only: str) -> list[Trace]:
    header(
        f"{gpu_sweep.ROWS:,} rows of float16",
        "instructions per row",
        "launches",
        "host µs",
        _estimated(gpu),
        "`matmul`, estimated ms",
    )
    traces = []
    for name, transform, given, made in _layers():
        traces.append(trace := gpu_sweep.large_batch(gpu, transform, given, max(given, made)))
        x = torch.randn(8, given, dtype=torch.float16, device="cuda")
        transform(x)
        row(
            name,
            trace.instructions // gpu_sweep.ROWS,
            trace.launches,
            1e3 * _host_milliseconds(gpu, partial(transform, x)),
            _milliseconds(gpu, partial(estimates.seconds, trace)),
            _milliseconds(gpu, partial(estimates.product_seconds, gpu_sweep.ROWS, given, made)),
        )
    return traces


def check() -> None:
    queries, rows = searches.problem(_CPU)
    index, found = built(rows), {}
    for capability in (90, 80, 75):
        with emulate(capability, checks_races=False, measures=True) as gpu:
            on_gpu = copy.deepcopy(index).to("cuda")
            for each in searches.SEARCHES:
                trace = gpu.traced(
                    partial(
                        on_gpu.search, queries[: each.queries].cuda(), each.k, recall=each.recall
                    )
                )
                for card in estimates.cards_for(capability):
                    both = (
                        estimates.seconds(trace, card),
                        estimates.brute_force_seconds(each.queries, *rows.shape, card),
                    )
                    found.setdefault(card.name, {})[str(each)] = [
                        float(f"{1e3 * s:.3g}") for s in both
                    ]
    searches.ESTIMATES.write_text(json.dumps(found, indent=1) + "\n")


def _card_layers(gpu: GPU) -> Iterator[tuple[str, float, float]]:
    card, rows = gpu_sweep.card_of(gpu), tensor_cores.LAYER_ROWS
    for width, outputs in tensor_cores.LAYERS:
        layer = ft.FJLT(width, outputs, seed=0, device="cuda")
        dense = estimates.product_seconds(rows, width, outputs, card)
        for direction in ("forward", "backward"):
            ours = gpu_sweep.layer_seconds(gpu, layer, direction == "backward")
            yield tensor_cores.layer_label(width, outputs, direction), ours or dense, dense
    for width in tensor_cores.HADAMARD_WIDTHS:
        ours = estimates.seconds(gpu_sweep.large_batch(gpu, ft.hadamard, width, width), card)
        yield f"hadamard {width:,}", ours, 4 * rows * width / card.bytes_per_second


def _card_searches(gpu: GPU, only: str) -> Iterator[tuple[str, float, float]]:
    card = gpu_sweep.card_of(gpu)
    for name, rows, queries in tensor_cores.data_sets(_CPU, ""):
        if not name.startswith(only):
            continue
        index = built(rows).to("cuda")
        for recall, batch in itertools.product(tensor_cores.RECALLS, tensor_cores.BATCHES):
            view, request = engine_of(index).view, Request(batch, K, Promise(recall))
            compares_all = recall == 1 or prefers_brute_force(view, request, traits(index.device))
            if batch <= len(queries) and (
                not compares_all or max(batch, 64) * len(rows) <= _MOST_PAIRS
            ):
                search = partial(index.search, queries[:batch].cuda(), K, recall=recall)
                ours = estimates.seconds(gpu.traced(search), card)
                peer = estimates.brute_force_seconds(batch, *rows.shape, card)
                yield tensor_cores.search_label(name, batch, recall), ours, peer


def card(only: str) -> None:
    """`only` is "layers", or the start of a data set's name."""
    found = json.loads(tensor_cores.ESTIMATES.read_text("utf-8"))
    with emulate(90, checks_races=False, measures=True) as gpu:
        layers = _card_layers(gpu) if only in ("", "layers") else ()
        searches = _card_searches(gpu, only) if only != "layers" else ()
        for label, *seconds in itertools.chain(layers, searches):
            found[label] = [float(f"{1e3 * each:.3g}") for each in seconds]
            row(label, *found[label])
            lines = (
                f" {json.dumps(name, ensure_ascii=False)}: {pair}" for name, pair in found.items()
            )
            tensor_cores.ESTIMATES.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def main() -> None:
    suites = {
        "search": search,
        "signs": signs,
        "calls": calls,
        "clouds": clouds,
        "layers": layers,
        "sweep": gpu_sweep.sweep,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--lines", action="store_true", help="also list each call's launches")
    parser.add_argument("--capability", type=int, choices=(75, 80, 90), default=90)
    given = parser.parse_args()
    torch.manual_seed(0)
    print(f"Triton {triton.__version__}. Every time on a card is an estimate.")
    for name, _, only in (suite.partition(":") for suite in given.suites):
        if name == "check":
            check()
            continue
        if name == "card":
            card(only)
            continue
        if name not in suites:
            parser.error(f"{name} is not one of {', '.join(suites)}, check, card")
        with emulate(given.capability, checks_races=False, measures=True) as gpu:
            for trace in suites[name](gpu, only) * given.lines:
                if trace.runs:
                    _launches(trace, estimates.cards_for(given.capability))


if __name__ == "__main__":
    main()
