import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist
from sklearn import neighbors
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection
from sklearn.utils.estimator_checks import check_estimator

from fjlt_torch.sklearn import FJLTProjection, KNeighborsTransformer
from support import clustered, digits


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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kept", [False, True])
def test_components_follow_the_input_and_may_keep_their_inverse(dtype, kept):
    X = np.random.default_rng(0).normal(size=(20, 60)).astype(dtype)
    fitted = FJLTProjection(9, compute_inverse_components=kept, random_state=0).fit(X)
    assert fitted.components_.dtype == dtype
    assert hasattr(fitted, "inverse_components_") == kept
    assert not kept or fitted.inverse_components_.shape == (60, 9)
    projected = fitted.transform(X)
    again = fitted.transform(fitted.inverse_transform(projected))
    np.testing.assert_allclose(again, projected, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("recall", [0.99, 1])
@pytest.mark.filterwarnings("ignore")
def test_the_neighbours_transformer_is_an_estimator(recall):
    check_estimator(KNeighborsTransformer(recall=recall))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine"])
def test_the_graph_is_scikit_learns_own(dtype, mode, metric):
    X, other = (
        clustered(700, 12).numpy().astype(dtype),
        clustered(30, 12, seed=1).numpy().astype(dtype),
    )
    ours = KNeighborsTransformer(6, mode=mode, metric=metric, recall=1).fit(X)
    theirs = neighbors.KNeighborsTransformer(n_neighbors=6, mode=mode, metric=metric).fit(
        X.astype(float)
    )
    for rows in (X, other):
        found, expected = ours.transform(rows), theirs.transform(rows.astype(float))
        assert type(found) is type(expected)
        assert np.array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(
            found.data, expected.data, rtol=4 * np.finfo(dtype).eps, atol=1e-11
        )


@pytest.mark.filterwarnings(
    "ignore:The number of connected", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
def test_the_graph_feeds_other_estimators():
    X = digits()[:400].double().numpy() + 1e-3 * np.random.default_rng(0).random((400, 64))

    def after_the_graph(estimator):
        return make_pipeline(KNeighborsTransformer(40, random_state=0), estimator)

    labels = after_the_graph(DBSCAN(eps=22, metric="precomputed")).fit_predict(X)
    assert np.array_equal(labels, DBSCAN(eps=22).fit_predict(X))
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=300, random_state=0)
    for estimator, least in ((tsne, 0.95), (Isomap(n_neighbors=12, metric="precomputed"), 0.8)):
        assert trustworthiness(X, after_the_graph(estimator).fit_transform(X)) > least


def test_sparse_rows_are_never_made_dense():
    rows = scipy.sparse.random_array((200, 80_000), density=1e-3, format="csr", rng=0)
    expected = neighbors.KNeighborsTransformer(n_neighbors=3, metric="cosine").fit_transform(rows)
    tracemalloc.start()
    graph = KNeighborsTransformer(3, metric="cosine").fit_transform(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(graph.toarray(), expected.toarray(), atol=1e-12)
    assert peak < 2 * 200 * 80_000
