"""The library under CUDA's graphs, threads, libraries and launcher."""

import gc
import json
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import full_precision, reference
from fjlt_torch import _clustering
from fjlt_torch._index import costs
from fjlt_torch._index.search import batch as batch_module
from support import built_once, clustered, python, uncalibrated, view_of

triton = pytest.importorskip("triton")


def captured(call):
    """A function that replays the call, once any memory that has been freed is overwritten."""
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = call()

    def replay():
        gc.collect()
        litter = [torch.full((2**bits,), -7, device="cuda") for bits in range(6, 18)]
        graph.replay()
        del litter
        return results

    return replay


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.fixture
def scans(monkeypatch):
    """Makes a small index scan tables, as a large one does."""
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -math.inf)


def test_a_graph_outlives_the_tables_that_a_build_replaces(gpu, scans, monkeypatch):
    rows, index = clustered(600, 16).cuda(), ft.Index(16, seed=0, device="cuda")
    index.add(rows)
    queries = rows[:9] + 0.1
    expected = index.search(queries, 3)
    replay = captured(lambda: index.search(queries, 3))
    monkeypatch.setattr(costs, "FEWEST_ROWS", 50)
    uncalibrated(index)
    assert index.build().stats().cells
    assert_equal(replay(), expected)


@pytest.mark.parametrize("bits", [None, 4])
def test_a_graph_answers_for_the_rows_that_it_was_captured_with(gpu, scans, bits):
    rows = clustered(900, 16)
    index = built_once(rows[:600], bits=bits).cuda()
    queries = rows[:9].cuda()
    expected = index.search(queries, 3)
    replay = captured(lambda: index.search(queries, 3))
    index.remove(range(300))
    index.add(rows[600:].cuda())
    assert_equal(replay(), expected)


def test_capturing_each_version_keeps_only_one(gpu, scans):
    rows, index = clustered(600, 16).cuda(), ft.Index(16, seed=0, device="cuda")
    storages = []
    for part in rows.split(300):
        index.add(part)
        index.search(rows[:9], 3)
        captured(lambda: index.search(rows[:9], 3))
        storages.append(
            torch.multiprocessing.reductions.StorageWeakRef(
                view_of(index).store.vectors.untyped_storage()
            )
        )
    gc.collect()
    assert [each.expired() for each in storages] == [True, False]


def test_a_table_that_is_made_in_a_capture_is_not_cached(gpu, scans):
    rows = clustered(600, 16).cuda()
    twin, index = (ft.Index(16, seed=0, device="cuda") for _ in range(2))
    twin.add(rows), index.add(rows)
    expected = twin.search(rows[:9], 3)
    replay = captured(lambda: index.search(rows[:9], 3))
    assert_equal(index.search(rows[:9], 3), expected)
    assert_equal(replay(), expected)


def test_a_graph_outlives_its_filter(gpu, scans):
    rows, index = clustered(600, 16).cuda(), ft.Index(16, seed=0, device="cuda")
    labels = torch.arange(600, device="cuda") % 3
    index.add(rows, attributes={"label": labels})
    for filter in ({"where": {"label": [0, 1]}}, {"different": {"label": labels[:9]}}):
        expected = index.search(rows[:9], 3, **filter)
        replay = captured(lambda filter=filter: index.search(rows[:9], 3, **filter))
        index.search(rows[:9], 3, where={"label": 2})
        assert_equal(replay(), expected)
    with torch.cuda.graph(torch.cuda.CUDAGraph()), pytest.raises(RuntimeError, match="on the GPU"):
        index.search(rows[:9], 3, different={"label": 0})


def test_a_graph_outlives_a_layers_reloading(gpu):
    layer, x = ft.FJLT(600, 40, seed=0, device="cuda"), torch.randn(2, 600, device="cuda")
    expected = layer(x)
    replay = captured(lambda: layer(x))
    layer.half().load_state_dict(layer.state_dict())
    assert_equal(replay(), expected)


def test_operators_that_wait_or_keep_memory_stay_out_of_compiled_graphs(emulated):
    """torch.compile's CUDA graphs raise if a call leaves anything but its results in their memory."""
    ops, x = torch.ops.fjlt_torch, torch.randn(9, 64, device="cuda")
    layer, rotation = ft.FJLT(64, 8, seed=0, device="cuda"), ft.Rotation(64, seed=0, device="cuda")
    hashes = ft.SparseProjection(64, 8, seed=0, device="cuda")._hashes
    calls = {
        ops.hadamard: (),
        ops.project: (layer._signs, layer._columns, layer._values, 64, False),
        ops.rotate: (rotation._signs, False),
        ops.dense: (x, False),
        ops.scatter: (hashes, 64, 8, False),
        ops.knn: (x, 2, "l2"),
    }
    unsafe = set()
    for operator, rest in calls.items():
        trace = emulated.traced(lambda operator=operator, rest=rest: operator(x, *rest))
        gc.collect()
        kept = [each for each in trace.allocations if each() is not None and each().nbytes()]
        if kept or trace.synchronisations:
            unsafe.add(operator)
    assert unsafe == {ops.project, ops.knn}
    assert all(torch.Tag.cudagraph_unsafe in each.default.tags for each in unsafe)


def test_a_model_that_is_compiled_into_cuda_graphs(card):
    layer, rows = ft.FJLT(600, 40, seed=0, device="cuda"), torch.randn(99, 40, device="cuda")

    def model(x):
        return ft.knn(layer(x.sin()).tanh(), rows, 3).distances.sum()

    compiled = torch.compile(model, mode="reduce-overhead")
    for seed in (0, 0, 0, 1, 1):
        layer.seed = seed
        x = torch.randn(8, 600, device="cuda", requires_grad=True)
        torch.testing.assert_close(*(torch.autograd.grad(f(x), x) for f in (compiled, model)))


def test_a_backward_pass_in_another_thread_keeps_the_forced_backend(place, monkeypatch):
    directions, project = [], reference.project
    monkeypatch.setattr(
        reference, "project", lambda *given: directions.append(given[-1]) or project(*given)
    )
    x = torch.randn(2, 60, device=place.device, requires_grad=True)
    with ft.use_backend("reference"):
        y = ft.FJLT(60, 8, seed=0, device=place.device)(x).sum()
    if x.is_cuda:
        y.backward()  # autograd has a thread for each real GPU.
    else:
        ThreadPoolExecutor(1).submit(y.backward).result()
    assert directions == [False, True]


@pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="torch 2.8 has one switch"
)
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_the_tf32_switch_is_left_as_it_was_found(own, request):
    switch = torch.backends.cuda.matmul
    request.addfinalizer(lambda: setattr(switch, "fp32_precision", "none"))
    request.addfinalizer(lambda: setattr(torch.backends, "fp32_precision", "none"))
    switch.fp32_precision = own
    torch.backends.fp32_precision = "tf32"
    with full_precision(torch.device("cpu")):
        assert switch.fp32_precision == "ieee"
    assert switch.fp32_precision == "tf32"
    torch.backends.fp32_precision = "none"
    assert (switch.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision) == (own, "none")


def test_pinned_attributes_may_be_overwritten_at_once(gpu):
    index, labels = ft.Index(4, device="cuda"), torch.arange(5).pin_memory()
    index.add(torch.randn(5, 4, device="cuda"), attributes={"label": labels})
    labels.zero_()
    assert index.attributes(range(5))["label"].tolist() == list(range(5))


@pytest.mark.parametrize("shape", [(300, 7), (7, 300), (7, 7)])
def test_least_squares_without_ormqr(gpu, shape):
    A, B = torch.randn(shape).double(), torch.randn(shape[0], 2).double()
    A[1:, 0] = 0  # Its reflector is then the identity.
    found = ft.linalg.lstsq(A.cuda(), B.cuda())
    torch.testing.assert_close(found.cpu(), torch.linalg.pinv(A) @ B)


def test_least_squares_on_a_very_tall_matrix(card):
    A, X = torch.randn(2**25, 8, device="cuda"), torch.randn(8, 1, device="cuda")
    torch.testing.assert_close(ft.linalg.lstsq(A, A @ X), X, rtol=0, atol=1e-3)


def test_weighted_k_means_on_a_file_is_deterministic(gpu, deterministic, monkeypatch):
    monkeypatch.setattr(_clustering, "_MOST_HELD", 4096)
    monkeypatch.setattr(_clustering.Points, "is_in_memory", False)
    rows = (torch.randn(600, 16) + 20 * (torch.arange(600)[:, None] % 2)).cuda()
    labels = ft.proximity.kmeans(rows, 2, weights=torch.rand(600, device="cuda") + 1, seed=0)[1]
    assert torch.equal(labels.cpu(), (torch.arange(600) + int(labels[0])) % 2)


@pytest.mark.usefixtures("emulate")
def test_tritons_own_launcher_on_sm_90():
    report = json.loads(python("-m", "tests.emulator.real_launcher").stdout)
    assert {"project_kernel", "adjoint_kernel", "scan_kernel", "product_kernel"} <= report[
        "spills"
    ].keys()
    assert max(report["spills"].values()) <= (128 if triton.__version__.startswith("3.4.") else 0)
    assert report["pointer_queries"] == 0


@pytest.mark.parametrize(("capability", "is_dense"), [(80, False), (90, True)])
def test_an_h100_takes_the_dense_route_for_more_outputs(emulate, capability, is_dense):
    from fjlt_kernels.triton.project import route

    with emulate(capability):
        x = torch.empty(8192, 1, dtype=torch.float16, device="cuda")
        assert (route(x, 4096, ft.FJLT(4096, 1024, seed=0)._columns, False) == "dense") == is_dense


@pytest.mark.parametrize("route", ["measure", "tensor cores", "lists"])
def test_a_warm_search_repeats_its_launches_and_keeps_no_buffer(gpu, monkeypatch, route):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", math.inf if route == "measure" else 0)
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -1 if route == "lists" else 1)
    rows = clustered(4300, 16)
    index, batches = built_once(rows[:4200]).cuda(), rows.cuda()[4200:4218].split(3)
    assert route in index.explain(batches[0], 3).route
    expected = [index.search(batch[None], 3, exclude=[]) for batch in batches]
    found = [index.search(batch[None], 3) for batch in batches[:3]]
    with monkeypatch.context() as patch:
        patch.setattr(batch_module, "plan", None)
        found += [index.search(batch[None], 3) for batch in batches[3:]]
    assert_equal(found, expected)

    index.remove(nearest := int(found[0].ids[0, 0, 0]))
    assert nearest not in index.search(batches[0], 3).ids


def test_a_warm_search_under_other_streams_and_captures(gpu, scans):
    rows, index = clustered(600, 16).cuda(), ft.Index(16, seed=0, device="cuda")
    index.add(rows)
    queries, unaligned = rows[:4].clone(), rows.flatten()[1:65].view(4, 16)
    expected = index.search(unaligned, 3)
    for _ in range(4):
        index.search(queries, 3)
    assert_equal(index.search(unaligned, 3), expected)
    replay = captured(lambda: index.search(queries, 3))
    queries.copy_(unaligned)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        found = index.search(queries, 3)
    stream.synchronize()
    assert_equal(found, expected)
    index.add(rows + 1)
    assert_equal(replay(), expected)


def test_a_search_that_uses_torchs_operators_is_not_replayed(gpu):
    rows = kernels.Rows(clustered(50, 8).cuda(), torch.arange(50).cuda(), "l2")

    def search(queries, change):
        return kernels.rescore(change(queries), rows, None, 2, pending=range(50))

    changes = (lambda x: x.view(-1, 8), torch.neg, torch.Tensor.neg_, lambda x: x[[1, 0]])
    replays = [kernels.recorded(partial(search, change=c), rows.vectors[:2])[1] for c in changes]
    assert [replay is not None for replay in replays] == [True, False, False, False]
