"""Limits on what each call asks of a GPU, as the emulator counts it."""

import math
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import _tensors
from fjlt_torch._index.recall import kinds
from support import built_once, clustered

IS_OLDEST = pytest.importorskip("triton").__version__.startswith("3.4.")

ROWS, DIM, QUERIES = 20_000, 128, 100
# The most launches, waits, and bytes for each query. A float16 row of scores has 40,000 bytes.
WARM = 16, 0, 10_000
CHANGED = 24, 0, 40_000
EXACT = 24, 1, math.inf


def index_of(metric="l2", count=ROWS, **options):
    rows = clustered(count, DIM)
    return built_once(rows > 0 if metric == "hamming" else rows, metric, **options).to("cuda")


def changed(change, **options):
    index = index_of(**options)
    change(index)
    return index


def more(count):
    return clustered(count, DIM, seed=2).cuda()


def with_exclusions(queries):
    seen = torch.randint(ROWS, (QUERIES, 100), device="cuda")
    return partial(index_of().search, queries, 10, exclude=seen)


def with_a_mask(queries):
    half = torch.arange(ROWS, device="cuda") % 2 == 0
    return partial(index_of().search, queries, 10, allow=half, recall=0.99)


SEARCHES = {
    "at a recall": (lambda q: partial(index_of().search, q, 10), WARM),
    "k=100": (lambda q: partial(index_of().search, q, 100), WARM),
    "exact": (lambda q: partial(index_of().search, q, 10, eps=0), EXACT),
    "flat": (lambda q: partial(index_of(count=4000).build().search, q, 10), WARM),
    "hamming": (lambda q: partial(index_of("hamming").search, q > 0, 10), WARM),
    "bits": (lambda q: partial(index_of(bits=4).search, q, 10), (16, 1, 10_000)),
    "exact, with bits": (
        lambda q: partial(index_of(bits=4).search, q, 10, eps=0),
        (24, 2, math.inf),
    ),
    "after an add": (lambda q: partial(changed(lambda i: i.add(more(1))).search, q, 10), CHANGED),
    "after many": (lambda q: partial(changed(lambda i: i.add(more(2000))).search, q, 10), CHANGED),
    "after a removal": (lambda q: partial(changed(lambda i: i.remove(7)).search, q, 10), CHANGED),
    "exclude": (with_exclusions, CHANGED),
    "allow": (with_a_mask, (32, 1, 100_000)),
    # It waits to check that the points are finite, and to see whether the candidates fit.
    "knn": (lambda q: partial(ft.knn, q, more(4000), 10), (36, 2, 100_000)),
}


@pytest.mark.parametrize(
    "name",
    [
        name if limits is WARM else pytest.param(name, marks=pytest.mark.long_emulation)
        for name, (_, limits) in SEARCHES.items()
    ],
)
def test_a_search(emulated, name):
    prepare, (launches, waits, bytes_each) = SEARCHES[name]
    trace = emulated.traced(prepare(clustered(QUERIES, DIM, seed=1).cuda()))
    assert 0 < trace.launches <= launches, [each.line for each in trace.operators]
    assert len(trace.synchronisations) <= waits, trace.synchronisations
    assert trace.bytes_allocated <= bytes_each * QUERIES


# Warp instructions for each row, about 5% above what the kernels take. Triton 3.4 compiles the same
# source to longer code, so it has figures of its own.
@pytest.mark.parametrize(
    ("width", "outputs", "most", "most_on_oldest"),
    [(1024, 256, 1700, 2350), (4096, 512, 4900, 8200), (16_384, 1024, 22_000, 40_000)],
)
def test_a_layer(emulate, width, outputs, most, most_on_oldest):
    with emulate(80) as gpu:
        layer = ft.FJLT(width, outputs, seed=0, device="cuda")
        x = torch.randn(2048 if width < 16_384 else 4, width, device="cuda")
        y = layer(x[:1])
        layer.adjoint(y)
        forward, adjoint = gpu.traced(partial(layer, x)), gpu.traced(partial(layer.adjoint, y))
    for trace in (forward, adjoint):
        assert (trace.launches, trace.synchronisations) == (1, [])
    assert forward.instructions / len(x) <= (most_on_oldest if IS_OLDEST else most)


def test_a_layers_gathers_seldom_share_a_bank():
    from fjlt_kernels.triton import plans

    layer = ft.FJLT(4096, 512, seed=0)
    columns = plans.scheduled(layer._columns, layer._values, 4096)[0]
    gathers = columns.transpose(1, 2).reshape(-1, plans.BANKS).tolist()
    ways = [(torch.tensor(list(set(each))) % plans.BANKS).bincount().max() for each in gathers]
    assert sum(ways) / len(ways) <= 1.6


@pytest.mark.long_emulation
@pytest.mark.parametrize("metric", ["l2", "hamming"])
def test_a_build_has_the_same_steps_for_more_rows(emulate, metric, monkeypatch):
    """With room for every chunk, nothing repeats for each row or list."""
    monkeypatch.setattr(_tensors, "_WORKING_SET", 2**40)
    monkeypatch.setattr(kinds, "ORDINARY", 16)  # The number of queries changes no step either.
    monkeypatch.setattr(kinds, "EACH", 16)
    traces = []
    with emulate(80, checks_races=False) as gpu:
        for count in (5000, 20_000):
            rows = torch.randn(count, 16 if metric == "l2" else 32, device="cuda")
            index = ft.Index(rows.shape[1], metric, seed=0, device="cuda")
            index.add(rows > 0 if metric == "hamming" else rows)
            traces.append(gpu.traced(index.build))
    assert traces[1].launches <= 1.02 * traces[0].launches
    assert len(traces[1].synchronisations) <= 1.02 * len(traces[0].synchronisations)
