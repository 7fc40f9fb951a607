"""Repeating the launches of a search, without working out their arguments again.

A warm search makes the same launches each time, and only the addresses of its queries, its results and its
temporaries change. So a replay allocates the results and one block for the temporaries, puts their addresses
into the recorded arguments, and launches.

Unlike a CUDA graph, it needs no capture, which other threads' work could break. It also holds no device
memory, copies nothing, and runs in the caller's stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fjlt_kernels._layouts import Neighbours
from fjlt_kernels.triton import launch

_ALLOCATIONS = {"empty", "empty_like", "new_empty"}
# These read no tensor's values.
_QUESTIONS = {"__get__", "__len__", "data_ptr", "device", "dim", "numel", "untyped_storage"}
_QUESTIONS |= {"promote_types", "record_stream", "size", "storage_offset", "stride"}
_VIEWS = {"__getitem__", "contiguous", "reshape", "view"}  # unless they copy
_ALIGNMENT = 256
_MOST_BOUND = 8  # sets of addresses whose arguments are kept. The allocator tends to repeat a few.
_QUERIES, _DISTANCES, _IDS, _WORKSPACE = range(4)


class _Place(NamedTuple):
    """Where a tensor lies in one of the four blocks that change from call to call."""

    block: int
    offset: int


def _storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _bound(arguments: Any, starts: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(
        starts[each.block] + each.offset
        if type(each) is _Place
        else _bound(each, starts)
        if type(each) is list
        else each
        for each in arguments
    )


def _current_stream() -> int:
    driver = triton.runtime.driver.active
    return driver.get_current_stream(driver.get_current_device())


class Replay:
    """The launches of one search, for queries of the same shape, in the stream that it was recorded in."""

    def __init__(
        self,
        launches: list[tuple[Any, int, list[Any]]],
        queries: Tensor,
        found: Neighbours,
        allocated: list[Tensor],
    ) -> None:
        self._device, self._stream, self._shape = queries.device, _current_stream(), found.ids.shape
        self._places = {_storage_of(part): _Place(1 + i, 0) for i, part in enumerate(found)}
        self._size = 0
        for tensor in allocated:
            if _storage_of(tensor) not in self._places:
                self._places[_storage_of(tensor)] = _Place(_WORKSPACE, self._size)
                self._size += launch.cdiv(tensor.nbytes, _ALIGNMENT) * _ALIGNMENT
        self._read: list[Tensor] = []  # The tensors that stay the same must stay alive.
        self._launches = [
            (variant, programs, self._lowered(values, queries))
            for variant, programs, values in launches
        ]
        self._bound: dict[tuple[int, ...], list[tuple[Any, int, tuple[Any, ...]]]] = {}

    def _lowered(self, value: Any, queries: Tensor) -> Any:
        if isinstance(value, list | tuple):
            parts = [self._lowered(each, queries) for each in value]
            return parts if any(type(each) in (_Place, list) for each in parts) else tuple(parts)
        if not isinstance(value, Tensor):
            return value
        if value.numel() and _storage_of(value) == _storage_of(queries):
            return _Place(_QUERIES, value.data_ptr() - queries.data_ptr())
        if value.numel() and (place := self._places.get(_storage_of(value))):
            return place._replace(offset=place.offset + value.data_ptr() - _storage_of(value))
        self._read.append(value)
        return value.data_ptr()

    def __call__(self, queries: Tensor) -> Neighbours | None:
        """None if the search must be done in the usual way instead."""
        stream, start = _current_stream(), queries.data_ptr()
        if (
            stream != self._stream
            or start % 16
            or torch.cuda.current_device() != self._device.index
            or torch.cuda.is_current_stream_capturing()
            or launch.is_recording()
        ):
            return None
        distances = queries.new_empty(self._shape, dtype=torch.float32)
        ids = queries.new_empty(self._shape, dtype=torch.int64)
        workspace = queries.new_empty(self._size, dtype=torch.uint8)
        starts = start, distances.data_ptr(), ids.data_ptr(), workspace.data_ptr()
        if (launches := self._bound.get(starts)) is None:
            if len(self._bound) >= _MOST_BOUND:
                self._bound.clear()
            launches = self._bound[starts] = [
                (variant, programs, _bound(values, starts))
                for variant, programs, values in self._launches
            ]
        for variant, programs, values in launches:
            launch.run_variant(variant, programs, stream, values)
        return Neighbours(distances, ids)


class _Watcher(TorchFunctionMode):
    """Notes what is asked of torch."""

    def __init__(self) -> None:
        super().__init__()
        self.allocated: list[Tensor] = []
        self.others: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.__name__
        is_view = name in _VIEWS and _storage_of(result) == _storage_of(args[0])
        if name in _ALLOCATIONS:
            self.allocated += [result] if result.numel() else []
        elif name not in _QUESTIONS and not is_view:
            self.others.append(name)
        return result


def recorded(
    search: Callable[[Tensor], Neighbours], queries: Tensor
) -> tuple[Neighbours, Replay | None]:
    """There is no replay of a search that asks torch for anything but memory and views."""
    if not queries.is_cuda or torch.cuda.current_device() != queries.device.index:
        return search(queries), None
    queries = queries.clone()  # The caller's may be unaligned, or a view of the rows.
    launches: list[tuple[Any, int, list[Any]]] = []
    token = launch.log.set(launches)
    try:
        with _Watcher() as watcher:
            found = search(queries)
    finally:
        launch.log.reset(token)
    is_whole = all(any(part is tensor for tensor in watcher.allocated) for part in found)
    if watcher.others or not launches or not is_whole:
        return found, None
    return found, Replay(launches, queries, found, watcher.allocated)
