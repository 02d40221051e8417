"""Agreement, speed, memory and traffic across MPI ranks. Run as a module, this is one rank."""

import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

from asv_bench.benchmarks.measure import best_time, memory_growth
from asv_bench.targets.annealing import PAPER
from asv_bench.targets.harness import Row, speedup, target
from skda import (
    DeterministicAnnealing,
    MemoryConstrainedSpectral,
    SphericalKMeans,
    TemporalPatternMiner,
)
from skda.datasets import (
    make_lcms_peaks,
    make_spiked_mixture,
    make_time_courses,
    make_touching_blobs,
)
from skda.lcms import PeakMatcher


def peak_table(n_peaks: int) -> np.ndarray:
    X, _, run = make_lcms_peaks(n_peaks, drift=20)
    return np.rec.fromarrays([*X.T, run], names="mz,rt,run")


def image(n_pixels: int) -> np.ndarray:
    return make_spiked_mixture(n_pixels, n_regions=12, noise=2)[0]


# An estimator, its data for a number of rows, and the usual number.
JOBS: dict[str, tuple[Any, Callable[[int], np.ndarray], int]] = {
    "annealing, peaks": (DeterministicAnnealing(**PAPER), lambda n: make_lcms_peaks(n)[0], 241_605),
    "annealing, sheet": (
        DeterministicAnnealing(scale=1, cutoff=2),
        lambda n: make_touching_blobs(round((n / 10) ** 0.5))[0],
        64_000,
    ),
    "annealing, k = 25": (
        DeterministicAnnealing(25),
        lambda n: np.concatenate(
            [make_touching_blobs(5, random_state=s)[0] for s in range(n // 250)]
        ),
        50_000,
    ),
    "PeakMatcher": (PeakMatcher(), peak_table, 241_605),
    "patterns": (TemporalPatternMiner(), lambda n: make_time_courses(n)[0], 80_000),
    "spherical": (SphericalKMeans(12, random_state=0), image, 20_000),
    "spectral, exact": (
        MemoryConstrainedSpectral(12, max_memory="256MB", random_state=0),
        image,
        20_000,
    ),
    "spectral, landmarks": (
        MemoryConstrainedSpectral(12, affinity="rbf", method="landmarks", random_state=0),
        image,
        20_000,
    ),
}


def run_module(module: str, n_ranks: int, *arguments: str) -> None:
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    command = [sys.executable, "-m", "mpi4py", "-m", module, *arguments]
    subprocess.run([mpiexec, "-n", str(n_ranks), *command], check=True, timeout=900)


def launch(name: str, X: np.ndarray, shares: list[float], repeats: int = 1) -> list[dict[str, Any]]:
    """Fit a job with one thread a rank, each rank holding its share of the rows."""
    ends = (np.cumsum(shares)[:-1] / sum(shares) * len(X)).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        for rank, rows in enumerate(np.split(X, ends)):
            np.save(Path(folder, f"{rank}.npy"), rows)
        run_module(__name__, len(shares), name, folder, str(repeats))
        return [pickle.loads(Path(folder, str(r)).read_bytes()) for r in range(len(shares))]


@target("mpi-agreement")
def agreement() -> Iterator[Row]:
    for name, (estimator, make, n_rows) in JOBS.items():
        alone = estimator.fit_predict(X := make(n_rows // 2))
        scores = [
            adjusted_rand_score(
                alone, np.concatenate([r["labels"] for r in launch(name, X, shares)])
            )
            for shares in ([1, 2], [3, 0, 1], [1, 4, 0, 2])
        ]
        least = 1 if name == "patterns" else 0.999
        yield Row(f"ARI with one process, worst of 2, 3 and 4 ranks: {name}", min(scores), least)


@target("mpi-scaling")
def scaling() -> Iterator[Row]:
    for name, n_rows in (("annealing, peaks", 2_416_050), ("spectral, exact", 163_863)):
        X = JOBS[name][1](n_rows)
        one, two, four = (launch(name, X, [1] * size, 3 if size < 4 else 1) for size in (1, 2, 4))
        slowest = max(rank["seconds"] for rank in two)
        yield speedup(f"2 ranks over 1: {name}", slowest, one[0]["seconds"], at_least=1.6)
        memory = [max(rank["megabytes"] for rank in ranks) for ranks in (one, two, four)]
        detail = "{:.0f}, {:.0f} and {:.0f} MB on 1, 2 and 4".format(*memory)
        yield Row(f"a rank's memory on 4 over 1: {name}", memory[2] / memory[0], None, 1, detail)


@target("mpi-traffic")
def traffic() -> Iterator[Row]:
    for name, (_, make, n_rows) in JOBS.items():
        for size in (n_rows // 4, n_rows):
            ranks = launch(name, make(size), [1] * 4)
            calls = ranks[0]["calls"]
            sent = sum((rank["sent"] for rank in ranks), Counter())
            detail = ", ".join(
                f"{kind} {calls[kind]} x, {sent[kind] / 4e3:.3g} kB" for kind in calls
            )
            yield Row(
                f"collectives on 4 ranks: {name}, {size:,} rows", calls.total(), detail=detail
            )


def count_traffic() -> tuple[Counter, Counter]:
    """Count this rank's collectives from here on, and the bytes that it hands to them."""
    from skda._backend.mpi import MPIBackend

    calls = Counter()
    sent = Counter()

    def counting(kind: str, method: Callable) -> Callable:
        def call(backend: MPIBackend, value: Any, *args: Any, **options: Any) -> Any:
            leaving = value
            if kind == "exchange":
                leaving = [parcel for rank, parcel in enumerate(value) if rank != backend.rank]
            calls[kind] += 1
            sent[kind] += (
                np.asarray(value).nbytes if kind == "reduce" else len(pickle.dumps(leaving))
            )
            return method(backend, value, *args, **options)

        return call

    for name in ("_reduce", "gather", "broadcast", "exchange"):
        setattr(MPIBackend, name, counting(name.strip("_"), getattr(MPIBackend, name)))
    return calls, sent


def one_rank(name: str, folder: str, repeats: str) -> None:
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    X = np.load(Path(folder, f"{rank}.npy"))
    estimator = JOBS[name][0]
    fit = partial(estimator.set_params(backend="mpi", n_jobs=1).fit, X)
    result = {"labels": fit().labels_}
    if int(repeats) > 1:
        result["seconds"], _ = best_time(fit, int(repeats))
    result["megabytes"] = memory_growth(fit) + X.nbytes / 1e6
    result["calls"], result["sent"] = count_traffic()
    fit()
    Path(folder, str(rank)).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    one_rank(*sys.argv[1:])
