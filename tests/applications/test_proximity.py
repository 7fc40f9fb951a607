import math

import pytest
import torch
from sklearn.cluster import KMeans

from fjlt_torch.proximity import closest_pair, furthest, kmeans
from support import HARD, all_distances, clustered, digits, patches

SETS = {
    "real": lambda: patches(16, 12),
    "noise": lambda: torch.randn(1500, 100),
    "plane": lambda: torch.rand(3000, 2),
    "offset": lambda: clustered(1500, 80) + 1e5,
    "float64": lambda: clustered(1500, 80).double() + 1e12,
    "duplicates": lambda: clustered(200, 80).repeat(3, 1),
    "two": lambda: torch.eye(2),
}


@pytest.mark.parametrize("eps", [0, 0.5])
@pytest.mark.parametrize("data", SETS)
def test_closest_pair_and_furthest(data, eps):
    points = SETS[data]()
    truth = all_distances(points, points)
    distances, ids = furthest(points, points[:200], eps=eps)
    torch.testing.assert_close(
        distances.double(), truth[:200].gather(1, ids[:, None])[:, 0], rtol=1e-6, atol=0
    )
    assert (distances * (1 + eps + 1e-6) >= truth[:200].amax(1)).all()

    distance, i, j = closest_pair(points, eps=eps)
    assert i < j
    assert float(distance) == pytest.approx(float(truth[i, j]))
    assert distance <= (1 + eps + 1e-6) * truth.fill_diagonal_(math.inf).min()


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("far", [1, 1e12])
def test_furthest_on_hard_rows(kind, far):
    queries, points = HARD[kind](clustered(3050, 20)).split([50, 3000])
    distances, _ = furthest(points, far * queries)
    truth = all_distances(far * queries, points).amax(1)
    torch.testing.assert_close(distances.double(), truth, rtol=1e-6, atol=0)


def test_every_backend(place):
    points = place.put([[0.0, 0], [0, 1], [9, 9], [9, 12]])
    assert [part.item() for part in closest_pair(points)] == [1, 0, 1]
    assert [part.item() for part in furthest(points, [0, 0])] == [15, 3]
    centres, labels = kmeans(points, 2, seed=0)
    assert centres[labels].tolist() == [[0, 0.5]] * 2 + [[9, 10.5]] * 2


@pytest.mark.parametrize("count", [10, 100])
def test_kmeans_is_as_good_as_scikit_learns(count):
    points, ours, theirs = digits(), [], []
    for seed in range(5):
        centres, labels = kmeans(points, count, seed=seed)
        squares = all_distances(points, centres).square()
        torch.testing.assert_close(
            squares.gather(1, labels[:, None])[:, 0], squares.amin(1), rtol=1e-5, atol=1e-5
        )
        ours.append(squares.amin(1).sum())
        theirs.append(KMeans(count, n_init=1, random_state=seed).fit(points.numpy()).inertia_)
    assert sum(ours) <= 1.02 * sum(theirs)


def test_kmeans_finds_separate_clusters_and_repeats():
    truth = torch.arange(3000) % 30
    points = 30 * torch.randn(30, 20)[truth] + torch.randn(3000, 20)
    centres, labels = kmeans(points, 30, seed=0)
    assert len(labels.unique()) == len((30 * labels + truth).unique()) == 30
    assert torch.equal(kmeans(points, 30, seed=0)[0], centres)
    assert kmeans(torch.ones(5, 2), 5)[0].tolist() == [[1, 1]] * 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "rare", "away"), [(16, 20, 100), (3, 5, 300), (64, 1, 1000)])
def test_kmeans_finds_rare_distant_clusters(dim, rare, away, seed):
    torch.manual_seed(seed)
    centres = torch.cat([5 * torch.randn(4, dim), away * torch.randn(4, dim)])
    truth = torch.arange(8).repeat_interleave(torch.tensor([25_000] * 4 + [rare] * 4))
    points = centres[truth] + torch.randn(len(truth), dim)
    found, labels = kmeans(points, 8, seed=seed)
    theirs = KMeans(8, n_init=1, random_state=seed).fit(points.numpy()).inertia_
    assert (points - found[labels]).square().sum() <= 1.05 * theirs


@pytest.mark.parametrize("dim", [1, 2, 50])
def test_kmeans_finds_every_distinct_point(place, dim):
    distinct = torch.randn(4, dim)
    points = distinct.repeat_interleave(torch.tensor([place.size(30_000, 3000), 3750, 3, 1]), 0)
    for seed in range(place.size(5, 1)):
        centres, labels = kmeans(place.put(points), 4, seed=seed)
        torch.testing.assert_close(centres[labels].cpu(), points, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: closest_pair([[1, 2]]), "at least 2 rows"),
        (lambda: closest_pair([[1], [math.nan]]), "row 1"),
        (lambda: closest_pair([[1], [2]], eps=-1), "eps"),
        (lambda: furthest([[1, 2]], [[1, 2, 3]]), "width 3"),
        (lambda: furthest([[1, 2]], [[1, math.nan]]), "row 0 of queries"),
        (lambda: kmeans([[1], [2]], 3), "only 2 points"),
        (lambda: kmeans([1, 2], 1), "shape"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("dim", [3, 100])
@pytest.mark.parametrize("eps", [0, 0.5])
def test_closest_pair_in_float64_below_what_float32_resolves(dim, eps):
    points = torch.randn(600, dim, dtype=torch.float64)
    points[300:] = points[:300] + 1e-9 * torch.randn(300, dim, dtype=torch.float64)
    points[417] = points[117] + 1e-13
    distance, i, j = closest_pair(points, eps=eps)
    assert (i, j) == (117, 417)
    assert distance == (points[117] - points[417]).norm()
