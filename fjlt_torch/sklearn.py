"""The FJLT and the index as scikit-learn transformers. They need the `sklearn` extra."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from fjlt_kernels import MOST_TREE_WIDTH, batches, distance, nearest_by_id
from fjlt_torch import _checks
from fjlt_torch._convert import arrays, sources
from fjlt_torch._index.index import Index, exact_index
from fjlt_torch._index.knn import knn
from fjlt_torch._progress import progress_bar
from fjlt_torch._projections.sizing import chance_per_pair
from fjlt_torch._projections.structured import FJLT

try:
    import scipy.sparse
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import DataDimensionalityWarning
    from sklearn.neighbors import NearestNeighbors
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("fjlt_torch.sklearn needs scikit-learn 1.6 or later; install it") from error

__all__ = ["FJLTProjection", "KNeighborsTransformer"]

_ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_MOST_SCANNED = 2**15  # So few rows are searched exactly in less time than a build takes.
_METRICS = {
    "euclidean": "l2",
    "l2": "l2",
    "sqeuclidean": "l2",
    "minkowski": "l2",
    "cosine": "cosine",
}


def _seed_from(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


class FJLTProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A faster replacement for `GaussianRandomProjection`, on dense or SciPy sparse input.

    Examples:
        >>> FJLTProjection(eps=0.3, random_state=0).fit_transform(np.eye(100, 5000)).shape
        (100, 152)

    Args:
        n_components: The width of the result. `"auto"` chooses one that preserves all the distances
            among the fitted rows, with probability 0.99. If that would reduce nothing, it warns and
            passes the input through.
        eps: With `"auto"`, distances stay within a factor `1 ± eps`. Note that scikit-learn's `eps`
            bounds their squares.
        compute_inverse_components: Whether `fit` keeps the pseudo-inverse, as `inverse_components_`.
        random_state: Fixes the map, as in scikit-learn.

    Attributes:
        n_components_: The width that `fit` chose.
        inverse_components_: The pseudo-inverse of `components_`, if it was asked for.
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        compute_inverse_components: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Released pickles lack these two."""
        super().__setstate__({"compute_inverse_components": False, "_dtype": np.float64, **state})

    def _in_pieces(self, X: Any, reset: bool) -> tuple[int, Iterator[Any]]:
        """The number of rows, and the checked rows. A large dense input comes a piece at a time."""
        source = None if scipy.sparse.issparse(X) else sources.if_large("X", X)
        if source is None:
            X = validate_data(self, X, reset=reset, **_ACCEPTED)
            return X.shape[0], iter([X])
        named = X if hasattr(X, "columns") else source.piece(slice(0, 1)).numpy()
        validate_data(self, named, reset=reset, skip_check_array=True)
        pieces = (source.piece(span).numpy() for span in source.slices())
        return len(source), (check_array(piece, input_name="X", **_ACCEPTED) for piece in pieces)

    def fit(self, X: Any, y: Any = None) -> FJLTProjection:
        """Draws the map. Only the shape and the dtype of `X` are used, and `y` is ignored."""
        rows, pieces = self._in_pieces(X, reset=True)
        X = next(pieces)
        features = self.n_features_in_ = X.shape[1]
        _checks.choice("compute_inverse_components", self.compute_inverse_components, (False, True))
        automatic = self.n_components == "auto"
        options: dict[str, Any] = {}
        if automatic:
            chance = chance_per_pair(max(2, rows), self.eps, 2, 0.01)
            width = FJLT._size(features, max(2, rows), self.eps, 2, chance, options)
        else:
            width = _checks.integer("n_components", self.n_components)
        unchanged = automatic and width >= features
        if unchanged or width > features:
            outcome = "it is passed through unchanged" if unchanged else "nothing is reduced"
            message = (
                f"X has {features} features, no more than the {width} components needed; {outcome}"
            )
            warnings.warn(message, DataDimensionalityWarning, stacklevel=2)
        seed = _seed_from(self.random_state)
        self.n_components_ = self._n_features_out = features if unchanged else width
        self._layer = (
            None if unchanged else FJLT(features, width, seed=seed, device="cpu", **options)
        )
        self._dtype = X.dtype.type
        self.__dict__.pop("inverse_components_", None)
        if self.compute_inverse_components:
            self.inverse_components_ = self._inverse().astype(self._dtype)
        return self

    def transform(self, X: Any) -> Any:
        """Projects `X` to a dense array. Large or sparse input is read in pieces."""
        check_is_fitted(self)
        count, pieces = self._in_pieces(X, reset=False)
        out, done = None, 0
        with progress_bar("projecting rows", count) as progress:
            for piece in pieces:
                out = (
                    np.empty((count, self.n_components_), piece.dtype.type) if out is None else out
                )
                for part in batches(piece.shape[0], 4 * piece.shape[1]):
                    rows = arrays.tensor("X", piece[part])
                    rows = rows if self._layer is None else self._layer(rows)
                    out[done : done + len(rows)] = rows.numpy()
                    done += len(rows)
                    progress.update(len(rows))
        return out

    def _matrix(self) -> Any:
        if self._layer is None:
            return np.eye(self.n_features_in_)
        return self._layer.adjoint(torch.eye(self.n_components_, dtype=torch.float64)).numpy()

    def _inverse(self) -> Any:
        return np.linalg.pinv(self._matrix())

    @property
    def components_(self) -> Any:
        """The map as a dense array of shape `(n_components_, n_features_in_)`, made when asked for."""
        check_is_fitted(self)
        return self._matrix().astype(self._dtype)

    def inverse_transform(self, X: Any) -> Any:
        """The shortest rows that project to `X`."""
        check_is_fitted(self)
        X = check_array(X, **_ACCEPTED)
        inverse = (
            self.inverse_components_ if hasattr(self, "inverse_components_") else self._inverse()
        )
        return X @ inverse.T.astype(X.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """scikit-learn's class of this name, at a stated recall, and faster on dense rows.

    Examples:
        >>> KNeighborsTransformer(1).fit_transform([[0], [1], [5]]).toarray()
        array([[0., 1., 0.],
               [1., 0., 0.],
               [0., 4., 0.]])

    The result is a sparse graph, for estimators that take `metric="precomputed"`. If the fitted rows are
    sparse, they stay sparse, and scikit-learn's own exact search is used.

    Args:
        n_neighbors: How many neighbours each row gets. As in scikit-learn, `mode="distance"` gives one
            more, since a fitted row is its own nearest.
        mode: `"distance"` stores the distances, and `"connectivity"` stores ones.
        metric: `"euclidean"`, `"sqeuclidean"` or `"cosine"`.
        recall: The fraction of the true neighbours to find. 1 gives an exact search.
        random_state: Fixes the index, as in scikit-learn.
    """

    _sparse: Any = None  # scikit-learn's search, for sparse rows
    _is_direct = False  # whether many queries are searched exactly, with no index

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: str = "distance",
        metric: str = "euclidean",
        recall: float = 0.99,
        random_state: Any = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> KNeighborsTransformer:
        """Indexes the rows of `X`. `y` is ignored."""
        _checks.integer("n_neighbors", self.n_neighbors)
        _checks.choice("mode", self.mode, ("distance", "connectivity"))
        _checks.choice("metric", self.metric, _METRICS)
        exact = _checks.real("recall", self.recall, 0, 1, "(]") == 1
        X = validate_data(self, X, **_ACCEPTED)
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        self._metric = _METRICS[self.metric]
        self._sparse = self._rows = self._index = None
        if scipy.sparse.issparse(X):
            self._sparse = NearestNeighbors(metric=self._metric, algorithm="brute").fit(X.copy())
            return self
        rows = arrays.tensor("X", X)
        # An index gives float32 distances, so float64 rows are kept for their true ones.
        wide = rows.dtype == torch.float64
        is_narrow = self._metric == "l2" and rows.shape[1] <= MOST_TREE_WIDTH
        is_small = len(rows) <= _MOST_SCANNED
        self._is_direct = is_narrow or is_small or (wide and exact)
        self._rows = rows.numpy().copy() if wide or self._is_direct else None
        self._centre = rows.mean(0).numpy() if wide and self._metric == "l2" else 0.0
        seed = _seed_from(self.random_state)
        if not is_small and not (wide and exact):
            make = exact_index if exact or is_narrow else Index
            self._index = make(rows.shape[1], self._metric, seed=seed, device="cpu")
            self._index.add(self._centred(rows))
            if not is_narrow:
                self._index.build()
        return self

    def _centred(self, rows: torch.Tensor) -> torch.Tensor:
        return rows if self._rows is None else rows - torch.tensor(self._centre)

    def _neighbours(self, queries: torch.Tensor, k: int) -> Any:
        if self._index is None or (self._is_direct and 64 * len(queries) >= self.n_samples_fit_):
            return knn(queries, arrays.tensor("X", self._rows), k, self._metric)
        recall = 1 if self._is_direct else self.recall
        found = self._index.search(self._centred(queries), k, recall=recall)
        if self._rows is None:
            return found
        rows = arrays.tensor("X", self._rows)
        parts = batches(len(queries), 8 * k * rows.shape[1])
        true = torch.cat(
            [distance(queries[part, None], rows[found.ids[part]], self._metric) for part in parts]
        )
        return nearest_by_id(true, found.ids, k)

    def transform(self, X: Any) -> Any:
        """The neighbours of the rows of `X`, nearest first, as a CSR matrix."""
        check_is_fitted(self)
        queries = validate_data(self, X, reset=False, **_ACCEPTED)
        k = self.n_neighbors + (self.mode == "distance")
        if k > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors = {self.n_neighbors} needs {k} fitted rows, but n_samples_fit = "
                f"{self.n_samples_fit_}; lower it"
            )
        if self._sparse is not None:
            distances, ids = self._sparse.kneighbors(queries, k)
        else:
            # Sparse queries of dense rows are made dense a few at a time.
            parts = batches(*queries.shape) if scipy.sparse.issparse(queries) else [slice(None)]
            found = [self._neighbours(arrays.tensor("X", queries[part]), k) for part in parts]
            distances, ids = (torch.cat(column).numpy() for column in zip(*found, strict=True))
        values = distances.astype(np.float64).ravel() ** (2 if self.metric == "sqeuclidean" else 1)
        values = values if self.mode == "distance" else np.ones_like(values)
        graph = scipy.sparse.csr_matrix(
            (values, ids.ravel(), np.arange(0, len(values) + 1, k)),
            shape=(len(ids), self.n_samples_fit_),
        )
        return (
            scipy.sparse.csr_array(graph)
            if get_config().get("sparse_interface") == "sparray"
            else graph
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
