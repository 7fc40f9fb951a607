"""An `Index`'s segments to and from their stored form."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, float32, uint8

from fjlt_kernels import BLOCK, CODE_BLOCK, FEATURES, Centres, InvertedLists, Table, batches
from fjlt_torch._index.compact.centres import router_with
from fjlt_torch._index.compact.table import packed_ivf
from fjlt_torch._index.ivf import preconditioner
from fjlt_torch._index.ivf.build import IVF, Settings
from fjlt_torch._index.ivf.kmeans import as_centres
from fjlt_torch._index.ivf.lists import in_code_blocks, list_totals
from fjlt_torch._index.ivf.pca import usual_tail_share
from fjlt_torch._index.ivf.preconditioner import Coordinates
from fjlt_torch._index.ivf.segments import Segments
from fjlt_torch._index.recall.model import CURVES, MISS_RATES, RANKS, RecallModel
from fjlt_torch._index.storage.contents import Contents
from fjlt_torch._index.storage.store import Store


def export(segments: Segments) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {} if segments.sample is None else {"sample": segments.sample}
    main = segments.main
    model = segments.model
    if main is None or model is None:
        return tensors, {}
    table = main.table
    lists = main.table.lists
    assert lists is not None
    facts: dict[str, Any] = {
        "covered": segments.covered,
        "fitted": segments.fitted,
        "removed": -segments.dead,
    }
    parts = {name: getattr(table, name) for name in ("codes", "slots", "stats", "centre_dots")}
    parts |= {
        name: getattr(lists, name) for name in ("offsets", "homes", "sizes", "radii", "spreads")
    }
    parts |= {
        "centres": lists.centres.points if table.codes.numel() else None,
        "held_out": main.held_out,
        "rules": model.rules,
        "curves": torch.from_numpy(model.curves),
    }
    if not table.codes.numel():  # The rows are packed, and the codebook has the centres.
        del parts["codes"]
    if main.coordinates is not None:
        for_rows, for_queries, for_estimates = main.coordinates
        parts |= {"origin": for_rows.origin, "basis": for_rows.basis}
        parts["query_basis"] = None if for_queries.basis is for_rows.basis else for_queries.basis
        facts |= {
            "scale": for_rows.scale,
            "cosine": for_estimates.tail,
            "tail_noise": main.tail_noise,
        }
    return tensors | {f"ivf.{name}": part for name, part in parts.items() if part is not None}, {
        "ivf": facts
    }


def _lists(saved: Contents, centres: Centres, slots: Tensor, block: int) -> InvertedLists:
    count = len(centres.points)
    offsets = saved.tensor("offsets", torch.int32, 2 * count + 1)
    rises = offsets[0] == 0 and (offsets.long().diff() >= 0).all()
    saved.require(
        rises and int(offsets[-1]) * block == len(slots) and offsets[count] > 0, "offsets"
    )
    lists = InvertedLists(
        centres=centres,
        offsets=offsets,
        homes=saved.indices("homes", len(slots) - int(offsets[count]) * block, 0, count),
        sizes=saved.indices("sizes", count, 0, len(slots) + 1),
        radii=saved.tensor("radii", float32, count),
        spreads=saved.tensor("spreads", float32, count),
    )
    held = list_totals((slots >= 0).view(-1, block), offsets[: count + 1])
    saved.require((lists.sizes >= held).all(), "sizes")
    saved.require((lists.radii >= 0).all() and (lists.spreads >= 0).all(), "radii")
    return lists


def _bits(saved: Contents, width: int, covered: int, held_out: Tensor) -> IVF:
    points = saved.tensor("centres", uint8, None, width)
    codes = saved.tensor("codes", uint8, None, width, CODE_BLOCK)
    slots = saved.indices("slots", len(codes) * CODE_BLOCK, -1, covered)
    centres = Centres(points=points, codes=in_code_blocks(points), stats=None)
    return IVF(
        table=Table(codes=codes, slots=slots, lists=_lists(saved, centres, slots, CODE_BLOCK)),
        held_out=held_out,
    )


def _real(saved: Contents, dim: int, covered: int, held_out: Tensor, settings: Settings) -> IVF:
    metric = settings.metric
    origin = saved.tensor("origin", float32, BLOCK * math.ceil(dim / BLOCK))
    rotation = preconditioner.rotation_around(
        origin, saved.real("scale", 2.0**-110), metric, settings.seed
    )
    points = saved.tensor("centres", float32, None, None)
    width = points.shape[1]
    saved.require(len(points) and 0 < width <= len(origin) and width % BLOCK == 0, "centres")
    for_rows = rotation._replace(width=width)
    coordinates = Coordinates.of(for_rows, metric)
    if saved.has("basis"):
        shape = (width // BLOCK, len(origin), BLOCK)
        for_rows = for_rows._replace(
            signs=None, basis=saved.tensor("basis", float32, *shape), precise=True
        )
        if metric == "ip":
            coordinates = Coordinates.of(
                for_rows, metric, query_basis=saved.tensor("query_basis", float32, *shape)
            )
        else:
            coordinates = Coordinates.of(
                for_rows._replace(tail=1.0), metric, saved.real("cosine", 0.01, 1)
            )
    codes = saved.tensor("codes", uint8, None, width // 4, BLOCK, 4)
    slots = saved.indices("slots", len(codes) * BLOCK, -1, covered)
    stats = saved.tensor("stats", float32, len(codes), 3, BLOCK, finite=False)
    sound = ((stats >= 0) & (stats < math.inf)).all(1).flatten()
    saved.require(sound.where(slots >= 0, stats[:, 0].flatten() == math.inf).all(), "stats")
    table = Table(
        codes=codes,
        slots=slots,
        stats=stats,
        centre_dots=saved.tensor("centre_dots", float32, len(slots)),
        for_rows=coordinates.for_rows,
        for_queries=coordinates.for_queries,
        lists=_lists(saved, as_centres(points), slots, BLOCK),
    )
    return IVF(
        table=table,
        held_out=held_out,
        coordinates=coordinates,
        rotation=rotation,
        tail_noise=saved.real("tail_noise"),
        tail_share=usual_tail_share(table),
    )


def _packed(saved: Contents, store: Store, covered: int, held_out: Tensor, metric: str) -> IVF:
    assert store.packing is not None
    origin = saved.tensor("origin", float32, BLOCK * math.ceil(store.dim / BLOCK))
    rotation = preconditioner.rotation_around(origin, saved.real("scale", 2.0**-110), "l2", 0)
    centres = store.packing.codebook.centres
    count = len(saved.tensor("sizes", torch.int32, None))
    saved.require(0 < count <= len(centres), "sizes")
    router = router_with(centres[:count], preconditioner.unrotated(rotation))
    slots = saved.indices("slots", None, -1, covered)
    lists = _lists(saved, router.centres, slots, BLOCK)
    saved.require(not len(lists.homes), "homes")
    return packed_ivf(slots, lists, router.map, metric, held_out)


def _model(saved: Contents) -> RecallModel:
    curves = saved.tensor("curves", float32, len(RANKS), CURVES, len(MISS_RATES))
    saved.require(curves.abs().max() < 500, "curves")
    rules = saved.tensor("rules", float32, len(RANKS), 5 + FEATURES, FEATURES)
    return RecallModel(rules=rules, curves=curves.cpu().numpy().copy())


def restore(saved: Contents, store: Store, settings: Settings) -> Segments:
    """The tables of formats 1 and 2 have no rule for recall, so those are built again from the rows."""
    width = store.dim
    bits = settings.metric == "hamming"
    sample = (
        saved.tensor("sample", uint8 if bits else float32, None, width)
        if saved.has("sample")
        else None
    )
    saved.require(sample is None or len(sample), "sample")
    if saved.format < 3 or "ivf" not in saved.facts:
        return Segments(sample=sample)
    saved = saved.part("ivf")
    covered = saved.count("covered", store.used)
    held_out = saved.indices("held_out", None, 0, covered)
    if store.packing is not None:
        main = _packed(saved, store, covered, held_out, settings.metric)
    elif bits:
        main = _bits(saved, width, covered, held_out)
    else:
        main = _real(saved, width, covered, held_out, settings)
    assert main.table.lists is not None
    own = main.table.slots[: len(main.table.slots) - len(main.table.lists.homes)]
    listed = torch.zeros(covered + 1, dtype=torch.bool, device=own.device)
    for batch in batches(len(own), 8):
        listed[own[batch]] = True  # Padding goes to the last place.
    saved.require(listed[:-1].all() and (own >= 0).count_nonzero() == covered, "slots")
    return Segments(
        main=main,
        model=_model(saved),
        covered=covered,
        fitted=saved.count("fitted", 2**31),
        dead=-saved.count("removed"),
        sample=sample,
    )
