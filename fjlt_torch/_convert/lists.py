"""Reading a column that has a list for each row, such as its tags."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence, Set
from typing import Any

import numpy as np
from torch import Tensor

from fjlt_kernels import MISSING
from fjlt_torch._convert.arrays import library_of
from fjlt_torch._convert.columns import LISTS_OF, Values, is_missing, of_objects, values_of

_LISTS = list, tuple, set, frozenset


def _is_list(value: Any) -> bool:
    return isinstance(value, _LISTS) or (isinstance(value, np.ndarray | Tensor) and value.ndim == 1)


def rows_of_lists(data: Any, count: int) -> list[Any] | None:
    """The rows of a column that has a list for each, or a missing value. Any other data gives None."""
    if library_of(data) in ("pyarrow", "polars", "pandas"):
        kind = str(getattr(data, "dtype", None) or getattr(data, "type", "")).lower()
        if not kind.startswith(("list", "large_list", "fixed_size_list", "array", "object")):
            return None
        data = (
            data.to_pylist()
            if hasattr(data, "to_pylist")
            else getattr(data, "to_list", data.__iter__)()
        )
    elif isinstance(data, np.ndarray):
        if data.dtype != object or data.ndim != 1:
            return None
    elif not isinstance(data, Sequence) or isinstance(data, str | bytes | range):
        return None
    first = next((value for value in data if not is_missing(value)), None)
    rows = list(data) if _is_list(first) else []
    return rows if rows and len(rows) == count else None


def values_of_lists(name: str, rows: list[Any]) -> Values:
    is_there = np.fromiter(map(_is_list, rows), bool, len(rows))
    for stray in itertools.compress(rows, ~is_there):
        if not is_missing(stray):
            raise TypeError(f"column {name!r} mixes lists with other values, such as {stray!r:.60}")
    lists = [
        row.tolist() if hasattr(row, "tolist") else row
        for row in itertools.compress(rows, is_there)
    ]
    members = values_of(name, np.fromiter(itertools.chain.from_iterable(lists), object))
    if members.kind not in LISTS_OF and len(members.codes) == len(rows) == sum(map(bool, lists)):
        return members
    if (members.codes == MISSING).any() or members.kind not in (*LISTS_OF, None):
        found = "a missing value" if (members.codes == MISSING).any() else f"{members.kind}s"
        raise TypeError(
            f"the lists of column {name!r} must hold strings or integers, but hold {found}"
        )
    texts = list(map(json.dumps, members.strings)) if members.strings else None
    words = (
        np.array(texts, object)[members.codes.numpy()]
        if texts
        else members.codes.numpy().astype(str)
    )
    each = iter(words.tolist())
    joined = np.full(len(rows), None, object)
    joined[is_there] = [
        f"[{','.join((sorted if isinstance(row, Set) else iter)(itertools.islice(each, len(row))))}]"
        for row in lists
    ]
    traits = frozenset({LISTS_OF[members.kind]} if members.kind else ())
    return of_objects(name, joined.tolist(), joined.shape)._replace(kind="list", traits=traits)
