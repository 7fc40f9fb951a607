"""What can be shown of the GPU path without a GPU, and what needs one."""

import warnings

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import _dispatch
from support import ROOT, all_distances, assert_within, clustered, python

launch = pytest.importorskip("fjlt_kernels.triton.launch")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def test_a_sample_of_every_kernel_compiles_within_each_cards_limits():
    report = python(ROOT / "tests/kernels/triton_matrix.py", "--sample").stdout
    for card in (75, 80, 86, 90, 100, 120, "gfx942"):
        assert f"| {card} | scan_kernel |" in report


def names(launches):
    return [each.kernel.fn.__name__ for each in launches]


@pytest.mark.parametrize("width", [3, 8192, 10**8])
def test_a_layer_is_one_launch_each_way_on_the_meta_device(width):
    x = torch.empty(70, width, device="meta", requires_grad=True)
    with ft.use_backend("triton"), launch.record() as launches:
        ft.FJLT(width, 64, device="meta")(x).sum().backward()
    assert names(launches) == ["project_kernel", "adjoint_kernel"]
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
    efforts = index._state.tables.efforts
    efforts["triton", 5, 0.9] = efforts["cpu", 5, 0.9]
    with ft.use_backend("triton"), launch.record() as launches:
        distances, ids = index.to("meta").search(rows[:20].to("meta"), 5, recall=0.9)
    assert (distances.is_meta, ids.is_meta, ids.shape) == (True, True, (20, 5))
    wanted = "measure" if count == 30 else "scan_codes" if metric == "hamming" else "scan"
    assert f"{wanted}_kernel" in names(launches)
    assert "reduce_kernel" in names(launches) or (count, metric) != (9000, "l2")
    assert len(launches) <= 16


def test_the_probe_without_int8_products_agrees():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    rows, index = clustered(90, 40).to(device), ft.Index(40, seed=0, device=device)
    index.add(rows)
    with ft.use_backend("triton"), launch.record(75) as launches:
        assert_within(index.search(rows[:3] + 1, 4, eps=0), all_distances(rows[:3] + 1, rows))
    assert device == "cuda" or not any(each.options.get("INT8") for each in launches)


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
