"""Correct peaks for their runs' drift and offset, and settle the tolerances."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend, row_blocks
from skda._typing import Array
from skda.annealing._slabs import hash_rows
from skda.annealing._widths import Widths
from skda.lcms._calibration import Calibration, calibrate
from skda.lcms._curves import drift_at
from skda.lcms._pairs import BLOCK_PEAKS, link_runs, take_sample
from skda.lcms._resolution import decimal_step, gradient_grid, scan_interval
from skda.lcms._table import Peaks

_FALLBACK_PPM, _FALLBACK_RT = 10.0, 30.0
# Least standard deviations: in ppm or Da, and as a part of the gradient.
_LEAST_PPM, _LEAST_DA, _LEAST_RT = 0.03, 1e-5, 3e-5
_MOCK_RUNS = 8


class Tolerances(NamedTuple):
    """Three standard deviations, or None where one is still to be estimated."""

    mz: float | None
    rt: float | None
    in_da: bool

    def widths(self) -> Widths:
        assert self.mz is not None
        assert self.rt is not None
        if self.in_da:
            return Widths(np.array([self.mz, self.rt]), np.zeros(2))
        return Widths(np.array([0.0, self.rt]), np.array([self.mz * 1e-6, 0.0]))

    def to_units(self, mz: Array, rt: Array) -> Array:
        """Return coordinates in which m/z differences are in this tolerance's unit."""
        return np.column_stack([mz if self.in_da else np.log(mz) * 1e6, rt])


class Correction(NamedTuple):
    grid: Array  # retention times
    drift: Array  # (runs, grid): subtract it from a run's retention times
    offset: Array  # a run's m/z error, in ppm or Da

    def apply(self, peaks: Peaks, in_da: bool, backend: Backend) -> Array:
        """Return the peaks' corrected m/z and retention time."""
        corrected, factor = np.empty((len(peaks.mz), 2)), np.exp(-1e-6 * self.offset)

        def on_block(rows: slice) -> None:
            mz, rt, run = peaks.mz[rows], peaks.rt[rows], peaks.run[rows]
            corrected[rows, 0] = mz - self.offset[run] if in_da else mz * factor[run]
            corrected[rows, 1] = rt - drift_at(self.grid, self.drift, run, rt)

        backend.map(on_block, row_blocks(len(corrected), BLOCK_PEAKS))
        return corrected


def correct(
    peaks: Peaks, asked: Tolerances, align: bool, backend: Backend
) -> tuple[Correction, Tolerances]:
    """Align the runs with one another, and estimate the tolerances that were not given."""
    n_runs, grid = len(peaks.runs or [None]), gradient_grid(peaks.rt, backend)
    correction = Correction(grid, np.zeros((n_runs, len(grid))), np.zeros(n_runs))
    align = align and n_runs > 1
    if not align and asked.mz and asked.rt:
        return correction, asked
    X, run = asked.to_units(peaks.mz, peaks.rt), peaks.run
    if peaks.runs is None:  # any division of the peaks will do to pair them up
        run, n_runs = (hash_rows(X) >> np.uint64(32)).astype(np.int64) % _MOCK_RUNS, _MOCK_RUNS
    sample = take_sample(peaks.mz, X, peaks.charge, run, n_runs, backend)
    least = _least_deviation(peaks, asked, grid, backend)
    links, movable = link_runs(sample, backend), np.full(n_runs, align)
    # If the variances shrank further where a curve fits, its other parts would fall out of reach.
    given = np.array([asked.mz or 0, asked.rt or 0]) / 10
    floor = np.maximum(np.maximum(least, given), [0, 3 * _LEAST_RT * (grid[-1] - grid[0])])
    found = calibrate(sample, links, movable, grid, asked.mz or _FALLBACK_PPM, floor, backend)
    if align:
        _warn_unaligned(peaks, found, backend)
        correction = Correction(grid, found.drift, found.offset)

    if found.deviation is not None:
        mz, rt = 3 * np.maximum(found.deviation, least)
    else:
        mz, rt = _FALLBACK_PPM, _FALLBACK_RT
        guesses = [f"mz_ppm={mz:g}"] * (not asked.mz) + [f"rt_tolerance={rt:g}"] * (not asked.rt)
        if guesses:
            warnings.warn(
                "Too few peaks recur across runs to estimate tolerances. Using "
                f"{' and '.join(guesses)}; set your own if you know them.",
                stacklevel=3,
            )
    return correction, Tolerances(float(asked.mz or mz), float(asked.rt or rt), asked.in_da)


def correct_to_features(
    peaks: Peaks, centres: Array, charge: Array, tolerances: Tolerances, backend: Backend
) -> tuple[Correction, Calibration]:
    """Align each run to fixed features, which stand in as one more run."""
    n_runs, grid = len(peaks.runs or [None]), gradient_grid(np.r_[peaks.rt, centres[:, 1]], backend)
    mz, rt = np.r_[peaks.mz, centres[:, 0]], np.r_[peaks.rt, centres[:, 1]]
    run = np.r_[peaks.run, np.full(len(centres), n_runs)]
    X = tolerances.to_units(mz, rt)
    sample = take_sample(mz, X, np.r_[peaks.charge, charge], run, n_runs + 1, backend)
    links = np.column_stack([np.arange(n_runs), np.full(n_runs, n_runs)])
    movable = np.arange(n_runs + 1) < n_runs
    least = np.array([tolerances.mz, tolerances.rt]) / 10
    found = calibrate(sample, links, movable, grid, 10 * least[0], least, backend)
    return Correction(grid, found.drift[:-1], found.offset[:-1]), found


def _least_deviation(peaks: Peaks, asked: Tolerances, grid: Array, backend: Backend) -> Array:
    """Return the error that rounding alone would give, so that equal values do not imply none."""
    mz_step = decimal_step(peaks.mz, backend)
    rt_step = max(decimal_step(peaks.rt, backend), scan_interval(peaks.rt, backend))
    if not asked.in_da:
        mz_step *= 1e6 / max(backend.sum(peaks.mz.sum()) / backend.sum(len(peaks.mz)), 1.0)
    floor = [_LEAST_DA if asked.in_da else _LEAST_PPM, _LEAST_RT * (grid[-1] - grid[0])]
    return np.maximum(floor, np.array([mz_step, rt_step]) / 3)


def _warn_unaligned(peaks: Peaks, found: Calibration, backend: Backend) -> None:
    assert peaks.runs is not None
    sizes = backend.sum(np.bincount(peaks.run, minlength=len(peaks.runs)))
    warn_unaligned([peaks.runs[run] for run in np.flatnonzero(~found.aligned & (sizes > 0))])


def warn_unaligned(names: list[Any]) -> None:
    if names:
        warnings.warn(
            f"Too few anchors to align run {', '.join(map(repr, names))}: left as measured.",
            stacklevel=5,
        )
