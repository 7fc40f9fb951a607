"""The rows whose keys start as a query's do."""

from __future__ import annotations

import torch
from torch import Tensor

from fjlt_kernels._layouts import KEY_SHIFT, BandTable, Candidates


def band_keys(sketches: Tensor, picks: Tensor) -> Tensor:
    """Of shape (bands, rows)."""
    columns = sketches.T.contiguous().long()
    keys = columns[picks[:, 0]]
    for byte in picks[:, 1:].T:
        torch.add(columns[byte], keys, alpha=256, out=keys)
    return keys.bitwise_left_shift_(KEY_SHIFT)


def look_up(
    sketches: Tensor, table: BandTable, prefixes: Tensor, quotas: Tensor, places: Tensor, width: int
) -> Candidates:
    picks, entries, slot_bits = table
    slot_mask = 2**slot_bits - 1
    keys = band_keys(sketches, picks)
    rest = torch.full_like(prefixes, 2**63 - 1) >> prefixes.clamp(0, 63)
    starts = torch.searchsorted(entries, keys & ~rest)
    ends = torch.searchsorted(entries, keys | rest, right=True)
    middles = torch.searchsorted(entries, keys & ~slot_mask | places[:, None] & slot_mask)
    sharing = (ends - starts).sum(0)
    quotas = quotas.clamp(0, width)
    sizes = (ends - starts).minimum(torch.where(sharing > quotas, quotas // len(picks), quotas))
    starts = (middles - sizes // 2).clamp(starts, ends - sizes)

    after = sizes.cumsum(0).T.contiguous()
    at = torch.arange(width, device=keys.device).repeat(len(sketches), 1)
    bands = torch.searchsorted(after, at, right=True).clamp_(max=len(picks) - 1)
    present = at < after[:, -1:]
    sources = (at + ((starts + sizes).T - after).gather(1, bands)) * present
    slots = (entries[bands, sources] & slot_mask).int().where(present, -1)
    return Candidates(slots=slots, taken=sizes.sum(0), sharing=sharing)
