"""Every public function, swept over small widths, counts and dtypes on the CPU's kernels.

Fast paths depend on the shape, so each result is compared with that of the reference backend.
"""

import itertools

import pytest
import torch

import fjlt_torch as ft
from fjlt_torch import intrinsic, linalg, proximity
from support import FLOATS, all_distances

# On both sides of each size that a kernel works in: vectors, blocks of 16 and 64, and powers of two.
WIDTHS = [1, 2, 3, 7, 15, 16, 17, 31, 33, 48, 65]
COUNTS = [2, 5, 16, 17, 65, 130]


def filled(index, rows):
    index.add(rows)
    return index


def both_ways(family):
    def call(x, k):
        layer = family(x.shape[1], min(k, x.shape[1]), seed=0)
        return layer(x), layer.adjoint(x[:, : layer.out_features])

    return call


def searches(metric, **options):
    def call(x, k):
        x = x > 0 if metric == "hamming" else x
        index = filled(ft.Index(x.shape[1], metric, seed=0, **options), x)
        found = [index.search(x.flip(0), k, **promise).distances for promise in ({}, {"eps": 0})]
        reach = float(found[1][0, 0]) + 0.37
        ball = index.search_radius(x.flip(0), reach, exclude=[0])
        return *found, ball.offsets, ball.distances, index.knn_graph(k, eps=0).distances

    return call


def compact(bits):
    """The backends may round a row to different codes, so each is compared with its own decoded rows."""

    def call(x, k):
        index = filled(ft.Index(x.shape[1], bits=bits, seed=0), x)
        truth = all_distances(x, index.get(index.ids)).topk(k, largest=False).values
        return index.search(x, k, eps=0).distances - truth.float()

    return call


def papers(kind):
    """Each backend must keep the promise for a query that is a row, which is to find that row."""

    def call(x, k):
        x = x > 0 if kind is ft.TraceIndex else x
        index = filled(kind(x.shape[1], 1.0, seed=0), x)
        return index.search(x[:2]).distances, index.search(x[:2], 2).distances[:, 0]

    return call


def kmeans(x, k):
    """Near ties may send the backends to other optima, so this gives each label's excess distance."""
    centres, labels = proximity.kmeans(x, k, seed=0)
    distances = all_distances(x, centres)
    return centres.shape, (distances.gather(1, labels[:, None])[:, 0] - distances.amin(1)).float()


def low_rank(x, k):
    U, S, Vh = linalg.svd_lowrank(x, min(k, *x.shape), seed=0)
    return U.shape, Vh.shape, (x - U * S @ Vh).norm()


CALLS = {
    "FJLT": both_ways(ft.FJLT),
    "SRHT": both_ways(ft.SRHT),
    "KacProjection": both_ways(ft.KacProjection),
    "DenseProjection": both_ways(ft.DenseProjection),
    "Rotation": lambda x, k: ft.Rotation(x.shape[1], seed=0)(x),
    "hadamard": lambda x, k: ft.hadamard(x, block=x.shape[1] & -x.shape[1]),
    "distortion": lambda x, k: tuple(ft.distortion(ft.FJLT(x.shape[1], k, seed=0), x.float())),
    **{f"Index {metric}": searches(metric) for metric in ("l2", "cosine", "ip", "hamming")},
    "Index float16": searches("l2", dtype=torch.float16),
    "Index sketch_dim": searches("l2", sketch_dim=4),
    **{f"Index {bits} bits": compact(bits) for bits in (8, 4, 2)},
    **{
        f"knn {metric}": lambda x, k, metric=metric: ft.knn(x.flip(0), x, k, metric).distances
        for metric in ("l2", "cosine", "ip")
    },
    "knn in batches": lambda x, k: ft.knn(x, torch.stack([x + 1, -x]), k).distances,
    **{kind.__name__: papers(kind) for kind in (ft.PoissonIndex, ft.CubeIndex, ft.TraceIndex)},
    "EmbeddedIndex": papers(intrinsic.EmbeddedIndex),
    "SetIndex": lambda x, k: filled(intrinsic.SetIndex(x.shape[1]), x.split(2)).search(x, k)[0],
    "lstsq": lambda x, k: x.double() @ linalg.lstsq(x, x[:, :k].square(), eps=0.5, seed=0).double(),
    "svd_lowrank": low_rank,
    "closest_pair": lambda x, k: proximity.closest_pair(x)[0],
    "furthest": lambda x, k: proximity.furthest(x, x + 1)[0],
    "kmeans": kmeans,
    "aspect_ratio": lambda x, k: intrinsic.aspect_ratio(x),
    "gamma_dimension": lambda x, k: (intrinsic.gamma_dimension(x), intrinsic.gaussian_width(x)),
    "nn_preserving_dim": lambda x, k: intrinsic.nn_preserving_dim(x, 0.5),
    "resolution_dim": lambda x, k: intrinsic.resolution_dim(x, 0.5, 1),
}
SLOW = {
    "PoissonIndex",
    "CubeIndex",
    "TraceIndex",
    "EmbeddedIndex",
}  # These take two counts a width.


def agree(call, x, k):
    found = []
    for backend in ("cpu", "reference"):
        with ft.use_backend(backend):
            found.append(call(x, k))
    tolerance = max(2e-4, 2 * torch.finfo(x.dtype).eps)
    where = f"{tuple(x.shape)} of {x.dtype}, with k={k}"
    torch.testing.assert_close(
        *found, rtol=tolerance, atol=tolerance, msg=lambda text: f"{where}: {text}"
    )


@pytest.mark.parametrize("name", CALLS)
def test_small_shapes(name):
    """The dtypes and the values of k take turns, so that each meets every width and every count."""
    dtypes, ks = (
        itertools.cycle([*FLOATS, torch.float32]),
        itertools.cycle([1, 2, 3, 15, 16, 17, 33]),
    )
    for width, count in itertools.product(WIDTHS, COUNTS[1::3] if name in SLOW else COUNTS):
        agree(CALLS[name], torch.randn(count, width).to(next(dtypes)), min(next(ks), count))


@pytest.mark.parametrize("width", [1, 3, 16, 17, 32, 33, 48])
def test_kmeans_with_every_count_around_its_fast_path(width):
    x = torch.randn(100, width)
    for count in (1, 2, 15, 16, 17, 31, 32, 33, 100):
        agree(kmeans, x, count)
