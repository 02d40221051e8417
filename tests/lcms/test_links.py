"""Which runs are believed to share compounds, and what the user hears where some do not."""

import numpy as np
import pandas as pd
import pytest

from skda._backend import Backend
from skda.lcms import PeakMatcher, _calibration, _em, _sample
from skda.lcms._pairs import correct_sample
from skda.lcms._table import check_peaks
from tests.lcms import troubles
from tests.lcms.tables import f1, number, study

pytestmark = pytest.mark.filterwarnings("error")


def wavy(peaks):
    return peaks.assign(rt=peaks.rt + 40 * np.sin(peaks.rt / 600 + 2 * number(peaks)))


@pytest.mark.parametrize(
    "gradient", [{"stretch": 4}, {"shift": 1e5}, {"stretch": 0.5, "bend": 1.8}], ids=str
)
@pytest.mark.parametrize("n_runs", [2, 70])
def test_any_gradient(gradient, n_runs):
    peaks = troubles.other_gradient(study(n_runs, 500), **gradient)
    matcher = PeakMatcher().fit(peaks)
    assert f1(peaks, matcher.labels_) > 0.99
    assert matcher.runs_.aligned.all()
    assert (matcher.runs_.rt_spread_after < matcher.runs_.rt_spread_before / 10).all()


def test_the_first_alignment_is_no_worse_for_many_runs(monkeypatch):
    """If errors piled up along chains of links, EM would leave parts of some runs astray."""
    errors = []

    def measure_start(problem, links, alignment, model):
        sample = problem.sample
        times = correct_sample(sample, alignment, model, problem.backend).X[:, 1]
        truth = peaks.set_index("mz").truth[sample.mz].to_numpy()
        errors.append(pd.Series(times).groupby(truth).std().mean())
        raise InterruptedError

    monkeypatch.setattr(_calibration, "run_em", measure_start)
    for n_runs in (12, 300):
        peaks = wavy(study(n_runs, 300, seen=0.6))
        with pytest.raises(InterruptedError):
            PeakMatcher().fit(peaks)
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize(("n_samples", "n_fractions"), [(2, 3), (3, 10), (25, 3)])
def test_fractions_are_found_and_matched_apart(n_samples, n_fractions):
    peaks = wavy(troubles.fractionated(study(n_samples, 200 * n_fractions), n_fractions))
    with pytest.warns(UserWarning, match=f"fall into {n_fractions} groups"):
        matcher = PeakMatcher().fit(peaks)
    assert matcher.runs_.group.tolist() == [int(name[-1]) for name in matcher.runs_.index]
    assert f1(peaks, matcher.labels_) > 0.99
    assert matcher.mz_ppm_ == pytest.approx(6, rel=0.15)
    new = peaks[peaks.run == "run1_2"]
    labels = matcher.predict(new.assign(run="new", rt=1.3 * new.rt))
    assert np.mean(labels == matcher.labels_[new.index]) > 0.98


def test_fractions_that_overlap_their_neighbours_are_one_group():
    peaks = study(2, 4000)
    # The second sample is cut half a fraction later than the first.
    fraction = (peaks.truth + 250 * number(peaks)) // 500
    peaks = wavy(peaks.assign(run=peaks.run + "_" + fraction.astype(str)))
    matcher = PeakMatcher().fit(peaks)
    assert f1(peaks, matcher.labels_) > 0.99
    assert (matcher.runs_.group == 0).all()


def test_batches_that_only_one_run_of_each_connects_are_one_group():
    peaks = study(16, 600, 0.9)
    run = number(peaks)
    batch, compound = np.divmod(peaks.truth, 150)
    carried_over = (run < 4) & (compound < 40) & (batch == (run + 1) % 4)
    matcher = PeakMatcher().fit(peaks[(batch == run % 4) | carried_over])
    assert (matcher.runs_.group == 0).all()


def peptide_like(seed, n_peaks=3000):
    """Masses in clumps, the heavy ones late: chance pairs then agree in both."""
    rng = np.random.default_rng(seed)
    mz = rng.integers(400, 1000, n_peaks) * 1.0005 + rng.normal(0, 0.03, n_peaks)
    return pd.DataFrame({"mz": mz, "rt": 4 * mz + rng.normal(0, 150, n_peaks), "run": seed})


@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_runs_with_nothing_in_common_are_named_and_hardly_match(seed):
    with pytest.warns(UserWarning, match="(?i)run") as heard:
        matcher = PeakMatcher().fit(pd.concat([peptide_like(seed), peptide_like(seed + 1)]))
    assert np.mean(matcher.labels_ >= 0) < 0.05
    assert not matcher.runs_.aligned.any()
    assert f"runs {seed}, {seed + 1} shares no more" in str(heard[-1].message)


def test_runs_that_barely_overlap_are_offered_a_way_out_that_works():
    peaks = study(40, 12_000, 0.03)
    with pytest.warns(UserWarning, match="(?i)run") as heard:
        PeakMatcher().fit(peaks)
    assert any("try align=False" in str(warning.message) for warning in heard)
    assert f1(peaks, PeakMatcher(align=False).fit_predict(peaks)) > 0.99


def test_links_that_barely_hold_do_not_part_the_runs_into_groups():
    peaks = study(20, 6666, 0.03)
    with pytest.warns(UserWarning, match="(?i)run"):
        matcher = PeakMatcher().fit(peaks)
    assert (matcher.runs_.group == 0).all()
    assert f1(peaks, matcher.labels_) > 0.95


def blank_in_a_sequence(n_peaks):
    peaks = study(8, 1000)
    peaks["rt"] += number(peaks) * (15 + 0.01 * peaks.rt)
    blank = peaks[peaks.run == "run7"].sample(n_peaks, random_state=0)
    return pd.concat([peaks[peaks.run != "run7"], blank], ignore_index=True)


def test_a_handful_of_peaks_is_aligned_on_the_widths_of_the_other_runs():
    peaks = blank_in_a_sequence(5)
    matcher = PeakMatcher().fit(peaks)
    assert matcher.runs_.loc["run7", ["n_matched", "aligned"]].tolist() == [5, True]
    assert f1(peaks, matcher.labels_) > 0.995


def test_a_handful_of_peaks_is_found_a_fifth_of_the_gradient_away():
    peaks = study(6, 1000)
    blank = peaks[peaks.run == "run5"].sample(6, random_state=1)
    peaks = pd.concat([peaks[peaks.run != "run5"], blank.assign(rt=blank.rt + 800)])
    with pytest.warns(UserWarning, match="times of run 'run5' stand far"):
        assert PeakMatcher().fit(peaks).runs_.n_matched["run5"] == 6


def test_fewer_are_left_as_measured_and_allowed_the_drift_of_the_others():
    peaks = blank_in_a_sequence(2)
    with pytest.warns(UserWarning, match="align run 'run7': left as measured"):
        matcher = PeakMatcher().fit(peaks)
    np.testing.assert_array_equal(matcher.corrected_[-2:], peaks[["mz", "rt"]].tail(2))
    for truth, label in zip(peaks.truth.tail(2), matcher.labels_[-2:], strict=True):
        assert set(matcher.labels_[peaks.truth == truth]) == {label} != {-1}


def test_an_alignment_that_loses_matches_is_dropped_and_named(monkeypatch):
    def centre_badly(*arguments):
        alignment = centre(*arguments)
        alignment.aligned_times[1] = alignment.times[1] + 300 * (alignment.times[1] > 2500)
        return alignment

    centre = _em.centre
    peaks = study()
    monkeypatch.setattr(_em, "centre", centre_badly)
    with pytest.warns(UserWarning, match="Aligning run 'run1' lost matches"):
        matcher = PeakMatcher().fit(peaks)
    assert matcher.runs_.aligned.tolist() == [True, False, True, True, True, True]
    assert not matcher.drift_["run1"].any()
    assert f1(peaks, matcher.labels_) > 0.99


def test_a_run_that_its_coarse_path_misled_is_still_aligned(monkeypatch):
    def start_badly(*arguments):
        links, alignment, errors = start(*arguments)
        alignment.aligned_times[1] += 600 * (alignment.times[1] > 2000)
        return links, alignment, errors

    start = _calibration.start_from_paths
    peaks = study()
    monkeypatch.setattr(_calibration, "start_from_paths", start_badly)
    matcher = PeakMatcher().fit(peaks)
    assert matcher.runs_.aligned.all()
    assert f1(peaks, matcher.labels_) > 0.99


@pytest.mark.parametrize("ppm", [0.3, 300])
@pytest.mark.parametrize("n_runs", [2, 20])
def test_with_too_few_peaks_the_tolerances_follow_the_nearest_masses(ppm, n_runs):
    peaks = study(n_runs, 5, 1, ppm=ppm)
    with pytest.warns(UserWarning, match="Too few") as heard:
        matcher = PeakMatcher().fit(peaks)
    assert "nearest across runs" in str(heard[0].message)
    assert ppm < matcher.mz_ppm_ < 9 * ppm
    assert f1(peaks, matcher.labels_) == 1


def test_one_run_takes_its_tolerance_from_the_masses_that_repeat():
    isomers = study(3, 100, 1, ppm=100).assign(run="only")
    with pytest.warns(UserWarning, match="repeat within a run"):
        assert 100 < PeakMatcher().fit(isomers.assign(rt=np.arange(300.0))).mz_ppm_ < 600


def test_every_run_of_a_huge_study_keeps_some_whole_bands(monkeypatch):
    """Without them a few runs have too few anchors, and stay astray for a part of the gradient."""
    monkeypatch.setattr(_sample, "_FEWEST_BANDED", 0)
    monkeypatch.setattr(_sample, "_MOST_BANDED", 100)
    sample, _ = _sample.take_sample(check_peaks(study(20, 1000), Backend()), False, Backend())
    assert 150 <= sample.in_band.sum() / 20 < 200
