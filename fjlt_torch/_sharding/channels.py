"""The backends that carry the exchanges of a process group.

When a collective of NCCL fails or times out, torch's watchdog ends the process by default. So a group that
uses NCCL gets two backends of our own. Gloo carries the reports, which is where ranks wait for each other,
and the data of shards on the CPU. The data of shards on GPUs goes through a NCCL communicator whose failures
only abort that communicator.
"""

from __future__ import annotations

import datetime
import os
import weakref
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

_ERROR_HANDLING = "TORCH_NCCL_ASYNC_ERROR_HANDLING"  # A backend reads it when it is made.
_ABORT_ONLY = "2"
_LONGEST_WAIT = datetime.timedelta(days=30)  # Each call has its own timeout, which `Ranks` keeps.


class Channels(NamedTuple):
    host: Any
    gpu: Any = None  # None if all data goes by way of the host


_opened: weakref.WeakKeyDictionary[Any, Channels] = weakref.WeakKeyDictionary()


def uses_nccl(group: Any) -> bool:
    """A group that was made with no backend names only those of its devices."""
    backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
    return backends.get("cuda") == "nccl" and torch.cuda.is_available()


def _nccl(store: Any, rank: int, size: int) -> Any:
    before = os.environ.get(_ERROR_HANDLING)
    os.environ[_ERROR_HANDLING] = _ABORT_ONLY
    try:
        return dist.ProcessGroupNCCL(store, rank, size, _LONGEST_WAIT)  # type: ignore[arg-type]
    finally:
        if before is None:
            del os.environ[_ERROR_HANDLING]
        else:
            os.environ[_ERROR_HANDLING] = before


def channels_of(group: Any, timeout: float) -> Channels:
    """For a group that uses NCCL, the first call waits up to `timeout` for all its ranks."""
    if not uses_nccl(group):
        return Channels(host=group)
    if group not in _opened:
        store = dist.PrefixStore("fjlt-torch", group.get_group_store())
        rank, size = group.rank(), group.size()
        store.set(f"arrived/{rank}", "")
        patience = datetime.timedelta(seconds=min(timeout, _LONGEST_WAIT.total_seconds()))
        store.wait([f"arrived/{other}" for other in range(size)], patience)
        _opened[group] = Channels(
            host=dist.ProcessGroupGloo(dist.PrefixStore("gloo", store), rank, size, _LONGEST_WAIT),
            gpu=_nccl(dist.PrefixStore("nccl", store), rank, size),
        )
    return _opened[group]
