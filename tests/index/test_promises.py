"""`eps` for every query, and `recall` on queries that the index has not seen."""

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._index import costs
from fjlt_torch._index.calibration import queries as kinds
from support import (
    HARD,
    all_distances,
    assert_within,
    clustered,
    patches,
    recall_of,
    view_of,
    with_lists,
)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("kind", HARD)
def test_eps_holds_for_every_query(place, kind, metric, tables):
    count, asked = place.size(4000, 200), place.size(40, 2)
    points = HARD[kind](clustered(count + asked, 40))
    rows = points[asked:]
    queries = torch.cat([points[:asked], rows[:2], torch.randn(asked, 40) * points.abs().median()])
    truth = all_distances(queries, rows, metric)
    for sketch_dim in place.size((None, 16), (16 if kind == "plain" else None,)):
        index = ft.Index(40, metric, sketch_dim=sketch_dim, seed=0, device=place.device)
        index.add(place.put(rows))
        tables(index)
        for eps in (0,) if metric == "ip" else place.size((0, 0.1, 2), (0.1 * (kind == "plain"),)):
            assert_within(index.search(place.put(queries), 5, eps=eps), truth, eps)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.int8])
def test_stored_dtypes(place, dtype):
    rows, queries = patches()[10 : place.size(None, 70), :64].round(), patches()[:10, :64]
    rows = rows - 128 * (dtype == torch.int8)
    index = ft.Index(64, dtype=dtype, seed=0, device=place.device)
    index.add(place.put(rows))
    assert index.get([3]).dtype == dtype
    assert_within(
        index.search(place.put(queries), 5, eps=0), all_distances(queries, rows.to(dtype))
    )


@pytest.mark.parametrize("eps", [0, 0.3])
def test_eps_on_bits(place, eps, tables):
    rows, queries = (
        clustered(place.size(5000, 200), 100) > 0,
        clustered(place.size(20, 6), 100, seed=1) > 0,
    )
    index = ft.Index(100, "hamming", seed=0, device=place.device)
    index.add(place.put(rows))
    tables(index)
    found, truth = (
        index.search(place.put(queries), 7, eps=eps),
        all_distances(queries, rows, "hamming"),
    )
    assert_within(found, truth, eps)
    assert eps or torch.equal(found.ids.cpu(), truth.argsort(stable=True)[:, :7])


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip", "hamming"])
def test_search_radius(place, metric, tables):
    points = clustered(place.size(3000, 110), 24)
    queries, rows = (points > 0 if metric == "hamming" else points).tensor_split(
        [place.size(30, 3)]
    )
    truth = all_distances(queries, rows, metric).float()
    radius = float(truth.flatten().quantile(place.size(0.05, 0.4), interpolation="lower"))
    index = ft.Index(24, metric, seed=0, device=place.device)
    index.add(place.put(rows[:-9]))
    tables(index)
    index.add(place.put(rows[-9:]))
    offsets, distances, ids = (
        part.cpu() for part in index.search_radius(place.put(queries), radius)
    )
    ordered = truth.sort(stable=True)
    inside = ordered.values <= radius
    assert torch.equal(offsets.diff(), inside.sum(1))
    assert torch.equal(ids, ordered.indices[inside])
    torch.testing.assert_close(distances, ordered.values[inside])


def assert_delivers(index, queries, truth, recall):
    assert 1 - recall_of(index.search(queries, 10, recall=recall), truth) <= 1.25 * (1 - recall)


def is_approximate(index):
    return view_of(index).calibration.usual_n_probe(10, 0.9) < index.stats().cells / 2


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize(
    ("metric", "change", "options"),
    [
        ("l2", lambda x: x, {}),
        ("l2", lambda x: x, {"sketch_dim": 32}),
        ("cosine", lambda x: x, {}),
        (
            "ip",
            lambda x: x / x.norm(dim=1, keepdim=True) * 10 ** (2 * torch.rand(len(x), 1) - 1),
            {},
        ),
        ("ip", lambda x: x + 100, {}),
        ("hamming", lambda x: x > 0, {}),
    ],
)
def test_recall(backend, metric, change, options):
    queries, rows = change(clustered(9000, 64)).tensor_split([1000])
    truth = all_distances(queries, rows, metric)
    with ft.use_backend(backend):
        index = ft.Index(64, metric, seed=0, **options)
        index.add(rows)
        index.build()
        for recall in (0.8, 0.95, 0.99) if backend == "cpu" else (0.95,):
            assert_delivers(index, queries, truth, recall)
    assert is_approximate(index)


def test_calibration_is_not_flattered_by_rows_that_are_not_their_own_neighbours():
    queries, rows = (clustered(12_000, 64) + 100).tensor_split([4000])
    truth = all_distances(queries, rows, "ip")
    for seed in range(3):
        index = ft.Index(64, "ip", seed=seed)
        index.add(rows)
        assert recall_of(index.build().search(queries, 10, recall=0.99), truth) >= 0.99


def test_recall_on_real_data_of_uneven_density():
    queries, rows = patches(16, 5).tensor_split([1000])
    index, truth = ft.Index(256, seed=0), all_distances(queries, rows)
    index.add(rows)
    index.build()
    for recall in (0.95, 0.99, 0.999):
        assert_delivers(index, queries, truth, recall)


def test_project_add_search(place, monkeypatch):
    """The main job. On the triton backend every step must go through Triton's kernels."""
    if place.emulated:
        monkeypatch.setattr(costs, "FEWEST_ROWS", 200)
        monkeypatch.setattr(kinds, "ORDINARY", 8)
        monkeypatch.setattr(kinds, "EACH", 16)
        monkeypatch.setattr(kinds.QuerySampler, "others", lambda self: iter(()))
    layer = ft.FJLT(100, 16, seed=0, device=place.device)
    asked = place.size(1000, 30)
    queries, rows = layer(place.put(clustered(place.size(6000, 330), 100))).tensor_split([asked])
    index = ft.Index(16, seed=0, device=place.device)
    index.add(rows)
    assert (
        recall_of(index.build().search(queries, 3, recall=0.8), all_distances(queries, rows))
        >= 0.75
    )
    assert index.stats().cells > 2
    launched = {launch.kernel.fn.__name__.removesuffix("_kernel") for launch in place.launches}
    wanted = {
        "bank_order",
        "project",
        "rotate",
        "quantise",
        "planes",
        "route",
        "assign",
        "start",
        "select",
        "scan",
        "rescore",
    }
    assert launched == (wanted if place.backend == "triton" else set())


@pytest.mark.parametrize("order", ["one, then the rest", "sorted", "churn"])
def test_order_of_arrival_costs_no_recall(order):
    queries, rows = clustered(7000, 32).tensor_split([1000])
    rows = rows[rows[:, 0].argsort()]
    index = ft.Index(32, seed=0)
    if order == "churn":
        index.add(torch.randn(len(rows), 32) + 50)
    for part in torch.arange(len(rows)).tensor_split([1] if order == "one, then the rest" else 60):
        index.upsert(rows[part], part)
        with_lists(index).search(queries[0], 10, recall=0.95)
    assert_delivers(index, queries, all_distances(queries, rows), 0.95)
    assert is_approximate(index)


def test_rows_unlike_the_old_are_found_before_any_refit():
    rows = torch.cat([clustered(8000, 32), torch.randn(700, 32) + 30])
    queries, index = torch.randn(200, 32) + 30, ft.Index(32, seed=0)
    for part in rows.tensor_split([8000]):
        index.add(part)
        with_lists(index).search(queries[0], 10, recall=0.95)
    assert index.stats().new_rows == 700
    assert_delivers(index, queries, all_distances(queries, rows), 0.95)
