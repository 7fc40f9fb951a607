"""Changing the rows or the centres of a table's lists, with no new fit.

The result is a new table, and the old one stays readable. Blocks are copied as they are, and only the rows
that enter or change their lists are coded. Those fill the places that others have left.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Centres, InvertedLists
from fjlt_torch._buffers import allocate
from fjlt_torch._index.host import places_of
from fjlt_torch._index.ivf import build, lists
from fjlt_torch._index.ivf.kmeans import as_centres, list_sums
from fjlt_torch._index.ivf.segment import Codec, Entries, Segment
from fjlt_torch._index.rows.store import Store

# The fields of a `Table` that have an entry for each position.
_BY_POSITION = ("codes", "slots", "stats", "centre_dots", "signs", "sign_terms")


class Change(NamedTuple):
    """A change of centres."""

    retired: Tensor  # bool, for each list
    added: Tensor  # in the coordinates of `Codec.points`


def _batches(slots: Tensor, width: int) -> list[slice]:
    return list(kernels.batches(len(slots), (16 if slots.is_cpu else 1) * width))


def _displaced(store: Store, main: Segment, change: Change, added: Tensor) -> Tensor:
    """Marks the slots that lose a list, or that are nearer to an added centre than to their own. A search
    relies on each row being under its nearest centre."""
    homes, seconds = lists.lists_of_slots(main.table, main.end)
    displaced = change.retired.index_select(0, homes) | change.retired.index_select(0, seconds)
    if len(added):
        old, new = main.codec.centre_points(main.lists.centres), as_centres(added)
        slots = places_of(~displaced & store.alive()[: main.end])
        for batch_slots in (slots[batch] for batch in _batches(slots, old.shape[1])):
            points = main.codec.points(store, batch_slots)
            to_added = kernels.assign(points, new)[1]
            to_home = torch.linalg.vector_norm(
                points.sub_(old.index_select(0, homes[batch_slots])), dim=1
            )
            displaced[batch_slots] = to_added < to_home.square()
    return displaced


def _placed(
    store: Store, codec: Codec, slots: Tensor, router: Centres, copies: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The slot, the run of blocks and the home of each entry. So many of the rows get a second entry."""
    homes, seconds = torch.empty_like(slots), torch.empty_like(slots)
    squares, misfits = (torch.empty_like(slots, dtype=torch.float32) for _ in range(2))
    for batch in _batches(slots, router.points.shape[1]) if len(slots) else ():
        points = codec.points(store, slots[batch])
        homes[batch], squares[batch] = kernels.assign(points, router)
        if copies:
            seconds[batch], misfits[batch] = build.second_lists(
                points, router, homes[batch], squares[batch]
            )
    if not copies:
        return slots, homes, homes
    copied = misfits.topk(copies, largest=False, sorted=False).indices.sort().values
    return (
        torch.cat([slots, slots[copied]]),
        torch.cat([homes, seconds[copied] + len(router.points)]),
        torch.cat([homes, homes[copied]]),
    )


def _by_block(field: Tensor, blocks: int, side: int) -> Tensor:
    """A view of shape (blocks, numbers of each row, rows of a block)."""
    words = field.view(torch.int32) if field.dim() == 4 else field
    return words.view(blocks, words.numel() // (blocks * side), side)


class _Moves(NamedTuple):
    """How the positions of a new table are filled."""

    offsets: Tensor
    sizes: Tensor  # the rows of each run
    sources: Tensor  # for each block, the old block that it starts as a copy of
    evicted: Tensor  # the old positions of rows whose blocks are not copied
    evicted_to: Tensor
    holes: Tensor  # the other positions that must be written
    entries: Tensor  # the entry for each of those, or -1 for no row

    @classmethod
    def of(cls, offsets: Tensor, stays: Tensor, old_runs: Tensor, runs: Tensor) -> _Moves:
        """`stays` marks old positions, as (blocks, rows). `old_runs` has the old number of each run, or
        one past the last for a new run. `runs` has the run of each entry."""
        side, count = stays.shape[1], len(old_runs)
        staying = pad(lists.list_totals(stays, offsets), (0, 1))[old_runs]
        sizes = staying.index_add(0, runs, torch.ones_like(runs))
        blocks = (sizes + side - 1) // side
        starts = pad(blocks.cumsum(0), (1, 0))
        owners = torch.repeat_interleave(blocks).long()
        nth = torch.arange(len(owners), device=runs.device) - starts[owners]
        is_copied = nth < pad(offsets.diff(), (0, 1))[old_runs][owners]
        sources = (offsets[old_runs][owners] + nth).where(is_copied, len(stays))
        is_left = stays.new_ones(len(stays) + 1).index_fill_(0, sources, False)[:-1]
        evicted = places_of((stays & is_left[:, None]).flatten())
        free = places_of(~pad(stays, (0, 0, 0, 1)).index_select(0, sources).flatten())

        # The free positions come run by run. Each run's take its incoming rows, and then its padding.
        numbers = torch.arange(count, dtype=runs.dtype, device=runs.device)
        new_runs = runs.new_zeros(len(offsets)).index_copy_(0, old_runs, numbers)
        evicted_runs = new_runs[torch.searchsorted(offsets, evicted // side, right=True) - 1]
        ordered, order = torch.cat([evicted_runs, runs]).sort(stable=True)
        padding = blocks * side - sizes
        places = (
            torch.arange(len(order), device=runs.device) + (padding.cumsum(0) - padding)[ordered]
        )
        places = torch.empty_like(places).index_copy_(0, order, places)
        entries = torch.full_like(free, -1)
        entries[places[len(evicted) :]] = torch.arange(len(runs), device=runs.device)
        sources = sources.clamp_(max=len(stays) - 1)
        return cls(
            starts.int(), sizes, sources, evicted, free[places[: len(evicted)]], free, entries
        )

    def applied(self, old: Tensor, new: Tensor, side: int) -> Tensor:
        """One field of the new table, from that of the old one and that of the entries."""
        out = allocate((len(self.sources), *old.shape[1:]), old.dtype, old.device)
        torch.index_select(old, 0, self.sources, out=out)
        if out.numel():
            to, of_old, of_new = (_by_block(field, len(field), side) for field in (out, old, new))
            for source, at, places in (
                (of_new, self.entries, self.holes),
                (of_old, self.evicted, self.evicted_to),
            ):
                to[places // side, :, places % side] = source[at // side, :, at % side]
        return out


def _summaries(
    old: InvertedLists, kept: Tensor, sizes: Tensor, runs: Tensor, entries: Entries
) -> tuple[Tensor, Tensor]:
    """The radius and the spread of each list. Rows that have left lower neither."""
    count, added = len(sizes), len(sizes) - len(kept)
    radii = pad(old.radii[kept], (0, added))
    radii.scatter_reduce_(0, runs.long() % count, entries.lengths[: len(runs)], "amax")
    usual = old.spreads.sort().values[len(old.spreads) // 2]
    spreads = torch.cat([old.spreads[kept], usual.expand(added)])
    sums, entered = (
        part[:count] for part in list_sums(entries.keys[: len(runs), None], runs, 2 * count)
    )
    weights = sizes + lists.STEADYING_ROWS
    return radii, (spreads * (weights - entered) + sums[:, 0]) / weights


def relisted(store: Store, main: Segment, change: Change | None = None) -> Segment:
    """The segment with the store's new rows in its lists, and without the removed ones."""
    codec, table, old, side = main.codec, main.table, main.lists, main.codec.block
    before, centres, alive = len(old.sizes), old.centres, store.alive()
    kept = torch.arange(before, device=store.device)
    enters = torch.ones_like(alive)
    enters[: main.end] = False
    if change is not None:
        kept = places_of(~change.retired)
        centres = codec.centres_with(centres.points[kept], change.added)
        added = codec.centre_points(centres)[len(kept) :]
        enters[: main.end] = _displaced(store, main, change, added)
    count, points = len(centres.points), codec.centre_points(centres)
    stays = pad(alive & ~enters, (1, 0)).index_select(0, table.slots + 1).view(-1, side)
    slots = places_of(alive & enters).int()
    slots = slots[store.ids[slots].argsort()]  # Equal rows should be met in order of id.

    copies = int(codec.share_to_copy(store, count) * store.live)
    if copies:
        copies -= int(stays[len(stays) - len(old.homes) // side :].sum())
    router = centres if points is centres.points else as_centres(points)
    slots, runs, homes = _placed(store, codec, slots, router, min(max(0, copies), len(slots)))
    spare = (0, side - len(slots) % side)
    entries = codec.entries(store, pad(slots, spare, value=-1), centres, pad(runs % count, spare))

    old_runs = torch.cat(
        [pad(kept + first, (0, count - len(kept)), value=2 * before) for first in (0, before)]
    )
    moves = _Moves.of(old.offsets, stays, old_runs, runs)

    def moved(old: Tensor, new: Tensor) -> Tensor:
        if old.dim() > 1:
            return moves.applied(old, new, side)
        return moves.applied(old.view(-1, side), new.view(-1, side), side).flatten()

    numbers = torch.zeros_like(old.sizes).index_copy_(
        0, kept, torch.arange(len(kept), device=store.device).int()
    )
    old_homes = pad(numbers.index_select(0, old.homes), (len(table.slots) - len(old.homes), 0))
    homes = moved(old_homes, pad(homes, spare))[int(moves.offsets[count]) * side :].clone()
    sizes = moves.sizes[:count].clone()
    inverted = InvertedLists(
        centres, moves.offsets, homes, sizes, *_summaries(old, kept, sizes, runs, entries)
    )
    if store.metric.is_inner_product and table.codec == "int8":
        inverted = lists.with_outliers(inverted)
    fields: dict[str, Any] = {
        name: moved(getattr(table, name), getattr(entries.table, name))
        for name in _BY_POSITION
        if getattr(table, name) is not None
    }
    return main._replace(table=table._replace(lists=inverted, **fields), end=store.used)
