"""The host code of the GPU path: placement, streams, graphs, switches and fallbacks."""

import ast
import copy
import itertools
import types
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import fjlt_torch as ft
from fjlt_kernels import _dispatch, _tensors
from fjlt_torch._index import costs
from support import (
    all_distances,
    assert_within,
    built_once,
    clustered,
    python,
    recall_of,
    with_lists,
)

launch = pytest.importorskip("fjlt_kernels.triton.launch")


@pytest.mark.usefixtures("emulate")
@pytest.mark.parametrize(
    "card",
    [
        *("75", "80", "gfx942"),
        *(
            pytest.param(card, marks=pytest.mark.long_emulation)
            for card in ("86", "90", "100", "120")
        ),
    ],
)
def test_a_sample_of_every_kernel_compiles_within_each_cards_limits(card):
    report = python("-m", "tests.kernels.triton_matrix", "--sample", "--cards", card).stdout
    assert f"| {card} | scan_kernel |" in report


def test_no_walk_of_a_tree_spills_on_an_h100():
    report = python("-m", "tests.kernels.triton_matrix", "--only", "walk", "--cards", "90").stdout
    assert "| 90 | walk_kernel | 6 |" in report


def test_tritons_interpreter_serves_cpu_tensors():
    program = """
import torch, fjlt_torch as ft
layer, rows = ft.FJLT(50, 16, seed=0), torch.randn(300, 50)
expected = ft.knn(layer(rows[:3] + 1), layer(rows), 4)
with ft.use_backend("triton"):
    torch.testing.assert_close(ft.knn(layer(rows[:3] + 1), layer(rows), 4), expected)

rows = torch.randn(4200, 3) @ torch.randn(3, 16)
index = ft.Index(16, seed=0)
index.add(rows)
expected = index.search(rows[:5] + 0.01, 2, eps=0)
with ft.use_backend("triton"):
    torch.testing.assert_close(index.search(rows[:5] + 0.01, 2, recall=0.999), expected)
"""
    python("-c", program, TRITON_INTERPRET="1")
    with ft.use_backend("triton"), pytest.raises(RuntimeError, match="TRITON_INTERPRET"):
        ft.hadamard(torch.ones(4))


def names(launches):
    return [each.kernel.fn.__name__ for each in launches]


@pytest.mark.parametrize("width", [3, 8192, 10**8])
def test_a_layer_is_one_launch_each_way_on_the_meta_device(width):
    x = torch.empty(70, width, device="meta", requires_grad=True)
    with ft.use_backend("triton"), launch.record() as launches:
        ft.FJLT(width, 64, device="meta")(x).sum().backward()
    assert names(launches) == ["bank_order_kernel", "project_kernel", "adjoint_kernel"]
    assert x.grad.is_meta


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip", "hamming"])
@pytest.mark.parametrize("count", [30, 9000])
def test_a_warm_search_runs_on_the_meta_device(metric, count, monkeypatch):
    """Meta tensors have no values, so the host reads none, and none can decide a launch."""
    monkeypatch.setattr(costs, "MOST_PRODUCT_RANK", 0)
    rows = clustered(count, 128) > 0 if metric == "hamming" else clustered(count, 128)
    index = ft.Index(128, metric, seed=0)
    for part in rows.split(count - count // 30):
        index.add(part)
        with_lists(index).search(rows[:2], 5, recall=0.9)
    with ft.use_backend("triton"), launch.record() as launches:
        distances, ids = index.to("meta").search(rows[:20].to("meta"), 5, recall=0.9)
    assert (distances.is_meta, ids.is_meta, ids.shape) == (True, True, (20, 5))
    assert ("scan_kernel" in names(launches)) == (count > 30)
    assert "basis_kernel" in names(launches) or (count, metric) != (9000, "l2")
    assert len(launches) <= 24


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
    index.build().search(rows[:9], 3)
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
    assert not seen & {"median", "nanmedian", "kthvalue", "histc", "put", "put_"}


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


def test_a_reader_on_another_stream_waits_for_the_writer(emulated, monkeypatch):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    monkeypatch.setattr(costs, "MOST_PRODUCT_RANK", 0)
    rows, index = clustered(600, 8).cuda(), ft.Index(8, device="cuda")
    index.add(rows)
    index.search(rows[:9], 1)  # It writes a flat table.
    writer = torch.cuda.current_stream()
    with torch.cuda.stream(reader := torch.cuda.Stream()):
        for _ in range(2):
            index.search(rows[:9], 1)
    assert (writer.waited_for, reader.waited_for) == ([], [writer, writer])


@pytest.mark.parametrize(
    ("rows", "dtype", "launched"), [(2, torch.float32, 1), (512, torch.float16, 0)]
)
def test_a_layers_first_call_equals_its_later_ones(gpu, rows, dtype, launched):
    """Its plans reorder P's entries, or replace the kernel by a product. They follow a new map."""
    layer = ft.FJLT(600, 40, seed=0, device="cuda")
    x = torch.randn(rows, 600, device="cuda").to(dtype)
    for seed in (0, 1):
        source = ft.FJLT(600, 40, seed=seed)
        layer.load_state_dict(source.state_dict())
        matrix = source.to_dense().cuda()
        for call, given, dense in ((layer, x, matrix.T), (layer.adjoint, x[:, :40], matrix)):
            first, exact = call(given), given.float() @ dense
            with launch.record() as launches:
                assert torch.equal(first, call(given))
            assert len(launches) == launched
            assert (first - exact).norm() < max(2**-20, torch.finfo(dtype).eps / 2) * exact.norm()


@pytest.mark.parametrize(("rows", "dtype"), [(2, torch.float32), (512, torch.float16)])
def test_a_layer_may_be_captured_before_its_first_call(gpu, rows, dtype):
    x = torch.randn(rows, 600, device="cuda").to(dtype)
    layer = ft.FJLT(600, 40, seed=0, device="cuda")
    twin = copy.deepcopy(layer)
    twin.adjoint(twin(x))  # The kernels must be compiled outside a capture.
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = layer.adjoint(layer(x))
    x.neg_()
    graph.replay()
    assert torch.equal(captured, twin.adjoint(twin(x)))


def test_a_layer_on_another_stream_waits_for_its_plan(emulated):
    x, layer = torch.randn(2, 600, device="cuda"), ft.FJLT(600, 40, seed=0, device="cuda")
    expected, writer = layer(x), torch.cuda.current_stream()
    with torch.cuda.stream(reader := torch.cuda.Stream()):
        assert all(torch.equal(layer(x), expected) for _ in range(2))
    assert reader.waited_for == [writer]


@pytest.mark.parametrize(("capability", "opcode"), [(75, None), (90, "wgmma")])
def test_a_search_on_the_other_cards(capability, opcode, emulate, monkeypatch):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    monkeypatch.setattr(costs, "MOST_PRODUCT_RANK", 0)
    queries, rows = clustered(330, 40).tensor_split([30])
    with emulate(capability) as gpu:
        index = ft.Index(40, seed=0, device="cuda")
        index.add(rows.cuda())
        assert_within(index.search(queries.cuda(), 4, eps=0), all_distances(queries, rows))
    scan = next(run.kernel for run in gpu.trace.runs if run.kernel.name == "scan_kernel")
    products = {each.opcode for each in scan.module.code if "mma" in each.opcode}
    assert {each.partition(".")[0] for each in products} == ({opcode} if opcode else set())


def test_a_long_compile_is_announced_once(gpu, monkeypatch, caplog):
    monkeypatch.setattr(launch, "_compiled", {})
    monkeypatch.setattr(launch, "_seconds_compiling", 0.0)
    monkeypatch.setattr(
        launch, "time", types.SimpleNamespace(monotonic=itertools.count(step=1.5).__next__)
    )
    for width, told in ((4, 0), (8, 1), (16, 1)):
        ft.hadamard(torch.ones(width, device="cuda"))
        assert caplog.text.count("is compiling its GPU kernels") == told


def break_the_compiler(patch):
    patch.setattr(launch, "_compiled", {})
    patch.setattr(launch, "_compile", lambda *_: 1 / 0)


def test_a_kernel_that_fails_falls_back_with_one_warning(gpu, monkeypatch):
    x = torch.tensor([1.0, 2, 3, 4], device="cuda")
    break_the_compiler(monkeypatch)
    monkeypatch.setattr(_dispatch, "_failed", {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [ft.hadamard(x).tolist() for _ in range(2)] == [[5, -1, -2, 0]] * 2
    assert ["division by zero" in str(warning.message) for warning in caught] == [True]
    with ft.use_backend("triton"), pytest.raises(RuntimeError, match="did not compile"):
        ft.hadamard(x)


def test_a_kernel_is_tried_again_after_a_failure(gpu, monkeypatch):
    x = torch.tensor([1.0, 2, 3, 4], device="cuda")
    monkeypatch.setattr(_dispatch, "_failed", {})
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="division by zero"):
        break_the_compiler(patch)
        with launch.record() as attempts:
            for _ in range(15):
                ft.hadamard(x)
    assert len(attempts) == 4
    for _ in range(8):
        ft.hadamard(x)
    with launch.record() as launches:
        assert [ft.hadamard(x).tolist() for _ in range(3)] == [[5, -1, -2, 0]] * 3
    assert len(launches) == 3


@pytest.mark.parametrize("part", ["driver", "launcher"])
def test_with_no_c_compiler_the_backend_changes_with_one_warning(emulated, monkeypatch, part):
    from tests.emulator import driver

    def fail(*_):
        raise RuntimeError("Failed to find C compiler. Please specify via CC environment variable")

    if part == "driver":
        monkeypatch.setattr(driver.Driver, "utils", property(fail), raising=False)
    monkeypatch.setattr(driver.Launcher, "__call__", fail)
    monkeypatch.setattr(_dispatch, "_chosen", {})
    monkeypatch.setattr(_dispatch, "_failed", {})
    rows = clustered(400, 32)
    with pytest.warns(RuntimeWarning, match="install a C compiler") as caught:
        assert ft.backend("cuda") == ("reference" if part == "driver" else "triton")
        found = ft.knn(rows[:9].cuda() + 1, rows.cuda(), 3)
        ft.hadamard(rows.cuda())
    assert (len(caught), ft.backend("cuda")) == (1, "reference")
    assert_within(found, all_distances(rows[:9] + 1, rows))


def pipeline(device):
    """A call that projects and searches, its input, and its first result."""
    layer = ft.FJLT(600, 64, seed=0, device=device)
    index = built_once(clustered(9000, 64)).to(device)
    queries = (clustered(40, 64, seed=1) @ torch.randn(64, 600, generator=torch.manual_seed(0))).to(
        device
    )

    def run():
        return index.search(layer(queries), 10, recall=0.95)

    return run, queries, run()


def test_a_side_stream(gpu):
    run, _, expected = pipeline("cuda")
    torch.cuda.synchronize()
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        found = run()
    stream.synchronize()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_second_device(gpu):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    first, second = (pipeline(device)[2] for device in ("cuda:0", "cuda:1"))
    assert (second.ids.device.index, torch.cuda.current_device()) == (1, 0)
    torch.testing.assert_close(first, second, check_device=False)


def test_cuda_graph_capture(gpu):
    run, queries, before = pipeline("cuda")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = run()
    queries.neg_()
    graph.replay()
    torch.testing.assert_close(captured, run(), rtol=0, atol=0)
    assert not torch.equal(captured.ids, before.ids)


def test_more_than_2_to_the_31_elements(card):
    if torch.cuda.mem_get_info()[0] < 10 << 30:
        pytest.skip("needs 10 GB free on the GPU")
    x = torch.randn(2**21 + 3, 1024, device="cuda", dtype=torch.float16)
    layer = ft.FJLT(1024, 16, seed=0, device="cuda")
    for transform in (ft.hadamard, layer, lambda rows: layer.adjoint(rows[:, :16])):
        # Both batches are large enough for the layer to choose the same method.
        assert torch.equal(transform(x)[-512:], transform(x[-512:]))


@pytest.mark.parametrize(
    ("metric", "bits"), [("l2", None), ("ip", None), ("cosine", 4), ("hamming", None)]
)
def test_the_reference_builds_and_searches_without_float64(emulated, monkeypatch, metric, bits):
    """The stand-in device plays one of Apple's GPUs."""
    monkeypatch.setattr(_tensors, "_WITHOUT_FLOAT64", ("cuda",))
    points = clustered(5300, 32) > 0 if metric == "hamming" else clustered(5300, 32)
    queries, rows = points.cuda().tensor_split([300])

    def see(operator, arguments):
        wide = [a for a in arguments if isinstance(a, torch.Tensor) and a.dtype == torch.float64]
        assert not any(each.is_cuda for each in wide), operator

    with ft.use_backend("reference"), Watching(see):
        index = ft.Index(32, metric, bits=bits, seed=0, device="cuda")
        ids = index.add(rows)
        index.build()
        found, exact = (index.search(queries, 10, recall=recall) for recall in (0.9, 1))
        assert index.explain(queries, 10, recall=0.9).scanned.float().mean() < len(rows) / 2
        stored = index.get(ids) if bits else rows
    truth = all_distances(queries, stored, metric)
    assert recall_of(found, truth) >= 0.875 and recall_of(exact, truth) > 0.999


def test_no_kernel_calls_pythons_min_or_max():
    """Triton 3.4, which torch 2.8 installs, turns their result into a tensor even if it is a constant."""
    kernels = [
        node
        for path in Path(launch.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        and any("triton.jit" in ast.unparse(each) for each in node.decorator_list)
    ]
    assert "with_signs" in {kernel.name for kernel in kernels}
    for kernel in kernels:
        called = {ast.unparse(node.func) for node in ast.walk(kernel) if isinstance(node, ast.Call)}
        assert not called & {"min", "max"}, kernel.name
