"""Exchanges among the ranks of a process group, in which an error on one rank is an error on all."""

from __future__ import annotations

import datetime
import json
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    def __init__(self, group: Any, timeout: float) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "ShardedIndex needs a process group; start the program with torchrun, and call "
                "torch.distributed.init_process_group first"
            )
        self.group, self.timeout = group, timeout
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        on_gpu = "nccl" in dist.get_backend(group) and torch.cuda.is_available()
        self.device = (
            torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
        )

    def _run(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            work = collective(*arguments, group=self.group, async_op=True)
            work.wait(datetime.timedelta(seconds=self.timeout))
        except RuntimeError as error:
            raise RuntimeError(
                f"another rank died, or did not make the same call within {self.timeout:g} s; the "
                f"process group is not fit for further use ({error})"
            ) from error

    def gather(self, rows: Tensor, counts: list[int]) -> Tensor:
        """Every rank's rows, in order of rank."""
        own = rows.new_zeros((max(1, *counts), *rows.shape[1:]), device=self.device)
        own[: len(rows)] = rows
        parts = [torch.empty_like(own) for _ in counts]
        self._run(dist.all_gather, parts, own)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)]).to(
            rows.device
        )

    def hand_back(self, rows: Tensor, counts: list[int]) -> Tensor:
        """Sends each rank its share of `rows`. What comes back has shape (ranks, own count, ...)."""
        own = counts[self.rank]
        got = rows.new_empty((self.size * own, *rows.shape[1:]), device=self.device)
        if sum(counts):
            self._run(
                dist.all_to_all_single,
                got,
                rows.to(self.device).contiguous(),
                [own] * self.size,
                counts,
            )
        return got.view(self.size, own, *rows.shape[1:]).to(rows.device)

    def _share(self, value: Any) -> list[Any]:
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        lengths = self.gather(torch.tensor([len(text)], device="cpu"), [1] * self.size).tolist()
        return [
            json.loads(part.numpy().tobytes()) for part in self.gather(text, lengths).split(lengths)
        ]

    def together(self, call: str, work: Callable[[], Any]) -> list[Any]:
        """Runs `work` here, and returns every rank's result, which must suit JSON."""
        failure, result = None, None
        try:
            result = work()
        except Exception as error:
            failure = error
        reports = self._share([call, failure and f"{type(failure).__name__}: {failure}", result])
        if failure:
            raise failure
        for rank, (their_call, their_failure, _) in enumerate(reports):
            if their_failure:
                raise RuntimeError(f"{their_call} failed on rank {rank}: {their_failure}")
            if their_call != call:
                raise RuntimeError(f"this rank called {call}, but rank {rank} called {their_call}")
        return [report[2] for report in reports]
