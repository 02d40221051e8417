"""Run a test module's function on real MPI ranks, and bring back what each rank returns."""

import importlib
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@contextmanager
def start_ranks(n_ranks, *arguments, cwd=ROOT, options=(), within=()):
    """Yield an mpiexec that runs Python on some ranks, and end it if the block fails.

    `options` are mpiexec's, and `within` is a command that starts it.
    """
    if sys.platform == "win32":
        pytest.skip("there is no mpich wheel for Windows")
    launcher = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    words = [*within, launcher, *options, "-n", n_ranks, sys.executable, *arguments]
    process = subprocess.Popen(
        list(map(str, words)),
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)},  # a script then imports this checkout too
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    except BaseException:
        # A rank that hangs in MPI hears no gentler signal. mpiexec's helpers then kill the ranks.
        process.kill()
        process.wait()
        raise


def mpiexec(n_ranks, *arguments, timeout=400):
    """Run Python on some ranks, with a time limit, and return what they print."""
    with start_ranks(n_ranks, "-m", "mpi4py", *arguments) as process:
        output, _ = process.communicate(timeout=timeout)
    assert process.returncode == 0, output
    return output


def run_on_ranks(function, n_ranks, *args):
    """Call `function(comm, *args)` on each rank. A launch takes seconds, so make it count."""
    with tempfile.TemporaryDirectory() as folder:
        job = (function.__module__, function.__name__, args)
        Path(folder, "job").write_bytes(pickle.dumps(job))
        mpiexec(n_ranks, "-m", __name__, folder)
        return [pickle.loads(Path(folder, str(r)).read_bytes()) for r in range(n_ranks)]


def share(n_rows, rank, n_ranks):
    """Return a rank's rows: scattered and uneven, and none for rank 1 of three or more."""
    odds = np.arange(1.0, n_ranks + 1)
    if n_ranks > 2:
        odds[1] = 0
    owner = np.random.default_rng(0).choice(n_ranks, n_rows, p=odds / odds.sum())
    return np.flatnonzero(owner == rank)


def reassemble(parts):
    """Put the ranks' results for their `share` back in row order."""
    joined = np.concatenate(parts)
    rows = [share(len(joined), rank, len(parts)) for rank in range(len(parts))]
    return joined[np.argsort(np.concatenate(rows))]


def error_of(call, *args, **kwargs):
    """Return the type and text of what a call raises, or None."""
    try:
        call(*args, **kwargs)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


if __name__ == "__main__":
    from mpi4py import MPI

    module, name, args = pickle.loads(Path(sys.argv[1], "job").read_bytes())
    result = getattr(importlib.import_module(module), name)(MPI.COMM_WORLD, *args)
    Path(sys.argv[1], str(MPI.COMM_WORLD.rank)).write_bytes(pickle.dumps(result))
