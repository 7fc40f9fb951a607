"""Files of named arrays: safetensors, and those of `torch.save` and `numpy.savez`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._files.shard import BadFile, BlockShard, Shard, check_matrix, chosen, needed

_ONLY = ""  # the name of a tensor that was saved alone


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (BadFile, ImportError, MemoryError):
        raise
    except (
        Exception
    ) as error:  # Each library, and the zip and pickle modules, has errors of its own.
        cause = str(error).partition("\n")[0]
        raise BadFile(
            path, f"is cut short, or holds something other than arrays ({cause})"
        ) from error


def _as_array(rows: Tensor) -> np.ndarray:
    """NumPy has no bfloat16, and no 8-bit floats."""
    is_foreign = rows.is_floating_point() and rows.itemsize < 4 and rows.dtype is not torch.float16
    return (rows.float() if is_foreign else rows).numpy(force=True)


class TensorShard(Shard):
    """Both libraries map the file, so only the rows that are read are loaded."""

    _tensor: Tensor | None = None

    def __init__(self, path: Path, name: str | None, is_safetensors: bool) -> None:
        self.path, self._is_safetensors = path, is_safetensors
        tensors = self._load()
        candidates = [
            key for key, tensor in tensors.items() if tensor.dim() >= 2 or len(tensors) == 1
        ]
        self.name = chosen(path, name, candidates, "tensor")
        tensor = tensors[self.name]
        if tensor.layout is not torch.strided:
            raise BadFile(path, "holds a sparse tensor; read it with torch.load")
        self.dtype = _as_array(tensor.new_empty(0)).dtype
        self.shape = check_matrix(path, "a tensor", tensor.shape, self.dtype)

    def _load(self) -> dict[str, Tensor]:
        with _reading(self.path):
            if self._is_safetensors:
                return needed("safetensors.torch", self.path).load_file(self.path)
            saved = torch.load(self.path, "cpu", weights_only=True, mmap=True)
        named = saved if isinstance(saved, Mapping) else {_ONLY: saved}
        return {key: value for key, value in named.items() if isinstance(value, Tensor)}

    def _rows(self, places: slice | Tensor) -> np.ndarray:
        if self._tensor is None:
            assert self.name is not None
            self._tensor = self._load()[self.name]
        return _as_array(self._tensor[places])

    def read(self, first: int, out: np.ndarray) -> None:
        out[:] = self._rows(slice(first, first + len(out)))

    def take(self, places: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._rows(torch.from_numpy(places))

    def close(self) -> None:
        self._tensor = None


class NpzShard(BlockShard):
    """NumPy cannot map an array in an archive, so the whole of it is one block."""

    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        layouts = {}
        with _reading(path), np.load(path) as archive:
            if "indptr" in archive:
                raise BadFile(path, "holds a sparse matrix; read it with scipy.sparse.load_npz")
            for key in [name] if name in archive.files else archive.files:
                with contextlib.suppress(ValueError):  # An array of objects would need unpickling.
                    array = archive[key]
                    if array.ndim >= 2 or len(archive.files) == 1:
                        layouts[key] = array.shape, array.dtype
        self.name = chosen(path, name, list(map(str, layouts)), "array")
        shape, self.dtype = layouts[self.name]
        self.shape = check_matrix(path, "an array", shape, self.dtype)

    def _decode(self, row: int) -> tuple[int, np.ndarray]:
        with _reading(self.path), np.load(self.path) as archive:
            return 0, archive[self.name]
