"""Turning stored rows into a table's codes."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, CODE_BLOCK, Codes, Preconditioner, Table
from fjlt_torch._index.ivf.lists import in_code_blocks
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.storage.buffers import allocate
from fjlt_torch._index.storage.store import Store


def _quantised(
    rows: Tensor,
    slots: Tensor,
    store: Store,
    metric: str,
    preconditioner: Preconditioner,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
) -> Codes:
    # An inner product has no other allowance for what float32 and whitening round.
    inflation = kernels.rounding(preconditioner.width) + 2.0**-10 if metric == "ip" else 0.0
    turned = kernels.precondition(rows, preconditioner)
    coded = kernels.quantise(turned, slots, centres=centres, owners=owners, inflation=inflation)
    if metric == "cosine" and store.extent.has_zero_row:
        # A zero row sits at the centre of the sphere, but is as far as an orthogonal one.
        seen = (
            1.0
            if preconditioner.basis is not None
            else preconditioner.width / len(preconditioner.origin)
        )
        zero = pad(~rows.any(1).bool(), (0, len(slots) - len(rows))).view(-1, BLOCK)
        coded.stats[:, 0].hypot_((zero * (preconditioner.scale * math.sqrt(seen))).float())
    return coded


def encode(
    store: Store,
    slots: Tensor,
    metric: str,
    coordinates: Coordinates | None,
    centres: Tensor | None = None,
    owners: Tensor | None = None,
    progress: Progress | None = None,
) -> Table:
    """The table of `slots`, which fill whole blocks. Bits have no coordinates."""
    dim = store.dim
    if coordinates is None:
        codes = allocate((len(slots) // CODE_BLOCK, dim, CODE_BLOCK), torch.uint8, store.device)
        for batch in kernels.batches(len(codes), CODE_BLOCK * dim):
            some = slots.view(-1, CODE_BLOCK)[batch].flatten()
            codes[batch] = in_code_blocks(store.vectors.index_select(0, some.clamp(min=0)))
        return Table(codes=codes, slots=slots)
    for_rows = coordinates.for_rows
    blocks = len(slots) // BLOCK
    codes = allocate((blocks, for_rows.width // 4, BLOCK, 4), torch.uint8, store.device)
    stats = allocate((blocks, 3, BLOCK), torch.float32, store.device)
    centre_dots = stats.new_empty((blocks, BLOCK))
    # The CPU takes 2 MB at a time: the heap can come to hold many such temporaries after they are freed.
    each = (16 if store.ids.is_cpu else 1) * BLOCK * len(for_rows.origin)
    for batch in kernels.batches(blocks, each):
        some = slots.view(-1, BLOCK)[batch].flatten()
        rows = store.take(some.clamp(min=0))
        coded = _quantised(
            rows, some, store, metric, for_rows, centres, None if owners is None else owners[batch]
        )
        codes[batch] = coded.codes
        stats[batch] = coded.stats
        centre_dots[batch] = coded.centre_dots.view(-1, BLOCK)
        if progress is not None:
            progress.advance(len(rows))
    return _table(Codes(codes, stats, centre_dots.flatten()), slots, coordinates)


def _table(coded: Codes, slots: Tensor, coordinates: Coordinates) -> Table:
    return Table(
        slots=slots,
        for_rows=coordinates.for_rows,
        for_queries=coordinates.for_queries,
        **coded._asdict(),
    )


def block_of(metric: str) -> int:
    return CODE_BLOCK if metric == "hamming" else BLOCK


def flat_table(
    store: Store, slots: Tensor | range, metric: str, coordinates: Coordinates | None
) -> Table:
    """A table with no lists. For a range of slots it takes four launches, and reads nothing back."""
    spare = -len(slots) % block_of(metric)
    if isinstance(slots, Tensor):
        padded = pad(slots, (0, spare), value=-1)
    else:
        end = slots.stop + spare
        padded = torch.arange(slots.start, end, dtype=torch.int32, device=store.device)
        padded[len(slots) :].fill_(-1)
    if len(slots) * store.dim > (2**19 if isinstance(slots, Tensor) else 2**26):
        return encode(store, padded, metric, coordinates)
    rows = store.take(slots if isinstance(slots, Tensor) else slice(slots.start, slots.stop))
    if coordinates is None:
        return Table(codes=in_code_blocks(rows), slots=padded)
    return _table(
        _quantised(rows, padded, store, metric, coordinates.for_rows), padded, coordinates
    )
