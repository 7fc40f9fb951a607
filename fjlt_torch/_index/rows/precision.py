"""Storing float64 rows, or large integers, so that no answer depends on their rounding to float32.

Rounding seldom matters, and then only float32 is kept. It matters if it changes the distance between two near
rows by more than `TOLERANCE`, as it does when the rows share a large offset. The store then keeps every row
in float64 as well, and searches re-rank their candidates with those. A few rows cannot show whether rounding
will matter, so a small store keeps them in any case.
"""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels import batches
from fjlt_torch._buffers import allocate
from fjlt_torch._convert import arrays, inputs
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index.rows.store import Store, WideRows

TOLERANCE = 1e-5
_FEWEST_ROWS = 256  # that show whether rounding matters
_RECENT_ROWS = 64  # that new rows are compared with
_MOST_COMPARED = 2**22  # numbers of the stored rows, each time that their count doubles
_SHADOW = 8  # coordinates on which most pairs are seen to be far apart
_NOISE = 2.0**-48  # of a row's length. Smaller differences come from float64's own rounding.


def _unit(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=1, eps=1e-300)


def _has_a_blurred_pair(rows: Tensor, normalises: bool, tolerance: float, noise: float) -> bool:
    """Rows that are near each other are near in any sum of their coordinates. So it is enough to sort by one
    sum and compare each row with the next."""
    lengths = torch.linalg.vector_norm(rows, dim=1)
    keys = rows @ torch.arange(rows.shape[1], dtype=rows.dtype, device=rows.device).add_(1).cos_()
    shadows = rows[:, :: -(-rows.shape[1] // _SHADOW)]
    if normalises:
        scales = 1 / lengths.clamp(min=1e-300)
        keys, shadows, lengths = keys * scales, shadows * scales[:, None], torch.ones_like(lengths)
    order = keys.argsort()
    first, second = order[:-1], order[1:]
    largest_errors = 2.0**-23 * lengths[first].maximum(lengths[second]) + 2.0**-149
    is_near = (shadows[first] - shadows[second]).norm(dim=1) * tolerance < largest_errors
    first, second = first[is_near], second[is_near]

    def gaps(a: Tensor, b: Tensor) -> Tensor:
        return (_unit(a) - _unit(b) if normalises else a - b).norm(dim=1)

    for batch in batches(len(first), 32 * rows.shape[1]):
        a, b = rows[first[batch]], rows[second[batch]]
        true, rounded = gaps(a, b), gaps(a.float().double(), b.float().double())
        if (
            ((rounded - true).abs() > tolerance * true) & (true > noise * lengths[first[batch]])
        ).any():
            return True
    return False


def rounding_matters(store: Store, vectors: Tensor, tolerance: float = TOLERANCE) -> bool:
    """For these new rows, among themselves and beside the newest of the store's."""
    doubles = (store.used + len(vectors)).bit_length() > store.used.bit_length()
    compared = max(_RECENT_ROWS, _MOST_COMPARED // store.dim) if doubles else _RECENT_ROWS
    slots = slice(max(0, store.used - compared), store.used)
    stored = store.vectors[slots] if store.wide is None else store.wide.rows[slots]
    rows = arrays.as_float64("vectors", vectors)
    rows = torch.cat([stored.double(), rows]) if store.used else rows
    noise = _NOISE if vectors.is_floating_point() or store.metric.normalises else 0.0
    return _has_a_blurred_pair(rows, store.metric.normalises, tolerance, noise)


def _with_wide_rows(store: Store) -> Store:
    if store.wide is not None:
        return store
    rows = allocate((len(store.ids), store.dim), torch.float64, store.device)
    rows[: store.used] = store.vectors[: store.used]
    return store._replace(wide=WideRows(rows))


def _widened(store: Store, new_rows: Tensor) -> Store:
    """From now on the answers come from float64. An offset keeps the candidates few, where one is allowed."""
    store = _with_wide_rows(store)
    assert store.wide is not None
    wide_rows, origin = store.wide.rows, new_rows.new_zeros(store.dim)
    if store.metric.name == "l2" and store.used < _FEWEST_ROWS:
        old_rows = wide_rows[: store.used]
        sample = torch.cat([old_rows, new_rows[:: -(-len(new_rows) // _FEWEST_ROWS)]])
        origin = sample.mean(0)
        vectors = allocate(store.vectors.shape, torch.float32, store.device)
        vectors[: store.used] = old_rows - origin
        store = store._replace(vectors=vectors, extent=Extent.of(vectors[: store.used]))
    return store._replace(wide=WideRows(wide_rows, origin))


def _is_exact(rows: Tensor, vectors: Tensor) -> bool:
    parts = batches(len(rows), 32 * rows.shape[1])
    return all(
        torch.equal(rows[part].double(), arrays.as_float64("vectors", vectors[part]))
        for part in parts
    )


def prepared(
    store: Store, vectors: Tensor, rows: Tensor, extent: Extent
) -> tuple[Store, Tensor, Extent]:
    """The store, and the rows to add to it with their extent, for `vectors` that round to these `rows`.

    If the store then has `wide` rows, the caller must add the `vectors` to those too.
    """
    if store.wide is None and _is_exact(rows, vectors):
        return store, rows, extent
    if not store.is_wide and rounding_matters(store, vectors):
        store = _widened(store, arrays.as_float64("vectors", vectors))
    if store.is_wide:
        return store, *inputs.storable(
            store.transformed(arrays.as_float64("vectors", vectors)), store.dim, torch.float32
        )
    if store.used + len(rows) >= _FEWEST_ROWS:
        return store._replace(wide=None, rounding="harmless"), rows, extent
    return _with_wide_rows(store)._replace(rounding="harmless"), rows, extent
