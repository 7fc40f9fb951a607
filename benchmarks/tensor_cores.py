"""Searches and layers beside what a GPU's tensor cores do by brute force, and where the time goes.

On a CPU the same code runs, with float32 in place of half precision.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import data
from benchmarks.measuring import header, load, race, race_by_events, row, timed, times
from benchmarks.recall import built
from fjlt_kernels import full_precision
from fjlt_torch._commands.searches import BruteForce

# Milliseconds on an H100, ours and the peer's. `python -m benchmarks.gpu_cost card` writes them.
ESTIMATES = Path(__file__).with_name("h100_estimates.json")
REAL_SETS = ("fashion", "wordnet", "sift")
SHAPES = ((100_000, 128), (100_000, 384), (1_000_000, 128), (10_000_000, 128))
BATCHES = (1, 32, 1000, 10_000)
RECALLS = (0.99, 1)
LAYERS = ((4096, 512), (4096, 1024), (16_384, 1024), (16_384, 2048), (65_536, 1024))
HADAMARD_WIDTHS = (4096, 32_768)
LAYER_ROWS = 8192
K = 10
_CLUSTERS, _LATENT = 1000, 16
_SCORED = 1000  # queries whose recall is measured
_ROUNDS = 5
_COLUMNS = (
    "wall ms",
    "peer's wall ms",
    "speed by the wall",
    "event ms",
    "peer's event ms",
    "speed by events",
    "estimated ms on an H100",
    "peer's estimate",
)


def clustered(count: int, dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Rows and queries in overlapping clusters near a subspace, of about unit length."""
    torch.manual_seed(0)
    total = count + max(BATCHES)
    centres = 1.5 * torch.randn(_CLUSTERS, _LATENT, device=device)
    latent = centres[torch.randint(_CLUSTERS, (total,), device=device)]
    latent += torch.randn_like(latent)
    points = torch.randn(total, dim, device=device).mul_(0.3)
    points.addmm_(latent, torch.randn(_LATENT, dim, device=device))
    points /= math.sqrt(3 * _LATENT * dim)
    return points[:count], points[count:]


def data_sets(device: torch.device, size: str) -> Iterator[tuple[str, Tensor, Tensor]]:
    """A name, the rows and the queries. The smaller sets come first, in case time runs out."""
    if size == "quick":
        rows, queries = clustered(5000, 32, device)
        yield "5,000 × 32", rows, queries[:_SCORED]
        return
    for name in filter(data.is_cached, REAL_SETS):
        rows, queries = load(name, device)
        unit = 2.0 ** -math.ceil(
            math.log2(rows.norm(dim=1).max())
        )  # so that float16 holds the squares
        yield name, rows * unit, queries * unit
    for count, dim in SHAPES:
        yield f"{count:,} × {dim}", *clustered(count, dim, device)


def search_label(name: str, batch: int, recall: float) -> str:
    return f"{name}, {batch:,} queries, recall {recall}"


def _compare(
    label: str,
    ours: Callable[[], object],
    peer: Callable[[], object],
    device: torch.device,
    *more: object,
) -> None:
    works = {"ours": ours, "peer": peer}
    cells: list[object] = []
    for measure in (race, race_by_events):
        took = measure(works, device, _ROUNDS)
        cells += [1e3 * took["ours"], 1e3 * took["peer"], times(took["peer"] / took["ours"])]
    estimates = json.loads(ESTIMATES.read_text("utf-8")).get(label, [math.nan] * 2)
    row(label, *cells, *estimates, *more)


def _kth_distances(queries: Tensor, rows: Tensor) -> Tensor:
    """A float32 product finds twice as many rows as are needed, and float64 measures those."""
    bias = -rows.square().sum(1) / 2
    with full_precision(rows.device):
        parts = queries.split(max(1, 2**28 // len(rows)))
        nearest = torch.cat([torch.addmm(bias, part, rows.T).topk(2 * K).indices for part in parts])
    distances = (rows[nearest].double() - queries[:, None]).norm(dim=2)
    return distances.topk(K, largest=False).values[:, -1:]


def searches(device: torch.device, size: str = "") -> None:
    missed = []
    for name, rows, queries in data_sets(device, size):
        index, seconds = timed(partial(built, rows), device)
        peer, kth = BruteForce(rows), _kth_distances(queries[:_SCORED], rows)
        print(f"\nBuilding {name} took {seconds:.2f} s. The peer is a {peer}, and k is {K}.")
        header("search", *_COLUMNS, "recall")
        for recall in RECALLS:
            found = index.search(queries[:_SCORED], K, recall=recall)
            delivered = float((found.distances <= kth * (1 + 1e-6)).double().mean())
            if 1 - delivered > 1.25 * (1 - recall):
                missed.append(f"{name} got {delivered} for {recall}")
            for batch in (batch for batch in BATCHES if batch <= len(queries)):
                ours = partial(index.search, queries[:batch], K, recall=recall)
                label = search_label(name, batch, recall)
                _compare(label, ours, partial(peer, queries[:batch], K), device, f"{delivered:.4f}")
    assert not missed, missed


def layer_label(width: int, outputs: int, direction: str) -> str:
    return f"FJLT {width:,} → {outputs:,}, {direction}"


def _backward(layer: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Tensor]:
    leaf = x.detach().requires_grad_()
    y = layer(leaf)
    gradient = y.detach()
    return lambda: torch.autograd.grad(y, leaf, gradient, retain_graph=True)[0]


def _batch(width: int, device: torch.device, size: str) -> Tensor:
    dtype = torch.float32 if device.type == "cpu" else torch.float16
    return torch.randn(16 if size == "quick" else LAYER_ROWS, width, dtype=dtype, device=device)


def layers(device: torch.device, size: str = "") -> None:
    print(
        "The peer of a layer is a frozen `nn.Linear` of the same map. That of `hadamard` is a copy."
    )
    header("work", *_COLUMNS, "wall ms of a copy of the input")
    for width, outputs in LAYERS[:1] if size == "quick" else LAYERS:
        x, layer = _batch(width, device, size), ft.FJLT(width, outputs, seed=0, device=device)
        linear = torch.nn.Linear(width, outputs, bias=False, dtype=x.dtype, device=device)
        linear.requires_grad_(False).weight.copy_(layer.to_dense())
        copy = 1e3 * race({"copy": x.clone}, device, _ROUNDS)["copy"]
        directions = {
            "forward": (partial(layer, x), partial(linear, x)),
            "backward": (_backward(layer, x), _backward(linear, x)),
        }
        for direction, (ours, peer) in directions.items():
            expected = peer().float()
            assert (ours() - expected).norm() < 0.01 * expected.norm()
            _compare(layer_label(width, outputs, direction), ours, peer, device, copy)
    for width in HADAMARD_WIDTHS[:1] if size == "quick" else HADAMARD_WIDTHS:
        x = _batch(width, device, size)
        assert (ft.hadamard(ft.hadamard(x)).float() - x).norm() < 0.01 * x.float().norm()
        _compare(f"hadamard {width:,}", partial(ft.hadamard, x), x.clone, device, math.nan)


def profile(device: torch.device, size: str = "") -> None:
    """The kernels that take the most time in each kind of work. On a CPU they are torch's operators."""
    rows, queries = clustered(*((5000, 32) if size == "quick" else SHAPES[1]), device)
    index, x = built(rows), _batch(16_384, device, size)
    layer = ft.FJLT(16_384, 1024, seed=0, device=device)
    works = {
        "1,000 queries at recall 0.99": partial(index.search, queries[:1000], K),
        "1,000 exact queries": partial(index.search, queries[:1000], K, eps=0),
        "FJLT 16,384 → 1,024 and its adjoint": lambda: layer.adjoint(layer(x)),
        "a build": partial(built, rows),
    }
    on_gpu = device.type == "cuda"
    clock = "self_device_time_total" if on_gpu else "self_cpu_time_total"
    kind = torch.autograd.DeviceType.CUDA if on_gpu else torch.autograd.DeviceType.CPU
    for name, work in works.items():
        work()
        with torch.profiler.profile() as profiler:
            timed(work, device)
        events = [event for event in profiler.key_averages() if event.device_type == kind]
        events.sort(key=lambda event: -getattr(event, clock))
        total = sum(getattr(event, clock) for event in events) or 1
        header(name, "calls", "µs", "share")
        for event in events[:8]:
            took = float(getattr(event, clock))
            row(f"`{event.key[:70]}`", event.count, took, f"{took / total:.0%}")
