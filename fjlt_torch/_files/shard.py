"""What `read_vectors` needs of one file."""

from __future__ import annotations

import abc
import importlib
from pathlib import Path
from typing import Any

import numpy as np

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"\x89HDF\r\n\x1a\n": ".hdf5",
    b"PAR1": ".parquet",
}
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


def true_nature(path: Path, suffix: str) -> str | None:
    """What is wrong with a file whose first bytes show that it is not of the format `suffix`."""
    head = head_of(path, 64)
    if head.startswith(_LFS):
        return "is a Git LFS pointer, and not the data; fetch the data with `git lfs pull`"
    for signature, theirs in _SIGNATURES.items():
        if head.startswith(signature) and theirs != suffix:
            return f"has the wrong suffix: it is a {theirs} file, so rename it"
    for signature, kind in _ARCHIVES.items():
        if head.startswith(signature):
            return f"is a {kind}; unpack it first"
    return None if head else "is empty"


def needed(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"reading {path} needs {package}; run `pip install {package}`") from error


def chosen(path: Path, name: str | None, candidates: list[str], what: str) -> str:
    """The dataset or column to read."""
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


class Shard(abc.ABC):
    """It opens its file when it is read, and may keep it open until `close`."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    is_slow_at_random = False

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
