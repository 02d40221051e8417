"""Images that a release pickled still open. Run as a module, this stores new ones."""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import skda.io
from tests.io.files import write_imzml

FOLDER = Path(__file__).parent
X = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
MZ = [100.0, 200.0]
COORDS = [[1, 1], [2, 1], [3, 1]]


def write_files(folder):
    np.savez(folder / "matrix.npz", X=X, coords=COORDS, mz=MZ)
    return write_imzml(folder / "raw.imzML", [(MZ, row) for row in X]), folder / "matrix.npz"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Load what a release stored, beside the files that it had open."""
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    return lambda release: pickle.loads((FOLDER / release / "images.pkl").read_bytes())


@pytest.mark.parametrize("release", ["dd87a45", "d982881"])
def test_an_image_is_whole(stored, release):
    image = stored(release)["image"]
    np.testing.assert_array_equal(image.X, X)
    assert (image.mz.tolist(), image.coords.tolist()) == (MZ, COORDS)
    assert image.pixel_size is None
    assert image.sections is None


def test_an_open_imzml_reads_its_spectra(stored):
    spectra = stored("d982881")["imzml"]
    np.testing.assert_array_equal(list(spectra[1:]), [(MZ, row) for row in X[1:]])
    assert spectra.coords.tolist() == COORDS


def test_a_study_reads_its_sections(stored):
    study = stored("d982881")["study"]
    np.testing.assert_array_equal(study[:], [(MZ, row) for row in X] * 2)
    image = study.to_image()
    np.testing.assert_array_equal(image.X, [*X, *X])
    assert image.sections.tolist() == ["raw"] * 3 + ["matrix"] * 3


class WithoutFolders(pickle.Pickler):
    def reducer_override(self, value):
        return (Path, (value.name,)) if isinstance(value, Path) else NotImplemented


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, open(sys.argv[1], "xb") as stream:
        raw, matrix = write_files(Path(folder))
        images = {"image": skda.io.read_imzml(raw)}
        if hasattr(skda.io, "open_images"):
            images["imzml"] = skda.io.open_imzml(raw)
            images["study"] = skda.io.open_images([raw, matrix])
        WithoutFolders(stream).dump(images)
