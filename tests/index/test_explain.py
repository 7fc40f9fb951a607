"""`explain`, and through it bounds on the work of a search, which need no timing."""

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._index import costs
from support import built_once, clustered, patches

DATA = {
    "l2": lambda: (clustered(20_000, 32), "l2", {}),
    "principal axes": lambda: (patches(16, 5)[:13_000], "l2", {}),
    "cosine": lambda: (clustered(20_000, 32), "cosine", {}),
    "ip": lambda: (clustered(20_000, 32), "ip", {}),
    "hamming": lambda: (clustered(20_000, 128) > 0, "hamming", {}),
    "bits": lambda: (clustered(20_000, 32), "l2", {"bits": 4}),
}


def problem(name, count):
    points, metric, options = DATA[name]()
    return points[:count], built_once(points[200:], metric, **options)


def means(explained):
    return torch.stack(explained[1:]).float().mean(1).cpu()


@pytest.mark.parametrize("name", DATA)
def test_every_backend_does_about_the_work_of_the_reference(fast_place, name):
    queries, index = problem(name, fast_place.size(200, 48))
    with ft.use_backend("reference"):
        expected = means(index.explain(queries, 10, recall=0.95))
    found = means(index.to(fast_place.device).explain(fast_place.put(queries), 10, recall=0.95))
    assert expected[1] < len(index) / 3 and 10 <= expected[2] < 40
    lists, scanned, rescored = found / expected
    assert 0.85 < lists < 1.15
    assert 0.85 < scanned < (1.15 if fast_place.backend == "cpu" else 2.5)
    # A GPU rounds each query around the origin, which errs more where tight clusters lie far from it.
    assert (
        0.85 < rescored < (5 if (fast_place.backend, name) == ("triton", "principal axes") else 1.5)
    )


def test_work_grows_with_the_promise(place, monkeypatch):
    monkeypatch.setattr(costs, "GPU_LISTS_SECONDS", -1)
    queries, index = problem("l2", place.size(200, 24))
    index, queries = index.to(place.device), place.put(queries)
    low, high, exact = (means(index.explain(queries, 10, recall=r)) for r in (0.8, 0.999, 1))
    assert (low[:2] < high[:2]).all() and low[1] < len(index) / 10
    if place.backend == "reference":
        assert exact.tolist() == [0, 0, len(index)]
    else:
        assert high[0] < exact[0] <= index.stats().cells and exact[2] < 60


def test_counts_follow_each_query(place):
    """Lists of very different lengths divide the batch into parts, which are out of order."""
    rows = place.put(clustered(20_000, 8))
    index = ft.Index(8, device=place.device)
    index.add(rows[:4000])
    index.remove(0)
    lengths = [3, 90, 0, 1, 50, 2] + [4] * 18
    explained = index.explain(rows[:24].view(2, 12, 8), 1, allow=[range(n) for n in lengths])
    assert explained.route == "measure the allowed rows of each query"
    assert explained.rescored.shape == (2, 12) and not explained.scanned.any()
    assert explained.rescored.flatten().tolist() == [max(0, n - 1) for n in lengths]


def test_new_rows_are_counted(fast_place, monkeypatch):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    queries, index = problem("l2", 24)
    index, queries = index.to(fast_place.device), fast_place.put(queries)
    before = index.explain(queries, 10)
    index.add(fast_place.put(clustered(5, 32, seed=1)))
    after = index.explain(queries, 10)
    assert after.route.startswith("scan the nearest lists, and measure 5 new rows")
    assert (after.rescored - before.rescored == 5).all()
    index.add(fast_place.put(clustered(995, 32, seed=2)))
    after = index.explain(queries, 10)
    last_step = {
        "cpu": "encode 1,000 rows as a flat table, and scan it",
        "triton": "compare with 1,000 rows on tensor cores",
    }
    assert after.route.endswith(f", then {last_step[fast_place.backend]}")
    assert (after.scanned - before.scanned >= 1000).all() and torch.equal(after.lists, before.lists)


def test_a_batch_that_is_searched_in_parts_is_counted_whole():
    queries, index = problem("l2", 100)
    scanned = index.explain(queries.repeat(200, 1), 1, eps=0).scanned.view(200, 100).float()
    assert (scanned > 0).all() and scanned.mean(1).std() < 0.1 * scanned.mean()


def test_arguments_are_checked_as_in_search():
    index = ft.Index(4)
    assert index.explain(torch.empty(0, 4), 3).lists.shape == (0,)
    with pytest.raises(ValueError, match="width 5"):
        index.explain(torch.ones(5), 1)
    with pytest.raises(ValueError, match="different promises"):
        index.explain(torch.ones(4), 1, recall=0.9, eps=0.1)
