"""The sparse Johnson-Lindenstrauss map, whose positions and signs come from a hash.

The hash is int64 arithmetic, which wraps around alike on every device. It is part of what a seed means.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

# The increment and the two multipliers of Steele, Lea and Flood's SplitMix64, as signed numbers.
GOLDEN, FIRST, SECOND = (
    number - 2**64 for number in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# The terms that are held at once. On the CPU they should stay in the cache.
_CPU_TERMS, _GPU_TERMS = 2**18, 2**23


def mixed(numbers: Tensor, key: Tensor) -> Tensor:
    """64 random bits for each number."""
    bits = numbers * GOLDEN + key
    for shift, factor in ((30, FIRST), (27, SECOND)):
        bits = (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))) * factor
    return bits ^ ((bits >> 31) & (2**33 - 1))


def keys_from(first: int, keys: Tensor) -> Tensor:
    """The keys with which column 0 goes where column `first` goes with these."""
    return torch.cat([keys[:1] + ((first * GOLDEN + 2**63) % 2**64 - 2**63), keys[1:]])


def targets(
    columns: Tensor, keys: Tensor, outputs: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """For each block of the outputs and each input column, the output that the column goes to, and its
    weight there. `keys` has one key for the mixing, and then one for each block."""
    blocks = int(keys.shape[0]) - 1
    edges = (torch.arange(blocks + 1, device=keys.device) * outputs // blocks)[:, None]
    bits = mixed(columns, keys[0]) * (keys[1:, None] | 1)
    # The top bit is the sign. The next 32 are a fraction of the block's width.
    places = (((bits >> 31) & (2**32 - 1)) * (edges[1:] - edges[:-1])) >> 32
    return places + edges[:-1], (1 - 2 * (bits < 0).to(dtype)) * blocks**-0.5


def _spans(count: int, terms_each: int, device: torch.device) -> Iterator[slice]:
    size = max(1, (_CPU_TERMS if device.type == "cpu" else _GPU_TERMS) // max(1, terms_each))
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def _add_at(out: Tensor, places: Tensor, terms: Tensor) -> None:
    """`out[i, places[i, j]] += terms[i, j]`, in the same order on every call."""
    if out.is_cpu:
        out.scatter_add_(1, places.expand_as(terms), terms)
    else:  # There, scatter_add_ uses atomic additions, whose order varies.
        rows = torch.arange(len(out), device=out.device)[:, None]
        out.index_put_((rows, places), terms, accumulate=True)


def scatter_dense(
    x: Tensor, keys: Tensor, in_features: int, out_features: int, adjoint: bool
) -> Tensor:
    """The map of dense rows, or its transpose."""
    sums = torch.promote_types(x.dtype, torch.float32)
    out = (
        x.new_empty((len(x), in_features))
        if adjoint
        else x.new_zeros((len(x), out_features), dtype=sums)
    )
    for columns in _spans(in_features, 8 * (len(keys) - 1), x.device):
        numbers = torch.arange(columns.start, columns.stop, device=x.device)
        places, weights = targets(numbers, keys, out_features, sums)
        for rows in _spans(len(x), places.numel(), x.device):
            if adjoint:
                terms = x[rows].gather(1, places.view(1, -1).expand(rows.stop - rows.start, -1))
                out[rows, columns] = (terms.view(-1, *weights.shape) * weights).sum(1)
            else:
                _add_at(
                    out[rows], places.view(1, -1), (x[rows, None, columns] * weights).flatten(1)
                )
    return out.to(x.dtype)


def rows_of_entries(offsets: Tensor, count: int) -> Tensor:
    """They are in range whatever the offsets hold."""
    entries = torch.arange(count, device=offsets.device)
    return torch.searchsorted(offsets[1:-1], entries, right=True)


def scatter(values: Tensor, offsets: Tensor, columns: Tensor, keys: Tensor, outputs: int) -> Tensor:
    """This version is also the one that has a gradient."""
    out, rows = (
        values.new_zeros((1, (len(offsets) - 1) * outputs)),
        rows_of_entries(offsets, len(values)),
    )
    for some in _spans(len(values), len(keys) - 1, values.device):
        places, weights = targets(columns[some], keys, outputs, values.dtype)
        _add_at(
            out, (places + rows[some] * outputs).view(1, -1), (weights * values[some]).view(1, -1)
        )
    return out.view(-1, outputs)
