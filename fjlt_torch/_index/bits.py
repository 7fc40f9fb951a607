"""A segment of bit strings: cells around majority centres, probed by counting bits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from fjlt_kernels import run
from fjlt_kernels._staged import batches, nearest_by_id, within_budget
from fjlt_kernels.tables import CODE_BLOCK, TOO_FAR, CodeTable
from fjlt_torch._index.clustering import cell_totals, lay_out
from fjlt_torch._index.inputs import pack_bits, unpack_bits
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import DECAY, Effort, Found, Segment, Split, in_batches, look_up
from fjlt_torch._index.store import Store
from fjlt_torch._random import Draws


def in_blocks(rows: Tensor) -> Tensor:
    """Byte rows in the layout of a `CodeTable`, padded to whole blocks."""
    rows = pad(rows, (0, 0, 0, -len(rows) % CODE_BLOCK))
    return rows.unflatten(0, (-1, CODE_BLOCK)).transpose(1, 2).contiguous()


def one_cell(rows: Tensor, present: Tensor | None = None) -> CodeTable:
    codes = in_blocks(rows)
    labels = torch.arange(len(rows), dtype=torch.int32, device=rows.device)
    labels = labels if present is None else labels.masked_fill(~present, -1)
    offsets = labels.new_tensor([0, len(codes)])
    return CodeTable(
        codes, pad(labels, (0, -len(rows) % CODE_BLOCK), value=-1), offsets, len(codes)
    )


def _probe(
    queries: Tensor, table: CodeTable, cells: Tensor, limits: Tensor | None, k: int
) -> Found:
    if limits is None:
        limits = cells.new_full((len(queries),), TOO_FAR)
    return run(
        "code_probe", queries, table, cells.contiguous(), limits.contiguous(), k, "bits", False
    )


def _route(queries: Tensor, centres: CodeTable, count: int) -> Found:
    return _probe(queries, centres, centres.labels.new_zeros((1, 1)), None, count)


def _as_limits(bounds: Tensor) -> Tensor:
    return bounds.clamp(-1, TOO_FAR).floor().int()


@dataclass(frozen=True)
class BitSegment(Segment):
    centres: Tensor
    table: CodeTable  # Its labels are places in `by_id`, so that ties go by id.
    by_id: Tensor
    router: CodeTable
    counts: Tensor
    query_dtype = torch.uint8

    @classmethod
    def _of(
        cls,
        held_out: Tensor,
        centres: Tensor,
        codes: Tensor,
        labels: Tensor,
        offsets: Tensor,
        by_id: Tensor,
    ) -> BitSegment:
        table = CodeTable(codes, labels, offsets, int(offsets.diff().max()))
        counts = cell_totals((labels >= 0).view(-1, CODE_BLOCK), offsets)
        return cls(held_out, centres, table, by_id, one_cell(centres, counts > 0), counts)

    @classmethod
    def fit(cls, store: Store, slots: Tensor, draws: Draws) -> BitSegment:
        slots = slots[store.ids[slots].argsort()]
        split, width = Split.draw(slots, 1.0, draws), store.vectors.shape[1]
        with split.progress(len(slots)) as progress:
            training = unpack_bits(pad(store.vectors[split.training], (0, width % 2))).float() - 0.5
            centres = pack_bits(split.centres(training, draws, progress).points[:, : 8 * width] > 0)
            router, cells = one_cell(centres), torch.empty_like(slots)
            for batch in batches(len(slots), 2 * split.cells):
                cells[batch] = _route(store.vectors[slots[batch]], router, 1)[1][:, 0]
                progress.advance(2 * len(cells[batch]))
        layout = lay_out(cells, split.cells, CODE_BLOCK)
        codes = in_blocks(store.vectors[slots[layout.members.clamp(min=0)]])
        return cls._of(split.held_out, centres, codes, layout.members, layout.offsets, slots)

    @property
    def slots(self) -> Tensor:
        return self.by_id

    @property
    def sizes(self) -> Tensor:
        return self.counts

    def renumbered(self, slots: Tensor, erase: bool = False) -> BitSegment:
        by_id, held_out, (codes, labels, offsets, _) = (
            look_up(slots, self.by_id),
            slots[self.held_out],
            self.table,
        )
        dropped = look_up(by_id, labels) < 0
        codes = codes.masked_fill(dropped.view(-1, 1, CODE_BLOCK), 0) if erase else codes
        labels = labels.masked_fill(dropped, -1)
        return self._of(held_out[held_out >= 0], self.centres, codes, labels, offsets, by_id)

    def _named(self, store: Store, found: Found) -> Found:
        distances, labels = found
        return distances.float().masked_fill(labels < 0, inf), look_up(
            store.ids, look_up(self.by_id, labels)
        )

    def _first(self, queries: Tensor, k: int, most: int) -> tuple[Found, Found, Tensor]:
        """The nearest `most` centres, the best rows of the first cells, and which cells those are."""
        rows, count = self.first_probe(k)
        near, cells = _route(queries, self.router, max(count, most))
        sizes = look_up(self.counts, cells).clamp(min=0)
        first = sizes.cumsum(1) - sizes < rows
        first[:, count:] = False
        return (
            (near, cells),
            _probe(queries, self.table, cells.masked_fill(~first, -1)[:, :count], None, k),
            first,
        )

    def approximate(self, queries: Tensor, store: Store, k: int, effort: Effort) -> Found:
        most = int(min(effort.budget, len(self.centres)))

        def search(part: slice) -> Found:
            (near, cells), best, first = self._first(queries[part], k, most)
            horizons = best[0][:, -1]
            wanted = within_budget(near.float(), horizons[:, None].float(), effort.budget, DECAY)
            rest = _probe(
                queries[part], self.table, cells.masked_fill(first | ~wanted, -1), horizons, k
            )
            distances, labels = (torch.cat(pair, 1) for pair in zip(best, rest, strict=True))
            return self._named(store, nearest_by_id(distances.float(), labels.long(), k))

        return in_batches(search, list(batches(len(queries), 4 * (most + k))))

    def thorough(self, queries: Tensor, store: Store, k: int, bounds: Tensor) -> Found:
        return self.certain(queries, store, k, bounds, 0.0, 0.0)

    def certain(
        self, queries: Tensor, store: Store, k: int, bounds: Tensor | None, eps: float, delta: float
    ) -> Found:
        """Every row is counted against a limit from the nearest cells, which most pass early."""
        blocks = len(self.table.codes)
        whole = self.table._replace(
            offsets=self.table.offsets[:: len(self.centres)].contiguous(), longest=blocks
        )
        only_cell = whole.offsets.new_zeros((1, 1))

        def search(part: slice) -> Found:
            best = self._first(queries[part], k, 1)[1]
            # Where the first cells gave fewer than k rows, nothing may be given up.
            limits = best[0][:, -1].where(
                best[1][:, -1] < 0, _as_limits(best[0][:, -1] / (1 + eps) + 0.01)
            )
            limits = limits if bounds is None else torch.minimum(limits, _as_limits(bounds[part]))
            rest = _probe(queries[part], whole, only_cell, limits, k)
            again = best[0] <= limits[:, None]  # The scan has met these too.
            labels = torch.cat([best[1].masked_fill(again, -1), rest[1]], 1)
            distances = torch.cat([best[0], rest[0]], 1)
            return self._named(store, nearest_by_id(distances.float(), labels.long(), k))

        return in_batches(search, list(batches(len(queries), 8 * k + 256)))

    def export(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {name: getattr(self.table, name) for name in ("codes", "labels", "offsets")}
        return {"centres": self.centres, "slots": self.by_id, **tensors}, {}

    @classmethod
    def restore(cls, saved: Contents, held_out: Tensor, width: int) -> BitSegment:
        centres = saved.tensor("centres", torch.uint8, None, width)
        codes = saved.tensor("codes", torch.uint8, None, width, CODE_BLOCK)
        labels = saved.tensor("labels", torch.int32, len(codes) * CODE_BLOCK)
        by_id = saved.tensor("slots", torch.int32, None)
        saved.require(
            torch.equal(labels[labels >= 0].sort().values, (by_id >= 0).nonzero()[:, 0].int()),
            "labels",
        )
        return cls._of(
            held_out, centres, codes, labels, saved.offsets(len(centres), len(codes)), by_id
        )
