"""An index that is written to: a memory bank in training, a growing collection, and a single use."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

import fjlt_torch as ft
from benchmarks.measuring import header, load, race, row, timed, times
from benchmarks.recall import built, share_found

_BANK, _WIDTH, _BATCH, _K = 32_768, 128, 256, 32


def training_batches(images: Tensor, width: int, batch: int) -> Iterator[Tensor]:
    """Unit embeddings from an encoder that learns, at each step, to match two corrupted views of an image."""
    images = (images - images.mean(0)) / images.std()
    encoder = nn.Sequential(nn.Linear(images.shape[1], 512), nn.ReLU(), nn.Linear(512, width))
    optimiser = torch.optim.Adam(encoder.to(images.device).parameters(), 3e-4)
    labels = torch.arange(batch, device=images.device)
    while True:
        some = images[torch.randint(len(images), (batch,), device=images.device)]
        a, b = (normalize(encoder(some * (torch.rand_like(some) < 0.6))) for _ in range(2))
        optimiser.zero_grad()
        cross_entropy(a @ b.T / 0.2, labels).backward()
        optimiser.step()
        yield a.detach()


def bank(device: torch.device, steps: str = "640") -> None:
    """Each step searches for a batch, which then replaces the oldest rows. The index starts unbuilt, and
    all its upkeep is counted. The two sides take turns of 32 steps."""
    source = training_batches(load("fashion", device)[0], _WIDTH, _BATCH)
    first = torch.cat([next(source) for _ in range(_BANK // _BATCH)])
    batches = [next(source) for _ in range(int(steps))]
    header("recall asked", "worst 32 steps", "ms a step", "longest, ms", "against matmul and topk")
    for recall in (0.95, 0.99):
        index, rows = ft.Index(_WIDTH, "cosine", seed=0, device=device), first.clone()
        index.add(first)

        def ours(step: int, index: ft.Index = index, recall: float = recall) -> Tensor:
            found = index.search(batches[step], _K, recall=recall).ids
            start = step * _BATCH % _BANK
            index.upsert(batches[step], range(start, start + _BATCH))
            return found

        def theirs(step: int, rows: Tensor = rows) -> Tensor:
            found = (batches[step] @ rows.T).topk(_K).indices
            rows[step * _BATCH % _BANK :][:_BATCH] = batches[step]
            return found

        own, brute, recalls = [], [], []
        for turn in torch.arange(len(batches)).split(32):
            a, b = (
                [timed(partial(side, s), device) for s in turn.tolist()] for side in (ours, theirs)
            )
            own += [took for _, took in a]
            brute += [took for _, took in b]
            recalls.append(share_found(*(torch.cat([ids for ids, _ in side]) for side in (a, b))))
        mean = statistics.mean(own)
        row(
            recall,
            f"{min(recalls):.4f}",
            1e3 * mean,
            1e3 * max(own),
            times(statistics.mean(brute) / mean),
        )


def growing(device: torch.device, *sets: str) -> None:
    """Half of the rows are built, and the rest come 500 at a time. Then a new index is searched once."""
    header("data", "grown by", "recall at 0.99", "search / a fresh build's", "longest add / build")
    for name in sets or ("fashion", "wordnet", "sift"):
        rows, queries = load(name, device)
        start = len(rows) // 2
        index, longest = built(rows[:start]), 0.0
        for growth in (0.1, 0.3, 0.6, 1.0):
            end = int(start * (1 + growth))
            for part in rows[len(index) : end].split(500):
                longest = max(longest, timed(partial(index.add, part), device)[1])
            fresh, building = timed(partial(built, rows[:end]), device)
            works = {"grown": index, "fresh": fresh}
            took = race({k: partial(v.search, queries, 10) for k, v in works.items()}, device, 9)
            recall = share_found(
                index.search(queries, 10).ids, fresh.search(queries, 10, eps=0).ids
            )
            row(
                name,
                f"{growth:.0%}",
                f"{recall:.4f}",
                took["grown"] / took["fresh"],
                longest / building,
            )
            longest = 0.0

    header("32,768 rows, searched once with 2,000 queries", "time / ft.knn's")
    for name in sets or ("fashion", "wordnet", "sift"):
        rows, queries = load(name, device)

        def once(rows: Tensor = rows[:_BANK], queries: Tensor = queries) -> None:
            index = ft.Index(rows.shape[1], seed=0, device=device)
            index.add(rows)
            index.search(queries, 10)

        took = race({"index": once, "knn": partial(ft.knn, queries, rows[:_BANK], 10)}, device)
        row(name, took["index"] / took["knn"])
