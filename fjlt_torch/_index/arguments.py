"""The checks of the arguments that several kinds of index take."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch import _checks
from fjlt_torch._convert import arrays, inputs
from fjlt_torch._index.maintenance import USUAL_RECALL
from fjlt_torch._index.metrics import Metric
from fjlt_torch._index.rows.store import Store
from fjlt_torch._index.search.view import Promise

MOST_K = 2**16
USUAL_DELTA = 1e-3


def checked_k(k: Any) -> int:
    return _checks.integer("k", k, most=MOST_K)


def checked_promise(
    metric: Metric, recall: Any, eps: Any, delta: Any = USUAL_DELTA, is_exact: bool = False
) -> Promise:
    """With neither a recall nor an eps, the promise is the usual recall, unless it `is_exact`."""
    delta = _checks.real("delta", delta, 0, 1)
    if eps is None and recall is None:
        return Promise(1.0 if is_exact else USUAL_RECALL, 0.0, delta)
    if eps is None:
        return Promise(_checks.real("recall", recall, 0, 1, "(]"), 0.0, delta)
    if recall is not None:
        raise ValueError("recall and eps are different promises; pass one of them")
    if _checks.slack(eps) and metric.is_inner_product:
        raise ValueError(
            "inner products change sign, so a factor means nothing: 'ip' takes only eps=0"
        )
    return Promise(1.0, float(eps), delta)


def checked_radius(metric: Metric, radius: Any) -> float:
    """It is rounded to float32, as the distances are."""
    least = -math.inf if metric.is_inner_product else 0
    with np.errstate(over="ignore"):
        return float(np.float32(_checks.real("radius", radius, least, math.inf, "[]")))


def checked_queries(store: Store, dim: int, queries: Tensor) -> Tensor:
    """A matrix of float32 or of packed bits. It is float64 instead where those digits may matter."""
    if store.metric.is_binary:
        return inputs.bit_rows("queries", queries, dim).contiguous()
    rows = inputs.shaped("queries", queries.detach() if queries.requires_grad else queries, dim)
    if rows.dtype is torch.float32:
        return rows.contiguous()
    if arrays.is_wide(rows) and (store.rounding == "none" or store.is_wide):
        return arrays.as_floats("queries", rows).contiguous()
    return rows.float().contiguous()


def batch_shape(queries: Tensor) -> tuple[int, ...]:
    """An empty list has no last dimension to drop."""
    return queries.shape if queries.shape == (0,) else queries.shape[:-1]
