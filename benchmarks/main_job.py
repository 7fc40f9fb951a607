"""The library's main job on the demo's text, with every answer checked against plain torch."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.testing import assert_close

import fjlt_torch as ft
from benchmarks.measuring import header, row, timed
from fjlt_torch._commands import demo

QUERIES = 1000  # the smallest batch that the promise of a recall covers
WIDTH, K, RECALL = 256, 10, 0.95
_ROWS, _FEW_ROWS = 29_000, 5000  # The fewer are still enough for lists, and a calibration.
_WRITTEN = 400  # rows


def _recall(found: ft.Neighbours, queries: Tensor, rows: Tensor, ids: Tensor) -> float:
    """Checks the distances too. `rows` are the vectors of the ascending `ids`. All this is on the CPU."""
    distances = torch.cdist(queries.double(), rows.double())
    positions = torch.searchsorted(ids, found.ids.cpu())
    assert torch.equal(ids[positions], found.ids.cpu())
    assert (positions.sort(1).values.diff() > 0).all(), "a row was returned twice"
    true = distances.gather(1, positions)
    assert_close(found.distances.cpu().double(), true, rtol=1e-5, atol=1e-6)
    kth = distances.topk(K, largest=False).values[:, -1:]
    return float((true <= kth * (1 + 1e-6)).double().mean())


def main_job(device: torch.device, size: str = "") -> None:
    texts = demo.docstrings(QUERIES + (_FEW_ROWS if size == "quick" else _ROWS))
    bags = demo.bags_of_words(texts)
    print(f"{len(texts):,} docstrings, on the {ft.backend(device)} backend")
    header("step", "seconds, with any compiling", "result")

    def step(name: str, work: Callable[[], Any], check: Callable[[Any], str]) -> Any:
        result, seconds = timed(work, device)
        row(name, seconds, check(result))
        return result

    def is_the_dense_product(vectors: Tensor) -> str:
        matrix = ft.FJLT(demo.FEATURES, WIDTH, seed=0).to_dense()
        assert_close(vectors.cpu(), bags @ matrix.T)
        return "equals the dense product"

    layer = ft.FJLT(demo.FEATURES, WIDTH, seed=0, device=device)
    vectors = step("project", lambda: layer(bags.to(device)), is_the_dense_product)
    queries, spare, rows = vectors.tensor_split([QUERIES, QUERIES + _WRITTEN])
    expected = dict(enumerate(rows.cpu()))

    def searches(index: ft.Index, when: str, exact_queries: int) -> None:
        ids = torch.tensor(sorted(expected))
        stored = torch.stack([expected[id] for id in ids.tolist()])
        for count, recall in ((QUERIES, RECALL), (exact_queries, 1)):

            def keeps_its_promise(
                found: ft.Neighbours, count: int = count, recall: float = recall
            ) -> str:
                got = _recall(found, queries[:count].cpu(), stored, ids)
                assert 1 - got <= 1.25 * (1 - recall), f"the recall is {got}, for {recall}"
                return f"recall {got:.4f}"

            step(
                f"search {count:,} queries at recall {recall} {when}",
                lambda count=count, recall=recall: index.search(queries[:count], K, recall=recall),
                keeps_its_promise,
            )

    index = ft.Index(WIDTH, seed=0, device=device)
    index.add(rows)
    step("build", index.build, lambda built: f"{built.stats().cells} lists")
    exact_queries = 100 if size == "quick" else QUERIES
    searches(index, "after the build", exact_queries)

    def write() -> None:
        added, replacing = spare.tensor_split(2)
        expected.update(zip(index.add(added).tolist(), added.cpu(), strict=True))
        index.upsert(replacing, range(len(replacing)))
        expected.update(enumerate(replacing.cpu()))
        index.remove(removed := range(1000, 1000 + _WRITTEN))
        for id in removed:
            del expected[id]

    def holds_the_rows(index: ft.Index) -> str:
        assert index.ids.tolist() == sorted(expected)
        assert torch.equal(index.get(list(expected)).cpu(), torch.stack(list(expected.values())))
        return f"holds the right {len(index):,} rows"

    step("add, upsert and remove", write, lambda _: holds_the_rows(index))
    searches(index, "after the writes", exact_queries)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "index.safetensors")
        step("save", lambda: index.save(path), lambda _: f"{path.stat().st_size / 1e6:.1f} MB")
        loaded = step("load", lambda: ft.load(path, device=device), holds_the_rows)
    searches(loaded, "after loading", exact_queries)
