"""Exact search, and Hamming search."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import Truth, header, load, race, row, times


def _filled(index: ft.Index, rows: Tensor) -> ft.Index:
    index.add(rows)
    return index.build()


def exact(device: torch.device, *sets: str) -> None:
    import faiss

    header("data", "recall at eps=0", "queries/s", "against faiss flat", "eps=0.1", "eps=0.5")
    for name in sets or ("fashion", "wordnet", "sift"):
        rows, queries = load(name, device)
        truth = Truth(rows, queries, 10)
        index = _filled(ft.Index(rows.shape[1], seed=0, device=device), rows)
        flat = faiss.IndexFlatL2(rows.shape[1])
        flat.add(rows.cpu().numpy())
        works = {eps: partial(index.search, queries, 10, eps=eps) for eps in (0, 0.1, 0.5)}
        for eps, work in works.items():
            assert (truth.of(work().ids).sort(1).values <= (1 + eps + 1e-6) * truth.distances).all()
        took = race(
            works | {"flat": partial(flat.search, queries.cpu().numpy(), 10)}, device, 3, False
        )
        speeds = [len(queries) / took[eps] for eps in works]
        row(
            name,
            truth.recall(works[0]().ids),
            speeds[0],
            times(took["flat"] / took[0]),
            *speeds[1:],
        )


def hamming(device: torch.device) -> None:
    import faiss

    rows, queries = load("orb", device)
    index = _filled(ft.Index(256, "hamming", seed=0, device=device), rows)
    array = queries.cpu().numpy()
    flat = faiss.IndexBinaryFlat(256)
    flat.add(rows.cpu().numpy())
    truth = torch.from_numpy(flat.search(array, 10)[0])

    def recall(distances: object) -> float:
        return float((torch.as_tensor(distances).cpu() <= truth[:, -1:]).float().mean())

    works = {
        "exact": partial(index.search, queries, 10, eps=0),
        "0.99": partial(index.search, queries, 10),
    }
    assert torch.equal(works["exact"]().distances.cpu().int(), truth)
    delivered = recall(works["0.99"]().distances)
    tuned = {}
    for cells in (1024, 4096):
        inverted = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(256), 256, cells)
        inverted.cp.niter = 5
        inverted.train(rows[: 40 * cells].cpu().numpy())
        inverted.add(rows.cpu().numpy())
        inverted.nprobe = cells // 32
        while recall(inverted.search(array, 10)[0]) < 0.99:
            inverted.nprobe = math.ceil(1.1 * inverted.nprobe)
        tuned[f"IndexBinaryIVF, {cells} cells"] = partial(inverted.search, array, 10)
    took = race(works | tuned | {"flat": partial(flat.search, array, 10)}, device, 3, False)
    best = min(tuned, key=took.__getitem__)
    header(f"{len(rows):,} ORB rows", "recall", "queries/s", "peer", "ratio")
    row(
        "eps=0",
        1.0,
        len(array) / took["exact"],
        "IndexBinaryFlat",
        times(took["flat"] / took["exact"]),
    )
    row(
        "recall=0.99",
        f"{delivered:.4f}",
        len(array) / took["0.99"],
        best,
        times(took[best] / took["0.99"]),
    )
