import numpy as np
import pytest
from scipy import sparse
from sklearn import metrics

from skda.metrics import silhouette_score


def scatter(n_columns, n_clusters, n_rows=700):
    rng = np.random.default_rng(0)
    labels = rng.integers(n_clusters, size=n_rows)
    X = 2 * rng.normal(size=(n_clusters, n_columns))[labels] + rng.normal(size=(n_rows, n_columns))
    X[:5] = 0
    return X, labels


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "manhattan"])
@pytest.mark.parametrize("layout", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize(("n_columns", "n_clusters"), [(2, 2), (3, 400), (40, 17)])
def test_equals_scikit_learn(metric, layout, n_columns, n_clusters):
    X, labels = scatter(n_columns, n_clusters)
    expected = metrics.silhouette_score(X, labels, metric=metric)
    assert silhouette_score(layout(X), labels, metric=metric) == pytest.approx(expected, abs=1e-6)


def test_precomputed():
    X, labels = scatter(3, 4)
    found = silhouette_score(metrics.pairwise_distances(X), labels, metric="precomputed")
    assert found == pytest.approx(silhouette_score(X, labels))


@pytest.mark.parametrize("n_columns", [2, 40])
def test_far_from_the_origin(n_columns):
    X, labels = scatter(n_columns, 4)
    assert silhouette_score(X + 1e9, labels) == pytest.approx(silhouette_score(X, labels), abs=1e-6)


def test_nearly_parallel_float32_rows():
    X, labels = scatter(8, 5)
    X = (X + 1e4).astype(np.float32)
    expected = metrics.silhouette_score(X.astype(float), labels, metric="cosine")
    assert silhouette_score(X, labels, metric="cosine") == pytest.approx(expected, abs=1e-5)


def test_unlabelled_zero_rows_are_left_out_under_cosine():
    X, labels = scatter(3, 4)
    labels[:5] = -1
    expected = metrics.silhouette_score(X[5:], labels[5:], metric="cosine")
    assert silhouette_score(X, labels, metric="cosine") == pytest.approx(expected)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_threads_change_nothing(metric):
    X, labels = scatter(600 if metric == "cosine" else 40, 20, 4000)
    one, three = (silhouette_score(X, labels, metric=metric, n_jobs=n) for n in (1, 3))
    assert one == three


@pytest.mark.parametrize(
    ("X", "metric", "message"),
    [
        ([[0, 1], [np.inf, 1], [1, 1]], "cosine", "infinity at row 1, column 0"),
        ([[0, 1], [1, 1]], "cosine", "3 labels, but there are 2 rows"),
        ([[0, 1], [1, 1], [2, 1]], "precomputed", "square"),
        ([[0, 1], [1, 1], [2, 1]], "correlation", "NaN or infinite"),
        ([[0, 1], [1, 1], [2, 1]], "cosin", "metric"),
    ],
)
def test_bad_input(X, metric, message):
    with pytest.raises(ValueError, match=message):
        silhouette_score(X, [0, 0, 1], metric=metric)
