import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection
from sklearn.utils.estimator_checks import check_estimator

from fjlt_torch.sklearn import FJLTProjection


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("n_components", ["auto", 2])
def test_check_estimator(n_components):
    results = check_estimator(FJLTProjection(n_components))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_stands_in_for_the_gaussian_projection():
    ours, theirs = (
        cross_val_score(
            make_pipeline(kind(40, random_state=0), KNeighborsClassifier()),
            *load_digits(return_X_y=True),
        )
        for kind in (FJLTProjection, GaussianRandomProjection)
    )
    assert ours.mean() >= theirs.mean() - 0.02


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_input_keeps_its_distances(layout):
    X = scipy.sparse.random(60, 5000, 0.002, layout, random_state=0)
    projection = FJLTProjection(eps=0.3, random_state=0)
    Y = projection.fit_transform(X)
    np.testing.assert_allclose(Y, X @ projection.components_.T, atol=1e-12)
    np.testing.assert_allclose(pdist(Y), pdist(X.toarray()), rtol=0.3)
    np.testing.assert_allclose(projection.transform(projection.inverse_transform(Y)), Y, atol=1e-10)


def test_narrow_input_is_passed_through_with_a_warning():
    with pytest.warns(DataDimensionalityWarning, match="unchanged"):
        np.testing.assert_array_equal(FJLTProjection().fit_transform(np.eye(4)), np.eye(4))
