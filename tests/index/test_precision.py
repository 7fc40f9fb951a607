"""Unless the user chose a dtype or bits, no answer depends on rounding to float32."""

import copy
import io

import numpy as np
import pytest
import torch

import fjlt_torch as ft
from fjlt_torch import intrinsic
from support import all_distances, clustered


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def with_times(count):
    return torch.cat([1.7e9 + 1e3 * torch.rand(count, 1, dtype=torch.float64), normal(count, 7)], 1)


ROWS = {
    "offset": lambda count: 1e6 + normal(count, 32),
    "times": with_times,
    "two far groups": lambda count: normal(count, 8) + 1e7 * (torch.arange(count)[:, None] % 2),
    "near copies": lambda count: (
        normal(50, 16)[torch.arange(count) % 50] + 1e-7 * normal(count, 16)
    ),
    "large integers": lambda count: 1_700_000_000 + torch.randint(1000, (count, 4)),
}


def assert_true(found, truth):
    distances, ids = (part.cpu() for part in found)
    best = truth.topk(ids.shape[1], largest=False).values
    torch.testing.assert_close(distances.double(), best, rtol=1e-5, atol=1e-14)
    torch.testing.assert_close(truth.gather(1, ids), best, rtol=1e-5, atol=1e-14)


def reloaded(index):
    index.save(file := io.BytesIO())
    return ft.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("size", [1, 100, 600])
@pytest.mark.parametrize("kind", ROWS)
def test_the_neighbours_are_those_of_the_given_vectors(kind, size):
    queries, rows = ROWS[kind](620).tensor_split([20])
    index, truth = ft.Index(rows.shape[1]), all_distances(queries, rows)
    for part in rows.split(size):
        index.add(part.numpy())
    for twin in (index, reloaded(index), copy.deepcopy(index)):
        assert_true(twin.search(queries, 5, eps=0), truth)
        assert torch.equal(twin.get(twin.ids), rows.double())
    assert_true(ft.knn(queries, rows, 5), truth)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_every_kind_of_search_and_write(place, metric):
    queries, rows = (1e6 + normal(place.size(1010, 110), 8)).tensor_split([10])
    index, other = (ft.Index(8, metric, device=place.device) for _ in range(2))
    other.add(place.put(rows + 1), attributes={"odd": torch.arange(len(rows)) % 2})
    other.upsert(place.put(rows), range(len(rows)))
    index.merge(other)
    truth, queries = all_distances(queries, rows, metric), place.put(queries)
    assert_true(index.search(queries, 3, eps=0), truth)
    assert_true(
        index.knn_graph(2, eps=0), all_distances(rows, rows, metric).fill_diagonal_(torch.inf)
    )
    radius = float(truth.flatten().sort().values[29:31].mean())
    assert len(index.search_radius(queries, radius).ids) == 30
    assert torch.equal(index.duplicates(0), index.ids)
    truth[:, ::2] = torch.inf
    assert_true(index.search(queries, 3, eps=0, where={"odd": 1}), truth)
    index.remove(range(0, len(rows), 2))
    assert_true(index.search(queries, 3, eps=0), truth)


def test_recall_holds_with_lists():
    queries, rows = (1e8 + clustered(8500, 16).double()).tensor_split([500])
    index = ft.Index(16, seed=0)
    index.add(rows)
    assert index.build().stats().cells
    nearest = all_distances(queries, rows).topk(10, largest=False).indices
    assert (index.search(queries, 10).ids[:, :, None] == nearest[:, None]).any(
        2
    ).double().mean() > 0.9875


def test_inner_products_that_differ_only_in_float64():
    rows = 1 + 1e-9 * normal(300, 4)
    index, queries = ft.Index(4, "ip"), normal(5, 4)
    index.add(rows)
    assert torch.equal(index.search(queries, 3, eps=0).ids, (queries @ rows.T).topk(3).indices)


def test_ordinary_float64_costs_what_float32_does():
    rows, sizes = normal(5000, 32), []
    for dtype in (torch.float32, torch.float64):
        index = ft.Index(32)
        for part in rows.to(dtype).split(100):
            index.add(part)
        sizes.append(index.stats().total_bytes)
        assert index.get(0).dtype is torch.float32
        assert "float64" not in index.explain(normal(9, 32), 3).route
    assert sizes[0] == sizes[1]


def test_a_float64_query_beside_float32_rows():
    index = ft.Index(1)
    index.add(torch.tensor([[2.0**24], [2.0**24 + 2]]))
    distances, ids = index.search(np.array([2.0**24 + 1.25]), 2)
    assert (distances.tolist(), ids.tolist()) == ([0.75, 1.25], [1, 0])


def test_a_chosen_dtype_rounds():
    index = ft.Index(1, dtype=torch.float32)
    index.add(np.array([[1_700_000_000], [1_700_000_050]]))
    assert reloaded(index).search([1_700_000_000], 2).distances.tolist() == [0, 0]


def test_integers_that_float64_would_round_are_refused():
    rows = np.array([[2**60], [2**60 + 1]])
    for call in (ft.Index(1).add, lambda rows: ft.knn(rows, rows, 1)):
        with pytest.raises(ValueError, match="subtract an offset"):
            call(rows)


@pytest.mark.parametrize("kind", [ft.PoissonIndex, ft.CubeIndex, intrinsic.EmbeddedIndex])
def test_the_papers_indexes(kind):
    queries, rows = (1e8 + normal(310, 8)).tensor_split([10])
    index = kind(8, 0.1, seed=0)
    index.add(rows)
    assert_true(reloaded(index).search(queries), all_distances(queries, rows))


def test_sets():
    queries, rows = (1e8 + normal(310, 8)).tensor_split([10])
    index = ft.SetIndex(8)
    index.add(rows.split(3))
    assert_true(index.search(queries, 4), all_distances(queries, rows).view(10, 100, 3).amin(2))


def test_tiny_cosine_rows_in_half_precision_take_their_own_originals():
    rows = 1e-5 * torch.randn(300, 16)
    index = ft.Index(16, "cosine", dtype=torch.float16)
    index.add(rows)
    queries = torch.randn(20, 16)
    assert_true(
        reloaded(index).search(queries, 3, eps=0, originals=rows),
        all_distances(queries, rows, "cosine"),
    )
