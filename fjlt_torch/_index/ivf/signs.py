"""The signs of a table's codes, for a backend that makes a first pass on them."""

from __future__ import annotations

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Table
from fjlt_torch._buffers import allocate
from fjlt_torch._index import costs
from fjlt_torch._index.metrics import Metric


def suit(table: Table) -> bool:
    return table.codec == "int8" and 4 * table.codes.shape[1] in costs.SIGN_WIDTHS


def with_signs(table: Table, centres: Tensor, owners: Tensor, metric: Metric) -> Table:
    """`owners` has the list of each block, or of each position, as (blocks, 1 or 16)."""
    assert table.stats is not None and table.for_rows is not None
    blocks, width, device = len(table.codes), table.for_rows.width, table.codes.device
    signs = allocate((blocks, width // 8, BLOCK), torch.uint8, device)
    terms = allocate((blocks, 2, BLOCK), torch.float32, device)
    for batch in kernels.batches(blocks, (16 if device.type == "cpu" else 1) * BLOCK * width):
        around = None if metric.is_inner_product else centres[owners[batch]]
        signs[batch], terms[batch] = kernels.sign_codes(
            table.codes[batch], table.stats[batch], around, bool(table.for_rows.tail)
        )
    return table._replace(signs=signs, sign_terms=terms)


def for_its_device(table: Table, metric: Metric) -> Table:
    """A table with lists, which has signs just if it is on the CPU."""
    assert table.lists is not None
    if not suit(table) or not table.codes.is_cpu:
        return table._replace(signs=None, sign_terms=None)
    if table.signs is not None:
        return table
    owners = torch.repeat_interleave(table.lists.offsets.diff()) % len(table.lists.sizes)
    return with_signs(table, table.lists.centres.points, owners[:, None], metric)
