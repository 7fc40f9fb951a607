"""How far each stored row may be from the vector that was added.

A packed row has its own error in the bits below its step: the logarithm of their ratio, rounded up. A code
of 0 says nothing, and the largest error of the index stands in. Files before format 4 have only those.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fjlt_kernels import ERROR_CODES, Trailers, code_words, trailers_of
from fjlt_torch._index.rows.store import Store

_PER_OCTAVE = 32  # codes
_FLOAT32 = 2.0**-16  # of a row's length: above what rotating it and decoding it round


def with_errors(steps: Tensor, errors: Tensor) -> Tensor:
    """float32 steps, with the codes of these errors in their last bits."""
    codes = ((errors / steps).log2() * _PER_OCTAVE + 0.01).ceil() + ERROR_CODES // 2
    codes = codes.clamp(min=1).where(codes < ERROR_CODES, 0)
    return (steps.view(torch.int32) | codes.int()).view(torch.float32)


def _usual_length(store: Store) -> float:
    return 1.0 if store.metric.normalises else store.extent.peak * math.sqrt(store.dim)


def largest_error(store: Store) -> float:
    """Cosine rows count at length 1, here and below."""
    if store.packing is not None:
        return store.packing.errors.largest + _FLOAT32 * _usual_length(store)
    dtype = store.vectors.dtype
    if dtype not in (torch.float16, torch.bfloat16):
        return 0.0
    # Numbers too small for the dtype lose more than its usual share.
    underflow = 0.0 if store.metric.normalises else torch.finfo(dtype).tiny * math.sqrt(store.dim)
    return torch.finfo(dtype).eps * (_usual_length(store) + underflow)


def errors_of(store: Store, slots: Tensor) -> tuple[Tensor, Trailers | None]:
    """A bound for each slot; and for packed rows their trailers, in the shape of the slots."""
    if store.packing is None:
        return torch.full_like(slots, largest_error(store), dtype=torch.float32), None
    codebook = store.packing.codebook
    first = code_words(store.dim, codebook.bits)
    words = store.vectors[:, first:].index_select(0, slots.flatten())
    trailers = trailers_of(words, codebook._replace(centres=codebook.centres[:, :0]))
    codes = words[:, 0] & ERROR_CODES - 1
    errors = trailers.steps * torch.exp2((codes - ERROR_CODES // 2) / _PER_OCTAVE)
    errors = errors.where((codes > 0) | (trailers.steps == 0), store.packing.errors.largest)
    errors += _FLOAT32 * _usual_length(store)
    return errors.view(slots.shape), Trailers(*(each.reshape(slots.shape) for each in trailers))
