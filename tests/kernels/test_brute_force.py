"""brute_force, in every version, against the true distances."""

import math

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels import Filter, Neighbours, Rows
from support import HARD, all_distances, best_of, clustered

METRICS = ["l2", "cosine", "ip"]


def assert_exact(found, truth, ids, k):
    expected = best_of(truth.float(), ids, k, math.inf)
    torch.testing.assert_close(found.distances.cpu(), expected[0], rtol=2e-7, atol=1e-12)
    assert torch.equal(found.ids.cpu(), expected[1])


def search(version, queries, vectors, metric, k, **options):
    rows = Rows(version.put(vectors), version.put(torch.arange(len(vectors))), metric)
    return kernels.brute_force(version.put(queries), rows, range(len(vectors)), k, **options)


@pytest.mark.parametrize(
    ("metric", "dtype", "asked", "count", "dim", "k"),
    [
        ("l2", torch.float32, 70, 900, 80, 3),
        ("l2", torch.uint8, 3, 4200, 20, 1),
        ("cosine", torch.float16, 70, 300, 37, 5),
        ("ip", torch.bfloat16, 5, 1000, 144, 40),
        ("ip", torch.int8, 2, 5, 3, 9),
    ],
)
def test_brute_force(version, metric, dtype, asked, count, dim, k):
    queries, vectors = (4 * clustered(asked + count, dim) + 60).tensor_split([asked])
    vectors, work = vectors.to(dtype), version.put(torch.zeros(asked, kernels.WORK).long())
    found = search(version, queries, vectors, metric, k, work=work)
    assert_exact(found, all_distances(queries, vectors, metric), torch.arange(count), k)
    if version.backend == "triton":
        assert work[:, -1].float().mean() <= 6 * k + 40, "the keys should rule out most rows"


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", HARD)
def test_rows_that_float16_cannot_hold_or_tell_apart(version, kind, metric):
    queries, vectors = HARD[kind](clustered(406, 24)).tensor_split([6])
    truth = all_distances(queries, vectors, metric)
    found = search(version, queries, vectors, metric, 4)
    expected = best_of(truth.float(), torch.arange(400), 4, math.inf)
    torch.testing.assert_close(
        found.distances.cpu(), expected[0], rtol=2e-7, atol=1e-15 * (metric == "cosine")
    )
    assert metric == "cosine" or torch.equal(found.ids.cpu(), expected[1])


@pytest.mark.parametrize("metric", METRICS)
def test_rounding_that_errs_the_same_way_in_every_coordinate(version, metric):
    """Each coordinate of one row lies just under a midpoint between halves, and of another just over it."""
    vectors = torch.zeros(600, 64)
    offsets = 2.0**-11 * (1 + 0.02 * torch.randn(300, 1) + 0.02 * torch.randn(300, 64))
    vectors[5::2] = (1 + offsets[2:]) * torch.randn(64).sign()
    vectors[[66, 133, 200, 266, 333, 400, 466, 533]] = 0
    queries = vectors[[5, 7, 9]] * 1.0001
    found = search(version, queries, vectors, metric, 3)
    assert_exact(found, all_distances(queries, vectors, metric), torch.arange(600), 3)


@pytest.mark.parametrize("listed", [False, True])
def test_groups_filters_and_known_neighbours(version, listed):
    queries, vectors, ids = clustered(6, 16, seed=1), clustered(700, 16), torch.randperm(700)
    queries[1, 3] = math.nan
    slots = torch.randperm(700)[:600].int() if listed else torch.arange(50, 650)
    expiry, mask = torch.randint(5, (700,), dtype=torch.int32), torch.rand(6, 700) < 0.7
    truth = all_distances(queries, vectors).nan_to_num(math.inf, math.inf)
    excluded = ids[truth.topk(4, largest=False).indices].sort(1).values
    known = best_of(truth.float().masked_fill(torch.arange(700) >= 20, math.inf), ids, 5, math.inf)
    offered = torch.zeros_like(mask).scatter_(
        1, slots.long().view(3, -1).repeat_interleave(2, 0), True
    )
    offered &= mask & (expiry > 1) & (excluded[:, :, None] != ids).all(1)
    offered |= (known[1][:, :, None] == ids).any(1)
    found = kernels.brute_force(
        version.put(queries),
        Rows(version.put(vectors), version.put(ids), "l2", version.put(expiry), 1),
        version.put(slots) if listed else range(50, 650),
        5,
        groups=3,
        filter=Filter(mask=version.put(mask), excluded=version.put(excluded)),
        known=Neighbours(*map(version.put, known)),
    )
    assert_exact(found, truth.masked_fill(~offered, math.inf), ids, 5)


def test_more_equal_rows_than_there_is_room_for(version):
    vectors = clustered(3000, 8)
    vectors[500:] = vectors[0].clone()
    queries = torch.cat([vectors[:1] + 0.01, clustered(2, 8, seed=1)])
    found = search(version, queries, vectors, "l2", 3)
    assert_exact(found, all_distances(queries, vectors), torch.arange(3000), 3)


@pytest.mark.parametrize("value", [1.0, math.inf, math.nan])
def test_it_vouches_only_for_finite_rows(version, value):
    vectors, is_finite = clustered(300, 8), version.put(torch.full((1,), 7, dtype=torch.int32))
    vectors[123, 5] = value
    search(version, vectors[:2], vectors, "l2", 1, is_finite=is_finite)
    assert int(is_finite) == (value == 1 and version.backend == "triton")
