"""The formats that hold a plain matrix at a fixed place: the vecs and bin families, and NumPy's."""

from __future__ import annotations

import os
import struct
import warnings
from pathlib import Path

import numpy as np

from fjlt_torch._files.shard import BadFile, Shard, check_matrix, chosen, head_of

VECS = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
BIN = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
_PREFIX = 4  # bytes before each row of a vecs file, which hold its width
_READ_BYTES = 2**23


class RawShard(Shard):
    """Slices are read, which leaves no pages in the process. Scattered rows come through a memory map."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, int],
        dtype: np.dtype | str,
        offset: int,
        prefix: int = 0,
        is_transposed: bool = False,
    ) -> None:
        self.path, self.shape, self.dtype = path, shape, np.dtype(dtype)
        self._offset, self._prefix, self._is_transposed = offset, prefix, is_transposed
        self._row_bytes = prefix + shape[1] * self.dtype.itemsize
        self.end = offset + shape[0] * self._row_bytes
        self._map: np.ndarray | None = None

    def check_size(self) -> None:
        if (size := os.stat(self.path).st_size) < self.end:
            raise BadFile(
                self.path,
                f"is cut short: {self.shape[0]:,} rows of width {self.shape[1]:,} need {self.end:,} bytes, "
                f"but it has {size:,}; copy or download it again",
            )

    def _values(self, records: np.ndarray, places: np.ndarray | range) -> np.ndarray:
        if self._prefix:
            widths = records[:, :_PREFIX].view("<i4")[:, 0]
            if len(wrong := np.flatnonzero(widths != self.shape[1])):
                raise BadFile(
                    self.path,
                    f"is damaged, or has rows of different widths: row {places[wrong[0]]:,} says that "
                    f"its width is {widths[wrong[0]]:,}, but row 0 says {self.shape[1]:,}",
                )
        return records[:, self._prefix :].view(self.dtype)

    def read(self, first: int, out: np.ndarray) -> None:
        with self.path.open("rb") as file:
            if self._is_transposed:
                columns = np.empty(out.shape[::-1], self.dtype)
                for number, column in enumerate(columns):
                    file.seek(self._offset + (number * self.shape[0] + first) * column.itemsize)
                    file.readinto(column.view(np.uint8).data)
                out[:] = columns.T
                return
            file.seek(self._offset + first * self._row_bytes)
            if not self._prefix and out.dtype == self.dtype:
                file.readinto(out.view(np.uint8).data)
                return
            size = max(1, _READ_BYTES // self._row_bytes)
            for done in range(0, len(out), size):
                records = np.empty((min(size, len(out) - done), self._row_bytes), np.uint8)
                file.readinto(records.data)
                out[done : done + size] = self._values(records, range(first + done, self.shape[0]))

    def _bytes(self) -> np.ndarray:
        if self._map is None:
            size = self.end - self._offset
            self._map = np.asarray(np.memmap(self.path, np.uint8, "r", self._offset, size))
        return self._map

    def mapped(self) -> np.ndarray | None:
        if self._prefix or self._is_transposed or not all(self.shape):
            return None
        return self._bytes().view(self.dtype).reshape(self.shape)

    def take(self, places: np.ndarray, out: np.ndarray) -> None:
        if self._is_transposed:
            out[:] = self._bytes().view(self.dtype).reshape(self.shape[::-1])[:, places].T
        elif not self._prefix and out.dtype == self.dtype:
            records = self._bytes().reshape(self.shape[0], -1)
            records.take(places, 0, out.view(np.uint8), "clip")  # The default mode copies `out`.
        else:
            out[:] = self._values(self._bytes().reshape(self.shape[0], -1)[places], places)

    def close(self) -> None:
        self._map = None


def _sample(shard: RawShard) -> np.ndarray:
    """The first two rows and the last. Reading them checks their prefixes."""
    places = np.unique([0, min(1, shard.shape[0] - 1), shard.shape[0] - 1])
    rows = np.empty((len(places), shard.shape[1]), shard.dtype)
    for nth, place in enumerate(places.tolist()):
        shard.read(place, rows[nth : nth + 1])
    return rows


def _as_vecs(path: Path, dtype: str) -> RawShard:
    size, head = path.stat().st_size, head_of(path, _PREFIX)
    width = int.from_bytes(head, "little", signed=True)
    if len(head) < _PREFIX or width <= 0:
        raise BadFile(path, "does not start with a positive width, as a vecs file must")
    row_bytes = _PREFIX + width * np.dtype(dtype).itemsize
    shard = RawShard(path, (-(-size // row_bytes), width), dtype, 0, _PREFIX)
    shard.check_size()
    _sample(shard)
    return shard


def _as_bin(path: Path, dtype: str) -> RawShard:
    size, head = path.stat().st_size, head_of(path, 16)
    if len(head) < 8:
        raise BadFile(path, "is cut short: it ends within its header")
    # The usual header is two uint32. That of cuVS is two uint64, which reads as a width of 0.
    layout = "<QQ" if head[4:8] == bytes(4) and len(head) == 16 else "<II"
    rows, width = struct.unpack_from(layout, head)
    if not 0 < width < 2**32:
        raise BadFile(path, f"has a header that gives the width {width:,}, so it is no bin file")
    shard = RawShard(path, (rows, width), dtype, struct.calcsize(layout))
    shard.check_size()
    if size > shard.end:
        raise BadFile(
            path,
            f"has {size:,} bytes, but its header gives {rows:,} rows of width {width:,}, which need "
            f"only {shard.end:,}",
        )
    return shard


def _as(path: Path, suffix: str) -> RawShard:
    shard = _as_vecs(path, VECS[suffix]) if suffix in VECS else _as_bin(path, BIN[suffix])
    if shard.dtype == "<f4" and shard.shape[0]:
        bits = _sample(shard).view("<u4")
        # Only integers look like nothing but subnormal floats.
        if bits.any() and (bits < 2**23).all():
            raise BadFile(path, "holds integers, and not floats")
    return shard


def _fits(path: Path, suffix: str) -> bool:
    try:
        _as(path, suffix)
    except BadFile:
        return False
    return True


def open_by_suffix(path: Path, suffix: str) -> RawShard:
    try:
        return _as(path, suffix)
    except BadFile as error:
        if fitting := [other for other in (*VECS, *BIN) if _fits(path, other)]:
            hint = (
                f"Or it has the wrong suffix: its layout is that of a {' or '.join(fitting)} file"
            )
            raise BadFile(path, f"{error.args[1]}. {hint}") from None
        raise


def open_ground_truth(path: Path, name: str | None) -> RawShard | None:
    """big-ann-benchmarks gives the true neighbours as a header, int32 ids, and float32 distances."""
    head = head_of(path, 8)
    queries, k = struct.unpack("<II", head) if len(head) == 8 else (0, 0)
    if not queries * k or path.stat().st_size != 8 + 8 * queries * k:
        return None
    parts = {
        "ids": RawShard(path, (queries, k), "<i4", 8),
        "distances": RawShard(path, (queries, k), "<f4", 8 + 4 * queries * k),
    }
    # A matrix of 64-bit numbers has the same size, but these would not be in order.
    steps = np.diff(_sample(parts["distances"]))
    if not ((steps >= 0).all() or (steps <= 0).all()) or _sample(parts["ids"]).min() < -1:
        return None
    return parts[chosen(path, name or "ids", list(parts), "part")]


def open_npy(path: Path) -> RawShard:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = np.lib.format.open_memmap(path, "r")
    except (
        Exception
    ) as error:  # The header is Python source, and its parser raises errors of many types.
        raise BadFile(path, f"is cut short, or is no .npy file of numbers ({error})") from error
    shape = check_matrix(path, "an array", array.shape, array.dtype)
    return RawShard(path, shape, array.dtype, array.offset, 0, not array.flags.c_contiguous)
