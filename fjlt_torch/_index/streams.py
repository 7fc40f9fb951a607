"""Handing tensors from the CUDA stream that wrote them to readers on other streams."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fjlt_torch._index.trees import map_tensors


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
