"""Handing tensors from the CUDA stream that wrote them to other streams, and to the host."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fjlt_kernels._trees import map_tensors


class Handover:
    def __init__(self, stream: Any) -> None:
        self._device = stream.device
        self._written = stream.record_event()
        self._told = {stream}

    @classmethod
    def after_writing(cls, device: torch.device) -> Handover | None:
        return cls(torch.cuda.current_stream(device)) if device.type == "cuda" else None

    def before_reading(self, tensors: Any) -> None:
        """Makes this stream wait for the writes, and the allocator wait for this stream's reads."""
        stream = torch.cuda.current_stream(self._device)
        # A graph is captured after the device has been synchronised, and cannot wait for an outside event.
        if stream in self._told or torch.cuda.is_current_stream_capturing():
            return

        def record(tensor: Tensor) -> Tensor:
            if tensor.is_cuda:
                tensor.record_stream(stream)
            return tensor

        stream.wait_event(self._written)
        map_tensors(tensors, record)
        self._told.add(stream)


class Download:
    """A copy of a tensor to the host. If the host waits for the GPU in between, `result` costs no wait."""

    def __init__(self, tensor: Tensor) -> None:
        self._copy = tensor.to("cpu", non_blocking=tensor.is_cuda)
        self._done = (
            torch.cuda.current_stream(tensor.device).record_event() if tensor.is_cuda else None
        )

    def result(self) -> Tensor:
        if self._done is not None and not self._done.query():
            self._done.synchronize()
        return self._copy
