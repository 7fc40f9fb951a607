"""The layers under PyTorch's own machinery."""

import copy

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

import fjlt_torch as ft


@pytest.fixture(
    params=[
        ft.FJLT,
        ft.SRHT,
        ft.KacProjection,
        ft.DenseProjection,
        ft.SparseProjection,
        ft.Rotation,
    ]
)
def layer(request):
    return ft.Rotation(12, seed=0) if request.param is ft.Rotation else request.param(12, 5, seed=0)


def test_gradcheck(layer):
    for function, width in ((layer, 12), (layer.adjoint, layer.out_features), (ft.hadamard, 8)):
        x = torch.randn(2, width, dtype=torch.float64, requires_grad=True)
        batched = {"check_batched_grad": True}
        assert torch.autograd.gradcheck(function, x, check_forward_ad=True, **batched)
        assert torch.autograd.gradgradcheck(function, x, check_fwd_over_rev=True, **batched)


def test_gradients_on_every_backend(place):
    layer, x = ft.FJLT(12, 5, seed=0, device=place.device), place.put(torch.randn(3, 12))
    layer(x.requires_grad_()).square().sum().backward()
    assert_close(x.grad, 2 * x.detach() @ layer.to_dense().T @ layer.to_dense())


def test_func(layer):
    x, matrix = torch.randn(12, 3), layer.to_dense()
    assert_close(torch.vmap(layer, 1)(x), x.T @ matrix.T)
    assert_close(func.jacrev(layer)(x[:, 0]), matrix)
    assert_close(func.jacfwd(layer)(x[:, 0]), matrix)
    assert_close(func.hessian(lambda v: layer(v).square().sum())(x[:, 0]), 2 * matrix.T @ matrix)
    assert_close(func.functionalize(layer)(x.T), x.T @ matrix.T)


def test_an_ensemble_under_vmap():
    layers, x = [ft.FJLT(12, 5, seed=seed) for seed in range(3)], torch.randn(4, 12)
    buffers = func.stack_module_state(layers)[1]
    stacked = torch.vmap(lambda own: func.functional_call(layers[0], own, x))(buffers)
    assert_close(stacked, torch.stack([layer(x) for layer in layers]))


def compiled_agrees(layer, **options):
    torch.compiler.reset()
    model = nn.Sequential(nn.Linear(12, 12), layer, nn.ReLU(inplace=True))
    compiled = torch.compile(model, fullgraph=True, dynamic=True, **options)
    for rows in (3, 7):
        x = torch.randn(rows, 12, requires_grad=True)
        with torch.compiler.set_stance("default" if rows == 3 else "fail_on_recompile"):
            outputs = model(x), compiled(x)
        assert_close(*outputs)
        assert_close(*(torch.autograd.grad(out.square().sum(), x) for out in outputs))


def test_compile(layer):
    compiled_agrees(layer, backend="aot_eager")


def test_compile_with_inductor():
    compiled_agrees(ft.FJLT(12, 5, seed=0))


def test_export(layer):
    batch = {"x": {0: torch.export.Dim("batch")}}
    program = torch.export.export(layer, (torch.randn(3, 12),), dynamic_shapes=batch)
    x = torch.randn(9, 12)
    assert_close(program.module()(x), layer(x))


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_opcheck(shape):
    drawn = tuple(ft.FJLT(12, 5, seed=0).buffers())[:3]
    for operator, width, rest in [
        (torch.ops.fjlt_torch.hadamard, 8, ()),
        (torch.ops.fjlt_torch.rotate, 12, (ft.Rotation(12)._signs, True)),
        (torch.ops.fjlt_torch.dense, 12, (torch.randn(5, 12), False)),
        (torch.ops.fjlt_torch.project, 12, (*drawn, 12, False)),
        (torch.ops.fjlt_torch.project, 5, (*drawn, 12, True)),
    ]:
        x = torch.randn(*shape, width, requires_grad=True)
        assert set(torch.library.opcheck(operator.default, (x, *rest)).values()) == {"SUCCESS"}


def test_autocast_keeps_the_dtype_of_the_input(layer):
    x = torch.randn(3, 12)
    with torch.autocast("cpu", torch.bfloat16):
        inside = layer(x)
        assert nn.Sequential(nn.Linear(12, 12), layer)(x).dtype == torch.bfloat16
    assert torch.equal(inside, layer(x))


def _train_in_parallel(rank, folder):
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/meeting", rank=rank, world_size=2
    )
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(12, 12), ft.FJLT(12, 5), nn.Linear(5, 1))
    parallel = nn.parallel.DistributedDataParallel(model)
    (parallel(torch.randn(4, 12)) + parallel(torch.randn(4, 12))).sum().backward()
    torch.save([model[1].to_dense(), model[0].weight.grad], folder / f"{rank}.pt")
    torch.save(model[1].seed, folder / f"seed{rank}.pt")
    torch.distributed.destroy_process_group()


def test_distributed_data_parallel_shares_one_map(tmp_path, on_ranks):
    on_ranks(_train_in_parallel, 2, tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert_close(first, second)
    assert torch.load(tmp_path / "seed0.pt") == torch.load(tmp_path / "seed1.pt")
    assert first[1].abs().sum() > 0


def test_the_map_survives_a_round_trip_through_half(layer):
    assert torch.equal(copy.deepcopy(layer).half().float().to_dense(), layer.to_dense())
