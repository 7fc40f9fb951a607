"""Filters on attributes, and the memory of string ids."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import data
from benchmarks.measuring import header, load, race, row, times
from benchmarks.recall import share_found
from benchmarks.scale import blended

_RECALL = 0.95


def _built(rows: Tensor, **columns: Tensor) -> ft.Index:
    index = ft.Index(rows.shape[1], seed=0, device=rows.device)
    index.add(rows, attributes=columns)
    return index.build()


def _by_tenant(groups: list[tuple[Tensor, Tensor, Tensor]], queries: Tensor, own: Tensor) -> Tensor:
    """Plain torch, on rows that were grouped beforehand."""
    found = own.new_empty((len(queries), 10))
    for (ids, rows, halves), some in zip(
        groups, own.argsort().split(own.bincount().tolist()), strict=True
    ):
        found[some] = ids[torch.addmm(halves, queries[some], rows.T, beta=-1).topk(10).indices]
    return found


def tenants(device: torch.device, *sets: str) -> None:
    """Each of 2,000 queries searches one tenant's rows. Rows belong to tenants at random."""
    header("data", "tenants", f"recall at {_RECALL}", "ms", "against torch on grouped rows")
    for name in sets or ("fashion", "wordnet", "sift"):
        rows, queries = load(name, device)
        columns = {f"of {n}": torch.randint(n, (len(rows),), device=device) for n in (10, 100)}
        index = _built(rows, **columns)
        for count, (column, tenant) in zip((10, 100), columns.items(), strict=True):
            own = torch.arange(len(queries), device=device) % count
            members = tenant.argsort().split(tenant.bincount().tolist())
            groups = [(ids, rows[ids], rows[ids].square().sum(1) / 2) for ids in members]
            works = {
                "ours": partial(index.search, queries, 10, recall=_RECALL, same={column: own}),
                "torch": partial(_by_tenant, groups, queries, own),
            }
            took, found = race(works, device), share_found(works["ours"]().ids, works["torch"]())
            row(
                name, count, f"{found:.4f}", 1e3 * took["ours"], times(took["torch"] / took["ours"])
            )


def negatives(device: torch.device) -> None:
    """The nearest images of other classes, in Fashion-MNIST."""
    images = data.fashion_file("train-images-idx3-ubyte.gz", 16).reshape(-1, 784)
    images = torch.tensor(images, device=device).float()
    labels = torch.tensor(data.fashion_file("train-labels-idx1-ubyte.gz", 8), device=device).long()
    (queries, rows), (own, theirs) = (
        each.tensor_split([data.QUERIES]) for each in (images, labels)
    )
    index, halves = _built(rows, label=theirs), rows.square().sum(1) / 2

    def masked() -> Tensor:
        parts = (
            torch.addmm(halves, some, rows.T, beta=-1).masked_fill_(
                kinds[:, None] == theirs, -torch.inf
            )
            for some, kinds in zip(queries.split(250), own.split(250), strict=True)
        )
        return torch.cat([scores.topk(10).indices for scores in parts])

    header("recall asked", "found", "ms", "against a masked matmul and topk")
    for recall in (0.95, 0.99):
        search = partial(index.search, queries, 10, recall=recall, different={"label": own})
        took = race({"ours": search, "torch": masked}, device, 5)
        found = share_found(search().ids, masked())
        row(recall, f"{found:.4f}", 1e3 * took["ours"], times(took["torch"] / took["ours"]))


def where(device: torch.device) -> None:
    """Single queries on a million rows, with the same `where` each time."""
    real, queries = load("sift", device)
    index = _built(blended(real, 10**6), rank=torch.randint(100, (10**6,), device=device))

    def singly(**filters: object) -> None:
        for query in queries[:200]:
            index.search(query, 10, **filters)

    shares = (10, 30, 50, 90)
    works = {share: partial(singly, where={"rank": slice(share)}) for share in shares}
    took = race(works | {100: singly}, device)
    header("rows that pass", "µs a query", "time / an unfiltered query's")
    for share in shares:
        row(f"{share}%", 1e6 * took[share] / 200, took[share] / took[100])


def tags(device: torch.device) -> None:
    """A million rows, each with three of 300 tags, and a plain column with 100 values."""
    real, queries = load("sift", device)
    generator = np.random.default_rng(0)
    names = np.array([f"tag {number}" for number in range(300)], object)
    lists = names[generator.integers(300, size=(10**6, 3))].tolist()
    index = _built(
        blended(real, 10**6), tags=lists, plain=names[generator.integers(100, size=10**6)]
    )

    def searches(column: str, size: int) -> None:
        for turn in range(4):
            index.search(queries[:size], 10, where={column: names[turn]})

    header(
        "queries, with a new filter in each call", "ms a call, by a tag", "against a plain column"
    )
    for size in 1, 1000:
        took = race({name: partial(searches, name, size) for name in ("tags", "plain")}, device)
        row(size, 1e3 * took["tags"] / 4, times(took["plain"] / took["tags"]))
    header("rows changed by `set_attributes`", "ms")
    for count in 1, 1000, 100_000:
        edit = partial(index.set_attributes, torch.randperm(10**6)[:count], {"plain": "tag 0"})
        row(count, 1e3 * race({"edit": edit}, device)["edit"])


def string_ids(device: torch.device, rows: str = "10000000") -> None:
    """What the ids of 20 bytes add to an index."""
    sizes = []
    for has_keys in (False, True):
        index = ft.Index(1, device=device)
        for first in range(0, int(rows), 100_000):
            keys = (
                [f"document-{n:011}" for n in range(first, first + 100_000)] if has_keys else None
            )
            index.add(torch.ones(100_000, 1, device=device), keys)
        sizes.append(index.stats().total_bytes)
    header("ids", "bytes per row, beyond the strings' own")
    row(len(index), (sizes[1] - sizes[0]) / len(index) - 20)
