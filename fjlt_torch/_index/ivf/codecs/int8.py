"""Real rows as 8-bit residuals from their lists' centres, in coordinates where rounding errs evenly."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, float32
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import BLOCK, ZERO, Centres, Codes, InvertedLists, Preconditioner, Table
from fjlt_torch._buffers import allocate
from fjlt_torch._format.contents import Contents
from fjlt_torch._index.ivf import build, lists, preconditioner, signs
from fjlt_torch._index.ivf.kmeans import as_centres
from fjlt_torch._index.ivf.pca import usual_tail_share
from fjlt_torch._index.ivf.preconditioner import Coordinates, as_matrix
from fjlt_torch._index.ivf.segment import Codec, Entries, Segment, Settings
from fjlt_torch._index.rows.store import Store
from fjlt_torch._progress import Progress, progress_bar

_CENTRING_SAMPLE = 64  # rows whose median is the origin of a flat table
# The most numbers that are encoded in one piece, if they must be gathered first, and if they need not.
_MOST_GATHERED, _MOST_IN_PLACE = 2**19, 2**26


def _lengths_and_keys(coded: Codes, store: Store) -> tuple[Tensor, Tensor]:
    norms, _, errors = coded.stats.unbind(1)
    return norms + errors if store.metric.is_inner_product else norms, norms.square()


def _offset_ratio(inverted: InvertedLists) -> float:
    """The ratio that nine lists in ten are within."""
    ratios = (inverted.centres.points.square().sum(1) / inverted.spreads).nan_to_num(0)
    return float(ratios.sort().values[len(ratios) * 9 // 10])


@dataclass(frozen=True)
class Int8Codec(Codec):
    coordinates: Coordinates
    rotation: Preconditioner  # at full width, for flat tables of the same index
    tail_noise: float = 0.0
    tail_share: float = 0.0
    offset_ratio: float = 0.0

    @property
    def sketch_share(self) -> float:  # type: ignore[override]
        for_rows = self.coordinates.for_rows
        return 1.0 if for_rows.basis is not None else for_rows.width / len(for_rows.origin)

    @classmethod
    def fit(cls, store: Store, settings: Settings, quick: bool = False) -> Segment:
        effort = build.QUICK if quick else build.FULL
        slots, draws = build.slots_by_id(store, settings.seed)
        with kernels.full_precision(store.device):
            codec = cls(*build.fit_coordinates(store, slots, settings, effort, draws))
            for_rows = codec.coordinates.for_rows
            with progress_bar("building the index") as progress:
                found = build.cluster(
                    store, slots, for_rows, codec.rotation, effort, draws, progress
                )
                owners = found.layout.owners % len(found.centres.points)
                owners = owners.repeat_interleave(BLOCK)
                coded = codec._in_pieces(store, found.slots, found.centres.points, owners, progress)
        inverted = lists.inverted_lists(
            found.centres, found.layout, found.homes, *_lengths_and_keys(coded, store)
        )
        if store.metric.is_inner_product:
            inverted = lists.with_outliers(inverted)
        table = codec._table(coded, found.slots)._replace(lists=inverted)
        codec = replace(
            codec, tail_share=usual_tail_share(table), offset_ratio=_offset_ratio(inverted)
        )
        table = table if quick else signs.for_its_device(table, store.metric)
        return Segment(codec, table, store.used, found.held_out)

    @classmethod
    def at_full_width(
        cls, store: Store, slots: Tensor | range, seed: int, fitted: Any = None
    ) -> Codec:
        peak, metric = store.extent.peak, store.metric
        rotation = fitted and fitted.rotation
        if rotation is None or preconditioner.is_outgrown(rotation, peak, metric):
            sampled = slots[:: len(slots) // _CENTRING_SAMPLE + 1]
            sample = store.take(
                slice(sampled.start, sampled.stop, sampled.step)
                if isinstance(sampled, range)
                else sampled
            )
            rotation = preconditioner.fit_rotation(sample, peak, metric, seed)
        return Int8Codec(Coordinates.of(rotation, metric), rotation)

    def _quantised(
        self,
        store: Store,
        rows: Tensor,
        slots: Tensor,
        centres: Tensor | None = None,
        owners: Tensor | None = None,
    ) -> Codes:
        map = self.coordinates.for_rows
        # An inner product has no other allowance for what float32 and whitening round.
        inflation = kernels.rounding(map.width) + 2.0**-10 if store.metric.is_inner_product else 0.0
        turned = kernels.precondition(rows, map)
        coded = kernels.quantise(turned, slots, centres=centres, owners=owners, inflation=inflation)
        if store.metric.normalises and store.extent.has_zero_row:
            # A zero row sits at the centre of the sphere, but is as far as an orthogonal one.
            zero = pad(~rows.any(1).bool(), (0, len(slots) - len(rows))).view(-1, BLOCK)
            coded.stats[:, 0].hypot_((zero * (map.scale * math.sqrt(self.sketch_share))).float())
        return coded

    def _in_pieces(
        self,
        store: Store,
        slots: Tensor,
        centres: Tensor | None = None,
        owners: Tensor | None = None,
        progress: Progress | None = None,
    ) -> Codes:
        """The codes of `slots`, which fill whole blocks."""
        map = self.coordinates.for_rows
        blocks = len(slots) // BLOCK
        codes = allocate((blocks, map.width // 4, BLOCK, 4), torch.uint8, store.device)
        stats = allocate((blocks, 3, BLOCK), float32, store.device)
        centre_dots = stats.new_empty((blocks, BLOCK))
        # The CPU takes 2 MB at a time, because the heap may keep such temporaries after they are freed.
        for batch in kernels.batches(blocks, (16 if slots.is_cpu else 1) * BLOCK * len(map.origin)):
            batch_slots = slots.view(-1, BLOCK)[batch].flatten()
            batch_owners = None if owners is None else owners.view(-1, BLOCK)[batch].flatten()
            coded = self._quantised(
                store, store.take(batch_slots.clamp(min=0)), batch_slots, centres, batch_owners
            )
            codes[batch], stats[batch] = coded.codes, coded.stats
            centre_dots[batch] = coded.centre_dots.view(-1, BLOCK)
            if progress is not None:
                progress.update(len(batch_slots))
        return Codes(codes, stats, centre_dots.flatten())

    def _table(self, coded: Codes, slots: Tensor) -> Table:
        return Table("int8", slots=slots, **coded._asdict(), **self.coordinates._asdict())

    def encode(self, store: Store, slots: Tensor | range) -> Table:
        padded = lists.in_whole_blocks(slots, BLOCK, store.device)
        is_range = isinstance(slots, range)
        if len(slots) * store.dim > (_MOST_IN_PLACE if is_range else _MOST_GATHERED):
            return self._table(self._in_pieces(store, padded), padded)
        rows = store.take(
            slice(slots.start, slots.stop) if isinstance(slots, range) else slots.clamp(min=0)
        )
        return self._table(self._quantised(store, rows, padded), padded)

    def accepts(self, store: Store) -> bool:
        return not preconditioner.is_outgrown(self.rotation, store.extent.peak, store.metric)

    def share_to_copy(self, store: Store, lists: int) -> float:
        return build.share_to_copy(store.live, store.dim, self.coordinates.for_rows, lists)

    @property
    def _is_whitened(self) -> bool:
        """Whitening would let noise decide the lists, so those are found among the rows as they are."""
        return self.coordinates.for_rows.basis is not self.coordinates.for_queries.basis

    def points(self, store: Store, slots: Tensor) -> Tensor:
        quick = self.coordinates.for_rows._replace(precise=False)
        map = preconditioner.unrotated(self.rotation) if self._is_whitened else quick
        return kernels.precondition(store.take(slots), map)

    def centre_points(self, centres: Centres) -> Tensor:
        # The queries' basis is the transposed inverse of the whitening.
        inverse = self.coordinates.for_queries.basis
        if inverse is None or not self._is_whitened:
            return centres.points
        return centres.points @ as_matrix(inverse).T

    def centres_with(self, kept: Tensor, added: Tensor) -> Centres:
        basis = self.coordinates.for_rows.basis
        if basis is not None and self._is_whitened:
            added = added @ as_matrix(basis)
        return as_centres(torch.cat([kept, added]))

    def entries(self, store: Store, slots: Tensor, centres: Centres, lists: Tensor) -> Entries:
        coded = self._in_pieces(store, slots, centres.points, lists)
        table = self._table(coded, slots)
        if signs.suit(table) and slots.is_cpu:
            table = signs.with_signs(table, centres.points, lists.view(-1, BLOCK), store.metric)
        return Entries(table, *map(torch.flatten, _lengths_and_keys(coded, store)))

    def erased(self, table: Table) -> Table:
        assert table.stats is not None and table.centre_dots is not None
        gone = (table.slots < 0).view(-1, 1, BLOCK)
        stats = table.stats.masked_fill(gone, 0)
        stats[:, :1].masked_fill_(gone, torch.inf)
        centre_dots = table.centre_dots.masked_fill(table.slots < 0, 0)
        if table.signs is not None and table.sign_terms is not None:
            terms = table.sign_terms.masked_fill(gone, 0)
            terms[:, :1].masked_fill_(gone, torch.inf)
            table = table._replace(signs=table.signs.masked_fill(gone, 0), sign_terms=terms)
        codes = table.codes.masked_fill(gone[..., None], ZERO)
        return table._replace(codes=codes, stats=stats, centre_dots=centre_dots)

    def export(self, table: Table) -> tuple[dict[str, Tensor | None], dict[str, Any]]:
        for_rows, for_queries, for_estimates = self.coordinates
        tensors = {
            "codes": table.codes,
            "stats": table.stats,
            "centre_dots": table.centre_dots,
            "signs": table.signs,
            "sign_terms": table.sign_terms,
            "centres": table.lists and table.lists.centres.points,
            "origin": for_rows.origin,
            "basis": for_rows.basis,
            "query_basis": None if for_queries.basis is for_rows.basis else for_queries.basis,
        }
        facts = {
            "scale": for_rows.scale,
            "cosine": for_estimates.tail,
            "tail_noise": self.tail_noise,
            "tail_share": self.tail_share,
        }
        return tensors, facts

    @classmethod
    def restore(cls, saved: Contents, store: Store, settings: Settings) -> tuple[Codec, Table]:
        metric = store.metric
        rotation = preconditioner.restored_rotation(saved, store.dim, metric, settings.seed)
        points = saved.tensor("centres", float32, None, None)
        width, padded = points.shape[1], rotation.width
        saved.require(len(points) and 0 < width <= padded and width % BLOCK == 0, "centres")
        for_rows = rotation._replace(width=width)
        coordinates = Coordinates.of(for_rows, metric)
        if saved.has("basis"):
            shape = (width // BLOCK, padded, BLOCK)
            basis = saved.tensor("basis", float32, *shape)
            for_rows = for_rows._replace(signs=None, basis=basis, precise=True)
            if metric.is_inner_product:
                query_basis = saved.tensor("query_basis", float32, *shape)
                coordinates = Coordinates.of(for_rows, metric, query_basis=query_basis)
            else:
                cosine = saved.real("cosine", 0.01, 1)
                coordinates = Coordinates.of(for_rows._replace(tail=1.0), metric, cosine)
        codes = saved.tensor("codes", torch.uint8, None, width // 4, BLOCK, 4)
        slots = saved.indices("slots", len(codes) * BLOCK, -1, saved.count("covered"))
        stats = saved.tensor("stats", float32, len(codes), 3, BLOCK, finite=False)
        sound = ((stats >= 0) & (stats < math.inf)).all(1).flatten()
        saved.require(sound.where(slots >= 0, stats[:, 0].flatten() == math.inf).all(), "stats")
        inverted = lists.restored(saved, as_centres(points), slots, BLOCK)
        if metric.is_inner_product:  # Files from before version 2 of the stopping rule lack this.
            inverted = lists.with_outliers(inverted)
        codec = cls(coordinates, rotation, saved.real("tail_noise"))
        coded = Codes(codes, stats, saved.tensor("centre_dots", float32, len(slots)))
        table = codec._table(coded, slots)._replace(lists=inverted)
        if saved.has("signs"):
            table = table._replace(
                signs=saved.tensor("signs", torch.uint8, len(codes), width // 8, BLOCK),
                sign_terms=saved.tensor("sign_terms", float32, len(codes), 2, BLOCK, finite=False),
            )
        table = signs.for_its_device(table, metric)
        share = saved.real("tail_share") if "tail_share" in saved.facts else usual_tail_share(table)
        return replace(codec, tail_share=share, offset_ratio=_offset_ratio(inverted)), table
