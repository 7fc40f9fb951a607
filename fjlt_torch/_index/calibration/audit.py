"""Checking a calibration on rows that have just entered the lists.

The calibration notes what reach its ordinary queries need for their hardest neighbours. If new rows need
more, every search adds the difference to the log of its reach. That margin keeps the recall until a build
makes it needless.

Where nearly all of the calibration's neighbours lay in the first lists, what they needed says little. So the
margin is also at least what the new rows need in order to reach each recall.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
from fjlt_kernels import MARGINS, Neighbours
from fjlt_torch._index import costs
from fjlt_torch._index.calibration.batches import Batch, solved_differences, solved_rows
from fjlt_torch._index.calibration.model import Drift, RecallModel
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
    # For each rank: the log of the reach that the hardest neighbours need.
    shortfalls: tuple[float, ...]
    error: float  # the largest standard error of those
    overrun: float  # the most that a recall needs added to the log of its calibrated reach
    cost: float  # of an ordinary search, for each query, in the units of `costs`


def _overrun(needed: Tensor, model: RecallModel, rank: int) -> Tensor:
    allowed_misses = [int((1 - recall) * needed.numel()) for recall in _RECALLS]
    largest = needed.flatten().topk(max(allowed_misses) + 1).values
    pairs = zip(allowed_misses, _RECALLS, strict=True)
    return torch.stack(
        [largest[n] - model.as_calibrated(rank, recall) for n, recall in pairs]
    ).amax()


def _shortfall(batch: Batch, gaps: Tensor, model: RecallModel, rank: int) -> Tensor:
    """The mean over the hardest neighbours, its standard deviation from query to query, and the overrun."""
    # Neighbours that are far within reach all count alike, and so do those that are far beyond it.
    least, most = model.as_calibrated(rank, _RECALLS[0]) - 0.5, model.as_calibrated(rank, 0.99) + 3
    needed = (gaps[:, :rank] - batch.log_units(rank)).nan_to_num(least).clamp(least, most)
    hard = needed.flatten().topk(math.ceil(_HARDEST * needed.numel())).values[-1]
    per_query = (needed - hard).clamp(min=0).mean(1) / _HARDEST
    overrun = _overrun(needed, model, rank)
    return torch.stack([hard + per_query.mean(), per_query.std(correction=0), overrun])


def findings(batch: Batch, gaps: Tensor, model: RecallModel) -> Finding:
    """`gaps` are the `log_gaps` of the neighbours' lists."""
    shortfalls = torch.stack([_shortfall(batch, gaps, model, rank) for rank in RANKS])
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
    return Finding(tuple(shortfall), deviation / math.sqrt(len(gaps)), overrun, cost)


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
    batch, gaps, truth = solved_rows(store, main, slots)
    if main.codec.tail_noise and (noise := _tail_noise(batch, truth)) > main.codec.tail_noise:
        main = main._replace(codec=replace(main.codec, tail_noise=noise))  # type: ignore[type-var]
    found, old = findings(batch, gaps, model), model.drift
    overrun = found.overrun
    if (store.metric.is_inner_product or store.metric.is_binary) and len(slots) > 1:
        # Rows with a shared offset all ask for the same few long rows, or agree in most bits, which hides
        # how far other queries must look.
        harder = solved_differences(store, main, slots)
        ranks = (1, RANKS[0]) if store.metric.is_binary else RANKS[:1]
        overrun = max(overrun, *(float(_shortfall(*harder, model, rank)[2]) for rank in ranks))
    excess = max(now - then for now, then in zip(found.shortfalls, model.shortfalls, strict=True))
    weight = len(slots) / (len(slots) + MARGINS.audit_memory)
    recent = old.recent + weight * (excess + MARGINS.audit_caution - old.recent)
    drift = Drift(
        recent=max(recent, overrun + MARGINS.audit_caution),
        worst=max(
            old.worst, excess - MARGINS.audit_sigmas * max(found.error, 0.5 / len(slots) ** 0.5)
        ),
        cost=old.cost + weight * (found.cost / model.cost - old.cost),
    )
    return main, replace(model, drift=drift, _budgets={})
