"""Sparse input, and the gradients of large models."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks import data
from benchmarks.measuring import header, peak_memory, race, row, timed, times


def _bags(width: int, glosses_each: int) -> Any:
    """Hashed counts of the words and pairs of words in WordNet's definitions, as a SciPy matrix."""
    from sklearn.feature_extraction.text import HashingVectorizer

    texts = data.glosses()
    joined = [" ".join(texts[n : n + glosses_each]) for n in range(0, len(texts), glosses_each)]
    hashing = HashingVectorizer(
        n_features=width, ngram_range=(1, 2), alternate_sign=False, dtype=np.float32
    )
    return hashing.transform(joined)


def _as_tensor(matrix: Any, device: torch.device) -> Tensor:
    warnings.filterwarnings("ignore", "Sparse")
    return torch.sparse_csr_tensor(
        matrix.indptr, matrix.indices, matrix.data, matrix.shape, device=device
    )


def _rms(projected: Any, matrix: Any) -> float:
    """The distortion of the distances between successive rows."""
    steps = matrix[1:] - matrix[:-1]
    true = np.sqrt(np.asarray(steps.multiply(steps).sum(1))[:, 0])
    found = np.linalg.norm(np.diff(np.asarray(projected), axis=0), axis=1)
    return float(np.sqrt(np.mean((found[true > 0] / true[true > 0] - 1) ** 2)))


def sparse(device: torch.device) -> None:
    """Bags of words that are 2**20 wide. scikit-learn's result is dense or sparse, whichever is faster."""
    from sklearn.random_projection import SparseRandomProjection

    header(
        "rows",
        "entries per row",
        "outputs",
        "ms",
        "against scikit-learn",
        "RMS distortion",
        "FJLT's",
        "scikit-learn's",
    )
    for glosses_each, outputs in ((1, 256), (1, 1024), (20, 256), (20, 1024)):
        matrix = _bags(2**20, glosses_each)[:10_000]
        layer, x = (
            ft.SparseProjection(2**20, outputs, seed=0, device=device),
            _as_tensor(matrix, device),
        )
        peers = {
            dense: SparseRandomProjection(outputs, dense_output=dense, random_state=0).fit(matrix)
            for dense in (False, True)
        }
        works = {dense: partial(peer.transform, matrix) for dense, peer in peers.items()}
        took = race(works | {"ours": partial(layer, x)}, device)
        some = matrix[:2000]
        results = (
            layer(_as_tensor(some, device)).cpu(),
            ft.FJLT(2**20, outputs, seed=0, device=device)(_as_tensor(some, device)).cpu(),
            peers[True].transform(some),
        )
        row(
            len(x),
            matrix.nnz / len(x),
            outputs,
            1e3 * took["ours"],
            times(min(took[False], took[True]) / took["ours"]),
            *(_rms(each, some) for each in results),
        )


def sparse_svd(device: torch.device) -> None:
    """Both sides are at their defaults. Accuracy is the sum of the squared singular values."""
    from sklearn.utils.extmath import randomized_svd

    header(
        "shape",
        "entries",
        "rank",
        "s",
        "time / scikit-learn's",
        "accuracy / scikit-learn's",
        "peak, MB",
    )
    for width, count, rank in ((2**14, 5000, 20), (2**14, 5000, 100), (2**18, 100_000, 50)):
        matrix = _bags(width, 1)[:count]
        given = matrix if device.type == "cpu" else _as_tensor(matrix, device)
        works = {
            "ours": partial(ft.linalg.svd_lowrank, given, rank, seed=0),
            "theirs": partial(randomized_svd, matrix, rank, random_state=0),
        }
        (_, values, _), peak = peak_memory(works["ours"], device)
        accuracy = float(values.square().sum()) / float(np.square(works["theirs"]()[1]).sum())
        took = race(works, device, 3, warm=False)
        shape = f"{count:,} × {width:,}"
        row(
            shape,
            matrix.nnz,
            rank,
            took["ours"],
            took["ours"] / took["theirs"],
            f"{accuracy:.4f}",
            peak / 1e6,
        )


def billions(device: torch.device) -> None:
    """One gradient in bfloat16, in parts of 2**24 numbers, projected to 4,096."""
    part = torch.randn(1, 2**24, device=device).bfloat16()
    header("width", "s", "length / the input's", "layer and working memory, MB")

    def sketch(count: int) -> Tensor:
        return ft.FJLT(count * 2**24, 4096, seed=0, device=device)([part] * count)

    for count in (66, 512):
        (found, took), peak = peak_memory(partial(timed, partial(sketch, count), device), device)
        row(
            count * 2**24,
            took,
            float(found.float().norm() / part.float().norm()) / count**0.5,
            peak / 1e6,
        )


def factors(device: torch.device) -> None:
    """The gradients of distilgpt2's 24 linear layers on 48 texts. Each layer's becomes 1,024 numbers."""
    import transformers

    name = "distilbert/distilgpt2"
    tokeniser = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForCausalLM.from_pretrained(name).to(device).eval()
    linear = [
        each for each in model.modules() if isinstance(each, transformers.pytorch_utils.Conv1D)
    ]
    seen: dict[Any, tuple[Tensor, Tensor]] = {}
    for module in linear:
        module.register_forward_hook(lambda own, given, out: seen.update({own: (given[0], out)}))
    texts = data.glosses()[::1500]
    tokens = torch.tensor(tokeniser(" ".join(texts * 2)).input_ids[: 48 * 24], device=device).view(
        48, 24
    )
    loss = model(tokens, labels=tokens).loss
    errors = torch.autograd.grad(loss, [seen[module][1] for module in linear])
    pairs = [
        (seen[module][0].detach(), error) for module, error in zip(linear, errors, strict=True)
    ]
    true = sum(
        torch.einsum("asi,bti->abst", x, x).mul(torch.einsum("aso,bto->abst", y, y)).sum((2, 3))
        for x, y in pairs
    )

    def layer(width: int, outputs: int, seed: int) -> ft.FJLT:
        return ft.FJLT(width, outputs, seed=seed, device=device)

    whole = [layer(x.shape[2] * y.shape[2], 1024, n) for n, (x, y) in enumerate(pairs)]
    halves = [
        (layer(x.shape[2], 32, 2 * n), layer(y.shape[2], 32, 2 * n + 1))
        for n, (x, y) in enumerate(pairs)
    ]
    works = {
        "formed, then projected": lambda: [
            own((x.mT @ y).flatten(1)) for own, (x, y) in zip(whole, pairs, strict=True)
        ],
        "from the factors": lambda: [
            (left(x).mT @ right(y)).flatten(1)
            for (left, right), (x, y) in zip(halves, pairs, strict=True)
        ],
    }
    took, apart = (
        race(works, device, 3, warm=False),
        ~torch.eye(48, dtype=torch.bool, device=device),
    )
    header("gradients", "s", "RMS error of the cosines", "their correlation with the true ones")
    for way, work in works.items():
        sketches = torch.nn.functional.normalize(torch.cat(work(), 1))
        both = torch.stack([sketches @ sketches.T, true / true.diag().outer(true.diag()).sqrt()])[
            :, apart
        ]
        row(
            way,
            took[way],
            float(both.diff(dim=0).square().mean().sqrt()),
            float(both.corrcoef()[0, 1]),
        )
