"""The range and the steps in which a table's values were recorded."""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.rounding import decimal_step, grid_step
from skda._core.typing import Floats
from skda._kernels.lcms.curves import TIME_POINTS
from skda.lcms._alignment import time_grids
from skda.lcms._sample import CalibrationUnits, PeakSample
from skda.lcms._table import PeakTable

# A gradient is taken to have between so many scans.
_FEWEST_SCANS = 300
_MOST_SCANS = 50_000
# So few distinct times could be evenly spaced by chance.
_FEWEST_TIMES = 31
# Floors on standard deviations, so that equal values never imply that there is no error.
_LEAST_PPM = 0.03  # finer than any instrument
_LEAST_DA = 1e-5  # the same at about m/z 300
_LEAST_RT = 6e-5  # of the gradient: 0.2 s in an hour
_LEAST_MOBILITY = 1e-3  # of the spread of all mobilities
_ROUNDING = 1 / 3  # of a step of rounding: about the deviation of the error that it makes
_MZ_ROUNDING = 1 / 8  # lower, or neighbouring whole masses would run together
# The gradient is found by zooming in on a histogram of the times.
_HISTOGRAM_BINS = 64
_STRAY_SHARE = 0.002  # of the peaks at each end, which may lie outside it
_FILLED_BINS = 24  # zooming stops once the rest span this many


class RecordedSteps(NamedTuple):
    """What the rounding of a table's values implies."""

    mz_step: float  # or 0
    floor: Floats  # the least variance on each axis, in the units of calibration
    floor_in_da: float  # the same for m/z where that axis is in ppm, and otherwise 0


def measure_steps(
    peaks: PeakTable, sample: PeakSample, units: CalibrationUnits, grid: Floats, backend: Backend
) -> RecordedSteps:
    """Return the steps in which the peaks were recorded. `grid` spans the gradient."""
    mz_step = _decimal_step(peaks.mz, backend)
    rounding_in_da = _MZ_ROUNDING * mz_step
    least_mz = max(_LEAST_DA, rounding_in_da) if units.in_da else _LEAST_PPM

    rt_step = max(_decimal_step(peaks.rt, backend), scan_interval(peaks.rt, backend))
    # One run in another unit must not pass for a long gradient.
    run_lengths = np.ptp(time_grids(sample, backend)[sample.sizes > 0], axis=1)
    length = min(np.median(run_lengths), grid[-1] - grid[0])
    least_rt = max(_LEAST_RT * length, _ROUNDING * rt_step)

    least_mobility = _LEAST_MOBILITY
    if peaks.mobility is not None and units.has_mobility:
        step = _decimal_step(np.nan_to_num(peaks.mobility), backend)
        least_mobility = max(least_mobility, _ROUNDING * step / units.mobility_spread)

    floor = np.square([least_mz, least_rt, least_mobility])
    return RecordedSteps(mz_step, floor, 0.0 if units.in_da else rounding_in_da**2)


def gradient_grid(rt: Floats, backend: Backend) -> Floats:
    """Span the gradient, leaving out a few stray times that lie far beyond it."""
    low = backend.min(rt.min(initial=np.inf))
    high = backend.max(rt.max(initial=-np.inf))
    while high > low:
        span = (low, max(high, low + 1e-9 * abs(low) + 1e-9))
        counts = backend.sum(np.histogram(rt, _HISTOGRAM_BINS, span)[0])
        shares = np.array([_STRAY_SHARE, 1 - _STRAY_SHARE])
        first, last = np.searchsorted(np.cumsum(counts), shares * counts.sum())
        if last - first >= _FILLED_BINS or high - low < 1e-6 * max(abs(low), 1):
            break
        length = high - low
        high = low + length * (last + 1) / _HISTOGRAM_BINS
        low = low + length * first / _HISTOGRAM_BINS
    return np.linspace(low, max(high, low + 1e-6 * max(abs(low), 1)), TIME_POINTS)


def _decimal_step(values: Floats, backend: Backend) -> float:
    """Return the last decimal place that the values of all ranks have, or 0."""
    return float(backend.min(decimal_step(values)))


def scan_interval(rt: Floats, backend: Backend) -> float:
    """Return the spacing of the scans if all times lie on one regular series of them, or 0."""
    times = np.unique(rt[: 4 * _MOST_SCANS])
    if len(times) <= _MOST_SCANS:
        times = np.unique(rt)
    if backend.max(len(times)) > _MOST_SCANS:
        return 0.0
    times = np.unique(np.concatenate(backend.gather(times)))
    if not _FEWEST_TIMES < len(times) <= _MOST_SCANS:
        return 0.0
    step = grid_step(times)
    return step if times[-1] - times[0] > _FEWEST_SCANS * step else 0.0
