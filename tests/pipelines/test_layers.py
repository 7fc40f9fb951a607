"""Whatever averages, casts, materialises or exports a model leaves a layer's map whole."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.optim import swa_utils
from torch.testing import assert_close

import fjlt_torch as ft

LAYERS = {
    "fjlt": lambda **options: ft.FJLT(300, 24, **options),
    "srht": lambda **options: ft.SRHT(300, 24, **options),
    "kac": lambda **options: ft.KacProjection(300, 24, steps=600, **options),
    "dense": lambda **options: ft.DenseProjection(300, 24, **options),
    "sparse": lambda **options: ft.SparseProjection(300, 24, **options),
    "rotation": lambda **options: ft.Rotation(300, **options),
}
SEED, X = 2**62 + 12345, torch.randn(5, 300)


@pytest.fixture(params=LAYERS)
def make(request):
    return LAYERS[request.param]


def assert_is(layer, make, seed=SEED):
    expected = make(seed=seed)
    assert torch.equal(layer(X), expected(X))
    assert layer.seed == seed
    assert_close(layer.state_dict(), expected.state_dict(), rtol=0, atol=0)


def damaged(make, **averaging):
    model = nn.Sequential(nn.Linear(300, 300), make(seed=SEED))
    averaged = swa_utils.AveragedModel(model, use_buffers=True, **averaging)
    for _ in range(20):
        averaged.update_parameters(model)
    return averaged.module[1]


@pytest.mark.parametrize(
    "averaging",
    [
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9997)},
        {"avg_fn": swa_utils.get_ema_avg_fn(0.37)},
        {},
    ],
    ids=["ema", "slow ema", "ema by function", "swa"],
)
def test_averaged_weights(make, averaging):
    assert_is(damaged(make, **averaging), make)


@pytest.mark.parametrize(
    "how", ["state_dict", "copy", "compile", "export", "strict export", "trace"]
)
def test_damage_is_mended_before_any_use(make, how):
    layer = damaged(make, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.9))
    expected = make(seed=SEED)
    if how == "state_dict":
        return assert_close(layer.state_dict(), expected.state_dict(), rtol=0, atol=0)
    torch.compiler.reset()
    run = {
        "copy": lambda: copy.deepcopy(layer),
        "compile": lambda: torch.compile(layer, fullgraph=True, backend="aot_eager"),
        "export": lambda: torch.export.export(nn.Sequential(layer), (X,)).module(),
        "strict export": lambda: torch.export.export(layer, (X,), strict=True).module(),
        "trace": lambda: torch.jit.trace(layer, X),
    }[how]()
    assert_close(run(X), expected(X))
    if how == "compile":
        for buffer in layer.buffers():
            buffer.zero_()
        assert_close(run(X), expected(X))


def test_the_seed_follows_the_buffers(make):
    layer = make(seed=1)
    for own, theirs in zip(layer.buffers(), make(seed=SEED).buffers(), strict=True):
        own.copy_(theirs)
    assert layer.seed == SEED
    assert_is(layer, make)
    layer.seed = 7
    assert_is(layer, make, 7)


@pytest.mark.parametrize("device", ["meta", "cpu"])
def test_to_empty(make, device):
    assert_is(make(seed=SEED, device=device).to_empty(device="cpu"), make)


def test_a_checkpoint_needs_no_generator(make, monkeypatch):
    state, layer = make(seed=SEED).state_dict(), make(seed=1)
    with monkeypatch.context() as patch:
        patch.setattr(type(layer), "_draw", None)
        layer.load_state_dict(state)
        out = copy.deepcopy(layer).double()(X)
    assert torch.equal(out, make(seed=SEED)(X))


def test_a_checkpoint_that_was_cast_or_averaged(make):
    state, layer = make(seed=SEED).state_dict(), make(seed=1)
    layer.load_state_dict(
        {name: t.bfloat16() if t.is_floating_point() else t for name, t in state.items()}
    )
    assert_is(layer, make)
    other = make(seed=2).state_dict()
    with pytest.raises(RuntimeError, match="not one whole map"):
        layer.load_state_dict({name: (state[name] + other[name]) / 2 for name in state})
    assert_is(layer, make)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("present", [True, False])
def test_from_pretrained(make, dtype, present, tmp_path):
    from pipelines.models import holding

    old = holding(lambda: make(seed=SEED) if present else nn.Identity())
    old(old.config_class()).save_pretrained(tmp_path)
    new = holding(lambda: make(seed=1 if present else SEED))
    assert_close(
        torch.export.export(new.from_pretrained(tmp_path, dtype=dtype).part, (X,)).module()(X),
        make(seed=SEED)(X),
    )
    assert_is(new.from_pretrained(tmp_path, dtype=dtype).part, make)


@pytest.mark.parametrize("dtype", [None, torch.bfloat16])
@pytest.mark.parametrize("include_buffers", [False, True])
def test_accelerates_empty_weights(make, dtype, include_buffers, tmp_path):
    accelerate = pytest.importorskip("accelerate")

    torch.save(nn.Sequential(nn.Linear(3, 3), make(seed=SEED)).state_dict(), tmp_path / "model.bin")
    with accelerate.init_empty_weights(include_buffers):
        model = nn.Sequential(nn.Linear(3, 3), make(seed=1))
    model = accelerate.load_checkpoint_and_dispatch(
        model, str(tmp_path / "model.bin"), {"": "cpu"}, dtype=dtype
    )
    assert_is(model[1], make)


class Both(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        y = self.layer(x)
        return y, self.layer.adjoint(y), ft.hadamard(x[:, :96], block=48)


def run_in_onnx_runtime(model, x, other, **options):
    onnx = pytest.importorskip("onnx")
    onnxruntime = pytest.importorskip("onnxruntime")

    if options:
        torch.onnx.export(
            model,
            (x,),
            stream := io.BytesIO(),
            input_names=["x"],
            dynamic_axes={"x": [0]},
            **options,
        )
        graph = onnx.load_from_string(stream.getvalue())
    else:
        graph = torch.onnx.export(
            model.eval(), (x,), dynamic_shapes=({0: "batch"},), dynamo=True, verbose=False
        ).model_proto
    assert {node.domain for node in graph.graph.node} == {""}
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    return [
        torch.from_numpy(out) for out in session.run(None, {"x": other.numpy()})
    ], graph.ByteSize()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"dynamo": False}], ids=["by export", "by tracing"])
def test_onnx(make, options):
    model, other = Both(make(seed=SEED)), torch.randn(9, 300)
    assert_close(
        run_in_onnx_runtime(model, X, other, **options)[0], list(model(other)), atol=1e-4, rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore")
def test_a_wide_layer_in_onnx_holds_no_dense_matrix():
    layer, x = ft.FJLT(100_000, 256, seed=0), torch.randn(3, 100_000)
    (found,), size = run_in_onnx_runtime(layer, x[:2], x)
    assert_close(found, layer(x), atol=1e-3, rtol=1e-3)
    assert size < 1 << 20


def test_fx(make):
    for model in (make(seed=SEED), Both(make(seed=SEED))):
        assert_close(torch.fx.symbolic_trace(model)(X), model(X))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_script_says_what_to_use(make):
    with pytest.raises(RuntimeError, match=r"use torch\.compile"):
        torch.jit.script(nn.Sequential(make(seed=SEED)))
