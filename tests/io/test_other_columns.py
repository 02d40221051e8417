import numpy as np
import pandas as pd
import pytest

from skda.io import Study, read_peaks
from skda.io._peaks._results import with_matches
from skda.io._tables._write_table import write_table


def column_of(save, *cells, name="x", sep=",", mz="400"):
    rows = [f"mz{sep}rt{sep}{name}", *(f"{mz}{sep}900{sep}{cell}" for cell in cells)]
    return read_peaks(save("\n".join(rows)), other_columns=True)[name]


def test_they_come_last_and_only_when_asked_for(save):
    path = save("Sequence,m/z,Score,rt,Reverse,z\nAK,400,1.5,900,,2\nKA,500,2,900,+,2\n")
    assert list(read_peaks(path)) == ["mz", "rt", "run", "charge"]
    assert read_peaks(path, other_columns=True).iloc[:, 3:].to_dict("list") == {
        "charge": [2],
        "Sequence": ["AK"],
        "Score": [1.5],
        "Reverse": [""],
    }
    with pytest.raises(ValueError, match="other_columns= must be True or False"):
        read_peaks(path, other_columns=["Score"])


@pytest.mark.parametrize("code", ["007", "1E5", "12345678901234567", "+5", "1;2", "SEPT2"])
def test_one_code_keeps_a_column_text(save, code):
    assert column_of(save, 1, code, "NA").tolist() == ["1", code, "NA"]


def test_numbers_are_numbers(save):
    np.testing.assert_array_equal(column_of(save, "-1.5", "2E-17", "NaN"), [-1.5, 2e-17, np.nan])
    assert column_of(save, 999999999999999, "").tolist() == [999999999999999, pd.NA]
    assert column_of(save, "1,25", sep=";", mz="400,5").tolist() == [1.25]
    assert column_of(save, "1,25", sep="\t", mz="400.5").tolist() == ["1,25"]
    assert column_of(save, "1.10", name="Compound").tolist() == ["1.10"]


def test_files_with_different_columns(save):
    a = save("mz,rt,Protein,lot,n\n400,900,P1,1.50,3\n", "a.csv")
    b = save("lot,mz,rt,PROTEIN,note\nx,400,900,P2,ok\n", "b.csv")
    assert read_peaks([a, b], other_columns=True).iloc[:, 3:].to_dict("list") == {
        "Protein": ["P1", "P2"],
        "lot": ["1.50", "x"],
        "n": [3, None],
        "note": ["", "ok"],
    }


def test_clashing_names_lose_nothing_and_read_back(save, tmp_path):
    header = "Mass,m/z,rt,Charge,feature,feature_input,x,x,,name,"
    path = save(f"{header}\n400,1,900,2,a,b,=A1,007,e,1E5,\n")
    peaks = read_peaks(path, columns={"mz": "Mass", "charge": None}, other_columns=True)
    assert peaks.iloc[0, 3:].to_dict() == {
        "id": "1E5",
        "m/z_input": 1,
        "Charge_input": 2,
        "feature_input_2": "a",
        "feature_input": "b",
        "x": "=A1",
        "x_2": "007",
        "column 9": "e",
        "name": "1E5",
    }
    write_table(peaks, tmp_path / "out.csv")
    pd.testing.assert_frame_equal(read_peaks(tmp_path / "out.csv", other_columns=True), peaks)


def test_a_column_in_an_unknown_code_page_does_not_stop_the_reading(save):
    path = save("mz,rt,note,n\n400,900,кофеин,1\n", encoding="cp1251")
    with pytest.warns(UserWarning, match="'note' was left out: the text is not UTF-8.*encoding="):
        assert list(read_peaks(path, other_columns=True))[3:] == ["n"]
    assert read_peaks(path, other_columns=True, encoding="cp1251")["note"][0] == "кофеин"


def test_parquet_keeps_its_types(tmp_path):
    table = {"mz": [400.0], "rt": [900.0], "code": ["12"], "q": [1e-7], "hills": [[1, 2]]}
    pd.DataFrame(table).to_parquet(tmp_path / "t.parquet")
    with pytest.warns(UserWarning, match="'hills' was left out"):
        peaks = read_peaks(tmp_path / "t.parquet", other_columns=True)
    assert peaks.iloc[0, 3:].to_dict() == {"code": "12", "q": 1e-7}


def test_matches_come_before_the_new_columns():
    peaks = pd.DataFrame({"mz": [4], "rt": 9, "run": "a", "id": "p", "mobility": 1, "x": "y"})
    table = with_matches(peaks, np.array([-1]), np.array([[5, 8]]))
    assert list(table)[3:] == ["id", "feature", "mz_aligned", "rt_aligned", "mobility", "x"]
    assert table.iloc[0].tolist() == [4, 9, "a", "p", -1, 5, 8, 1, "y"]


@pytest.mark.parametrize(
    ("proteins", "sequences", "expected"),
    [
        (["P2", "P1", "P1"], ["B", "A", "A"], ["P1", "A"]),
        (["P2", "P1"], ["B", "A"], ["P2", "B"]),
        (["", "", "P1"], ["", "", "A"], ["P1", "A"]),
        (["P1", "P1", "P2", "P2", "P2"], ["A", "A", "B", "C", "D"], ["P1", "A"]),
        (["P1", "", ""], ["Unknown", "Unknown", "A"], ["P1", "A"]),
        (["", ""], ["", "NA"], ["-", "NA"]),
    ],
)
def test_a_features_identity(proteins, sequences, expected):
    peaks = pd.DataFrame({"Proteins": [*proteins, "Z"], "Sequence": [*sequences, "Z"], "lot": "x"})
    labels = np.array([1] * len(proteins) + [-1])
    features = Study(peaks, {}).feature_table(labels, pd.DataFrame({"mz": [4, 5]}))
    assert features.fillna("-").to_numpy().tolist() == [[4, "-", "-"], [5, *expected]]


def test_real_evidence_equals_pandas(data_dir):
    path = data_dir / "peaks" / "maxquant_evidence.txt"
    peaks = read_peaks(path, other_columns=True)
    table = pd.read_csv(path, sep="\t").query("Reverse != '+'")
    assert peaks["Modified sequence"].tolist() == table["Modified sequence"].tolist()
    np.testing.assert_allclose(peaks["PEP"], table["PEP"], rtol=1e-12)
