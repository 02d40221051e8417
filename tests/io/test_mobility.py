import numpy as np
import pytest

from skda.io import read_peaks
from tests.io.files import FEATURE_XML


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        ("Ion mobility index,1/K0 length,CCS,Calibrated 1/K0,1/K0", "1/K0"),
        ("iIM,Predicted.IM,IM", "IM"),
        ("Ion Mobility Start,Ion Mobility", "Ion Mobility"),
        ("EG.IonMobility,FG.ApexIonMobility", "FG.ApexIonMobility"),
        ("row CCS,row ion mobility unit,row ion mobility", "row ion mobility"),
        ("Average CCS,Average mobility", "Average mobility"),
        ("CCS (Å²),Drift time (ms)", "Drift time (ms)"),
        ("Reference CCS,CCS (angstrom^2)", "CCS (angstrom^2)"),
        ("1/K0 [V·s/cm²]", "1/K0 [V·s/cm²]"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_best_name_is_taken(save, names, taken):
    values = ",".join("0.9" if name == taken else "7" for name in names.split(","))
    peaks = read_peaks(save(f"{names},mz,rt,id\n{values},400,900,a\n"))
    assert (peaks.columns[-1], peaks.iloc[0, -1]) == ("mobility", 0.9)
    assert any(f"mobility from {taken!r}" in note for note in peaks.attrs["notes"])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, 1) for name in ("1/K0 length", "Ion mobility index", "mobility_library", "FAIMS")),
        *((name, 1) for name in ("CCS (predicted)", "Ion mobility [library]", "IM.Start")),
        *(("IM", value) for value in (0, "", "NaN", -1, 1e-6, "inf")),
    ],
)
@pytest.mark.filterwarnings("error")
def test_look_alikes_and_placeholders_are_not(save, name, value):
    assert list(read_peaks(save(f"mz,rt,{name}\n400,900,{value}\n"))) == ["mz", "rt", "run"]


def test_an_empty_column_yields_to_the_next_and_gaps_are_nan(save):
    a = save("mz;rt;mobility;CCS\n400,5;900;0;301,125\n400;900;;0\n", "a.csv")
    peaks = read_peaks([a, save("mz,rt\n400,900\n")], other_columns=True)
    np.testing.assert_array_equal(peaks["mobility"], [301.125, np.nan, np.nan])
    assert list(peaks)[3:] == ["mobility", "mobility_input", "CCS"]


def test_text_is_an_error_only_in_a_column_that_was_named(save):
    path = save("mz,rt,IM\n400,900,yes\n")
    with pytest.warns(UserWarning, match="'IM' is not all numbers"):
        assert "mobility" not in read_peaks(path)
    with pytest.raises(ValueError, match="line 2, column 'IM': 'yes' is not a number"):
        read_peaks(path, columns={"mobility": "IM"})


def test_it_can_be_named_or_ignored(save):
    path = save("mz,rt,IM,DT,none\n400,900,1,25,0\n")
    assert read_peaks(path, columns={"mobility": "dt"})["mobility"].tolist() == [25]
    assert "mobility" not in read_peaks(path, columns={"mobility": None})
    with pytest.warns(UserWarning, match="'none' has no value above 0"):
        assert "mobility" not in read_peaks(path, columns={"mobility": "none"})
    with pytest.raises(ValueError, match="columns= names 'absent'"):
        read_peaks(path, columns={"mobility": "absent"})


def test_different_quantities_are_not_mixed(save):
    paths = [save("mz,rt,IM\n400,900,0.9\n", "a.csv"), save("mz,rt,CCS\n400,900,350\n", "b.csv")]
    with pytest.warns(UserWarning, match=r"a\.csv: mobility is near 0\.9 here but 350"):
        assert "mobility" not in read_peaks(paths)


@pytest.mark.parametrize(
    ("name", "value"), [("IM_median", "0.9"), ("masstrace_centroid_im", "[0.9, 0.8]")]
)
def test_feature_xml(save, name, value):
    parameter = '<UserParam name="{}" value="{}"/>'.format
    own = parameter("IM_min", 0.5) + parameter(name, value)
    text = FEATURE_XML.replace(
        "</feature></subordinate>", f"{parameter(name, 2)}</feature></subordinate>"
    )
    path = save(text.replace("<subordinate>", own + "<subordinate>"))
    np.testing.assert_array_equal(read_peaks(path)["mobility"], [0.9, np.nan])
    assert read_peaks(path, columns={"mobility": "IM_min"})["mobility"][0] == 0.5
    assert "mobility" not in read_peaks(path, columns={"mobility": None})
