"""assign, in every version, against true distances."""

import pytest
import torch

import fjlt_kernels as kernels
from fjlt_torch._index.ivf.kmeans import as_centres
from support import all_distances, clustered


@pytest.mark.parametrize("width", [16, 48, 528])
def test_assign(version, width):
    points, means = clustered(version.size(500, 30), width), clustered(70, width, seed=1)
    lists, squares = kernels.assign(version.put(points), as_centres(version.put(means)))
    nearest = all_distances(points, means).square().min(1)
    assert torch.equal(lists.cpu().long(), nearest.indices)
    torch.testing.assert_close(squares.cpu().double(), nearest.values, rtol=1e-5, atol=0)

    barred = version.put(nearest.indices, torch.int32)
    seconds = kernels.assign(version.put(points), as_centres(version.put(means)), barred)[0]
    assert torch.equal(seconds.cpu().long(), all_distances(points, means).argsort(1)[:, 1])
