"""What an index holds."""

from __future__ import annotations

import math
from typing import NamedTuple

from fjlt_kernels import bytes_held
from fjlt_torch._index.rows.packing import Errors
from fjlt_torch._index.search.view import View


class Stats(NamedTuple):
    """The counts and sizes of an index's parts, as a named tuple.

    Attributes:
        rows: The number of rows.
        cells: The number of lists. It is 0 before a build, and in an index that is small enough to scan.
        code_width: The bytes of one row in the lists. It is 0 with `bits`, where the stored rows are
            scanned.
        new_rows: The rows that are not in any list yet, and that every search therefore scans.
        removed_rows: The removed rows whose memory has not been released yet.
        vector_bytes: The memory of the vectors, or with `bits` of their codes.
        id_bytes: The memory of the ids, including any strings.
        table_bytes: The memory of the search tables.
        total_bytes: The memory of the whole index.
        error: With `bits`, the root mean square distance from an added row to its decoded value. Cosine
            rows count as having length 1.
        largest_error: The largest such distance. After a `merge`, it includes the error that the other
            index's rows already had.
        attribute_bytes: The memory of the attributes.
    """

    rows: int
    cells: int
    code_width: int
    new_rows: int
    removed_rows: int
    vector_bytes: int
    id_bytes: int
    table_bytes: int
    total_bytes: int
    error: float = 0.0
    largest_error: float = 0.0
    attribute_bytes: int = 0


def stats_of(view: View) -> Stats:
    store, main = view.store, view.main
    columns = store.attributes.columns if store.attributes else ()
    sizes = {
        "vector_bytes": bytes_held((store.vectors, store.wide)),
        "id_bytes": bytes_held((store.ids, store.expiry, store.runs))
        + (store.keys.nbytes if store.keys else 0),
        "attribute_bytes": bytes_held(store.attributes)
        + sum(column.strings.nbytes for column in columns if column.strings),
        "table_bytes": bytes_held(
            (main, view.tree, view.calibration, view.sample, view.cache, store.packing)
        ),
    }
    errors = store.packing.errors if store.packing else Errors()
    return Stats(
        rows=store.live,
        cells=len(main.lists.sizes) if main else 0,
        code_width=main.table.codes.numel() // len(main.table.slots) if main else 0,
        new_rows=store.used - view.covered,
        removed_rows=store.used - store.live,
        total_bytes=sum(sizes.values()),
        error=math.sqrt(errors.squares / max(1, errors.rows)),
        largest_error=errors.largest + store.merged_error,
        **sizes,
    )
