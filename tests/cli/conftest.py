import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.figure import Figure

from skda.cli import main
from skda.datasets import make_spiked_mixture


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def record(self):
        return json.loads(Path("out/record.json").read_text())

    def refused(self, words):
        """Tell whether the command failed with one line that holds these words."""
        return self.status != 0 and not self.out and self.err.count("\n") == 1 and words in self.err


@pytest.fixture
def skda(tmp_path, monkeypatch, capsys, request):
    """Run a command line in an empty folder. Only tests that ask for `pictures` render them."""
    monkeypatch.chdir(tmp_path)
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.write_bytes(b"PNG"))

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def pictures():
    """Return the names of the true PNG files in the output folder."""
    return lambda: {p.stem for p in Path("out").iterdir() if p.read_bytes()[:4] == b"\x89PNG"}


@pytest.fixture
def courses(tmp_path):
    (tmp_path / "t.csv").write_text("id,2min,5min\na,1,2\nb,-1,-2\nc,3,4\n")
    return tmp_path / "t.csv"


@pytest.fixture
def image(tmp_path):
    X, truth, coords = make_spiked_mixture(900, n_bins=60, n_regions=3, noise=0.3)
    arrays = {"X": np.abs(X), "coords": coords, "mz": np.linspace(400, 900, 60)}
    np.savez(tmp_path / "i.npz", **arrays)
    return arrays | {"truth": truth}
