"""Real data sets, built from Debian and PyPI packages into a cache outside the repository."""

from __future__ import annotations

import gzip
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

QUERIES = 2000
Array = np.ndarray[Any, Any]


class Split(NamedTuple):
    """Rows to store, and queries that are not among them."""

    rows: Array
    queries: Array


def cache_folder() -> Path:
    """Where built data sets are kept: `$FJLT_DATA`, or `~/.cache/fjlt-torch`."""
    folder = Path(os.environ.get("FJLT_DATA", Path.home() / ".cache" / "fjlt-torch"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _installed(path: str, package: str) -> Path:
    if not Path(path).exists():
        raise FileNotFoundError(f"{path} is missing; install Debian's {package} (`make data`)")
    return Path(path)


def _shuffled(rows: Array) -> Array:
    """Distinct rows in a seeded order."""
    whole = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    first = np.sort(np.unique(whole, return_index=True)[1])
    return rows[np.random.default_rng(0).permutation(first)]


def _hold_out(rows: Array) -> Split:
    rows = _shuffled(rows)
    return Split(rows[QUERIES:], rows[:QUERIES])


def fashion_file(name: str, header: int) -> Array:
    """The bytes of one Fashion-MNIST file (Xiao, Rasul and Vollgraf, Zalando Research)."""
    folder = _installed("/usr/share/datasets/fashion-mnist", "dataset-fashion-mnist")
    return np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)


def _fashion() -> Split:
    train, test = (
        _shuffled(fashion_file(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 784))
        for part in ("train", "t10k")
    )
    return Split(train, test[:QUERIES])


def glosses() -> list[str]:
    """The distinct definitions of Princeton's WordNet."""
    folder = _installed("/usr/share/wordnet", "wordnet-base")
    found = (
        line.partition("|")[2].strip()
        for part in ("noun", "verb", "adj", "adv")
        for line in (folder / f"data.{part}").read_text().splitlines()
        if not line.startswith(" ")
    )
    return list(dict.fromkeys(found))


def _wordnet() -> Split:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    return _hold_out(model.encode(glosses(), batch_size=128, normalize_embeddings=True))


def _passages() -> Split:
    """A vector for each token: 10,000 passages of 128 tokens, and 200 queries of 32.

    A passage is a run of WordNet's definitions, whose neighbours share a topic, and no query is in one. As
    in ColBERT, a linear map takes the model's states to 128 coordinates, which are scaled to length 1.
    """
    import torch
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    model, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    words = tokenizer(glosses(), add_special_tokens=False)["input_ids"]
    tokens = torch.tensor([token for gloss in words for token in gloss])
    runs = tokens[: len(tokens) // 126 * 126].view(-1, 126)
    runs = runs[np.random.default_rng(0).permutation(len(runs))]
    mixer = torch.from_numpy(
        np.linalg.qr(np.random.default_rng(1).normal(size=(384, 128)))[0]
    ).float()

    def embedded(texts: Any) -> Array:
        marks = [
            torch.full((len(texts), 1), mark)
            for mark in (tokenizer.cls_token_id, tokenizer.sep_token_id)
        ]
        with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
            states = model(torch.cat([marks[0], texts, marks[1]], 1)).last_hidden_state
        return torch.nn.functional.normalize(states.float() @ mixer, dim=2).numpy()

    passages = np.concatenate([embedded(part) for part in runs[:10_000].split(25)])
    return Split(passages, embedded(runs[10_000:10_200, :30]))


def _vocabulary() -> Split:
    """A language model's output layer, searched by inner product: queries unlike the rows."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilgpt2"
    model = AutoModel.from_pretrained(name)
    tokenizer = AutoTokenizer.from_pretrained(name)
    texts = glosses()
    chosen = np.random.default_rng(0).permutation(len(texts))[: QUERIES // 5]
    with torch.no_grad():
        inputs = (tokenizer(texts[i], return_tensors="pt") for i in chosen)
        states = torch.cat([model(**tokens).last_hidden_state[0] for tokens in inputs])
    return Split(model.wte.weight.detach().numpy(), _shuffled(states.numpy())[:QUERIES])


def _photographs() -> Iterator[Array]:
    """Each wallpaper once, in grey, at most 2,560 pixels wide."""
    import cv2

    mate = _installed("/usr/share/backgrounds/mate", "mate-backgrounds")
    plasma = _installed("/usr/share/wallpapers", "plasma-workspace-wallpapers")
    paths = sorted(mate.rglob("*.jpg"))
    for folder in sorted(plasma.glob("*/contents/images")):
        paths.append(max(sorted(folder.iterdir()), key=lambda path: path.stat().st_size))
    for path in paths:
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        if image is not None:
            shrink = min(1.0, 2560 / image.shape[1])
            yield cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)


def _descriptors(detector: Any) -> Split:
    found = (detector.detectAndCompute(image, None)[1] for image in _photographs())
    return _hold_out(np.concatenate([part for part in found if part is not None]).astype(np.uint8))


def _sift() -> Split:
    import cv2

    return _descriptors(cv2.SIFT.create(nfeatures=60_000, contrastThreshold=0.01))


def _orb() -> Split:
    import cv2

    return _descriptors(cv2.ORB.create(nfeatures=60_000, fastThreshold=7))


def _patches() -> Split:
    """64 x 64 crops: wide, and very uneven in density, since sky is flat and foliage is not."""
    crops = []
    for image in _photographs():
        windows = np.lib.stride_tricks.sliding_window_view(image, (64, 64))
        crops.append(windows[::64, ::64].reshape(-1, 4096))
    rows, queries = _hold_out(np.concatenate(crops))
    return Split(rows[:40_000], queries)


_BUILDERS: dict[str, Callable[[], Split]] = {
    "fashion": _fashion,
    "wordnet": _wordnet,
    "vocabulary": _vocabulary,
    "sift": _sift,
    "orb": _orb,
    "patches": _patches,
    "passages": _passages,
}


def is_cached(name: str) -> bool:
    return (cache_folder() / f"{name}.npz").exists()


def load(name: str) -> Split:
    """A data set by name, as float32, except `"orb"`, which is packed bits."""
    path = cache_folder() / f"{name}.npz"
    if not is_cached(name):
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **_BUILDERS[name]()._asdict())
        partial.replace(path)
    dtype = np.uint8 if name == "orb" else np.float32
    with np.load(path) as saved:
        return Split(saved["rows"].astype(dtype), saved["queries"].astype(dtype))
