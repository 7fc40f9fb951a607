"""Which rows a query may return: removals, and the filter."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels._layouts import MISSING, Filter, Rows
from fjlt_kernels.triton.launch import Group, absent
from fjlt_kernels.triton.numbers import when

_MISSING = tl.constexpr(MISSING)


class Eligibility(NamedTuple):
    ids: Tensor  # (slots,)
    expiry: Tensor  # (slots,)
    version: int  # -1 if no row has been removed
    mask: Tensor  # (1 or queries, mask_length)
    mask_length: int  # -1 for no mask
    mask_stride: int
    by_id: int
    excluded: Tensor  # (queries, excluded_count), ascending
    excluded_count: int
    attributes: Tensor  # (slots, attribute_count); this and the rest are as in `Matching`
    attribute_count: int
    columns: Tensor  # (conditions,)
    asked: Tensor  # (queries, conditions). Triton keeps the name `values` for itself.
    conditions: int
    same: int


def eligibility_of(rows: Rows, filter: Filter | None) -> Group:
    mask, by_id, excluded, matching, _ = filter or Filter()
    device = rows.ids.device
    no_longs = absent(device, torch.int64)
    attributes, columns, values, same = matching or (
        no_longs,
        absent(device, torch.int32),
        no_longs,
        0,
    )
    return Group(
        Eligibility(
            rows.ids,
            absent(device, torch.int32) if rows.expiry is None else rows.expiry,
            -1 if rows.expiry is None else rows.version,
            absent(device, torch.bool) if mask is None else mask,
            -1 if mask is None else mask.shape[1],
            0 if mask is None or len(mask) == 1 else mask.shape[1],
            int(by_id),
            no_longs if excluded is None else excluded,
            0 if excluded is None else excluded.shape[1],
            attributes,
            attributes.shape[1] if matching else 0,
            columns,
            values,
            columns.shape[0] if matching else 0,
            same,
        )
    )


@triton.jit
def is_live(slot: tl.tensor, eligible: Eligibility) -> tl.tensor:
    tested = when(eligible.version >= 0, slot >= 0)
    return (slot >= 0) & (tl.load(eligible.expiry + slot, tested, other=0) > eligible.version)


@triton.jit
def is_filtered(eligible: Eligibility) -> tl.tensor:
    return (eligible.mask_length >= 0) | (eligible.excluded_count > 0) | (eligible.conditions > 0)


@triton.jit
def passes_filter(
    wanted: tl.tensor, query: tl.tensor, slot: tl.tensor, eligible: Eligibility
) -> tl.tensor:
    """Of the `wanted` pairs of a query and a live slot, those that the filter admits."""
    if is_filtered(eligible):
        name = tl.load(eligible.ids + slot, slot >= 0, other=0)
        if eligible.mask_length >= 0:
            at = tl.where(eligible.by_id != 0, name, slot)
            wanted = wanted & (at < eligible.mask_length)
            marks = tl.load(eligible.mask + query * eligible.mask_stride + at, wanted, other=0)
            wanted = wanted & (marks != 0)
        if eligible.excluded_count > 0:
            own = eligible.excluded + query * eligible.excluded_count
            place = tl.zeros(wanted.shape, tl.int32)
            left = eligible.excluded_count
            while left > 1:
                middle = tl.load(own + place + left // 2, wanted, other=0)
                place += tl.where(middle <= name, left // 2, 0)
                left -= left // 2
            wanted = wanted & (tl.load(own + place, wanted, other=0) != name)
        for nth in range(eligible.conditions):
            column = eligible.attributes + tl.load(eligible.columns + nth)
            theirs = tl.load(
                column + slot.to(tl.int64) * eligible.attribute_count, slot >= 0, other=0
            )
            value = tl.load(eligible.asked + query * eligible.conditions + nth)
            is_known = (theirs != _MISSING) & (value != _MISSING)
            wanted = wanted & is_known & ((theirs == value) == (nth < eligible.same))
    return wanted
