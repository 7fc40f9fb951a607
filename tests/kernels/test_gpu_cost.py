"""Limits on what each call asks of a GPU, as the emulator counts it."""

import contextlib
import math
import weakref
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import _tensors
from fjlt_torch import _buffers
from fjlt_torch._index import costs
from fjlt_torch._index.calibration import queries as kinds
from support import built_once, clustered, view_of

IS_OLDEST = pytest.importorskip("triton").__version__.startswith("3.4.")

ROWS, DIM, QUERIES = 20_000, 128, 100
# The most launches, waits, and bytes for each query. A float16 row of scores has 40,000 bytes.
WARM = 16, 0, 10_000
CHANGED = 24, 0, 40_000
EXACT = 24, 1, math.inf
# Whatever the batch, there is room for the results of the programs that share out a heavy query.
PARTS_BYTES = 12 * 2**17


@pytest.fixture(autouse=True)
def _as_for_many_rows(monkeypatch):
    """Brute force would serve so few rows, and these limits are for the lists."""
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -math.inf)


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
    "flat": (lambda q: partial(index_of(count=4000).build().search, q, 10), (2, 0, 10_000)),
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
    "knn": (lambda q: partial(ft.knn, q, more(10_000), 10), (24, 2, 100_000)),
    "knn on a small set": (lambda q: partial(ft.knn, q, more(4000), 10), (4, 1, 10_000)),
    "one query": (lambda q: partial(index_of().search, q[0], 10), (2, 0, 10_000)),
}


@pytest.mark.parametrize(
    "name",
    [
        name if limits[0] <= WARM[0] else pytest.param(name, marks=pytest.mark.long_emulation)
        for name, (_, limits) in SEARCHES.items()
    ],
)
def test_a_search(emulated, name):
    prepare, (launches, waits, bytes_each) = SEARCHES[name]
    trace = emulated.traced(prepare(clustered(QUERIES, DIM, seed=1).cuda()))
    assert 0 < trace.launches <= launches, [each.line for each in trace.operators]
    assert len(trace.synchronisations) <= waits, trace.synchronisations
    assert trace.bytes_allocated <= bytes_each * QUERIES + PARTS_BYTES


@pytest.mark.parametrize("promise", [{"recall": 0.99}, {"eps": 0}], ids=["recall", "exact"])
def test_brute_force_on_an_h100(emulate, monkeypatch, promise):
    monkeypatch.undo()
    with emulate(90, checks_races=False, measures=True) as gpu:
        index, queries = index_of(), clustered(256, DIM, seed=1).cuda()
        trace = gpu.traced(partial(index.search, queries, 10, **promise))
    assert trace.launches == 5 and not trace.synchronisations
    assert trace.bytes_allocated <= 256 * ROWS / 2 + PARTS_BYTES, (
        "a quarter of the scores in float16"
    )
    product = next(run for run in trace.runs if run.kernel.name == "product_kernel")
    assert any("wgmma" in each.opcode for each in product.kernel.module.code)
    assert 32 * product.instructions.sum() / (256 * ROWS) <= LONGER * 28, "for each pair"


FLOAT64 = "float64", "float64 conversion", "float64 division"


def longest_program(trace):
    return max(int(run.cycles.max()) for run in trace.runs)


def test_an_ordinary_search_does_little_work(emulate):
    rows = clustered(ROWS, DIM)
    rows[:3000] = rows[:30].repeat(100, 1)
    queries = torch.cat([rows[:10], clustered(490, DIM, seed=1)])
    with emulate(80, checks_races=False, measures=True) as gpu:
        index = built_once(rows).to("cuda")
        trace = gpu.traced(partial(index.search, queries.cuda(), 10))
    assert trace.instructions / len(queries) <= (60_000 if IS_OLDEST else 40_000)
    assert sum(run.count(*FLOAT64) for run in trace.runs) / len(queries) <= 400
    assert longest_program(trace) <= 100_000 and trace.launches <= 12


@pytest.mark.parametrize(
    ("metric", "count", "dim"),
    [
        ("l2", ROWS, DIM),
        ("cosine", ROWS, DIM),
        pytest.param("l2", 5000, 3072, marks=pytest.mark.long_emulation),
    ],
)
@pytest.mark.parametrize("promise", [{"recall": 0.99}, {"eps": 0}], ids=["recall", "exact"])
def test_no_query_stalls_its_batch(emulate, metric, count, dim, promise):
    """The queries meet more equal rows than there is room for, or a hundred, or are zero, or are noise."""
    rows = clustered(count, dim)
    rows[:1500], rows[1500:1600] = rows[0].clone(), rows[1500].clone()
    queries = torch.stack([rows[0] + 0.01, rows[1500] + 0.01, 0 * rows[0], 30 * torch.randn(dim)])
    queries = torch.cat([queries, clustered(4, dim, seed=1)])
    index, found = ft.Index(dim, metric, seed=0), []
    index.add(rows, ids := torch.arange(count).flip(0))
    expected = index.build().search(queries, 10, eps=0)
    with emulate(80, measures=True) as gpu:
        index, queries = index.to("cuda"), queries.cuda()
        trace = gpu.traced(lambda: found.append(index.search(queries, 10, **promise)))
        distances, names = (part.cpu() for part in found[0])
    assert longest_program(trace) <= 300_000
    assert len(trace.synchronisations) == ("eps" in promise)
    assert torch.equal(names[:2], torch.stack([ids[1490:1500], ids[1590:1600]]).flip(1))
    exact = slice(None) if "eps" in promise else slice(2)
    torch.testing.assert_close(
        (distances[exact], names[exact]),
        tuple(part[exact] for part in expected),
        rtol=2e-7,
        atol=1e-12,
    )


def test_searches_of_a_changing_index_share_a_few_variants(emulate):
    with emulate(80, checks_races=False) as gpu:
        index, queries = index_of(), clustered(300, DIM, seed=1).cuda()
        gpu.trace.runs.clear()
        for change in (
            lambda: None,
            partial(index.add, more(1)),
            partial(index.remove, 7),
            partial(index.add, more(1900)),
        ):
            change()
            for size, k in ((1, 1), (16, 16), (37, 100)):
                index.search(queries[3 : 3 + size], k)
        index.search(queries, 10, exclude=torch.arange(300, device="cuda")[:, None])
        assert len({run.kernel for run in gpu.trace.runs}) <= 12


@pytest.mark.parametrize("metric", ["cosine", "l2", "hamming"])
def test_a_steady_step_of_a_memory_bank(emulate, monkeypatch, metric):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)  # The new rows take the longer route.
    with emulate(80, checks_races=False) as gpu:
        index = index_of(metric)
        for step in range(3):
            batch = clustered(400, DIM, seed=step + 1).cuda()
            batch = batch > 0 if metric == "hamming" else batch
            ids = torch.randperm(ROWS)[:400].cuda()
            calls = partial(index.search, batch[:16], 32), partial(index.upsert, batch, ids)
            trace = gpu.traced(lambda calls=calls: [call() for call in calls])
            assert trace.launches <= 40, [each.line for each in trace.operators]
            assert len(trace.synchronisations) <= 1, trace.synchronisations


@pytest.mark.parametrize("room", [1.3, 1.05, 0.5])
def test_growing_does_not_need_twice_the_memory(emulated, monkeypatch, room):
    """`room` is the card's memory over the buffer's size. Under 1, something else has taken it."""
    rows, index = clustered(3000, DIM), ft.Index(DIM, seed=0, device="cuda")
    index.add(rows[:2000].cuda())
    held, allocate = (
        weakref.WeakSet([view_of(index).store.vectors.untyped_storage()]),
        _buffers.allocate,
    )

    def within_the_card(shape, dtype, device):
        made = allocate(shape, dtype, device)
        if made.is_cuda and made.dim() == 2:
            if made.nbytes + sum(each.nbytes() for each in held) > room * rows[:2000].nbytes:
                raise torch.OutOfMemoryError("the card is full")
            held.add(made.untyped_storage())
        return made

    monkeypatch.setattr(_buffers, "allocate", within_the_card)
    with contextlib.nullcontext() if room > 1.2 else pytest.raises(MemoryError):
        index.upsert(rows[2000:2100].cuda(), range(2000, 2100))
    assert len(index) == (2100 if room > 1.2 else 2000)
    assert index.device.type == ("cuda" if room > 1 else "cpu")
    assert torch.equal(index.get(index.ids).cpu(), rows[: len(index)])


def test_a_first_search_with_its_build(emulate, monkeypatch):
    monkeypatch.setattr(kinds, "ORDINARY", 16)  # The number of queries changes no step.
    monkeypatch.setattr(kinds, "EACH", 8)
    with emulate(80, checks_races=False) as gpu:
        index = ft.Index(DIM, seed=0, device="cuda")
        index.add(rows := clustered(8200, DIM).cuda())
        trace = gpu.traced(lambda: index.build().search(rows[:9], 10))
    assert index.stats().code_width < DIM  # Principal axes make the most steps.
    assert trace.launches <= 3000 and len(trace.synchronisations) <= 50
    assert len({run.kernel for run in trace.runs}) <= 16


def test_kmeans_and_packing(emulated):
    points, wide = clustered(3000, 32).cuda(), clustered(1100, 256).cuda()
    for rows, count in ((points, 10), (clustered(1000, 1024).cuda(), 100)):
        trace = emulated.traced(partial(ft.proximity.kmeans, rows, count, seed=0))
        assert trace.launches <= 244 and len(trace.synchronisations) <= 25
    trace = emulated.traced(partial(ft.Index(256, bits=2, seed=0, device="cuda").add, wide))
    assert trace.launches <= 515 and len(trace.synchronisations) <= 15


def instructions_per_row(gpu, transform, width):
    x = torch.randn(8, width, device="cuda", dtype=torch.float16)
    trace = gpu.traced(partial(transform, x))
    assert not trace.synchronisations
    trace = gpu.traced(partial(transform, x))
    assert len(trace.runs) == 1
    return trace.instructions / len(x), trace


# Triton 3.4 compiles the same source to longer code.
LONGER = 2 if IS_OLDEST else 1


@pytest.mark.parametrize(
    ("width", "outputs", "most", "most_for_adjoint"),
    [
        (4096, 512, 4500, 5700),
        (16_384, 1024, 22_500, 33_000),
        (4096, 2048, 9200, 16_000),
        pytest.param(65_536, 1024, 111_000, 160_000, marks=pytest.mark.long_emulation),
    ],
)
def test_a_layer(emulate, monkeypatch, width, outputs, most, most_for_adjoint):
    """The limits are warp instructions for each row, about 5% above what the kernels take."""
    monkeypatch.setattr("fjlt_kernels.triton.project_forward._BUSY", 1)  # as in a large batch
    with emulate(80, checks_races=False) as gpu:
        layer = ft.FJLT(width, outputs, seed=0, device="cuda")
        assert instructions_per_row(gpu, layer, width)[0] <= LONGER * most
        assert instructions_per_row(gpu, layer.adjoint, outputs)[0] <= LONGER * most_for_adjoint


@pytest.mark.parametrize(("width", "most"), [(16_384, 12_700), (32_768, 25_400), (14_336, 21_600)])
def test_a_wide_hadamard_reads_and_writes_once(emulate, width, most):
    with emulate(80, checks_races=False, measures=True) as gpu:
        count, trace = instructions_per_row(gpu, ft.hadamard, width)
    assert count <= LONGER * most and trace.launches == 1
    assert trace.runs[0].bytes_touched == 2 * 8 * width * 2


@pytest.mark.parametrize(("banks", "most"), [(8, 1.45), (32, 1.7)])
def test_a_layers_gathers_seldom_share_a_bank(gpu, banks, most):
    """In the order in which P is drawn, a gather takes 2.6 turns with 8 banks, and 3.5 with 32."""
    from fjlt_kernels.triton.bank_order import Tiling, in_bank_order

    layer = ft.FJLT(4096, 128, seed=0, device="cuda")
    tiling = Tiling(outputs=128, entries=32, banks=banks)
    columns = in_bank_order(layer._columns, layer._values, torch.float32, 4096, tiling)[0].cpu()
    gathers = columns.transpose(-1, -2).reshape(-1, banks).tolist()
    ways = [(torch.tensor(list(set(each))) % banks).bincount().max() for each in gathers]
    assert sum(ways) / len(ways) <= most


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
