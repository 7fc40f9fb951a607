"""Rows of bits, which are their own codes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import CODE_BLOCK, Centres, Estimated, Table
from fjlt_torch._buffers import allocate
from fjlt_torch._convert.inputs import pack_bits, unpack_bits
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.ivf import build, lists
from fjlt_torch._index.ivf.kmeans import FEWEST_IN_LIST, lloyd
from fjlt_torch._index.ivf.segment import Codec, Entries, Segment, Settings
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import progress_bar


def _in_blocks(rows: Tensor) -> Tensor:
    """Byte rows as (blocks, bytes, 64), padded to whole blocks."""
    rows = pad(rows, (0, 0, 0, -len(rows) % CODE_BLOCK))
    return rows.unflatten(0, (-1, CODE_BLOCK)).transpose(1, 2).contiguous()


def _as_points(rows: Tensor) -> Tensor:
    """Bits as ±0.5, whose squared distances are the Hamming distances."""
    return unpack_bits(pad(rows, (0, rows.shape[1] % 2))).float().sub_(0.5)


@dataclass(frozen=True)
class BinaryCodec(Codec):
    block = CODE_BLOCK
    list_share = 0.5  # Blocks are long.

    @classmethod
    def fit(cls, store: Store, settings: Settings, quick: bool = False) -> Segment:
        """A centre has the bits of its list's majority."""
        codec = cls()
        slots, draws = build.slots_by_id(store, settings.seed)
        effort = build.QUICK if quick else build.FULL
        per_root = effort.lists_per_root * cls.list_share
        split = build.Split.draw(slots, per_root, effort.sample_per_list, draws)
        steps = effort.rounds * len(split.training) + len(slots)
        with (
            kernels.full_precision(store.device),
            progress_bar("building the index", steps) as progress,
        ):
            training = store.vectors[split.training]
            start = _as_points(training[: split.lists])
            means = lloyd(
                training, start, effort.rounds, draws, progress, FEWEST_IN_LIST, _as_points
            )
            points = pack_bits(means.points[:, : 8 * store.dim] > 0)
            numbers = torch.arange(len(points), device=store.device)
            among = Store.of(points, numbers, len(points), store.metric)
            router = codec.encode(among, range(len(points)))
            budget = Estimated(rank=1, first_rows=CODE_BLOCK, sigmas=0.0)  # Nothing is rounded.
            homes, distances = torch.empty_like(slots), torch.empty_like(slots)
            for batch in kernels.batches(len(slots), 512 + store.dim):
                found = kernels.search(store.take(slots[batch]), among.as_rows(), router, budget, 1)
                distances[batch], homes[batch] = (part[:, 0] for part in found[0])
                progress.update(len(homes[batch]))
        slots, homes, distances = build.outwards(distances, slots, homes, distances)
        layout = lists.lay_out(homes, 2 * split.lists, CODE_BLOCK)
        lengths = lists.look_up(distances, layout.members).float().view(-1, CODE_BLOCK)
        centres = Centres(points=points, codes=router.codes, stats=None)
        inverted = lists.inverted_lists(centres, layout, slots.new_empty(0), lengths, lengths)
        table = codec.encode(store, lists.look_up(slots, layout.members))._replace(lists=inverted)
        return Segment(codec, table, store.used, split.held_out)

    @classmethod
    def at_full_width(
        cls, store: Store, slots: Tensor | range, seed: int, fitted: Any = None
    ) -> Codec:
        return cls()

    def encode(self, store: Store, slots: Tensor | range) -> Table:
        padded = lists.in_whole_blocks(slots, CODE_BLOCK, store.device)
        if isinstance(slots, range):
            return Table("binary", _in_blocks(store.take(slice(slots.start, slots.stop))), padded)
        blocks = padded.view(-1, CODE_BLOCK)
        codes = allocate((len(blocks), store.dim, CODE_BLOCK), torch.uint8, store.device)
        for batch in kernels.batches(len(blocks), CODE_BLOCK * store.dim):
            codes[batch] = _in_blocks(store.take(blocks[batch].flatten().clamp(min=0)))
        return Table("binary", codes, padded)

    def points(self, store: Store, slots: Tensor) -> Tensor:
        return _as_points(store.take(slots))

    def centre_points(self, centres: Centres) -> Tensor:
        return _as_points(centres.points)

    def centres_with(self, kept: Tensor, added: Tensor) -> Centres:
        points = torch.cat([kept, pack_bits(added[:, : 8 * kept.shape[1]] > 0)])
        return Centres(points=points, codes=_in_blocks(points), stats=None)

    def entries(self, store: Store, slots: Tensor, centres: Centres, lists: Tensor) -> Entries:
        lengths = torch.cat(
            [
                kernels.distance(
                    store.take(slots[batch].clamp(min=0)), centres.points[lists[batch]], "hamming"
                ).float()
                for batch in kernels.batches(len(slots), 8 * store.dim)
            ]
        )
        return Entries(self.encode(store, slots), lengths, lengths)

    def erased(self, table: Table) -> Table:
        gone = (table.slots < 0).view(-1, 1, CODE_BLOCK)
        return table._replace(codes=table.codes.masked_fill(gone, 0))

    def export(self, table: Table) -> tuple[dict[str, Tensor | None], dict[str, Any]]:
        return {"codes": table.codes, "centres": table.lists and table.lists.centres.points}, {}

    @classmethod
    def restore(cls, saved: Contents, store: Store, settings: Settings) -> tuple[Codec, Table]:
        points = saved.tensor("centres", torch.uint8, None, store.dim)
        codes = saved.tensor("codes", torch.uint8, None, store.dim, CODE_BLOCK)
        slots = saved.indices("slots", len(codes) * CODE_BLOCK, -1, saved.count("covered"))
        centres = Centres(points=points, codes=_in_blocks(points), stats=None)
        inverted = lists.restored(saved, centres, slots, CODE_BLOCK)
        return cls(), Table("binary", codes, slots, lists=inverted)
