"""What `skda match` makes of q-values, names, voltages and a reference run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skda._backend import Backend
from skda.cli._match_kept import confident_matches
from skda.datasets import make_lcms_peaks
from skda.io import read_peaks
from skda.lcms import PeakMatcher
from tests.cli.precursors import features_per_precursor

GIVEN = "-o out --force --mz-ppm 10 --rt-tolerance 10 --no-align"


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """Drawing takes most of a small command's time, and test_match.py covers it."""
    monkeypatch.setattr("skda.cli._match.drawings", lambda *_: [])


@pytest.fixture
def crowded(tmp_path):
    X, _, run = make_lcms_peaks(3000, n_runs=4, drift=3, crowding=30)
    table = pd.DataFrame({"mz": X[:, 0], "rt (s)": X[:, 1], "run": run, "q_value": 0.5})
    table.assign(intensity=np.arange(1.0, 3001)).to_csv(tmp_path / "p.csv", index=False)
    return read_peaks(tmp_path / "p.csv")


@pytest.mark.filterwarnings("ignore:Aligning runs")
def test_doubtful_matches_leave_every_table_but_that_of_peaks(skda, crowded):
    q_values = PeakMatcher().fit(crowded).q_values_
    max_q = np.nanmedian(q_values)
    outcome = skda("match p.csv -o out --max-q", max_q)
    peaks = pd.read_csv("out/peaks.csv")
    assert list(peaks)[-2:] == ["q_value_input", "q_value"]
    np.testing.assert_allclose(peaks["q_value"], q_values)
    np.testing.assert_array_equal(peaks["feature"] >= 0, q_values <= max_q)
    n_doubtful = np.sum(q_values > max_q)
    assert n_doubtful > 0
    assert f"{n_doubtful:,} rows: too doubtful a match for --max-q" in outcome.out
    assert outcome.record["found"]["false_match_rate"] <= max_q

    kept = peaks[peaks["feature"] >= 0]
    members = kept.groupby("feature")
    expected = {
        "mz": members["mz_aligned"].mean(),
        "rt": members["rt_aligned"].mean(),
        "rt_spread": members["rt_aligned"].std(),
        "n_runs": members["run"].nunique(),
        "n_peaks": members.size(),
        "intensity": members["intensity"].mean(),
    }
    features = pd.read_csv("out/features.csv", index_col="feature")
    pd.testing.assert_frame_equal(features[list(expected)], pd.DataFrame(expected), rtol=1e-6)
    areas = kept.pivot_table("intensity", "feature", "run")[peaks["run"].unique()]
    np.testing.assert_array_equal(pd.read_csv("out/intensities.csv").iloc[:, 1:], areas)
    np.testing.assert_array_equal(pd.read_csv("out/gnps.csv").iloc[:, 3:], areas.fillna(0))
    assert pd.read_csv("out/runs.csv")["n_matched"].sum() == len(kept)
    assert Path("out/features.consensusXML").read_text().count("<element ") == len(kept)


def test_a_threshold_that_keeps_all_or_nothing(skda, crowded):
    skda("match p.csv -o all")
    skda("match p.csv -o out --max-q 1")
    for path in Path("all").glob("*.csv"):
        assert path.read_text() == Path("out", path.name).read_text(), path.name
    outcome = skda("match p.csv -o out --force --max-q 0 --min-run-share 1 --rt-tolerance 200")
    assert outcome.record["found"]["n_features"] == 0
    assert sum(outcome.record["left_out"].values()) == len(pd.read_csv("out/peaks.csv")) == 3000


@pytest.mark.filterwarnings("ignore")
def test_a_feature_that_loses_a_peak_loses_what_only_that_peak_gave():
    peaks = pd.DataFrame(
        {
            "mz": [400, 400, 400, 500, 500, 500, 500, 600, 600, 600],
            "rt": [60, 63, 61, 90, 90, 90, 90, 70, 70, 70],
            "run": pd.Categorical(list("abcabcdabc")),
            "charge": [0, 0, 2, 2, 2, 2, 2, 2, 2, 2],
            "intensity": [1, 2, 9, 1, 1, 1, 1, 1, 1, 1],
            "mobility": [1, 1.01, 1.02, 1, 1, 1, 1, 1, 1, 1],
            "name": ["", "", "x", "y", "", "", "", "", "", ""],
        }
    )
    settings = {"identity": "name", "weighted_centers": True, "mobility_tolerance": 0.1}
    matcher = PeakMatcher(10, 10, align=False, min_run_share=0.5, **settings).fit(peaks)
    matcher.q_values_ = np.array([0, 0, 1, 0, 0, 0, 1, 0, 1, 1])
    kept = confident_matches(matcher, peaks, 0.5, Backend())
    assert kept.labels.tolist() == [0, 0, -1, 1, 1, 1, -1, -1, -1, -1]
    assert kept.identities.tolist() == [None, None, "x", "y", "y", "y", *[None] * 4]
    assert np.flatnonzero(kept.is_transferred).tolist() == [4, 5]
    assert kept.features["identity"].isna().tolist() == [True, False]
    first = kept.features.loc[0, ["rt", "charge", "intensity", "mobility"]].tolist()
    assert first == pytest.approx([62, 0, 1.5, 1.005], abs=0.002)


def test_the_reference_run_keeps_its_axes(skda, crowded):
    skda("match p.csv -o out --reference-run 2")
    peaks = pd.read_csv("out/peaks.csv")
    is_unmoved = np.isclose(peaks["rt"], peaks["rt_aligned"], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(is_unmoved, peaks["run"] == "'2")
    refusal = "--reference-run is 'x', but there is no such run"
    assert skda("match p.csv -o other --reference-run x").refused(refusal)


@pytest.fixture
def evidence(tmp_path):
    """Write two isomers that elute together, and a peptide that only one run has identified."""
    (tmp_path / "e.csv").write_text(
        "Raw file,Sequence,Modified sequence,m/z,Retention time,identity,Comment\n"
        "a,STK,S(ph)TK,400,10,x,\nb,STK,ST(ph)K,400,10,x,Unknown\n"
        "a,AK,AK,500,20,,NA\nb,,,500,20,y,\nc,AK,AK,500,20,,\nb,,,700,30,,\n"
    )


def test_the_modified_sequence_names_the_peaks(skda, evidence):
    outcome = skda(f"match e.csv {GIVEN}")
    peaks = pd.read_csv("out/peaks.csv", keep_default_na=False)
    assert list(peaks)[-5:-2] == ["identity_input", "Comment", "q_value"]
    assert peaks["feature"].tolist() == [-1, -1, 0, 0, 0, -1]
    assert peaks["identity"].tolist() == ["S(ph)TK", "ST(ph)K", "AK", "AK", "AK", ""]
    assert peaks["identity_source"].tolist() == [*["measured"] * 3, "transferred", "measured", ""]
    features = pd.read_csv("out/features.csv")
    assert features.iloc[0, -2:].to_dict() == {"identity": "AK", "n_transferred": 1}
    assert "measured for 4 peaks, and transferred to 1 more" in outcome.out
    assert "The names contradict 50.0% of the pairs" in outcome.out
    assert outcome.record["found"]["contradiction_rate"] == 0.5


@pytest.mark.parametrize(
    ("flags", "n_features", "has_names"),
    [
        ("--identity none", 2, False),
        ("--identity SEQUENCE", 2, True),
        ("--no-other-columns", 1, True),
    ],
)
def test_another_column_of_names_or_none(skda, evidence, flags, n_features, has_names):
    assert skda(f"match e.csv {GIVEN} {flags}").record["found"]["n_features"] == n_features
    assert ("identity_source" in pd.read_csv("out/peaks.csv")) == has_names


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--identity Name", "--identity names the column 'Name', but the peaks have only 'mz'"),
        ("--identity Comment", "'Comment', but it is blank for every peak"),
        ("--keep-apart Polarity", "--keep-apart names the column 'Polarity', but"),
        ("--identity Sequence --no-other-columns", "With --no-other-columns the rest are not"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(skda, evidence, flags, words):
    assert skda(f"match e.csv {GIVEN} {flags}").refused(words)


def test_a_programs_blank_sequences_are_passed_over(skda):
    Path("e.csv").write_text("Raw file,Sequence,m/z,Retention time\na, ,400,10\nb,,400,10\n")
    outcome = skda(f"match e.csv {GIVEN}")
    assert outcome.record["found"]["n_features"] == 1
    assert outcome.record["estimators"]["PeakMatcher"]["identity"] is None


@pytest.mark.parametrize(
    ("flags", "features"),
    [
        ("", [0, 0, 1, 1]),
        ("--no-other-columns", [0, 0, 1, 1]),
        ("--keep-apart none", [0, 0, 0, 0]),
        ("--column faims=", [0, 0, 0, 0]),
        ("--keep-apart polarity", [0, 0, -1, -1]),
    ],
)
def test_voltages_are_kept_apart(skda, flags, features):
    rows = ["a,-65,+", "b,-65,+", "c,-45,+", "d,-45,-"]
    Path("p.csv").write_text("mz,rt,run,faims,Polarity\n" + "".join(f"400,600,{x}\n" for x in rows))
    skda(f"match p.csv {GIVEN} {flags}")
    assert pd.read_csv("out/peaks.csv")["feature"].tolist() == features
    assert ("faims" in pd.read_csv("out/features.csv")) == (features != [0, 0, 0, 0])


def test_real_psms_give_a_feature_for_each_precursor(skda, data_dir):
    skda("match -o out", *sorted((data_dir / "peaks/fragpipe_psms").iterdir()))
    assert features_per_precursor(pd.read_csv("out/peaks.csv")) <= 1.05
