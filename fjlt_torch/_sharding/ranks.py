"""Exchanges among the ranks of a process group, in which an error on one rank is an error on all."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_SHORT = 512  # bytes of a report that takes one exchange


class Ranks:
    def __init__(self, group: Any, timeout: float) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "ShardedIndex needs a process group; start the program with torchrun, and call "
                "torch.distributed.init_process_group first"
            )
        self.group = group
        self.timeout = timeout
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        on_gpu = "nccl" in dist.get_backend(group) and torch.cuda.is_available()
        self.device = (
            torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
        )

    def _run(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            work = collective(*arguments, group=self.group, async_op=True)
            # Polled, since a backend's own wait may heed only the group's timeout, and no Ctrl-C.
            start = time.monotonic()
            while not work.is_completed():
                waited = time.monotonic() - start
                if waited > self.timeout:
                    raise RuntimeError("timed out")
                time.sleep(min(0.05, waited / 50))
            work.wait()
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

    def exchange(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Sends each rank its count of `rows`, and returns what they sent here, in order of rank."""
        got = rows.new_empty((sum(received), *rows.shape[1:]), device=self.device)
        self._run(dist.all_to_all_single, got, rows.to(self.device).contiguous(), received, sent)
        return got.to(rows.device)

    def hand_back(self, rows: Tensor, counts: list[int]) -> Tensor:
        """Sends each rank its share of `rows`. What comes back has shape (ranks, own count, ...)."""
        own = counts[self.rank]
        got = self.exchange(rows, counts, [own] * self.size) if sum(counts) else rows
        return got.view(self.size, own, *rows.shape[1:])

    def _share(self, value: Any) -> list[Any]:
        def everyones(text: bytes, size: int) -> list[Any]:
            own = torch.frombuffer(bytearray(text.ljust(size)), dtype=torch.uint8)
            parts = self.gather(own[None], [1] * self.size)
            return [json.loads(part.numpy().tobytes()) for part in parts]

        text = json.dumps([value]).encode()
        found = everyones(text if len(text) <= _SHORT else b"%d" % len(text), _SHORT)
        if lengths := [each for each in found if isinstance(each, int)]:
            found = everyones(text, max(lengths))
        return [each[0] for each in found]

    def together(self, call: str, work: Callable[[], Any]) -> list[Any]:
        """Runs `work` here, and returns every rank's result, which must suit JSON."""
        failure = result = None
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
