"""Results against the ground truth, and against the paper's algorithm run literally."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from skda import DeterministicAnnealing
from skda.datasets import make_lcms_peaks, make_touching_blobs
from skda.metrics import pair_f1_score
from tests.annealing import naive

PAPER = {"scale": (0, 2.35), "relative_scale": (5.98e-6, 0), "cutoff": 2}


def points(data_dir, name):
    return (np.loadtxt(data_dir / "points" / f"{name}.{part}.gz") for part in ("data", "labels0"))


@pytest.mark.parametrize(("crowding", "least"), [(1, 0.995), (30, 0.968)])
def test_the_papers_setting_at_the_papers_size(crowding, least):
    X, truth, _ = make_lcms_peaks(crowding=crowding)
    assert pair_f1_score(truth, DeterministicAnnealing(**PAPER).fit_predict(X)) >= least


def test_a_connected_sheet_is_whole_across_its_seams():
    X, truth = make_touching_blobs()
    model = DeterministicAnnealing(scale=1, cutoff=2).fit(X)
    assert pair_f1_score(truth, model.labels_) >= 0.98
    assert model.n_clusters_ == pytest.approx(6400, rel=0.01)


def test_the_fast_route_is_as_good_as_the_literal_algorithm():
    X, truth, _ = make_lcms_peaks(crowding=30)
    band = np.round((X[:, 0] - 1.00728) * 2 / 1.00048)
    kept = np.isin(band, range(1300, 1304))
    literal = np.full(len(X), -1)
    for number, mass in enumerate(np.unique(band[kept])):
        labels = naive.anneal(X[band == mass], *PAPER.values())
        literal[band == mass] = np.where(labels < 0, -1, labels + 1000 * number)
    slow = pair_f1_score(truth[kept], literal[kept])
    assert slow > 0.9
    assert pair_f1_score(truth[kept], DeterministicAnnealing(**PAPER).fit_predict(X[kept])) >= slow


@pytest.mark.parametrize("n_features", [1, 2, 3, 10, 40])
@pytest.mark.parametrize("size", [15, 400])
def test_the_count_follows_from_the_width_in_any_dimension(n_features, size):
    rng = np.random.default_rng(n_features)
    centres = rng.normal(0, 1, (12, n_features))
    centres[:, 0] = 3.5 * np.arange(12)
    centres = centres @ np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    X, truth = make_blobs([size] * 12, centers=centres, cluster_std=1 / 3, random_state=0)
    model = DeterministicAnnealing(scale=1).fit(X)
    assert model.n_clusters_ == 12
    assert adjusted_rand_score(truth, model.labels_) == 1


def test_widths_that_grow_with_position():
    truth = np.repeat(np.arange(10), 50)
    centres = np.r_[-(2.0 ** np.arange(5)), 2.0 ** np.arange(5)]
    X = (centres[truth] * np.random.default_rng(0).normal(1, 0.04, 500))[:, None]
    for n_clusters in (None, 10):
        model = DeterministicAnnealing(n_clusters, relative_scale=0.12).fit(X)
        assert adjusted_rand_score(truth, model.labels_) == 1
        means = [X[model.labels_ == k].mean() for k in range(10)]
        np.testing.assert_allclose(model.cluster_centers_[:, 0], means)


@pytest.mark.parametrize("n_clusters", [None, 4])
def test_the_sponge_takes_outliers_and_they_take_no_centre(n_clusters):
    centres = [[0, 0], [0, 6], [6, 0], [40, 40]]
    X, truth = make_blobs(400, centers=centres, cluster_std=1 / 3, random_state=0)
    outliers = np.array([[3.0, 3], [1e4, 0], [-500, 70], [0, -1e6], [20, 20], [0, 9]])
    model = DeterministicAnnealing(n_clusters, scale=1, cutoff=2).fit(np.r_[X, outliers])
    assert adjusted_rand_score(truth, model.labels_[:400]) == 1
    assert (model.labels_[400:] == -1).all()


@pytest.mark.parametrize("name", ["a1", "a3", "birch1", "r15", "s1", "s2", "s4", "unbalance"])
def test_a_fixed_count_reaches_the_best_known_inertia(data_dir, name):
    X, truth = points(data_dir, name)
    model = DeterministicAnnealing(len(np.unique(truth))).fit(X)
    assert model.inertia_ <= 1.001 * naive.lloyd_inertia(X, truth)


@pytest.mark.parametrize("n_features", [2, 8, 60])
def test_a_fixed_count_on_uneven_blobs(n_features):
    sizes = np.random.default_rng(0).integers(10, 200, 30)
    X, truth = make_blobs(sizes, n_features, center_box=(-30, 30), random_state=0)
    model = DeterministicAnnealing(30).fit(X)
    assert model.n_clusters_ == 30
    assert model.inertia_ <= 1.001 * naive.lloyd_inertia(X, truth)


@pytest.mark.parametrize(("name", "count"), [("s1", 15), ("r15", 15), ("a1", 20), ("a3", 50)])
def test_the_count_with_no_parameters(data_dir, name, count):
    X, _ = points(data_dir, name)
    assert DeterministicAnnealing().fit(X).n_clusters_ == count


@pytest.mark.parametrize("n_features", [1, 2, 20])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_count_with_no_parameters_on_blobs(n_features, count):
    centres = np.random.default_rng(0).normal(0, 6, (count, n_features))
    centres[:, 0] = 10 * np.arange(count)
    X, _ = make_blobs(60 * count, centers=centres, random_state=0)
    assert DeterministicAnnealing().fit(X).n_clusters_ == count


@pytest.mark.parametrize("n_outliers", [2, 3, 10])
def test_outliers_do_not_break_up_the_clusters_when_the_count_is_chosen(n_outliers):
    X, truth = make_blobs(600, centers=[[0, 0], [5, 0], [0, 5]], cluster_std=1 / 3, random_state=0)
    outliers = np.random.default_rng(0).uniform(-15, 15, (n_outliers, 2))
    labels = DeterministicAnnealing().fit_predict(np.r_[X, outliers])
    assert adjusted_rand_score(truth, labels[:600]) == 1
