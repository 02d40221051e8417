"""The code against the slow version of its page of equations."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from skda._backend import Backend
from skda._kernels.lcms.features import ALONE, RIVALS, joining_gains, weigh_doubts
from skda._kernels.lcms.odds import BACKGROUND, MatchPrior, merging_gain
from skda._kernels.lcms.records import FEATURE, PEAK
from skda.lcms import PeakMatcher
from skda.lcms._alignment import start_alignment, time_grids
from skda.lcms._assignment import _empty_graph
from skda.lcms._background import measure_background
from skda.lcms._errors import errors_by_run
from skda.lcms._false_matches import count_pairs
from skda.lcms._far_partners import excess_density
from skda.lcms._features import feature_records
from skda.lcms._model import FAR_EDGES, decision_threshold
from skda.lcms._pairs import LinkModel, correct_sample, weigh_moved, weigh_pairs
from skda.lcms._sample import take_sample
from skda.lcms._splines import fit_splines, spline_basis
from skda.lcms._table import check_peaks
from tests.lcms import naive
from tests.lcms.tables import pair_precision

DEGREES = np.array([5.0, 2.0, 10.0])


def error_model(variance):
    low = np.array([100.0, 0])
    high = np.array([103.0, 2000])
    errors = errors_by_run(np.tile(variance, (2, 1)), low, high, np.zeros(3), 0.0)
    return errors._replace(degrees=DEGREES, level_variance=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_probabilities_of_a_links_pairs(seed):
    rng = np.random.default_rng(seed)
    first = rng.uniform([100.1, 100, 1, 5], [100.9, 900, 2, 15], (80, 4))
    second = first + rng.normal(0, [0.015, 3, 0.03, 1], first.shape)
    second[40:, 1] += rng.uniform(-60, 60, 40)
    mz, rt, mobility, log_intensity = np.r_[first, second].T
    table = {"mz": mz, "rt": rt, "mobility": mobility, "intensity": np.exp(log_intensity)}
    backend = Backend()
    peaks = check_peaks(table | {"run": np.repeat([0, 1], 80)}, backend)
    sample, _ = take_sample(peaks, True, backend)
    times = time_grids(sample, backend)
    alignment = start_alignment(sample, times, times.copy(), np.zeros((2, 4)), True)
    variance = np.array([0.01, 2.0, 0.1]) ** 2
    corrected = correct_sample(sample, alignment, error_model(variance), backend)
    links = LinkModel(np.array([[0, 1]]), np.array([0.4]), isomers=0.05, same_mass_share=0.3)

    model = SimpleNamespace(variance=variance, degrees=DEGREES, level_variance=0.3, start=0)
    vars(model).update(span=2000, partner_rate=0.4, isomers=0.05, same_mass_share=0.3)
    probability, evidence, decoys = naive.weigh_link(sample.X[:80], sample.X[80:], model)
    (link,) = weigh_moved(corrected, links, corrected.X, corrected.X, backend)
    assert link["decoys"] == decoys
    assert link["pairs"] == pytest.approx(probability.sum())
    assert link["evidence"] == pytest.approx(evidence)

    estimates, _ = weigh_pairs(corrected, links, np.ones(1, bool), backend)
    error = sample.X[:80, None, 1] - sample.X[80:, 1]
    pair_variance = 2 * variance[1]
    weight = probability * (probability > 0.01) / pair_variance
    weight *= (DEGREES[1] + 1) / (DEGREES[1] + error**2 / pair_variance)
    total = weight.sum()
    pull = (weight * error).sum()
    by_run = estimates.sums["rt_by_rt"].sum(axis=1)
    np.testing.assert_allclose(by_run, [[total, pull], [total, -pull]], atol=1e-5)


@pytest.mark.parametrize("smoothing", [0.01, 3, 1000])
@pytest.mark.parametrize(("n_points", "n_intervals"), [(33, 8), (257, 48)])
def test_splines(n_points, n_intervals, smoothing):
    rng = np.random.default_rng(0)
    y = np.sin(np.linspace(0, 9, n_points)) + rng.normal(0, 0.3, n_points)
    weight = rng.poisson(2, n_points).astype(float)
    basis = spline_basis(n_points, n_intervals)
    fit = fit_splines(basis, weight[None], (weight * y)[None], np.r_[0.09], np.r_[smoothing])
    expected = naive.p_spline(y, weight, n_intervals, 0.09, smoothing)
    for found, wanted in zip(fit, expected, strict=True):
        np.testing.assert_allclose(found[0], wanted, rtol=1e-5, atol=1e-6)


def random_model(rng):
    """Return the parameters of the odds by name, and as the kernels take them."""
    model = SimpleNamespace(
        degrees=DEGREES,
        density=error_model(np.ones(3)).densities(),
        prior_peaks=np.maximum(DEGREES, 5),
        threshold=rng.uniform(0.1, 0.9),
        level_variance=rng.uniform(0.1, 0.9),
        absence_odds=rng.lognormal(),
        isomers=rng.uniform(0, 0.05),
        mobility_spread=rng.uniform(3, 10),
        cutoff=2.0,
        reach=np.zeros(2),
        tolerance_z=rng.choice([0.0, 6.0], 3),
        others=rng.uniform(0.001, 0.05),
        n_runs=float(rng.integers(3, 20)),
        lone_share=rng.uniform(0.02, 0.3),
    )
    return model, MatchPrior(*(getattr(model, name) for name in MatchPrior._fields))


def random_peaks(rng, count):
    """Peaks around one place, of which some lack a mobility or an intensity."""
    peaks = np.zeros(count, PEAK)
    peaks["position"] = rng.normal(rng.normal(0, 0.7, 3), 0.4, (count, 3))
    peaks["precision"] = rng.lognormal(2, 0.5, (count, 3))
    peaks["precision"][rng.random(count) < 0.4, 2] = 0
    peaks["level"] = np.where(rng.random(count) < 0.3, np.nan, rng.normal(1, 1.5, count))
    peaks["odds_ratio"] = rng.uniform(0.2, 2, count)
    peaks["charge"] = rng.choice([2, 3], p=[0.9, 0.1]) * rng.integers(0, 2, count)
    return peaks


def as_feature(peaks):
    return feature_records(peaks, np.zeros(len(peaks), np.int64), 1)


def test_the_odds_of_joining():
    rng = np.random.default_rng(0)
    n_joined = 0
    for _ in range(200):
        model, prior = random_model(rng)
        members = random_peaks(rng, rng.integers(1, 6))
        peak = random_peaks(rng, 1)
        background = np.array(
            [tuple(getattr(model, name) for name in BACKGROUND.names)], BACKGROUND
        )
        first = np.zeros(1, np.int64)
        gain = np.empty(1)
        joining_gains(as_feature(members), background, first, peak, first, prior, gain)
        expected = naive.joining_odds(members, peak[0], model) / model.threshold
        # Odds far below the threshold are not worked out in full.
        assert max(np.exp(gain[0]), 1) == pytest.approx(max(expected, 1))
        n_joined += expected > 1
    assert 30 < n_joined < 170


def test_the_gain_of_merging():
    def by_name(peaks):
        (record,) = as_feature(peaks)
        return SimpleNamespace(**{name: record[name] for name in record.dtype.names})

    rng = np.random.default_rng(0)
    n_beyond_cutoff = 0
    for _ in range(200):
        model, prior = random_model(rng)
        small = random_peaks(rng, rng.integers(2, 6))
        large = random_peaks(rng, rng.integers(5, 9))
        clashes = float(rng.integers(0, (len(small) + 1) // 2))
        gain = merging_gain(by_name(small), by_name(large), clashes, model, prior)
        assert gain == pytest.approx(naive.merging_gain(small, large, clashes, model))
        n_beyond_cutoff += gain == -np.inf
    assert 0 < n_beyond_cutoff < 100


def test_the_background_follows_clumps_of_masses_and_a_flood_of_lone_peaks():
    rng = np.random.default_rng(0)
    features = np.zeros(2000, FEATURE)
    features["size"] = 1
    # Ten clumps, each 8 tolerances wide and 200 long, with nothing between them.
    features["mean"][:, :2] = rng.uniform(0, [8, 200], (2000, 2))
    features["mean"][:, 0] += 100 * rng.integers(0, 10, 2000)
    _, prior = random_model(rng)
    _, backgrounds = measure_background(features, np.full(2000, 5.0), prior)
    assert np.median(backgrounds["others"]) > 0.5 * 200 / (8 * 200)
    np.testing.assert_allclose(backgrounds["lone_share"], 1 / 5, rtol=0.01)


def test_the_threshold_is_even_odds_only_for_sure_pairs():
    assert decision_threshold(1.0) == 1
    assert decision_threshold(0.5) == pytest.approx(1 / 27)


def test_pairs_are_counted_by_the_grade_of_their_worse_peak():
    label, grade, kind = np.random.default_rng(0).integers(0, [12, 6, 3], (60, 3)).T
    expected = [naive.pairs_by_grade(label, grade, kind, least) for least in range(7)]
    np.testing.assert_array_equal(np.transpose(count_pairs(label, grade, kind))[:7], expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_doubts_of_an_assignment(seed):
    rng = np.random.default_rng(seed)
    chosen = np.array([2, -1, 0, 3])
    odds = rng.lognormal(2, 1, (4, 5)) * (rng.random((4, 5)) < 0.6)
    matched = np.flatnonzero(chosen >= 0)
    odds[matched, chosen[matched]] += 10
    row, feature = np.nonzero(odds)
    graph = _empty_graph(4, 5)._replace(
        first_edge=np.searchsorted(row, range(5)),
        feature=feature,
        gain=np.log(odds[row, feature] / 0.5),
        chosen=chosen,
    )
    doubt = np.empty((4, 2))
    weigh_doubts(np.arange(4), graph, 0.5, doubt)
    np.testing.assert_allclose(doubt[matched, ALONE], 1 / odds[matched, chosen[matched]])
    np.testing.assert_allclose(doubt[matched, RIVALS], naive.doubts(odds, chosen)[matched])
    assert (graph.columns.owner == -1).all()


def test_the_density_of_far_partners():
    across = np.array([1700.0, 30, 20, 70, 130, 12, 9])
    by_chance = np.array([5.0, 2, 9, 4, 8, 10, 12])
    density = excess_density(across, by_chance)
    np.testing.assert_allclose(density, naive.far_density(across, by_chance, FAR_EDGES))
    assert density[3] > density[4] == 0


def test_the_false_match_rate_is_near_that_of_a_study_whose_truth_is_known():
    """A quarter of the compounds are in both runs, and the rest can match only by chance."""
    rng = np.random.default_rng(0)
    truth = np.r_[np.arange(10_000), np.arange(6000, 16_000)]
    X = rng.uniform([100, 0], [130, 3000], (16_000, 2))[truth]
    X += rng.normal(0, [0.01, 1], X.shape)
    peaks = pd.DataFrame({"mz": X[:, 0], "rt": X[:, 1], "run": np.repeat([0, 1], 10_000)})
    matcher = PeakMatcher(mz_da=0.03, rt_tolerance=3, align=False).fit(peaks)
    false = 1 - pair_precision(truth, matcher.labels_)
    # The estimate errs on the safe side here: 13.4% for a true 10.6%.
    assert false < matcher.false_match_rate_ < 1.35 * false
