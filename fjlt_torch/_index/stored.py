"""An `Index`'s forest to and from its stored form."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from fjlt_torch._index.bits import BitSegment
from fjlt_torch._index.dense import DenseSegment
from fjlt_torch._index.forest import Forest
from fjlt_torch._index.saving import Contents
from fjlt_torch._index.segment import Effort, Segment
from fjlt_torch._index.store import Store


def export(forest: Forest) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {} if forest.sample is None else {"sample": forest.sample}
    segments = []
    for i, segment in enumerate(forest.segments):
        parts, facts = segment.export()
        parts["held_out"] = segment.held_out
        tensors |= {f"segment{i}.{name}": tensor for name, tensor in parts.items()}
        segments.append(facts)
    efforts = [
        {"backend": name, "k": k, "recall": recall, **effort._asdict()}
        for (name, k, recall), effort in forest.efforts.copy().items()
        if effort is not None and effort.budget < math.inf
    ]
    counts = {"covered": forest.count, "fitted": forest.fitted, "changed": forest.changed}
    return tensors, {"segments": segments, "efforts": efforts, **counts}


def restore(saved: Contents, store: Store, metric: str, sketch_dim: int | None) -> Forest:
    width, covered = store.vectors.shape[1], saved.count("covered", store.count)
    segments: list[Segment] = []
    for i, facts in enumerate(saved.fact("segments", list)):
        part = saved.part(f"segment{i}", facts)
        held_out = part.tensor("held_out", torch.int32, None)
        part.require(((held_out >= 0) & (held_out < covered)).all(), "held_out")
        if metric == "hamming":
            segments.append(BitSegment.restore(part, held_out, width))
        else:
            segments.append(
                DenseSegment.restore(part, held_out, covered, width, metric, sketch_dim)
            )
    slots = torch.cat([store.live_slots()[:0], *(segment.slots for segment in segments)])
    saved.require(((slots >= -1) & (slots < covered)).all(), "slots")
    saved.require((torch.bincount(slots + 1, minlength=covered + 1)[1:] == 1).all(), "slots")

    sample = None
    if "sample" in saved.tensors:
        sample = saved.tensor(
            "sample", torch.uint8 if metric == "hamming" else torch.float32, None, width
        )
    forest = Forest(
        tuple(segments), covered, covered, saved.count("fitted"), saved.count("changed"), sample
    )
    for facts in saved.fact("efforts", list):
        part = saved.part("efforts", facts)
        key = part.fact("backend", str), part.count("k"), part.positive("recall")
        effort = Effort(
            part.positive("budget"), part.positive("sigmas"), part.count("keep", forest.fitted)
        )
        part.require(effort.keep >= key[1] and effort.budget >= 1, "keep")
        forest.efforts[key] = effort
    return forest
