"""The calibration against the slow version that was written from docs/ions_model.md."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skda._backend import Backend
from skda.imaging import IonExtractor
from skda.imaging._calibration import ANCHOR, MassCalibration
from skda.imaging._spectra import PeakLists
from tests.imaging import naive

pytestmark = pytest.mark.filterwarnings("error")

BASIS = np.array([23.0, 0.12])  # m/z 215 to 980


def calibration_on(mz, sd=1.0):
    anchors = np.empty(len(mz), ANCHOR)
    anchors["mz"] = mz
    anchors["sd"] = sd * np.sqrt(mz / 500)
    return MassCalibration(anchors, BASIS, np.array([500, 6 * sd, 3 * sd]))


def test_errors_and_corrected_masses_equal_the_naive_ones():
    mz = np.geomspace(50, 3000, 15)  # beyond the anchors at both ends
    coefficients = np.random.default_rng(0).normal(0, 20, (2, 3))
    calibration = calibration_on(mz)
    errors = [[naive.error_ppm(c, m, BASIS) for m in mz] for c in coefficients]
    assert_allclose(calibration.errors_ppm(coefficients, mz), errors)
    peaks = PeakLists(np.tile(mz, 2), np.ones(30, np.float32), np.array([0, 15, 30]))
    corrected = [naive.corrected(c, m, BASIS) for c in coefficients for m in mz]
    assert_allclose(calibration.correct(peaks, coefficients).mz, corrected, rtol=1e-13)


@pytest.mark.parametrize(("error", "expected"), [(0, 0), (500, 480)])
def test_a_shift_with_a_rival_must_match_more_peaks_than_no_shift(error, expected):
    """Each anchor is a tooth of a comb, and the pixel has an earlier tooth in place of the last."""
    combs = np.array([[400.0], [600.0], [800.0]])
    calibration = calibration_on((combs * (1 + 20e-6 * np.arange(1, 7))).ravel(), sd=3)
    mz = (combs * (1 + 20e-6 * np.arange(6)) * (1 + 1e-6 * error)).reshape(1, -1)
    calibration = calibration._replace(prior_sd=np.array([500, 0.5, 0.5]))
    fit = calibration.fit_pixels(mz, calibration.wide_priors(1))[0]
    assert fit["coefficients"][0] == pytest.approx(expected, abs=2)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    n_anchors=st.integers(1, 40),
    n_noise=st.integers(0, 30),
    sd=st.sampled_from([0.5, 4, 30]),
    highest=st.sampled_from([203, 1000]),
    has_neighbours=st.booleans(),
)
def test_a_pixels_fit_equals_the_naive_one(seed, n_anchors, n_noise, sd, highest, has_neighbours):
    rng = np.random.default_rng(seed)
    calibration = calibration_on(np.sort(rng.uniform(200, highest, n_anchors)), sd)
    anchors = calibration.anchors
    truth = rng.normal(0, [100, 4 * sd, 2 * sd])
    errors = [naive.error_ppm(truth, m, BASIS) for m in anchors["mz"]]
    mz = anchors["mz"] * (1 + 1e-6 * rng.normal(errors, anchors["sd"]))
    mz = np.sort(np.append(mz, rng.uniform(200, highest, n_noise)))
    mu = np.zeros(3)
    tau = calibration.prior_sd
    search = 1000 + 3 * anchors["sd"][n_anchors // 2]
    priors = calibration.wide_priors(1)
    if has_neighbours:
        mu = priors["coefficients"][0] = truth + rng.normal(0, sd, 3)
        tau = priors["prior_sd"][0] = np.full(3, sd)
        search = priors["search_ppm"][0] = 20 * sd

    fit = calibration.fit_pixels(np.append(mz, np.inf)[None], priors)[0]
    expected = naive.fit_pixel(mz, anchors["mz"], anchors["sd"], BASIS, mu, tau, search)
    names = ["coefficients", "posterior_variance", "n_matched", "vote_ratio", "evidence"]
    for name, value in zip(names, expected, strict=True):
        assert_allclose(fit[name], value, rtol=1e-5, atol=1e-5, err_msg=name)


def test_priors_from_neighbours_equal_the_naive_ones():
    calibration = calibration_on(np.array([500.0]), sd=2)
    fits = calibration.wide_priors(20)
    fits["coefficients"] = np.random.default_rng(0).normal(0, [10, 2, 0.1], (20, 3))
    rows = np.array([1, 7, 8, 18])
    confident = np.setdiff1d(np.arange(20), rows)
    fits["evidence"][confident] = 50
    for row, prior in zip(rows, calibration.neighbour_priors(fits, rows, Backend()), strict=True):
        mu, tau, search = naive.neighbour_prior(row, confident, fits["coefficients"], sd=2)
        assert_allclose(prior["coefficients"], mu)
        assert_allclose(prior["prior_sd"], tau)
        assert_allclose(prior["search_ppm"], search)


def test_curved_errors_and_their_spread_are_recovered():
    rng = np.random.default_rng(0)
    ions = np.linspace(14.7, 31.3, 80) ** 2
    coefficients = rng.normal(0, [20, 6, 4], (100, 3))
    coefficients -= coefficients.mean(axis=0)
    errors = coefficients @ np.transpose([naive.terms(m, BASIS) for m in ions])
    spectra = [(ions * (1 + 1e-6 * rng.normal(own)), np.ones(80)) for own in errors]
    extractor = IonExtractor().fit(spectra)
    assert_allclose(extractor.mz_, ions, rtol=0.5e-6)
    assert_allclose(extractor.shift_ppm_, coefficients @ naive.terms(ions.mean(), BASIS), atol=0.7)
    assert extractor.tolerance_ppm_ == pytest.approx(3, rel=0.15)
    prior_sd = MassCalibration(*extractor._model_[0]).prior_sd
    assert_allclose(prior_sd[1:], coefficients.std(axis=0)[1:], rtol=0.05)
