import gzip
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyopenms as oms

EXAMPLE = Path(__file__).parents[2] / "examples" / "match_mzml.py"


def test_profile_spectra_are_centroided_first(tmp_path):
    run, mz = oms.MSExperiment(), np.arange(299.95, 300.05, 0.001)
    for time in range(40):
        spectrum = oms.MSSpectrum()
        spectrum.setRT(float(time))
        spectrum.setType(oms.SpectrumSettings.SpectrumType.PROFILE)
        distance = ((mz - 300.0003) / 0.003) ** 2 + ((time - 20) / 3) ** 2
        spectrum.set_peaks((mz, 1e7 * np.exp(-distance / 2)))
        run.addSpectrum(spectrum)
    oms.MzMLFile().store(str(tmp_path / "p.mzML"), run)
    (found,) = runpy.run_path(str(EXAMPLE))["find_features"](tmp_path / "p.mzML", 10.0, 1e3, 5.0)
    np.testing.assert_allclose([found.getMZ(), found.getRT()], [300.0003, 20], atol=2e-4)


def test_from_spectra_to_the_table(skda, tmp_path, monkeypatch):
    example = runpy.run_path(str(EXAMPLE))
    first, second, third = example["write_generated_runs"](tmp_path)
    Path("sample1.mzML.gz").write_bytes(gzip.compress(second.read_bytes()))
    spectra = oms.MSExperiment()
    oms.MzMLFile().load(str(third), spectra)
    oms.MzXMLFile().store("sample2.mzXML", spectra)
    files = [first.name, "sample1.mzML.gz", "sample2.mzXML"]
    assert all(skda("match -o out", name).refused(EXAMPLE.name) for name in files)

    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), *files, "-o", "out"])
    example["main"]()
    table = pd.read_csv("out/gnps.csv")
    np.testing.assert_allclose(table["row m/z"].sort_values(), np.linspace(150, 740, 60), rtol=3e-6)
    areas = table[[f"sample{number} Peak area" for number in range(3)]].to_numpy()
    np.testing.assert_allclose(areas / areas[:, :1], [[1, 0.5, 0.25]] * 60, rtol=0.05)
