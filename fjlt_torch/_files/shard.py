"""What `read_vectors` needs of one file."""

from __future__ import annotations

import abc
import importlib
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"\x89HDF\r\n\x1a\n": ".hdf5",
    b"PAR1": ".parquet",
    b"ARROW1": ".arrow",
}
_STAMPED_BYTES = 1024
_LFS = b"version https://git-lfs"
_ARCHIVES = {b"PK\x03\x04": "zip archive", b"\x1f\x8b\x08": "gzip file"}


class BadFile(ValueError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{self.args[0]} {self.args[1]}"


def head_of(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def stamp_of(path: Path) -> tuple[int, int, int]:
    """It changes when the file is written again. The first bytes show that where the clock is too coarse."""
    with path.open("rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        return status.st_size, status.st_mtime_ns, zlib.crc32(file.read(_STAMPED_BYTES))


def true_nature(path: Path, suffix: str) -> str | None:
    """What is wrong with a file whose first bytes show that it is not of the format `suffix`."""
    head = head_of(path, 64)
    if head.startswith(_LFS):
        return "is a Git LFS pointer, and not the data; fetch the data with `git lfs pull`"
    for signature, true_suffix in _SIGNATURES.items():
        if head.startswith(signature) and true_suffix != suffix:
            return f"has the wrong suffix: it is a {true_suffix} file, so rename it"
    for signature, kind in _ARCHIVES.items():
        if head.startswith(signature) and suffix not in (".npz", ".pt"):
            return f"is a {kind}; unpack it first"
    return None if head else "is empty"


def needed(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"reading {path} needs {package}; run `pip install {package}`") from error


def chosen(path: Path, name: str | None, candidates: list[str], what: str) -> str:
    """The dataset or column to read. The `candidates` are all that might be meant, readable or not."""
    listed = ", ".join(map(repr, candidates))
    if name is None and ("train" in candidates or len(candidates) == 1):
        return "train" if "train" in candidates else candidates[0]
    if name in candidates:
        return name  # type: ignore[return-value]
    if not candidates:
        raise BadFile(path, f"has no {what} of vectors")
    fault = (
        f"has several {what}s of vectors" if name is None else f"has no {what} {name!r} of vectors"
    )
    raise BadFile(path, f"{fault}; set name= to one of {listed}")


def check_matrix(path: Path, what: str, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, int]:
    """Returns the shape. An empty list is saved with no width, and counts as a matrix of no rows."""
    if tuple(shape) in ((0,), (0, 0)):
        return 0, 0
    if len(shape) != 2 or shape[1] <= 0:
        raise BadFile(path, f"holds {what} of shape {tuple(shape)}, and not a matrix of vectors")
    if dtype.kind not in "biuf":
        raise BadFile(path, f"holds {what} of dtype {dtype}, and not real numbers")
    return shape[0], shape[1]


class Shard(abc.ABC):
    """It opens its file when it is read, and may keep it open until `close`."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    name: str | None = None  # of its dataset or column
    stamp: tuple[int, int, int] | None = None  # of the file when it was opened
    is_slow_at_random = False

    def check_unchanged(self) -> None:
        """The layout may be another now, and a read past the end of a map would kill the process."""
        if self.stamp is not None and (now := stamp_of(self.path)) != self.stamp:
            fault = "has been cut short or replaced" if now[0] < self.stamp[0] else "has changed"
            raise BadFile(self.path, f"{fault} since it was opened; call read_vectors again")

    def mapped(self) -> np.ndarray | None:
        """All the rows as a memory map, if they lie in the file one after another."""
        return None

    @abc.abstractmethod
    def read(self, first: int, out: np.ndarray) -> None:
        """Fills `out` with the rows from `first` on."""

    @abc.abstractmethod
    def take(self, places: np.ndarray, out: np.ndarray) -> None:
        """Fills `out` with the rows at these ascending places."""

    @abc.abstractmethod
    def close(self) -> None: ...


class BlockShard(Shard):
    """A compressed file, which is decoded a block of rows at a time. It keeps the last block."""

    is_slow_at_random = True
    _block: tuple[int, np.ndarray] | None = None

    @abc.abstractmethod
    def _decode(self, row: int) -> tuple[int, np.ndarray]:
        """The number of the first row, and the rows, of the block that has this row."""

    def _block_with(self, row: int) -> tuple[int, np.ndarray]:
        if self._block is None or not 0 <= row - self._block[0] < len(self._block[1]):
            self._block = None
            self._block = self._decode(row)
        return self._block

    def read(self, first: int, out: np.ndarray) -> None:
        done = 0
        while done < len(out):
            start, block = self._block_with(first + done)
            rows = block[first + done - start : first + len(out) - start]
            out[done : done + len(rows)] = rows
            done += len(rows)

    def take(self, places: np.ndarray, out: np.ndarray) -> None:
        done = 0
        while done < len(out):
            start, block = self._block_with(int(places[done]))
            end = int(places.searchsorted(start + len(block)))
            out[done:end] = block[places[done:end] - start]
            done = end

    def close(self) -> None:
        self._block = None
