"""Point clouds, against k-d trees. Every time includes the build, and the peers run on the CPU."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, race, row, times
from fjlt_torch import geometric, proximity


def lidar(count: int) -> Tensor:
    """A spinning scanner's 64 beams, which end on the ground or on a wall. Near points are far denser."""
    generator = torch.Generator().manual_seed(0)
    turn = torch.rand(count, generator=generator) * 2 * math.pi
    tilt = torch.linspace(-0.43, 0.03, 64)[torch.randint(64, (count,), generator=generator)]
    walls = 5 + 75 * torch.rand(48, generator=generator) ** 2
    reach = walls[(turn * 47.99 / (2 * math.pi)).long()].minimum(
        1.7 / (-tilt.tan()).clamp(min=1e-6)
    )
    points = torch.stack([reach * turn.cos(), reach * turn.sin(), reach * tilt.tan()], 1)
    return points + 0.01 * torch.randn(count, 3, generator=generator)


def _pykdtree(points: np.ndarray) -> object:
    from pykdtree.kdtree import KDTree

    return KDTree(points).query(points, 16)


def _chamfer(a: Tensor, b: Tensor) -> object:
    loss = ft.knn(a, b, 1).distances.square().mean() + ft.knn(b, a, 1).distances.square().mean()
    return torch.autograd.grad(loss, (a, b))


def _chamfer_by_scipy(a: Tensor, b: Tensor) -> object:
    from scipy.spatial import cKDTree

    def one_way(x: Tensor, y: Tensor) -> Tensor:
        ids = cKDTree(y.detach()).query(x.detach(), workers=torch.get_num_threads())[1]
        return (x - y[torch.from_numpy(ids)]).square().sum(1).mean()

    return torch.autograd.grad(one_way(a, b) + one_way(b, a), (a, b))


def _pairs_by_scipy(points: np.ndarray, radius: float) -> object:
    from scipy.spatial import cKDTree

    pairs = cKDTree(points).query_pairs(radius, output_type="ndarray")
    return np.concatenate([pairs, pairs[:, ::-1]])


def clouds(device: torch.device) -> None:
    import fpsample

    def compare(work: str, ours: object, name: str, peer: object) -> None:
        took = race({"ours": ours, "peer": peer}, device, 5)
        row(work, 1e3 * took["ours"], name, times(took["peer"] / took["ours"]))

    header("in 3-D", "ms", "peer", "against it")
    torch.manual_seed(0)
    for count in 10**5, 10**6:
        for kind, points in ("uniform", torch.rand(count, 3)), ("lidar-like", lidar(count)):
            own = points.to(device)
            work = f"16 nearest of {count:,} points, {kind}"
            compare(
                work, partial(ft.knn, own, own, 16), "pykdtree", partial(_pykdtree, points.numpy())
            )

    sizes = torch.randint(200, 6001, (32,))
    points, batch = torch.rand(int(sizes.sum()), 3), torch.repeat_interleave(sizes).to(device)
    own, each = points.to(device), [part.numpy() for part in points.split(sizes.tolist())]
    ours = partial(ft.knn, own, own, 16, batch=batch)
    compare("16 nearest in 32 ragged clouds", ours, "pykdtree", lambda: list(map(_pykdtree, each)))

    points, other = torch.rand(2, 10**5, 3)
    own = points.to(device)
    ours = partial(geometric.radius_graph, own, 0.035, max_num_neighbors=64)
    peer = partial(_pairs_by_scipy, points.numpy(), 0.035)
    compare("radius graph of 100,000 points, 17 edges each", ours, "SciPy", peer)
    pair = [x.clone().requires_grad_() for x in (points, other)]
    ours = partial(_chamfer, *(x.detach().to(device).requires_grad_() for x in pair))
    compare(
        "Chamfer distance and gradient, 100,000 points",
        ours,
        "SciPy",
        partial(_chamfer_by_scipy, *pair),
    )
    peer = partial(fpsample.bucket_fps_kdline_sampling, points.numpy(), 4096, 7, 0)
    compare(
        "4,096 farthest of 100,000 points",
        partial(proximity.farthest_points, own, 4096),
        "fpsample",
        peer,
    )


def transformer(device: torch.device) -> None:
    from sklearn.neighbors import KNeighborsTransformer as Theirs

    from fjlt_torch.sklearn import KNeighborsTransformer as Ours

    widths = 2, 3, 6, 8, 12, 15, 16, 32
    header("`fit_transform`, k=15, against scikit-learn", *(f"width {width}" for width in widths))
    generator = np.random.default_rng(0)
    for count, rank in (1000, 32), (20_000, 32), (20_000, 3):
        ratios = []
        for width in widths:
            rows = generator.normal(size=(count, min(rank, width)))
            rows = rows @ generator.normal(size=(rank, width)) if rank < width else rows
            made = Ours(15), Theirs(n_neighbors=15, n_jobs=torch.get_num_threads())
            took = race(
                {n: partial(each.fit_transform, rows) for n, each in enumerate(made)},
                device,
                3,
                count < 5000,
            )
            ratios.append(times(took[1] / took[0]))
        row(f"{count:,} rows" + " of rank 3" * (rank == 3), *ratios)
