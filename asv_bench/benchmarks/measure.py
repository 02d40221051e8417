"""Measure time and memory. asv imports this folder on its own, so its imports are relative."""

import ctypes
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def best_time(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the shortest of several runs, which leaves compiling out, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def growth(fit: Callable[[Any], Any], large: Any, small: Any = None) -> float:
    """Return the time of a fit over that of one on a tenth as much: by default, the first rows."""
    small = large[: len(large) // 10] if small is None else small
    return best_time(lambda: fit(large))[0] / best_time(lambda: fit(small))[0]


def resident_megabytes(field: str = "VmRSS") -> float:
    """Return the process's resident memory now, or its peak for "VmHWM" (Linux)."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def memory_growth(call: Callable[[], Any]) -> float:
    """Return how many MB resident memory rose, at its peak, during a call (Linux, glibc)."""
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_megabytes()
    call()
    return resident_megabytes("VmHWM") - before
