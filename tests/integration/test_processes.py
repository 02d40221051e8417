"""What a new process meets: a cold or missing cache, absent extras, checked bounds."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import skda
from skda.preprocessing import SectionScaler, SpatialSmoother
from tests.integration.jobs import MAIN, jobs

ROOT = Path(__file__).parents[2]
FIT = """
import sys
from skda.metrics import clustering_error
from tests.integration.jobs import jobs
for name in sys.argv[2:]:
    estimator, X, truth = jobs()[name]
    X = X if name == "matcher" else X.astype(sys.argv[1])
    assert clustering_error(truth, estimator.fit_predict(X)) == 0
print("fitted by", sys.modules["skda"].__file__)
"""
COUNT_COMPILED = """
import numpy as np
from numba.core import event
from skda._kernels.distances import products_to_squares
X = np.eye(2, dtype="{dtype}")
with event.install_recorder("numba:compile") as recorder:
    products_to_squares(X.copy(), X, X, X[0], X[0])
print(len(recorder.buffer))
"""
WITHOUT_EXTRAS = """
import sys
from importlib.machinery import PathFinder
class CoreOnly(PathFinder):
    @classmethod
    def find_spec(cls, name, *args):
        extras = ("mpi4py", "pandas", "matplotlib", "pyarrow")
        return None if name in extras else super().find_spec(name, *args)
sys.meta_path[sys.meta_path.index(PathFinder)] = CoreOnly
"""


def start(*arguments, cwd=ROOT, launcher=(), **environment):
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    try:
        output, _ = process.communicate(timeout=800)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def test_four_processes_share_a_cold_cache(tmp_path):
    def fit(dtype):
        return start("-c", FIT, dtype, "patterns", NUMBA_CACHE_DIR=tmp_path)

    for dtypes in (["float32", "float64"] * 2, ["float32", "float64"]):
        assert all("fitted" in output_of(process) for process in [fit(dtype) for dtype in dtypes])
        assert list(tmp_path.rglob("*.nbc"))


def test_an_install_with_nowhere_to_cache(tmp_path):
    # Root may write to a read-only folder, but nobody can make a folder where a file is.
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skda.__file__).parent, tmp_path / "skda", ignore=ignore)
    for package in list((tmp_path / "skda" / "_kernels").rglob("__init__.py")):
        (blocked := package.with_name("__pycache__")).touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    process = start("-c", FIT, "float64", "patterns", cwd=tmp_path, PYTHONPATH=ROOT, **nowhere)
    assert f"fitted by {tmp_path}" in output_of(process)
    assert not list(tmp_path.rglob("*.nbc"))


def bound_by_permissions():
    """Return what to start a process with so that it cannot write to a read-only folder."""
    if os.name != "posix":
        pytest.skip("folders are made read-only by POSIX permissions")
    if os.geteuid() != 0:
        return []
    launcher = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    if not shutil.which("setpriv") or subprocess.run([*launcher, "true"]).returncode:
        pytest.skip("root can write anywhere, and setpriv cannot take that away here")
    return launcher


@pytest.mark.parametrize("cache_name", ["", "cache"], ids=["beside the package", "NUMBA_CACHE_DIR"])
def test_a_read_only_install_loads_its_cache(tmp_path, cache_name):
    launcher = bound_by_permissions()
    install = tmp_path / "install"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skda.__file__).parent, install / "skda", ignore=ignore)

    def fit(dtype, home):
        """Return how many functions the call had to compile."""
        code = COUNT_COMPILED.format(dtype=dtype)
        places = {"HOME": home, "XDG_CACHE_HOME": home}
        places["NUMBA_CACHE_DIR"] = cache_name and install / cache_name
        output = output_of(start("-c", code, cwd=install, launcher=launcher, **places))
        return int(output.split()[-1])

    assert fit("float64", home=install) > 0
    folders = [install, *(path for path in install.rglob("*") if path.is_dir())]
    try:
        for folder in folders:
            folder.chmod(0o555)
        assert fit("float64", home=install) == 0
        # What the install lacks is compiled once, and kept in the user's own cache.
        assert fit("float32", home=tmp_path) > 0
        assert fit("float32", home=tmp_path) == 0
    finally:
        for folder in folders:
            folder.chmod(0o755)


def test_importing_compiles_nothing_and_starts_no_mpi(tmp_path):
    code = "import sys; from skda import *; import skda.lcms; print('mpi4py' in sys.modules)"
    assert output_of(start("-c", code, NUMBA_CACHE_DIR=tmp_path)) == "False\n"
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_estimators_need_no_extra():
    assert "fitted" in output_of(start("-c", WITHOUT_EXTRAS + FIT, "float64", *MAIN))


def test_a_model_from_mpi_predicts_without_mpi4py_and_refits_name_the_extra(tmp_path):
    stored = []
    for estimator, X, _ in map(jobs().get, MAIN):
        stored.append((estimator.fit(X).set_params(backend="mpi"), X))
    # These two steps would otherwise need all ranks to transform.
    pixels = np.c_[np.random.default_rng(0).random((25, 3)), np.argwhere(np.ones((5, 5)))]
    in_sections = np.c_[pixels[:, :3], pixels[:, 3] > 2]
    steps = [
        (step.fit_transform(X), step.set_params(backend="mpi"), X)
        for step, X in (
            (SpatialSmoother(n_coords=2), pixels),
            (SectionScaler(n_coords=1), in_sections),
        )
    ]
    (tmp_path / "models").write_bytes(pickle.dumps((stored, steps)))
    code = """
import pickle
stored, steps = pickle.load(open(sys.argv[1], "rb"))
for result, step, X in steps:
    assert (step.transform(X) == result).all()
for model, X in stored:
    assert (model.predict(X) == model.labels_).all()
    try:
        model.fit(X)
    except ImportError as error:
        print(error)
"""
    output = output_of(start("-c", WITHOUT_EXTRAS + code, tmp_path / "models"))
    assert output.count('pip install ".[mpi]"') == len(MAIN)


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" in os.environ, reason="this whole run checks bounds")
def test_kernels_stay_in_bounds(tmp_path):
    # numba's cache does not tell checked code from unchecked, so this needs one of its own.
    folders = ["annealing", "lcms", "metrics", "preprocessing", "spectral", "spherical", "temporal"]
    options = ["-q", "-p", "no:cacheprovider", "-m", "hypothesis"]
    paths = [f"tests/{folder}" for folder in folders]
    process = start("-m", "pytest", *options, *paths, NUMBA_BOUNDSCHECK=1, NUMBA_CACHE_DIR=tmp_path)
    assert " passed" in output_of(process)
