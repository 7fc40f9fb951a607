"""The widths that are promised, against the distortion that is measured."""

import math

import pytest
import torch
from scipy import stats

import fjlt_torch as ft
from support import all_distances, patches, spiky

SETS = {
    "real": lambda: patches()[:40],
    "spiky": lambda: torch.cat([spiky(1024), torch.zeros(1, 1024)]),
}


def worst(layer, points):
    ratios = torch.pdist(layer(points).double(), layer.p) / torch.pdist(points.double())
    return float((ratios - 1).abs().max())


@pytest.mark.parametrize(("n", "eps"), [(2, 0.5), (1000, 0.1), (10**6, 0.3)])
def test_jl_dim_is_the_least_that_the_union_bound_allows(n, eps):
    def failure(k):
        return math.comb(n, 2) * (
            stats.chi2.cdf(k * (1 - eps) ** 2, k) + stats.chi2.sf(k * (1 + eps) ** 2, k)
        )

    k = ft.jl_dim(n, eps)
    assert failure(k) <= 0.01 < failure(k - 1)


def test_jl_dim_for_l1_is_true_and_tight():
    k = ft.jl_dim(2, 0.2, p=1, delta=0.01)
    norms = (
        torch.randn(200_000, k).abs().cumsum(1) / torch.arange(1, k + 1) * math.sqrt(math.pi / 2)
    )
    failures = ((norms - 1).abs() > 0.2).float().mean(0)
    assert failures[-1] <= 0.01 < failures[k // 2]


@pytest.mark.parametrize("data", SETS)
@pytest.mark.parametrize(
    ("family", "options"),
    [
        (ft.FJLT, {}),
        (ft.FJLT, {"p": 1}),
        (ft.FJLT, {"entries": "sign"}),
        (ft.FJLT, {"entries": "sign", "p": 1}),
        (ft.SRHT, {}),
        (ft.KacProjection, {}),
        (ft.DenseProjection, {"p": 1}),
        (ft.DenseProjection, {"entries": "achlioptas"}),
    ],
)
def test_at_most_delta_of_the_draws_break_the_promise(family, options, data):
    points, seeds = SETS[data](), 400 if family in (ft.FJLT, ft.SRHT) else 100
    sized = family.for_points(1024, len(points), 0.3, delta=0.1, **options)
    k = sized.out_features
    options = options | ({"density": sized.density} if family is ft.FJLT else {})
    broken = sum(
        worst(family(1024, k, seed=seed, **options), points) > 0.3 for seed in range(seeds)
    )
    assert broken <= 0.1 * seeds
    narrow = sum(
        worst(family(1024, k // 8, seed=seed, **options), points) > 0.3 for seed in range(20)
    )
    assert narrow > 2


@pytest.mark.parametrize("data", SETS)
def test_default_distortion_is_near_a_dense_gaussian(data):
    points, k = SETS[data](), 256
    squares = [ft.distortion(ft.FJLT(1024, k, seed=seed), points).rms ** 2 for seed in range(200)]
    gaussian = math.sqrt(2 - 2 * stats.chi.mean(k) / math.sqrt(k))
    assert math.sqrt(sum(squares) / len(squares)) <= 1.1 * gaussian


def test_a_width_that_reduces_nothing_is_reported():
    with pytest.raises(ValueError, match="no fewer than in_features=100"):
        ft.FJLT.for_points(100, 1000, 0.1)
    with pytest.warns(UserWarning, match="no fewer than in_features=100"):
        assert ft.FJLT.for_points(100, 1000, 0.2, p=1).out_features > 100


def test_verified_on():
    points = patches()[:60]
    layer = ft.FJLT.verified_on(points, 0.25, seed=0)
    assert worst(layer, points) <= 0.25
    assert layer.out_features < ft.FJLT.for_points(1024, 60, 0.25).out_features
    with pytest.raises(RuntimeError, match="none of 3 draws"):
        ft.FJLT.verified_on(points, 0.1, out_features=4, attempts=3)


@pytest.mark.parametrize("p", [1, 2])
def test_distortion_is_what_the_pairs_show(p):
    points = torch.randn(700, 30) + 1e4
    points[1], points[3] = points[0], points[2] + 0.01
    layer = ft.FJLT(30, 10, p=p, seed=0)
    true = all_distances(points, points)
    ratios = (torch.cdist(*[layer(points.double())] * 2, p, "donot_use_mm_for_euclid_dist") / true)[
        true > 0
    ] - 1
    exact = ratios.min(), ratios.max(), ratios.square().mean().sqrt()
    assert ft.distortion(layer, points) == pytest.approx([float(v) for v in exact], abs=1e-4)
    assert ft.distortion(layer, points, max_pairs=20_000).rms == pytest.approx(
        float(exact[2]), rel=0.1
    )


def test_kac_walk_mixes_in_about_d_log_d_steps():
    def excess(d, steps):
        """How far one-hot vectors' fourth moments are above a random rotation's."""
        turned = ft.KacProjection(d, d, steps=steps, seed=0)(torch.eye(d)[:64])
        return float(turned.pow(4).sum(1).mean()) * (d + 2) / 3

    for d in (64, 512, 4096):
        assert excess(d, None) < 1.1
        assert excess(d, 2 * d) > 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ft.jl_dim(1, 0.1), "n_points"),
        (lambda: ft.jl_dim(10, 1.0), "eps"),
        (lambda: ft.jl_dim(10, 0.1, p=3), "p must"),
        (lambda: ft.jl_dim(10, 0.1, delta=0), "delta"),
        (lambda: ft.FJLT(8, 4, density=0), "density"),
        (lambda: ft.FJLT(8, 4, entries="cauchy"), "entries"),
        (lambda: ft.FJLT(2**20, 2**12, density=1), "limit"),
        (lambda: ft.DenseProjection(10**8, 4096), "limit"),
        (lambda: ft.KacProjection(10**8, 4096), "limit"),
        (lambda: ft.SRHT(8, 9), "only 8 rows"),
        (lambda: ft.distortion(ft.FJLT(8, 4), torch.ones(5, 8)), "no two distinct"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("eps", [0.1, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("delta", [0.3, 0.05, 1e-6])
def test_achlioptas_keeps_a_one_hot_vector(eps, delta):
    """Its squared norm is then 3 / k times a binomial, whose tails are known exactly."""
    from scipy.stats import binom

    k = ft.DenseProjection.for_points(
        8192, 2, eps, delta=delta, entries="achlioptas", device="meta"
    ).out_features
    counts = torch.arange(k + 1)
    assert binom.pmf(counts[((3 * counts / k).sqrt() - 1).abs() > eps], k, 1 / 3).sum() <= delta


@pytest.mark.filterwarnings("ignore:keeping")
@pytest.mark.parametrize("entries", ["gaussian", "sign"])
@pytest.mark.parametrize("flat", [2, 4, 8, 16])
def test_l1_norms_of_flat_vectors(entries, flat):
    rows = torch.block_diag(*[torch.full((1, flat), flat**-0.5)] * 64)
    rows = torch.nn.functional.pad(rows, (0, 2048 - rows.shape[1]))
    layers = (
        ft.FJLT.for_points(2048, 2, 0.04, p=1, delta=0.02, entries=entries, seed=s)
        for s in range(20)
    )
    norms = torch.cat([layer(rows).abs().sum(1) for layer in layers])
    assert ((norms - 1).abs() > 0.04).float().mean() <= 0.02
