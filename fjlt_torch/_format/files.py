"""Writing a file so that its path always holds a whole one, and opening it again."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from fjlt_torch._format import safetensors
from fjlt_torch._format.contents import UNREAD_BYTES

FilePath = str | os.PathLike[str]
File = FilePath | IO[bytes]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a path or a binary file object, not {type(path).__name__}")
    return Path(os.fsdecode(path))


def is_file_object(file: Any, method: str) -> bool:
    if isinstance(file, io.TextIOBase):
        raise TypeError("the file is open for text; open it in binary mode, with 'b'")
    return hasattr(file, method) and not isinstance(file, os.PathLike)


def _write_all(file: Any, tensors: Mapping[str, Tensor]) -> None:
    for piece in safetensors.encoded(tensors):
        left = memoryview(piece)
        while len(left):
            written = file.write(left)
            left = left[len(left) if written is None else written :]


def write(target: File, tensors: Mapping[str, Tensor]) -> None:
    """A path is written beside itself and renamed. A file object, a pipe or a device is written to."""
    if is_file_object(target, "write"):
        return _write_all(target, tensors)
    path = as_path(target)
    if path.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder")
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            return _write_all(stream, tensors)
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {path.parent}")
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            _write_all(file, tensors)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(source: File, device: torch.device, mmap: bool = False) -> safetensors.Checked:
    """A file's tensors. All have been checked, except the large ones of a mapped file."""
    if is_file_object(source, "read"):
        if mmap:
            raise ValueError("mmap=True needs a path, not a file object")
        return safetensors.read(source, "the file", device)  # type: ignore[arg-type]
    path = as_path(source)
    if path.is_dir():
        raise IsADirectoryError(
            f"there is no file at {path}: it is a folder, and holds no ShardedIndex"
        )
    if not path.exists():
        raise FileNotFoundError(f"there is no file at {path}")
    with path.open("rb") as file:
        found = (
            safetensors.mapped(file, str(path))
            if mmap
            else safetensors.read(file, str(path), device)
        )
        if not mmap and file.read(1):
            raise ValueError(f"{path} is damaged: it goes on past its last tensor")
    if mmap:
        found.verify(UNREAD_BYTES)
    return found
