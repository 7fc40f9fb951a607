"""The stand-in device refuses what CUDA refuses, and counts what would cost time there."""

import copy
import io

import pytest
import torch

pytest.importorskip("triton")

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


def test_torch_is_restored(emulate):
    before = torch.cuda.is_available(), torch.empty, torch.Tensor.to
    with emulate():
        assert torch.cuda.is_available()
    assert (torch.cuda.is_available(), torch.empty, torch.Tensor.to) == before
