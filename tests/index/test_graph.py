"""`knn_graph`, by the index's tables and by a table of its own."""

import math

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch._index import costs
from fjlt_torch._index.query import graph
from support import HARD, all_distances, assert_within, clustered, recall_of


@pytest.fixture
def offsets(monkeypatch):
    """What each graph has chosen on its sample."""
    chosen = []
    choose = graph._least_reach

    def noting(*given):
        chosen.append(choose(*given))
        return chosen[-1]

    monkeypatch.setattr(graph, "_least_reach", noting)
    return chosen


def truth_of(rows, metric="l2"):
    return all_distances(rows, rows, metric).fill_diagonal_(math.inf)


@pytest.mark.parametrize("built", [False, True], ids=["own table", "built"])
@pytest.mark.parametrize("metric", ["l2", "ip", "hamming"])
def test_rows_come_in_the_order_of_ids_and_leave_themselves_out(place, metric, built):
    rows = clustered(2100 if place.backend == "cpu" else 8, 16).repeat(2, 1)
    rows = rows > 0 if metric == "hamming" else rows
    ids = torch.randperm(len(rows))
    index = ft.Index(16, metric, seed=0, device=place.device)
    index.add(place.put(rows), ids)
    index.remove(len(rows) - 1)
    index = index.build() if built else index
    assert index.ids.tolist() == list(range(len(rows) - 1))
    truth = truth_of(rows[ids.argsort()[:-1]], metric)
    assert_within(index.knn_graph(4, eps=0), truth)
    assert recall_of(index.knn_graph(4, recall=0.9), truth) >= 0.875
    assert built or index.stats().cells == 0


def few_strays():
    """One row in twenty is in no cluster, and so is far harder than the rest."""
    rows = 4 * torch.randn(40, 32).repeat(125, 1) + torch.randn(5000, 32)
    rows[::20] = 6 * torch.randn(250, 32)
    return rows


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: clustered(5000, 48), {}),
        (lambda: clustered(5000, 48), {"metric": "cosine", "dtype": torch.float16}),
        (lambda: clustered(5000, 48) + 1, {"metric": "ip"}),
        (lambda: clustered(5000, 96) > 0, {"metric": "hamming"}),
        (lambda: clustered(5000, 96), {"sketch_dim": 32}),
        (lambda: clustered(5000, 48), {"bits": 4}),
        (lambda: torch.randn(5000, 8), {}),
        (lambda: torch.cat([clustered(3000, 16), torch.ones(2000, 16)]), {}),
        (few_strays, {}),
    ],
    ids=["l2", "cosine", "ip", "hamming", "sketch", "bits", "noise", "copies", "strays"],
)
def test_a_table_of_its_own_keeps_the_recall(offsets, make, options):
    rows = make()
    index = ft.Index(rows.shape[1], seed=0, **options)
    index.add(rows)
    truth = truth_of(rows if index.metric == "hamming" else index.get(index.ids), index.metric)
    for k, recall in ((1, 0.9), (10, 0.95), (10, 0.985), (40, 0.9)):
        found = index.knn_graph(k, recall=recall)
        assert recall_of(found, truth) >= recall
        assert (found.ids.sort(1).values.diff() > 0).all()
    assert len(offsets) == 4 and offsets[0] is not None


@pytest.mark.parametrize("hard", HARD)
def test_a_table_of_its_own_keeps_the_recall_on_hard_data(hard):
    rows = HARD[hard](clustered(4200, 16))
    index = ft.Index(16, seed=0)
    index.add(rows)
    assert recall_of(index.knn_graph(5, recall=0.95), truth_of(rows)) >= 0.95


def test_a_graph_is_exact_where_no_n_probe_keeps_the_recall(offsets, monkeypatch):
    monkeypatch.setattr(graph, "rounding_sigmas", lambda rate: 0.0)
    rows = torch.randn(4500, 32)
    index = ft.Index(32, sketch_dim=16, seed=0)
    index.add(rows)
    assert_within(index.knn_graph(3, recall=0.98), truth_of(rows))
    assert offsets == [None]


def test_a_sample_chooses_n_probe_on_every_backend(place, offsets, monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 50)
    monkeypatch.setattr(graph, "_sample_size", lambda recall: 16)
    rows = clustered(200, 16)
    index = ft.Index(16, seed=0, device=place.device)
    index.add(place.put(rows))
    assert recall_of(index.knn_graph(2, recall=0.8), truth_of(rows)) >= 0.8
    assert len(offsets) == 1


@pytest.mark.parametrize("count", [0, 3, 60])
def test_a_k_past_the_rows_is_padded(count, monkeypatch):
    monkeypatch.setattr(costs, "FEWEST_ROWS", 50)
    index = ft.Index(4, seed=0)
    index.add(torch.randn(count, 4))
    distances, ids = index.knn_graph(70)
    present = (torch.arange(70) < count - 1).expand(count, -1)
    assert torch.equal(ids >= 0, present) and torch.equal(distances.isfinite(), present)
