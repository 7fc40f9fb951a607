"""`knn`, which needs no index."""

import math

import pytest
import torch

import fjlt_torch as ft
from support import HARD, all_distances, assert_within, bytes_allocated, clustered


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip", "hamming"])
@pytest.mark.parametrize(
    ("queries_batch", "points_batch"), [((), ()), ((2,), (2,)), ((2, 1), (2,)), ((2,), ())]
)
def test_batches_broadcast(place, metric, queries_batch, points_batch):
    queries = torch.randn(*queries_batch, place.size(50, 3), 20)
    points = torch.randn(*points_batch, place.size(900, 300), 20)
    if metric == "hamming":
        queries, points = queries > 0, points > 0
    found = ft.knn(place.put(queries), place.put(points), 4, metric)
    batch = torch.broadcast_shapes(queries_batch, points_batch)
    assert found.ids.shape == (*batch, queries.shape[-2], 4)
    parts = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (*found, queries, points))
    for distances, ids, asked, stored in zip(*parts, strict=True):
        truth = all_distances(asked, stored, metric)
        assert_within((distances, ids), truth)
        assert torch.equal(ids.cpu(), truth.float().argsort(stable=True)[:, :4])


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("kind", HARD)
def test_hard_data(backend, kind):
    queries, points = HARD[kind](clustered(1030, 3)).tensor_split([30])
    with ft.use_backend(backend):
        assert_within(ft.knn(queries, points, 5), all_distances(queries, points))


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_float64_is_exact_where_float32_sees_ties(metric):
    points = torch.randn(20, 4, dtype=torch.float64).repeat(30, 1) + 1e-10 * torch.randn(
        600, 4, dtype=torch.float64
    )
    queries = torch.randn(40, 4, dtype=torch.float64)
    distances, ids = ft.knn(queries, points, 3, metric)
    expected = all_distances(queries, points, metric).topk(3, largest=False)
    assert torch.equal(ids, expected.indices)
    torch.testing.assert_close(distances, expected.values, rtol=0, atol=1e-14)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_gradients_in_both_inputs(metric):
    given = [
        torch.randn(*shape, dtype=torch.float64, requires_grad=True)
        for shape in ((2, 3, 4), (9, 4))
    ]

    def distances(queries, points):
        return ft.knn(queries, points, 2, metric).distances

    assert torch.autograd.gradcheck(distances, given, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(distances, given)


def test_a_cloud_against_itself_has_finite_gradients():
    cloud = torch.randn(2, 100, 3, requires_grad=True)
    ft.knn(cloud, cloud, 3).distances.sum().backward()
    assert cloud.grad.isfinite().all() and cloud.grad.any()


def test_compile_and_vmap():
    def loss(queries, points):
        return ft.knn(queries, points, 3).distances.sum()

    queries, points = torch.randn(4, 30, 3, requires_grad=True), torch.randn(4, 80, 3)
    expected = torch.autograd.grad(loss(queries, points), queries)[0]
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(queries, points), queries)[0], expected)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(queries, points), expected)


def test_no_whole_matrix_is_made():
    cloud = torch.randn(8000, 3)
    assert bytes_allocated(lambda: ft.knn(cloud, cloud, 4)) < 8000**2 / 10


def test_few_points_and_bad_input():
    assert [part.tolist() for part in ft.knn([[0.0], [math.nan]], [[2.0]], 2)] == [
        [[2, math.inf], [math.inf] * 2],
        [[0, -1], [-1, -1]],
    ]
    assert ft.knn(torch.ones(3, 2), torch.ones(0, 2), 2).ids.tolist() == [[-1, -1]] * 3
    assert ft.knn(torch.ones(5, 0, 2), torch.ones(4, 2), 2).ids.shape == (5, 0, 2)
    for points, words in [
        (torch.ones(4, 3), "must be"),
        (torch.ones(3, 4, 2), "broadcast"),
        (torch.full((4, 2), math.nan), "row 0 of points"),
    ]:
        with pytest.raises(ValueError, match=words):
            ft.knn(torch.ones(2, 5, 2), points, 1)
