"""Random collections that mix a large group of rows with small ones on other axes, at other scales."""

import random
from typing import NamedTuple

import torch


class Group(NamedTuple):
    """Clusters in a subspace, with noise in every coordinate."""

    count: int
    centres: torch.Tensor
    basis: torch.Tensor
    offset: torch.Tensor
    noise: float

    def draw(self, count):
        points = self.centres[torch.randint(len(self.centres), (count,))]
        points = (points + torch.randn_like(points)) @ self.basis + self.offset
        return points + self.noise * torch.randn_like(points)

    def __repr__(self):
        scale, offset = (float(x.square().mean().sqrt()) for x in (self.basis, self.offset))
        return (
            f"{self.count} rows of rank {len(self.basis)} in {len(self.centres)} clusters, with scale "
            f"{scale:.2g}, offset {offset:.2g} and noise {self.noise:.2g}"
        )


def mixture(seed, count=20_000):
    """The groups and their rows. The small groups hold from 0.1% to 10% of the rows each."""
    torch.manual_seed(seed)
    draws = random.Random(seed)
    dim, noise = draws.choice([64, 96, 160]), draws.choice([0.02, 0.05, 0.2, 0.5])

    def group(count, rank, clusters, scale, offset):
        centres = 2 * torch.randn(clusters, rank) * (clusters > 1)
        basis = scale * torch.randn(rank, dim)
        own_noise = noise * draws.choice([1, min(1, scale)])
        return Group(count, centres, basis, offset * torch.randn(dim), own_noise)

    groups = [group(count, draws.choice([6, 10, 20]), 50, 1, 0)]
    for _ in range(3):
        share, scale = 10 ** draws.uniform(-3, -1), 10 ** draws.uniform(-1.3, 0.5)
        rank, clusters = draws.choice([3, 6, 12, 20, 40]), draws.choice([1, 1, 5])
        groups.append(
            group(round(share * count), rank, clusters, scale, draws.choice([0, 0, 1, 5]))
        )
    return groups, torch.cat([each.draw(each.count) for each in groups])
