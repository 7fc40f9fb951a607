"""Indexes large enough for principal axes and second copies keep every promise."""

import pytest
import torch

import fjlt_torch as ft
from benchmarks.kinds import KINDS
from fjlt_torch._index import costs
from fjlt_torch._index.ivf import pca
from support import (
    HARD,
    all_distances,
    assert_within,
    clustered,
    patches,
    recall_of,
    uncalibrated,
    view_of,
)


def main_segment(index):
    with ft.use_backend("cpu" if index.device.type == "cpu" else "triton"):
        return view_of(index.build()).main


@pytest.fixture
def forced(monkeypatch):
    """The narrowest axes and copies, at any size and whatever they cost."""
    monkeypatch.setattr(costs, "FEWEST_PCA_ROWS", 80)
    monkeypatch.setattr(pca, "_cheapest", lambda trials, *_: next(trials))
    monkeypatch.setattr(costs, "FEWEST_LISTS_WITH_COPIES", 2)
    monkeypatch.setattr(costs, "FEWEST_ROWS", 80)


@pytest.mark.usefixtures("forced")
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("kind", HARD)
def test_eps_holds_however_poor_the_axes(place, kind, metric):
    asked = place.size(20, 2)
    points = HARD[kind](clustered(place.size(1500, 200), 60, latent=20))
    rows, index = points[asked:], ft.Index(60, metric, seed=0, device=place.device)
    queries = torch.cat([points[:asked], rows[:2], torch.randn(asked, 60) * points.abs().median()])
    index.add(place.put(rows))
    uncalibrated(index)
    assert main_segment(index).table.for_rows.width == (64 if metric == "ip" else 16)
    for eps in (0,) if metric == "ip" or place.emulated else (0, 0.2):
        found = index.search(place.put(queries), 5, eps=eps)
        assert_within(found, all_distances(queries, rows, metric), eps)


@pytest.mark.usefixtures("forced")
def test_recall_on_every_backend(place):
    """All backends use the tables and the calibration that one of them made."""
    queries, rows = place.put(clustered(5000, 48)).tensor_split([1000])
    index = ft.Index(48, seed=0)
    index.add(rows.cpu())
    with ft.use_backend("cpu"):
        index.build()
    index.to(place.device)
    assert len(main_segment(index).table.lists.homes)
    found = index.search(queries, 3, recall=0.95)
    assert recall_of(found, all_distances(queries, rows)) >= 1 - 1.25 * 0.05
    assert (found.ids.sort(1).values.diff() > 0).all()


@pytest.mark.parametrize(("metric", "crops"), [("l2", (32, 6)), ("cosine", (16, 5))])
def test_narrowed_real_data_keeps_its_recall_through_changes(metric, crops, tmp_path, monkeypatch):
    monkeypatch.setattr(
        pca, "_cheapest", lambda trials, *_: next(t for t in trials if t.width == 96)
    )
    queries, rows = patches(*crops).tensor_split([1000])
    index = ft.Index(rows.shape[1], metric, seed=0)
    index.add(rows)
    assert len(main_segment(index).table.lists.homes)
    assert main_segment(index).table.for_rows.width == 96
    assert index.stats().total_bytes <= 1.4 * rows.nbytes

    gone = index.search(queries, 1).ids.unique()
    index.remove(gone)
    truth = all_distances(queries, rows, metric).index_fill_(1, gone, torch.inf)
    found = index.search(queries, 10, recall=0.99)
    assert not torch.isin(found.ids, gone).any()
    assert 1 - recall_of(found, truth) <= 0.0125
    index.save(tmp_path / "index")  # This gives new centres to the small lists that lost rows.
    found = index.search(queries, 10, recall=0.99)
    assert 1 - recall_of(found, truth) <= 0.0125
    for twin in (ft.load(tmp_path / "index"), ft.load(tmp_path / "index", mmap=True)):
        assert torch.equal(twin.search(queries, 10, recall=0.99).ids, found.ids)
        assert_within(twin.search(queries[:100], 10, eps=0), truth[:100])


def test_queries_in_what_the_axes_leave_out(monkeypatch):
    """As sentence embeddings do, the rows have one length, and neighbours have tails alike."""
    monkeypatch.setattr(
        pca, "_cheapest", lambda trials, *_: next(t for t in trials if t.width == 64)
    )
    points = torch.randn(2000, 192)[torch.randint(2000, (13_000,))] + 0.7 * torch.randn(13_000, 192)
    points[:, 63:] *= 0.25 * (0.25 * torch.randn(13_000, 1)).exp()
    queries, rows = torch.nn.functional.normalize(points).tensor_split([1000])
    index = ft.Index(192, seed=0)
    index.add(rows)
    index.build()
    for length in (0.6, 0.3, 0.1):
        asked = length * KINDS["minor axes only"](queries, rows)
        truth = all_distances(asked, rows)
        for k, recall in ((1, 0.9), (10, 0.9), (10, 0.99)):
            found = index.search(asked, k, recall=recall)
            assert 1 - recall_of(found, truth) <= 1.25 * (1 - recall)


@pytest.mark.parametrize("noise", [0.0, 3.0], ids=["isotropic", "signal under noise"])
def test_data_that_axes_cannot_bound_keeps_its_full_width(noise):
    rows = clustered(9000, 512, latent=4) / 3 if noise else torch.zeros(9000, 512)
    index = ft.Index(512, seed=0)
    index.add(rows + (noise or 1) * torch.randn_like(rows))
    assert main_segment(index).table.for_rows.basis is None
    assert index.stats().total_bytes <= 1.4 * rows.nbytes


def test_width_follows_the_densest_part_of_the_data():
    """Most rows suit a narrow table. In a tight cluster, it would tell no row from another."""
    rows, widths = clustered(12_000, 256), []
    tight = rows[0] + 0.3 * torch.randn(1000, 256)
    for data in (rows, torch.cat([rows[1000:], tight])):
        index = ft.Index(256, seed=0)
        index.add(data)
        widths.append(main_segment(index).table.for_rows.width)
    assert widths[0] <= 32
    assert widths[1] == 256


def test_a_query_that_is_not_finite_finds_nothing():
    rows, index = clustered(9000, 128), ft.Index(128, seed=0)
    index.add(rows)
    queries = rows[:3].clone()
    queries[0, 5], queries[1, 5] = torch.nan, torch.inf
    assert main_segment(index).table.for_rows.basis is not None
    for promise in ({"recall": 0.9}, {"eps": 0}):
        assert index.search(queries, 1, **promise).ids.tolist() == [[-1], [-1], [2]]
