"""Reading many rows a piece at a time, from anything that can be sliced."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._convert import arrays

PIECE = 2**21  # numbers that are read at once
# Linux may map megabytes around each row that is read, so the span of the rows is what counts.
_MOST_MAPPED_BYTES = 2**24


def _sliceable(data: Any) -> Any:
    """A form of `data` whose slices are quick. A Hugging Face column gives Python lists unless asked."""
    library = arrays.library_of(data)
    if library == "datasets" and _is_as_stored(data):
        return data.source.select_columns([data.column_name]).with_format("arrow")[data.column_name]
    if library == "scipy":
        return data.tocsr()
    return getattr(data, "iloc", data) if library == "pandas" else data


def _is_as_stored(column: Any) -> bool:
    """Whether a Hugging Face column gives its stored values, and not those of a transform or a cast."""
    form = getattr(getattr(column, "source", None), "format", None)
    return form is not None and form["type"] != "custom" and not form["format_kwargs"]


class Source:
    """A matrix that may be on disk, in any layout, byte order or dtype."""

    def __init__(self, name: str, data: Any) -> None:
        self.name, self._data = name, _sliceable(data)
        shape = getattr(data, "shape", None)
        count = shape[0] if shape else len(data)
        first = self.piece(slice(0, 1))
        if count and first.dim() != 2:
            raise ValueError(
                f"{name} must have shape (rows, columns), not {(count, *first.shape[1:])}"
            )
        self.shape: tuple[int, int] = count, first.shape[-1]
        self.dtype, self.device = first.dtype, first.device

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_slow_at_random(self) -> bool:
        """Whether it is a file that must be decoded in blocks."""
        return bool(getattr(self._data, "slow_file", None))

    @property
    def in_place(self) -> Tensor | None:
        """All the rows as one contiguous tensor, if that takes no copy."""
        data = self._data.mapped() if hasattr(self._data, "unmap") else self._data
        if isinstance(data, Tensor):
            is_plain = data.layout is torch.strided and data.is_contiguous() and not data.is_neg()
            return data.detach() if is_plain else None
        is_plain = type(data) in (np.ndarray, np.memmap) and data.flags.c_contiguous
        if (
            is_plain
            and data.flags.aligned
            and data.dtype in (np.float32, np.float16, np.uint8, np.int8)
        ):
            return arrays.tensor(self.name, data)
        return None

    def piece(self, rows: slice) -> Tensor:
        with numbered_from(rows.start):
            return arrays.tensor(self.name, self._data[rows]).detach()

    def slices(self, numbers: int | None = None) -> Iterator[slice]:
        size = max(1, (numbers or PIECE) // max(1, self.shape[1]))
        return (slice(first, min(first + size, len(self))) for first in range(0, len(self), size))

    def take(self, places: Tensor) -> Tensor:
        """The rows at these places, which are distinct and ascending, as HDF5 needs them."""
        if isinstance(self._data, Tensor):
            return self._data.detach().index_select(0, places.to(self._data.device))
        first, last = int(places[0]), int(places[-1])
        if last - first + 1 == len(places):
            return self.piece(slice(first, last + 1))
        at, data = places.cpu().numpy(), self._data
        if isinstance(data, list | tuple):
            return arrays.tensor(self.name, [data[place] for place in at.tolist()])
        library = arrays.library_of(data)
        if library == "pyarrow":
            return arrays.tensor(self.name, data.take(at))
        return arrays.tensor(self.name, data[at.tolist() if library == "datasets" else at])

    def take_and_release(self, places: Tensor) -> Tensor:
        """`take`, after which the pages of `read_vectors`' files do not count as this process's memory."""
        release, parts = getattr(self._data, "unmap", None), []
        if release is None:
            return self.take(places)
        span = max(1, _MOST_MAPPED_BYTES // (self.shape[1] * self.dtype.itemsize))
        for batch in places.split(
            (places // span).unique_consecutive(return_counts=True)[1].tolist()
        ):
            parts.append(self.take(batch))
            release()
        return torch.cat(parts)


def if_large(name: str, data: Any) -> Source | None:
    """`data` as a `Source`, if to convert all of it at once would copy it, or read a file into memory."""
    if isinstance(data, Tensor | str | bytes | dict) or not hasattr(data, "__getitem__"):
        return None
    shape = getattr(data, "shape", None)
    count = shape[0] if shape else len(data) if shape is None and hasattr(data, "__len__") else 0
    if count < 2 or (shape and len(shape) > 2):
        return None
    if shape and len(shape) == 1 and getattr(getattr(data, "dtype", None), "kind", "O") in "biuf":
        return None
    is_ready = type(data) is np.ndarray and data.flags.c_contiguous and data.dtype == np.float32
    if is_ready and not _is_mapped(data):
        return None
    if isinstance(data, list | tuple) and (np.ndim(data[0]) != 1 or count * len(data[0]) <= PIECE):
        return None
    if not hasattr(data, "column_name") and shape and len(shape) == 2 and count * shape[1] <= PIECE:
        return None
    try:
        source = Source(name, data)
    except (TypeError, ValueError, KeyError):  # Converting all of it gives the better message.
        return None
    return source if hasattr(data, "column_name") or count * source.shape[1] > PIECE else None


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap) or type(array).__name__ == "mmap"


@contextlib.contextmanager
def numbered_from(first: int) -> Iterator[None]:
    """Makes an error about a row of a piece name the row's place in the whole."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if first and error.args and isinstance(error.args[0], str):
            text = re.sub(
                r"^row (\d+) of", lambda found: f"row {int(found[1]) + first} of", error.args[0]
            )
            error.args = (text, *error.args[1:])
        raise
