"""The speed of the FJLT and of the Hadamard transform."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import tensor_cores
from benchmarks.measuring import header, installed, peak_memory, race, row, times


def _agree(ours: Tensor, theirs: object) -> None:
    torch.testing.assert_close(
        ours, torch.as_tensor(theirs, device=ours.device), atol=1e-3, rtol=1e-3
    )


def _projection(device: torch.device, width: int, k: int) -> None:
    from sklearn.random_projection import SparseRandomProjection

    x = torch.randn(2000, width, device=device)
    layer = ft.FJLT(width, k, seed=0, device=device)
    matrix = layer.to_dense()
    y = layer(x)
    turned = matrix.T.contiguous()
    _agree(y, x @ turned)
    dense = {"torch": lambda: x @ turned, "linear": lambda: x @ matrix.T}
    works = {"ours": lambda: layer(x), "adjoint": lambda: layer.adjoint(y), "copy": x.clone}
    sparse = SparseRandomProjection(k, dense_output=True, random_state=0).fit(x.numpy())
    works["sparse"] = partial(sparse.transform, x.numpy())
    dense["numpy"] = lambda: x.numpy() @ turned.numpy()
    took = race(works | dense, device, 11)
    fastest = min(dense, key=took.__getitem__)
    ours = took["ours"]
    row(
        f"{width:,} → {k:,}",
        1e3 * ours,
        f"{times(took[fastest] / ours)} ({fastest})",
        times(took["sparse"] / ours),
        took["adjoint"] / ours,
    )


def projections(device: torch.device) -> None:
    if device.type != "cpu":  # There, the rival is a product in half precision.
        return tensor_cores.layers(device)
    header(
        "2,000 rows", "ms", "against dense", "against SparseRandomProjection", "adjoint / forward"
    )
    for width, k in ((1024, 256), (4096, 512), (16_384, 1024)):
        _projection(device, width, k)
    x = torch.randn(1, 1024, device=device)
    layer = ft.FJLT(1024, 256, seed=0, device=device)
    linear = torch.nn.Linear(1024, 256, bias=False, device=device).requires_grad_(False)
    took = race({"ours": lambda: layer(x), "linear": lambda: linear(x)}, device, 15)
    header("one row", "µs", "against nn.Linear")
    row("1,024 → 256", 1e6 * took["ours"], times(took["linear"] / took["ours"]))


def _hadamard(x: Tensor) -> list[str]:
    works = {"ours": lambda: ft.hadamard(x), "copy": x.clone}
    if x.is_cpu and installed("fht_cpu"):
        import fht_cpu

        array = x.numpy()
        threads = torch.get_num_threads()
        works["peer"] = lambda: fht_cpu.fht(array, inplace=False, num_threads=threads)
    elif x.is_cuda and installed("fast_hadamard_transform") and x.shape[1] <= 2**15:
        from fast_hadamard_transform import hadamard_transform

        works["peer"] = lambda: hadamard_transform(x)
    if "peer" in works:
        _agree(ft.hadamard(x), works["peer"]() / x.shape[1] ** 0.5)
    took = race(works, x.device, 11)
    return [times(took[name] / took["ours"]) if name in took else "–" for name in ("peer", "copy")]


def hadamard(device: torch.device) -> None:
    peer = "fht_cpu" if device.type == "cpu" else "fast-hadamard-transform"
    header(
        "width",
        *(f"{size}: against {name}" for size in ("8 MB", "64 MB") for name in (peer, "a copy")),
    )
    for bits in (7, 8, 9, 10, 12, 14, 16, 18, 20):
        inputs = (torch.randn(2**size >> bits, 2**bits, device=device) for size in (21, 24))
        row(2**bits, *(cell for x in inputs for cell in _hadamard(x)))


def wide(device: torch.device) -> None:
    header(
        "width → 4,096",
        "ms",
        "time / reading the input",
        "state, MB",
        "working memory / row",
        "adjoint, ms",
    )
    for width in (10**6, 10**7, 10**8):
        x = torch.randn(1, width, device=device)
        layer = ft.FJLT(width, 4096, seed=0, device=device)
        y, memory = peak_memory(partial(layer, x), device)
        assert abs(float(y.norm() / x.double().norm()) - 1) < 0.05
        took = race(
            {"ours": partial(layer, x), "read": x.sum, "adjoint": partial(layer.adjoint, y)}, device
        )
        state = sum(tensor.nbytes for tensor in layer.state_dict().values())
        row(
            width,
            1e3 * took["ours"],
            took["ours"] / took["read"],
            state / 1e6,
            memory / x.nbytes,
            1e3 * took["adjoint"],
        )
