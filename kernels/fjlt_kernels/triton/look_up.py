"""The rows whose keys start as a query's do. A program bisects all of one query's bands at once."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fjlt_kernels import _layouts
from fjlt_kernels.triton.launch import launch

_BANDS = tl.constexpr(_layouts.MOST_BANDS)
_KEY_BYTES = tl.constexpr(_layouts.KEY_BYTES)
_KEY_SHIFT = tl.constexpr(_layouts.KEY_SHIFT)
_CHUNK = tl.constexpr(32)


@triton.jit
def _count_up_to(entries: tl.tensor, rows: tl.tensor, most: tl.tensor) -> tl.tensor:
    """How many of each band's entries are at most its `most`."""
    place = tl.zeros(most.shape, tl.int64)
    left = rows
    while left > 1:
        place += tl.where(tl.load(entries + place + left // 2 - 1) <= most, left // 2, 0)
        left -= left // 2
    return place + (tl.load(entries + place) <= most).to(tl.int64)


@triton.jit(do_not_specialize=["bands", "rows", "slot_mask", "width"])
def look_up_kernel(
    sketches: tl.tensor,
    picks: tl.tensor,
    entries: tl.tensor,
    prefixes: tl.tensor,
    quotas: tl.tensor,
    places: tl.tensor,
    slots: tl.tensor,
    taken: tl.tensor,
    sharing: tl.tensor,
    sketch_bytes: tl.tensor,
    bands: tl.tensor,
    rows: tl.tensor,
    slot_mask: tl.tensor,
    width: tl.tensor,
) -> None:
    """Writes the rows that share a query's prefix in some band to its line of `slots`, (queries, width).

    A band's key is the bytes of the query's sketch at `picks`, (bands, key bytes). `entries`, (bands, rows),
    holds each row's key above its slot, in order, so the rows with one prefix lie together.
    """
    query = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, _BANDS)
    band = tl.minimum(lane, bands - 1).to(tl.int64)
    keys = tl.zeros((_BANDS,), tl.int64)
    for i in tl.static_range(_KEY_BYTES):
        byte = tl.load(picks + band * _KEY_BYTES + i)
        keys = keys << 8 | tl.load(sketches + query * sketch_bytes + byte).to(tl.int64)
    keys = keys << _KEY_SHIFT
    rest = tl.full((1,), 2**63 - 1, tl.int64) >> tl.minimum(
        tl.maximum(tl.load(prefixes + query), 0), 63
    )
    own = entries + band * rows
    starts = _count_up_to(own, rows, (keys & ~rest) - 1)
    ends = _count_up_to(own, rows, keys | rest)
    sizes = tl.where(lane < bands, ends - starts, 0)
    total = tl.sum(sizes)
    quota = tl.minimum(tl.maximum(tl.load(quotas + query), 0), width)
    if total > quota:
        sizes = tl.minimum(sizes, quota // bands)
        middles = _count_up_to(
            own, rows, (keys - (keys & slot_mask) + (tl.load(places + band) & slot_mask)) - 1
        )
        starts = tl.minimum(tl.maximum(middles - sizes // 2, starts), ends - sizes)
    tl.store(sharing + query, total)
    tl.store(taken + query, tl.sum(sizes))

    after = tl.cumsum(sizes, 0)[None, :]
    shifts = (band * rows + starts + sizes)[None, :] - after
    for first in range(0, width, _CHUNK):
        at = first + tl.arange(0, _CHUNK)
        inside = (at[:, None] < after) & (at[:, None] >= after - sizes[None, :])
        source = at + tl.sum(tl.where(inside, shifts, 0), 1)
        present = at < tl.sum(sizes)
        found = tl.load(entries + source, present, other=0) & slot_mask
        tl.store(slots + query * width + at, tl.where(present, found, -1).to(tl.int32), at < width)


def look_up(
    sketches: Tensor,
    table: _layouts.BandTable,
    prefixes: Tensor,
    quotas: Tensor,
    places: Tensor,
    width: int,
) -> _layouts.Candidates:
    found = _layouts.Candidates(
        slots=prefixes.new_empty((len(sketches), width), dtype=torch.int32),
        taken=torch.empty_like(prefixes),
        sharing=torch.empty_like(prefixes),
    )
    launch(
        look_up_kernel,
        len(sketches),
        sketches,
        picks=table.picks,
        entries=table.entries,
        prefixes=prefixes,
        quotas=quotas,
        places=places,
        **found._asdict(),
        sketch_bytes=sketches.shape[1],
        bands=len(table.picks),
        rows=table.entries.shape[1],
        slot_mask=2**table.slot_bits - 1,
        width=width,
        num_warps=2,
        num_stages=1,
    )
    return found
