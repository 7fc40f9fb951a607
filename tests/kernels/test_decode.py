"""Packed rows in every version: decoded, rescored and scanned."""

import numpy as np
import pytest
import torch

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import Bounded, Codebook, Estimated, Radius, Trailers, map_tensors
from fjlt_torch._index.ivf.codecs.packed import PackedCodec
from support import all_distances, assert_within, clustered, view_of


@pytest.mark.parametrize("bits", [8, 4, 2, 1])
@pytest.mark.parametrize("dim", [1, 19, 530])
def test_decode_follows_the_layout(version, bits, dim):
    codes = torch.randint(2**bits, (21, dim), dtype=torch.uint8)
    centres, numbers = torch.randn(3, dim), torch.randint(3, (21,), dtype=torch.int32)
    steps = torch.rand(21).half().float()
    numbers[0] = 65535
    packed = kernels.pack_rows(codes, Trailers(steps, steps, steps + 1e-4, numbers), bits)
    at, each = np.arange(dim), 32 // bits
    by_hand = packed.numpy()[:, at // each] >> (at % 4 * 8 + at % each // 4 * bits) & 2**bits - 1
    assert (by_hand == codes.numpy()).all()
    assert (kernels.trailers_of(packed, Codebook(centres, bits)).errors >= steps + 1e-4).all()
    middle = {8: 129.5, 4: 7.5, 2: 1.5, 1: 0.5}[bits]
    expected = centres[numbers.clamp(max=2)] + (codes - middle) * steps[:, None]
    found = kernels.decode(version.put(packed), Codebook(version.put(centres), bits))
    assert torch.equal(found.cpu(), expected)


def packed_problem(version, metric, bits, dim, count):
    with ft.use_backend("reference"):
        index = ft.Index(dim, metric, bits=bits, seed=0)
        # In parts, so that some rows are nearer to a later centre than to their own.
        for part in (clustered(count, dim) * (torch.arange(count)[:, None] != 5)).split(count // 3):
            index.add(part)
        store = view_of(index).store
        table = PackedCodec.fit(store, view_of(index).settings).table
        queries = store.transformed(clustered(version.size(40, 3), dim, seed=1))
        truth = all_distances(queries, store.take(slice(0, count)), metric)
    return truth, map_tensors((queries, store.as_rows(), table), version.put)


@pytest.mark.parametrize(
    ("metric", "bits", "dim"),
    [
        ("l2", 8, 21),
        ("l2", 4, 600),
        ("l2", 2, 70),
        ("cosine", 2, 40),
        ("cosine", 8, 3),
        ("ip", 4, 33),
    ],
)
def test_a_scan_of_packed_rows_has_true_bounds(version, metric, bits, dim):
    truth, (queries, rows, table) = packed_problem(
        version, metric, bits, dim, version.size(1500, 250)
    )
    assert table.codes.numel() == 0
    assert_within(kernels.search(queries, rows, table, Bounded(rank=4, first_rows=16), 4)[0], truth)
    radius = float(truth.float().quantile(0.2))
    ball = kernels.range_search(queries, rows, table, Radius(radius))
    assert torch.equal(ball.offsets.diff().cpu(), (truth.float() <= radius).sum(1))


@pytest.mark.parametrize(("metric", "bits"), [("l2", 8), ("cosine", 4), ("ip", 2)])
def test_its_keys_are_close_to_the_true_ones(version, metric, bits):
    """With next to no margin, only the keys choose what is rescored."""
    truth, (queries, rows, table) = packed_problem(
        version, metric, bits, 80, version.size(1500, 250)
    )
    params = Estimated(rank=20, first_rows=999, sigmas=0.02)
    found = kernels.search(queries, rows, table, params, 20)[0]
    assert (
        found.distances.cpu() <= truth.kthvalue(20).values[:, None] + 1e-4
    ).float().mean() > 0.95
