"""The queries that an index calibrates on. All are made from its own rows, and most are unlike them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from fjlt_kernels import batches, to_device, widest
from fjlt_torch._convert.inputs import pack_bits, unpack_bits
from fjlt_torch._index.ivf.lists import lists_of_slots
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._random import Draws

ORDINARY = 2560  # queries that are rows
EACH = 256  # queries of each other kind
_OUTLYING = 2  # times the usual distance to a centre, which one smooth cloud does not reach
_FEWEST_OUTLIERS = 8  # With fewer, one miss would decide the calibration.


class Kind(NamedTuple):
    queries: Tensor
    own_ids: Tensor | None = None  # where each query is a row, which it must not find
    eligible: Tensor | None = None  # by slot
    is_large: bool = False  # whether it is a large sample of the queries that matter most


class QuerySampler:
    """Draws the kinds. Bits are treated as ±1, and cosine rows as unit vectors."""

    def __init__(self, store: Store, main: Segment, draws: Draws) -> None:
        self.store = store
        self.main = main
        self.metric = store.metric
        self.draws = draws
        self.homes, self.seconds = lists_of_slots(main.table, len(store.ids))
        assert main.held_out is not None
        self.held_out = self._distinct(main.held_out[store.expiry[main.held_out] > store.version])
        sample = self._real(self.held_out[:255])
        self.centre = sample.sort(0).values[len(sample) // 2] * (not self.metric.is_binary)
        # In float64, since the squares of large rows overflow.
        lengths = (sample - self.centre).cpu().double().square().mean(1).sqrt()
        self.spread = float(lengths.sort().values[len(lengths) // 2])

    def _marked(self, test: Callable[[Tensor], Tensor]) -> Tensor:
        """The live slots that pass a test, which is given a few at a time."""
        every = range(self.store.used)
        parts = (every[batch] for batch in batches(len(every), 32))
        return self.store.alive() & torch.cat(
            [test(torch.arange(p.start, p.stop, device=self.store.device)) for p in parts]
        )

    def _distinct(self, slots: Tensor) -> Tensor:
        """One slot for each different row: many copies of one would hide how hard the others are."""
        weights = to_device(
            self.draws.normal(self.store.dim).to(widest(self.store.device)), self.store.device
        )
        parts = (
            self.store.take(slots[batch]) * weights
            for batch in batches(len(slots), 8 * len(weights))
        )
        ordered, order = torch.cat([part.sum(1) for part in parts]).sort(stable=True)
        return slots[order[pad(ordered.diff() != 0, (1, 0), value=True)].sort().values]

    def _put(self, drawn: Tensor) -> Tensor:
        return to_device(drawn.float(), self.store.device)

    def _real(self, slots: Tensor) -> Tensor:
        rows = self.store.take(slots)
        if self.metric.is_binary:
            return 2.0 * unpack_bits(rows).float() - 1
        rows = rows.float()
        if self.metric.normalises:
            return normalize(rows / rows.abs().amax(1, keepdim=True).clamp(min=1e-38), dim=1)
        return rows

    def _rows(self) -> Tensor:
        picks = to_device(self.draws.integers(len(self.held_out), EACH), self.store.device)
        return self._real(self.held_out[picks]) - self.centre

    def _noise(self) -> Tensor:
        return self._put(self.draws.normal(EACH, len(self.centre)) * self.spread)

    def _new_topics(self) -> Tensor:
        """Points with the rows' covariance and lengths, but near none of them."""
        rows = self._rows().to(widest(self.store.device))
        directions = to_device(
            self.draws.normal(EACH, EACH).to(rows.dtype), rows.device
        ) @ normalize(rows, dim=1, eps=1e-37)
        return (normalize(directions, dim=1) * rows.norm(dim=1, keepdim=True)).float()

    def _between(self, low: float, high: float) -> Tensor:
        return self._put(low * (math.log(high / low) * self.draws.uniform(EACH, 1)).exp())

    def _made(self, centred: Tensor) -> Kind:
        if self.metric.is_binary:
            return Kind(pack_bits(centred + 0.2 * self._noise() > 0))
        # An inner product has an origin of its own, so there half are taken around that.
        around = (
            self.centre * (self._between(0.5, 2) > 1)
            if self.metric.is_inner_product
            else self.centre
        )
        return Kind((centred + around).nan_to_num())

    def _own(self, slots: Tensor, eligible: Tensor | None = None) -> Kind:
        queries = self.metric.as_queries(self.store.take(slots))
        return Kind(queries, self.store.ids[slots], eligible)

    def _one_side(self) -> Tensor:
        """The slots of the lists on one side of a random plane."""
        points = self.main.lists.centres.points
        points = unpack_bits(points).float() if self.metric.is_binary else points
        points = normalize(points - points.mean(0), dim=1)
        along = (points * (points[0] - points[-1])).sum(1)
        side = along >= along.sort().values[len(along) // 2]
        return self._marked(lambda slots: side[self.homes[slots]])

    def _outermost(self) -> Tensor:
        """The slots of the live rows that are unusually far from their centres, in the table's terms."""
        table = self.main.table
        assert table.stats is not None
        slots = table.own_slots()
        is_live = (slots >= 0) & (self.store.expiry[slots] > self.store.version)
        norms = table.stats[:, 0].flatten()[: len(slots)].where(is_live, -1)
        furthest, places = norms.topk(min(EACH // 2, len(norms)))
        spreads = self.main.lists.spreads
        usual = spreads.sort().values[len(spreads) // 2].sqrt()
        return slots[places[furthest > _OUTLYING * usual]]

    def ordinary(self) -> Kind:
        return self._own(self.held_out[:ORDINARY])._replace(is_large=True)

    def near_copies(self) -> Kind:
        return self._made(self._rows() + self._noise() * self._between(0.01, 0.3))

    def others(self) -> Iterator[Kind]:
        yield self._made((self._rows() + self._rows()) / 2)
        yield self._made((self._rows() + self._rows() + self._rows()) / 3)
        yield self._made(self._rows() + self._noise() * self._between(0.3, 3))
        yield self._made(self._noise() * self._between(0.1, 10))
        blend = sum(self._rows() * self._put(self.draws.normal(EACH, 1)) for _ in range(9))
        yield self._made(blend * self._between(0.1, 2))
        yield self._made(self._rows() * self._between(1.5, 10))
        yield self._made(self._rows() * self._between(0.1, 0.7))
        yield self._made(self._new_topics())
        # The rows of a small group on other axes stand out from their centres.
        has_norms = self.main.table.codec == "int8"
        if has_norms and len(outliers := self._outermost()) >= _FEWEST_OUTLIERS:
            yield self._own(outliers)
        # Filters: a thin one, and one that takes the queries' whole neighbourhood away.
        thin = self._marked(lambda slots: slots * 2654435761 % 2**32 < 2**32 // 10)
        yield self._own(self.held_out[-EACH:], thin)
        side = self._one_side()
        outside = self.held_out[~side[self.held_out]][:EACH]
        if len(outside):
            yield self._own(outside, side)
