"""The segments of an `Index`, and how they keep up with its store.

The first segment holds most rows and is the only one searched approximately. Rows added since go
into smaller segments with cells of their own, which are searched through. So new rows cost no
recall, however unlike the old they are. All are refitted as one once a tenth has changed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fjlt_kernels._staged import nearest_by_id
from fjlt_torch._index.segment import Effort, Found, Segment
from fjlt_torch._index.store import Store

_REFIT_SHARE = 0.1


@dataclass(frozen=True)
class Forest:
    segments: tuple[Segment, ...] = ()
    count: int = 0  # the store's count and live that the segments reflect
    live: int = 0
    fitted: int = 0  # rows when the first segment was fitted
    changed: int = 0  # rows added or removed since
    sample: Tensor | None = None  # queries given to `calibrate`
    # By (backend, k, recall). Later versions share this dictionary until the next refit.
    efforts: dict[tuple[str, int, float], Effort | None] = field(default_factory=dict)

    def reflects(self, store: Store) -> bool:
        return self.count == store.count and self.live == store.live

    def cleared(self) -> Forest:
        return Forest(sample=self.sample)

    def updated(self, store: Store, fit: Callable[[Tensor], Segment]) -> Forest:
        fresh = store.live_slots(self.count)
        removed = self.live + len(fresh) - store.live
        changed = self.changed + len(fresh) + removed
        if changed > _REFIT_SHARE * self.fitted or not self.segments:
            whole = (fit(store.live_slots()),) if store.live else ()
            return Forest(whole, store.count, store.live, store.live, 0, self.sample)
        segments = list(self.only(store.alive).segments if removed else self.segments)
        if len(fresh):
            # Merging with any segment not four times as large keeps them few, at O(log n) a row.
            while len(segments) > 1 and len(segments[-1]) <= 4 * len(fresh) + 256:
                fresh = torch.cat([segments.pop().live_slots(), fresh])
            segments.append(fit(fresh))
        return replace(
            self, segments=tuple(segments), count=store.count, live=store.live, changed=changed
        )

    def only(self, kept: Tensor) -> Forest:
        """Without the slots where `kept` is false."""
        slots = torch.arange(len(kept), dtype=torch.int32, device=kept.device).masked_fill_(
            ~kept, -1
        )
        return replace(self, segments=tuple(part.renumbered(slots) for part in self.segments))

    def compacted(self, store: Store) -> Forest:
        """For the slots that the rows have once the removed ones are gone."""
        if store.live == store.count:
            return self
        alive = store.alive[: store.count]
        slots = (alive.cumsum(0) - 1).int().masked_fill_(~alive, -1)
        count = int(alive[: self.count].sum())
        segments = tuple(part.renumbered(slots, erase=True) for part in self.segments)
        return replace(
            self,
            segments=segments,
            count=count,
            live=count,
            changed=self.changed + self.live - count,
        )

    def approximate(self, queries: Tensor, store: Store, k: int, effort: Effort) -> Found:
        found = self.segments[0].approximate(queries, store, k, effort)
        for segment in self.segments[1:]:
            found = _merged(found, segment.thorough(queries, store, k, found[0][:, -1]))
        return found

    def certain(
        self, queries: Tensor, store: Store, k: int, bounds: Tensor | None, eps: float, delta: float
    ) -> Found:
        delta /= len(self.segments)
        found = self.segments[0].certain(queries, store, k, bounds, eps, delta)
        for segment in self.segments[1:]:
            bounds = found[0][:, -1] if bounds is None else torch.minimum(bounds, found[0][:, -1])
            found = _merged(found, segment.certain(queries, store, k, bounds, eps, delta))
        return found


def _merged(a: Found, b: Found) -> Found:
    return nearest_by_id(torch.cat([a[0], b[0]], 1), torch.cat([a[1], b[1]], 1), a[1].shape[1])
