"""`knn`, which needs no index."""

import math

import pytest
import torch

import fjlt_torch as ft
from support import HARD, all_distances, assert_within, best_of, bytes_allocated, clustered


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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("metric", ["l2", "l1", "cosine", "ip"])
@pytest.mark.parametrize("form", [None, "positions", "mask", "mask of each set", "shared"])
def test_sets_of_unequal_sizes_with_exclusions(place, form, metric, dtype):
    count, asked = place.size(400, 40), place.size(50, 6)
    points, queries = torch.randn(4, count, 5, dtype=dtype), torch.randn(4, asked, 5, dtype=dtype)
    points[:, 1:4] = points[:, :1]  # Ties send float64 to its fallback.
    lengths = torch.tensor([count, 3, 0, count // 2])
    truth = torch.stack([all_distances(q, p, metric) for q, p in zip(queries, points, strict=True)])
    nearest = truth.topk(2, largest=False).indices
    barred = torch.zeros_like(truth, dtype=torch.bool).scatter_(2, nearest, form is not None)
    exclude = {"positions": nearest, "mask": barred, "mask of each set": barred[:, :1]}.get(form)
    if form == "mask of each set":
        barred = exclude
    elif form == "shared":
        exclude, barred = (
            torch.tensor([0, 7, -1, 10**6]),
            torch.isin(torch.arange(count), torch.tensor([0, 7])),
        )
    absent = torch.arange(count) >= lengths[:, None]
    truth = truth.masked_fill(barred | absent[:, None], math.inf).flatten(0, 1)
    given = points.masked_fill(absent[..., None], math.nan)
    found = ft.knn(
        place.put(queries), place.put(given), 5, metric, lengths=lengths, exclude=exclude
    )
    distances, ids = (part.cpu().flatten(0, 1) for part in found)
    expected = best_of(truth, torch.arange(count), 5, math.inf)[0]
    torch.testing.assert_close(distances, expected.to(dtype))
    assert torch.equal(ids < 0, expected.isinf())
    torch.testing.assert_close(
        truth.gather(1, ids.clamp(min=0))[ids >= 0], expected[ids >= 0], rtol=1e-6, atol=1e-7
    )


def test_lengths_keep_the_padding_out_of_gradients_and_work_in_transforms():
    points, lengths = torch.randn(3, 20, 2), torch.tensor([20, 2, 0])
    points[torch.arange(20) >= lengths[:, None]] = math.nan
    queries = torch.randn(3, 4, 2, requires_grad=True)
    found = ft.knn(queries, points.requires_grad_(), 3, "l1", lengths=lengths)
    found.distances[found.ids >= 0].sum().backward()
    assert (
        points.grad.isfinite().all()
        and queries.grad.isfinite().all()
        and not points.grad[1, 2:].any()
    )

    def call(q, p, n):
        return tuple(ft.knn(q, p, 3, "l1", lengths=n))

    for transformed in (torch.vmap(call), torch.compile(call, backend="aot_eager", fullgraph=True)):
        torch.testing.assert_close(transformed(queries, points, lengths), tuple(found))
    shared = ft.knn(queries, points[0], 3, lengths=[5, 2, 0], exclude=[[0], [], [1, 0], [4]]).ids
    assert shared[1].sort().values.tolist() == [[-1, -1, 1], [-1, 0, 1], [-1] * 3, [-1, 0, 1]]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lengths": [5, 6]}, ValueError, "from 0 to the 5 points"),
        ({"lengths": [1, 2, 3]}, ValueError, "one length for each set"),
        ({"lengths": [1.0, 2.0]}, TypeError, "integers"),
        ({"exclude": torch.ones(4, dtype=torch.bool)}, ValueError, "mask of length 5"),
        ({"exclude": [[1], [2]]}, ValueError, r"broadcast to \(2, 3\)"),
    ],
)
def test_bad_lengths_and_exclusions(options, error, words):
    with pytest.raises(error, match=words):
        ft.knn(torch.ones(2, 3, 4), torch.ones(2, 5, 4), 1, **options)
