"""`SparseProjection`, beyond the contract that all projections share."""

import pytest
import torch

import fjlt_torch as ft
from support import bytes_allocated

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_each_input_goes_to_one_output_of_each_block(place, layout):
    columns = [0, 1, 2**31, 2**32 + 1, 2**40 - 1]
    layer = ft.SparseProjection(2**40, 37, nonzeros=5, seed=0, device=place.device)
    x = torch.sparse_coo_tensor([range(5), columns], torch.ones(5), (6, 2**40)).to_sparse(
        layout=layout
    )
    found = layer(x.to(place.device)).cpu()
    for block in found[:5].tensor_split([7, 14, 22, 29], 1):
        assert ((block != 0).sum(1) == 1).all()
    torch.testing.assert_close(found.norm(dim=1), torch.tensor([1.0] * 5 + [0]))
    assert len(found.unique(dim=0)) == 6
    assert sum(tensor.nbytes for tensor in layer.state_dict().values()) < 100


def test_a_seed_is_pinned():
    hashes = ft.SparseProjection(9, 4, nonzeros=1, seed=7).state_dict()["_hashes"]
    assert hashes.tolist() == [2307604057237572235, 7327301329031162517]


def test_work_follows_the_entries():
    def cost(width):
        x = torch.sparse_coo_tensor([range(100), range(100)], torch.ones(100), (100, width))
        layer = ft.SparseProjection(width, 64, seed=0)
        return bytes_allocated(lambda: layer(x))

    assert cost(2**40) == cost(100)


def test_many_entries_repeats_and_gradients():
    places = torch.stack([torch.randint(50, (90_000,)), torch.randint(9000, (90_000,))])
    values, layer = torch.randn(90_000, requires_grad=True), ft.SparseProjection(9000, 30, seed=0)
    x, y = torch.sparse_coo_tensor(places, values, (50, 9000)), torch.randn(50, 30)
    torch.testing.assert_close(layer(x), layer(x.to_dense()), atol=1e-3, rtol=1e-4)
    gradient = torch.autograd.grad((layer(x) * y).sum(), values)[0]
    torch.testing.assert_close(gradient, layer.adjoint(y)[places[0], places[1]])


@pytest.mark.parametrize("stride", [1, 2**20, 2**28])
def test_its_distortion_is_a_gaussians(stride):
    places = torch.stack(
        [torch.arange(4096 * 30) // 30, torch.randint(4096, (4096 * 30,)) * stride]
    )
    x = torch.sparse_coo_tensor(places, torch.rand(4096 * 30), (4096, 2**40)).coalesce()
    norms = torch.zeros(4096).index_add_(0, x.indices()[0], x.values() ** 2).sqrt()
    errors = ft.SparseProjection(2**40, 256, seed=0)(x).norm(dim=1) / norms - 1
    assert errors.square().mean().sqrt() < 1.05 * (2 * 256) ** -0.5


@pytest.mark.parametrize(
    ("eps", "options"), [(0.1, {}), (0.3, {}), (0.6, {}), (0.3, {"nonzeros": 8})]
)
def test_for_points_keeps_its_promise_on_vectors_of_few_entries(eps, options):
    """With two points, delta is the probability that one vector fails."""
    layer = ft.SparseProjection.for_points(2**40, 2, eps, delta=1e-3, seed=0, **options)
    count = 8000
    for entries in (2, 3, 4, 8, 32):
        columns = torch.arange(count * entries)
        x = torch.sparse_coo_tensor(
            torch.stack([columns // entries, columns]), torch.ones(len(columns)), (count, 2**40)
        )
        assert ((layer(x).norm(dim=1) / entries**0.5 - 1).abs() > eps).sum() <= 1e-3 * count


def test_bad_arguments():
    with pytest.raises(ValueError, match="nonzeros must be at least 1"):
        ft.SparseProjection(9, 4, nonzeros=0)
    with pytest.raises(ValueError, match="p=2"):
        ft.SparseProjection.for_points(10**6, 10, 0.3, p=1)
