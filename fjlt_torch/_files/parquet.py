"""Parquet files with a column of lists of numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fjlt_torch._files.shard import BadFile, BlockShard, chosen, head_of, needed

_BLOCK = 2**19  # numbers that are decoded at once
_BUFFER = 2**20  # bytes. Without a buffer, pyarrow reads a row group's whole column at once.


def _numbers_in(kind: Any, types: Any) -> np.dtype | None:
    """The dtype of the numbers, if this Arrow type is a list of them."""
    kind = getattr(kind, "storage_type", kind)
    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return None
    inner = kind.value_type
    if types.is_boolean(inner):
        return np.dtype(bool)
    letter = "f" if types.is_floating(inner) else "i" if types.is_signed_integer(inner) else "u"
    is_number = types.is_floating(inner) or types.is_integer(inner)
    return np.dtype(f"{letter}{inner.bit_width // 8}") if is_number else None


def _remedy(field: Any, types: Any) -> str | None:
    """What to do about a column that may hold vectors in another form."""
    kind, start = field.type, f"its column {field.name!r} holds"
    if types.is_struct(kind) and {"type", "values"} <= {part.name for part in kind}:
        return f"{start} Spark's vectors: convert them with pyspark.ml.functions.vector_to_array"
    if types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind):
        return f"{start} bytes: if those are vectors, convert them to lists with numpy.frombuffer"
    if types.is_string(kind) or types.is_large_string(kind):
        return f"{start} text: if that is JSON, convert it to lists with json.loads"
    return None


class ParquetShard(BlockShard):
    """A row group can only be decoded from its start, so the shard keeps its place in the last one."""

    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        self._blocks: Iterator[tuple[int, np.ndarray]] | None = None
        self._next = 0  # the row that `_blocks` gives next
        types = needed("pyarrow", path).types
        with self._opened() as file:
            fields = {field.name: field for field in file.schema_arrow}
            lists = {
                own: dtype
                for own, field in fields.items()
                if (dtype := _numbers_in(field.type, types)) is not None
            }
            suspects = [fields[name]] if name in fields else [] if lists else fields.values()
            if remedies := [text for field in suspects if (text := _remedy(field, types))]:
                raise BadFile(path, f"does not hold its vectors as lists; {'; '.join(remedies)}")
            self._column = chosen(path, name, list(lists), "column")
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
            first = next(file.iter_batches(1, columns=[self._column]), None)
            width = 0 if first is None else len(self._lists(first, 0)[0].values)
        if first is not None and not width:
            raise BadFile(path, "has an empty list in row 0; drop that row, or fill it in")
        self.shape, self.dtype = (int(self._starts[-1]), width), lists[self._column]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet, arrow = needed("pyarrow.parquet", self.path), needed("pyarrow", self.path)
        try:
            with parquet.ParquetFile(self.path, buffer_size=_BUFFER, pre_buffer=False) as file:
                yield file
        except (OSError, arrow.ArrowException) as error:
            is_cut = head_of(self.path, 4) == b"PAR1"
            fault = "is cut short or damaged" if is_cut else "is not a Parquet file"
            raise BadFile(self.path, f"{fault} ({error})") from error

    def _lists(self, batch: Any, first: int) -> Any:
        lists = getattr(batch[self._column], "storage", batch[self._column])
        if lists.null_count:
            row = first + lists.is_null().index(True).as_py()
            raise BadFile(self.path, f"has a null in row {row:,}; drop that row, or fill it in")
        return lists

    def _as_matrix(self, batch: Any, first: int) -> np.ndarray:
        lists, width = self._lists(batch, first), self.shape[1]
        widths = lists.value_lengths().to_numpy()
        if len(wrong := np.flatnonzero(widths != width)):
            raise BadFile(
                self.path,
                f"has a list of {widths[wrong[0]]:,} numbers in row {first + wrong[0]:,}, but one of "
                f"{width:,} in row 0; drop that row, or fill it in",
            )
        values = lists.flatten()
        if values.null_count:
            row = first + values.is_null().index(True).as_py() // width
            raise BadFile(self.path, f"has a null in row {row:,}; drop that row, or fill it in")
        return values.to_numpy(zero_copy_only=False).reshape(-1, width)

    def _from_group(self, first_group: int) -> Iterator[tuple[int, np.ndarray]]:
        first, size = int(self._starts[first_group]), max(1, _BLOCK // self.shape[1])
        with self._opened() as file:
            for group in range(first_group, len(self._starts) - 1):
                for batch in file.iter_batches(size, [group], [self._column], use_threads=False):
                    yield first, self._as_matrix(batch, first)
                    first += len(batch)

    def _decode(self, row: int) -> tuple[int, np.ndarray]:
        group = int(self._starts.searchsorted(row, "right")) - 1
        blocks, self._blocks = self._blocks, None
        if blocks is None or not self._starts[group] <= self._next <= row:
            blocks = self._from_group(group)
        for first, rows in blocks:
            if row < first + len(rows):
                self._blocks, self._next = blocks, first + len(rows)
                return first, rows
        raise BadFile(self.path, f"is damaged, or has changed: it ends before row {row:,}")

    def close(self) -> None:
        self._block = self._blocks = None
