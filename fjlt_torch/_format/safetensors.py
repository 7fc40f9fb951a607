"""Tensors in the safetensors layout, with checksums.

The library of that name is not used here: it cannot stream to a file object, take a path that is not
UTF-8, map a file larger than memory, or be interrupted.
"""

from __future__ import annotations

import json
import math
import mmap
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from fjlt_torch._buffers import LEAST_IN_PLACE, NO_RESERVE, allocate, mapped_with_room

_DTYPES = {
    "I64": torch.int64,
    "F64": torch.float64,
    "F32": torch.float32,
    "I32": torch.int32,
    "BF16": torch.bfloat16,
    "F16": torch.float16,
    "I16": torch.int16,
    "I8": torch.int8,
    "U8": torch.uint8,
}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_PIECE = 32 << 20  # bytes between two looks at Ctrl-C
_MOST_HEADER = 16 << 20
# The tensors that later rows are appended to.
_GROWING = ("vectors", "ids", "attributes.codes", "keys.data", "keys.ends")
# How the files that get mistaken for a saved index begin, and what to do with each.
_OTHER_FORMATS = {
    rb"\x93NUMPY": "a NumPy array; read it with numpy.load, and add it to an Index",
    rb"PK\x03\x04": "a zip archive, as torch.save and numpy.savez write; read it with their load",
    rb"\x80[\x02-\x05]": "a pickle; read it with pickle.load or torch.load",
    rb"\x89HDF": "an HDF5 file; read its vectors with h5py, and add them to an Index",
    rb"PAR1": "a Parquet file; read its vectors with pyarrow, and add them to an Index",
    rb"version ": "a Git LFS pointer; fetch the file with git lfs pull",
    rb"I[A-Za-z][A-Za-z0-9]{2}": "a faiss index; add the vectors from its reconstruct_n to an Index",
}


def _pieces(tensor: Tensor) -> Iterator[Any]:
    """Its bytes. Those of a contiguous tensor on the CPU are its own memory."""
    if tensor.numel():
        for piece in tensor.reshape(-1).view(torch.uint8).split(_PIECE):
            yield piece.cpu().numpy().data


def checksum(tensor: Tensor) -> str:
    """CRC-32 of the dtype, the shape and the bytes."""
    total = zlib.crc32(f"{tensor.dtype}{list(tensor.shape)}".encode())
    for piece in _pieces(tensor):
        total = zlib.crc32(piece, total)
    return f"{total:08x}"


def encoded(tensors: Mapping[str, Tensor]) -> Iterator[Any]:
    """The bytes of a file, in pieces. The widest dtypes go first, which aligns every tensor."""
    ordered = sorted(tensors.items(), key=lambda item: (-item[1].itemsize, item[0]))
    header: dict[str, Any] = {"__metadata__": {name: checksum(tensor) for name, tensor in ordered}}
    start = 0
    for name, tensor in ordered:
        span = [start, start + tensor.nbytes]
        header[name] = {
            "dtype": _NAMES[tensor.dtype],
            "shape": list(tensor.shape),
            "data_offsets": span,
        }
        start += tensor.nbytes
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(len(text) + 8) % 64)
    yield len(text).to_bytes(8, "little") + text
    for _, tensor in ordered:
        yield from _pieces(tensor)


class _Entry(NamedTuple):
    start: int
    end: int
    name: str
    dtype: torch.dtype
    shape: tuple[int, ...]


class Checked(NamedTuple):
    """Tensors, and the checksums that came with them."""

    tensors: dict[str, Tensor]
    checksums: dict[str, str]
    source: str

    def verify(self, most_bytes: float = math.inf) -> None:
        for name, tensor in self.tensors.items():
            if tensor.nbytes <= most_bytes and checksum(tensor) != self.checksums[name]:
                raise ValueError(f"{self.source} is damaged: the checksum of {name} does not match")


def _fill(file: IO[bytes], target: Any, source: str) -> None:
    view = memoryview(target)
    while len(view):
        if hasattr(file, "readinto"):
            count = file.readinto(view)
        else:
            count = len(data := file.read(len(view)))
            view[:count] = data
        if not count:
            raise ValueError(f"{source} is damaged, or is not a saved index: it ends too soon")
        view = view[count:]


def _read_header(file: IO[bytes], source: str) -> tuple[list[_Entry], dict[str, str]]:
    length = bytearray(8)
    _fill(file, length, source)
    size = int.from_bytes(length, "little")
    for magic, kind in _OTHER_FORMATS.items():
        if size > _MOST_HEADER and re.match(magic, length):
            raise ValueError(f"{source} is not a saved index. It looks like {kind}")
    text = bytearray(size if size <= _MOST_HEADER else 0)
    _fill(file, text, source)
    is_foreign = False
    try:
        header = json.loads(text)
        # Other tools add keys of their own to the metadata.
        checksums = dict(header.pop("__metadata__", None) or {})
        is_foreign = "header" not in header and "header" not in checksums
        entries = sorted(
            _Entry(*entry["data_offsets"], name, _DTYPES[entry["dtype"]], tuple(entry["shape"]))  # type: ignore[call-arg]
            for name, entry in header.items()
        )
        sound = "header" in header and checksums.keys() >= header.keys()
        end = 0
        for entry in entries:
            numbers = (entry.start, entry.end, *entry.shape)
            sound &= (
                all(type(n) is int and 0 <= n < 2**48 for n in numbers) and len(entry.shape) <= 4
            )
            sound &= entry.start == end and entry.start % entry.dtype.itemsize == 0
            sound &= sound and math.prod(filter(None, entry.shape)) < 2**48
            sound &= sound and entry.end - end == math.prod(entry.shape) * entry.dtype.itemsize
            end = entry.end
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        sound = False
    if is_foreign:
        raise ValueError(
            f"{source} is not a saved index. It looks like a safetensors file of other tensors; "
            "read it with safetensors.torch.load_file"
        )
    if not sound:
        raise ValueError(
            f"{source} is damaged, or is not a saved index: its list of tensors or checksums is invalid"
        )
    if getattr(file, "seekable", bool)():
        start = file.tell()
        if file.seek(0, 2) < start + end:
            raise ValueError(f"{source} is damaged: it ends too soon")
        file.seek(start)
    return entries, checksums


def read(file: IO[bytes], source: str, device: torch.device, only: str | None = None) -> Checked:
    """Reads one saved index into memory, or `only` one tensor of it, and leaves the file just past it."""
    entries, checksums = _read_header(file, source)
    tensors = {}
    for entry in entries:
        if only not in (None, entry.name):
            file.seek(entry.end - entry.start, 1)
            continue
        tensor = allocate(entry.shape, entry.dtype, torch.device("cpu"))
        for piece in _pieces(tensor):
            _fill(file, piece, source)
        Checked({entry.name: tensor}, checksums, source).verify()
        tensors[entry.name] = tensor.to(device)
    return Checked(tensors, checksums, source)


def mapped(file: IO[bytes], source: str) -> Checked:
    """Maps the tensors into memory, unchecked. No write to them reaches the file."""
    entries, checksums = _read_header(file, source)
    start = file.tell()
    if hasattr(mmap, "MAP_PRIVATE"):
        memory = mmap.mmap(file.fileno(), 0, flags=mmap.MAP_PRIVATE | NO_RESERVE)
    else:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    tensors = {}
    for entry in entries:
        tensor = torch.empty(0, dtype=entry.dtype, device="cpu")
        if entry.end > entry.start:
            count = math.prod(entry.shape)
            tensor = torch.frombuffer(
                memory, dtype=entry.dtype, count=count, offset=start + entry.start
            )
        aligned = start % entry.dtype.itemsize == 0
        roomy = None
        if aligned and entry.name in _GROWING and tensor.nbytes >= LEAST_IN_PLACE:
            roomy = mapped_with_room(file.fileno(), start + entry.start, entry.shape, entry.dtype)
        tensor = (tensor if aligned else tensor.clone()).view(entry.shape)
        tensors[entry.name] = tensor if roomy is None else roomy
    return Checked(tensors, checksums, source)
