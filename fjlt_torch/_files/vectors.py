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
from fjlt_torch._files.archives import NpzShard, TensorShard
from fjlt_torch._files.arrow import ArrowShard, ParquetShard
from fjlt_torch._files.hdf5 import open_hdf5
from fjlt_torch._files.shard import BadFile, Shard, stamp_of, true_nature

_SYNONYMS = {
    ".h5": ".hdf5",
    ".hdf": ".hdf5",
    ".pq": ".parquet",
    ".pth": ".pt",
    ".feather": ".arrow",
}
_VECTOR_FORMATS = (*raw.VECS, *raw.BIN, ".npy", ".hdf5", ".parquet")
# These often hold a model or metadata beside the vectors, so they count in a folder only if it has no others.
_GENERAL_FORMATS = (".safetensors", ".pt", ".npz", ".arrow")
_TEXT_READERS = {
    (".csv", ".tsv"): "pandas.read_csv",
    (".txt", ".vec"): "numpy.loadtxt",
    (".json",): "pandas.read_json",
    (".jsonl", ".ndjson"): "pandas.read_json(path, lines=True)",
}
# Files that stay open. A map costs a file descriptor, and a compressed file the memory of a block.
_MOST_MAPPED, _MOST_DECODING = 128, 2
_ITERATED_BYTES = 2**20
FilePath = str | os.PathLike[str]


def _format_of(path: Path) -> str:
    name = re.sub(
        r"\.crop_nb_\d+$", "", path.name.lower()
    )  # big-ann-benchmarks' first rows of a file
    suffix = os.path.splitext(name)[1]
    return _SYNONYMS.get(suffix, suffix)


def _natural(path: Path) -> list[Any]:
    """A key by which part-2 comes before part-10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [[int(part) if nth % 2 else part for nth, part in enumerate(parts)], str(path)]


def _files_in(folder: Path) -> Iterator[Path]:
    """With those of its partitions, which are folders such as `year=2024`."""
    for entry in folder.iterdir():
        if entry.name[0] in "._":
            continue
        if not entry.is_dir():
            yield entry
        elif "=" in entry.name:
            yield from _files_in(entry)


def _shards_in(folder: Path) -> list[Path]:
    files = list(_files_in(folder))
    found = [file for file in files if _format_of(file) in _VECTOR_FORMATS]
    found = found or [file for file in files if _format_of(file) in _GENERAL_FORMATS]
    if len(formats := sorted(set(map(_format_of, found)))) > 1:
        raise BadFile(
            folder, f"has files of the formats {', '.join(formats)}; choose some with a pattern"
        )
    return found


def _expanded(pattern: FilePath) -> list[Path]:
    if not isinstance(pattern, str | os.PathLike):
        raise TypeError(f"paths must be a path or a list of paths, not {type(pattern).__name__}")
    path = Path(pattern).expanduser().absolute()
    if path.is_dir():
        found = _shards_in(path)
    elif os.path.lexists(path):
        found = [path]
    else:
        matches = map(Path, glob.glob(os.path.expanduser(pattern), recursive=True))
        found = [match.absolute() for match in matches if not match.is_dir()]
    if not found:
        raise FileNotFoundError(f"there is no file of vectors at {pattern}")
    for file in found:
        if not file.exists():
            raise BadFile(
                file, "is a link whose target is missing; fetch that file, or remove the link"
            )
    return sorted(found, key=_natural)


def _by_format(path: Path, suffix: str, name: str | None) -> Shard:
    if suffix == ".hdf5":
        return open_hdf5(path, name)
    if suffix == ".parquet":
        return ParquetShard(path, name)
    if suffix == ".arrow":
        return ArrowShard(path, name)
    if suffix == ".npz":
        return NpzShard(path, name)
    if suffix in (".pt", ".safetensors"):
        return TensorShard(path, name, is_safetensors=suffix == ".safetensors")
    if suffix in (".ibin", ".bin", "") and (truth := raw.open_ground_truth(path, name)):
        return truth
    for suffixes, reader in _TEXT_READERS.items():
        if suffix in suffixes:
            raise BadFile(path, f"is text; read it with {reader}, and pass the result in its place")
    if suffix not in _VECTOR_FORMATS:
        known = ", ".join(_VECTOR_FORMATS + _GENERAL_FORMATS)
        raise BadFile(path, f"has none of the known suffixes, which are {known}")
    if name is not None:
        raise BadFile(path, f"holds only one array, so it takes no name={name!r}")
    return raw.open_npy(path) if suffix == ".npy" else raw.open_by_suffix(path, suffix)


def _opened(path: Path, name: str | None) -> Shard:
    suffix, stamp = _format_of(path), stamp_of(path)
    try:
        shard = _by_format(path, suffix, name)
    except BadFile:
        if cause := true_nature(path, suffix):
            raise BadFile(path, cause) from None
        raise
    shard.stamp = stamp if shard.path == path else stamp_of(shard.path)
    return shard


def _check_alike(shard: Shard, first: Shard) -> None:
    if shard.shape[1] != first.shape[1]:
        raise BadFile(
            shard.path,
            f"has rows of width {shard.shape[1]:,}, but {first.path} has rows of width {first.shape[1]:,}",
        )
    if shard.name and first.name and shard.name != first.name:
        raise BadFile(
            shard.path,
            f"has its vectors in {shard.name!r}, but {first.path} has them in {first.name!r}; if they are "
            "the same kind of vector, rename one, or read each file on its own",
        )


class Vectors:
    """The rows of some files, as one read-only matrix. Indexing it reads rows into a NumPy array."""

    ndim = 2

    def __init__(self, shards: list[Shard]) -> None:
        self._shards = [shard for shard in shards if shard.shape[0]] or shards[:1]
        first = self._shards[0]
        for shard in self._shards:
            _check_alike(shard, first)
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
    def slow_file(self) -> Path | None:
        """A file whose rows are slow to read at random, if there is one."""
        return next((shard.path for shard in self._shards if shard.is_slow_at_random), None)

    def _shard(self, number: int) -> Shard:
        self._shards[number].check_unchanged()
        shard = self._open.pop(number, None) or copy.copy(self._shards[number])
        while len(self._open) >= (_MOST_DECODING if shard.is_slow_at_random else _MOST_MAPPED):
            self._open.pop(next(iter(self._open))).close()
        self._open[number] = shard
        return shard

    def mapped(self) -> np.ndarray | None:
        """All the rows as one memory map, if they lie in one file one after another."""
        if self._process != os.getpid():
            self._start_afresh()
        with self._lock:
            return self._shard(0).mapped() if len(self._shards) == 1 else None

    def unmap(self) -> None:
        """Closes the memory maps, whose pages count as this process's memory."""
        with self._lock:
            for number in [n for n, shard in self._open.items() if not shard.is_slow_at_random]:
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
                part, start = slice(*edges[number : number + 2].tolist()), int(self._starts[number])
                if isinstance(places, range):
                    self._shard(number).read(places[part].start - start, out[part])
                else:
                    self._shard(number).take(places[part] - start, out[part])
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

    The suffix of a file gives its format: `.npy`, `.npz`, `.pt`, `.safetensors`, `.fvecs`, `.ivecs`,
    `.bvecs`, `.fbin`, `.f16bin`, `.u8bin`, `.i8bin`, `.ibin`, `.hdf5`, `.parquet` and `.arrow`. Some of those
    need the `files` extra. Parquet, Arrow, `.npz` and compressed HDF5 are slow to read at random, so convert
    them to `.npy` if they are to serve as `originals`.

    Args:
        paths: A file, a folder, a glob pattern, or a list of those. The files of a folder or a pattern are
            taken in natural order, so that `part-2` comes before `part-10`.
        name: The dataset, column or tensor to read. The default is `train`, or else the only one that
            may hold vectors.

    Raises:
        ValueError: If a file is cut short or has the wrong suffix, or if the files differ in width. Reading
            rows raises it if their file has changed since it was opened.
    """
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    listed: list[Any] = [paths] if is_one else list(paths)  # type: ignore[arg-type]
    if not listed:
        raise ValueError("paths is empty; give at least one file")
    return Vectors([_opened(path, name) for pattern in listed for path in _expanded(pattern)])
