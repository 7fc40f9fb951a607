"""Data on disk: searches that read the originals, duplicates, and the memory that files take."""

from __future__ import annotations

import math
import resource
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import data
from benchmarks.measuring import Truth, header, load, peak_memory, race, row, timed, times
from benchmarks.recall import built, share_found
from benchmarks.scale import blended

_RECALL = 0.99
_SHARD_ROWS = 250_000
_CAP = 2 * 10**9  # bytes of the process's own memory


def _refined(rows: np.ndarray, queries: np.ndarray, truth: Truth) -> Callable[[], Any]:
    """faiss's 2-bit RaBitQ with its exact refinement, at the fastest settings that reach the recall."""
    import faiss

    lists = round(2 * math.sqrt(len(rows)))
    index = faiss.index_factory(rows.shape[1], f"RR,IVF{lists},RaBitQfs2")
    inverted = faiss.extract_index_ivf(index)
    inverted.cp.niter = 10
    refined = faiss.IndexRefineFlat(index)
    refined.train(rows[: 64 * lists])
    refined.add(rows)

    def search(n_probe: int, factor: int) -> np.ndarray:
        inverted.nprobe, refined.k_factor = n_probe, factor
        return refined.search(queries, 10)[1]

    enough = []
    for factor in (2, 4, 8):
        for n_probe in sorted({round(1.25**step) for step in range(9, 29)}):
            ids, took = timed(partial(search, n_probe, factor), torch.device("cpu"))
            if truth.recall(ids) >= _RECALL:
                enough.append((took, n_probe, factor))
            if enough and took >= min(enough)[0]:
                break
    return partial(search, *min(enough)[1:])


def originals(device: torch.device, *sets: str) -> None:
    """2,000 queries at recall 0.99, with `bits=2` and the originals in a cached file."""
    header("data", "recall", "queries/s", "against the full index", "against faiss RaBitQ, refined")
    for name in sets or ("fashion", "wordnet", "sift"):
        rows, queries = load(name, device)
        truth, compact = (
            Truth(rows, queries, 10),
            ft.Index(rows.shape[1], bits=2, seed=0, device=device),
        )
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "rows.npy"), rows.cpu().numpy())
            compact.add(on_disk := ft.read_vectors(folder))
            works = {
                "ours": partial(compact.build().search, queries, 10, originals=on_disk),
                "full": partial(built(rows).search, queries, 10),
                "faiss": _refined(rows.cpu().numpy(), queries.cpu().numpy(), truth),
            }
            took, recall = race(works, device, 5), truth.recall(works["ours"]().ids)
        ratios = (times(took[peer] / took["ours"]) for peer in ("full", "faiss"))
        row(name, f"{recall:.4f}", len(queries) / took["ours"], *ratios)


def duplicates(device: torch.device, name: str = "sift") -> None:
    """Neither side's build is counted. Recall is the share of a sample's true pairs that end in one group,
    and faiss probes the fewest lists with which it finds 0.99 of those pairs."""
    import faiss

    rows = load(name, device)[0]
    index, array, sample = built(rows), rows.cpu().numpy(), rows[:20_000]
    nearest = index.search(sample, 2, eps=0).distances[:, 1]
    lists = round(2 * math.sqrt(len(rows)))
    peer = faiss.index_factory(rows.shape[1], f"IVF{lists},Flat")
    peer.cp.niter = 10
    peer.train(array[: 64 * lists])
    peer.add(array)
    header("rows", "with a duplicate", "recall", "s", "faiss's lists", "against faiss IVF")
    for share in (0.02, 0.2):
        radius = float(nearest.quantile(share))
        ball = index.search_radius(sample, radius)
        owners = torch.repeat_interleave(ball.offsets.diff())
        first, second = owners[owners != ball.ids], ball.ids[owners != ball.ids]
        for peer.nprobe in range(1, lists):
            found = peer.range_search(array[: len(sample)], radius**2 * (1 + 1e-6))[2]
            if len(found) - len(sample) >= _RECALL * len(first):
                break
        works = {
            "ours": partial(index.duplicates, radius, recall=_RECALL),
            "faiss": partial(peer.range_search, array, radius**2),
        }
        took, groups = race(works, device, 3, warm=False), works["ours"]()
        recall = float((groups[first] == groups[second]).double().mean())
        ratio = times(took["faiss"] / took["ours"])
        row(len(rows), f"{share:.0%}", f"{recall:.4f}", took["ours"], peer.nprobe, ratio)

    header("100,000 rows", "s, with the build")
    for kind, some in (
        ("distinct", rows[:100_000]),
        ("copies of one", rows[:1].expand(100_000, -1)),
    ):
        fresh = ft.Index(rows.shape[1], seed=0, device=device)
        fresh.add(some)
        row(kind, timed(partial(fresh.duplicates, 1.0, recall=_RECALL), device)[1])


def _write_shards(folder: str, real: Tensor, count: int) -> None:
    """Unit rows between real ones. The last hundredth of each shard nearly repeats the first hundredth."""
    for number in range(count // _SHARD_ROWS):
        rows, copies = torch.nn.functional.normalize(blended(real, _SHARD_ROWS)), _SHARD_ROWS // 100
        rows[-copies:] = (
            rows[:copies] + 0.2 * torch.rand(copies, 1) * torch.randn(copies, 384) / 384**0.5
        )
        np.save(Path(folder, f"part-{number}.npy"), rows.numpy())


def pieces(device: torch.device) -> None:
    """The memory that a call takes beyond its result, as a file grows."""
    real, queries = load("wordnet", torch.device("cpu"))
    header("file, MB", "`add` with `bits=2`, MB", "`kmeans` to 1,000", "`knn` of 2,000")
    for count in (_SHARD_ROWS, 4 * _SHARD_ROWS):
        with tempfile.TemporaryDirectory(dir=data.cache_folder()) as folder:
            _write_shards(folder, real, count)
            rows, index = ft.read_vectors(folder), ft.Index(384, bits=2, seed=0, device=device)
            adding = peak_memory(partial(index.add, rows), device)[1] - index.stats().total_bytes
            clustering = peak_memory(partial(ft.proximity.kmeans, rows, 1000, seed=0), device)[1]
            searching = peak_memory(partial(ft.knn, queries.to(device), rows, 10), device)[1]
        row(*(size / 1e6 for size in (count * 384 * 4, adding, clustering - 8 * count, searching)))


def corpus(device: torch.device, count: str = "5000000") -> None:
    """The whole job, under a limit on the process's own memory. Linux counts mapped files outside it."""
    real, queries = load("wordnet", torch.device("cpu"))
    with tempfile.TemporaryDirectory(dir=data.cache_folder()) as folder:
        _write_shards(folder, real, int(count))
        del real
        rows, index = (
            ft.read_vectors(folder),
            ft.Index(384, "cosine", bits=2, seed=0, device=device),
        )
        queries = queries.to(device)
        truth = ft.knn(queries[:500], rows, 10, "cosine").ids
        resource.setrlimit(resource.RLIMIT_DATA, (_CAP, _CAP))
        header("step", "s", "recall at 0.99")
        row("`add`", timed(partial(index.add, rows), device)[1], "")
        row("`build`", timed(index.build, device)[1], "")
        found, took = timed(partial(index.search, queries, 10, originals=rows), device)
        row("2,000 queries", took, f"{share_found(found.ids[:500], truth):.4f}")
        groups, took = timed(
            partial(index.duplicates, 0.025, recall=_RECALL, originals=rows), device
        )
        shards, copies = groups.view(-1, _SHARD_ROWS), _SHARD_ROWS // 100
        row(
            "`duplicates`",
            took,
            f"{(shards[:, :copies] == shards[:, -copies:]).double().mean():.4f}",
        )
