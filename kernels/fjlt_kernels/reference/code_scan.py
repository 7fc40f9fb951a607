"""The nearest byte codes."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels._layouts import CODE_BLOCK, TOO_FAR, CodeTable
from fjlt_kernels._tensors import batches
from fjlt_kernels.reference.rescore import count_bits

NOTHING = 2**63 - 1  # the entry of no row; others are (distance << 32) | label


def code_distance(a: Tensor, b: Tensor, kind: str) -> Tensor:
    """What each pair of bytes adds to a distance."""
    if kind == "counts":
        return torch.minimum(a - b, b - a)
    return count_bits(a ^ b) if kind == "bits" else a != b


def unpack_entries(entries: Tensor) -> tuple[Tensor, Tensor]:
    return (entries >> 32).clamp(max=TOO_FAR).int(), torch.where(
        entries == NOTHING, -1, entries
    ).int()


def code_scan(
    queries: Tensor, table: CodeTable, limits: Tensor, k: int, kind: str, exchangeable: bool
) -> tuple[Tensor, Tensor]:
    best = limits.new_full((len(queries), k), NOTHING, dtype=torch.int64)
    limits = limits.clamp(max=TOO_FAR - 1)
    for slab in batches(len(table.codes), queries.shape[1] * CODE_BLOCK):
        codes = table.codes[slab]
        labels = table.labels.view(-1, CODE_BLOCK)[slab].flatten()
        for batch in batches(len(queries), codes.numel()):
            parts = code_distance(queries[batch, None, :, None], codes, kind)
            distances = parts.sum(2, dtype=torch.int32).flatten(1)
            near = (distances <= limits[batch, None]) & (labels >= 0)
            entries = (distances.long() << 32 | labels).where(near, NOTHING)
            best[batch] = torch.cat([best[batch], entries], 1).topk(k, largest=False).values
    return unpack_entries(best)
