"""faiss's flat indexes, with faiss's names and conventions. It does not need faiss to be installed.

Examples:
    >>> import fjlt_torch.faiss as faiss
    >>> index = faiss.IndexFlatL2(2)
    >>> index.add(np.array([[0, 0], [3, 4]], "float32"))
    >>> index.search(np.array([[0, 0]], "float32"), 2)
    (array([[ 0., 25.]], dtype=float32), array([[0, 1]]))

Results are NumPy arrays. L2 distances are squared, inner products come largest first, and a missing result
has the label -1 and the largest finite distance. As in faiss, vectors are rounded to float32, and tensors of
queries get tensors once `faiss.contrib.torch_utils` has been imported.
"""

from __future__ import annotations

import abc
import itertools
import math
import re
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fjlt_kernels import Neighbours, batches
from fjlt_torch import _checks
from fjlt_torch._convert import arrays
from fjlt_torch._convert.ids import integer_ids
from fjlt_torch._index import index as library

__all__ = ["METRIC_INNER_PRODUCT", "METRIC_L2", "IndexFlat", "IndexFlatIP", "IndexFlatL2"]
__all__ += ["Index", "IndexIDMap", "IndexIDMap2", "get_num_gpus", "knn", "normalize_L2"]

METRIC_INNER_PRODUCT, METRIC_L2 = 0, 1
_METRICS = {METRIC_INNER_PRODUCT: "ip", METRIC_L2: "l2"}
_Results = tuple[Any, Any]
_TORCH_UTILS = ("faiss.contrib.torch_utils", f"{__name__}.contrib.torch_utils")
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
    rows = arrays.tensor(name, x).detach()
    if rows.dim() != 2:
        raise ValueError(f"{name} must have shape (rows, columns), not {tuple(rows.shape)}")
    return rows.to(device, torch.float32)


def _scores(found: Neighbours, metric: int) -> np.ndarray:
    scores = found.distances.square() if metric == METRIC_L2 else found.distances
    scores = scores.masked_fill(found.ids < 0, torch.finfo(torch.float32).max)
    return (scores if metric == METRIC_L2 else 0 - scores).cpu().numpy()


def _labels(name: str, labels: Any) -> np.ndarray:
    """As in faiss, a uint64 label stands for the int64 with the same bits."""
    if getattr(labels, "dtype", None) in (np.uint64, torch.uint64):
        return np.asarray(labels).view(np.int64)
    return integer_ids(name, labels, torch.device("cpu")).numpy()


def _returned(result: np.ndarray, like: Any, out: Any = None) -> Any:
    """The result in the caller's own array if there is one, and otherwise in the form that faiss gives."""
    if out is not None:
        if tuple(out.shape) != result.shape or str(result.dtype) != str(out.dtype).removeprefix(
            "torch."
        ):
            raise ValueError(
                f"the output must be {result.dtype} of shape {result.shape}, not {out.dtype} of shape "
                f"{tuple(out.shape)}"
            )
        out[...] = torch.from_numpy(result) if isinstance(out, Tensor) else result
        return out
    if isinstance(like, Tensor) and any(name in sys.modules for name in _TORCH_UTILS):
        signed = result.view(np.int64) if result.dtype == np.uint64 else result
        return torch.from_numpy(signed).to(like.device)
    return result


def _refuse_params(params: Any) -> None:
    if params is not None:
        raise TypeError(f"params must be None; {_ADVICE['Selector|SearchParam']}")


def _appended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The result is the start of a longer buffer, so that appending takes time only for `more`."""
    buffer, end = array.base, len(array) + len(more)
    if not isinstance(buffer, _Buffer) or len(buffer) < end:
        buffer = _Buffer(2 * end, np.int64)
        buffer[: len(array)] = array
    buffer[len(array) : end] = more
    return np.ndarray(end, np.int64, buffer)


class _Buffer(np.ndarray):
    """An array that `_appended` made, and so may write to."""


class Index(abc.ABC):
    """The base class of the indexes here, for `isinstance` and annotations."""

    @abc.abstractmethod
    def _search(self, x: Any, k: int) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def _range_search(self, x: Any, thresh: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def _reconstruct(self, labels: np.ndarray) -> np.ndarray: ...

    def search(
        self,
        x: Any,
        k: int,
        *,
        params: Any = None,
        D: Any = None,
        I: Any = None,  # noqa: E741 (faiss's name)
    ) -> _Results:
        """The distances and the labels of the `k` best rows for each row of `x`.

        They are written to `D` and `I` if those are given. `params` must be `None`.
        """
        _refuse_params(params)
        scores, labels = self._search(x, k)
        return _returned(scores, x, D), _returned(labels, x, I)

    def range_search(self, x: Any, thresh: float, *, params: Any = None) -> tuple[Any, ...]:
        """`lims, D, I` for the rows whose squared distance to a row of `x` is less than `thresh`, or whose
        inner product with it is greater. They come in the order in which they were added, and `params` must
        be `None`."""
        _refuse_params(params)
        return tuple(_returned(part, x) for part in self._range_search(x, float(thresh)))

    def reconstruct_batch(self, keys: Any, x: Any = None) -> Any:
        """The rows whose labels are `keys`, which are written to `x` if that is given."""
        return _returned(self._reconstruct(_labels("keys", keys)), keys, x)

    def reconstruct(self, key: int, x: Any = None) -> Any:
        """The last row that was added with the label `key`, which is written to `x` if that is given."""
        return _returned(self._reconstruct(_labels("key", key).reshape(1))[0], None, x)


class IndexFlat(Index):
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
        self._index = library.Index(d, _METRICS[metric], seed=0, device=device)
        self._ids: np.ndarray | None = (
            None  # of the inner index, once they differ from the positions
        )

    @property
    def ntotal(self) -> int:
        """The number of rows."""
        return len(self._index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._ids = None if self._ids is None else self._index.ids.cpu().numpy()

    def _positions(self, found: Tensor) -> np.ndarray:
        ids = found.cpu().numpy()
        return ids if self._ids is None else np.where(ids >= 0, self._ids.searchsorted(ids), -1)

    def train(self, x: Any) -> None:
        """Does nothing with `x`, since the index needs no training."""

    def add(self, x: Any) -> None:
        """Appends the rows of the matrix `x`."""
        added = self._index.add(_matrix("x", x, self._index.device))
        if self._ids is not None:
            self._ids = _appended(self._ids, added.cpu().numpy())

    def _search(self, x: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        found = self._index.search(_matrix("x", x, self._index.device), k, recall=self.recall or 1)
        return _scores(found, self.metric_type), self._positions(found.ids)

    def _range_search(self, x: Any, thresh: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = _matrix("x", x, self._index.device)
        is_l2 = self.metric_type == METRIC_L2
        radius = math.sqrt(max(0, thresh)) * (1 + 1e-6) if is_l2 else -thresh
        offsets, scores, ids = self._index.search_radius(x, radius, recall=self.recall)
        owners = torch.repeat_interleave(offsets.diff())
        by_id = ids.argsort(stable=True)
        order = by_id[owners[by_id].argsort(stable=True)]
        scores, ids = scores[order], ids[order]
        if is_l2:  # The square of a rounded root could fall on the wrong side of `thresh`.
            for batch in batches(len(ids), 8 * self.d):
                scores[batch] = (self._index.get(ids[batch]) - x[owners[batch]]).square().sum(1)
        kept = scores < (thresh if is_l2 else -thresh)
        lims = torch.nn.functional.pad(kept.cumsum(0), (1, 0))[offsets].cpu().numpy()
        scores = (scores if is_l2 else 0 - scores)[kept]
        return lims.astype(np.uint64), scores.cpu().numpy(), self._positions(ids[kept])

    def _reconstruct(self, labels: np.ndarray) -> np.ndarray:
        if len(wrong := labels[(labels < 0) | (labels >= self.ntotal)]):
            raise RuntimeError(f"there is no row {int(wrong[0])} among {self.ntotal:,}")
        return self._index.get(labels if self._ids is None else self._ids[labels]).cpu().numpy()

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: Any = None) -> np.ndarray:
        """`ni` rows from the label `n0` on, or by default all. They are written to `x` if that is given."""
        return self.reconstruct_batch(np.arange(n0, self.ntotal if ni == -1 else n0 + ni), x)

    def remove_ids(self, x: Any) -> int:
        """Removes the rows whose labels are in `x`, and returns their number. The rest move up."""
        ids = self._index.ids.cpu().numpy()
        is_gone = np.isin(np.arange(len(ids)), _labels("x", x))
        self._index.remove(ids[is_gone])
        self._ids = ids[~is_gone]
        return int(is_gone.sum())

    def reset(self) -> None:
        """Removes every row."""
        self._index = library.Index(self.d, self._index.metric, seed=0, device=self._index.device)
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


class IndexIDMap(Index):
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

    def _labelled(self, positions: np.ndarray) -> np.ndarray:
        positions[positions >= 0] = self.id_map[positions[positions >= 0]]
        return positions

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Appends the rows of `x`, with one integer of `ids` as the label of each."""
        labels = _labels("ids", ids)
        if labels.shape != (len(x),):
            raise ValueError(f"ids must be {len(x):,} integers, but have shape {labels.shape}")
        self.index.add(x)
        self.id_map = _appended(self.id_map, labels)

    def _search(self, x: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        scores, positions = self.index.search(_matrix("x", x, torch.device("cpu")).numpy(), k)
        return scores, self._labelled(positions)

    def _range_search(self, x: Any, thresh: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lims, scores, positions = self.index.range_search(
            _matrix("x", x, torch.device("cpu")).numpy(), thresh
        )
        return lims, scores, self._labelled(positions)

    def _reconstruct(self, labels: np.ndarray) -> np.ndarray:
        raise RuntimeError("an IndexIDMap cannot return a row by its label; use IndexIDMap2")

    def remove_ids(self, x: Any) -> int:
        """Removes the rows whose labels are in `x`, and returns their number."""
        is_gone = np.isin(self.id_map, _labels("x", x))
        count = self.index.remove_ids(np.flatnonzero(is_gone))
        self.id_map = self.id_map[~is_gone]
        return count

    def reset(self) -> None:
        """Removes every row."""
        self.index.reset()
        self.id_map = self.id_map[:0]


class IndexIDMap2(IndexIDMap):
    """An `IndexIDMap` around `index` that can also return a row by its label."""

    _positions: dict[int, int] | None = (
        None  # the last of each label, among the first `_covered` rows
    )
    _covered = 0

    def _reconstruct(self, labels: np.ndarray) -> np.ndarray:
        if self._positions is None:
            self._positions, self._covered = {}, 0
        self._positions.update(
            zip(self.id_map[self._covered :].tolist(), itertools.count(self._covered))
        )
        self._covered = len(self.id_map)
        try:
            positions = list(map(self._positions.__getitem__, labels.tolist()))
        except KeyError as error:
            raise RuntimeError(f"key {error} not found") from None
        return self.index.reconstruct_batch(positions)

    def remove_ids(self, x: Any) -> int:
        """The arguments are those of `IndexIDMap.remove_ids`."""
        self._positions = None
        return super().remove_ids(x)

    def reset(self) -> None:
        """Removes every row."""
        self._positions = None
        super().reset()


def get_num_gpus() -> int:
    """0, as in faiss-cpu, so that other libraries do not try to move an index. Use `device=` for a GPU."""
    return 0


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
