import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skda._backend import Backend
from skda._kernels.lcms import features, paths
from skda._kernels.lcms.odds import PEAK
from skda._kernels.lcms.tallies import REACH
from skda.lcms._alignment import Alignment, time_grids
from skda.lcms._anchors import Pairing
from skda.lcms._features import gather
from skda.lcms._noise import Scatter
from skda.lcms._sample import take_sample
from skda.lcms._table import check_peaks
from tests.lcms import naive

seeds = st.integers(0, 10**6).map(np.random.default_rng)


@given(seeds, st.integers(1, 5), st.integers(1, 5))
def test_the_path_is_the_heaviest_staircase(rng, n_rows, n_columns):
    tally = rng.poisson(1, (2, n_rows, n_columns, 2)).astype(float)
    total, on_path = np.empty_like(tally), np.zeros((n_rows, n_columns), bool)
    paths.heaviest_paths(tally, total)
    paths.mark_path(total, 1, 0, on_path)
    assert total[1, -1, -1, 0] == naive.heaviest_staircase(tally[1, :, :, 0])
    assert tally[1, :, :, 0][on_path].sum() == total[1, -1, -1, 0]
    assert on_path.sum() == n_rows + n_columns - 1


@given(seeds)
def test_a_link_finds_every_decoy_and_no_more_pairs_than_candidates(rng):
    X, run = rng.uniform([100, 0], [103, 2000], (120, 2)), np.repeat([0, 1], 60)
    peaks = check_peaks({"mz": X[:, 0], "rt": X[:, 1], "run": run}, Backend())
    sample, _ = take_sample(peaks, True, Backend())
    times, variance = time_grids(sample), np.tile([0.01**2, 2.0**2, 1], (2, 1))
    alignment = Alignment(sample, times, times.copy(), np.zeros((2, 4)), True)
    pairing = Pairing(alignment, np.array([[0, 1]]), Backend())
    scatter = Scatter.plain(
        variance, np.array([100.0, 0]), np.array([103.0, 2000]), np.zeros(3), 0.0
    )
    pairing.weigh(scatter, np.ones(1, bool))
    (link,) = pairing.suppose(pairing.X, pairing.X, np.array([0]))
    candidates, decoys = naive.window_pairs(X[:60], X[60:], *REACH * np.sqrt(2 * variance[0, :2]))
    assert link["decoys"] == decoys
    assert 0 < link["pairs"] < candidates


@given(seeds, st.integers(1, 30))
def test_features_hold_the_weighted_moments_of_the_axes_that_peaks_have(rng, n_peaks):
    peaks = np.zeros(n_peaks, PEAK)
    peaks["position"] = rng.normal(1e6, 1, (n_peaks, 3))
    peaks["precision"] = rng.lognormal(0, 1, (n_peaks, 3))
    peaks["precision"][1::2, 2] = 0
    (feature,) = gather(peaks, np.zeros(n_peaks, np.int64), 1)
    for axis in range(3):
        mean, scatter = naive.weighted_moments(
            peaks["position"][:, axis], peaks["precision"][:, axis]
        )
        assert feature["mean"][axis] == pytest.approx(mean, rel=1e-13)
        assert feature["scatter"][axis] == pytest.approx(scatter, abs=1e-6)


@given(seeds, st.integers(1, 40))
def test_a_survey_finds_every_neighbour(rng, count):
    centres = rng.uniform(0, [60, 200], (count, 2))
    centres, reach = centres[np.argsort(centres[:, 0])], rng.uniform(1, 50, 2)
    found, counts = np.full((count, count + 1), -1), np.zeros((count, 3))
    features.survey(
        centres, np.zeros(count, np.int64), reach, found, np.full(found.shape, np.inf), counts
    )
    window = features.WINDOW_MZ, features.WINDOW_RT
    neighbours, expected = naive.survey(
        centres, reach, window, [features.SAME_MASS, features.NEAR_MASS]
    )
    assert [set(row) - {-1} for row in found] == neighbours
    np.testing.assert_array_equal(counts, expected)
