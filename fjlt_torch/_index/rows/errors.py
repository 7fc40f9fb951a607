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


def _rounding_error(store: Store) -> float:
    """That of rows that are not packed."""
    dtype = store.vectors.dtype
    if dtype not in (torch.float16, torch.bfloat16) and not store.is_wide:
        return 0.0
    limits = torch.finfo(dtype if dtype.is_floating_point else torch.float32)
    # Numbers too small for the dtype lose more than its usual share.
    underflow = limits.eps * limits.tiny * math.sqrt(store.dim)
    if store.metric.normalises:
        underflow = min(2.0, underflow / store.extent.least) if store.extent.least else 2.0
    return limits.eps * _usual_length(store) + underflow


def largest_error(store: Store) -> float:
    """Cosine rows count at length 1, here and below."""
    if store.packing is None:
        return _rounding_error(store) + store.merged_error
    return store.packing.errors.largest + _FLOAT32 * _usual_length(store) + store.merged_error


def inherited_error(store: Store) -> float:
    """That of the rows of `reconstruct`, when another index takes them for originals."""
    if store.is_wide:
        return store.merged_error
    # Scaling a row to length 1 at most doubles its error.
    return largest_error(store) * (2 if store.metric.normalises else 1)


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
    errors += _FLOAT32 * _usual_length(store) + store.merged_error
    return errors.view(slots.shape), Trailers(*(field.reshape(slots.shape) for field in trailers))
