"""What can be shown of the GPU path without a GPU, and what needs one."""

import warnings
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import fjlt_torch as ft
from fjlt_kernels import _dispatch, _tensors
from fjlt_torch._index import streams
from support import all_distances, assert_within, clustered, python

launch = pytest.importorskip("fjlt_kernels.triton.launch")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.slow
def test_a_sample_of_every_kernel_compiles_within_each_cards_limits():
    report = python("-m", "tests.kernels.triton_matrix", "--sample").stdout
    for card in (75, 80, 86, 90, 100, 120, "gfx942"):
        assert f"| {card} | scan_kernel |" in report


@pytest.mark.slow
def test_every_count_is_within_its_limit():
    report = python("-m", "benchmarks.gpu_cost").stdout
    assert report.count("| sm_80 |") == 4


def names(launches):
    return [each.kernel.fn.__name__ for each in launches]


@pytest.mark.parametrize("width", [3, 8192, 10**8])
def test_a_layer_is_one_launch_each_way_on_the_meta_device(width):
    x = torch.empty(70, width, device="meta", requires_grad=True)
    with ft.use_backend("triton"), launch.record() as launches:
        ft.FJLT(width, 64, device="meta")(x).sum().backward()
    forward = "project_rows_kernel" if width == 8192 else "project_kernel"
    assert names(launches) == [forward, "adjoint_kernel"]
    assert x.grad.is_meta


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip", "hamming"])
@pytest.mark.parametrize("count", [30, 9000])
def test_a_warm_search_runs_on_the_meta_device(metric, count):
    """Meta tensors have no values, so the host reads none, and none can decide a launch."""
    rows = clustered(count, 128) > 0 if metric == "hamming" else clustered(count, 128)
    index = ft.Index(128, metric, seed=0)
    for part in rows.split(count - count // 30):
        index.add(part)
        index.search(rows[:2], 5, recall=0.9)
    with ft.use_backend("triton"), launch.record() as launches:
        distances, ids = index.to("meta").search(rows[:20].to("meta"), 5, recall=0.9)
    assert (distances.is_meta, ids.is_meta, ids.shape) == (True, True, (20, 5))
    assert ("scan_kernel" in names(launches)) == (count > 30)
    assert "basis_kernel" in names(launches) or (count, metric) != (9000, "l2")
    assert len(launches) <= 24


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "hamming"])
def test_a_build_has_the_same_steps_for_more_rows(metric, monkeypatch):
    """With room for every chunk, nothing repeats for each row or list, and little leaves the device."""
    from benchmarks.counting import Counter

    monkeypatch.setattr(_tensors, "_WORKING_SET", 2**40)
    counts = []
    for count in (20_000, 80_000):
        rows = torch.randn(count, 32)
        index = ft.Index(32, metric, seed=0)
        index.add(rows > 0 if metric == "hamming" else rows)
        fetched, fetch = [], torch.Tensor.cpu
        with (
            mock.patch.object(
                torch.Tensor, "cpu", lambda t, to=fetched, f=fetch: to.append(t.numel()) or f(t)
            ),
            Counter() as counter,
        ):
            index.build()
        counts.append((counter.cost.launches, sum(fetched)))
    assert counts[1][0] <= 1.02 * counts[0][0]
    assert counts[1][1] <= 1.02 * counts[0][1]


class Watching(TorchDispatchMode):
    def __init__(self, see):
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, operator, _, arguments=(), named=None):
        if operator.namespace == "fjlt_torch":
            with self:
                return operator._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *arguments)
        self.see(operator, arguments)
        return operator(*arguments, **named or {})


def everything(rows, metric="l2"):
    index = ft.Index(64, metric, seed=0)
    index.add(rows)
    index.search(rows[:9], 3)
    ft.proximity.kmeans(rows, 4, seed=0)
    ft.linalg.lstsq(rows[:, :9], rows[:, 9], seed=0)
    ft.linalg.svd_lowrank(rows, 3, seed=0)
    ft.DenseProjection(64, 8, seed=0)(rows[:5].requires_grad_()).sum().backward()
    with ft.use_backend("reference"):
        ft.knn(rows[:50], rows, 3)


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_nothing_is_called_that_cuda_refuses_when_deterministic(metric):
    seen, rows = set(), clustered(9000, 64)
    with Watching(lambda operator, _: seen.add(operator.overloadpacket.__name__)):
        everything(rows, metric)
    assert "sort" in seen
    assert not seen & {"median", "nanmedian", "histc", "put", "put_"}


def test_no_product_is_made_while_tf32_is_allowed(request):
    switch = torch.backends.cuda.matmul
    request.addfinalizer(lambda: setattr(switch, "allow_tf32", False))
    switch.allow_tf32 = True
    allowed, rows = [], clustered(9000, 64)

    def see(operator, arguments):
        if (
            operator.overloadpacket.__name__ in ("mm", "addmm", "bmm", "matmul")
            and arguments[0].dtype == torch.float32
        ):
            allowed.append(
                switch.fp32_precision == "tf32"
                if hasattr(switch, "fp32_precision")
                else switch.allow_tf32
            )

    with Watching(see):
        everything(rows)
    assert len(allowed) > 20 and not any(allowed)
    assert switch.allow_tf32


def test_a_reader_on_another_stream_waits_for_the_writer(monkeypatch):
    writer, reader = mock.Mock(), mock.Mock()
    monkeypatch.setattr(streams.Handover, "after_writing", lambda _: streams.Handover(writer))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: writer)
    rows, index = clustered(600, 8), ft.Index(8)
    index.add(rows)
    index.search(rows[:99], 1)  # It writes a flat table.
    assert not writer.wait_event.called
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: reader)
    for _ in range(2):
        index.search(rows[:99], 1)
    assert reader.wait_event.call_args_list == [mock.call(writer.record_event.return_value)] * 2


def test_plans_keep_the_map_and_follow_a_change():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    layer, x = ft.FJLT(600, 40, seed=0, device=device), torch.randn(512, 600, device=device)
    for seed in (0, 1):
        layer.load_state_dict(ft.FJLT(600, 40, seed=seed).state_dict())
        matrix = layer.to_dense()
        with ft.use_backend("triton"), launch.record() as launches:
            for _ in range(3):
                torch.testing.assert_close(layer(x[:2]), x[:2] @ matrix.T)
                torch.testing.assert_close(layer.adjoint(x[:2, :40]), x[:2, :40] @ matrix)
        assert [each.arguments.get("SCHEDULED") for each in launches[::2]] == [False, True, True]
    with ft.use_backend("triton"):
        with launch.record(runs=False):
            layer(x.half())
        layer(x.half())
        with launch.record() as launches:
            error = layer(x.half()) - x.half().float() @ matrix.T
    assert not launches
    assert error.norm() < 2**-11 * layer(x).norm()


def test_the_probe_without_int8_products_agrees():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    rows, index = clustered(300, 40).to(device), ft.Index(40, seed=0, device=device)
    index.add(rows)
    with ft.use_backend("triton"), launch.record(75) as launches:
        assert_within(index.search(rows[:3] + 1, 4, eps=0), all_distances(rows[:3] + 1, rows))
    assert device == "cuda" or not any(each.arguments.get("INT8") for each in launches)


def test_a_kernel_that_fails_falls_back_with_one_warning(monkeypatch):
    from fjlt_kernels.triton.hadamard import hadamard_kernel

    x = torch.tensor([1.0, 2, 3, 4], device="cuda" if torch.cuda.is_available() else "cpu")
    monkeypatch.setattr(type(hadamard_kernel), "__getitem__", lambda *_: 1 / 0)
    monkeypatch.setattr(_dispatch, "_automatic", lambda _: "triton")
    monkeypatch.setattr(_dispatch, "_failed", set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [ft.hadamard(x).tolist() for _ in range(2)] == [[5, -1, -2, 0]] * 2
    assert ["division by zero" in str(warning.message) for warning in caught] == [True]
    with ft.use_backend("triton"), pytest.raises(RuntimeError, match="did not compile"):
        ft.hadamard(x)


def pipeline(device):
    layer, index = ft.FJLT(300, 64, seed=0, device=device), ft.Index(64, seed=0, device=device)
    index.add(layer(clustered(20_000, 300).to(device)))
    queries = clustered(500, 300, seed=1).to(device)

    def run():
        return index.search(layer(queries), 10, recall=0.95)

    return run, queries, run()


@needs_gpu
def test_a_side_stream():
    run, _, expected = pipeline("cuda")
    torch.cuda.synchronize()
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        found = run()
    stream.synchronize()
    torch.testing.assert_close(found, expected)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_second_device():
    first, second = (pipeline(device)[2] for device in ("cuda:0", "cuda:1"))
    assert (second.ids.device.index, torch.cuda.current_device()) == (1, 0)
    torch.testing.assert_close(first, second, check_device=False)


@needs_gpu
def test_cuda_graph_capture():
    run, queries, _ = pipeline("cuda")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = run()
    queries.copy_(clustered(500, 300, seed=2))
    graph.replay()
    torch.testing.assert_close(captured, run())


@needs_gpu
def test_more_than_2_to_the_31_elements():
    if torch.cuda.mem_get_info()[0] < 10 << 30:
        pytest.skip("needs 10 GB free on the GPU")
    x = torch.randn(2**21 + 3, 1024, device="cuda", dtype=torch.float16)
    layer = ft.FJLT(1024, 16, seed=0, device="cuda")
    for transform in (ft.hadamard, layer, lambda rows: layer.adjoint(rows[:, :16])):
        assert torch.equal(transform(x)[-3:], transform(x[-3:]))
