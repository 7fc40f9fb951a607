"""Estimates every layer, in both directions and over a range of shapes, against a dense product.

Every program of a layer's kernel does the same work. So a few rows are executed, and their counts are
multiplied up to a large batch.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import estimates
from benchmarks.measuring import header, row
from tests.emulator.gpu import GPU, Trace

WIDTHS = (256, 1024, 4096, 4097, 8192, 16_384, 16_385, 32_768, 65_536, 2**18, 2**20)
OUTPUTS = (16, 128, 512, 1024, 1025, 2048, 8192)
ROWS = 8192
_EXECUTED_NUMBERS = 2**14  # which give every kernel a whole program


def large_batch(gpu: GPU, transform: Callable[[Tensor], Tensor], given: int, width: int) -> Trace:
    """The trace of the fused kernels for ROWS rows of float16. `width` is that of the layer's input."""
    few = min(128, max(2, _EXECUTED_NUMBERS >> (width - 1).bit_length()))
    x = torch.randn(2 * few, given, dtype=torch.float16, device="cuda")
    # As in a large batch, a wide row is not shared out among programs.
    with mock.patch("fjlt_kernels.triton.project_forward._BUSY", 1):
        transform(x[:few])
        once, twice = (gpu.traced(partial(transform, rows)) for rows in (x[:few], x))
    times = ROWS // few

    def grown(one: int, two: int) -> int:
        return one + (times - 1) * (two - one)

    once.runs[:] = [
        one._replace(
            executions=one.executions * times,
            transactions=one.transactions * times,
            instructions=np.tile(one.instructions, times),
            cycles=np.tile(one.cycles, times),
            bytes_touched=grown(one.bytes_touched, two.bytes_touched),
        )
        for one, two in zip(once.runs, twice.runs, strict=True)
    ]
    once.operators[:] = [
        one._replace(bytes=grown(one.bytes, two.bytes))
        for one, two in zip(once.operators, twice.operators, strict=True)
    ]
    return once


def layer_seconds(gpu: GPU, layer: ft.FJLT | ft.SRHT | ft.Rotation, adjoint: bool) -> float | None:
    """The estimate for a large batch, or None if the layer would use a dense product."""
    width, outputs = layer.in_features, layer.out_features
    routes = importlib.import_module("fjlt_kernels.triton.project")
    batch = torch.empty(ROWS, 1, dtype=torch.float16, device="cuda")
    is_rotation = isinstance(layer, ft.Rotation)
    route = "fused" if is_rotation else routes.route(batch, width, layer._columns, adjoint)
    if route == "dense":
        return None
    with mock.patch.object(routes, "route", lambda *_: route):
        transform, given = (layer.adjoint, outputs) if adjoint else (layer, width)
        trace = large_batch(gpu, transform, given, width)
    return estimates.seconds(trace, card_of(gpu))


def card_of(gpu: GPU) -> estimates.Card:
    """Of the cards that run these kernels, the one on which a dense product is the strongest rival."""
    return estimates.cards_for(gpu.capability)[0]


def _cell(gpu: GPU, layer: ft.FJLT | ft.SRHT | ft.Rotation) -> str:
    dense = estimates.product_seconds(ROWS, layer.in_features, layer.out_features, card_of(gpu))
    both = (layer_seconds(gpu, layer, adjoint) for adjoint in (False, True))
    return " / ".join("=" if seconds is None else f"{seconds / dense:.2g}" for seconds in both)


def sweep(gpu: GPU, only: str) -> list[Trace]:
    print(
        f"\nEstimated time on the {card_of(gpu).name} over that of a dense product, forward / adjoint."
    )
    print("The sign = means that the layer uses a dense product.")
    for family in (ft.FJLT, ft.SRHT):
        if only in ("", family.__name__):
            header(f"`{family.__name__}`, inputs", *(f"{outputs:,} outputs" for outputs in OUTPUTS))
            for width in WIDTHS:
                make = partial(family, width, seed=0, device="cuda")
                row(width, *(_cell(gpu, make(k)) if k < width else "" for k in OUTPUTS))
    if only in ("", "Rotation"):
        header("`Rotation`, width", "against a dense product", "estimated ps for each number")
        for width in WIDTHS:
            layer = ft.Rotation(width, seed=0, device="cuda")
            seconds = estimates.seconds(large_batch(gpu, layer, width, width), card_of(gpu))
            row(width, _cell(gpu, layer), 1e12 * seconds / (ROWS * width))
    return []
