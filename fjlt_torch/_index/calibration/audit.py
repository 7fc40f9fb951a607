"""Checking a calibration on rows that have just entered the lists.

The rule predicts how far down its order of lists a query's neighbours lie. The calibration notes by how
much that prediction errs on its ordinary queries. If it errs by more on new rows, every search adds the
difference to the log of its n_probe. That margin keeps the recall until a build makes it needless.

Where nearly all of the calibration's neighbours lay in the first lists, its errors say little. So the margin
is also at least what the new rows need in order to reach each recall.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import STOPPING_RULE as RULE
from fjlt_kernels import Neighbours, to_device
from fjlt_torch._index import costs
from fjlt_torch._index.calibration.batches import Batch, solved_rows
from fjlt_torch._index.calibration.model import Drift, RecallModel, is_missable
from fjlt_torch._index.ivf.segment import Segment
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.batch import Report, serve
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.view import Promise, Request

QUERIES = 192  # at most, in one audit
RANKS = (10, 50)
_HARDEST = 0.04  # the share of the neighbours on which the rule is judged
_USUAL = Promise(0.99)
_RECALLS = (0.9, 0.95, 0.99)  # that one audit has enough neighbours to check
_TAIL_RANK = 20


class Finding(NamedTuple):
    # For each rank: the log of the n_probe that the hardest neighbours need, less the rule's prediction.
    shortfalls: tuple[float, ...]
    error: float  # the largest standard error of those
    overrun: float  # the most that a recall needs added to its calibrated offset
    cost: float  # of an ordinary search, for each query, in the units of `costs`


def _overrun(
    features: Tensor, places: Tensor, model: RecallModel, rank: int, rule: Tensor
) -> Tensor:
    needed = places.clamp(min=1).float().log().where(is_missable(places, features), -math.inf)
    fitted = torch.tensor([model.as_calibrated(rank, recall) for recall in _RECALLS], device="cpu")
    slopes, offsets = to_device(fitted.float(), places.device).T[..., None, None]
    gaps = needed - kernels.log_n_probe(rule, features, slopes)[..., None] - offsets
    allowed_misses = [int((1 - recall) * needed.numel()) for recall in _RECALLS]
    largest = gaps.nan_to_num(0, 0).flatten(1).topk(max(allowed_misses) + 1).values
    return torch.stack([largest[row, count] for row, count in enumerate(allowed_misses)]).amax()


def _shortfall(batch: Batch, places: Tensor, model: RecallModel, rank: int) -> Tensor:
    """The mean over the hardest neighbours, its standard deviation from query to query, and the overrun."""
    probes = model.budget(batch.main, rank, _USUAL.recall, is_filtered=False).probes
    assert probes is not None and probes.rule is not None
    features, places = batch.features(rank), places[:, :rank]
    predicted = kernels.log_n_probe(probes.rule, features, probes.slope)
    gaps = (places.clamp(min=1).float().log() - predicted[:, None]).nan_to_num(0, 0, 0)
    hard = gaps.flatten().topk(math.ceil(_HARDEST * gaps.numel())).values[-1]
    per_query = (gaps - hard).clamp(min=0).mean(1) / _HARDEST
    overrun = _overrun(features, places, model, rank, probes.rule)
    return torch.stack([hard + per_query.mean(), per_query.std(correction=0), overrun])


def findings(batch: Batch, places: Tensor, model: RecallModel) -> Finding:
    """`places` are those of the neighbours' lists, in each query's order."""
    shortfalls = torch.stack([_shortfall(batch, places, model, rank) for rank in RANKS])
    queries, excluded = batch.queries[:QUERIES], batch.excluded[:QUERIES, -1:].contiguous()
    report, view = Report.of(queries), batch.view._replace(calibration=model)
    selection = Selection(per_query=kernels.Filter(excluded=excluded))
    serve(view, Request(len(queries), 10, _USUAL, selection), queries, report)
    means = shortfalls[:, 0]
    *shortfall, deviation, overrun, probed, scanned, rescored = torch.cat(
        [means, shortfalls[:, 1:].amax(0), report.work.float().mean(0)]
    ).tolist()
    lists, width = batch.main.lists.centres.points.shape
    cost = costs.of_work(probed, scanned, rescored, lists, width, view.store.dim)
    return Finding(tuple(shortfall), deviation / math.sqrt(len(places)), overrun, cost)


def _tail_noise(batch: Batch, truth: Neighbours) -> float:
    """The usual error of a key to a neighbour, over the query's squared tail, as `pca.py` measures it."""
    store, table = batch.view.store, batch.main.table
    assert table.for_rows is not None and table.for_estimates is not None
    rows = store.take(store.find(truth.ids[:, :_TAIL_RANK]).clamp(min=0).flatten())
    coded_rows = kernels.precondition(rows, table.for_rows._replace(precise=False))
    coded_queries = kernels.precondition(batch.queries, table.for_estimates)
    keys = (
        (coded_rows.view(len(coded_queries), -1, coded_queries.shape[1]) - coded_queries[:, None])
        .square()
        .sum(2)
    )
    true = store.metric.as_lengths(truth.distances[:, :_TAIL_RANK])
    tails = coded_queries[:, -1:] / table.for_estimates.tail
    errors = ((keys - (true * table.for_rows.scale).square()) / tails.square()).nan_to_num(0, 0, 0)
    return float(errors.std(1).sort().values[len(errors) // 2])


def audited(
    store: Store, main: Segment, model: RecallModel, slots: Tensor
) -> tuple[Segment, RecallModel]:
    """The segment and the model, with the margins that these new rows need. No centre has seen them."""
    batch, places, truth = solved_rows(store, main, slots)
    if main.codec.tail_noise and (noise := _tail_noise(batch, truth)) > main.codec.tail_noise:
        main = main._replace(codec=replace(main.codec, tail_noise=noise))  # type: ignore[type-var]
    found, old = findings(batch, places, model), model.drift
    excess = max(now - then for now, then in zip(found.shortfalls, model.shortfalls, strict=True))
    weight = len(slots) / (len(slots) + RULE.audit_memory)
    recent = old.recent + weight * (excess + RULE.audit_caution - old.recent)
    drift = Drift(
        recent=max(recent, found.overrun + RULE.audit_caution),
        worst=max(
            old.worst, excess - RULE.audit_sigmas * max(found.error, 0.5 / len(slots) ** 0.5)
        ),
        cost=old.cost + weight * (found.cost / model.cost - old.cost),
    )
    return main, replace(model, drift=drift, _budgets={})
