"""HDF5 files, such as those of ann-benchmarks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fjlt_torch._files.raw import RawShard
from fjlt_torch._files.shard import BadFile, BlockShard, Shard, chosen, needed

_LEAST_BLOCK, _MOST_BLOCK = 2**17, 2**23  # numbers that are decoded at once


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = needed("h5py", path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        fault = "is cut short" if "truncated" in str(error) else "cannot be read as an HDF5 file"
        raise BadFile(path, f"{fault} ({error})") from error


class _Chunked(BlockShard):
    """It opens the file for each block, because HDF5's handles do not survive a fork."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.shape, self.dtype = path, dataset.shape, dataset.dtype
        self._name = dataset.name
        chunk, width = (dataset.chunks or (1,))[0], dataset.shape[1]
        whole_chunks = chunk * -(-_LEAST_BLOCK // (chunk * width))
        self._rows = max(1, min(whole_chunks, _MOST_BLOCK // width))

    def _decode(self, row: int) -> tuple[int, np.ndarray]:
        first = row - row % self._rows
        with _opened(self.path) as file:
            if file[self._name].shape != self.shape:
                raise BadFile(self.path, "has changed since it was opened")
            return first, file[self._name][first : first + self._rows]


def open_hdf5(path: Path, name: str | None) -> Shard:
    with _opened(path) as file:
        names: list[str] = []
        file.visit(names.append)
        matrices = [
            each
            for each in names
            if getattr(file[each], "ndim", 0) == 2
            and file[each].shape[1]
            and file[each].dtype.kind in "biuf"
        ]
        dataset = file[chosen(path, name and name.lstrip("/"), matrices, "dataset")]
        is_plain = dataset.chunks is None and not dataset.external and not dataset.is_virtual
        is_plain &= dataset.id.get_type() == needed("h5py", path).h5t.py_create(dataset.dtype)
        if not is_plain or dataset.id.get_storage_size() != dataset.nbytes or not dataset.size:
            return _Chunked(path, dataset)
        shard = RawShard(path, dataset.shape, dataset.dtype, dataset.id.get_offset())
    shard.check_size()
    return shard
