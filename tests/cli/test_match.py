from pathlib import Path

import numpy as np
import pandas as pd
import pyopenms
import pytest

from skda.cli._output import NAMES
from skda.datasets import make_lcms_peaks
from skda.io import read_peaks
from skda.lcms import PeakMatcher

RUNS = ["=A1", "_blank", "$\\x{$", "007"]


@pytest.fixture
def peaks(tmp_path):
    X, _, run = make_lcms_peaks(4000, n_runs=4, drift=3)
    table = pd.DataFrame({"mz": X[:, 0], "rt (s)": X[:, 1], "run": np.array(RUNS)[run]})
    table = table.assign(intensity=np.arange(1.0, 4001), id=[f"-{i}E5" for i in range(4000)])
    table.to_csv(tmp_path / "p.csv", index=False)
    return read_peaks(tmp_path / "p.csv")


def test_the_tables_hold_what_the_matcher_finds(skda, peaks, pictures):
    outcome, matcher = skda("match p.csv -o out"), PeakMatcher().fit(peaks)
    assert outcome.record["outputs"] == sorted(NAMES["match"])
    assert pictures() == {"annealing", "drift", "peaks"}
    assert pd.read_csv("out/peaks.csv")["feature"].tolist() == matcher.labels_.tolist()
    for name, table in {
        "features": matcher.consensus_,
        "intensities": matcher.intensities_,
        "drift": matcher.drift_,
    }.items():
        np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv", index_col=0), table, atol=1e-12)
    n_unmatched = np.sum(matcher.labels_ < 0)
    assert f"{n_unmatched:,}: matches no other peak" in outcome.out
    assert pd.read_csv("out/runs.csv")["n_matched"].sum() == 4000 - n_unmatched


def test_peaks_read_back_unchanged(skda, peaks):
    skda("match p.csv -o out")
    pd.testing.assert_frame_equal(read_peaks("out/peaks.csv", rt_unit="s"), peaks)
    assert '"\'=A1"' in Path("out/intensities.csv").read_text()


def test_pyopenms_loads_the_consensus(skda, peaks):
    skda("match p.csv -o out")
    features, loaded = pd.read_csv("out/features.csv"), pyopenms.ConsensusMap()
    pyopenms.ConsensusXMLFile().load("out/features.consensusXML", loaded)
    np.testing.assert_allclose([feature.getMZ() for feature in loaded], features["mz"])
    assert [feature.size() for feature in loaded] == features["n_peaks"].tolist()


def test_flags_reach_the_reader_and_the_matcher(skda):
    for name, mass in {"a": "500,1", "b": "500,3", "c": "900"}.items():
        Path(f"{name}.csv").write_text(f"Gewicht;Zeit\n{mass};2\nNA;3\n")
    outcome = skda(
        "match a.csv b.csv c.csv -o out --column mz=Gewicht --column rt=Zeit --rt-unit min "
        "--mz-da 0.5 --rt-tolerance 5 --no-align --min-run-share 0.5 --threads 1"
    )
    assert pd.read_csv("out/features.csv")[["mz", "rt"]].round(6).values.tolist() == [[500.2, 120]]
    assert "Left out: 4 rows.\n  3: no m/z or no retention time\n  1: in too few" in outcome.out


def test_one_run_is_warned_of_once(skda):
    Path("a.csv").write_text("mz,rt (s)\n500,60\n")
    outcome = skda("match a.csv -o out")
    assert outcome.status == 0
    assert outcome.err.count("warning: All peaks are from one run") == 1
    assert all(line.startswith("warning: ") for line in outcome.err.splitlines())


@pytest.mark.parametrize("pattern", ["artms*", "cptac*", "lange*", "maxquant*", "openms/*"])
def test_real_peak_lists(skda, data_dir, pattern):
    outcome = skda("match -o out", *sorted((data_dir / "peaks").glob(pattern)))
    assert outcome.status == 0
    assert len(pd.read_csv("out/peaks.csv")) == outcome.record["found"]["n_peaks"]
