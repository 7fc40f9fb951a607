"""An `Index`'s segments to and from their stored form. Each codec saves its own part."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, float32, uint8

from fjlt_kernels import FEATURES, STOPPING_RULE, batches
from fjlt_torch._index import upkeep
from fjlt_torch._index.common.contents import Contents
from fjlt_torch._index.recall import audit
from fjlt_torch._index.recall.model import CURVES, MISS_RATES, RANKS, Drift, RecallModel
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.segments.codecs import codec_for
from fjlt_torch._index.segments.segment import Segment, Settings
from fjlt_torch._index.upkeep import Segments

_MOST_LOG = 100  # of a number of lists, in a file that is sound


def export(segments: Segments) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {} if segments.sample is None else {"sample": segments.sample}
    main, model = segments.main, segments.model
    if main is None or model is None:
        return tensors, {}
    parts, facts = main.codec.export(main.table)
    parts |= {name: getattr(main.lists, name) for name in main.lists._fields if name != "centres"}
    parts |= {"slots": main.table.slots, "held_out": main.held_out}
    parts |= {"rules": model.rules, "curves": torch.from_numpy(model.curves)}
    facts |= {"covered": main.end, "fitted": segments.fitted, "removed": -segments.dead}
    facts |= {"changed": segments.changed, "unbalanced": segments.unbalanced}
    facts |= {
        "shortfalls": dict(zip(map(str, audit.RANKS), model.shortfalls, strict=True)),
        "cost": model.cost,
        "drift": model.drift._asdict(),
    }
    tensors |= {f"ivf.{name}": part for name, part in parts.items() if part is not None}
    return tensors, {"ivf": facts | {"rule": STOPPING_RULE.version}}


def _model(saved: Contents) -> RecallModel:
    curves = saved.tensor("curves", float32, len(RANKS), CURVES, len(MISS_RATES))
    saved.require(curves.abs().max() < 500, "curves")
    rules = saved.tensor("rules", float32, len(RANKS), 5 + FEATURES, FEATURES)
    drift, shortfalls = saved.part("drift"), saved.part("shortfalls")
    return RecallModel(
        rules=rules,
        curves=curves.cpu().numpy().copy(),
        shortfalls=tuple(shortfalls.real(str(rank), -_MOST_LOG, _MOST_LOG) for rank in audit.RANKS),
        cost=saved.real("cost", 1),
        drift=Drift(
            recent=drift.real("recent", -_MOST_LOG, _MOST_LOG),
            worst=drift.real("worst", 0, _MOST_LOG),
            cost=drift.real("cost"),
        ),
    )


def restore(saved: Contents, store: Store, settings: Settings) -> Segments:
    """The tables of formats 1 and 2 have no rule for recall, so those are built again from the rows."""
    sample = None
    if saved.has("sample"):
        sample = saved.tensor(
            "sample", uint8 if store.metric.is_binary else float32, None, store.dim
        )
        saved.require(len(sample), "sample")
    if saved.format < 3 or "ivf" not in saved.facts:
        return Segments(sample=sample)
    saved = saved.part("ivf")
    covered = saved.count("covered", store.used)
    held_out = saved.indices("held_out", None, 0, covered)
    codec, table = codec_for(store).restore(saved, store, settings)
    own = table.own_slots()
    listed = torch.zeros(covered + 1, dtype=torch.bool, device=own.device)
    for batch in batches(len(own), 8):
        listed[own[batch]] = True  # Padding goes to the last place.
    saved.require(listed[:-1].all() and (own >= 0).count_nonzero() == covered, "slots")
    is_current = "rule" in saved.facts and saved.count("rule") == STOPPING_RULE.version
    segments = Segments(
        main=Segment(codec, table, covered, held_out),
        model=_model(saved) if is_current else None,
        fitted=saved.count("fitted", 2**31),
        dead=-saved.count("removed"),
        changed=saved.count("changed") if saved.format >= 4 else 0,
        unbalanced=saved.count("unbalanced") if saved.format >= 4 else 0,
        sample=sample,
    )
    if is_current:
        return segments
    if not len(held_out):  # There is nothing left to calibrate on.
        return Segments(sample=sample)
    return upkeep.recalibrated(store, segments, settings)
