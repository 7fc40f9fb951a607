"""Parquet and Arrow files with a column of lists of numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fjlt_torch._files.shard import BadFile, BlockShard, chosen, head_of, needed

_BLOCK = 2**19  # numbers that are decoded at once
_ARROW_BLOCK = 1024  # rows
_BUFFER = 2**20  # bytes. Without a buffer, pyarrow reads a row group's whole column at once.


def _items_of(kind: Any, types: Any) -> tuple[Any, int]:
    """The innermost Arrow type, and how many levels of lists are around it."""
    depth = 0
    while True:
        kind = getattr(kind, "storage_type", kind)
        if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
            return kind, depth
        kind, depth = kind.value_type, depth + 1


def _dtype_of(kind: Any, types: Any) -> np.dtype | None:
    if types.is_boolean(kind):
        return np.dtype(bool)
    if types.is_floating(kind):
        return np.dtype(f"f{kind.bit_width // 8}")
    if types.is_integer(kind):
        return np.dtype(f"{'i' if types.is_signed_integer(kind) else 'u'}{kind.bit_width // 8}")
    return None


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


def _column_of(path: Path, schema: Any, name: str | None) -> tuple[str, np.dtype]:
    """The name of the column of vectors, and the dtype of its numbers."""
    types = needed("pyarrow", path).types
    fields = {field.name: field for field in schema}
    candidates = {}
    for field in schema:
        items, depth = _items_of(field.type, types)
        if depth and (dtype := _dtype_of(items, types)) is not None:
            candidates[field.name] = dtype, depth
    if name in fields:
        suspects = [fields[name]]
    elif not candidates:
        suspects = list(schema)
    elif all(dtype.kind in "iu" and dtype.itemsize > 1 for dtype, _ in candidates.values()):
        # Such lists may be token ids, beside vectors that are packed into bytes or a struct.
        suspects = [field for field in schema if "string" not in str(field.type)]
    else:
        suspects = []
    if remedies := [text for field in suspects if (text := _remedy(field, types))]:
        raise BadFile(path, f"does not hold its vectors as lists; {'; '.join(remedies)}")
    name = chosen(path, name, list(candidates), "column")
    dtype, depth = candidates[name]
    if depth > 1:
        raise BadFile(
            path, f"has lists of lists in its column {name!r}; flatten each row to one list"
        )
    return name, dtype


class _ListShard(BlockShard):
    _column: str

    def _describe(
        self, schema: Any, rows: int, name: str | None, first_row: Callable[[], Any]
    ) -> None:
        if not rows:  # Its columns may have no types.
            self.shape, self.dtype = (0, 0), np.dtype(np.float32)
            return
        self._column, self.dtype = _column_of(self.path, schema, name)
        self.name = self._column
        self.shape = rows, len(self._lists(first_row(), 0)[0].values)
        if not self.shape[1]:
            raise BadFile(self.path, "has an empty list in row 0; drop that row, or fill it in")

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


class ArrowShard(_ListShard):
    """A file or a stream of Arrow's IPC format, as Feather and Hugging Face datasets write them."""

    _batches: list[Any] | None = None

    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        table = self._table()
        batches = _in_blocks(table)
        self._starts = np.cumsum([0, *map(len, batches)])
        self._describe(table.schema, len(table), name, lambda: batches[0])

    def _table(self) -> Any:
        arrow = needed("pyarrow", self.path)
        is_file = head_of(self.path, 6) == b"ARROW1"
        try:
            source = arrow.memory_map(str(self.path))
            return (arrow.ipc.open_file if is_file else arrow.ipc.open_stream)(source).read_all()
        except (OSError, arrow.ArrowException) as error:
            raise BadFile(self.path, f"is cut short, or is no Arrow file ({error})") from error

    def _decode(self, row: int) -> tuple[int, np.ndarray]:
        if self._batches is None:
            self._batches = _in_blocks(self._table())
        number = int(self._starts.searchsorted(row, "right")) - 1
        first = int(self._starts[number])
        return first, self._as_matrix(self._batches[number], first)

    def close(self) -> None:
        self._block = self._batches = None


def _in_blocks(table: Any) -> list[Any]:
    return [batch for batch in table.to_batches(_ARROW_BLOCK) if len(batch)]


class ParquetShard(_ListShard):
    """A row group can only be decoded from its start, so the shard keeps its place in the last one."""

    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        self._blocks: Iterator[tuple[int, np.ndarray]] | None = None
        self._next = 0  # the row that `_blocks` gives next
        with self._opened() as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self._starts = np.cumsum([0, *(group.num_rows for group in groups)])

            def first_row() -> Any:
                return next(file.iter_batches(1, columns=[self._column]))

            self._describe(file.schema_arrow, int(self._starts[-1]), name, first_row)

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
