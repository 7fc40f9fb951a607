"""The recall promise on queries of many kinds, and its cost where the data is hardest."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.kinds import HELD_OUT, KINDS
from benchmarks.measuring import header, load, race, row, times

_ASKED = [(1, 0.9), (1, 0.99), (10, 0.95), (10, 0.99), (10, 0.999), (100, 0.95)]
_METRICS = {"wordnet": "cosine", "vocabulary": "ip"}


def built(rows: Tensor, metric: str = "l2", **options: Any) -> ft.Index:
    index = ft.Index(rows.shape[1], metric, seed=0, device=rows.device, **options)
    index.add(rows)
    return index.build()


def share_found(ids: Any, truth: Tensor) -> float:
    """The share of the true neighbours that are among the ids."""
    ids = torch.as_tensor(ids, device=truth.device)
    return float((truth[:, :, None] == ids[:, None]).any(2).float().mean())


def kinds(device: torch.device, *sets: str) -> None:
    """The truth is the index's own exact search, which the `exact` suite checks."""
    got: dict[str, list[Tensor]] = {name: [] for name in KINDS | HELD_OUT}
    for data in sets or ("fashion", "wordnet"):
        rows, queries = load(data, device)
        index = built(rows, _METRICS.get(data, "l2"))
        for name, make in (KINDS | HELD_OUT).items():
            made = make(queries[:1000], rows)
            truth = index.search(made, 100, eps=0).distances
            limits = truth + 1e-6 * truth.abs()
            found = (
                index.search(made, k, recall=r).distances <= limits[:, k - 1 : k] for k, r in _ASKED
            )
            got[name].append(torch.stack([each.float().mean() for each in found]))
    header("queries", *(f"k={k}, {recall}" for k, recall in _ASKED))
    for name, each in got.items():
        row(name, *(f"{worst:.4f}" for worst in torch.stack(each).amin(0).tolist()))


def vocabulary(device: torch.device) -> None:
    import faiss

    rows, queries = load("vocabulary", device)
    index = built(rows, "ip")
    array = queries.cpu().numpy()
    works = {
        "recall=0.95": lambda: index.search(queries, 10, recall=0.95).ids,
        "eps=0": lambda: index.search(queries, 10, eps=0).ids,
    }
    lists = round(2 * math.sqrt(len(rows)))
    for name, recipe, setting in (
        ("faiss flat", "Flat", ""),
        ("faiss IVF, a tenth of its lists", f"IVF{lists},Flat", f"nprobe={lists // 10}"),
        ("faiss HNSW, efSearch 128", "HNSW16", "efSearch=128"),
    ):
        peer = faiss.index_factory(rows.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
        peer.train(rows.cpu().numpy())
        peer.add(rows.cpu().numpy())
        faiss.ParameterSpace().set_index_parameters(peer, setting)
        works[name] = partial(lambda peer: peer.search(array, 10)[1], peer)
    truth = torch.as_tensor(works["faiss flat"](), device=device)
    took = race(works, device, 3, False)
    header("vocabulary, k=10", "recall", "queries/s", "against flat")
    for name, work in works.items():
        speed = len(queries) / took[name]
        row(
            name, f"{share_found(work(), truth):.4f}", speed, times(took["faiss flat"] / took[name])
        )


def noise(device: torch.device) -> None:
    import faiss

    header("Gaussian noise, k=10", "recall=0.99 against faiss flat", "eps=0")
    for count, dim in ((2000, 64), (50_000, 16), (50_000, 128), (20_000, 768)):
        queries, rows = torch.randn(1000 + count, dim, device=device).tensor_split([1000])
        flat = faiss.IndexFlatL2(dim)
        flat.add(rows.cpu().numpy())
        search = partial(built(rows).search, queries, 10)
        works = {"recall": search, "exact": partial(search, eps=0)}
        took = race(works | {"flat": partial(flat.search, queries.cpu().numpy(), 10)}, device, 3)
        row(f"{count:,} × {dim}", *(times(took["flat"] / took[name]) for name in works))
