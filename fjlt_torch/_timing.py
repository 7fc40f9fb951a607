"""Timing on a noisy machine."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence

import torch


def seconds(work: Callable[[], object], device: torch.device) -> float:
    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def in_turns(
    works: Sequence[Callable[[], object]], device: torch.device, rounds: int = 5
) -> list[float]:
    """The median seconds of each, run by turns after one round of warm-up."""
    times = [[seconds(work, device) for work in works] for _ in range(rounds + 1)]
    return [statistics.median(column[1:]) for column in zip(*times, strict=True)]
