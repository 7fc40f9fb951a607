"""rescore, in every version, against brute force."""

import math

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels import Rows
from support import all_distances, best_of, bits


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("metric", "dtype", "dim"),
    [
        ("l2", torch.float32, 1),
        ("l2", torch.float32, 200),
        ("l2", torch.float16, 37),
        ("l2", torch.uint8, 130),
        ("cosine", torch.bfloat16, 70),
        ("ip", torch.float32, 33),
        ("ip", torch.int8, 19),
        ("l1", torch.float32, 50),
        ("hamming", torch.uint8, 11),
        ("unequal", torch.uint8, 45),
    ],
)
def test_rescore(version, metric, dtype, dim, shared):
    whole = dtype == torch.uint8
    vectors = (
        torch.randint(250, 256, (30, dim))
        if whole
        else torch.randn(30, dim) * (1 + 20 * (dtype == torch.int8))
    ).to(dtype)
    queries = vectors[:5].flip(1) if whole else torch.randn(5, dim)
    vectors[3], vectors[9] = vectors[4], 0
    ids = torch.randperm(30) + 2**62
    slots = torch.rand(1 if shared else 5, 30).argsort(1)[:, :20].int()
    slots[:, ::3], slots[3:4, 4:] = -1, -1
    distances, nearest = kernels.rescore(
        version.put(queries),
        Rows(version.put(vectors), version.put(ids), metric),
        version.put(slots),
        6,
    )

    pair = (bits(queries), bits(vectors)) if metric == "hamming" else (queries, vectors)
    offered = (slots[:, :, None] == torch.arange(30)).any(1)
    truth = all_distances(*pair, metric).float().masked_fill(~offered, math.inf)
    expected = best_of(truth, ids, 6, math.inf)
    torch.testing.assert_close(distances.cpu(), expected[0], rtol=2e-7, atol=0)
    assert torch.equal(nearest.cpu(), expected[1])


@pytest.mark.parametrize(
    ("metric", "dtype", "count", "dim"),
    [
        ("l2", torch.float32, 70, 131),
        ("cosine", torch.float16, 70, 300),
        ("ip", torch.uint8, 70, 600),
        ("l2", torch.float32, 300, 8000),
    ],
)
def test_rescoring_a_batch_that_shares_rows_changes_no_bit(metric, dtype, count, dim):
    """The CPU takes such a batch row by row, and wide queries in several parts."""
    vectors, queries = (torch.rand(41, dim) * 200).to(dtype), torch.randn(count, dim)
    vectors[2], queries[1, 5], queries[2, 5] = 0, math.nan, math.inf
    slots = torch.rand(count, 41).argsort(1)[:, :12].int()
    slots[(slots % 7 == 3) | (torch.arange(count)[:, None] == 4)] = -1
    rows = Rows(vectors, torch.randperm(41), metric)
    together = kernels.rescore(queries, rows, slots, 9)
    apart = [
        kernels.rescore(some, rows, theirs, 9)
        for some, theirs in zip(queries.split(10), slots.split(10), strict=True)
    ]
    assert all(map(torch.equal, together, map(torch.cat, zip(*apart, strict=True))))
    assert (together[1][:, 0] < 0).nonzero().flatten().tolist() == [1, 2, 4]


@pytest.mark.parametrize("k", [1, 7, 150, 400])
@pytest.mark.parametrize("by_id", [False, True])
def test_candidates_from_every_source_under_every_filter(version, k, by_id):
    count, asked = version.size(1500, 330), version.size(9, 2)
    vectors, queries = torch.randint(3, (count, 5)).float(), torch.randn(asked, 5).round()
    ids = torch.randperm(count) + 7
    expiry = torch.randint(2, 40, (count,), dtype=torch.int32)
    mask = torch.rand(asked, count - 9) < 0.9
    excluded = torch.randint(-1, count, (asked, 13)).sort(1).values
    slots = torch.randint(-1, count // 2, (asked, count // 2), dtype=torch.int32)
    truth = all_distances(queries, vectors).float()
    known = best_of(truth.masked_fill(torch.arange(count) % 50 > 0, math.inf), ids, k, math.inf)

    offered = (slots[:, :, None] == torch.arange(count)).any(1) | (
        torch.arange(count) >= count // 3
    )
    offered &= torch.nn.functional.pad(mask, (0, 16))[:, ids if by_id else torch.arange(count)] & (
        expiry > 3
    )
    offered &= (excluded[:, :, None] != ids).all(1)
    offered |= (known[1][:, :, None] == ids).any(1)
    found = kernels.rescore(
        version.put(queries),
        Rows(version.put(vectors), version.put(ids), "l2", version.put(expiry), 3),
        version.put(slots),
        k,
        filter=kernels.Filter(version.put(mask), by_id, version.put(excluded)),
        known=kernels.Neighbours(*map(version.put, known)),
        pending=range(count // 3, count),
    )
    expected = best_of(truth.masked_fill(~offered, math.inf), ids, k, math.inf)
    assert [part.tolist() for part in found] == [part.tolist() for part in expected]


@pytest.mark.parametrize("dim", [1, 37, 2**15, 2**15 + 300])
def test_rows_of_bytes_are_as_far_as_the_same_floats(version, dim):
    """The CPU measures from a query of whole bytes in integers."""
    dim = version.size(dim, dim % 1000)
    vectors = torch.randint(256, (4, dim), dtype=torch.uint8)
    vectors[0] = 0
    queries = torch.full((7, dim), 255.0)
    queries[1:, -1] = torch.tensor([0, 256, -1, 0.5, 2.0**32, math.nan])
    found = [
        kernels.rescore(
            version.put(queries),
            Rows(version.put(stored), version.put(torch.arange(4)), "l2"),
            None,
            4,
            pending=range(4),
        )
        for stored in (vectors, vectors.float())
    ]
    assert all(map(torch.equal, *found))
    assert (found[0].ids[:, 0] < 0).tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("order", ["ascending", "descending", "shuffled"])
@pytest.mark.parametrize(("k", "dim"), [(3, 3), (3, 20), (70, 20)])
def test_a_few_queries_with_many_tied_candidates(version, order, k, dim):
    """A GPU divides these among many programs, and merges their results."""
    count = 2500
    vectors, queries = (
        torch.randint(2, (6, dim)).float()[torch.randint(6, (count,))],
        torch.rand(2, dim),
    )
    ids = {"ascending": torch.arange(count), "descending": torch.arange(count).flip(0)}.get(
        order, torch.randperm(count)
    )
    slots = torch.randint(count, (2, 900), dtype=torch.int32)
    rows = Rows(version.put(vectors), version.put(ids), "l2")
    found = kernels.rescore(
        version.put(queries), rows, version.put(slots), k, pending=range(1000, count)
    )
    offered = (slots[:, :, None] == torch.arange(count)).any(1) | (torch.arange(count) >= 1000)
    expected = best_of(
        all_distances(queries, vectors).float().masked_fill(~offered, math.inf), ids, k, math.inf
    )
    assert [part.tolist() for part in found] == [part.tolist() for part in expected]


@pytest.mark.parametrize("scale", [1.0, 1e-22, 1e-30, 3e18])
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip", "l1"])
def test_rows_that_float32_cannot_tell_apart_or_sum(version, metric, scale):
    """The sums cancel, underflow or overflow in float32. The last query is zero."""
    centre = torch.randn(64) * scale
    vectors = centre * (1 + 1e-4 * torch.randn(300, 64))
    across = torch.randn(64) * scale
    across -= centre * float(across.double() @ centre.double() / centre.double().square().sum())
    queries = torch.stack([centre, across, 0 * centre])
    ids = torch.randperm(300)
    found = kernels.rescore(
        version.put(queries),
        Rows(version.put(vectors), version.put(ids), metric),
        None,
        5,
        pending=range(300),
    )
    expected = best_of(all_distances(queries, vectors, metric).float(), ids, 5, math.inf)
    torch.testing.assert_close(
        found.distances.cpu(), expected[0], rtol=2e-7, atol=1e-15 * (metric == "cosine")
    )
    assert torch.equal(found.ids.cpu(), expected[1])


def test_queries_and_rows_at_any_address(version):
    """A GPU compiles one variant for aligned tensors, and must not use it for these."""
    for offset in (0, 1):
        numbers = version.put(torch.randn(40 * 16 + 1))[offset:][: 40 * 16].view(40, 16)
        found = kernels.rescore(
            numbers[:3],
            Rows(numbers, version.put(torch.arange(40)), "l2"),
            None,
            1,
            pending=range(40),
        )
        assert found.ids.tolist() == [[0], [1], [2]] and not found.distances.any()
