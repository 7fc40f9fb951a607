"""The stand-in device refuses what CUDA refuses, and counts what would cost time there."""

import copy
import io

import pytest
import torch

pytest.importorskip("triton")

import fjlt_torch as ft
from tests.emulator import Fault


def test_tensors_stay_where_they_were_put(emulated):
    x = torch.ones(4, 3, device="cuda:1")
    torch.save(x, saved := io.BytesIO())
    saved.seek(0)
    made = [x + 1, x[1:].T, x.new_zeros(2), torch.nn.functional.pad(x, (0, 1)), x.sort().indices]
    made += [copy.deepcopy(x), torch.load(saved), torch.ones(2).to(x), x * torch.tensor(2)]
    assert {each.device for each in made} == {torch.device("cuda:1")}
    assert x.cpu().is_cpu and x.is_cuda


def test_gradients_cross_devices(emulated):
    x = torch.ones(3, requires_grad=True)
    (2 * x.cuda()).sum().backward()
    assert (x.grad.is_cpu, x.grad.tolist()) == (True, [2, 2, 2])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3),
        lambda x: x + x.to("cuda:1"),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.numpy(),
    ],
)
def test_what_cuda_refuses(emulated, misuse):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        misuse(torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (lambda x: (x + 1).sort().values[1:].clone(), 0),
        (lambda x: x.sum().item(), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: torch.tensor([1, 2], device="cuda"), 1),
    ],
)
def test_waits_are_counted(emulated, call, waits):
    x = torch.ones(3, device="cuda")
    with torch.inference_mode():
        assert len(emulated.traced(lambda: call(x)).synchronisations) == waits
    assert len(emulated.traced(lambda: call(x)).synchronisations) == waits


def test_fresh_memory_is_poisoned(emulated):
    assert (torch.empty(999, device="cuda") < -1e30).all()


def test_a_graph_replays_its_launches_and_cannot_wait(emulated):
    x = torch.ones(3, device="cuda")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        y = x * 2 + 1
        with pytest.raises(Fault, match="during a graph's capture"):
            y.tolist()
    x.fill_(5)
    graph.replay()
    assert y.tolist() == [11] * 3


def test_a_graph_has_no_results_until_it_is_replayed(emulated):
    x = torch.ones(3, device="cuda")
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        y = x * 2
    assert (y < -1e30).all()


@pytest.mark.parametrize("step", [torch.neg, ft.hadamard])
def test_a_graph_does_not_keep_what_it_reads(emulated, step):
    x = torch.ones(4, device="cuda")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step(x)
    graph.replay()
    del x
    with pytest.raises(Fault, match="has been freed"):
        graph.replay()


def test_uploads_that_read_the_hosts_memory_too_late(emulated):
    with pytest.raises(Fault, match="pinned memory"):
        torch.ones(3).pin_memory().to("cuda", non_blocking=True)
    with torch.cuda.graph(torch.cuda.CUDAGraph()), pytest.raises(Fault, match="that is gone"):
        torch.ones(3).to("cuda", non_blocking=True)


def test_what_cuda_cannot_do_deterministically(emulated, deterministic):
    labels = torch.arange(3, device="cuda")
    assert labels.bincount().tolist() == [1, 1, 1]
    with pytest.raises(RuntimeError, match="no deterministic"):
        labels.bincount(labels.float())


def test_the_emulator_does_not_run_beside_a_gpu(emulate, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with pytest.raises(RuntimeError, match="CUDA_VISIBLE_DEVICES"), emulate():
        pass


def test_torch_is_restored(emulate):
    before = torch.cuda.is_available(), torch.empty, torch.Tensor.to
    with emulate():
        assert torch.cuda.is_available()
    assert (torch.cuda.is_available(), torch.empty, torch.Tensor.to) == before
