"""faiss's flat indexes, with faiss's names and conventions. It does not need faiss to be installed.

Examples:
    >>> import fjlt_torch.faiss as faiss
    >>> index = faiss.IndexFlatL2(2)
    >>> index.add(np.array([[0, 0], [3, 4]], "float32"))
    >>> index.search(np.array([[0, 0]], "float32"), 2)
    (array([[ 0., 25.]], dtype=float32), array([[0, 1]]))

Results are NumPy arrays. L2 distances are squared, inner products come largest first, and a missing result
has the label -1 and the largest finite distance.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Neighbours, batches
from fjlt_torch import _arrays, _checks
from fjlt_torch._index.index import Index

__all__ = ["METRIC_INNER_PRODUCT", "METRIC_L2", "IndexFlat", "IndexFlatIP", "IndexFlatL2"]
__all__ += ["IndexIDMap", "IndexIDMap2", "knn", "normalize_L2"]

METRIC_INNER_PRODUCT, METRIC_L2 = 0, 1
_METRICS = {METRIC_INNER_PRODUCT: "ip", METRIC_L2: "l2"}
_Results = tuple[np.ndarray, np.ndarray]
_ADVICE = {
    "Kmeans|Clustering": "use fjlt_torch.proximity.kmeans",
    "write_|read_|serialize": "pickle the index, or use fjlt_torch.Index with its save and fjlt_torch.load",
    "gpu": "pass device='cuda' to IndexFlatL2 or IndexFlatIP",
    "Binary": "use fjlt_torch.Index(dim, 'hamming')",
    "PQ|Quantizer|RaBitQ|Refine|LSH": "use fjlt_torch.Index(dim, bits=...), and originals= to re-rank",
    "Selector|SearchParam": "use fjlt_torch.Index, whose search takes allow=, exclude= and where=",
    "PCA|Rotation|Transform": "use fjlt_torch.linalg.svd_lowrank(center=True), or fjlt_torch.Rotation",
    "omp_": "use torch.set_num_threads",
    "": "for approximate search, pass recall= to IndexFlatL2 or IndexFlatIP, or use fjlt_torch.Index",
}


def __getattr__(name: str) -> Any:
    matches = (text for words, text in _ADVICE.items() if re.search(words, name, re.IGNORECASE))
    raise AttributeError(f"fjlt_torch.faiss has no {name}; {next(matches)}")


def _matrix(name: str, x: Any, device: torch.device) -> Tensor:
    rows = _arrays.tensor(name, x).detach()
    if rows.dim() != 2:
        raise ValueError(f"{name} must have shape (rows, columns), not {tuple(rows.shape)}")
    return rows.to(device, torch.float32)


def _scores(found: Neighbours, metric: int) -> np.ndarray:
    scores = found.distances.square() if metric == METRIC_L2 else found.distances
    scores = scores.masked_fill(found.ids < 0, torch.finfo(torch.float32).max)
    return (scores if metric == METRIC_L2 else 0 - scores).cpu().numpy()


class IndexFlat:
    """An index whose labels are the positions of its rows. Its searches are exact unless it has a `recall`.

    Args:
        d: The width of the vectors.
        metric: `METRIC_L2` or `METRIC_INNER_PRODUCT`.
        recall: The fraction of the true results to find, such as 0.99. That makes searches much faster.
        device: Where the index lives. The results are NumPy arrays wherever that is.
    """

    is_trained, verbose = True, False

    def __init__(
        self,
        d: int,
        metric: int = METRIC_L2,
        *,
        recall: float | None = None,
        device: _checks.Device = None,
    ) -> None:
        _checks.choice("metric", metric, _METRICS)
        self.d, self.metric_type = d, metric
        self.recall = None if recall is None else _checks.real("recall", recall, 0, 1, "(]")
        self._index = Index(d, _METRICS[metric], seed=0, device=device)
        self._ids: Tensor | None = None  # of the inner index, once they differ from the positions

    @property
    def ntotal(self) -> int:
        """The number of rows."""
        return len(self._index)

    def _positions(self, ids: Tensor) -> np.ndarray:
        found = ids if self._ids is None else torch.searchsorted(self._ids, ids).where(ids >= 0, -1)
        return found.cpu().numpy()

    def train(self, x: Any) -> None:
        """Does nothing with `x`, since the index needs no training."""

    def add(self, x: Any) -> None:
        """Appends the rows of the matrix `x`."""
        added = self._index.add(_matrix("x", x, self._index.device))
        self._ids = None if self._ids is None else torch.cat([self._ids, added])

    def search(self, x: Any, k: int) -> _Results:
        """The distances and the labels of the `k` best rows for each row of `x`."""
        found = self._index.search(_matrix("x", x, self._index.device), k, recall=self.recall or 1)
        return _scores(found, self.metric_type), self._positions(found.ids)

    def range_search(self, x: Any, thresh: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`lims, D, I` for the rows whose squared distance to a row of `x` is less than `thresh`, or whose
        inner product with it is greater."""
        x, thresh = _matrix("x", x, self._index.device), float(thresh)
        is_l2 = self.metric_type == METRIC_L2
        radius = math.sqrt(max(0, thresh)) * (1 + 1e-6) if is_l2 else -thresh
        offsets, scores, ids = self._index.search_radius(x, radius, recall=self.recall)
        owners = torch.repeat_interleave(offsets.diff())
        # The square of a rounded root could fall on the wrong side of `thresh`.
        for some in batches(len(ids), 8 * self.d) if is_l2 else ():
            scores[some] = (self._index.get(ids[some]) - x[owners[some]]).square().sum(1)
        kept = scores < (thresh if is_l2 else -thresh)
        lims = torch.nn.functional.pad(kept.cumsum(0), (1, 0))[offsets].cpu().numpy()
        scores = (scores if is_l2 else 0 - scores)[kept]
        return lims.astype(np.uint64), scores.cpu().numpy(), self._positions(ids[kept])

    def reconstruct_batch(self, keys: Any) -> np.ndarray:
        """The rows whose labels are `keys`."""
        keys = torch.as_tensor(np.asarray(keys, np.int64), device=self._index.device)
        if len(wrong := keys[(keys < 0) | (keys >= self.ntotal)]):
            raise RuntimeError(f"there is no row {int(wrong[0])} among {self.ntotal:,}")
        return self._index.get(keys if self._ids is None else self._ids[keys]).cpu().numpy()

    def reconstruct(self, key: int) -> np.ndarray:
        """The row whose label is `key`."""
        return self.reconstruct_batch([key])[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1) -> np.ndarray:
        """`ni` rows from the label `n0` on, or by default all of them."""
        return self.reconstruct_batch(np.arange(n0, self.ntotal if ni == -1 else n0 + ni))

    def remove_ids(self, x: Any) -> int:
        """Removes the rows whose labels are in the array `x`, and returns their number. The rest move up."""
        ids = self._index.ids
        gone = torch.from_numpy(np.isin(np.arange(len(ids)), x)).to(ids.device)
        self._index.remove(ids[gone])
        self._ids = ids[~gone]
        return int(gone.sum())

    def reset(self) -> None:
        """Removes every row."""
        self._index = Index(self.d, self._index.metric, seed=0, device=self._index.device)
        self._ids = None


class IndexFlatL2(IndexFlat):
    """Searches by squared Euclidean distance. The arguments are those of `IndexFlat`."""

    def __init__(
        self, d: int, *, recall: float | None = None, device: _checks.Device = None
    ) -> None:
        super().__init__(d, METRIC_L2, recall=recall, device=device)


class IndexFlatIP(IndexFlat):
    """Searches by inner product. The arguments are those of `IndexFlat`."""

    def __init__(
        self, d: int, *, recall: float | None = None, device: _checks.Device = None
    ) -> None:
        super().__init__(d, METRIC_INNER_PRODUCT, recall=recall, device=device)


class IndexIDMap:
    """Gives the rows of an empty `index` labels of your own. As in faiss, a label may repeat.

    It also has the attributes `d`, `ntotal`, `metric_type` and `is_trained`, and the method `train`.
    """

    def __init__(self, index: IndexFlat) -> None:
        if not isinstance(index, IndexFlat) or index.ntotal:
            raise RuntimeError("index must be an empty flat index of fjlt_torch.faiss")
        self.index, self.id_map = index, np.empty(0, np.int64)

    def __getattr__(self, name: str) -> Any:
        if name not in ("d", "ntotal", "metric_type", "is_trained", "train", "verbose"):
            raise AttributeError(
                f"{type(self).__name__} has no {name}; see add_with_ids and IndexIDMap2"
            )
        return getattr(self.index, name)

    def _labels(self, positions: np.ndarray) -> np.ndarray:
        positions[positions >= 0] = self.id_map[positions[positions >= 0]]
        return positions

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Appends the rows of `x`, with one integer of `ids` as the label of each."""
        labels = np.asarray(ids)
        if labels.shape != (len(x),) or (labels.size and labels.dtype.kind not in "iu"):
            raise ValueError(
                f"ids must be {len(x):,} integers, not {labels.dtype} of shape {labels.shape}"
            )
        self.index.add(x)
        self.id_map = np.concatenate([self.id_map, labels.astype(np.int64)])

    def search(self, x: Any, k: int) -> _Results:
        """The arguments are those of `IndexFlat.search`."""
        scores, positions = self.index.search(x, k)
        return scores, self._labels(positions)

    def range_search(self, x: Any, thresh: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments are those of `IndexFlat.range_search`."""
        lims, scores, positions = self.index.range_search(x, thresh)
        return lims, scores, self._labels(positions)

    def remove_ids(self, x: Any) -> int:
        """Removes the rows whose labels are in the array `x`, and returns their number."""
        gone = np.isin(self.id_map, x)
        count, self.id_map = self.index.remove_ids(np.flatnonzero(gone)), self.id_map[~gone]
        return count

    def reset(self) -> None:
        """Removes every row."""
        self.index.reset()
        self.id_map = self.id_map[:0]


class IndexIDMap2(IndexIDMap):
    """An `IndexIDMap` around `index` that can also return a row by its label."""

    def reconstruct(self, key: int) -> np.ndarray:
        """The last row that was added with the label `key`."""
        if not len(positions := np.flatnonzero(self.id_map == key)):
            raise RuntimeError(f"key {key} not found")
        return self.index.reconstruct(positions[-1])


def normalize_L2(x: np.ndarray) -> None:
    """Scales each row of the float32 matrix `x` to length 1, in place. A zero row stays as it is."""
    if not isinstance(x, np.ndarray) or x.dtype != np.float32 or x.ndim != 2:
        raise TypeError("x must be a NumPy matrix of float32, since it is changed in place")
    lengths = np.sqrt(np.einsum("ij,ij->i", x, x, dtype=np.float64))[:, None]
    np.divide(x, lengths, out=x, where=lengths > 0)


def knn(
    xq: Any,
    xb: Any,
    k: int,
    metric: int = METRIC_L2,
    *,
    recall: float | None = None,
    device: _checks.Device = None,
) -> _Results:
    """The distances and the positions of the `k` best rows of `xb` for each row of `xq`.

    The other arguments are those of `IndexFlat`.
    """
    index = IndexFlat(np.shape(xb)[-1], metric, recall=recall, device=device)
    index.add(xb)
    return index.search(xq, k)
