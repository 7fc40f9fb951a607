"""Plots for notebooks. Each draws on `ax`, or on new axes, and returns them. They need matplotlib."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_torch._convert import arrays
from fjlt_torch._index.index import Index
from fjlt_torch._papers import base, walk
from fjlt_torch._projections.distortion import errors
from fjlt_torch._timing import in_turns

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError("fjlt_torch.plot needs matplotlib; run `pip install matplotlib`") from error

__all__ = ["distortion", "recall_against_speed", "steps"]

_OUTCOMES = {
    walk.SUCCESS: ("success", "o", "tab:green"),
    walk.FAILURE: ("failure", "x", "tab:red"),
    walk.EXCEPTION: ("exception", "^", "black"),
    walk.EARLY_EXIT: ("early exit", "s", "tab:blue"),
}


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1] if ax is None else ax


def distortion(
    projection: Callable[[Tensor], Tensor],
    points: Any,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws a histogram of how much a projection changes distances, over at most about 200,000 pairs.

    Args:
        projection: A layer, or any linear map.
        points: A matrix with one point in each row.
        label: The name in the legend.
        ax: The axes to draw on. By default a new figure is made.
    """
    values = torch.cat(list(errors(projection, points, 200_000))).cpu().numpy()
    ax = _axes(ax)
    ax.hist(values, 80, density=True, histtype="step", label=label or type(projection).__name__)
    ax.set(xlabel="change in distance", ylabel="density of pairs")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend()
    return ax


def recall_against_speed(
    index: Index,
    queries: Any,
    k: int = 10,
    *,
    recalls: Sequence[float] = (0.8, 0.9, 0.95, 0.99, 0.999),
    label: str = "Index",
    ax: Axes | None = None,
) -> Axes:
    """Measures searches at several recalls, and draws their speed against the recall that they reached.

    Args:
        index: The index to search.
        queries: A batch of queries.
        k: How many neighbours to search for.
        recalls: The recalls to ask for.
        label: The name in the legend.
        ax: The axes to draw on. By default a new figure is made.
    """
    queries = arrays.tensor("queries", queries, index.device)
    kth = index.build().search(queries, k, eps=0).distances[..., -1:]
    searches = [partial(index.search, queries, k, recall=recall) for recall in recalls]
    delivered = [float((search().distances <= kth).float().mean()) for search in searches]
    times = in_turns([*searches, partial(index.search, queries, k, eps=0)], index.device, 3)
    *speeds, exact = (kth.numel() / time for time in times)
    ax = _axes(ax)
    # A logit axis has no place for 0 or 1, so those stand half of one result away.
    least = 0.5 / (kth.numel() * k + 1)
    shown = [min(max(recall, least), 1 - least) for recall in delivered]
    ticks = [recall for recall in recalls if recall < 1]
    (line,) = ax.plot(shown, speeds, "o-", label=label)
    ax.axhline(exact, color=line.get_color(), linestyle=":", label=f"{label}, exact")
    ax.set(xscale="logit", yscale="log", xlabel=f"recall@{k}", ylabel="queries per second")
    # matplotlib finds no limits for points that all have one recall.
    drawn = [
        x for curve in ax.lines if curve.get_marker() == "o" for x in np.ravel(curve.get_xdata())
    ]
    ax.set_xlim(min(drawn + ticks) ** 1.5, max(drawn + ticks) ** (1 / 1.5))
    ax.set_xticks(ticks, [f"{recall:g}" for recall in ticks])
    ax.set_xticks([], minor=True)
    ax.legend()
    return ax


def steps(explained: base.Steps, *, ax: Axes | None = None) -> Axes:
    """Draws the radius and the outcome of each step of one search in one of the papers' indexes.

    Args:
        explained: What that index's `explain` returned for a single query.
        ax: The axes to draw on. By default a new figure is made.
    """
    if math.prod(explained.radius.shape[:-1]) != 1:
        raise ValueError(f"explained has shape {tuple(explained.radius.shape)}; explain one query")
    radii, handles, outcomes = (part.flatten().cpu() for part in explained)
    numbers = torch.arange(len(radii))
    ax = _axes(ax)
    ax.plot(numbers, radii, color="lightgrey", zorder=1)
    for outcome, (name, marker, colour) in _OUTCOMES.items():
        if (these := outcomes == outcome).any():
            ax.scatter(numbers[these], radii[these], marker=marker, color=colour, label=name)
    for step in numbers[handles != handles.roll(1).index_fill(0, numbers[:1], -1)].tolist():
        place = (step, float(radii[step]))
        ax.annotate(f"row {int(handles[step])}", place, (6, 4), textcoords="offset points")
    ax.set(xlabel="step", ylabel="radius")
    ax.margins(0.15)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
