"""An index inside a model: compiled, traced, transformed and checkpointed."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed as dist
from torch import func, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import fjlt_torch as ft
from support import clustered, python

ROWS, X, OTHER = clustered(500, 8), clustered(6, 8, seed=1), clustered(6, 8, seed=2)


def filled():
    index = ft.Index(8, seed=0)
    index.add(ROWS, range(7, 507))
    return index


class Retriever(nn.Module):
    def __init__(self, index=None, **options):
        super().__init__()
        self.linear, self.index, self.options = (
            nn.Linear(8, 8),
            filled() if index is None else index,
            options,
        )

    def forward(self, x):
        distances, ids = self.index.search(self.linear(x), 3, **self.options)
        return distances * 2, ids


def gradient(model, run, x):
    return torch.autograd.grad(run(x)[0].sum(), model.linear.weight)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compile_from_the_first_call_and_after_adds(backend):
    torch.compiler.reset()
    model = Retriever(exclude=torch.arange(100))
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    assert_close(compiled(X), model(X))
    added = model.index.add(model.linear(X))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert torch.equal(compiled(X)[1][:, 0], added)
        assert_close(gradient(model, compiled, OTHER), gradient(model, model, OTHER))
    twin = Retriever(ft.Index(8), exclude=torch.arange(100))
    assert (torch.compile(twin, fullgraph=True, backend=backend)(X)[1] == -1).all()


@pytest.mark.parametrize("strict", [False, True])
def test_export(strict):
    model = Retriever()
    program = torch.export.export(
        model, (X,), dynamic_shapes=({0: torch.export.Dim("batch")},), strict=strict
    )
    expected = model(OTHER[:4])
    model.index.remove(model.index.ids)
    assert_close(program.module()(OTHER[:4]), expected)


def test_an_exported_search_runs_in_another_process(tmp_path):
    model = Retriever()
    torch.export.save(torch.export.export(model, (X,)), tmp_path / "model.pt2")
    torch.save((OTHER, model(OTHER)), tmp_path / "call.pt")
    program = f"""
import torch, fjlt_torch
x, expected = torch.load({str(tmp_path / "call.pt")!r})
torch.testing.assert_close(torch.export.load({str(tmp_path / "model.pt2")!r}).module()(x), expected)
"""
    python("-c", program)


TRACERS = {
    "jit": lambda run: torch.jit.trace(run, X, check_trace=False),
    "make_fx": lambda run: make_fx(run)(X),
    "make_fx before dispatch": lambda run: make_fx(run, pre_dispatch=True)(X),
    "fx": torch.fx.symbolic_trace,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_trace_answers_other_queries(tracer):
    model = Retriever()
    traced = TRACERS[tracer](model)
    assert_close(traced(OTHER), model(OTHER))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("call", ["radius", "poisson", "sets", "get", "add", "kmeans", "lstsq"])
def test_what_cannot_be_traced_raises(tracer, call):
    index, poisson, sets = filled(), ft.PoissonIndex(8, 1.0), ft.intrinsic.SetIndex(8)
    poisson.add(ROWS)
    sets.add(ROWS.split(9))
    run = {
        "radius": lambda x: index.search_radius(x, 3.0).distances,
        "poisson": lambda x: poisson.search(x).distances,
        "sets": lambda x: sets.search(x, 1).distances,
        "get": lambda x: index.get(index.search(x, 1).ids),
        "add": lambda x: index.add(x),
        "kmeans": lambda x: ft.proximity.kmeans(x, 2)[0],
        "lstsq": lambda x: ft.linalg.lstsq(x, x),
    }[call]
    with pytest.raises(RuntimeError, match="cannot be traced"):
        TRACERS[tracer](run)


def test_compile_runs_the_other_calls_between_graphs():
    index = filled()

    def run(x):
        return index.search_radius(2 * x, 9.0).distances + 1

    compiled = torch.compile(run, backend="aot_eager")
    for x in (X, OTHER):
        assert_close(compiled(x), run(x))


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_func(metric):
    index = ft.Index(8, metric)
    index.add(ROWS)

    def loss(x):
        return index.search(x, 3).distances.sum()

    x = X.clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss(x), x)
    assert_close(func.grad(loss)(X), expected)
    assert_close(torch.vmap(func.grad(loss))(X), expected)
    assert_close(func.jacfwd(loss)(X), expected)
    assert_close(torch.vmap(lambda q: index.search(q, 3).ids, 1)(X.T), index.search(X, 3).ids)
    seen = index.search(X, 2).ids
    assert_close(
        torch.vmap(lambda q, own: index.search(q, 3, exclude=own).ids)(X, seen),
        index.search(X, 3, exclude=seen).ids,
    )


def test_opcheck():
    index = filled()
    arguments = (
        X.clone().requires_grad_(),
        None,
        torch.arange(9),
        3,
        0.9,
        0.0,
        1e-3,
        True,
        index._name,
        "l2",
    )
    assert set(torch.library.opcheck(torch.ops.fjlt_torch.search.default, arguments).values()) == {
        "SUCCESS"
    }


def assert_holds_the_rows(index):
    assert index.device.type == "cpu"
    assert_close(index.search(X, 3), filled().search(X, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_from_pretrained(tmp_path, dtype):
    from pipelines.models import Config, holding

    holding(filled)(Config()).save_pretrained(tmp_path / "with")
    holding(nn.Identity)(Config()).save_pretrained(tmp_path / "without")
    model = holding(lambda: ft.Index(8))
    assert_holds_the_rows(model.from_pretrained(tmp_path / "with", dtype=dtype).part)
    gained = model.from_pretrained(tmp_path / "without", dtype=dtype).part
    gained.add(ROWS, range(7, 507))
    assert_holds_the_rows(gained)


def test_accelerates_checkpoints(tmp_path):
    accelerate = pytest.importorskip("accelerate")

    saver, loader = accelerate.Accelerator(cpu=True), accelerate.Accelerator(cpu=True)
    saver.prepare(Retriever())
    saver.save_state(tmp_path)
    model = loader.prepare(Retriever(ft.Index(8)))
    loader.load_state(tmp_path)
    assert_holds_the_rows(model.index)


def _checkpoint_with_fsdp(rank, folder):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import (
        StateDictOptions,
        get_model_state_dict,
        set_model_state_dict,
    )
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)

    def sharded(index, seed, device="cpu"):
        with torch.device(device):
            model = nn.Sequential(ft.FJLT(8, 8, seed=seed), Retriever(index))
        return (
            fully_shard(model, mesh=dist.init_device_mesh("cpu", (2,))).to_empty(device="cpu")
            if device == "meta"
            else fully_shard(model, mesh=dist.init_device_mesh("cpu", (2,)))
        )

    source = sharded(filled(), 1)
    expected = source(X)
    source.reshard()
    dcp.save(get_model_state_dict(source), checkpoint_id=folder / "saved")
    target = sharded(ft.Index(8), 2, "meta")
    state = get_model_state_dict(target)
    dcp.load(state, checkpoint_id=folder / "saved")
    set_model_state_dict(target, state)
    assert_close(target(X), expected)

    whole = get_model_state_dict(
        source, options=StateDictOptions(full_state_dict=True, cpu_offload=True)
    )
    target = sharded(ft.Index(8), 3, "meta")
    set_model_state_dict(
        target, whole, options=StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    )
    assert_close(target(X), expected)
    assert target[0].seed == 1
    dist.destroy_process_group()


def test_distributed_checkpoints_and_fsdp(tmp_path, on_ranks):
    on_ranks(_checkpoint_with_fsdp, 2, tmp_path)


class Scaled(ft.Index):
    def __init__(self):
        super().__init__(8)
        self.scale = nn.Parameter(torch.rand(1))
        self.register_buffer("shift", torch.rand(8))


class Noted(Scaled):
    note = 0

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state


@pytest.mark.parametrize("kind", [Scaled, Noted])
def test_a_subclass_keeps_its_own_state(kind):
    index, loaded = kind(), kind()
    index.add(ROWS, range(7, 507))
    index.note = 5
    torch.save(index.state_dict(), stream := io.BytesIO())
    loaded.load_state_dict(
        torch.load(io.BytesIO(stream.getvalue()), weights_only=True), strict=True
    )
    for twin in (loaded, copy.deepcopy(index), pickle.loads(pickle.dumps(index))):
        assert_holds_the_rows(twin)
        assert_close((twin.scale, twin.shift), (index.scale, index.shift))
        assert kind is Scaled or twin.note == 5
    assert (index.double().scale.dtype, index.shift.dtype, index.get(7).dtype) == (
        torch.float64,
        torch.float64,
        torch.float32,
    )
    assert index.to("meta").shift.is_meta
