"""Each rank's own CPU time, which shows the work that all of them repeat. As a module, one rank.

With more ranks than cores, wall time says nothing, and a rank that waits for another burns CPU. So
the time inside the backend's collectives is left out. What they carry is counted instead.

Ranks that share cores also evict each other's caches, and so take more CPU for the same work. When
they run in turn, each works on an idle machine, as one rank does.
"""

import fcntl
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asv_bench.benchmarks.measure import resident_megabytes
from asv_bench.targets.harness import Row, target
from asv_bench.targets.lcms import cohort
from asv_bench.targets.ranks import JOBS, count_traffic, run_module
from skda.datasets import make_centroided, make_lcms_peaks
from skda.imaging import IonExtractor
from skda.lcms import PeakMatcher

REPEATS = 2
# An estimator, its data, a small warm-up that loads its kernels, and the target for 8 ranks.
WORK: dict[str, tuple[Any, Callable[[], Any], Callable[[], Any], float | None]] = {
    "matcher": (PeakMatcher(), lambda: cohort(1000), lambda: cohort(16), 5),
    "ions": (
        IonExtractor(),
        lambda: make_centroided(160_000).spectra,
        lambda: make_centroided(400).spectra,
        5,
    ),
    "annealing": (
        JOBS["annealing, peaks"][0],
        lambda: make_lcms_peaks(2_416_050)[0],
        lambda: make_lcms_peaks(20_000)[0],
        None,
    ),
}


class Usage(NamedTuple):
    """What one rank spent on a fit."""

    seconds: float
    megabytes: float  # the peak of its process
    n_calls: float  # collectives
    reduced: float  # in MB, as are the next two
    gathered: float
    exchanged: float


def worst_usage(name: str, X: Any, n_ranks: int, order: str = "at once") -> Usage:
    """Fit on so many ranks with equal shares, and return the most that any spent of each thing."""
    ends = np.linspace(0, len(X), n_ranks + 1).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(rank)) for rank in range(n_ranks)]
        for path, start, end in zip(paths, ends, ends[1:], strict=False):
            path.write_bytes(pickle.dumps(X[start:end]))
        run_module(__name__, n_ranks, name, folder, order)
        return Usage(*np.max([pickle.loads(path.read_bytes()) for path in paths], axis=0))


def register(name: str) -> None:
    @target(f"mpi-own-time-{name}")
    def measure() -> Iterator[Row]:
        _, make, _, least = WORK[name]
        on_ranks = partial(worst_usage, name, make())
        one = on_ranks(1)
        eight = on_ranks(8)
        in_turn = on_ranks(8, "in turn")
        detail = f"{eight.seconds:.3g} s against {one.seconds:.3g} s"
        ratio = one.seconds / eight.seconds
        yield Row("one rank's CPU over the slowest of 8", ratio, least, detail=detail)
        ratio = one.seconds / in_turn.seconds
        yield Row("the same, with the ranks in turn", ratio, detail=f"{in_turn.seconds:.3g} s")
        # The slowest of 8 takes the repeated work, and an eighth of the rest.
        yield Row("share of the work that every rank repeats", (8 / ratio - 1) / 7)

        detail = f"{eight.megabytes:.0f} MB against {one.megabytes:.0f} MB"
        yield Row(
            "the largest of 8 processes over one", eight.megabytes / one.megabytes, detail=detail
        )
        detail = "{:.3g} MB reduced, {:.3g} gathered or broadcast, {:.3g} exchanged".format(
            *eight[3:]
        )
        yield Row("collectives on 8 ranks", eight.n_calls, detail=detail)


for work in WORK:
    register(work)


class OwnClock:
    """The process's CPU time, which stands still inside the backend's collectives.

    With a `turn`, a descriptor, the rank holds a lock on that for as long as its clock runs.
    """

    def __init__(self, turn: int | None) -> None:
        from skda._backend.mpi import MPIBackend

        self.turn = turn
        self.left_out = 0.0
        self.is_inside = False
        for name in ("_reduce", "gather", "broadcast", "exchange", "roll_call"):
            setattr(MPIBackend, name, self._stopped_in(getattr(MPIBackend, name)))

    def __call__(self) -> float:
        return time.process_time() - self.left_out

    def lock(self, operation: int) -> None:
        if self.turn is not None:
            fcntl.flock(self.turn, operation)

    def _stopped_in(self, method: Callable) -> Callable:
        def call(*args: Any, **options: Any) -> Any:
            if self.is_inside:
                return method(*args, **options)
            self.is_inside = True
            start = time.process_time()
            self.lock(fcntl.LOCK_UN)
            result = method(*args, **options)
            self.lock(fcntl.LOCK_EX)
            self.left_out += time.process_time() - start
            self.is_inside = False
            return result

        return call


def one_rank(name: str, folder: str, order: str) -> None:
    from mpi4py import MPI

    estimator, _, make_small, _ = WORK[name]
    estimator.set_params(n_jobs=1).fit(make_small())
    path = Path(folder, str(MPI.COMM_WORLD.rank))
    with path.open("rb") as stream:
        X = pickle.load(stream)
    calls, sent = count_traffic()
    clock = OwnClock(os.open(folder, os.O_RDONLY) if order == "in turn" else None)
    MPI.COMM_WORLD.Barrier()
    seconds = []
    megabytes = []
    for _ in range(REPEATS):
        start = clock()
        estimator.set_params(backend="mpi").fit(X)
        seconds.append(clock() - start)
        clock.lock(fcntl.LOCK_UN)
        megabytes.append(resident_megabytes("VmHWM"))
    traffic = [sent["reduce"], sent["gather"] + sent["broadcast"], sent["exchange"]]
    # A later fit starts with the earlier model in memory.
    usage = [min(seconds), megabytes[0], calls.total() / REPEATS]
    path.write_bytes(pickle.dumps([*usage, *(size / REPEATS / 1e6 for size in traffic)]))


if __name__ == "__main__":
    one_rank(*sys.argv[1:])
