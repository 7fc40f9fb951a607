"""The spatial kernels, in every version, against all the distances."""

import math

import pytest
import torch
from torch.nn.functional import pad

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Rows, Sampling, map_tensors

KINDS = ["uniform", "grid", "copies", "flat", "far", "uneven", "tiny"]


def cloud(kind, count, dim, dtype=torch.float32):
    points = torch.rand(count, dim, dtype=dtype)
    return {
        "uniform": points,
        "grid": (5 * points).floor(),
        "copies": points[torch.randint(3, (count,))] if count > 2 else points,
        "flat": points * (torch.arange(dim) > 0),
        "far": points * 50 + (4e6 if dtype == torch.float32 else 4e12),
        "uneven": (points - 0.5) * 10 ** (6 * points[:, :1]),
        "tiny": points * 1e-30,
    }[kind]


def tree_for(version, points, ids, clouds=None):
    order = kernels.spatial_order(*map_tensors((points, clouds), version.put)).cpu()
    assert torch.equal(order.sort().values, torch.arange(len(points), dtype=torch.int32))
    assert clouds is None or torch.equal(clouds[order], clouds)
    return kernels.tree_of(points[order], order, ids[order])


def truth(queries, points, ids, allowed, k):
    distances = kernels.distance(queries[:, None], points, "l2").to(points.dtype)
    return kernels.nearest_by_id(distances, ids.where(allowed(distances), -1), k)


def check(found, expected):
    assert torch.equal(found.ids.cpu(), expected.ids)
    rtol = 1e-15 if expected.distances.dtype == torch.float64 else 0
    torch.testing.assert_close(found.distances.cpu(), expected.distances, rtol=rtol, atol=0)


@pytest.mark.parametrize(
    ("kind", "count", "dim", "k", "dtype"),
    [(kind, 1100, 3, 5, torch.float32) for kind in KINDS]
    + [("far", 700, 2, 17, torch.float64), ("grid", 600, 2, 70, torch.float64)]
    + [("uniform", 1, 3, 2, torch.float32), ("grid", 33, 1, 40, torch.float32)]
    + [("uniform", 8300, 3, 16, torch.float32), ("uniform", 512, 9, 1, torch.float32)],
)
def test_search_tree(version, kind, count, dim, k, dtype):
    points, queries = cloud(kind, count + version.size(200, 2), dim, dtype).tensor_split([count])
    queries = torch.cat([queries, points[:1], points[:1] * math.nan])
    ids = torch.randperm(count) * 2**33
    arguments = queries, Rows(points, ids, "l2"), tree_for(version, points, ids)
    found = kernels.search_tree(*map_tensors(arguments, version.put), k)
    check(found, truth(queries, points, ids, torch.isfinite, k))


@pytest.mark.parametrize("kind", ["uniform", "grid"])
def test_clouds_radii_and_filters(version, kind):
    sizes = torch.tensor([3, 0, 700, 40, 1, 600])
    clouds, offsets = torch.repeat_interleave(sizes), pad(sizes.cumsum(0), (1, 0))
    asking = torch.arange(6).repeat_interleave(version.size(30, 1))
    points, queries = cloud(kind, len(clouds) + len(asking), 3).tensor_split([len(clouds)])
    ids, radius = torch.arange(len(points)), 1.0 if kind == "grid" else 0.25
    rows = Rows(points, ids, "l2", torch.randint(4, (len(ids),), dtype=torch.int32))
    filter = Filter(mask=torch.rand(len(queries), len(ids)) < 0.7)
    spans = torch.stack([offsets[asking], offsets[asking + 1]], 1).int()
    tree = tree_for(version, points, ids, clouds)
    *arguments, own_spans, own_filter = map_tensors(
        (queries, rows, tree, spans, filter), version.put
    )

    def allowed(distances):
        return (distances <= radius) & filter.mask & (rows.expiry > 0)

    found = kernels.search_tree(*arguments, 20, radius=radius, spans=own_spans, filter=own_filter)
    check(
        found, truth(queries, points, ids, lambda d: allowed(d) & (asking[:, None] == clouds), 20)
    )

    ball = kernels.range_search_tree(*arguments, radius, filter=own_filter)
    distances, names = truth(queries, points, ids, allowed, len(ids))
    assert torch.equal(ball.offsets.diff().cpu(), (names >= 0).sum(1))
    check(ball, kernels.Neighbours(distances[names >= 0], names[names >= 0]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_walk_measures_few_points(version, kind):
    if kernels.traits(version.put(torch.ones(1)).device).measures_by_product:
        pytest.skip("the reference measures every point")
    points, ids = cloud(kind, 20_000, 3), torch.randperm(20_000)
    queries = points[: version.size(500, 3)]
    work = version.put(torch.zeros(len(queries), kernels.WORK, dtype=torch.int64))
    arguments = queries, Rows(points, ids, "l2"), tree_for(version, points, ids)
    kernels.search_tree(*map_tensors(arguments, version.put), 8, work=work)
    assert 32 <= work[:, -1].float().mean() < (2000 if kind == "copies" else 700)


def greedy(points, count, start):
    picks, squares = [start], torch.full((len(points),), math.inf, dtype=torch.float64)
    while len(picks) < count:
        squares = squares.minimum((points.double() - points[picks[-1]].double()).square().sum(1))
        squares[picks[-1]] = -1
        picks.append(int(squares.argmax()))
    return picks[:count]


@pytest.mark.parametrize(
    ("kind", "dim", "sizes", "counts", "dtype"),
    [
        ("uniform", 3, [1100], [40], torch.float32),
        ("grid", 2, [40, 0, 600, 1, 9], [40, 0, 35, 1, 0], torch.float32),
        ("copies", 3, [70], [36], torch.float32),
        ("far", 3, [50, 600], [3, 34], torch.float64),
        ("uniform", 3, [9000], [5], torch.float32),
        ("grid", 37, [500, 30], [6, 3], torch.float32),
        ("uniform", 70, [1000], [4], torch.float64),
    ],
)
def test_farthest_points(version, kind, dim, sizes, counts, dtype):
    points = cloud(kind, sum(sizes), dim, dtype)
    offsets, pick_offsets = (pad(torch.tensor(each).cumsum(0), (1, 0)) for each in (sizes, counts))
    starts = offsets[:-1] + torch.tensor(sizes) // 2
    sampling = Sampling(offsets, starts, pick_offsets, max(sizes), max(counts), sum(counts))
    found = kernels.farthest_points(*map_tensors((points, sampling), version.put))
    assert found.tolist() == [
        int(first) + pick
        for part, count, first in zip(points.split(sizes), counts, offsets, strict=False)
        for pick in greedy(part, count, len(part) // 2)
    ]
