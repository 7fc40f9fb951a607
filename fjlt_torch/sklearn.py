"""The FJLT as a scikit-learn transformer. It needs the `sklearn` extra."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch

from fjlt_kernels import batches
from fjlt_torch import _arrays, _checks
from fjlt_torch._projections.sizing import chance_per_pair
from fjlt_torch._projections.structured import FJLT

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import DataDimensionalityWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("fjlt_torch.sklearn needs scikit-learn 1.6 or later; install it") from error

__all__ = ["FJLTProjection"]

_ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class FJLTProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Stands in for `GaussianRandomProjection`, on dense or SciPy sparse input.

    >>> FJLTProjection(eps=0.3, random_state=0).fit_transform(np.eye(100, 5000)).shape
    (100, 152)

    With `n_components="auto"`, the width keeps all distances among the fitted rows within
    `1 ± eps`, with chance 0.99. Note that scikit-learn's `eps` bounds their squares. Where that
    width would reduce nothing, it warns and passes the input through.
    """

    def __init__(
        self, n_components: int | str = "auto", *, eps: float = 0.1, random_state: Any = None
    ) -> None:
        self.n_components, self.eps, self.random_state = n_components, eps, random_state

    def fit(self, X: Any, y: Any = None) -> FJLTProjection:
        """Draws the map. Only the shape of `X` is used."""
        rows, features = validate_data(self, X, **_ACCEPTED).shape
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        automatic, options = self.n_components == "auto", dict[str, Any]()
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
        self.n_components_ = self._n_features_out = features if unchanged else width
        self._layer = (
            None if unchanged else FJLT(features, width, seed=seed, device="cpu", **options)
        )
        return self

    def transform(self, X: Any) -> Any:
        """A dense array of shape `(rows, n_components_)`. Sparse rows are made dense a few at a time."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        out = np.empty((X.shape[0], self.n_components_), X.dtype.type)
        for part in batches(X.shape[0], 4 * X.shape[1]):
            rows = X[part] if isinstance(X, np.ndarray) else X[part].toarray()
            out[part] = (
                rows if self._layer is None else self._layer(_arrays.tensor("X", rows)).numpy()
            )
        return out

    @property
    def components_(self) -> Any:
        """The map as a dense array of shape `(n_components_, n_features_in_)`, made when asked for."""
        if self._layer is None:
            return np.eye(self.n_features_in_)
        return self._layer.adjoint(torch.eye(self.n_components_, dtype=torch.float64)).numpy()

    def inverse_transform(self, X: Any) -> Any:
        """The shortest rows that project to `X`."""
        check_is_fitted(self)
        X = check_array(X, **_ACCEPTED)
        return X @ np.linalg.pinv(self.components_).T.astype(X.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
