import math

import numpy as np
import pytest
import scipy.sparse
import torch

from fjlt_torch import _least_squares
from fjlt_torch.linalg import lstsq, svd_lowrank
from support import bytes_allocated, patches


def with_spectrum(rows, values):
    left, right = (
        torch.linalg.qr(torch.randn(n, len(values)).double()).Q for n in (rows, len(values))
    )
    return left * values @ right


def residuals(A, X, B):
    return (A.double() @ X.cpu().double() - B).norm(dim=0)


def least(A, B):
    return torch.linalg.lstsq(A.double(), B.double(), driver="gelsd").solution


@pytest.fixture(params=["sketched", "direct"])
def solver(request, monkeypatch):
    """Takes each of the solvers, which otherwise depend on the size."""
    monkeypatch.setattr(
        _least_squares, "sketching_pays", lambda *_, **__: request.param != "direct"
    )


@pytest.mark.parametrize("solver", ["sketched"], indirect=True)
@pytest.mark.parametrize("eps", [0.02, 0.1, 1])
@pytest.mark.parametrize("coherent", [False, True])
def test_sketch_and_solve(solver, eps, coherent):
    A, B = torch.randn(30_000, 32), torch.randn(30_000, 3)
    if coherent:  # A few rows hold all the information, which defeats sampling.
        A, B[:32] = torch.eye(30_000, 32) + 1e-6 * A, 100
    best = residuals(A, least(A, B), B)
    ratios = torch.stack(
        [residuals(A, lstsq(A, B, eps=eps, seed=seed), B) / best for seed in range(20)]
    )
    assert 1 + eps / 10 < ratios.max() <= 1 + eps


def test_every_backend(place, solver):
    A, b = torch.randn(600, 4), torch.randn(600)
    torch.testing.assert_close(
        lstsq(place.put(A), place.put(b)).cpu(), least(A, b[:, None])[:, 0].float()
    )
    low = torch.randn(40, 2) @ torch.randn(2, 30)
    U, S, Vh = svd_lowrank(place.put(low), 2)
    torch.testing.assert_close((U * S @ Vh).cpu(), low, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "condition"),
    [(torch.float32, 1), (torch.float32, 1e4), (torch.float64, 1), (torch.float64, 1e11)],
)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_full_precision_is_that_of_a_direct_solver(solver, dtype, condition, noise):
    A = with_spectrum(20_000, condition ** -torch.linspace(0, 1, 40).double())
    truth, away = torch.randn(40, 8).double(), torch.randn(20_000, 8).double()
    basis = torch.linalg.qr(A).Q
    B = A @ truth + noise * (away - basis @ (basis.T @ away))
    A, B = A.flip(0).to(dtype), B.flip(0).to(dtype)  # Or the direct solver would repeat that QR.
    direct = torch.linalg.lstsq(A, B, driver="gels").solution
    assert (lstsq(A, B, seed=0) - truth).norm() <= 10 * (direct - truth).norm()


@pytest.mark.parametrize("rows", [6, 50, 9000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rank_deficient_gives_the_least_norm(solver, rows, dtype):
    A, B = torch.randn(rows, 12, dtype=dtype), torch.randn(rows, 2, dtype=dtype)
    A[:, 3], A[:, 5], B[:, 1] = 4 * A[:, 0], 0, 0
    torch.testing.assert_close(lstsq(A, B, seed=0), least(A, B).to(dtype), atol=1e-5, rtol=1e-4)
    assert not lstsq(0 * A, B).any()


@pytest.mark.parametrize(("decades", "rcond"), [(6, None), (12, 0)])
def test_columns_in_unlike_units(solver, decades, rcond):
    A, truth, units = torch.randn(9000, 9), torch.randn(9), torch.logspace(-decades, decades, 9)
    torch.testing.assert_close(lstsq(A * units, A @ truth, rcond=rcond, seed=0) * units, truth)


@pytest.mark.parametrize("eps", [None, 0.1])
@pytest.mark.parametrize("rows", [3, 1000, 20_000])
@pytest.mark.parametrize(("scale", "rcond"), [(1e-30, None), (1e-15, None), (1e-4, 1e-3)])
def test_a_dead_column_gets_no_weight(solver, scale, rcond, rows, eps):
    A, B = torch.randn(rows, 3), torch.randn(rows, 1)
    A[:, 2] *= scale
    X = lstsq(A, B, eps=eps, rcond=rcond, seed=0)
    assert X[2] == 0
    assert residuals(A, X, B) <= (1 + (eps or 1e-5)) * residuals(A[:, :2], least(A[:, :2], B), B)


@pytest.mark.parametrize("rows", [500, 30_000])
@pytest.mark.parametrize("noise", [1, 0.03, 0.01])
def test_eps_holds_for_columns_with_a_large_offset(solver, rows, noise):
    A = torch.randn(rows, 20) + 1e4
    B = (A.double() @ torch.randn(20, 2).double() + noise * torch.randn(rows, 2)).float()
    best = residuals(A, least(A, B), B)
    for seed in range(3):
        assert (residuals(A, lstsq(A, B, eps=0.1, seed=seed), B) <= 1.1 * best).all()
    assert (residuals(A, lstsq(A, B, seed=0), B) <= 1.1 * best).all()


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (4, 9), (9, 9), (10, 9), (200, 1)])
@pytest.mark.parametrize("eps", [None, 0.1])
def test_small_and_wide_systems(shape, eps):
    A, B = torch.randn(shape).double(), torch.randn(shape[0], 2).double()
    torch.testing.assert_close(lstsq(A, B, eps=eps), least(A, B))


@pytest.mark.parametrize("rank", [1, 20, 100])
@pytest.mark.parametrize("data", ["real", "noise", "steep"])
def test_svd_lowrank_is_near_the_best(data, rank):
    A = {
        "real": lambda: patches(),
        "noise": lambda: torch.randn(300, 900),
        "steep": lambda: with_spectrum(1000, 0.9 ** torch.arange(300.0).double()).float(),
    }[data]()
    U, S, Vh = svd_lowrank(A, rank, seed=0)
    assert (A - U * S @ Vh).norm() <= 1.02 * torch.linalg.svdvals(A.double())[rank:].norm()
    for factor in (U.T, Vh):
        torch.testing.assert_close(factor @ factor.T, torch.eye(rank), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lstsq(torch.ones(5, 2), torch.ones(4)), "A has 5 rows"),
        (lambda: lstsq(torch.ones(5), torch.ones(5)), "A must have shape"),
        (lambda: lstsq([[1], [math.nan]], [1, 1]), "row 1 of A"),
        (lambda: lstsq([[1], [1]], [math.inf, 1]), "row 0 of B"),
        (lambda: lstsq([[1], [1]], [1, 1], eps=-1), "eps"),
        (lambda: lstsq([[1], [1]], [1, 1], rcond=1), "rcond"),
        (lambda: svd_lowrank(torch.ones(5, 3), 4), "at most 3"),
        (lambda: svd_lowrank(torch.ones(5, 3), 0), "rank"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_weak_signal_in_much_noise():
    A = 0.05 * torch.randn(5000, 10) @ torch.randn(10, 2000) + torch.randn(5000, 2000)
    truth = torch.linalg.eigvalsh(A.T @ A).flip(0)[:10].sqrt()
    torch.testing.assert_close(svd_lowrank(A, 10, seed=0)[1], truth, rtol=0.01, atol=0)


def bags(rows=600, columns=5000):
    """Counts of words in documents on a few topics. Most columns are empty."""
    topics = torch.rand(6, 900) ** 12
    counts = torch.poisson(0.5 * topics[torch.arange(rows) % 6] * torch.rand(rows, 1))
    return torch.zeros(rows, columns).index_copy_(1, torch.randperm(columns)[:900], counts)


SPARSE = {
    "csr": lambda x: x.to_sparse_csr(),
    "coo": lambda x: x.to_sparse(),
    "csc": lambda x: x.double().to_sparse_csc(),
    "scipy": lambda x: scipy.sparse.csc_matrix(x.long().numpy()),
    "repeats": lambda x: scipy.sparse.coo_array(
        (np.tile(x[x != 0].numpy() / 2, 2), np.tile(x.nonzero().T.numpy(), 2)), x.shape
    ),
    "dense": lambda x: x,
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("form", SPARSE)
@pytest.mark.parametrize("rows", [600, 9])
def test_svd_of_sparse_matrices_and_pca(form, center, rows):
    x = bags(rows)
    U, S, Vh = (part.float() for part in svd_lowrank(SPARSE[form](x), 5, center=center, seed=0))
    x = x - x.mean(0) * center
    best = torch.linalg.svdvals(x)
    torch.testing.assert_close(S, best[:5], rtol=2e-3, atol=0)
    torch.testing.assert_close((U.T @ U, Vh @ Vh.T), (torch.eye(5),) * 2, atol=1e-4, rtol=0)
    assert (x - U * S @ Vh).norm() <= 1.001 * best[5:].norm()


def test_svd_makes_no_dense_copy():
    matrix = scipy.sparse.random(
        20_000, 50_000, 1e-5, "csr", np.float32, random_state=np.random.default_rng(0)
    )
    made = bytes_allocated(lambda: svd_lowrank(matrix, 4, center=True, power_iterations=2))
    assert made < 20_000 * 50_000 * 4 / 50
    assert svd_lowrank(matrix * 0, 4)[1].tolist() == [0] * 4
    matrix.data[3] = np.nan
    with pytest.raises(ValueError, match="of A holds NaN"):
        svd_lowrank(matrix, 4)


def test_pca_of_rows_far_from_the_origin():
    x = torch.randn(3000, 4) @ torch.randn(4, 60) + 1e4
    best = torch.linalg.svdvals(x.double() - x.double().mean(0))[:4].float()
    torch.testing.assert_close(svd_lowrank(x, 4, center=True, seed=0)[1], best, rtol=1e-4, atol=0)
