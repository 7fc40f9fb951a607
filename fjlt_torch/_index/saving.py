"""The stored form of an index, in a file or a `state_dict`. docs/format.md describes it."""

from __future__ import annotations

import contextlib
import json
import math
import os
import secrets
import shutil
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

FORMAT = 2
FilePath = str | os.PathLike[str]
_UNREAD_BYTES = 64 << 20  # A memory-mapped load leaves tensors larger than this unread.


class Contents:
    """Tensors and numbers that came from outside. Each is checked as it is taken."""

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        facts: Any,
        source: str,
        lazy: bool = False,
        prefix: str = "",
    ) -> None:
        self.tensors, self.facts, self.source, self.lazy, self.prefix = (
            tensors,
            facts,
            source,
            lazy,
            prefix,
        )
        self.require(isinstance(facts, dict), "the header")

    @classmethod
    def parse(cls, tensors: Mapping[str, Tensor], source: str, lazy: bool = False) -> Contents:
        try:
            facts = json.loads(tensors["header"].cpu().numpy().tobytes())
            version = facts["format"]
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{source} is not a saved fjlt-torch index: it has no valid header"
            ) from error
        if version not in range(1, FORMAT + 1):
            raise ValueError(
                f"{source} has format {version!r}, but this release reads formats up to {FORMAT}; "
                "upgrade fjlt-torch"
            )
        return cls(tensors, facts, source, lazy)

    def part(self, name: str, facts: Any) -> Contents:
        return Contents(self.tensors, facts, self.source, self.lazy, f"{self.prefix}{name}.")

    def require(self, holds: Any, what: str) -> None:
        if not holds:
            raise ValueError(f"{self.source} is damaged: {self.prefix}{what} is missing or invalid")

    def fact(self, name: str, kind: type) -> Any:
        self.require(type(self.facts.get(name)) is kind, name)
        return self.facts[name]

    def count(self, name: str, most: int = 2**63) -> int:
        self.require(0 <= self.fact(name, int) <= most, name)
        return self.facts[name]

    def positive(self, name: str) -> float:
        self.require(0 < self.fact(name, float) < math.inf, name)
        return self.facts[name]

    def tensor(
        self, name: str, dtype: torch.dtype, *shape: int | None, finite: bool = True
    ) -> Tensor:
        """The tensor of this name, dtype and shape, where None is any size."""
        self.require(isinstance(self.tensors.get(self.prefix + name), Tensor), name)
        found = self.tensors[self.prefix + name]
        self.require(found.dtype == dtype and found.dim() == len(shape), name)
        self.require(
            all(want in (None, size) for want, size in zip(shape, found.shape, strict=True)), name
        )
        if finite and found.is_floating_point() and found.numel() and not _unread(found, self.lazy):
            self.require(torch.stack(found.aminmax()).isfinite().all(), name)
        return found

    def offsets(self, cells: int, blocks: int) -> Tensor:
        offsets = self.tensor("offsets", torch.int32, cells + 1)
        self.require(cells and offsets[0] == 0 and offsets[-1] == blocks, "offsets")
        self.require((offsets.long().diff() >= 0).all(), "offsets")
        return offsets


def _unread(tensor: Tensor, lazy: bool) -> bool:
    return lazy and tensor.nbytes > _UNREAD_BYTES


def with_header(tensors: dict[str, Tensor], facts: dict[str, Any]) -> dict[str, Tensor]:
    text = json.dumps({"format": FORMAT, **facts}, sort_keys=True)
    return {"header": torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8), **tensors}


def _checksum(tensor: Tensor) -> str:
    """CRC-32 of the dtype, the shape and the bytes."""
    start = zlib.crc32(f"{tensor.dtype}{list(tensor.shape)}".encode())
    if tensor.numel():
        start = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, start)
    return f"{start:08x}"


def write(path: FilePath, tensors: dict[str, Tensor]) -> None:
    """Writes beside `path`, then renames, so that `path` is always a whole file."""
    from safetensors.torch import save_file

    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {path.parent}")
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    partial = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(exist_ok=False)
        mode = partial.stat().st_mode
        save_file(tensors, partial, {name: _checksum(tensor) for name, tensor in tensors.items()})
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        shutil.copymode(path, partial) if path.is_file() else partial.chmod(mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: FilePath, mmap: bool) -> dict[str, Tensor]:
    """A file's tensors, mapped into memory, after their checksums are checked."""
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file at {path}")
    try:
        with safe_open(path, "pt") as file:
            names, checksums = file.keys(), file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in names}
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved index: {error}") from error
    if "header" not in tensors or set(checksums) != set(tensors):
        raise ValueError(f"{path} is damaged, or is not a saved index: its checksums are missing")
    for name, tensor in tensors.items():
        if not _unread(tensor, mmap) and _checksum(tensor) != checksums[name]:
            raise ValueError(f"{path} is damaged: the checksum of {name} does not match")
    return tensors
