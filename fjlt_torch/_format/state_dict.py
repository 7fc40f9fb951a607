"""An index in a `state_dict`: one tensor of bytes, which are those of its file.

Loaders of checkpoints expect a model's keys and shapes to be known before loading, and an index's are
not. The one entry that they let vary is a module's *extra state*.
"""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fjlt_torch._buffers import allocate
from fjlt_torch._format import safetensors
from fjlt_torch._format.contents import Contents
from fjlt_torch._format.migrate import loose_entries
from fjlt_torch._memory import reports_out_of_memory

_EXTRA = "_extra_state"
_SPARE_KEY = "_index"  # for a subclass that has extra state of its own


class Packed(Tensor):
    """A plain tensor, except that `torch.distributed.checkpoint` stores it as an object of any size."""

    __torch_function__ = nn.Parameter.__torch_function__  # type: ignore[assignment]  # Results are plain.

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint import metadata, planner

        return [
            planner.WriteItem(
                index=metadata.MetadataIndex(name), type=planner.WriteItemType.BYTE_IO
            )
        ]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(Packed)


def pack(tensors: dict[str, Tensor]) -> Tensor:
    pieces = safetensors.encoded(tensors)
    header = next(pieces)
    size = len(header) + sum(tensor.nbytes for tensor in tensors.values())
    packed = allocate((size,), torch.uint8, torch.device("cpu"))
    array = packed.numpy()
    end = len(header)
    array[:end] = np.frombuffer(header, np.uint8)
    for piece in pieces:
        array[end : end + len(piece)] = piece
        end += len(piece)
    return packed.as_subclass(Packed)


class _Reader(io.RawIOBase):
    def __init__(self, packed: Tensor) -> None:
        self._bytes = packed.detach().cpu().contiguous().numpy().data
        self._at = 0

    def readinto(self, target: Any) -> int:
        piece = self._bytes[self._at : self._at + len(target)]
        target[: len(piece)] = piece
        self._at += len(piece)
        return len(piece)

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        self._at = offset + (0, self._at, len(self._bytes))[whence]
        return self._at


def unpack(packed: Any, device: torch.device, only: str | None = None) -> dict[str, Tensor]:
    if (
        not isinstance(packed, Tensor)
        or packed.dtype != torch.uint8
        or packed.dim() != 1
        or packed.is_meta
    ):
        raise ValueError("the state_dict is damaged: an index's entry must be a vector of uint8")
    with torch.inference_mode(False):
        return safetensors.read(_Reader(packed), "the state_dict", device, only).tensors  # type: ignore[arg-type]


class StatefulModule(nn.Module):
    """Puts what `_export` gives into the `state_dict`, and hands it back to `_restore`."""

    device: Any
    _export: Any
    _restore: Any

    def _device_for(self, saved: Any) -> torch.device:
        """An index that was made on `meta` goes where its checkpoint is."""
        return (
            saved.device
            if self.device.type == "meta" and isinstance(saved, Tensor)
            else self.device
        )

    @reports_out_of_memory
    def get_extra_state(self) -> Tensor:
        """The index as bytes, for `state_dict`."""
        return pack(self._export())

    @reports_out_of_memory
    def set_extra_state(self, state: Tensor) -> None:
        """Replaces the contents of the index. `load_state_dict` calls this.

        Args:
            state: What `get_extra_state` returned.
        """
        self._restore(Contents.parse(unpack(state, self._device_for(state)), "the state_dict"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != _EXTRA:
            super().__setattr__(name, value)
        elif (
            self.device.type == "meta"
        ):  # transformers assigns a blank where a checkpoint has no index.
            self.to_empty(device=value.device, recurse=False)

    def _key(self) -> str:
        return (
            _EXTRA if type(self).get_extra_state is StatefulModule.get_extra_state else _SPARE_KEY
        )

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._key() != _EXTRA:
            destination[prefix + _SPARE_KEY] = StatefulModule.get_extra_state(self)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:  # type: ignore[override]
        key = prefix + self._key()
        loose = loose_entries(
            state, prefix, {_EXTRA, *self._parameters, *self._buffers, *self._modules}
        )
        try:
            if loose:
                device = self._device_for(loose.get("ids"))
                with torch.inference_mode(False):
                    owned = {
                        name: tensor.detach().to(device, copy=True)
                        for name, tensor in loose.items()
                    }
                self._restore(Contents.parse(owned, "the state_dict"))
            elif key in state:
                StatefulModule.set_extra_state(self, state[key])
            else:
                missing.append(key)
        except ValueError as error:
            errors.append(str(error))
        rest = {
            name: value
            for name, value in state.items()
            if name != key and name[len(prefix) :] not in loose
        }
        absent: list[str] = []
        super()._load_from_state_dict(rest, prefix, metadata, strict, absent, unexpected, errors)
        missing.extend(name for name in absent if name != key)
