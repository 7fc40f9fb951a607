"""How far each stored row may be from the vector that was added.

A packed row has its own error in the bits below its step: the logarithm of their ratio, rounded up. A code
of 0 says nothing, and the largest error of the index stands in. Files before format 4 have only those.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fjlt_kernels import CODES_PER_OCTAVE, ERROR_CODES, Intervals, code_words, coding_errors
from fjlt_torch._index.rows.store import Store

_FLOAT32 = 2.0**-16  # of a row's length: above what rotating it and decoding it round


def with_errors(steps: Tensor, errors: Tensor) -> Tensor:
    """float32 steps, with the codes of these errors in their last bits."""
    codes = ((errors / steps).log2() * CODES_PER_OCTAVE + 0.01).ceil() + ERROR_CODES // 2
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


def intervals_of(store: Store, sigmas: float = 0.0) -> Intervals:
    """For packed rows. The errors of rows that were coded twice follow no model, and so get true bounds. So
    do narrow rows, for which those are the tighter."""
    assert store.packing is not None
    is_estimated = not store.merged_error and sigmas**2 < store.dim - 1
    spare = _FLOAT32 * _usual_length(store) + store.merged_error
    return Intervals(sigmas if is_estimated else 0.0, store.packing.errors.largest, spare)


def errors_of(store: Store, slots: Tensor) -> Tensor:
    """A bound for each slot."""
    if store.packing is None:
        return torch.full_like(slots, largest_error(store), dtype=torch.float32)
    codebook, (_, largest, spare) = store.packing.codebook, intervals_of(store)
    trailers = store.vectors[:, code_words(store.dim, codebook.bits) :].index_select(
        0, slots.flatten()
    )
    no_codes = codebook._replace(centres=codebook.centres[:, :0])
    return coding_errors(trailers, no_codes, largest)[0].view(slots.shape) + spare


def reach_of(store: Store, queries: Tensor, errors: Tensor) -> Tensor:
    """How much these errors of the rows can change `Metric.as_lengths` of each query's distances."""
    if store.metric.is_inner_product:
        return errors * queries.to(errors.dtype).norm(dim=1, keepdim=True)
    if (
        store.metric.normalises
    ):  # A row within e of a unit vector is at an angle of at most asin(e).
        return (2 * (errors.clamp(max=1).asin() / 2).sin()).where(errors < 1, 2)
    return errors


def query_errors(store: Store, queries: Tensor) -> Tensor:
    """The same for the rounding of each float64 query to float32."""
    exact = (
        queries if store.wide is None or store.wide.origin is None else queries - store.wide.origin
    )
    errors = (exact - exact.float()).norm(dim=1, keepdim=True)
    if store.metric.is_inner_product:
        return errors * store.extent.peak * math.sqrt(store.dim)
    if store.metric.normalises:
        return 2 * errors / exact.norm(dim=1, keepdim=True).clamp(min=1e-300)
    return errors
