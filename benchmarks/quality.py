"""Distortion, and the experiments behind the Kac walk's length and `nn_preserving_dim`'s constant."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, load, row
from fjlt_torch import intrinsic as theory
from fjlt_torch._papers.doubling import theorem_width


def _spiky(width: int, device: torch.device) -> Tensor:
    """One-hot vectors, short flat ones, and rows of H."""
    eye = torch.eye(32, width, device=device)
    return torch.cat([eye, eye.cumsum(0)[1:], ft.hadamard(eye)])


def distortion(device: torch.device) -> None:
    def rms(family: Callable[..., torch.nn.Module], points: Tensor) -> float:
        layers = (family(points.shape[1], 256, seed=seed, device=device) for seed in range(100))
        return math.sqrt(sum(ft.distortion(layer, points).rms ** 2 for layer in layers) / 100)

    header("points → 256", "Gaussian RMS", "FJLT / Gaussian", "with signs", "SRHT")
    sets = {name: load(name, device)[1][:100] for name in ("fashion", "wordnet", "patches")}
    for name, points in (sets | {"spiky": _spiky(4096, device)}).items():
        gaussian = rms(ft.DenseProjection, points)
        families = ft.FJLT, partial(ft.FJLT, entries="sign"), ft.SRHT
        row(name, gaussian, *(rms(family, points) / gaussian for family in families))


def kac(device: torch.device) -> None:
    """Mixed means that one-hot vectors' fourth moments are within 10% of a random rotation's."""
    header("d", "steps to mix", "steps / (d·log₂ d)", "default")
    for d in (2**bits for bits in range(6, 17, 2)):
        eye = torch.eye(64, d, device=device)
        low = 1
        high = 128
        while high - low > 1:
            rounds = (low + high) // 2
            layer = ft.KacProjection(d, d, steps=rounds * d // 2, seed=0, device=device)
            mixed = float(layer(eye).pow(4).sum(1).mean()) * (d + 2) / 3 < 1.1
            low, high = (low, rounds) if mixed else (rounds, high)
        row(d, high * d // 2, high / 2 / math.log2(d), ft.KacProjection(d, 1, device="meta").steps)


def _ratios(rows: Tensor, queries: Tensor, width: int, seeds: int) -> Tensor:
    """The true distance of each query's nearest row after projection, over that of its nearest."""

    def nearest(project: Callable[[Tensor], Tensor]) -> Tensor:
        projected = project(rows)
        index = ft.Index(projected.shape[1], seed=0, device=rows.device)
        index.add(projected)
        return (rows[index.search(project(queries), 1, eps=0).ids[:, 0]] - queries).norm(dim=1)

    layers = (ft.FJLT(rows.shape[1], width, seed=seed, device=rows.device) for seed in range(seeds))
    return (torch.stack([nearest(layer) for layer in layers]) / nearest(torch.clone)).flatten()


def intrinsic(device: torch.device) -> None:
    header("fitted on", "doubling dimension", "least constant that serves every eps and delta")
    for dim in (2, 4, 8, 16, 64):
        queries, rows = torch.randn(10_500, dim, device=device).tensor_split([500])
        doubling = theory.doubling_dimension(rows)
        widths = [round(2 ** (i / 2)) for i in range(2, 20)]
        ratios = [_ratios(rows, queries, width, 3) for width in widths]
        needed = []
        for eps in (0.1, 0.2, 0.5, 1):
            for delta in (0.01, 0.05, 0.3):
                enough = (
                    w
                    for w, r in zip(widths, ratios, strict=True)
                    if (r > 1 + eps).float().mean() <= delta
                )
                needed.append(next(enough) / theorem_width(doubling, eps, delta))
        row(f"Gaussian, {dim} dimensions", doubling, max(needed))

    header("checked on", "eps", "nn_preserving_dim", "jl_dim", "queries that keep a neighbour")
    for name in ("fashion", "wordnet"):
        rows, queries = load(name, device)
        for eps in (0.1, 0.2, 0.5):
            width = theory.nn_preserving_dim(rows, eps)
            kept = float((_ratios(rows, queries, width, 2) <= 1 + eps).float().mean())
            row(name, eps, width, ft.jl_dim(len(rows), eps, delta=0.05), f"{kept:.4f}")
