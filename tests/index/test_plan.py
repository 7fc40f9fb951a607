"""The steps that `plan` chooses, for a table of indexes, requests and backends."""

import functools

import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import Estimated, Filter, Probes, Radius, map_tensors
from fjlt_torch._index import costs
from fjlt_torch._index.module import engine_of
from fjlt_torch._index.rows.subset import Subset
from fjlt_torch._index.search.plan import plan
from fjlt_torch._index.search.selection import Selection
from fjlt_torch._index.search.view import EXACT, Promise, Request
from support import built_once, clustered

ROWS = 9000
RECALL = Promise(0.9)
GIVEN = Estimated(10, 72, 2.0, Probes(1.0))


@functools.cache
def view_named(name):
    index = built_once(clustered(ROWS, 128) if name == "narrow" else torch.randn(ROWS, 16))
    if name in ("small", "one-off"):
        index = ft.Index(16, seed=0)
        index.add(torch.randn(3000, 16))
    if name in ("grown", "grown and searched"):
        index.add(torch.randn(500, 16))
    if name == "grown and searched":
        index.search(torch.randn(100, 16), 1)
        index.add(torch.randn(3, 16))
    view = engine_of(index).read_for(RECALL, 0)
    return view._replace(cache=None) if name == "one-off" else view


def among(count, is_repeated=False):
    return Selection(shared=Subset(ROWS, torch.arange(ROWS) < count, is_repeated=is_repeated))


def summary(step):
    """The kind of step, and for a scan its table and its budget."""
    words = [type(step).__name__]
    if hasattr(step, "segment"):
        words.append("lists" if step.segment.table.lists else "flat")
    if hasattr(step, "budget"):
        words.append("probing" if getattr(step.budget, "probes", None) else step.budget.tag)
    words += ["kept"] * bool(getattr(step, "keep", None)) + ["newest"] * bool(
        getattr(step, "newest", None)
    )
    return " ".join(words)


MASKS = Selection(per_query=Filter(mask=torch.ones(100, ROWS, dtype=torch.bool)))
LISTED = Selection(listed=torch.zeros(100, 5, dtype=torch.int32))
PROBE, BOUND = "Scan lists probing", "Scan lists bounded"
# The index, the request, and the steps on the CPU, on a GPU and in the reference.
PLANS = [
    ("built", (100, 10, RECALL), PROBE, PROBE, PROBE),
    ("built", (100, 10, EXACT), BOUND, BOUND, "Measure"),
    ("built", (100, 10, Promise(0.99999)), BOUND, BOUND, "Measure"),
    ("built", (100, 10, Promise(1.0, 0.1)), f"{PROBE}, {BOUND}", f"{PROBE}, {BOUND}", "Measure"),
    ("built", (100, 1, Radius(1.0)), *["Scan lists radius"] * 3),
    ("built", (100, 10, RECALL, MASKS), *["Scan lists estimated"] * 2, "Measure"),
    ("built", (100, 10, RECALL, LISTED), *["Measure"] * 3),
    ("built", (100, 10, RECALL, among(8900)), *[f"Restrict, {PROBE}"] * 3),
    ("built", (100, 10, EXACT, among(300)), "ScanFlat bounded kept", "ScanFlat bounded", "Measure"),
    ("built", (1, 10, EXACT, among(100)), *["Measure"] * 3),
    ("built", (1, 10, EXACT, among(100, True)), "ScanFlat bounded kept", "Measure", "Measure"),
    ("built", (100, 1, Radius(1.0), among(100)), "ScanFlat radius kept", *["ScanFlat radius"] * 2),
    ("built", (100, 1, Radius(1.0), among(0)), *["Measure"] * 3),
    ("built", (100, 10, GIVEN, among(100)), *[f"Restrict, {PROBE}"] * 3),
    ("narrow", (100, 10, RECALL), f"{PROBE}, Refine", PROBE, PROBE),
    ("narrow", (1, 10, RECALL), PROBE, PROBE, PROBE),
    ("narrow", (100, 10, EXACT), f"{PROBE}, {BOUND}, Refine", f"{PROBE}, {BOUND}", "Measure"),
    ("grown", (100, 10, RECALL), *[f"{PROBE}, ScanFlat estimated kept"] * 2, f"{PROBE} newest"),
    (
        "grown",
        (1, 10, RECALL),
        f"{PROBE} newest",
        f"{PROBE}, ScanFlat estimated kept",
        f"{PROBE} newest",
    ),
    ("grown and searched", (100, 10, RECALL), *[f"{PROBE} newest, Scan flat estimated"] * 3),
    ("grown and searched", (9, 1, Radius(1.0)), *["Scan lists radius, ScanFlat radius kept"] * 3),
    ("small", (100, 10, RECALL), *["ScanFlat estimated kept"] * 2, "Measure"),
    ("small", (1, 10, EXACT), "Measure", "ScanFlat bounded kept", "Measure"),
    ("one-off", (100, 10, EXACT), *["ScanFlat bounded"] * 2, "Measure"),
    ("one-off", (100, 10, EXACT, Selection(), 50), *["Measure"] * 3),
]


@pytest.mark.parametrize(("name", "asked", "expected"), [(n, r, rest) for n, r, *rest in PLANS])
def test_plans(name, asked, expected, monkeypatch):
    """A GPU would measure so few rows directly, which the next test covers."""
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    view, traits = view_named(name), kernels._dispatch._TRAITS
    memo = map_tensors(view.cache, lambda tensor: tensor)
    for backend, steps in zip(("cpu", "triton", "reference"), expected, strict=True):
        found = plan(view, Request(*asked), traits[backend])
        assert ", ".join(map(summary, found)) == steps, backend
    assert memo is None or (memo.recent is None, memo.filtered) == (
        view.cache.recent is None,
        None,
    )


@pytest.mark.parametrize(
    ("name", "asked", "steps"),
    [
        ("built", (1, 10, RECALL), "Measure"),
        ("built", (5, 10, RECALL), PROBE),
        ("built", (1, 1, Radius(1.0)), "Scan lists radius"),
        ("grown", (100, 10, RECALL), f"{PROBE} newest"),
        ("grown", (10_000, 10, RECALL), f"{PROBE}, ScanFlat estimated kept"),
        ("small", (1000, 10, RECALL), "Measure"),
        ("small", (2000, 10, RECALL), "ScanFlat estimated kept"),
        ("one-off", (1000, 10, EXACT), "Measure"),
    ],
)
def test_a_gpu_measures_directly_what_is_quicker_than_the_launches_of_a_scan(name, asked, steps):
    found = plan(view_named(name), Request(*asked), kernels._dispatch._TRAITS["triton"])
    assert ", ".join(map(summary, found)) == steps
