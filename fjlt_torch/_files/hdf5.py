"""HDF5 files, such as those of ann-benchmarks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fjlt_torch._files.raw import RawShard
from fjlt_torch._files.shard import BadFile, BlockShard, Shard, check_matrix, chosen, needed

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
            return first, file[self._name][first : first + self._rows]


def _candidates(file: Any) -> list[str]:
    """The datasets with two or more dimensions, and whatever is called `train`."""
    names: list[str] = []
    file.visit_links(names.append)
    # A link that leads nowhere may have been the vectors.
    found = {name: file.get(name) for name in names}
    return [
        name
        for name, entry in found.items()
        if name == "train"
        or entry is None
        or (getattr(entry, "ndim", 0) >= 2 and entry.dtype.kind in "biuf")
    ]


def open_hdf5(path: Path, name: str | None) -> Shard:
    with _opened(path) as file:
        name = chosen(path, name and name.lstrip("/"), _candidates(file), "dataset")
        dataset = file.get(name)
        if dataset is None:
            raise BadFile(
                path, f"has a link {name!r} whose target is missing; put that file beside it"
            )
        if not hasattr(dataset, "dtype"):
            raise BadFile(
                path, f"has a group {name!r}, and not a dataset; set name= to a dataset's path"
            )
        shape = check_matrix(path, f"a dataset {name!r}", dataset.shape, dataset.dtype)
        path = Path(dataset.file.filename)  # It is another file if the name is an external link.
        is_plain = dataset.chunks is None and not dataset.external and not dataset.is_virtual
        is_plain &= dataset.id.get_type() == needed("h5py", path).h5t.py_create(dataset.dtype)
        shard: Shard
        if not dataset.size:
            shard = RawShard(path, shape, dataset.dtype, 0)
        elif is_plain and dataset.id.get_storage_size() == dataset.nbytes:
            # h5py is too slow at scattered rows to serve as `originals`, so these are read in place.
            shard = RawShard(path, shape, dataset.dtype, dataset.id.get_offset())
            shard.check_size()
        else:
            shard = _Chunked(path, dataset)
    shard.name = name
    return shard
