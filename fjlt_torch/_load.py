"""Opening whatever kind of index a path holds."""

from __future__ import annotations

from typing import Any

from fjlt_torch import _checks
from fjlt_torch._format.files import File, as_path, is_file_object
from fjlt_torch._index.module import kind_of, load_file
from fjlt_torch._index.sets import of_points
from fjlt_torch._sharding.folder import MANIFEST
from fjlt_torch.distributed import ShardedIndex


def load(path: File, *, device: _checks.Device = None, mmap: bool = False) -> Any:
    """Opens an index that `save` wrote. A damaged file raises `ValueError`.

    Args:
        path: A path or a binary file object. The folder of a `ShardedIndex` is passed on to
            `ShardedIndex.load`.
        device: Where the index will live. The default is the CPU.
        mmap: Whether to leave the tensors in the file until they are used. Changes to the index never
            reach the file. The checksums of tensors over 64 MiB are then checked only when the index is
            saved or copied.
    """
    if not is_file_object(path, "read") and (as_path(path) / MANIFEST).exists():
        if mmap:
            raise ValueError(f"{path} holds a ShardedIndex, which cannot be memory-mapped")
        return ShardedIndex.load(as_path(path), device=device)
    index: Any = load_file(path, device, mmap)
    return of_points(index) if kind_of(index) == "SetIndex" else index
