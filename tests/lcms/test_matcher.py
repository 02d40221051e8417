import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV

from skda._annealing import find
from skda.lcms import PeakMatcher
from skda.metrics import adjusted_rand_scorer, pair_f1_score
from skda.model_selection import FullData
from tests.lcms.tables import generated, study

pytestmark = pytest.mark.filterwarnings(
    "ignore:Too few", "ignore:.*shares no more", "ignore:Decoys", "error::RuntimeWarning"
)


def table(*rows, columns=("mz", "rt", "run")):
    return pd.DataFrame(rows, columns=columns)


def plain(**params):
    return PeakMatcher(10, 6, align=False, **params)


@st.composite
def crowds(draw):
    """Peaks piled within a few tolerances of each other, with ties and repeats."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_peaks, extent = draw(st.integers(1, 200)), draw(st.sampled_from([1, 10, 100]))
    columns = {
        "mz": 500 + rng.integers(0, extent, n_peaks) * 1e-3,
        "rt": rng.integers(0, extent, n_peaks) * 1.5,
        "run": rng.integers(0, draw(st.sampled_from([1, 3, 70])), n_peaks),
        "charge": rng.integers(0, draw(st.integers(1, 3)), n_peaks),
        "intensity": rng.permutation(n_peaks) + 1.0,
    }
    return pd.DataFrame(columns)


@given(crowds(), st.booleans(), st.sampled_from([0.5, 2]), st.sampled_from(["any", "apart"]))
def test_features_keep_the_rules(peaks, one_each, cutoff, unknown):
    matcher = plain(one_peak_per_run=one_each, cutoff=cutoff, unknown_charge=unknown).fit(peaks)
    held = peaks.assign(feature=matcher.labels_).query("feature >= 0")
    assert set(held.feature) == set(range(matcher.n_clusters_))
    assert not (one_each and held.duplicated(["feature", "run"]).any())
    centre = matcher.consensus_.loc[held.feature]
    agrees = held.charge.to_numpy() == centre.charge.to_numpy()
    assert (agrees | ((held.charge == 0) & (unknown == "any"))).all()
    np.testing.assert_array_equal(held.groupby("feature").charge.max(), matcher.consensus_.charge)
    off_mz = (held.mz.to_numpy() / centre.mz.to_numpy() - 1) / 10e-6
    assert (
        np.hypot(off_mz, (held.rt.to_numpy() - centre.rt.to_numpy()) / 6) <= cutoff + 1e-4
    ).all()
    assert np.nansum(matcher.intensities_) == held.intensity.sum()


@given(crowds(), st.booleans())
def test_row_order_does_not_matter(peaks, estimate):
    matcher = PeakMatcher() if estimate else plain()
    order = np.random.default_rng(0).permutation(len(peaks))
    labels = matcher.fit_predict(peaks)
    np.testing.assert_array_equal(matcher.fit_predict(peaks.iloc[order]), labels[order])


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(crowds(), st.sampled_from(["any", "apart"]))
def test_predictions_keep_the_rules(peaks, unknown):
    matcher = pickle.loads(pickle.dumps(PeakMatcher(10, 6, unknown_charge=unknown).fit(peaks)))
    held = peaks.assign(feature=matcher.predict(peaks)).query("feature >= 0")
    assert not held.duplicated(["feature", "run"]).any()
    held["theirs"] = matcher.consensus_.charge[held.feature].to_numpy()
    if unknown == "any":
        assert (held[held.charge != 0].groupby("feature").charge.nunique() == 1).all()
        held = held[(held.charge != 0) & (held.theirs != 0)]
    np.testing.assert_array_equal(held.charge, held.theirs)


@example([(0.0, -9e11 + 17, 0), (6e10, -9e11, 0), (1e-193, -9e11 + 16, 0)], True)
@given(st.lists(st.tuples(st.floats(), st.floats(), st.integers(0, 2)), max_size=20), st.booleans())
def test_extreme_values_give_a_result_or_name_the_column(rows, tame):
    peaks = table(*rows).astype(float)
    if tame:
        peaks = peaks.fillna(1).clip(-9e11, 9e11).assign(mz=lambda t: t.mz.abs() + 1e-300)
    if len(peaks) and (peaks.mz > 0).all() and (peaks.abs() < 1e12).all(axis=None):
        assert np.isfinite(PeakMatcher(min_run_share=0).fit(peaks).consensus_[["mz", "rt"]]).all(
            axis=None
        )
    else:
        with pytest.raises(ValueError, match=r"Column '(mz|rt)'|no rows"):
            PeakMatcher().fit(peaks)


def test_the_thread_count_does_not_matter():
    peaks = generated(40_000, drift=10)
    one, three = (PeakMatcher(n_jobs=n_jobs).fit_predict(peaks) for n_jobs in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_the_number_of_waves_does_not_matter(monkeypatch):
    peaks = generated(20_000, crowding=100)
    at_once = PeakMatcher(align=False, n_jobs=1).fit(peaks)
    monkeypatch.setattr(find, "_WAVE_SLABS", 1)
    in_waves = PeakMatcher(align=False, n_jobs=1).fit(peaks)
    np.testing.assert_array_equal(in_waves.labels_, at_once.labels_)
    np.testing.assert_array_equal(in_waves.q_values_, at_once.q_values_)
    np.testing.assert_array_equal(in_waves.history_, at_once.history_)


def test_charges_never_mix_and_unknown_ones_can_be_kept_apart():
    charges = [2, 2, 3, 3, 0, None, -2]
    rows = [(500.0, 60.0, run, charge) for run, charge in enumerate(charges)]
    matcher = plain(unknown_charge="apart").fit(table(*rows, columns=["mz", "rt", "run", "charge"]))
    assert pair_f1_score([0, 0, 1, 1, 2, 2, 3], matcher.labels_) == 1
    assert sorted(matcher.consensus_.charge) == [0, 2, 3]


@pytest.mark.parametrize("one_each", [True, False])
def test_an_unknown_charge_joins_one_known_charge_and_bridges_none(one_each):
    rows = [
        (500.0, rt, run, charge)
        for run, (rt, charge) in enumerate(
            [(60, 2), (60, 2), (60, 2), (60, 0), (60, None), (61, 3), (61, 3)]
        )
    ]
    matcher = plain(one_peak_per_run=one_each)
    labels = matcher.fit_predict(table(*rows, columns=["mz", "rt", "run", "charge"]))
    assert labels.tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert matcher.consensus_.charge.tolist() == [2, 3]


def test_two_peaks_of_a_run_are_two_isomers_unless_the_rule_is_lifted():
    peaks = table(*[(500.0, rt + 0.1 * run, run) for run in range(5) for rt in (60, 62)])
    assert plain().fit_predict(peaks).tolist() == [0, 1] * 5
    assert plain(one_peak_per_run=False).fit_predict(peaks).tolist() == [0] * 10


def test_rivals_are_settled_together_and_not_nearest_first():
    rows = [(500.0, rt, run) for run in range(6) for rt in (60, 66)]
    # Both are nearer the later feature, but only one can have it.
    labels = plain().fit_predict(table(*rows, (500.0, 63.5, 6), (500.0, 69.0, 6)))
    assert labels.tolist() == [0, 1] * 7


@pytest.mark.parametrize("weighted", [False, True])
def test_the_tables_are_what_pandas_makes_of_the_labels(weighted):
    peaks = study()
    peaks.loc[::7, "intensity"] = np.nan
    matcher = PeakMatcher(weighted_centers=weighted).fit(peaks)
    peaks[["mz", "rt"]] = matcher.corrected_
    held = peaks.assign(feature=matcher.labels_).query("feature >= 0")
    groups, consensus = held.groupby("feature"), matcher.consensus_
    weight = held.intensity.fillna(0) if weighted else held.mz * 0 + 1
    weight = weight.where(weight.groupby(held.feature).transform("sum") > 0, 1)
    for name in ("mz", "rt"):
        sums = pd.concat([held[name] * weight, weight], axis=1).groupby(held.feature).sum()
        np.testing.assert_allclose(consensus[name], sums.iloc[:, 0] / sums.iloc[:, 1], rtol=1e-9)
    np.testing.assert_allclose(consensus.rt_spread, groups.rt.std(), atol=1e-9)
    np.testing.assert_allclose(consensus.mz_spread_ppm, groups.mz.std() / consensus.mz * 1e6, 1e-4)
    np.testing.assert_allclose(consensus.intensity, groups.intensity.mean())
    np.testing.assert_array_equal(consensus.n_runs, groups.run.nunique())
    expected = held.pivot(index="feature", columns="run", values="intensity")
    np.testing.assert_array_equal(matcher.intensities_, expected)
    assert list(matcher.intensities_.columns) == list(expected.columns)


@pytest.mark.parametrize(("share", "fewest"), [(None, 2), (0, 1), (0.3, 3), (0.7, 7)])
def test_a_minimum_share_of_runs(share, fewest):
    matcher = PeakMatcher(min_run_share=share).fit(study(10, seen=0.4))
    assert matcher.consensus_.n_runs.min() == fewest
    assert (matcher.labels_ == -1).any() == (share != 0)


def test_one_run_makes_a_feature_of_each_peak():
    with pytest.warns(UserWarning, match="Using mz_ppm=10 and rt_tolerance=30"):
        matcher = PeakMatcher().fit(study(1, 50, 1))
    assert sorted(matcher.labels_) == list(range(50))


def test_an_empty_run_keeps_its_column():
    peaks = study(2)
    peaks["run"] = pd.Categorical(peaks.run, ["run1", "empty", "run0"])
    intensities = PeakMatcher().fit(peaks).intensities_
    assert list(intensities.columns) == ["run1", "empty", "run0"]
    assert intensities["empty"].isna().all()


def test_a_row_listed_twice_is_matched_once():
    peaks = study()
    labels = PeakMatcher(6, 6).fit_predict(pd.concat([peaks, peaks]))
    assert pair_f1_score(peaks.truth, labels[: len(peaks)]) > 0.99
    assert (labels[len(peaks) :] == -1).all()


def test_every_kind_of_table_gives_the_same_labels():
    peaks = study(3, 200)
    expected = PeakMatcher().fit_predict(peaks)
    nullable = peaks.convert_dtypes().set_axis(peaks.index[::-1])
    for other in (peaks.to_dict("list"), peaks.to_records(), pa.table(peaks), nullable):
        np.testing.assert_array_equal(PeakMatcher().fit_predict(other), expected)


def test_masked_intensities_stay_missing():
    intensity = np.ma.masked_equal([5.0, -999.0], -999)
    matcher = plain().fit({"mz": [500, 500], "rt": [1, 1], "run": [0, 1], "intensity": intensity})
    np.testing.assert_array_equal(matcher.intensities_, [[5, np.nan]])


def test_predict_refuses_to_compare_charges_with_none():
    charged = study(3, 100)
    bare = charged.drop(columns="charge")
    for old, new in ((charged, bare), (bare, charged)):
        with pytest.raises(ValueError, match="'charge' column"):
            PeakMatcher().fit(old).predict(new)


def test_low_resolution_in_da():
    peaks = study(10, 5000, ppm=0).drop(columns="charge")
    peaks["mz"] += np.random.default_rng(1).normal(0, 0.1, len(peaks)) + 0.2 * (peaks.run == "run1")
    matcher = PeakMatcher(mz_da=0.3).fit(peaks)
    assert pair_f1_score(peaks.truth, matcher.labels_) > 0.99
    assert matcher.mz_ppm_ is None
    assert matcher.mz_offsets_["run1"] == pytest.approx(0.2, abs=0.02)


def test_a_search_finds_the_true_tolerance():
    peaks = study(4, 300)
    grid = {"rt_tolerance": [0.1, 6]}
    search = GridSearchCV(PeakMatcher(), grid, scoring=adjusted_rand_scorer, cv=FullData())
    assert search.fit(peaks, peaks.truth).best_params_ == {"rt_tolerance": 6}


@pytest.mark.parametrize(
    ("column", "value", "shown"),
    [
        ("mz", np.nan, "NaN"),
        ("mz", 0.0, "0.0"),
        ("mz", -5.0, "-5.0"),
        ("mz", "12,5", "'12,5'"),
        ("rt", np.inf, "inf"),
        ("rt", None, "NaN"),
        ("run", None, "(None|NaN)"),
        ("charge", 1.5, "1.5"),
        ("intensity", np.inf, "inf"),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_row(column, value, shown):
    peaks = study(2, 20).astype(object)
    peaks.loc[[7, 9], column] = value
    with pytest.raises(ValueError, match=f"Column '{column}' has {shown} at row 7"):
        PeakMatcher().fit(peaks)


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (lambda t: t.drop(columns="rt"), {}, "no column 'rt'"),
        (lambda t: t.rename(columns={"charge": "Charge"}), {}, "Rename 'Charge'"),
        (lambda t: t.set_index("run"), {}, "reset_index"),
        (lambda t: t.to_dict("list") | {"charge": 2}, {}, "'charge' must have one value a row"),
        (lambda t: t.head(0), {}, "no rows"),
        (lambda t: t.to_numpy(), {}, "a table with the columns"),
        (lambda t: t.drop(columns="run"), {"min_run_share": 0.5}, "needs a 'run' column"),
        (lambda t: t, {"mz_ppm": 0}, "mz_ppm"),
        (lambda t: t, {"rt_tolerance": "wide"}, "rt_tolerance"),
        (lambda t: t, {"mz_ppm": 5, "mz_da": 0.1}, "not both"),
        (lambda t: t, {"unknown_charge": "all"}, "unknown_charge must be one of"),
        (lambda t: t, {"mobility_tolerance": 0.1}, "needs a 'mobility' column"),
        (lambda t: t.assign(mobility="fast"), {}, "Column 'mobility' has 'fast' at row 0"),
        (lambda t: t, {"keep_apart": "faims"}, "no column 'faims', which keep_apart names"),
        (lambda t: t, {"identity": "peptide"}, "no column 'peptide', which identity names"),
        (lambda t: t.assign(peptide=" "), {"identity": "peptide"}, "'peptide' is blank in every"),
        (lambda t: t, {"identity": ["truth"]}, "identity must be the name of a column"),
        (lambda t: t, {"keep_apart": 3}, "keep_apart must be the name of a column"),
        (lambda t: t, {"reference_run": "run7"}, "'run7', but there is no such run.*'run1'"),
        (lambda t: t, {"reference_run": "run0", "align": False}, "no effect with align=False"),
        (lambda t: t.drop(columns="run"), {"reference_run": 0}, "needs a 'run' column"),
        (lambda t: t, {"cutoff": None}, "cutoff"),
        (lambda t: t, {"min_run_share": 50}, "min_run_share"),
    ],
)
def test_bad_tables_and_parameters_are_named(change, params, message):
    with pytest.raises(ValueError, match=message):
        PeakMatcher(**params).fit(change(study(2, 20)))
