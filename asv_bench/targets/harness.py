"""Register a target, time it and report it."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    """One measured figure and the bounds it should keep."""

    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def holds(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


Measure = Callable[[], Iterator[Row]]
TARGETS: dict[str, Measure] = {}


class MissingData(Exception):
    """The target is stated on real data, and none is at hand."""


def target(name: str) -> Callable[[Measure], Measure]:
    """Register a generator of rows under a target's id."""

    def register(measure: Measure) -> Measure:
        TARGETS[name] = measure
        return measure

    return register


def data_path(relative: str) -> Path:
    """Return a file under the folder of real data."""
    if not os.environ.get("SKDA_TEST_DATA"):
        raise MissingData("SKDA_TEST_DATA is unset")
    return Path(os.environ["SKDA_TEST_DATA"], relative)


def best_time(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the shortest of several runs, which leaves compiling out, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def speedup(what: str, ours: float, theirs: float, at_least: float | None = 1.0) -> Row:
    """Return the row for a peer's seconds over ours."""
    return Row(what, theirs / ours, at_least, detail=f"{ours:.3g} s against {theirs:.3g} s")


def resident_megabytes(field: str = "VmRSS") -> float:
    """Return the process's resident memory now, or its peak for "VmHWM" (Linux)."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def memory_growth(call: Callable[[], Any]) -> float:
    """Return how many MB resident memory rose, at its peak, during a call (Linux, glibc)."""
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_megabytes()
    call()
    return resident_megabytes("VmHWM") - before
