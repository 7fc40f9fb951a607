"""True distances to the originals of packed rows, each of which is checked against its code."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from fjlt_kernels._layouts import Rows
from fjlt_kernels._tensors import batches, widest
from fjlt_kernels.reference.decode import decode
from fjlt_kernels.reference.intervals import coding_errors
from fjlt_kernels.reference.rescore import distance
from fjlt_kernels.reference.rotate import rotate


def rerank(
    originals: Tensor,
    places: Tensor,
    rows: Rows,
    slots: Tensor,
    signs: Tensor,
    largest: float,
    queries: Tensor,
    owners: Tensor | None,
    *,
    rotate: Callable[..., Tensor] = rotate,
    decode: Callable[..., Tensor] = decode,
) -> tuple[Tensor, Tensor]:
    assert rows.codebook is not None
    wide = widest(originals.device)
    distances, excesses = (queries.new_zeros(len(places), dtype=torch.float32) for _ in range(2))
    for batch in batches(len(places), 4 * originals.shape[1]) if len(places) else ():
        vectors, packed = originals[places[batch]].float(), rows.vectors[slots[batch]]
        if owners is not None:
            distances[batch] = distance(queries[owners[batch]], vectors, rows.metric)
        if rows.metric == "cosine":
            lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True, dtype=wide)
            vectors = (vectors / lengths.where(lengths > 0, 1)).float()
        gaps = rotate(vectors, signs, False).sub_(decode(packed, rows.codebook))
        errors = coding_errors(packed, rows.codebook, largest)[0]
        excesses[batch] = torch.linalg.vector_norm(gaps, dim=1, dtype=wide) - errors
    return distances, excesses
