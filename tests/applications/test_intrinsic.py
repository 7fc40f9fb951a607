import copy
import math

import pytest
import torch
from scipy import stats

import fjlt_torch as ft
from fjlt_torch import intrinsic
from support import all_distances, assert_within, clustered, digits, patches


def in_a_subspace(points, width=100):
    return points @ torch.linalg.qr(torch.randn(width, points.shape[1])).Q.T


def sphere(dim, count=4000):
    return in_a_subspace(torch.nn.functional.normalize(torch.randn(count, dim)))


def test_doubling_dimension():
    line, plane, cube = (
        intrinsic.doubling_dimension(in_a_subspace(torch.rand(5000, d))) for d in (1, 2, 3)
    )
    # An interval takes 2 half-intervals, or 3 when centred on its points; a disc takes 7.
    assert 1 <= line <= math.log2(3)
    assert math.log2(7) <= plane <= math.log2(7) + 1 < cube < 6
    assert intrinsic.doubling_dimension(torch.eye(128)) == 7
    assert intrinsic.doubling_dimension(torch.ones(9, 3)) == 0


def test_widths_of_known_sets():
    assert intrinsic.gaussian_width(sphere(3)) == pytest.approx(stats.chi.mean(3), rel=0.05)
    assert intrinsic.gaussian_width([[0, 0], [0, 2]]) == pytest.approx(
        2 * stats.chi.mean(1), rel=0.08
    )
    assert intrinsic.gamma_dimension(7 * sphere(4) + 5) == pytest.approx(
        stats.chi.mean(4) ** 2, rel=0.1
    )
    grid = torch.cartesian_prod(*[torch.arange(31.0)] * 2)
    assert intrinsic.aspect_ratio(in_a_subspace(grid)) == pytest.approx(30 * math.sqrt(2), rel=1e-4)


@pytest.mark.parametrize("eps", [0.1, 0.3, 1])
@pytest.mark.parametrize("data", [digits, patches])
def test_nn_preserving_dim_on_data_that_the_fit_did_not_see(data, eps):
    queries, rows = data().tensor_split([300])
    width, truth = intrinsic.nn_preserving_dim(rows, eps), all_distances(queries, rows)
    kept = []
    for seed in range(5):
        layer = ft.FJLT(rows.shape[1], width, seed=seed)
        found = torch.cdist(layer(queries), layer(rows)).argmin(1, keepdim=True)
        kept.append(truth.gather(1, found)[:, 0] <= (1 + eps) * truth.amin(1))
    assert torch.cat(kept).float().mean() >= 0.95
    if eps < 1:  # jl_dim has no meaning at 1.
        assert width < 0.7 * ft.jl_dim(len(rows), eps, delta=0.05)


def test_the_width_follows_the_dimension_and_not_the_count():
    few, many = (intrinsic.nn_preserving_dim(sphere(3, count), 0.2) for count in (2000, 50_000))
    assert many <= 1.15 * few < intrinsic.nn_preserving_dim(sphere(30), 0.2)


def test_resolution_dim():
    points = torch.nn.functional.normalize(torch.randn(200_000, 2))
    width, true = intrinsic.resolution_dim(points, 0.3, 1.9), torch.pdist(points[:1000])
    assert (
        width < intrinsic.resolution_dim(points, 0.3, 1e-3) == ft.jl_dim(200_000, 0.3, delta=0.05)
    )
    for seed in range(10):
        ratios = torch.pdist(ft.DenseProjection(2, width, seed=seed)(points[:1000])) / true
        assert (ratios[true >= 1.9] - 1).abs().max() <= 0.3


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_set_index(place, metric):
    sizes = [place.size(300, 30), *torch.randint(1, 9, (place.size(200, 8),)).tolist()]
    sets, queries = (
        list(clustered(sum(sizes), 16).split(sizes)),
        clustered(place.size(20, 2), 16, seed=1),
    )
    sets[0] = queries[0] + 0.01 * sets[0]  # One set crowds the first query's nearest points.
    index = intrinsic.SetIndex(16, metric, seed=0, device=place.device)
    assert index.add([place.put(points) for points in sets]).tolist() == list(range(len(sets)))
    truth = torch.stack([all_distances(queries, points, metric).amin(1) for points in sets], 1)
    assert_within(index.search(place.put(queries), 4), truth)
    assert_within(index.search(place.put(queries), 4, eps=0.5), truth, 0.5)


def test_set_index_lives_and_is_saved(tmp_path):
    index = intrinsic.SetIndex(1)
    assert index.search([0], 1).ids.tolist() == [-1]
    index.add([[[0], [1]], [[5]], [[7], [2]]], [10, 20, 30])
    index.remove([10])
    index.save(tmp_path / "sets")
    for twin in (ft.load(tmp_path / "sets"), copy.deepcopy(index)):
        assert (len(twin), 10 in twin, 30 in twin) == (2, False, True)
        assert twin.search([0], 3).ids.tolist() == [30, 20, -1]
        assert twin.add(torch.ones(1, 4, 1)).tolist() == [31]
    for sets, ids, words in [
        ([[[1]]], [20], "id 20"),
        ([[]], None, "set 0"),
        ([[[1]]], [2**40], "limit"),
    ]:
        with pytest.raises(ValueError, match=words):
            index.add(sets, ids)
    with pytest.raises(KeyError, match="id 10"):
        index.remove([20, 10])
    assert "sets=2" in repr(index)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: intrinsic.doubling_dimension([[1]]), "at least 2"),
        (lambda: intrinsic.gaussian_width([[math.nan]]), "row 0"),
        (lambda: intrinsic.gamma_dimension([[1], [1]]), "no two distinct"),
        (lambda: intrinsic.nn_preserving_dim([[1], [2]], 0), "eps"),
        (lambda: intrinsic.resolution_dim([[1], [2]], 0.1, 0), "resolution"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("eps", [0.2, 0.5])
def test_nn_preserving_dim_where_every_row_is_a_rival(eps):
    rows = torch.nn.functional.normalize(torch.randn(5000, 1024))
    # Each query's own row is only just nearer than 1 + eps allows the others to be.
    cosine = 1 - (1.37 / (1 + eps)) ** 2 / 2
    sideways = torch.nn.functional.normalize(torch.randn(1000, 1024))
    queries = cosine * rows[:1000] + math.sqrt(1 - cosine**2) * sideways
    layer = ft.FJLT(1024, intrinsic.nn_preserving_dim(rows, eps), seed=0)
    found, truth = torch.cdist(layer(queries), layer(rows)).argmin(1), torch.cdist(queries, rows)
    assert (truth[range(1000), found] > (1 + eps) * truth.amin(1)).float().mean() <= 0.05


@pytest.mark.parametrize("size", [25, 200, 500])
def test_clusters_along_a_line(size):
    """Seen whole, the rows are a line. In a cluster, all rows are rivals of a query's nearest."""
    count = 8000 // size
    centres = (
        100 * torch.arange(count)[:, None] * torch.nn.functional.normalize(torch.randn(1, 256))
    )
    offsets, sideways = torch.nn.functional.normalize(torch.randn(2, 8000, 256), dim=2)
    rows = centres.repeat_interleave(size, 0) + offsets
    # Each query's own row is only just nearer than 1 + eps allows the others to be.
    cosine = 1 - (1.25 / 1.5) ** 2 / 2
    queries = (rows + (cosine - 1) * offsets + math.sqrt(1 - cosine**2) * sideways)[::16]
    truth, width = all_distances(queries, rows), intrinsic.nn_preserving_dim(rows, 0.5)
    failed = []
    for seed in range(3):
        layer, index = ft.FJLT(256, width, seed=seed), intrinsic.EmbeddedIndex(256, 0.5, seed=seed)
        index.add(rows)
        projected = all_distances(layer(queries.double()), layer(rows.double())).argmin(1, True)
        found = torch.cat([projected, index.search(queries).ids], 1)
        failed.append(truth.gather(1, found) > 1.5 * truth.amin(1, True))
    assert (torch.cat(failed).float().mean(0) <= 0.05).all()
