"""Noticing that a store's largest rows are gone.

Tables are scaled to the store's peak, which a removal does not lower. Once the rows that remain are far
below it, their squares underflow and a table can no longer tell them apart.
"""

from __future__ import annotations

import math

import torch

from fjlt_kernels import batches
from fjlt_torch._convert.extent import Extent
from fjlt_torch._index.rows.store import Store

# Rows at this share of the peak are scaled to 2**-8, whose square float32 holds with ease.
_NEGLIGIBLE = 2.0**-32
_FIRST_LOOK = 16  # rows


def is_large(extent: Extent, store: Store) -> bool:
    """Whether rows of this extent are not negligible beside the store's peak."""
    return extent.peak >= _NEGLIGIBLE * store.extent.peak


def large_row(store: Store, hint: int) -> int | None:
    """The slot of a live row that is not negligible beside the peak, or None if there is none.

    The `hint` is tried first, and then the newest rows, so that this seldom reads more than one.
    """
    least = _NEGLIGIBLE * store.extent.peak
    if hint < store.used:
        if store.ids.is_cpu and store.vectors.dtype in (torch.float32, torch.uint8):
            # NumPy takes a tenth of the time for one row.
            is_alive = store.expiry.numpy()[hint] > store.version
            if is_alive and abs(store.vectors.numpy()[hint]).max() >= least:
                return hint
        elif _large_among(store, slice(hint, hint + 1), least):
            return hint
    end, size = store.used, _FIRST_LOOK
    while end:
        window = slice(max(0, end - size), end)
        if found := _large_among(store, window, least):
            return found[0]
        end, size = window.start, min(16 * size, next(batches(end, store.dim)).stop)
    return None


def _large_among(store: Store, slots: slice, least: float) -> list[int]:
    """The last such slot among these, if there is one."""
    is_large = store.take(slots).float().abs().amax(1) >= least
    places = (is_large & (store.expiry[slots] > store.version)).nonzero()[-1:, 0]
    return [slots.start + place for place in places.tolist()]


def remeasured(store: Store) -> Store:
    """A store with no removed rows, with the peak that they have."""
    parts = (
        store.take(slice(*batch.indices(store.used))) for batch in batches(store.used, store.dim)
    )
    peak = max(Extent.of(part).peak for part in parts)
    # Packed rows are rotated, so only their length bounds the coordinates that they came with.
    peak *= math.sqrt(store.dim) if store.packing else 1
    return store._replace(extent=store.extent._replace(peak=peak))
