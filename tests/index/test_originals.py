"""Searches that answer for the original vectors, at a recall within a radius, and `duplicates`."""

import h5py
import numpy as np
import pytest
import scipy.sparse.csgraph
import torch

import fjlt_torch as ft
from fjlt_torch._index.search.batch import QueryBatch
from support import all_distances, assert_within, built_once, clustered, patches, recall_of


class Watched:
    """An array that records which rows are read."""

    def __init__(self, rows):
        self.rows, self.shape, self.read = rows.numpy(), rows.shape, []

    def __getitem__(self, key):
        self.read.append(np.arange(self.shape[0])[key])
        return self.rows[key]


def data(name, count, queries):
    if name == "patches":
        rows = patches(8, 4)
        return rows[:count], rows[-queries:]
    lengths = 10 ** torch.rand(count, 1, generator=torch.Generator().manual_seed(0))
    return clustered(count, 64) * (lengths if name == "mixed" else 1), clustered(
        queries, 64, seed=1
    )


@pytest.mark.parametrize(("metric", "bits"), [("l2", 2), ("cosine", 1), ("ip", 4), ("l2", 8)])
def test_eps_is_about_the_originals(place, metric, bits):
    rows, queries = data("mixed", place.size(5000, 300), place.size(30, 4))
    index, truth = (
        built_once(rows, metric, bits=bits).to(place.device),
        all_distances(queries, rows, metric),
    )
    for eps in (0, 0.2) if metric != "ip" else (0,):
        assert_within(index.search(place.put(queries), 5, eps=eps, originals=rows), truth, eps)
    radius = float(truth.flatten().kthvalue(10 * len(queries)).values + 1e-4)
    ball = index.search_radius(place.put(queries), radius, originals=rows)
    assert ball.offsets.diff().tolist() == (truth <= radius).sum(1).tolist()


@pytest.mark.parametrize("name", ["clustered", "mixed", "patches"])
@pytest.mark.parametrize(("metric", "bits"), [("l2", 1), ("cosine", 2), ("ip", 2), ("l2", 4)])
def test_recall_is_about_the_originals(name, metric, bits):
    rows, queries = data(name, 12_000, 400)
    index, truth = built_once(rows, metric, bits=bits), all_distances(queries, rows, metric)
    radius = float(truth.flatten().kthvalue(4000).values)
    for recall in (0.9, 0.99):
        found = index.search(queries, 10, recall=recall, originals=rows.numpy())
        assert recall_of(found, truth) >= recall
        torch.testing.assert_close(found.distances, truth.gather(1, found.ids).float())
        ball = index.search_radius(queries, radius, recall=recall, originals=rows)
        assert recall * 4000 <= len(ball.ids) <= (truth <= radius + 1e-5 * abs(radius)).sum()


def test_few_rows_are_read_once_and_in_order():
    rows, queries = data("clustered", 12_000, 20)
    index, watched = built_once(rows, bits=4), Watched(rows)
    index.search(queries, 10, originals=watched)
    read = np.concatenate(watched.read[1:])  # The first read only finds the width.
    assert (np.diff(read) > 0).all() and len(read) < 20 * 50


def test_originals_with_filters_graphs_gradients_and_half_precision(tmp_path):
    rows, queries = data("clustered", 900, 6)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        originals = file.create_dataset("train", data=rows.numpy())
        for options in ({"bits": 2}, {"dtype": torch.bfloat16}, {}):
            index = ft.Index(64, seed=0, **options)
            index.add(rows, attributes={"odd": torch.arange(900) % 2})
            found = index.search(
                queries, 5, eps=0, originals=originals, same={"odd": 1}, allow=range(8)
            )
            best = ft.knn(queries, rows[1:8:2], 5)
            assert found.ids.tolist() == (2 * best.ids + 1).tolist()
            torch.testing.assert_close(found.distances, best.distances)
            truth = all_distances(rows, rows).fill_diagonal_(torch.inf)
            assert_within(index.knn_graph(3, eps=0, originals=originals), truth)
    asked = queries.clone().requires_grad_()
    found = index.search(asked, 1, originals=rows.numpy())
    found.distances.sum().backward()
    torch.testing.assert_close(
        asked.grad, torch.nn.functional.normalize(queries - rows[found.ids[:, 0]])
    )


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda rows: rows.roll(1, 0), ValueError, "not the vector that was added"),
        (lambda rows: rows * torch.nan, ValueError, "not the vector that was added"),
        (lambda rows: rows[:10], ValueError, "has 10 rows"),
        (lambda rows: rows[:, :9], ValueError, "width 9"),
        (lambda rows: "rows.npy", TypeError, "read_vectors"),
    ],
)
def test_the_wrong_array_is_refused(change, error, words):
    rows, queries = data("clustered", 900, 6)
    with pytest.raises(error, match=words):
        built_once(rows, bits=2).search(queries, 5, originals=change(rows))


@pytest.mark.parametrize("name", ["clustered", "patches"])
@pytest.mark.parametrize("pairs", [1, 30, 600])
def test_a_radius_search_finds_its_share_of_the_pairs(name, pairs):
    rows, queries = data(name, 12_000, 400)
    truth = all_distances(queries, rows)
    radius = float(truth.flatten().kthvalue(400 * pairs).values)
    for recall in (0.9, 0.99):
        offsets, distances, ids = built_once(rows).search_radius(queries, radius, recall=recall)
        torch.testing.assert_close(
            distances, truth[torch.repeat_interleave(offsets.diff()), ids].float()
        )
        assert (distances <= radius).all() and len(ids) >= recall * (truth <= radius).sum()


def components(rows, radius, metric):
    near = scipy.sparse.csr_array((all_distances(rows, rows, metric) <= radius).numpy())
    groups = scipy.sparse.csgraph.connected_components(near)[1]
    return torch.from_numpy(np.unique(groups, return_index=True)[1][groups])


@pytest.mark.parametrize(
    ("metric", "bits", "radius"),
    [
        ("l2", None, 1.0),
        ("l2", None, 14.0),
        ("cosine", 2, 0.001),
        ("l2", 1, 1.0),
        ("hamming", None, 1),
    ],
)
def test_exact_duplicates_are_the_connected_groups(place, metric, bits, radius):
    count = place.size(1500, 100)
    distinct = clustered(count, 64)
    chain = distinct[0] + 0.1 * torch.arange(count // 10)[:, None]
    crowds = distinct[torch.arange(count // 3) % 2 + 1] + 0.01 * torch.randn(count // 3, 64)
    rows = torch.cat([distinct, distinct[: count // 4] + 0.02, chain, crowds, distinct[[7] * 40]])
    rows = rows[torch.randperm(len(rows))]
    rows = rows > 0 if metric == "hamming" else rows
    index = ft.Index(64, metric, bits=bits, seed=0, device=place.device)
    index.add(place.put(rows))
    index.remove(range(5))
    found = index.duplicates(radius, originals=rows if bits else None)
    assert found.tolist() == (components(rows[5:], radius, metric) + 5).tolist()


@pytest.mark.parametrize("bits", [None, 2])
def test_duplicates_at_a_recall(bits):
    distinct = clustered(36_000, 64)
    noise = torch.nn.functional.normalize(torch.randn(4000, 64)) * torch.rand(4000, 1) * 3
    rows = torch.cat([distinct, distinct[:4000] + noise])
    index = built_once(rows, bits=bits)
    for recall in (0.9, 0.99):
        groups = index.duplicates(3.001, recall=recall, originals=rows if bits else None)
        assert (groups[36_000:] == groups[:4000]).double().mean() >= recall
        assert ((rows - rows[groups]).norm(dim=1) <= 3 * 3.001).all()


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_many_copies_cost_about_as_much_as_distinct_rows(noise, monkeypatch):
    rows = torch.cat([clustered(2000, 16), torch.ones(6000, 16) + noise * torch.randn(6000, 16)])
    results, search = [], QueryBatch.search
    index = built_once(rows)

    def counted(self, k, goal):
        results.append(len(self.queries) * k)
        return search(self, k, goal)

    monkeypatch.setattr(QueryBatch, "search", counted)
    assert index.duplicates(0.01, recall=0.99).tolist() == [*range(2000), *[2000] * 6000]
    assert sum(results) < (200 if noise else 4) * len(rows)


def test_duplicates_of_nothing():
    assert ft.Index(3).duplicates(1).tolist() == []


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("allowed", [2000, 20, 4])
def test_rows_of_mixed_length_under_a_filter(metric, allowed):
    rows, queries = clustered(2000, 32) * 10 ** torch.rand(2000, 1), clustered(50, 32, seed=1)
    index = ft.Index(32, metric, bits=8, seed=0)
    index.add(rows)
    found = index.search(queries, 10, allow=range(allowed), originals=rows.numpy())
    torch.testing.assert_close(found, ft.knn(queries, rows[:allowed], 10, metric))


@pytest.mark.parametrize("dim", [4, 16])
@pytest.mark.parametrize(("metric", "bits"), [("l2", 1), ("cosine", 1), ("cosine", 2), ("ip", 1)])
def test_recall_where_the_errors_exceed_the_distances_to_neighbours(metric, bits, dim):
    rows, queries = clustered(4000, dim), clustered(1000, dim, seed=1)
    index, truth = ft.Index(dim, metric, bits=bits, seed=0), all_distances(queries, rows, metric)
    index.add(rows)
    for k, recall in ((1, 0.95), (10, 0.99)):
        assert recall_of(index.search(queries, k, recall=recall, originals=rows), truth) >= recall


def test_copies_do_not_pay_for_a_build():
    copies, distinct = ft.Index(16), ft.Index(16)
    copies.add(torch.ones(40_000, 16))
    distinct.add(clustered(40_000, 16))
    assert not copies.duplicates(0.01, recall=0.99).any() and not copies.stats().cells
    assert len(distinct.duplicates(0.01, recall=0.99).unique()) == 40_000 and distinct.stats().cells


@pytest.mark.parametrize(
    ("kind", "bits", "k", "recall"), [("offset", 2, 1, 0.95), ("low rank", 1, 10, 0.99)]
)
def test_cosine_recall_where_the_rows_are_close_to_their_centres(kind, bits, k, recall):
    """Decoding such a row at length 1 stretches its residual, which adds an error of another kind."""
    points = torch.randn(5600, 128) + 10
    if kind == "low rank":
        points = torch.randn(5600, 2) @ torch.randn(2, 128) + 0.01 * torch.randn(5600, 128)
    rows, queries = points[:5000], points[5000:]
    found = built_once(rows, "cosine", bits=bits).search(queries, k, recall=recall, originals=rows)
    assert recall_of(found, all_distances(queries, rows, "cosine")) >= recall


def test_recall_where_precise_codes_compete_with_rough_ones():
    points = torch.randn(12_600, 8) * (torch.rand(12_600, 8) < 0.2) + 1e-3 * torch.randn(12_600, 8)
    rows, queries = points[:12_000], points[12_000:]
    for metric in ("cosine", "ip"):
        found = built_once(rows, metric, bits=1).search(queries, 10, recall=0.99, originals=rows)
        assert recall_of(found, all_distances(queries, rows, metric)) >= 0.99


@pytest.mark.parametrize("dim", [3, 32])
def test_recall_in_tight_groups_that_are_far_apart(dim):
    points = torch.randn(4, dim)[torch.arange(3600) % 4] + 1e-4 * torch.randn(3600, dim)
    rows, queries = points[:3000], points[3000:]
    found = built_once(rows, bits=2).search(queries, 10, recall=0.99, originals=rows)
    assert recall_of(found, all_distances(queries, rows)) >= 0.99


def test_a_radius_that_is_far_less_than_the_errors():
    rows = torch.rand(1500, 2)
    queries = rows + 1e-4 * torch.randn(1500, 2)
    ball = built_once(rows, bits=1).search_radius(queries, 1e-3, recall=0.99, originals=rows)
    assert len(ball.ids) >= 0.99 * (all_distances(queries, rows) <= 1e-3).sum()


def test_duplicates_in_tight_groups_take_linear_work(monkeypatch):
    pairs, search = [], QueryBatch.search

    def counted(self, k, goal):
        found = search(self, k, goal)
        pairs.append(found.ids.numel())
        return found

    monkeypatch.setattr(QueryBatch, "search", counted)
    rows = (10 * torch.randn(4, 32)).repeat(5000, 1) + 0.01 * torch.randn(20_000, 32)
    index = ft.Index(32, seed=0)
    index.add(rows)
    assert index.duplicates(0.5).tolist() == [0, 1, 2, 3] * 5000
    assert sum(pairs) < 100 * len(rows)


@pytest.mark.parametrize(
    ("metric", "early", "late", "rank"),
    [("l2", 5, 300, 64), ("cosine", 20, 300, 64), ("l2", 20, 600, 4)],
)
def test_rows_that_came_before_their_neighbours(metric, early, late, rank):
    """The early rows are coded around distant centres, and the late ones around centres of their own."""
    points, axes = torch.randn(20, 1, 64), torch.randn(rank, 64) / rank**0.5

    def near(count, within):
        return (points + within * torch.randn(20, count, rank) @ axes).flatten(0, 1)

    parts = torch.cat([torch.randn(5000, 64), near(early, 0.02 * rank / 64)]), near(late, 0.03)
    rows, queries, index = (
        torch.cat(parts),
        near(20, 0.01 * rank / 64),
        ft.Index(64, metric, bits=2, seed=0),
    )
    for part in parts:
        index.add(part)
    truth = all_distances(queries, rows, metric)
    assert (truth.argmin(1) < len(parts[0])).float().mean() > 0.5
    assert recall_of(index.search(queries, 10, originals=rows), truth) >= 0.9875
    assert recall_of(index.build().search(queries, 10, originals=rows), truth) >= 0.9875
    radius = float(truth.flatten().kthvalue(2000).values)
    assert (
        len(index.search_radius(queries, radius, recall=0.99, originals=rows).ids) >= 0.9875 * 2000
    )

    firsts = slice(5000, len(parts[0]))
    truth = all_distances(rows[firsts], rows, metric)
    truth[:, firsts].fill_diagonal_(torch.inf)
    graph = index.knn_graph(3, originals=rows)
    assert recall_of([part[firsts] for part in graph], truth) >= 0.9875
    radius = float(truth.amin(1).median())
    exact, groups = (index.duplicates(radius, recall=r, originals=rows)[firsts] for r in (1, 0.99))
    assert (groups == exact).float().mean() >= 0.975


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("pairs", [1000, 16_000])
def test_duplicates_whose_rows_lie_in_different_lists(pairs, bits):
    """The rows have no clusters, and every pair is nearly a radius apart."""
    distinct = torch.randn(34_000, 48)
    gaps = 3.9 * torch.nn.functional.normalize(torch.randn(pairs, 48))
    rows = torch.cat([distinct, distinct[:pairs] + gaps])
    index = ft.Index(48, bits=bits, seed=0)
    index.add(rows)
    for recall in (0.9, 0.99):
        groups = index.duplicates(4.0, recall=recall, originals=rows if bits else None)
        missed = (groups[34_000:] != groups[:pairs]).double().mean()
        assert missed <= 1.25 * (1 - recall)
