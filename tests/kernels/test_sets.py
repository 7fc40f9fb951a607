"""set_distances and set_estimates, in every version, against a loop over the sets."""

import math

import pytest
import torch
from torch.nn.functional import normalize

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import map_tensors
from support import all_distances, view_of

SIZES = torch.tensor([1, 7, 130, 64, 17])
SPANS = torch.stack([SIZES.cumsum(0) - SIZES, SIZES], 1).int()


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize(
    ("metric", "dim", "options"),
    [
        ("l2", 3, {}),
        ("ip", 37, {"dtype": torch.float16}),
        ("cosine", 32, {}),
        ("cosine", 24, {"bits": 4}),
    ],
)
def test_set_distances(version, metric, dim, options, is_shared):
    index, points = ft.Index(dim, metric, **options), torch.randn(int(SIZES.sum()), dim)
    points[3] = 0
    index.add(points)
    store, lengths = view_of(index).store, torch.tensor([35, 1, 9], dtype=torch.int32)
    queries = normalize(torch.randn(3, 35, dim), dim=2)
    chosen = torch.tensor([[4, -1, 2, 1], [0, 3, -1, 2], [1, 1, 0, 4]], dtype=torch.int32)
    chosen = chosen[:1] if is_shared else chosen
    arguments = queries, lengths, store.as_rows(), SPANS, chosen
    found = kernels.set_distances(*map_tensors(arguments, version.put))
    sets = store.take(slice(store.used)).float().split(SIZES.tolist())
    expected = [
        [
            all_distances(query[:length], sets[s], metric).amin(1).sum() if s >= 0 else math.inf
            for s in own
        ]
        for query, length, own in zip(queries, lengths, chosen.expand(3, -1), strict=True)
    ]
    torch.testing.assert_close(found.cpu(), torch.tensor(expected).float(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("points", [32, 64])
def test_set_estimates(version, points):
    table, homes = (
        torch.randn(2, 50, points),
        torch.randint(50, (int(SIZES.sum()),), dtype=torch.int32),
    )
    found = kernels.set_estimates(*map_tensors((table, homes, SPANS), version.put))
    expected = [table[:, own].amin(1).sum(1) for own in homes.split(SIZES.tolist())]
    torch.testing.assert_close(found.cpu(), torch.stack(expected, 1), rtol=1e-5, atol=1e-5)
