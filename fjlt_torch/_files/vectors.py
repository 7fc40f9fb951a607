"""`read_vectors`, and the array that it returns."""

from __future__ import annotations

import copy
import glob
import os
import re
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fjlt_torch._files import raw
from fjlt_torch._files.hdf5 import open_hdf5
from fjlt_torch._files.parquet import ParquetShard
from fjlt_torch._files.shard import BadFile, Shard, true_nature

_SYNONYMS = {".h5": ".hdf5", ".hdf": ".hdf5", ".pq": ".parquet"}
_FORMATS = (*raw.VECS, *raw.BIN, ".npy", ".hdf5", ".parquet")
# Files that stay open. A map costs a file descriptor, and a compressed file the memory of a block.
_MOST_MAPPED, _MOST_DECODING = 128, 2
_ITERATED_BYTES = 2**20
FilePath = str | os.PathLike[str]


def _format_of(path: Path) -> str:
    return _SYNONYMS.get(path.suffix.lower(), path.suffix.lower())


def _natural(path: Path) -> list[Any]:
    """A key by which part-2 comes before part-10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [[int(part) if nth % 2 else part for nth, part in enumerate(parts)], str(path)]


def _expanded(given: FilePath) -> list[Path]:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"paths must be a path or a list of paths, not {type(given).__name__}")
    path = Path(given).expanduser().absolute()
    if path.is_dir():
        found = [
            each
            for each in path.iterdir()
            if _format_of(each) in _FORMATS and each.name[0] not in "._" and each.is_file()
        ]
        if len(formats := sorted(set(map(_format_of, found)))) > 1:
            raise BadFile(
                path, f"has files of the formats {', '.join(formats)}; choose some with a pattern"
            )
    elif path.exists():
        found = [path]
    else:
        matches = glob.glob(os.path.expanduser(given), recursive=True)
        found = [each.absolute() for each in map(Path, matches) if each.is_file()]
    if not found:
        raise FileNotFoundError(f"there is no file of vectors at {given}")
    return sorted(found, key=_natural)


def _opened(path: Path, name: str | None) -> Shard:
    suffix = _format_of(path)
    try:
        if suffix == ".hdf5":
            return open_hdf5(path, name)
        if suffix == ".parquet":
            return ParquetShard(path, name)
        if suffix not in _FORMATS:
            raise BadFile(path, f"has none of the known suffixes, which are {', '.join(_FORMATS)}")
        if name is not None:
            raise BadFile(path, f"holds only one array, so it takes no name={name!r}")
        return raw.open_npy(path) if suffix == ".npy" else raw.open_by_suffix(path, suffix)
    except BadFile:
        if cause := true_nature(path, suffix):
            raise BadFile(path, cause) from None
        raise


class Vectors:
    """The rows of some files, as one read-only matrix. Indexing it reads rows into a NumPy array."""

    ndim = 2

    def __init__(self, shards: list[Shard]) -> None:
        self._shards = [shard for shard in shards if shard.shape[0]] or shards[:1]
        first = self._shards[0]
        for shard in self._shards:
            if shard.shape[1] != first.shape[1]:
                raise BadFile(
                    shard.path,
                    f"has rows of width {shard.shape[1]:,}, but {first.path} has rows of width "
                    f"{first.shape[1]:,}",
                )
        self._starts = np.cumsum([0, *(shard.shape[0] for shard in self._shards)])
        self.shape = int(self._starts[-1]), first.shape[1]
        self.dtype = np.result_type(*{shard.dtype for shard in self._shards}).newbyteorder("=")
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._process, self._lock = os.getpid(), threading.Lock()
        self._open: dict[int, Shard] = {}  # copies of shards, from the least recently used on

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectors, (self._shards,)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Vectors(shape={self.shape}, dtype={self.dtype}, files={len(self._shards)})"

    @property
    def _slow_file(self) -> Path | None:
        return next((shard.path for shard in self._shards if shard.is_slow_at_random), None)

    def _shard(self, number: int) -> Shard:
        shard = self._open.pop(number, None) or copy.copy(self._shards[number])
        while len(self._open) >= (_MOST_DECODING if shard.is_slow_at_random else _MOST_MAPPED):
            self._open.pop(next(iter(self._open))).close()
        self._open[number] = shard
        return shard

    def _unmap(self) -> None:
        with self._lock:
            for number in [n for n, shard in self._open.items() if isinstance(shard, raw.RawShard)]:
                self._open.pop(number).close()

    def _rows(self, places: np.ndarray | range) -> np.ndarray:
        """The rows at ascending places. A range has the step 1."""
        if self._process != os.getpid():  # After a fork, open files would be shared.
            self._start_afresh()
        out = np.empty((len(places), self.shape[1]), self.dtype)
        if isinstance(places, range):
            edges = (self._starts - places.start).clip(0, len(places))
        else:
            edges = places.searchsorted(self._starts)
        with self._lock:
            for number in np.flatnonzero(np.diff(edges)).tolist():
                some, start = slice(*edges[number : number + 2].tolist()), int(self._starts[number])
                if isinstance(places, range):
                    self._shard(number).read(places[some].start - start, out[some])
                else:
                    self._shard(number).take(places[some] - start, out[some])
        return out

    def _places(self, key: Any) -> np.ndarray:
        places = np.asarray(key.cpu() if hasattr(key, "cpu") else key)
        if places.dtype == bool and places.shape == (len(self),):
            return np.flatnonzero(places)
        if places.dtype.kind not in "iu" and places.size:
            raise IndexError(
                f"rows are chosen by integers, a slice, or a mask of length {len(self):,}, and not by "
                f"values of dtype {places.dtype} and shape {places.shape}"
            )
        if len(outside := places[(places < -len(self)) | (places >= len(self))]):
            raise IndexError(f"there is no row {outside[0]:,} among {len(self):,} rows")
        return places.astype(np.int64) % max(1, len(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            if len(key) != 2 or not isinstance(key[1], slice | int | np.integer):
                raise IndexError("choose rows, and then at most one column or a slice of columns")
            return self[key[0]][..., key[1]]
        if key is Ellipsis or isinstance(key, slice):
            span = range(len(self))[slice(None) if key is Ellipsis else key]
            if span.step == 1:
                return self._rows(span)
            key = np.arange(span.start, span.stop, span.step)
        places = self._places(key)
        if places.ndim == 1 and (np.diff(places) > 0).all():
            return self._rows(places)
        distinct, again = np.unique(places, return_inverse=True)
        return self._rows(distinct)[again.reshape(places.shape)]

    def __iter__(self) -> Iterator[np.ndarray]:
        size = max(1, _ITERATED_BYTES // max(1, self.shape[1] * self.dtype.itemsize))
        for first in range(0, len(self), size):
            yield from self[first : first + size]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def read_vectors(paths: FilePath | Iterable[FilePath], *, name: str | None = None) -> Vectors:
    """Opens files of vectors as one matrix, without loading them.

    The result has `shape`, `dtype` and `len`. Indexing it with a slice or an array of integers reads those
    rows into a NumPy array. `Index.add`, `originals=`, `knn` and `kmeans` read it a piece at a time.

    The suffix of a file gives its format: `.npy`, `.fvecs`, `.ivecs`, `.bvecs`, `.fbin`, `.f16bin`, `.u8bin`,
    `.i8bin`, `.ibin`, `.hdf5` or `.h5` (which need h5py), and `.parquet` (which needs pyarrow). Parquet and
    compressed HDF5 are slow to read at random, so convert them to `.npy` if they are to serve as `originals`.

    Args:
        paths: A file, a folder, a glob pattern, or a list of those. The files of a folder or a pattern are
            taken in natural order, so that `part-2` comes before `part-10`.
        name: The HDF5 dataset or the Parquet column to read. The default is `train`, or else the only one
            that holds vectors.

    Raises:
        ValueError: If a file is cut short or has the wrong suffix, or if the files differ in width.
    """
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    listed: list[Any] = [paths] if is_one else list(paths)  # type: ignore[arg-type]
    if not listed:
        raise ValueError("paths is empty; give at least one file")
    return Vectors([_opened(path, name) for given in listed for path in _expanded(given)])
