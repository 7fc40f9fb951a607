"""The table of a compact index: the slots of the rows nearest to each centre, and no more than that.

A row stays coded around the centre that was nearest when it came. It is listed under the one that is
nearest now, or else later centres would hide the older rows from the queries.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, InvertedLists, Preconditioner, Table
from fjlt_torch._index.compact.centres import is_held_out, router_for
from fjlt_torch._index.ivf.build import IVF, MOST_HELD_OUT, Settings
from fjlt_torch._index.ivf.kmeans import list_sums
from fjlt_torch._index.ivf.lists import steadied
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.progress import Progress
from fjlt_torch._index.storage.packing import Router
from fjlt_torch._index.storage.store import Store
from fjlt_torch._random import Draws


def packed_ivf(
    slots: Tensor, lists: InvertedLists, map: Preconditioner, metric: str, held_out: Tensor
) -> IVF:
    """`map` is the router's."""
    coordinates = Coordinates.of(map._replace(normalise=metric == "cosine"), metric)
    table = Table(
        codes=slots.new_empty((len(slots) // BLOCK, 0, BLOCK, 4), dtype=torch.uint8),
        slots=slots,
        for_rows=coordinates.for_rows,
        for_queries=coordinates.for_queries,
        lists=lists,
    )
    return IVF(
        table=table, held_out=held_out, coordinates=coordinates, rotation=coordinates.for_rows
    )


def _nearest(store: Store, router: Router, metric: str, batch: slice) -> tuple[Tensor, Tensor]:
    """For some slots, the nearest centre, and a bound on the key to it as a length."""
    rows = store.take(batch)
    points = kernels.precondition(rows, router.map._replace(normalise=metric == "cosine"))
    lists = kernels.assign(points, router.centres)[0]
    around = router.centres.points.index_select(0, lists)
    lengths = points.sub_(around).norm(dim=1)
    if metric == "ip":
        lengths += 4 * kernels.rounding(router.map.width) * (lengths + around.norm(dim=1))
    if metric == "cosine":  # A zero row is as far as an orthogonal one.
        lengths.hypot_(~rows.any(1).bool() * router.map.scale)
    return lists, lengths


def _held_out(store: Store, draws: Draws) -> Tensor:
    slots = draws.sample(store.used, 6 * MOST_HELD_OUT).int().to(store.device)
    slots = slots[store.expiry[slots] > store.version]
    unseen = slots[is_held_out(store.ids[slots])]
    return (unseen if 8 * len(unseen) >= len(slots) else slots)[:MOST_HELD_OUT].clone()


def build_packed(store: Store, settings: Settings) -> IVF:
    assert store.packing is not None
    router = router_for(store.packing, store.extent.peak, settings.metric)
    count = len(router.centres.points)
    chunks = [
        slice(batch.start, min(batch.stop, store.used))
        for batch in kernels.batches(store.used, (8 if store.ids.is_cpu else 1) * router.map.width)
    ]
    homes = store.expiry.new_empty(store.used)  # Removed rows go to a list past the last.
    sizes = store.ids.new_zeros(count + 1)
    radii = router.map.origin.new_zeros(count + 1)
    squares = torch.zeros_like(radii)
    with Progress("building the index", store.used) as progress:
        for batch in chunks:
            own, lengths = _nearest(store, router, settings.metric, batch)
            homes[batch] = own.masked_fill_(store.expiry[batch] <= store.version, count)
            sums, shares = list_sums(lengths.square()[:, None], own, count + 1)
            sizes += shares
            squares += sums[:, 0]
            radii.scatter_reduce_(0, own.long(), lengths, "amax")
            progress.advance(len(own))

    # A counting sort, which takes no more memory than a chunk's.
    offsets = pad(((sizes + BLOCK - 1) // BLOCK).cumsum(0), (1, 0))
    slots = store.expiry.new_full((int(offsets[-1]) * BLOCK,), -1)
    ends = offsets[:-1] * BLOCK
    for batch in chunks:
        own, order = homes[batch].sort(stable=True)
        shares = torch.bincount(own, minlength=count + 1)
        ends += shares
        places = (ends - shares.cumsum(0))[own] + torch.arange(len(own), device=store.device)
        slots[places] = order.int() + batch.start
    offsets, sizes, radii, squares = (each[:-1] for each in (offsets, sizes, radii, squares))
    slots = slots[: int(offsets[-1]) * BLOCK]
    lists = InvertedLists(
        centres=router.centres,
        offsets=torch.cat([offsets, offsets[-1:].expand(count)]).int(),
        homes=slots.new_empty(0),
        sizes=sizes.int(),
        radii=radii,
        spreads=steadied(squares, sizes),
    )
    held_out = _held_out(store, Draws(settings.seed, store.live))
    return packed_ivf(slots, lists, router.map, settings.metric, held_out)
