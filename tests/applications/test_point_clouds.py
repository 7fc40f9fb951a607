"""Few dimensions, ragged batches, sampling and `fjlt_torch.geometric`, against all the distances."""

import copy
import math

import numpy as np
import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_torch import geometric, proximity
from fjlt_torch._index import costs
from support import all_distances, assert_within


def check(found, queries, points, k, allowed=True, metric="l2"):
    distances = kernels.distance(queries[:, None], points, metric).to(points.dtype)
    ids = torch.arange(len(points)).where(torch.ones_like(distances).bool() & allowed, -1)
    expected = kernels.nearest_by_id(distances, ids, k)
    assert torch.equal(found.ids.cpu(), expected.ids)
    torch.testing.assert_close(found.distances.cpu(), expected.distances)


@pytest.mark.parametrize(
    ("dim", "metric", "dtype"),
    [
        (3, "l2", torch.float32),
        (2, "l2", torch.float64),
        (20, "l2", torch.float32),
        (3, "cosine", torch.float64),
    ],
)
def test_ragged_batches(place, dim, metric, dtype):
    batch = torch.tensor([2] * 3 + [5] * 150 + [6] + [10**12] * 140)
    asking = torch.tensor([0, 2, 2, 5, 5, 5, 6, 7, 10**12])
    points, queries = torch.rand(len(batch) + 9, dim, dtype=dtype).tensor_split([-9])
    own, distances = asking[:, None] == batch, all_distances(queries, points, metric)
    arguments = place.put(queries), place.put(points), 5, metric
    clouds = {"batch": batch, "query_batch": asking.tolist()}
    check(ft.knn(*arguments, **clouds), queries, points, 5, own, metric)
    nearest = distances.where(own, math.inf).argmin(1, keepdim=True)
    radius = float(distances.where(own, math.inf).sort().values[4, 2:4].mean())
    allowed = (own & (distances <= radius)).scatter(1, nearest, False)
    check(
        ft.knn(*arguments, **clouds, radius=radius, exclude=nearest),
        queries,
        points,
        5,
        allowed,
        metric,
    )


def test_sets_of_map_coordinates_and_their_gradients(place, monkeypatch):
    monkeypatch.setattr(costs, "_GPU_TREE_PAIRS", 0)
    points = torch.rand(2, 109, 3, dtype=torch.float64) * 0.01 + 6e6
    points[1, 70:100] = math.nan
    own = place.put(points).clone().requires_grad_()
    found = ft.knn(own[:, 100:], own[:, :100], 2, lengths=[100, 70])
    for nth, length in enumerate([100, 70]):
        check(
            ft.Neighbours(*(part[nth].detach() for part in found)),
            points[nth, 100:],
            points[nth, :length],
            2,
        )
    found.distances[0].sum().backward()
    plain = points[0].clone().requires_grad_()
    (plain[100:, None] - plain[found.ids[0].cpu()]).norm(dim=2).sum().backward()
    torch.testing.assert_close(own.grad[0].cpu(), plain.grad)


@pytest.mark.parametrize("rank", [2, 12])
def test_a_middle_width_is_exact_by_either_route(rank):
    points = torch.randn(3000, rank) @ torch.randn(rank, 12)
    found = ft.knn(points[:1000], points, 4)
    check(ft.Neighbours(*(part[:50] for part in found)), points[:50], points, 4)


@pytest.mark.parametrize("dim", [3, 20])
def test_a_bad_batch_is_refused(place, dim):
    points = place.put(torch.rand(4, dim))
    for options, cause in (
        ({"batch": [0, 1, 0, 1]}, "batch is not sorted: it falls from 1 to 0 at position 2"),
        ({"batch": [0, 0, 1, 1], "query_batch": [1, 0, 0, 0]}, "query_batch is not sorted"),
        ({"batch": [0, 1]}, r"batch has shape \(2,\), but there are 4 points"),
        ({"query_batch": [0] * 4}, "give both"),
        ({"batch": [0] * 4, "lengths": 2}, "no lengths"),
        ({"radius": -1}, "radius"),
    ):
        with pytest.raises(ValueError, match=cause):
            ft.knn(points, points, 2, **options)
    points[2, 0] = math.nan
    with pytest.raises(ValueError, match="row 2 of points"):
        ft.knn(points, points, 2, batch=[0] * 4)


def test_a_ragged_search_compiles():
    def search(points, batch):
        return ft.knn(points, points, 3, batch=batch, radius=0.5)

    points, batch = torch.rand(40, 3), torch.arange(40) // 15
    compiled = torch.compile(search, backend="aot_eager", fullgraph=True)
    assert torch.equal(compiled(points, batch).ids, search(points, batch).ids)


def test_a_narrow_index_is_exact_through_its_writes(fast_place, tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "GPU_DIRECT_NUMBERS", 0)
    points, queries = (
        (torch.randn(5400 + fast_place.size(100, 3), 3) * 8).round().tensor_split([5400])
    )
    index, asked = ft.Index(3, device=fast_place.device), fast_place.put(queries)
    index.add(fast_place.put(points[:5000]), attributes={"odd": torch.arange(5000) % 2})
    assert "k-d tree" in index.build().explain(asked.repeat(2, 1), 1).route
    index.add(fast_place.put(points[5000:]), attributes={"odd": torch.arange(400) % 2})
    index.remove(range(0, 5400, 9))
    ids = torch.arange(5400)
    index.save(tmp_path / "index")
    for each in (
        index,
        copy.deepcopy(index).build(),
        ft.load(tmp_path / "index", device=fast_place.device),
    ):
        check(each.search(asked, 6), queries, points, 6, ids % 9 > 0)
        check(
            each.search(asked, 2, where={"odd": 1}),
            queries,
            points,
            2,
            (ids % 9 > 0) & (ids % 2 > 0),
        )
        is_within = (all_distances(queries, points) <= 2) & (ids % 9 > 0)
        assert torch.equal(each.search_radius(asked, 2).offsets.diff().cpu(), is_within.sum(1))


def test_many_queries_build_the_tree_and_a_graph_uses_it():
    points, index = torch.rand(6000, 2), ft.Index(2)
    index.add(points)
    graph = index.knn_graph(3)
    truth = all_distances(points[:300], points).fill_diagonal_(math.inf)
    assert_within(ft.Neighbours(*(part[:300] for part in graph)), truth)
    report = index.explain(points[:100], 3)
    assert report.route == "walk the k-d tree" and report.rescored.float().mean() < 200


def test_farthest_points(place):
    line = place.put([[0.0], [1], [9], [4], [4], [20], [21], [29]])
    assert proximity.farthest_points(line, 8).tolist() == [0, 7, 2, 5, 3, 1, 6, 4]
    batch = [0, 0, 0, 0, 0, 2, 2, 2]
    assert proximity.farthest_points(line, 2, batch=batch, start=1).tolist() == [1, 2, 6, 7]
    assert proximity.farthest_points(line, [0, 9, 3], batch=batch).tolist() == [5, 7, 6]
    assert proximity.farthest_points(line[:0], 0).tolist() == []
    for options, cause in (
        ({"count": 9}, "count is 9, but there are 8 points"),
        ({"count": 4, "batch": batch}, "cloud 2 has 3 points"),
        ({"count": 1, "start": 8}, "start is 8"),
        ({"count": [1, 1], "batch": batch}, "clouds 0 to 2"),
        ({"count": 1, "batch": batch[::-1]}, "not sorted"),
    ):
        with pytest.raises(ValueError, match=cause):
            proximity.farthest_points(line, **options)


def pairs(edges):
    return sorted(map(tuple, edges.T.tolist()))


def test_edges_have_torch_clusters_direction_and_limits(place):
    x, batch = place.put([[0.0], [1], [3], [3], [0], [7]]), place.put([0, 0, 0, 0, 1, 1])
    centres_first = [(0, 1), (1, 0), (2, 3), (3, 2), (4, 5), (5, 4)]
    assert pairs(geometric.knn_graph(x, 1, batch, flow="target_to_source")) == centres_first
    assert geometric.knn_graph(x[:3], 1).tolist() == [[1, 0, 1], [0, 1, 2]]
    assert geometric.knn_graph(x[:3], 1, loop=True).tolist() == [[0, 1, 2], [0, 1, 2]]
    assert geometric.knn(x, x[:2], 3, batch, batch[3:5]).tolist() == [
        [0, 0, 0, 1, 1],
        [0, 1, 2, 4, 5],
    ]
    assert pairs(geometric.radius_graph(x, 2, batch)) == centres_first[:4]
    assert geometric.radius(x, x[1:2], 9, max_num_neighbors=2).tolist() == [[0, 0], [1, 0]]
    assert geometric.nearest(x, x[[2, 5]], batch, batch[[2, 5]]).tolist() == [0, 0, 0, 0, 1, 1]
    assert geometric.knn(x[:0], x, 2).shape == geometric.radius(x, x[:0], 1).shape == (2, 0)
    with pytest.raises(ValueError, match="no point in its cloud"):
        geometric.nearest(x, x[:1], batch, batch[:1])
    with pytest.raises(ValueError, match="flow"):
        geometric.knn_graph(x, 1, flow="backwards")


def test_a_radius_that_float32_cannot_hold(place):
    points, batch = place.put(torch.rand(20, 3)), place.put(torch.arange(20) // 10)
    found = ft.knn(points, points, 3, batch=batch, radius=1e300)
    assert torch.equal(found.ids, ft.knn(points, points, 3, batch=batch).ids)


def test_a_radius_graph_with_no_limit():
    x, batch = torch.randn(900, 2), torch.arange(900) // 700
    is_edge = (all_distances(x, x) < 1.1) & (batch[:, None] == batch)
    edges = geometric.radius_graph(x, 1.1, batch, max_num_neighbors=10**9)
    assert (
        pairs(edges) == pairs(is_edge.fill_diagonal_(False).nonzero().T)
        and (edges[1].diff() >= 0).all()
    )


def test_fps_rounds_its_ratio_up():
    x, batch = torch.rand(40, 3), torch.tensor([0] * 10 + [2] * 30)
    for ratio in 0.1, 0.3, 0.25, 1.0:
        counts = np.ceil(np.float32([10, 0, 30]) * np.float32(ratio)).tolist()
        assert batch[geometric.fps(x, batch, ratio)].bincount().tolist() == counts
    by_ptr = geometric.fps(x, ratio=torch.tensor([0.2, 0.1]), random_start=False, ptr=[0, 10, 40])
    assert torch.equal(by_ptr, proximity.farthest_points(x, [2, 0, 3], batch=batch))
    assert len({int(geometric.fps(x)[0]) for _ in range(20)}) > 5
    with pytest.raises(ValueError, match="ratio"):
        geometric.fps(x, ratio=2)
