"""rescore and code_probe, in every version, against brute force."""

import math

import numpy as np
import pytest
import torch

from fjlt_kernels import run
from fjlt_kernels import CODE_BLOCK, TOO_FAR, CodeTable
from fjlt_torch._index.bits import in_blocks
from fjlt_torch._index.clustering import lay_out
from support import all_distances


def bits(packed):
    return torch.from_numpy(np.unpackbits(packed, axis=-1))


def best_of(distances, names, k, padding):
    """The k least (distance, name) of each row, where an infinite distance is no candidate."""
    rows = [
        sorted(
            pair for pair in zip(row.tolist(), names.tolist(), strict=True) if pair[0] < math.inf
        )
        for row in distances
    ]
    rows = [(row + [(padding, -1)] * k)[:k] for row in rows]
    return [torch.tensor([[pair[i] for pair in row] for row in rows]) for i in (0, 1)]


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
        ("l1", torch.float32, 50),
        ("hamming", torch.uint8, 11),
        ("unequal", torch.uint8, 45),
    ],
)
def test_rescore(kernels, metric, dtype, dim, shared):
    whole = dtype == torch.uint8
    vectors = (torch.randint(250, 256, (30, dim)) if whole else torch.randn(30, dim)).to(dtype)
    queries = vectors[:5].flip(1) if whole else torch.randn(5, dim)
    vectors[3], vectors[9] = vectors[4], 0
    ids = torch.randperm(30) + 2**62
    slots = torch.rand(1 if shared else 5, 30).argsort(1)[:, :20].int()
    slots[:, ::3], slots[3:4, 4:] = -1, -1
    distances, nearest = run(
        "rescore", *map(kernels.put, (queries, vectors, ids, slots)), metric, 6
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
        ("cosine", torch.float16, 70, 200),
        ("ip", torch.uint8, 70, 128),
        ("l2", torch.float32, 300, 8000),
    ],
)
def test_rescoring_a_batch_that_shares_rows_changes_no_bit(metric, dtype, count, dim):
    """The CPU takes such a batch row by row, and wide queries in several parts."""
    vectors, queries = (torch.rand(41, dim) * 200).to(dtype), torch.randn(count, dim)
    vectors[2], queries[1, 5], queries[2, 5] = 0, math.nan, math.inf
    slots = torch.rand(count, 41).argsort(1)[:, :12].int()
    slots[(slots % 7 == 3) | (torch.arange(count)[:, None] == 4)] = -1
    stored = vectors, torch.randperm(41)
    together = run("rescore", queries, *stored, slots, metric, 9)
    apart = [
        run("rescore", some, *stored, theirs, metric, 9)
        for some, theirs in zip(queries.split(10), slots.split(10), strict=True)
    ]
    assert all(map(torch.equal, together, map(torch.cat, zip(*apart, strict=True))))
    assert (together[1][:, 0] < 0).nonzero().flatten().tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("kind", "width", "k", "shared"),
    [
        ("bits", 1, 3, False),
        ("bits", 32, 40, False),
        ("bits", 70, 1, True),
        ("counts", 45, 4, False),
        ("symbols", 150, 2, True),
    ],
)
def test_code_probe(kernels, kind, width, k, shared):
    count, asked = kernels.size(3000, 300), 19
    rows = torch.randint(4 if kind == "symbols" else 256, (count, width), dtype=torch.uint8)
    queries, owners = rows[:asked].clone(), torch.randint(3, (count,)) * 2
    queries[:, : (width + 1) // 2] ^= 1
    layout = lay_out(owners, 5, CODE_BLOCK)
    table = CodeTable(in_blocks(rows[layout.members]), *layout[:2], layout.longest)
    cells = torch.rand(asked, 6).argsort(1)[:, :4].int() - 1
    cells = torch.tensor([[4, -1, 1, 0]], dtype=torch.int32) if shared else cells

    gaps = (queries[:, None].long() - rows) % 256
    truth = {
        "bits": all_distances(bits(queries), bits(rows), "hamming"),
        "counts": torch.minimum(gaps, 256 - gaps).sum(2),
        "symbols": (gaps != 0).sum(2),
    }[kind].double()
    limits = truth.kthvalue(k + 1).values.int()
    limits[::2], limits[1] = TOO_FAR, -1
    wanted = (cells[:, :, None] == owners).any(1) & (truth <= limits[:, None])
    expected = best_of(truth.masked_fill(~wanted, math.inf), torch.arange(count), k, TOO_FAR)

    table = CodeTable(*map(kernels.put, table[:3]), table.longest)
    found = run(
        "code_probe",
        kernels.put(queries),
        table,
        *map(kernels.put, (cells, limits)),
        k,
        kind,
        False,
    )
    assert [part.tolist() for part in found] == [part.tolist() for part in expected]


@pytest.mark.parametrize("exchangeable", [False, True])
def test_code_probe_of_one_long_cell(kernels, exchangeable):
    rows = torch.randint(256, (40 * CODE_BLOCK, 24), dtype=torch.uint8)
    labels = torch.arange(len(rows), dtype=torch.int32)
    table = CodeTable(*map(kernels.put, (in_blocks(rows), labels, labels.new_tensor([0, 40]))), 40)
    chosen = [0, 1279, 1280, 2559]
    queries, limits = kernels.put(rows[chosen] ^ 16), kernels.put([30] * 4, torch.int32)
    found = run(
        "code_probe", queries, table, limits.new_zeros(1, 1), limits, 1, "bits", exchangeable
    )
    assert found[0].flatten().tolist() == [24] * 4
    assert found[1].flatten().tolist() == chosen
