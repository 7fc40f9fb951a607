"""Projects and searches the docstrings of the installed Python and torch."""

from __future__ import annotations

import re
import sysconfig
import textwrap
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import fjlt_torch as ft
from fjlt_torch._timing import in_turns, seconds

FEATURES = 16_384
_WIDTH = 512
_K = 10
_RECALL = 0.95
_DOCSTRING = re.compile(r':\n +r?"""(.*?)"""', re.DOTALL)
_WORD = re.compile(r"[a-z]{2,}")


def _sources() -> Iterator[Path]:
    library = Path(sysconfig.get_path("stdlib"))
    folders = [
        p for p in library.iterdir() if p.is_dir() and not re.search("test|packages", p.name)
    ]
    yield from sorted(library.glob("*.py"))
    for folder in [*sorted(folders), Path(torch.__file__).parent]:
        yield from sorted(folder.rglob("*.py"))


def docstrings(most: int) -> list[str]:
    """Docstrings of eight words or more, no two with the same words, in a seeded order."""
    found: dict[frozenset[str], str] = {}
    for path in _sources():
        for text in _DOCSTRING.findall(path.read_text("utf-8", "replace")):
            words = frozenset(_WORD.findall(text[:600].lower()))
            if len(words) >= 8:
                found.setdefault(words, " ".join(text[:600].split()))
    texts = list(found.values())
    order = torch.randperm(len(texts), generator=torch.Generator().manual_seed(0))
    return [texts[i] for i in order[:most].tolist()]


def bags_of_words(texts: list[str]) -> Tensor:
    """Sparse unit rows of hashed words, weighted by their rarity."""
    places = {
        row * FEATURES + zlib.crc32(word.encode()) % FEATURES
        for row, text in enumerate(texts)
        for word in _WORD.findall(text.lower())
    }
    flat = torch.tensor(sorted(places))
    rows = flat // FEATURES
    columns = flat % FEATURES
    weights = (len(texts) / torch.bincount(columns)[columns]).log()
    weights /= torch.bincount(rows, weights.square()).sqrt()[rows]
    shape = (len(texts), FEATURES)
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns]), weights, shape, check_invariants=True
    )


def _exact(queries: Tensor, rows: Tensor) -> Tensor:
    return torch.cat(
        [torch.cdist(batch, rows).topk(_K, largest=False).values for batch in queries.split(256)]
    )


def demo(device: torch.device) -> None:
    backend = ft.backend(device)
    print(f"fjlt-torch {ft.__version__} on {device}, backend: {backend}\n")
    texts = docstrings(3_000 if backend == "reference" else 30_000)
    bags = bags_of_words(texts).to(device)
    print(f"{len(texts):,} docstrings of Python and torch, hashed into {FEATURES:,} features")

    layer = ft.FJLT(FEATURES, _WIDTH, seed=0, device=device)
    vectors = []
    took = seconds(lambda: vectors.append(layer(bags)), device)
    error = ft.distortion(layer, bags.index_select(0, torch.arange(400, device=device)))
    print(f"Projected to {_WIDTH} dimensions in {took:.2f} s")
    print(f"Distances changed by {error.rms:.1%} RMS, from {error.min:+.1%} to {error.max:+.1%}\n")

    asked = min(2000, len(texts) // 10)
    queries = vectors[0][:asked]
    rows = vectors[0][asked:]
    index = ft.Index(_WIDTH, seed=0, device=device)
    index.add(rows, range(asked, len(texts)))

    def search() -> tuple[Tensor, Tensor]:
        return index.search(queries, _K, recall=_RECALL)

    print(
        f"Indexed {len(rows):,} of them in {seconds(index.build, device):.2f} s, with calibration"
    )
    distances, ids = search()
    for query in distances[:, 2].argsort()[asked // 20 :: asked // 20][:3].tolist():
        print("\n  query:", textwrap.shorten(texts[query], 88))
        for distance, found in zip(distances[query, :3], ids[query], strict=False):
            print(f"   {distance:.2f}: ", textwrap.shorten(texts[found], 88), sep=" ")

    recall = (distances <= _exact(queries, rows)[:, -1:] * (1 + 1e-5)).float().mean()
    ours, exact = in_turns([search, lambda: _exact(queries, rows)], device, 3)
    print(f"\nRecall@{_K} of {asked:,} unseen queries: {recall:.3f}, where {_RECALL} was asked for")
    print(
        f"{asked / ours:,.0f} queries a second, {exact / ours:.2f} times the speed of exact search"
    )
