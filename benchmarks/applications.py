"""Regression, low-rank approximation, closest pair and clustering."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, load, race, row, times


def _keeping(results: dict[Any, Any], works: dict[Any, Any]) -> dict[Any, Any]:
    """The same work, which also leaves its result, so that slow work is not run again to check it."""
    return {
        name: partial(lambda n, w: results.update({n: w()}), name, work)
        for name, work in works.items()
    }


def lstsq(device: torch.device) -> None:
    A = torch.randn(200_000, 1000, device=device) @ (
        torch.randn(1000, 1000, device=device) / 100 + torch.eye(1000, device=device)
    )
    b = A @ torch.randn(1000, 1, device=device) + torch.randn(len(A), 1, device=device)
    found = {}
    works = {
        "torch": lambda: torch.linalg.lstsq(A, b, driver="gels").solution,  # Its fastest driver.
        "eps=0.1": partial(ft.linalg.lstsq, A, b, eps=0.1, seed=0),
        "full precision": partial(ft.linalg.lstsq, A, b, seed=0),
    }
    took = race(_keeping(found, works), device, 3, False)
    header(
        "lstsq, 200,000 × 1,000",
        "s",
        "against torch.linalg.lstsq",
        "residual / torch's",
        "solution's distance from torch's",
    )
    for name in ("eps=0.1", "full precision"):
        residual = float(
            (A @ found[name] - b).double().norm() / (A @ found["torch"] - b).double().norm()
        )
        gap = float((found[name] - found["torch"]).norm() / found["torch"].norm())
        row(name, took[name], times(took["torch"] / took[name]), f"{residual:.6f}", gap)


def lstsq_shapes(device: torch.device) -> None:
    header("rows", "columns", "right-hand sides", "full precision, against `gels`", "`eps=0.1`")
    for rows, columns, sides in (
        (1000, 10, 1),
        (100_000, 3, 1),
        (5000, 100, 1),
        (100_000, 32, 1),
        (100_000, 32, 100),
        (20_000, 200, 100),
        (10_000, 300, 1),
        (40_000, 600, 1),
        (1000, 1000, 1),
        (500, 2000, 1),
    ):
        A, B = (torch.randn(rows, count, device=device) for count in (columns, sides))
        works = {eps: partial(ft.linalg.lstsq, A, B, eps=eps, seed=0) for eps in (None, 0.1)}
        took = race(works | {"torch": partial(torch.linalg.lstsq, A, B, driver="gels")}, device, 5)
        row(rows, columns, sides, *(times(took["torch"] / took[eps]) for eps in works))


def furthest(device: torch.device) -> None:
    header("`furthest`, 1,000 queries", "against `cdist`")
    for count, dim in ((6000, 8), (6000, 64), (6000, 512), (60_000, 128)):
        rows, queries = (torch.randn(size, dim, device=device) for size in (count, 1000))
        works = {
            "ours": partial(ft.proximity.furthest, rows, queries),
            "torch": lambda queries=queries, rows=rows: torch.cdist(queries, rows).max(1),
        }
        took = race(works, device)
        row(f"{count:,} × {dim}", times(took["torch"] / took["ours"]))


def _low_rank(name: str, A: Tensor, rank: int) -> None:
    from sklearn.utils.extmath import randomized_svd

    gram = sum(part.double().T @ part.double() for part in A.split(8192))
    best = math.sqrt(float(torch.linalg.eigvalsh(gram)[:-rank].sum()))

    def error(factors: Any) -> float:
        U, S, Vh = (torch.as_tensor(factor, device=A.device) for factor in factors)
        parts = zip(A.split(8192), U.split(8192), strict=True)
        return (
            math.sqrt(sum(float((a - u * S @ Vh).double().square().sum()) for a, u in parts)) / best
        )

    def by_torch(extra: int, passes: int) -> tuple[Tensor, ...]:
        U, S, V = torch.svd_lowrank(A, rank + extra, passes)
        return U[:, :rank], S[:rank], V[:, :rank].T

    def by_sklearn(extra: int, passes: int) -> Any:
        return randomized_svd(
            A.cpu().numpy(), rank, n_oversamples=extra, n_iter=passes, random_state=0
        )

    works = {("ours", 0, 0): partial(ft.linalg.svd_lowrank, A, rank, seed=0)}
    ours = error(works["ours", 0, 0]())
    for peer in (by_torch, by_sklearn):
        for extra in (10, rank):  # The fewest passes that come within 0.1% of our error.
            passes = next(p for p in range(20) if error(peer(extra, p)) <= ours + 0.001)
            works[peer, extra, passes] = partial(peer, extra, passes)
    took = race(works, A.device, 5, False)
    peers = (min(t for key, t in took.items() if key[0] is peer) for peer in (by_torch, by_sklearn))
    row(
        name,
        rank,
        f"{ours:.4f}",
        took["ours", 0, 0],
        *(times(t / took["ours", 0, 0]) for t in peers),
    )


def svd(device: torch.device) -> None:
    header("svd_lowrank", "rank", "error / best", "s", "against torch", "against scikit-learn")
    for name in ("fashion", "wordnet", "patches"):
        _low_rank(name, load(name, device)[0], 50)


def _closest_by_cdist(points: Tensor) -> float:
    best = math.inf
    for first in range(0, len(points), 2048):
        for second in range(first, len(points), 2048):
            block = torch.cdist(points[first : first + 2048], points[second : second + 2048])
            best = min(
                best, float((block.fill_diagonal_(math.inf) if first == second else block).min())
            )
    return best


def closest_pair(device: torch.device) -> None:
    points = load("fashion", device)[0]
    found = {}
    works = {
        "ours": lambda: ft.proximity.closest_pair(points)[0],
        "cdist": partial(_closest_by_cdist, points),
    }
    took = race(_keeping(found, works), device, 3, False)
    assert math.isclose(found["ours"], found["cdist"], rel_tol=0.02)  # cdist cancels.
    header("fashion", "s", "against chunked cdist")
    row("closest_pair", took["ours"], times(took["cdist"] / took["ours"]))


def kmeans(device: torch.device) -> None:
    import faiss

    points = load("fashion", device)[0]
    found = {}

    def by_faiss(count: int) -> tuple[Tensor, Tensor]:
        fitted = faiss.Kmeans(points.shape[1], count, seed=0)
        fitted.train(array := points.cpu().numpy())
        return torch.from_numpy(fitted.centroids), torch.from_numpy(fitted.assign(array)[1])

    header("kmeans on fashion", "s", "against faiss", "objective / faiss's")
    for count in (10, 256):
        works = {
            "ours": partial(ft.proximity.kmeans, points, count, seed=0),
            "faiss": partial(by_faiss, count),
        }
        took = race(_keeping(found, works), device, 3, False)
        ours, theirs = (
            float((points - found[n][0][found[n][1]].to(device)).square().sum()) for n in works
        )
        row(
            f"{count:,} clusters",
            took["ours"],
            times(took["faiss"] / took["ours"]),
            f"{ours / theirs:.4f}",
        )
