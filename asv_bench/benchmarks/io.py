"""Time and memory of the file readers, on generated files of two sizes."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from skda.io import read_imzml, read_peaks, read_time_courses

_UUID = "0123456789abcdef0123456789abcdef"


def write_evidence(path: Path, n_rows: int) -> None:
    """Write a table shaped like MaxQuant's evidence.txt: 60 columns, 430 bytes a row."""
    rng = np.random.default_rng(0)
    names = ["Sequence", "Raw file", "Charge", "m/z", "Mass error [ppm]", "Retention time"]
    names += ["Intensity", "Reverse", "id", *(f"Other {i}" for i in range(51))]
    others = "\t".join(["sp|P55060|XPO2_HUMAN"] * 3 + ["12.624", "", "0.00019363", "30"] * 12)
    numbers = rng.uniform([300, -3, 5, 1e5], [1500, 3, 120, 1e9], (n_rows, 4)).tolist()
    with path.open("w") as stream:
        stream.write("\t".join(names) + "\n")
        for i, (mz, error, rt, intensity) in enumerate(numbers):
            peak = f"{2 + i % 3}\t{mz:.6f}\t{error:.5f}\t{rt:.3f}\t{intensity:.0f}"
            stream.write(f"AIQGGTSHHLGQNFSK\tHeLa_QE_run_{i % 40}\t{peak}\t\t{i}\t{others}\n")


def _terms(*pairs: tuple[str, str, object]) -> str:
    return "".join(
        f'        <cvParam cvRef="{term.split(":")[0]}" accession="{term}" name="{name}" '
        f'value="{value}"/>\n'
        for term, name, value in pairs
    )


def _array(group: str, offset: int, length: int) -> str:
    place = _terms(
        ("IMS:1000103", "external array length", length),
        ("IMS:1000102", "external offset", offset),
        ("IMS:1000104", "external encoded length", 4 * length),
    )
    reference = f'<referenceableParamGroupRef ref="{group}"/>'
    return f'<binaryDataArray encodedLength="0">{reference}\n{place}<binary/></binaryDataArray>\n'


def write_image(path: Path, n_pixels: int, n_points: int, *, processed: bool = False) -> None:
    """Write a float32 imzML image. A processed one has its m/z values jittered by 2 ppm."""
    rng = np.random.default_rng(0)
    axis = np.geomspace(200, 1200, n_points)
    kinds = {"mz": ("MS:1000514", "m/z array", ""), "counts": ("MS:1000515", "intensity array", "")}
    plain = [("MS:1000521", "32-bit float", ""), ("MS:1000576", "no compression", "")]
    with path.open("w") as xml, path.with_suffix(".ibd").open("wb") as ibd:
        xml.write('<mzML xmlns="http://psi.hupo.org/ms/mzml"><fileDescription><fileContent>')
        xml.write(_terms(("IMS:1000080", "universally unique identifier", _UUID)))
        xml.write("</fileContent></fileDescription><referenceableParamGroupList>")
        for group, kind in kinds.items():
            terms = _terms(kind, *plain)
            xml.write(f'<referenceableParamGroup id="{group}">{terms}</referenceableParamGroup>')
        xml.write("</referenceableParamGroupList><scanSettingsList/><instrumentConfigurationList/>")
        xml.write(f'<run><spectrumList count="{n_pixels}">\n')
        ibd.write(bytes.fromhex(_UUID))
        for i in range(n_pixels):
            if processed or not i:
                mz = _array("mz", ibd.tell(), n_points)
                ibd.write(rng.normal(axis, 2e-6 * axis).astype("<f4").tobytes())
            counts = _array("counts", ibd.tell(), n_points)
            ibd.write(rng.random(n_points, np.float32).tobytes())
            y, x = divmod(i, 400)
            at = _terms(("IMS:1000050", "position x", x + 1), ("IMS:1000051", "position y", y + 1))
            xml.write(
                f'<spectrum id="Scan={i}" index="{i}">\n<scanList><scan>\n{at}</scan></scanList>\n'
                f"<binaryDataArrayList>\n{mz}{counts}</binaryDataArrayList></spectrum>\n"
            )
        xml.write("</spectrumList></run></mzML>\n")


class Readers:
    """100,000 peaks, 16,000 pixels and 8,000 series, and ten times as many."""

    params: ClassVar = [1, 10]
    param_names: ClassVar = ["scale"]
    timeout = 300

    def setup_cache(self) -> None:
        header = ",".join(f"{time} min" for time in range(20))
        for scale in self.params:
            write_evidence(Path(f"evidence{scale}.txt"), 100_000 * scale)
            write_image(Path(f"continuous{scale}.imzML"), 16_000 * scale, 879)
            write_image(Path(f"processed{scale}.imzML"), 16_000 * scale, 200, processed=True)
            values = np.random.default_rng(0).normal(size=(8_000 * scale, 20))
            np.savetxt(f"courses{scale}.csv", values, "%.6f", ",", header=header, comments="")

    def time_evidence(self, scale: int) -> None:
        read_peaks(f"evidence{scale}.txt")

    def peakmem_evidence(self, scale: int) -> None:
        read_peaks(f"evidence{scale}.txt")

    def time_time_courses(self, scale: int) -> None:
        read_time_courses(f"courses{scale}.csv")

    def time_continuous_imzml(self, scale: int) -> None:
        read_imzml(f"continuous{scale}.imzML")

    def peakmem_continuous_imzml(self, scale: int) -> None:
        read_imzml(f"continuous{scale}.imzML")

    def time_processed_imzml(self, scale: int) -> None:
        read_imzml(f"processed{scale}.imzML", ppm=20)
