import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skda._annealing.index import CentreIndex
from skda._annealing.pieces import find_pieces
from skda._annealing.widths import Widths
from skda._backend import Backend
from skda._kernels.annealing import em, merge
from skda._kernels.annealing.pieces import count_cuts_below
from skda.annealing._mixture import Mixture
from tests.annealing import naive

seeds = st.integers(0, 10**6)


def mixture_of(X, n_centres):
    mixture = Mixture(X, np.ones(len(X)), n_centres, Backend())
    mixture.place(X[:n_centres])
    mixture.mass[:] = len(X) / n_centres
    return mixture


@pytest.mark.parametrize("cutoff", [np.inf, 1.5])
@pytest.mark.parametrize(("n_features", "n_centres"), [(1, 5), (2, 8), (2, 250), (5, 20)])
def test_an_em_step_on_neighbour_lists_is_the_dense_one(n_features, n_centres, cutoff):
    side = 2.5 * n_centres ** (1 / n_features)
    X = np.random.default_rng(0).uniform(0, side, (1500, n_features))
    p = np.full(n_centres, 1 / n_centres)
    memberships, energy = naive.expect(X, X[:n_centres], p, 0.2, cutoff)
    centres, p = naive.maximise(X, memberships)

    mixture = mixture_of(X, n_centres)
    assert mixture.equilibrate(0.2, cutoff, 1, 0.0) == pytest.approx(energy, rel=1e-3)
    # Past 24 centres the lists cannot hold them all, and a few of these random ones lose a little.
    summary = np.max if n_centres <= 24 else np.mean
    assert summary(np.abs(mixture.position - centres)) < 0.01
    assert summary(np.abs(mixture.mass / (p * len(X)) - 1)) < 0.01


@given(seeds, st.integers(1, 3), st.floats(0.02, 5))
def test_free_energy_does_not_rise_at_a_fixed_temperature(seed, n_features, temperature):
    X = np.random.default_rng(seed).normal(0, 2, (80, n_features))
    mixture = mixture_of(X, 6)
    mixture.equilibrate(temperature, np.inf, 0, 0.0)
    (points,), piece, sums = mixture.blocks, np.zeros(1, np.int64), np.empty((6, n_features + 1))
    gibbs, energies = em.Gibbs(temperature, temperature, np.inf, 40.0), []
    for _ in range(15):
        em.equilibrate(points, mixture.centres, piece, gibbs, 1, -1.0, sums)
        energies.append(points.free_energy.sum())
    assert (np.diff(energies) <= 1e-9 * np.abs(energies).max()).all()


def test_the_split_axis_is_the_top_eigenvector():
    X = np.random.default_rng(0).normal(size=(500, 4)) @ np.diag([1, 3, 0.5, 1])
    mixture = mixture_of(X @ np.linalg.qr(X[:4])[0], 1)
    mixture.equilibrate(0.0, np.inf, 2, 0.0)
    axis, variance, _ = mixture.widest_directions()
    values, vectors = np.linalg.eigh(np.cov(mixture.blocks[0].position.T, bias=True))
    assert variance[0] == pytest.approx(values[-1], rel=1e-4)
    assert abs(axis[0] @ vectors[:, -1]) == pytest.approx(1, abs=1e-4)


@given(seeds, st.integers(1, 4), st.integers(1, 120), st.sampled_from([0.7, np.inf]))
def test_the_tree_finds_what_a_full_search_does(seed, n_features, n_centres, cutoff):
    rng = np.random.default_rng(seed)
    centres, X = rng.integers(-8, 8, (2, n_centres, n_features)) / 2
    width, penalty = 1 + 0.5 * np.abs(centres), rng.uniform(0, 1, n_centres)
    found, cost = CentreIndex(centres, width, penalty, cutoff).search(X, Backend(), 3)

    squared = naive.squared_widths(X, centres, 1, 0.5)
    full = np.where(squared <= cutoff**2, squared / 2 + penalty, np.inf)
    full = np.c_[full, np.full((len(X), 3), np.inf)]
    np.testing.assert_allclose(cost, np.sort(full)[:, :3])
    np.testing.assert_array_equal(found, np.where(np.isinf(cost), -1, np.argsort(full)[:, :3]))


@given(seeds, st.integers(1, 3))
def test_points_of_different_pieces_are_a_gap_apart(seed, n_features):
    X = np.random.default_rng(seed).uniform(0, 40, (60, n_features)).round()
    order, start = find_pieces(X, 2.0, 0)
    piece = np.repeat(np.arange(len(start) - 1), np.diff(start))[np.argsort(order)]
    near = np.abs(X[:, None] - X).max(axis=2) <= 2
    assert (piece[:, None] == piece)[near].all()


def test_pieces_are_cut_along_every_axis():
    X = np.array([[0, 0], [1, 0], [1, 9], [9, 0], [9.5, 1.0]])
    assert sorted(np.diff(find_pieces(X, 2.0, 0)[1])) == [1, 2, 2]


def test_flattening_makes_every_width_one():
    widths = Widths(np.array([2.0, 0.0, 0.5]), np.array([0.0, 1e-3, 0.1]))
    X = np.random.default_rng(0).normal(0, 100, (50, 3))
    moved = widths.flatten(X + 1e-3 * widths.at(X)) - widths.flatten(X)
    np.testing.assert_allclose(np.abs(moved), 1e-3, rtol=1e-3)
    np.testing.assert_allclose(widths.unflatten(widths.flatten(X)), X, rtol=1e-9)


def settled_partition(n_features):
    X = np.random.default_rng(0).exponential(size=(300, n_features))
    mixture = mixture_of(X, 5)
    mixture.equilibrate(0.0, np.inf, 300, 1e-24)
    return X, mixture


@pytest.mark.parametrize("n_features", [2, 4])
def test_usefulness_is_the_loss_without_each_centre(n_features):
    X, mixture = settled_partition(n_features)
    expected = naive.loss_without_each_centre(X, mixture.position)
    np.testing.assert_allclose(mixture.usefulness(np.inf), expected)


@pytest.mark.parametrize("n_features", [2, 4])
def test_separation_is_that_of_all_pairs(n_features):
    X, mixture = settled_partition(n_features)
    silhouette, border_density = mixture.separation()
    assert silhouette == pytest.approx(naive.silhouette_by_mean_squares(X, mixture.blocks[0].home))
    assert border_density == pytest.approx(naive.border_density(X, mixture.position))


def test_indecision_is_the_freezing_factor():
    X = np.random.default_rng(0).normal(size=(300, 2))
    mixture = mixture_of(X, 5)
    mixture.equilibrate(2.0, np.inf, 1, 0.0)
    memberships = naive.expect(X, X[:5], np.full(5, 0.2), 2.0, np.inf)[0][:, :-1]
    indecision = np.zeros(5)
    em.indecision(mixture.blocks[0], np.zeros(1, np.int64), indecision)
    np.testing.assert_allclose(indecision, (memberships * (1 - memberships)).sum(axis=0), rtol=1e-3)


def test_two_centres_merge_where_the_full_likelihood_says_so():
    gibbs = em.Gibbs(1 / 9, 1 / 9, np.inf, 40.0)
    piece = np.zeros(1, np.int64)
    outcomes = []
    for gap in np.linspace(0.5, 1.5, 41):
        X = np.random.default_rng(0).normal(0, 1 / 3, (20, 2))
        X[1::3, 0] += gap
        mixture = mixture_of(X, 2)
        mixture.equilibrate(1 / 9, np.inf, 30, 0.0)
        em.memberships(mixture.blocks[0], mixture.centres, piece, gibbs)
        expected = naive.are_worth_merging(X, mixture.position, mixture.mass / len(X))
        doomed = np.zeros(2, bool)
        mergers = merge.Mergers(np.empty(2, np.int64), np.empty((2, 2)), np.empty(2))
        merge.mark_redundant(mixture.blocks[0], mixture.centres, piece, doomed, mergers)
        assert doomed.any() == expected
        outcomes.append(expected)
    assert set(outcomes) == {True, False}


def test_a_split_keeps_the_mean_and_most_of_the_variance():
    X = np.random.default_rng(0).exponential(size=(500, 1))
    mixture = Mixture(X, np.ones(len(X)), 2, Backend())
    mixture.equilibrate(0.0, np.inf, 2, 0.0)
    mixture.split(np.array([0]), *mixture.widest_directions())
    shares = mixture.mass / len(X)
    offsets = mixture.position[:, 0] - X.mean()
    assert shares @ offsets == pytest.approx(0, abs=1e-12)
    assert shares @ offsets**2 == pytest.approx(0.85**2 * X.var())
    skew = shares @ offsets**3 / (shares @ offsets**2) ** 1.5
    assert skew == pytest.approx(np.mean((X - X.mean()) ** 3) / X.var() ** 1.5)


@given(st.lists(st.integers(-9, 9), max_size=20))
def test_counting_the_cuts_below_a_value(cuts):
    values = np.arange(-10, 10, 0.5)
    count = np.empty(len(values), np.int64)
    count_cuts_below(np.sort(np.array(cuts, float)), values, count)
    assert count.tolist() == [sum(cut < value for cut in cuts) for value in values]
