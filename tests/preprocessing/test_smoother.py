import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from skda import SphericalKMeans
from skda.datasets import make_spiked_mixture
from skda.metrics import adjusted_rand_scorer, silhouette_scorer
from skda.model_selection import FullData
from skda.preprocessing import SpatialSmoother, TICNormalizer, _smoother, append_coords
from tests.preprocessing import naive

METHODS = pytest.mark.parametrize("method", ["gaussian", "bilateral"])


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T


def segmenter(n_clusters, **options):
    return make_pipeline(
        TICNormalizer(n_coords=2),
        SpatialSmoother(**options),
        SphericalKMeans(n_clusters, random_state=0),
    )


@METHODS
@given(
    st.sampled_from([(150,), (90, 3), (7, 9), (1, 6), (5, 4, 6)]),
    st.lists(st.sampled_from([0, 0.4, 1, 2.5]), min_size=3, max_size=3),
    st.floats(0.3, 1),
    st.integers(0, 2**32),
)
@pytest.mark.filterwarnings("ignore:Most pixels have no neighbour")
def test_ragged_images_equal_the_naive_version(method, shape, sigma, filled, seed):
    rng = np.random.default_rng(seed)
    coords = rng.permutation(grid(*shape))[: int(filled * np.prod(shape))] - 3
    X, sigma = rng.normal(size=(len(coords), 3)), sigma[: len(shape)]
    smoother = SpatialSmoother(sigma, method=method, n_coords=len(shape))
    smoothed = smoother.fit_transform(append_coords(X, coords))
    assert_allclose(smoothed, naive.smooth(X, coords, sigma, method), atol=1e-7)


def test_the_interior_equals_scipys_gaussian_filter():
    image = np.random.default_rng(0).random((30, 20, 2))
    smoothed = SpatialSmoother(1.5).fit_transform(image.reshape(-1, 2), coords=grid(30, 20))
    expected = ndimage.gaussian_filter(image, (1.5, 1.5, 0), truncate=3)
    assert_allclose(smoothed.reshape(image.shape)[5:-5, 5:-5], expected[5:-5, 5:-5])


@pytest.mark.parametrize("normal", [(1, 0), (1, 1), (-1, 2)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_bilateral_removes_noise_and_keeps_an_edge(normal, noise):
    coords = grid(20, 20)
    clean = np.outer((coords - 10) @ normal > 0, np.ones(10))
    X = clean + np.random.default_rng(0).normal(0, noise, clean.shape)
    error = SpatialSmoother(method="bilateral").fit_transform(X, coords=coords) - clean
    assert error.std() <= noise / 2 + 1e-12
    assert np.abs(SpatialSmoother().fit_transform(X, coords=coords) - clean).max() > 0.25


@METHODS
@pytest.mark.parametrize("scale", [0, 1e-35, 1e37])
def test_magnitude_does_not_matter_and_float32_stays(method, scale):
    X, coords = np.random.default_rng(0).normal(size=(36, 4)).astype(np.float32), grid(6, 6)
    smoother = SpatialSmoother(method=method)
    scaled = smoother.fit_transform(append_coords(X * scale, coords))
    assert scaled.dtype == np.float32
    assert_allclose(scaled, smoother.fit_transform(X, coords=coords) * scale, atol=1e-5 * scale)


@METHODS
def test_threads_row_order_and_layout_change_nothing(method, tmp_path):
    X, _, coords = make_spiked_mixture(6000, n_bins=879)
    expected = SpatialSmoother(method=method, n_jobs=1).fit_transform(X, coords=coords)
    np.save(tmp_path / "X.npy", X[::-1])
    smoother = SpatialSmoother(method=method, n_jobs=3)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_array_equal(smoother.fit_transform(mapped, coords=coords[::-1])[::-1], expected)
    assert_array_equal(smoother.fit_transform(append_coords(sparse.csr_array(X), coords)), expected)


@pytest.mark.parametrize("cv", [FullData(), KFold(2, shuffle=True, random_state=0)])
@pytest.mark.parametrize("scoring", [adjusted_rand_scorer, silhouette_scorer])
def test_a_grid_search_finds_that_smoothing_helps(cv, scoring):
    X, truth, coords = make_spiked_mixture(1600, n_bins=100, noise=3)
    image = append_coords(X, coords)
    grid = {"spatialsmoother__sigma": [0, 1.5]}
    search = GridSearchCV(segmenter(4), grid, cv=cv, scoring=scoring, error_score="raise")
    search.fit(image, truth)
    assert search.best_params_ == {"spatialsmoother__sigma": 1.5}
    stored = pickle.loads(pickle.dumps(search.best_estimator_))
    assert adjusted_rand_score(truth[::-1], stored.predict(image[::-1])) > 0.9


def test_a_dataframe_keeps_its_index_and_loses_its_coordinates():
    table = pd.DataFrame({"741.5": [1.0, 2.0], "x": [0, 1], "y": [0, 0]}, index=["a", "b"])
    smoothed = SpatialSmoother().set_output(transform="pandas").fit_transform(table)
    assert (list(smoothed.index), list(smoothed.columns)) == (["a", "b"], ["741.5"])


def test_lost_or_damaged_coordinates_are_refused():
    X, _, coords = make_spiked_mixture(100, n_bins=20)
    with pytest.raises(ValueError, match="whole numbers of pixels"):
        SpatialSmoother().fit(X)
    with pytest.raises(ValueError, match="same coordinates"):
        SpatialSmoother().fit(X.round())
    with pytest.raises(ValueError, match="same n_coords"):
        make_pipeline(TICNormalizer(), SpatialSmoother()).fit(append_coords(X, coords))
    with pytest.raises(ValueError, match="both fit and transform"):
        SpatialSmoother().fit(X, coords=coords).transform(X)
    with pytest.raises(ValueError, match="both fit and transform"):
        SpatialSmoother().fit(append_coords(X, coords)).transform(X, coords)
    with pytest.raises(ValueError, match=r"coords must have shape \(100"):
        append_coords(X, coords[1:])
    with pytest.warns(UserWarning, match="not micrometres"):
        SpatialSmoother().fit_transform(X, coords=50 * coords)


@pytest.mark.parametrize(
    ("name", "value"),
    [("sigma", -1), ("sigma", [1, 1, 1]), ("sigma", 1e9), ("method", "median"), ("n_coords", 3)],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        SpatialSmoother(**{name: value}).fit([[1, 0, 0], [1, 9000, 9000]])


def test_a_missing_intensity_is_placed():
    with pytest.raises(ValueError, match="NaN at row 1, column 0"):
        SpatialSmoother().fit_transform([[1, 0, 0], [np.nan, 0, 1]])


@pytest.mark.parametrize("seed", range(3))
def test_the_smoothed_bladder_agrees_with_cardinal(data_dir, seed):
    image = np.load(data_dir / "imaging" / "mouse_bladder.npz")
    pipeline = segmenter(6, sigma=1.5).set_params(sphericalkmeans__random_state=seed)
    labels = pipeline.fit_predict(append_coords(image["X"], image["coords"]))
    assert adjusted_rand_score(image["labels"], labels) >= 0.60


def test_fit_transform_lays_the_pixels_out_once_and_a_later_fit_still_checks_them(monkeypatch):
    calls = []
    monkeypatch.setattr(_smoother, "refuse_repeats", calls.append)
    smoother = SpatialSmoother()
    smoother.fit_transform([[1.0], [2.0]], coords=[[0, 0], [1, 0]])
    assert len(calls) == 1
    smoother.fit([[1.0], [2.0]], coords=[[0, 0], [1, 0]])
    assert len(calls) == 2
