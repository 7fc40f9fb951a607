"""code_scan, in every version, against brute force."""

import math

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_kernels import TOO_FAR
from fjlt_torch._index.ivf.lists import code_table
from support import all_distances, best_of, bits


@pytest.mark.parametrize(
    ("kind", "width", "k"),
    [("bits", 1, 3), ("bits", 32, 40), ("bits", 70, 1), ("counts", 45, 4), ("symbols", 150, 2)],
)
def test_code_scan(version, kind, width, k):
    count, asked = version.size(3000, 300), 19
    rows = torch.randint(4 if kind == "symbols" else 256, (count, width), dtype=torch.uint8)
    queries = rows[:asked].clone()
    queries[:, : (width + 1) // 2] ^= 1
    gaps = (queries[:, None].long() - rows) % 256
    truth = {
        "bits": all_distances(bits(queries), bits(rows), "hamming"),
        "counts": torch.minimum(gaps, 256 - gaps).sum(2),
        "symbols": (gaps != 0).sum(2),
    }[kind].double()
    limits = truth.kthvalue(k + 1).values.int()
    limits[::2], limits[1] = TOO_FAR, -1
    table = code_table(version.put(rows))
    table.labels[5:count:7] = -1
    wanted = (truth <= limits[:, None]) & (table.labels[:count].cpu() >= 0)
    expected = best_of(truth.masked_fill(~wanted, math.inf), torch.arange(count), k, TOO_FAR)
    found = kernels.code_scan(version.put(queries), table, version.put(limits), k, kind, False)
    assert [part.tolist() for part in found] == [part.tolist() for part in expected]


@pytest.mark.parametrize("exchangeable", [False, True])
def test_a_long_table(version, exchangeable):
    rows = version.put(torch.randint(256, (2560, 24), dtype=torch.uint8))
    chosen = [0, 1279, 1280, 2559]
    limits = version.put([30] * 4, torch.int32)
    found = kernels.code_scan(rows[chosen] ^ 16, code_table(rows), limits, 1, "bits", exchangeable)
    assert found[0].flatten().tolist() == [24] * 4
    assert found[1].flatten().tolist() == chosen
