"""A `View` to and from the tensors and facts of the current format. Each codec saves its own part."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, float32, uint8

from fjlt_kernels import RULE_VERSION, batches
from fjlt_torch._convert.extent import Extent
from fjlt_torch._format.contents import Contents
from fjlt_torch._index import maintenance
from fjlt_torch._index.calibration import audit
from fjlt_torch._index.calibration.model import CURVES, MISS_RATES, RANKS, Drift, RecallModel
from fjlt_torch._index.ivf.codecs import codec_for
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows import peak
from fjlt_torch._index.rows.attributes import Attributes
from fjlt_torch._index.rows.lookup import ascends
from fjlt_torch._index.rows.store import Store, WideRows
from fjlt_torch._index.rows.strings import Strings
from fjlt_torch._index.search.view import Cache, View, Wear

Exported = tuple[dict[str, Tensor], dict[str, Any]]  # tensors, and the facts of the header
_MOST_LOG = 100  # of a reach, in a file that is sound
_MOST_FLOAT32 = 3.4e38


def _export_rows(store: Store) -> Exported:
    vectors, ids = store.live_rows()
    extent = store.extent
    if store.packing is None and not store.metric.is_binary:
        extent = extent._replace(peak=Extent.of(vectors).peak)  # It may have been a removed row's.
    tensors = {"vectors": vectors, "ids": ids}
    facts = {
        "next_id": store.next_id,
        "rounding": store.rounding,
        "merged_error": store.merged_error,
    }
    facts |= {"peak": extent.peak, "least": min(extent.least, _MOST_FLOAT32)}
    keys, attributes = store.live_labels()
    if keys is not None:
        tensors |= keys.export("keys")
    parts: list[Any] = [store.packing, attributes]
    for part in filter(None, parts):
        more_tensors, more_facts = part.export()
        tensors |= more_tensors
        facts |= more_facts
    if (wide := store.live_wide_rows()) is not None:
        tensors |= {
            f"wide.{name}": part for name, part in wide._asdict().items() if part is not None
        }
    return tensors, facts


def _export_lists(main: Segment, model: RecallModel, wear: Wear) -> Exported:
    parts, facts = main.codec.export(main.table)
    parts |= {name: getattr(main.lists, name) for name in main.lists._fields if name != "centres"}
    parts |= {"slots": main.table.slots, "held_out": main.held_out}
    parts |= {"curves": torch.from_numpy(model.curves)}
    facts |= {"covered": main.end, "fitted": wear.fitted, "removed": -wear.dead}
    facts |= {"changed": wear.changed, "unbalanced": wear.unbalanced, "rule": RULE_VERSION}
    facts |= {
        "shortfalls": dict(zip(map(str, audit.RANKS), model.shortfalls, strict=True)),
        "cost": model.cost,
        "drift": model.drift._asdict(),
    }
    return {f"ivf.{name}": part for name, part in parts.items() if part is not None}, {"ivf": facts}


def export(view: View) -> Exported:
    if view.file is not None:
        view.file.verify()  # Or else damage to the file would get a checksum of its own.
    view = maintenance.for_export(view)
    tensors, facts = _export_rows(view.store)
    facts |= {"seed": view.seed, "calibrates": view.settings.calibrates}
    if view.sample is not None:
        tensors["sample"] = view.sample
    if view.main is not None and view.calibration is not None:
        more_tensors, more_facts = _export_lists(view.main, view.calibration, view.wear)
        tensors |= more_tensors
        facts |= more_facts
    return tensors, facts


def _extent(saved: Contents, vectors: Tensor) -> Extent:
    """What an old format did not record is None, and is measured."""
    known = {
        name: saved.real(name) for name in Extent._fields if saved.facts.get(name, 0) is not None
    }
    return (
        Extent(**known)
        if len(known) == len(Extent._fields)
        else Extent.of(vectors)._replace(**known)
    )


def _restore_rows(
    saved: Contents, blank: Store, dtypes: tuple[torch.dtype, ...], seed: int
) -> Store:
    vectors = saved.tensor("vectors", dtypes, None, blank.vectors.shape[1])
    ids = saved.tensor("ids", torch.int64, len(vectors))
    packing = blank.packing and blank.packing.restored(saved, vectors, seed)
    store = Store.of(
        vectors, ids, saved.count("next_id"), blank.metric, _extent(saved, vectors), packing
    )
    for run in store.runs:
        ordered = ids if isinstance(run.slots, range) else ids[run.slots]
        saved.require(
            ordered[0] >= 0 and int(ordered[-1]) < store.next_id and ascends(ordered), "ids"
        )
    rounding = saved.fact("rounding", str)
    may_round = torch.float32 in dtypes and rounding in ("none", "harmless")
    saved.require(may_round or rounding == "chosen", "rounding")
    store = store._replace(rounding=rounding, merged_error=saved.real("merged_error", most=1e300))
    if saved.has("keys.ends"):
        store = store._replace(keys=Strings.restored(saved, "keys", len(ids)))
    if "attributes" in saved.facts:
        store = store._replace(attributes=Attributes.restored(saved, len(ids)))
    if saved.has("wide.rows"):
        saved.require(may_round, "rounding")
        origin = (
            saved.tensor("wide.origin", torch.float64, store.dim)
            if saved.has("wide.origin")
            else None
        )
        store = store._replace(
            wide=WideRows(saved.tensor("wide.rows", torch.float64, *vectors.shape), origin)
        )
    return store


def _model(saved: Contents) -> RecallModel:
    curves = saved.tensor("curves", float32, len(RANKS), CURVES, len(MISS_RATES))
    saved.require(curves.abs().max() < 500, "curves")
    drift, shortfalls = saved.part("drift"), saved.part("shortfalls")
    return RecallModel(
        curves=curves.cpu().numpy().copy(),
        shortfalls=tuple(shortfalls.real(str(rank), -_MOST_LOG, _MOST_LOG) for rank in audit.RANKS),
        cost=saved.real("cost", 1),
        drift=Drift(
            recent=drift.real("recent", -_MOST_LOG, _MOST_LOG),
            worst=drift.real("worst", 0, _MOST_LOG),
            cost=drift.real("cost"),
        ),
    )


def _with_lists(view: View, saved: Contents) -> View:
    store = view.store
    covered = saved.count("covered", store.used)
    held_out = saved.indices("held_out", None, 0, covered)
    codec, table = codec_for(store).restore(saved, store, view.settings)
    slots = table.own_slots()
    listed = torch.zeros(covered + 1, dtype=torch.bool, device=slots.device)
    for batch in batches(len(slots), 8):
        listed[slots[batch]] = True  # Padding goes to the last place.
    saved.require(listed[:-1].all() and (slots >= 0).count_nonzero() == covered, "slots")
    wear = Wear(
        fitted=saved.count("fitted", 2**31),
        dead=-saved.count("removed"),
        changed=saved.count("changed"),
        unbalanced=saved.count("unbalanced"),
    )
    with_lists = view._replace(main=Segment(codec, table, covered, held_out), wear=wear)
    if saved.count("rule") == RULE_VERSION:
        return with_lists._replace(calibration=_model(saved))
    # With no held-out rows, there is nothing to calibrate on.
    return maintenance.recalibrated(with_lists) if len(held_out) else view


def restore(saved: Contents, like: View, dtypes: tuple[torch.dtype, ...]) -> View:
    """For an index with the settings of `like`, whose vectors may have these dtypes. It takes ownership of
    the tensors, which are on one device."""
    settings = like.settings._replace(
        seed=saved.count("seed", 2**63 - 1), calibrates=saved.fact("calibrates", bool)
    )
    store = _restore_rows(saved, like.store, dtypes, settings.seed)
    view = View(store, settings, cache=Cache())
    if saved.has("sample"):
        sample = saved.tensor(
            "sample", uint8 if store.metric.is_binary else float32, None, store.dim
        )
        saved.require(len(sample), "sample")
        view = view._replace(sample=sample)
    if "ivf" in saved.facts:
        view = _with_lists(view, saved.part("ivf"))
    if store.packing is None and maintenance.has_lost_its_peak(
        view
    ):  # An old file may have a removed row's.
        return maintenance.without_lists(view)._replace(store=peak.remeasured(store))
    return view
