"""Opening whatever kind of index a path holds."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fjlt_torch import _checks
from fjlt_torch._index.base import load_file
from fjlt_torch._index.saving import FilePath
from fjlt_torch._index.sets import SetIndex, SetPoints
from fjlt_torch.distributed import _MANIFEST, ShardedIndex


def load(path: FilePath, *, device: _checks.Device = None, mmap: bool = False) -> Any:
    """Opens what an index's `save` wrote, on `device` (the CPU by default).

    Checksums, shapes and indices are checked, and damage raises `ValueError`. With `mmap`, tensors
    stay in the file until they are used, and those over 64 MiB are not read, so not checksummed.
    Changes to the index never reach the file. A `ShardedIndex`'s folder goes to its own `load`.
    """
    if Path(path, _MANIFEST).exists():
        if mmap:
            raise ValueError(f"{path} holds a ShardedIndex, which cannot be memory-mapped")
        return ShardedIndex.load(path, device=device)
    index = load_file(path, device, mmap)
    return SetIndex._around(index) if isinstance(index, SetPoints) else index
