"""The table of an index with `bits`, which has the slots of each list and no codes of its own.

A row stays coded around the centre that was nearest when it came. It is listed under the one that is
nearest now, or else later centres would hide the older rows from the queries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, Centres, InvertedLists, Preconditioner, Table, Trailers, to_device
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.ivf.build import MOST_HELD_OUT
from fjlt_torch._index.ivf.codecs.int8 import Int8Codec
from fjlt_torch._index.ivf.kmeans import list_sums
from fjlt_torch._index.ivf.lists import inverted_lists, lay_out, look_up, restored, steadied
from fjlt_torch._index.ivf.packing.centres import is_held_out, router_for, router_with
from fjlt_torch._index.ivf.preconditioner import Coordinates, restored_rotation, unrotated
from fjlt_torch._index.ivf.segment import Codec, Entries, Segment, Settings
from fjlt_torch._index.metrics import L2
from fjlt_torch._index.rows.errors import errors_of
from fjlt_torch._index.rows.packing import Router
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import progress_bar
from fjlt_torch._random import Draws

_ROUGH = 1.25  # With one bit, an ordinary row is 1.3 to 1.6 times its error from a centre.


def _homes_of(
    store: Store, router: Router, slots: Tensor | slice, lists: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """For some slots, the nearest centre unless `lists` are given, and a bound on the key to it as a
    length."""
    rows = store.take(slots)
    points = kernels.precondition(rows, router.map._replace(normalise=store.metric.normalises))
    lists = kernels.assign(points, router.centres)[0] if lists is None else lists
    around = router.centres.points.index_select(0, lists)
    lengths = points.sub_(around).norm(dim=1)
    if store.metric.is_inner_product:
        lengths += 4 * kernels.rounding(router.map.width) * (lengths + around.norm(dim=1))
    if store.metric.normalises:  # A zero row is as far as an orthogonal one.
        lengths.hypot_(~rows.any(1).bool() * router.map.scale)
    return lists, lengths


def _trailers(store: Store, slots: Tensor) -> Trailers:
    assert store.packing is not None
    codebook = store.packing.codebook
    words = store.vectors[:, kernels.code_words(store.dim, codebook.bits) :].index_select(0, slots)
    return kernels.trailers_of(words, codebook._replace(centres=codebook.centres[:, :0]))


def rough_slots(store: Store, table: Table) -> Tensor:
    """The rows whose errors are as large as their distances from later centres.

    Such a row came before its neighbours, and was coded around a distant centre. It decodes far from them,
    and need not be in any list that their queries probe.
    """
    assert table.lists is not None and table.for_rows is not None
    router, blocks = Router(table.for_rows, table.lists.centres), table.slots.view(-1, BLOCK)
    owners = torch.repeat_interleave(table.lists.offsets.diff(), output_size=len(blocks))
    found = []
    for batch in kernels.batches(len(blocks), 8 * BLOCK * router.map.width):
        slots, lists = blocks[batch].flatten(), owners[batch].repeat_interleave(BLOCK)
        has_moved = (slots >= 0) & (_trailers(store, slots.clamp(min=0)).centres != lists)
        slots = slots[has_moved]
        lengths = _homes_of(store, router, slots, lists[has_moved])[1]
        found.append(slots[lengths < _ROUGH * router.map.scale * errors_of(store, slots)])
    return torch.cat(found)


def _no_codes(slots: Tensor) -> Tensor:
    return slots.new_empty((len(slots) // BLOCK, 0, BLOCK, 4), dtype=torch.uint8)


def _held_out(store: Store, draws: Draws) -> Tensor:
    slots = to_device(draws.sample(store.used, 6 * MOST_HELD_OUT).int(), store.device)
    slots = slots[store.expiry[slots] > store.version]
    unseen = slots[is_held_out(store.ids[slots])]
    return (unseen if 8 * len(unseen) >= len(slots) else slots)[:MOST_HELD_OUT].clone()


def _listed(store: Store, router: Router) -> tuple[Tensor, InvertedLists]:
    count = len(router.centres.points)
    chunks = [
        slice(batch.start, min(batch.stop, store.used))
        for batch in kernels.batches(store.used, (8 if store.ids.is_cpu else 1) * router.map.width)
    ]
    homes = store.expiry.new_empty(store.used)  # Removed rows go to a list past the last.
    sizes = store.ids.new_zeros(count + 1)
    radii = router.map.origin.new_zeros(count + 1)
    squares = torch.zeros_like(radii)
    with progress_bar("building the index", store.used) as progress:
        for batch in chunks:
            batch_homes, lengths = _homes_of(store, router, batch)
            homes[batch] = batch_homes.masked_fill_(store.expiry[batch] <= store.version, count)
            sums, shares = list_sums(lengths.square()[:, None], batch_homes, count + 1)
            sizes += shares
            squares += sums[:, 0]
            radii.scatter_reduce_(0, batch_homes.long(), lengths, "amax")
            progress.update(len(batch_homes))

    # A counting sort, which takes no more memory than a chunk's.
    offsets = pad(((sizes + BLOCK - 1) // BLOCK).cumsum(0), (1, 0))
    slots = store.expiry.new_full((int(offsets[-1]) * BLOCK,), -1)
    ends = offsets[:-1] * BLOCK
    for batch in chunks:
        batch_homes, order = homes[batch].sort(stable=True)
        shares = torch.bincount(batch_homes, minlength=count + 1)
        ends += shares
        places = (ends - shares.cumsum(0))[batch_homes] + torch.arange(
            len(batch_homes), device=store.device
        )
        slots[places] = order.int() + batch.start
    offsets, sizes, radii, squares = (column[:-1] for column in (offsets, sizes, radii, squares))
    slots = slots[: int(offsets[-1]) * BLOCK]
    return slots, InvertedLists(
        centres=router.centres,
        offsets=torch.cat([offsets, offsets[-1:].expand(count)]).int(),
        homes=slots.new_empty(0),
        sizes=sizes.int(),
        radii=radii,
        spreads=steadied(squares, sizes),
    )


@dataclass(frozen=True)
class PackedCodec(Int8Codec):
    """Flat tables of packed rows hold ordinary 8-bit codes of their decoded values."""

    @classmethod
    def _around(
        cls, map: Preconditioner, store: Store, slots: Tensor, lists: InvertedLists
    ) -> tuple[Codec, Table]:
        coordinates = Coordinates.of(map._replace(normalise=store.metric.normalises), store.metric)
        table = Table("packed", _no_codes(slots), slots, lists=lists, **coordinates._asdict())
        return cls(coordinates, coordinates.for_rows), table

    @classmethod
    def fit(cls, store: Store, settings: Settings, quick: bool = False) -> Segment:
        assert store.packing is not None
        router = router_for(store.packing, store.extent.peak, store.metric)
        codec, table = cls._around(router.map, store, *_listed(store, router))
        return Segment(codec, table, store.used, _held_out(store, Draws(settings.seed, store.live)))

    @classmethod
    def by_own_centres(cls, store: Store, slots: Tensor, like: Codec | None) -> Table:
        """A table that lists each of these slots under the centre that it is coded around, which is quick to
        make. Its keys are those of the codec that it is `like`."""
        assert store.packing is not None
        codebook = store.packing.codebook
        if isinstance(like, PackedCodec):
            router = router_with(codebook.centres, like.rotation._replace(normalise=False))
        else:
            router = router_for(store.packing, store.extent.peak, store.metric)
        trailers = _trailers(store, slots)
        layout = lay_out(trailers.centres, 2 * len(codebook.centres), BLOCK)
        norms = (trailers.norms + trailers.errors) * router.map.scale
        lengths = norms[layout.members.clamp(min=0)].view(-1, BLOCK)
        lists = inverted_lists(router.centres, layout, slots[:0], lengths, lengths.square())
        return cls._around(router.map, store, look_up(slots, layout.members), lists)[1]

    def given_centres(self, store: Store, table: Table) -> Tensor:
        assert store.packing is not None and table.lists is not None
        centres = store.packing.codebook.centres[len(table.lists.sizes) :]
        return kernels.precondition(centres, self.rotation._replace(normalise=False))

    def share_to_copy(self, store: Store, lists: int) -> float:
        return 0.0

    def entries(self, store: Store, slots: Tensor, centres: Centres, lists: Tensor) -> Entries:
        router = Router(self.rotation, centres)
        lengths = torch.cat(
            [
                _homes_of(store, router, slots[batch].clamp(min=0), lists[batch])[1]
                for batch in kernels.batches(len(slots), 8 * self.rotation.width)
            ]
        )
        return Entries(Table("packed", _no_codes(slots), slots), lengths, lengths.square())

    def erased(self, table: Table) -> Table:
        return table

    def export(self, table: Table) -> tuple[dict[str, Tensor | None], dict[str, Any]]:
        """The codebook has the centres."""
        return {"origin": self.rotation.origin}, super().export(table)[1]

    @classmethod
    def restore(cls, saved: Contents, store: Store, settings: Settings) -> tuple[Codec, Table]:
        assert store.packing is not None
        centres = store.packing.codebook.centres
        count = len(saved.tensor("sizes", torch.int32, None))
        saved.require(0 < count <= len(centres), "sizes")
        router = router_with(centres[:count], unrotated(restored_rotation(saved, store.dim, L2, 0)))
        slots = saved.indices("slots", None, -1, saved.count("covered"))
        lists = restored(saved, router.centres, slots, BLOCK)
        saved.require(not len(lists.homes), "homes")
        return cls._around(router.map, store, slots, lists)
