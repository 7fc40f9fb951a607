"""Packed rows, as `Codebook` lays them out."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._layouts import (
    ERROR_CODES,
    MOST_CENTRES,
    TRAILER,
    Codebook,
    Rows,
    code_words,
    middle_code,
)


class Trailers(NamedTuple):
    """What packed rows hold beside their codes."""

    steps: Tensor
    norms: Tensor
    errors: Tensor
    centres: Tensor  # int32


def _shifts(bits: int, device: torch.device) -> Tensor:
    return torch.arange(0, 8, bits, dtype=torch.uint8, device=device)[:, None]


def pack_rows(codes: Tensor, trailers: Trailers, bits: int) -> Tensor:
    """From a uint8 for each code. The errors are rounded up."""
    fields = pad(codes, (0, -codes.shape[1] % (32 // bits))).unflatten(1, (-1, 8 // bits, 4))
    words = (fields << _shifts(bits, codes.device)).sum(2, dtype=torch.uint8).flatten(1)
    errors = (trailers.errors.view(torch.int32) + MOST_CENTRES - 1) & -MOST_CENTRES
    floats = torch.stack([trailers.steps, trailers.norms], 1).view(torch.int32)
    return torch.cat([words.view(torch.int32), floats, (errors | trailers.centres)[:, None]], 1)


def trailers_of(packed: Tensor, codebook: Codebook) -> Trailers:
    first = code_words(codebook.centres.shape[1], codebook.bits)
    steps, norms, last = packed[:, first : first + TRAILER].unbind(1)
    return Trailers(
        steps=(steps & -ERROR_CODES).view(torch.float32),
        norms=norms.view(torch.float32),
        errors=(last & -MOST_CENTRES).view(torch.float32),
        centres=last & (MOST_CENTRES - 1),
    )


def decode(packed: Tensor, codebook: Codebook) -> Tensor:
    centres, bits = codebook
    dim = centres.shape[1]
    words = (
        packed[:, : code_words(dim, bits)].contiguous().view(torch.uint8).unflatten(1, (-1, 1, 4))
    )
    codes = ((words >> _shifts(bits, packed.device)) & (2**bits - 1)).flatten(1)[:, :dim]
    trailers = trailers_of(packed, codebook)
    around = centres.index_select(0, trailers.centres.clamp(max=len(centres) - 1))
    return around.addcmul_(codes.float().sub_(middle_code(bits)), trailers.steps[:, None])


def vectors_at(rows: Rows, slots: Tensor) -> Tensor:
    """The rows in these slots, decoded if they are packed."""
    found = rows.vectors.index_select(0, slots.flatten())
    if rows.codebook is not None:
        found = decode(found, rows.codebook)
    return found.view(*slots.shape, found.shape[1])
