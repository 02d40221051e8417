import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from skda.io import Study, read_peaks, read_time_courses, write_gnps_table
from skda.io._tables._write_table import write_table
from skda.io._text import clean, protect

RISKY = ["-.n[305.21]MRK.E", "=1+1", "+5", "@SUM(A1)", "\t=1", "SEPT2", "Mar-1", "AGO2", "1E5"]
RISKY += ["007", "1-2", "2310009E13", "12:30 pm", "50%", "NA", "#N/A", "TRUE", "'x", "Total"]
PLAIN = ["EGFR", "P12345", "E2F1", "2 min", "sp|P04235|CD3D", "Légé", "5'UTR", 'a,"b";=c']

texts = st.text(st.sampled_from("' \t\n=-#1eé\u0301\xa0,;\"") | st.characters(codec="utf-8"))


def test_risky_text_is_marked_wherever_it_is(tmp_path):
    names = RISKY + PLAIN
    frame = pd.DataFrame({"run": pd.Categorical(names), "=x": -1.5}, pd.Index(names, name="id"))
    write_table(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["id", "run", "'=x"]
    assert rows == [[name, name, "-1.5"] for name in [f"'{risky}" for risky in RISKY] + PLAIN]


@given(texts)
@example("a '")
@example("'a '")
@example("-a'")
def test_cleaning_undoes_protection(text):
    assert clean(protect(text)) == text


@pytest.mark.filterwarnings("ignore:.*quoted cell spans", "ignore:.*read as a run")
@given(
    st.lists(texts.filter(bool), min_size=1, max_size=5),
    st.floats(1e-100, 1e100),
    st.sampled_from(["csv", "tsv"]),
)
@example(RISKY + PLAIN, 0.1, "csv")
@example(PLAIN + RISKY, 400.125, "tsv")
def test_peaks_read_back_unchanged(tmp_path_factory, names, number, suffix):
    path = tmp_path_factory.getbasetemp() / f"peaks.{suffix}"
    frame = pd.DataFrame({"id": names, "run": names[::-1], "mz": number, "rt": -number})
    write_table(frame, path)
    assert read_peaks(path)[list(frame)].to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("header", ["0.5h,2h,3h", "T1,T2,T3", "0h rep1,0h rep2,1h rep1"])
@pytest.mark.filterwarnings("error")
def test_time_courses_read_back_unchanged(save, tmp_path, header):
    courses = read_time_courses(save(f"gene,{header}\n,1,2,\n,,,4\n-x,0.1,,3\n-x,1,2,3\n"))
    write_table(courses, tmp_path / "out.csv")
    again = read_time_courses(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(again, courses)
    assert again.attrs["time_unit"] == courses.attrs["time_unit"]


def test_real_peptides_read_back_unchanged(data_dir, tmp_path):
    courses = read_time_courses(data_dir / "time_courses" / "egf_log2.txt")
    write_table(courses, tmp_path / "out.csv")
    pd.testing.assert_frame_equal(read_time_courses(tmp_path / "out.csv"), courses)


def test_missing_cells_and_empty_tables(tmp_path):
    frame = pd.DataFrame({"a": ["x", None], "b": [np.nan, 1], "c": pd.array([None, 2], "Int64")})
    for rows, expected in ((frame, ['"x",,', ",1,2"]), (frame[:0], [])):
        write_table(rows, tmp_path / "t.csv")
        assert (tmp_path / "t.csv").read_text().splitlines() == ['"a","b","c"', *expected]


PEAKS = pd.DataFrame(
    {
        "run": pd.Categorical(['<é> & "x"', "b", "b", "b"], ["b", "empty", '<é> & "x"']),
        "mz": [400.123456789, 500.5, 400.1235, 600],
        "rt": [60.25, 70, 61, 80],
        "charge": [2, 0, 2, 1],
        "intensity": [1e6, np.nan, 5, 7],
    }
)
LABELS = [1, 0, 1, -1]
CONSENSUS = pd.DataFrame(
    {"mz": [500.5, 400.12], "rt": [70, 60.5], "charge": [0, 2], "intensity": [np.nan, 9]}
)


def write_consensus_xml(peaks, labels, consensus, path):
    Study(peaks, {}).write_consensus_xml(labels, peaks[["mz", "rt"]].to_numpy(), consensus, path)


@pytest.mark.parametrize("block_cells", [1, 1000])
def test_intensities_in_blocks_are_those_of_the_whole_table(tmp_path, monkeypatch, block_cells):
    monkeypatch.setattr("skda._backend.turns._BLOCK_CELLS", block_cells)
    Study(PEAKS, {}).write_intensities([1, 0, 1, 1], CONSENSUS, tmp_path)
    whole = pd.DataFrame([[np.nan] * 3, [12, np.nan, 1e6]], columns=PEAKS["run"].cat.categories)
    write_table(whole.rename_axis("feature"), tmp_path / "whole.csv")
    assert (tmp_path / "intensities.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    write_gnps_table(CONSENSUS, whole, tmp_path / "whole.csv")
    assert (tmp_path / "gnps.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert (tmp_path / "gnps.csv").read_text("utf-8").endswith(",12,0,1000000\n")


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ("abcd", [2, 1]),
        (["f_5", "f_6", f"f_{2**63}", "f_8"], [2**63, 5]),
        (["f_5", "f_6", f"f_{2**64}", "f_8"], [2, 1]),
        (["f_5", "f_6", "f_06", "f_8"], [2, 1]),
    ],
)
def test_openms_loads_the_consensus(tmp_path, monkeypatch, ids, expected):
    openms = pytest.importorskip("pyopenms")
    monkeypatch.setattr("skda._backend.turns._BLOCK_ROWS", 1)
    path = tmp_path / "out.consensusXML"
    write_consensus_xml(PEAKS.assign(id=list(ids)), LABELS, CONSENSUS, path)
    loaded = openms.ConsensusMap()
    openms.ConsensusXMLFile().load(str(path), loaded)
    runs = [
        (header.filename, header.size) for _, header in sorted(loaded.getColumnHeaders().items())
    ]
    assert runs == [("b", 3), ("empty", 0), ('<é> & "x"', 1)]
    centres = [[f.getMZ(), f.getRT(), f.getCharge(), f.getIntensity()] for f in loaded]
    assert centres == CONSENSUS.fillna(0).to_numpy().tolist()
    members = loaded[1].getFeatureList()
    assert [m.getUniqueId() for m in members] == expected
    assert [(m.getMapIndex(), m.getMZ(), m.getRT(), m.getIntensity()) for m in members] == [
        (0, 400.1235, 61, 5),
        (2, 400.123456789, 60.25, 1e6),
    ]


@pytest.mark.parametrize("has_features", [True, False])
def test_the_consensus_follows_its_schema(tmp_path, has_features):
    etree, openms = pytest.importorskip("lxml.etree"), pytest.importorskip("pyopenms")
    schema = next(Path(openms.__file__).parent.rglob("ConsensusXML_1_7.xsd"))
    labels, consensus = (LABELS, CONSENSUS) if has_features else ([-1] * len(PEAKS), CONSENSUS[:0])
    write_consensus_xml(PEAKS[["mz", "rt"]], labels, consensus[["mz", "rt"]], tmp_path / "c.xml")
    assert etree.XMLSchema(file=str(schema)).validate(etree.parse(tmp_path / "c.xml"))


def test_labels_must_point_into_the_consensus(tmp_path):
    with pytest.raises(ValueError, match="labels must give each peak a row"):
        write_consensus_xml(PEAKS, [0, 1, 2, 3], CONSENSUS, tmp_path / "c.xml")
