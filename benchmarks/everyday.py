"""Filters, streams, neighbour graphs, range search, and searches with no index."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, load, race, row, times
from benchmarks.recall import built, share_found


def _flat(rows: Tensor) -> Any:
    import faiss

    flat = faiss.IndexFlatL2(rows.shape[1])
    flat.add(rows.cpu().numpy())
    return flat


def filters(device: torch.device, data: str = "wordnet") -> None:
    """faiss's flat index of the subset is made beforehand, and not timed. Ours is kept from one
    search to the next too, except where each has a new filter."""
    import faiss

    rows, queries = load(data, device)
    queries = queries[:1000]
    array = queries.cpu().numpy()
    index = built(rows)
    inverted = faiss.index_factory(rows.shape[1], f"IVF{round(2 * math.sqrt(len(rows)))},Flat")
    inverted.cp.niter = 5
    inverted.train(rows[: 40 * inverted.nlist].cpu().numpy())
    inverted.add(rows.cpu().numpy())
    header(
        "allowed",
        "delivered at 0.95",
        "queries/s",
        "the faster of faiss's",
        "against it",
        "with a new filter each time",
    )
    for share in (0.001, 0.01, 0.1, 0.5, 0.999):
        mask = torch.rand(len(rows), device=device) < share
        truth = index.search(queries, 10, allow=mask).ids
        search = partial(index.search, queries, 10, recall=0.95)
        masks = itertools.cycle([mask.roll(1), mask.roll(2)])
        works = {
            "ours": partial(search, allow=mask),
            "new": lambda search=search, masks=masks: search(allow=next(masks)),
        }
        if share <= 0.1:
            works["flat"] = partial(_flat(rows[mask]).search, array, 10)
        if share >= 0.01:
            bits = np.packbits(mask.cpu().numpy(), bitorder="little")
            settings = faiss.SearchParametersIVF(sel=faiss.IDSelectorBitmap(bits), nprobe=16)
            works["IVF"] = partial(inverted.search, array, 10, params=settings)
            while share_found(works["IVF"]()[1], truth) < 0.95:
                settings.nprobe = math.ceil(1.2 * settings.nprobe)
        took = race(works, device, 7 if share < 0.1 else 3)
        best = min(took.keys() - {"ours", "new"}, key=took.__getitem__)
        delivered = f"{share_found(works['ours']().ids, truth):.4f}"
        row(
            f"{share:.1%}",
            delivered,
            len(queries) / took["ours"],
            best,
            times(took[best] / took["ours"]),
            times(took[best] / took["new"]),
        )

    plain = partial(index.search, queries, 10, recall=0.95)
    excluded = {
        "at random": torch.randint(len(rows), (len(queries), 100), device=device),
        "its nearest": index.search(queries, 100).ids,
    }
    took = race(
        {name: partial(plain, exclude=ids) for name, ids in excluded.items()} | {"": plain},
        device,
        9,
    )
    header("each query excludes 100 ids", "time / unfiltered")
    for name in excluded:
        row(name, took[name] / took[""])


def _changes(name: str, rows: Tensor, queries: Tensor) -> None:
    """Each index goes through 1,000 changes a turn, so the upkeep of its tables is counted."""
    still = built(rows[:100_000])
    growing = ft.Index(rows.shape[1])
    shrinking = ft.Index(rows.shape[1])
    for twin in (growing, shrinking):
        twin.to(rows.device).load_state_dict(still.state_dict())
    added = iter(rows[100_000:])
    removed = itertools.count()

    def stream(index: ft.Index, change: Any) -> None:
        for query in queries[:1000]:
            change()
            index.search(query, 10)

    works = {
        "alone": partial(stream, still, lambda: None),
        "add": partial(stream, growing, lambda: growing.add(next(added))),
        "remove": partial(stream, shrinking, lambda: shrinking.remove(next(removed))),
    }
    took = race(works, rows.device, 3, False)
    row(name, 1e3 * took["alone"], took["add"] / took["alone"], took["remove"] / took["alone"])


def streams(device: torch.device) -> None:
    rows, queries = load("sift", device)
    header(
        "100,000 rows", "one search, µs", "add and search / search", "remove and search / search"
    )
    _changes("sift", rows, queries)
    points = torch.randn(104_000, 4, device=device) @ torch.randn(4, 32, device=device)
    _changes("4 dimensions in 32", points[1000:], points[:1000])

    def ours() -> int:
        index = ft.Index(128, seed=0, device=device)
        for one in rows[:8000]:
            if index.search(one, 1).distances.item() > 100:
                index.add(one)
        return len(index)

    def theirs() -> int:
        flat = _flat(rows[:0])
        for one in rows[:8000, None].cpu().numpy():
            if flat.search(one, 1)[0].item() > 100**2:
                flat.add(one)
        return flat.ntotal

    took = race({"ours": ours, "faiss": theirs}, device, 3, False)
    header("8,000 sift rows, one at a time", "s", "time / faiss flat's")
    row("search, and add if new", took["ours"], took["ours"] / took["faiss"])


def _by_cdist(queries: Tensor, points: Tensor, k: int) -> Tensor:
    parts = queries.split(max(1, 2**24 // points[..., 0].numel()), -2)
    return torch.cat(
        [torch.cdist(part, points).topk(k, largest=False).indices for part in parts], -2
    )


def knn(device: torch.device) -> None:
    header("clouds × points × width, k=16", "ms", "against cdist and topk")
    for shape in (
        (1, 1000, 3),
        (16, 1024, 3),
        (1, 10_000, 3),
        (1, 1000, 64),
        (8, 1024, 64),
        (1, 10_000, 128),
    ):
        points = torch.randn(shape, device=device)
        works = {
            "ours": partial(ft.knn, points, points, 16),
            "cdist": partial(_by_cdist, points, points, 16),
        }
        took = race(works, device, 9 if points.numel() < 10**5 else 3)
        row(
            " × ".join(f"{n:,}" for n in shape),
            1e3 * took["ours"],
            times(took["cdist"] / took["ours"]),
        )

    queries, rows = torch.randn(51_000, 128, device=device).tensor_split([1000])
    with ft.use_backend("reference"):
        works = {"ours": partial(built(rows).search, queries, 10, eps=0)}
        took = race(works | {"cdist": partial(_by_cdist, queries, rows, 10)}, device, 3)
    header("exact search of 50,000 × 128", "against cdist and topk")
    row("the reference backend", times(took["cdist"] / took["ours"]))


def graph(device: torch.device) -> None:
    """pynndescent is compiled before it is timed. We are asked for the recall that it reaches."""
    from pynndescent import NNDescent

    rows = load("fashion", device)[0]
    array = rows.cpu().numpy()
    descent = partial(NNDescent, n_neighbors=16, n_jobs=torch.get_num_threads(), random_state=0)
    descent(array[:2000])
    index = built(rows)
    truth = index.search(rows[:2000], 15, eps=0, exclude=torch.arange(2000)[:, None]).ids
    recall = share_found(descent(array).neighbor_graph[0][:2000], truth)

    def from_the_rows() -> Any:
        new = ft.Index(rows.shape[1], seed=0, device=device)
        new.add(rows)
        return new.knn_graph(15, recall=recall)

    works = {
        "knn_graph, from the rows": from_the_rows,
        "knn_graph, on a built index": partial(index.knn_graph, 15, recall=recall),
    }
    took = race(works | {"": lambda: descent(array).neighbor_graph}, device, 3, False)
    header("fashion, k=15", "recall", "s", "against pynndescent")
    row("pynndescent", f"{recall:.4f}", took[""], "–")
    for name, work in works.items():
        delivered = share_found(work().ids[:2000], truth)
        row(name, f"{delivered:.4f}", took[name], times(took[""] / took[name]))


def radius(device: torch.device) -> None:
    rows, queries = load("sift", device)
    rows = rows[:100_000]
    queries = queries[:500]
    index = built(rows)
    flat = _flat(rows)
    header("100,000 sift rows: results a query", "against faiss flat")
    for k in (10, 1000, 10_000):
        reach = float(index.search(queries[:50], k, eps=0).distances[:, -1].median())
        works = {
            "ours": partial(index.search_radius, queries, reach),
            "flat": partial(flat.range_search, queries.cpu().numpy(), reach**2),
        }
        took = race(works, device, 3)
        row(len(works["ours"]().ids) // len(queries), times(took["flat"] / took["ours"]))
