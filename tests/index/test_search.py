"""Edge cases of a search, on every backend."""

import math

import numpy as np
import pytest
import torch

import fjlt_torch as ft
from support import all_distances, assert_within, clustered


def filled(place, rows, metric="l2", **options):
    index = ft.Index(np.shape(rows)[-1], metric, seed=0, device=place.device, **options)
    index.add(place.put(rows))
    return index


@pytest.mark.parametrize("promise", [{}, {"eps": 0}])
@pytest.mark.parametrize("copies", [1, 1000])
def test_cancellation(place, copies, promise):
    copies = min(copies, place.size(1000, 20))
    index = filled(place, [[10000.0, 0], [10001, 0], [10003, 0]])
    distances, ids = index.search([[10001, 0]] * copies, 3, **promise)
    assert ids.tolist() == [[1, 0, 2]] * copies
    assert distances.tolist() == [[0, 1, 2]] * copies


def test_half_precision(place):
    index = filled(place, torch.zeros(1, 128).half(), dtype=torch.float16)
    found = index.search(place.put([100] * 128, torch.float16), 1)
    assert found.distances.item() == pytest.approx(1131.37, abs=0.005)


def test_arrays_as_people_have_them(place, tmp_path):
    clean = np.random.default_rng(0).integers(256, size=(12, 8)).astype(np.float32)
    np.save(tmp_path / "rows.npy", clean)
    forms = [
        np.asfortranarray(clean),
        clean[::-1].copy()[::-1],
        np.load(tmp_path / "rows.npy", "r"),
    ]
    forms += [clean.astype(kind) for kind in (">f4", "u1", "u2", "f8", "i8")]
    forms += [clean.tolist(), list(clean), list(place.put(clean))]
    for form in forms:
        index = ft.Index(8, device=place.device)
        index.add(form)
        assert_within(index.search(form, 3), all_distances(clean, clean))


@pytest.mark.parametrize("promise", [{}, {"eps": 0}, {"allow": [1, 2]}])
def test_shapes(place, promise):
    index = filled(place, torch.randn(20, 8))
    for shape in [(), (1,), (2, 5), (0,), (2, 0)]:
        distances, ids = index.search(place.put(torch.randn(*shape, 8)), 3, **promise)
        assert distances.shape == ids.shape == (*shape, 3)
        assert (distances.dtype, ids.dtype, ids.device) == (
            torch.float32,
            torch.int64,
            place.device,
        )


@pytest.mark.parametrize("promise", [{}, {"eps": 0}])
def test_too_few_rows(place, promise):
    index = ft.Index(1, device=place.device)
    assert [part.tolist() for part in index.search([0], 2, **promise)] == [[math.inf] * 2, [-1] * 2]
    index.add([[0], [1], [2]])
    distances, ids = index.search([0], 5, **promise)
    assert distances.tolist() == [0, 1, 2, math.inf, math.inf]
    assert ids.tolist() == [0, 1, 2, -1, -1]


@pytest.mark.parametrize("promise", [{}, {"eps": 0}])
def test_enough_rows(place, promise):
    count = place.size(1000, 100)
    index = filled(place, torch.randn(count // 2, 8).repeat(2, 1))
    index.search([0] * 8, 1, eps=0)
    index.remove(range(0, count, 10))
    ids = index.search(place.put(torch.randn(6, 8)), count * 9 // 10, **promise).ids
    assert ids.sort().values.tolist() == [[i for i in range(count) if i % 10]] * 6


def test_large_k(place):
    rows, queries = torch.randn(place.size(5000, 150), 8), torch.randn(2, 8)
    for promise in ({}, {"eps": 0}):
        found = filled(place, rows).search(place.put(queries), place.size(4096, 128), **promise)
        assert_within(found, all_distances(queries, rows))


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_ties_go_by_id(place, metric):
    for count in (100, place.size(3000, 120)):
        index = ft.Index(4, metric, device=place.device)
        index.add(place.put(torch.ones(count, 4)), torch.randperm(count))
        for promise in ({}, {"eps": 0}):
            assert index.search([[1, 2, 3, 4]] * 3, 3, **promise).ids.tolist() == [[0, 1, 2]] * 3


@pytest.mark.parametrize("promise", [{}, {"eps": 0}])
def test_cosine(place, promise):
    index = filled(place, [[1.0, 0], [0, 0], [-1, 0]], "cosine")
    distances, ids = index.search([[2, 0], [0, 0]], 3, **promise)
    assert distances.tolist() == [[0, 1, 2], [1, 1, 1]]
    assert ids.tolist() == [[0, 1, 2]] * 2


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_a_query_that_is_not_finite_is_all_padding(place, metric, bad):
    rows, queries = clustered(place.size(3000, 60), 16), clustered(5, 16, seed=1)
    index, queries[2, 3] = filled(place, rows, metric), bad
    for promise in ({"recall": 0.9}, {"eps": 0}):
        distances, ids = index.search(place.put(queries), 3, **promise)
        assert (ids < 0).tolist() == [[q == 2] * 3 for q in range(5)]
        assert torch.equal(distances.isinf(), ids < 0)


def test_bits(place):
    index = ft.Index(8, "hamming", device=place.device)
    index.add(np.array([[0x00], [0x0F], [0xFF]], np.uint8))
    assert index.search(np.array([0x01], np.uint8), 3).distances.tolist() == [1, 3, 7]

    bits = torch.rand(30, 13) < 0.5
    index = ft.Index(13, "hamming", device=place.device)
    index.add(np.packbits(bits, axis=1) | np.array([0, 7], np.uint8))
    assert_within(
        index.search(place.put(bits[:4]), 5, eps=0), all_distances(bits[:4], bits, "hamming")
    )


def test_filters(place):
    rows, queries = clustered(place.size(100_000, 150), 8), clustered(40, 8, seed=1)
    index, truth = filled(place, rows), all_distances(queries, rows)
    queries = place.put(queries)
    ids = index.search(queries[0], 4, allow=place.put([5, 149, 77, 77, 10**9])).ids
    assert sorted(ids.tolist()) == [-1, 5, 77, 149]
    assert index.search(queries[0], 2, allow=[]).ids.tolist() == [-1, -1]

    each = [torch.randperm(len(rows))[: 3 + q] for q in range(len(queries))]
    allowed = torch.stack([torch.isin(torch.arange(len(rows)), ids) for ids in each])
    assert_within(index.search(queries, 3, allow=each), truth.masked_fill(~allowed, math.inf))

    truth[:, ::2] = math.inf
    assert_within(index.search(queries, 3, allow=torch.arange(1, len(rows), 2)), truth)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_distances_carry_gradients(place, metric):
    rows = torch.randn(20, 6)
    index, queries = filled(place, rows, metric), place.put(torch.randn(2, 3, 6)).requires_grad_()
    distances, ids = index.search(queries, 4)
    flat = queries.view(6, 6)
    truth = all_distances(flat, rows, metric).gather(1, ids.cpu().view(6, 4))
    torch.testing.assert_close(*(torch.autograd.grad(d.sum(), queries) for d in (distances, truth)))


def test_a_parent_in_half_precision_changes_nothing(place):
    rows, queries = clustered(place.size(2000, 80), 16) + 1000, clustered(5, 16, seed=1) + 1000
    model = torch.nn.Sequential(filled(place, rows))
    model[0].search(place.put(queries), 1, eps=0)
    assert_within(model.half()[0](place.put(queries), 5, eps=0), all_distances(queries, rows))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (
            {"queries": torch.ones(7)},
            ValueError,
            "width 7, but this index holds vectors of width 8",
        ),
        ({"queries": torch.ones(8, device="meta")}, ValueError, "is on meta"),
        ({"queries": torch.ones(8, dtype=torch.complex64)}, TypeError, "complex"),
        ({"queries": ["a"] * 8}, TypeError, "embed the text"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 1.5}, TypeError, "k must be an integer"),
        ({"k": 10**9}, ValueError, "limit"),
        ({"recall": 1.1}, ValueError, "recall must be in"),
        ({"recall": 0}, ValueError, "recall must be in"),
        ({"recall": math.nan}, ValueError, "recall must be in"),
        ({"eps": -1}, ValueError, "eps must be in"),
        ({"eps": 0, "recall": 0.9}, ValueError, "pass one of them"),
        ({"eps": 0.1}, ValueError, "only eps=0"),
        ({"delta": 1}, ValueError, "delta"),
        ({"allow": [[1], [2]]}, ValueError, "2 sets of ids for 1 queries"),
        ({"allow": [0.5]}, TypeError, "integers"),
    ],
)
def test_bad_searches(arguments, error, words):
    index = ft.Index(8, "ip")
    index.add(torch.eye(8))
    with pytest.raises(error, match=words):
        index.search(**{"queries": torch.ones(8), "k": 1, **arguments})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dim": 0}, "dim"),
        ({"dim": 10**6}, "limit"),
        ({"metric": "l7"}, "metric"),
        ({"dtype": torch.int32}, "dtype"),
        ({"metric": "hamming", "sketch_dim": 4}, "sketch_dim"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings(arguments, words):
    with pytest.raises(ValueError, match=words):
        ft.Index(**{"dim": 8, **arguments})
