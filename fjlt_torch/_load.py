"""Opening whatever kind of index a path holds."""

from __future__ import annotations

from typing import Any

from fjlt_torch import _checks
from fjlt_torch._index.base import load_file
from fjlt_torch._index.sets import SetIndex, SetPoints
from fjlt_torch._index.storage.files import File, as_path, is_file_object
from fjlt_torch._sharding.folder import MANIFEST
from fjlt_torch.distributed import ShardedIndex


def load(path: File, *, device: _checks.Device = None, mmap: bool = False) -> Any:
    """Opens what an index's `save` wrote, from a path or a binary file object.

    `device` is the CPU by default. Checksums, shapes and indices are checked, and damage raises
    `ValueError`. With `mmap`, tensors stay in the file until they are used, and those over 64 MiB are
    not checksummed until the index is saved or copied.
    Changes to the index never reach the file. A `ShardedIndex`'s folder goes to its own `load`.
    """
    if not is_file_object(path, "read") and (as_path(path) / MANIFEST).exists():
        if mmap:
            raise ValueError(f"{path} holds a ShardedIndex, which cannot be memory-mapped")
        return ShardedIndex.load(as_path(path), device=device)
    index = load_file(path, device, mmap)
    return SetIndex._around(index) if isinstance(index, SetPoints) else index
