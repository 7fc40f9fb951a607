"""Which rows a query may return: removals, and the filter."""

from typing import Any

import triton
import triton.language as tl

from fjlt_kernels._layouts import Filter, Rows

# Sizes that change from call to call, and must not each get a kernel of their own.
VARYING = ["version", "mask_length", "mask_stride", "excluded_count"]


def arguments(rows: Rows, filter: Filter | None) -> dict[str, Any]:
    """What a kernel passes on to `admits`."""
    mask, by_id, excluded = filter or Filter()
    return {
        "ids": rows.ids,
        "expiry": rows.expiry,
        "version": rows.version,
        "mask": mask,
        "mask_length": 0 if mask is None else mask.shape[1],
        "mask_stride": 0 if mask is None or len(mask) == 1 else mask.shape[1],
        "BY_ID": by_id,
        "excluded": excluded if excluded is not None and excluded.numel() else None,
        "excluded_count": 0 if excluded is None else excluded.shape[1],
    }


@triton.jit
def admits(
    wanted: tl.tensor,
    query: tl.tensor,
    slot: tl.tensor,
    ids: tl.tensor,
    expiry: tl.tensor,
    version: tl.tensor,
    mask: tl.tensor,
    mask_length: tl.tensor,
    mask_stride: tl.tensor,
    BY_ID: tl.constexpr,
    excluded: tl.tensor,
    excluded_count: tl.tensor,
) -> tl.tensor:
    """Of the `wanted` pairs of a query and a slot, those that are eligible."""
    real = slot >= 0
    wanted = wanted & real
    if expiry is not None:
        wanted = wanted & (tl.load(expiry + slot, real, other=0) > version)
    if mask is not None:
        at = tl.load(ids + slot, real, other=0) if BY_ID else slot
        wanted = wanted & (at < mask_length)
        wanted = wanted & (tl.load(mask + query * mask_stride + at, wanted, other=0) != 0)
    if excluded is not None:
        name = tl.load(ids + slot, real, other=0)
        own = excluded + query * excluded_count
        place = tl.zeros(wanted.shape, tl.int32)
        left = excluded_count
        while left > 1:
            middle = tl.load(own + place + left // 2, wanted, other=0)
            place += tl.where(middle <= name, left // 2, 0)
            left -= left // 2
        wanted = wanted & (tl.load(own + place, wanted, other=0) != name)
    return wanted
