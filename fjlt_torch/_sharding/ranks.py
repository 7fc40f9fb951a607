"""Exchanges among the ranks of a process group, in which an error on one rank is an error on all.

Ranks that make different collectives can abort each other's processes. So they keep in step through
*reports*, which all have one size. Data moves only just after a report in which every rank has said that
its buffers are ready, and every call ends with a report. Wherever a rank fails, the others are therefore
waiting for a report, and it sends them its error in that one.
"""

from __future__ import annotations

import contextlib
import json
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from fjlt_torch._sharding.channels import channels_of, uses_nccl

_SHORT = 512  # bytes of a report that takes one exchange
_INTERRUPTED_WAIT = 10.0  # seconds for which a rank that got Ctrl-C waits to tell the others
_UNFIT = "the process group is not fit for further use, but state_dict still saves this rank's rows"
_out_of_step: weakref.WeakSet[Any] = weakref.WeakSet()  # groups in which an exchange was cut short


def default_device(group: Any) -> torch.device:
    """Where a shard lives, unless its user says."""
    if uses_nccl(group):
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


class Ranks:
    _call = ""  # the collective call that is under way
    _all_know = False  # whether every rank is raising an error for it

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

    def __deepcopy__(self, memo: Any) -> Ranks:
        """A copy of an index talks through the same group."""
        twin = Ranks.__new__(Ranks)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if self.group is not None:
            raise TypeError(
                "a ShardedIndex with a group of its own cannot be pickled; use its state_dict, or save"
            )
        return vars(self)

    @contextlib.contextmanager
    def collective(self, call: str) -> Iterator[None]:
        """Encloses a call that every rank makes."""
        self._call = call
        self._all_know = False
        here = dist.get_rank(self.group), dist.get_world_size(self.group)
        if here[1] != self.size:
            raise self._moved(*here)
        with self._telling_of_errors():
            if here[0] != self.rank:
                raise self._moved(*here)
            yield
            self.share(None)

    def _moved(self, rank: int, size: int) -> ValueError:
        return ValueError(
            f"this ShardedIndex was pickled on rank {self.rank} of {self.size}, and holds only that rank's "
            f"rows, but this is rank {rank} of {size}; use its save and load"
        )

    @contextlib.contextmanager
    def _telling_of_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not self._all_know:
                patient = isinstance(error, Exception)
                timeout = self.timeout if patient else min(self.timeout, _INTERRUPTED_WAIT)
                with contextlib.suppress(RuntimeError):  # This rank's own error says more.
                    self._all_gather_json(
                        [self._call, f"{type(error).__name__}: {error}", None], timeout
                    )
                self._all_know = True
            raise

    def together(self, work: Callable[[], Any]) -> list[Any]:
        """Runs `work` here, and returns every rank's result, which must suit JSON. If it fails on one
        rank, all have finished theirs before any raises."""
        with self._telling_of_errors():
            result = work()
        return self.share(result)

    def share(self, value: Any) -> list[Any]:
        """Every rank's value, which must suit JSON."""
        call = self._call
        reports = self._all_gather_json([call, None, value], self.timeout)
        self._all_know = True
        for rank, (their_call, their_failure, _) in enumerate(reports):
            if their_failure:
                raise RuntimeError(f"{their_call} failed on rank {rank}: {their_failure}")
            if their_call != call:
                raise RuntimeError(f"this rank called {call}, but rank {rank} called {their_call}")
        self._all_know = False
        return [report[2] for report in reports]

    def _carrier(self, rows: Tensor) -> torch.device:
        """Where these rows are while they travel."""
        return rows.device if rows.is_cuda and uses_nccl(self.group) else torch.device("cpu")

    def gather(self, rows: Tensor, counts: list[int]) -> Tensor:
        """Every rank's rows, in order of rank."""
        outgoing = rows.new_zeros((max(1, *counts), *rows.shape[1:]), device=self._carrier(rows))
        outgoing[: len(rows)] = rows
        parts = [torch.empty_like(outgoing) for _ in counts]
        self._move(outgoing.device, "allgather", [parts], [outgoing])
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)]).to(
            rows.device
        )

    def exchange(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Sends each rank its count of `rows`, and returns what they sent here, in order of rank."""
        got = rows.new_empty((sum(received), *rows.shape[1:]), device=self._carrier(rows))
        outgoing = rows.to(got.device).contiguous()
        self._move(got.device, "alltoall_base", got, outgoing, received, sent)
        return got.to(rows.device)

    def hand_back(self, rows: Tensor, counts: list[int]) -> Tensor:
        """Sends each rank its share of `rows`. What comes back has shape (ranks, own count, ...)."""
        own_count = counts[self.rank]
        got = self.exchange(rows, counts, [own_count] * self.size) if sum(counts) else rows
        return got.view(self.size, own_count, *rows.shape[1:])

    @contextlib.contextmanager
    def _in_step(self) -> Iterator[None]:
        """Encloses steps that the other ranks take too. If they are cut short here, nobody can know what
        the others will send next, so this rank sends nothing more, and they time out."""
        group = self.group or dist.group.WORLD
        if group in _out_of_step:
            raise RuntimeError(f"an earlier call was cut short; {_UNFIT}")
        try:
            yield
        except BaseException:
            if not self._all_know:
                _out_of_step.add(group)
            raise

    def _move(self, device: torch.device, collective: str, *arguments: Any) -> None:
        with self._in_step():
            kinds = self.share(device.type)
            if len(set(kinds)) > 1:
                self._all_know = True
                raise ValueError(
                    f"with NCCL, the shards must all be on GPUs or all on the CPU, but they are on {kinds}"
                )
            self._run(self.timeout, device, collective, *arguments)

    def _run(self, timeout: float, device: torch.device, collective: str, *arguments: Any) -> None:
        try:
            channels = channels_of(self.group or dist.group.WORLD, timeout)
            channel = channels.gpu if device.type == "cuda" else channels.host
            work = getattr(channel, collective)(*arguments)
            # Polled, since a backend's own wait may heed only the group's timeout, and no Ctrl-C.
            start = time.monotonic()
            while not work.is_completed():
                waited = time.monotonic() - start
                if waited > timeout:
                    if channel is channels.gpu:
                        channel.abort()  # Its kernel would wait for ever, and so would the whole GPU.
                    raise RuntimeError("timed out")
                time.sleep(min(0.05, waited / 50))
            work.wait()
        except RuntimeError as error:
            raise RuntimeError(
                f"another rank died, or did not make the same call within {timeout:g} s; {_UNFIT} "
                f"({error})"
            ) from error

    def _all_gather_json(self, value: Any, timeout: float) -> list[Any]:
        def exchanged(text: bytes, size: int) -> list[Any]:
            outgoing = torch.frombuffer(bytearray(text.ljust(size)), dtype=torch.uint8)
            parts = outgoing.new_empty((self.size, size))
            self._run(timeout, outgoing.device, "allgather", [list(parts)], [outgoing])
            return [json.loads(part.tobytes()) for part in parts.numpy()]

        text = json.dumps([value]).encode()
        with self._in_step():
            found = exchanged(text if len(text) <= _SHORT else b"%d" % len(text), _SHORT)
            if lengths := [length for length in found if isinstance(length, int)]:
                found = exchanged(text, max(lengths))
        return [wrapped[0] for wrapped in found]
