"""Growing the buffer of vectors on a GPU that lacks the memory for the old and the new one together.

The rows then wait on the host while one buffer is exchanged for the other. Readers wait too. That happens
only to a write that would otherwise have failed.
"""

from __future__ import annotations

import contextlib
import time
import weakref
from typing import Any

import torch
from torch import Tensor

from fjlt_torch._index.common import buffers

_PATIENCE = 2.0  # seconds for which the searches that are under way may keep the old buffer


def _in_buffer(rows: Tensor, capacity: int, device: torch.device) -> Tensor:
    buffer = buffers.allocate((capacity, rows.shape[1]), rows.dtype, device)
    buffer[: len(rows)] = rows
    return buffer


def make_room(index: Any, count: int) -> None:
    """Gives an index's buffers room for so many more rows. The caller holds its lock."""
    store, tables, handover = index._state
    capacity, before, device = store.capacity_for(count), len(store.ids), store.device
    if device.type != "cuda" or capacity == before or not store.used:
        return
    with contextlib.suppress(torch.OutOfMemoryError):
        index._publish(store.with_room(count), tables)
        return
    rows = store.vectors[: store.used].cpu()
    old = weakref.ref(store.vectors.untyped_storage())
    store = store._replace(vectors=store.vectors.new_empty((0, rows.shape[1])))
    try:
        vars(index)["_state"] = index._state._replace(store=store, handover=handover)
        give_up = time.monotonic() + _PATIENCE
        while old() is not None and time.monotonic() < give_up:
            time.sleep(0.001)
        torch.cuda.synchronize(device)
        index._publish(store.around(_in_buffer(rows, capacity, device)), tables)
    finally:
        if index._state.is_away:
            _put_back(index, rows, before)


def _put_back(index: Any, rows: Tensor, capacity: int) -> None:
    """If something else has taken even the old buffer's memory, the index moves to the CPU."""
    store, tables, _ = state = index._state
    try:
        index._publish(store._replace(vectors=_in_buffer(rows, capacity, store.device)), tables)
    finally:
        if index._state.is_away:
            store = store._replace(vectors=_in_buffer(rows, capacity, rows.device))
            index._publish(*index._moved(state._replace(store=store), lambda tensor: tensor.cpu()))
