"""What alignment takes off each run, as tables that any peak can be looked up in."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from skda._backend import Backend, row_blocks
from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.curves import MZ_POINTS, TIME_POINTS
from skda._kernels.lcms.errors import MOBILITY, MZ, RT
from skda.lcms._alignment import members_of
from skda.lcms._calibration import RunCalibration
from skda.lcms._interpolation import read_curves
from skda.lcms._middle import measured_times, runs_with_say
from skda.lcms._sample import BLOCK_PEAKS, CalibrationUnits
from skda.lcms._table import PeakTable

_CENTRING_STEPS = 20  # of the search for the time axis on which the drifts average zero
_CENTRING_ERROR = 0.25  # of a peak's scale in time: a mean drift below it is simply subtracted


class RunCorrections(NamedTuple):
    """Each table has a row a run. Errors in m/z are in ppm, or in Da if the units are."""

    grid: Floats  # measured retention times
    drift: Floats
    mz_grid: Floats  # measured m/z, in the units of calibration
    mz_by_mz: Floats
    aligned_grid: Floats  # aligned retention times
    mz_by_rt: Floats
    mobility: Floats
    offset: Floats  # the mean of the two m/z curves, over the run's peaks

    def of_runs(self, runs: Indices) -> "RunCorrections":
        """Return the rows of these runs."""
        tables = ("drift", "mz_by_mz", "mz_by_rt", "mobility", "offset")
        return self._replace(**{name: getattr(self, name)[runs] for name in tables})

    def apply(self, peaks: PeakTable, units: CalibrationUnits, backend: Backend) -> Floats:
        """Return the peaks' corrected m/z and retention time, and mobility if it counts."""
        has_mobility = peaks.mobility is not None and units.has_mobility
        corrected = np.empty((len(peaks.mz), 3 if has_mobility else 2))

        def on_block(rows: slice) -> None:
            mz = peaks.mz[rows]
            rt = peaks.rt[rows]
            run = peaks.run[rows]
            rt = rt - read_curves(self.grid, self.drift, run, rt)
            corrected[rows, RT] = rt
            error = read_curves(self.mz_grid, self.mz_by_mz, run, units.mz(mz))
            error += read_curves(self.aligned_grid, self.mz_by_rt, run, rt)
            corrected[rows, MZ] = mz - error if units.in_da else mz * np.exp(-1e-6 * error)
            if has_mobility and peaks.mobility is not None:
                corrected[rows, MOBILITY] = peaks.mobility[rows] - self.mobility[run]

        backend.map(on_block, row_blocks(len(corrected), BLOCK_PEAKS))
        return corrected


def tabulate_corrections(calibration: RunCalibration, grid: Floats) -> RunCorrections:
    """Return a calibration's corrections. `grid` spans the times of all runs together."""
    state = calibration.state
    alignment = state.alignment
    tables = state.errors.tables
    sample = calibration.problem.sample
    # A run in another unit, or far along the axis, would fall between two points of that grid.
    for times in alignment.times[calibration.aligned]:
        n_points_inside = np.searchsorted(grid, times[-1]) - np.searchsorted(grid, times[0])
        if n_points_inside < TIME_POINTS // 3:
            grid = np.union1d(grid, times)
    drift = [
        np.interp(grid, times, times - aligned)
        for times, aligned in zip(alignment.times, alignment.aligned_times, strict=True)
    ]
    mobility_spread = np.nan_to_num(calibration.problem.units.mobility_spread)
    return RunCorrections(
        grid=grid,
        drift=np.array(drift),
        mz_grid=np.linspace(tables.low[MZ], tables.high[MZ], MZ_POINTS),
        mz_by_mz=alignment.mz_by_mz,
        aligned_grid=np.linspace(tables.low[RT], tables.high[RT], MZ_POINTS),
        mz_by_rt=alignment.mz_by_rt,
        mobility=alignment.offsets[:, 0] * mobility_spread,
        offset=sample.mean_by_run(sample.X[:, MZ] - state.corrected.X[:, MZ]),
    )


def centre_drifts(
    corrections: RunCorrections, calibration: RunCalibration, peaks: PeakTable
) -> RunCorrections:
    """Bend the common axis of each group until its drifts average zero at each measured time.

    Only the runs with a say in that axis count. Their drifts already average zero at each aligned
    time, and runs on very different gradients are left at that.
    """
    grid = corrections.grid
    drift = corrections.drift.copy()
    backend = calibration.problem.backend
    is_empty = _beyond_peaks(grid, peaks, backend)
    alignment = calibration.state.alignment
    reference = calibration.problem.reference
    variance = calibration.state.errors.tables.by_run[:, RT]
    for members in members_of(np.where(calibration.aligned, calibration.group, -1)):
        leeway = _CENTRING_ERROR * np.sqrt(np.median(variance[members]))
        times = measured_times(alignment, members)
        has_say = runs_with_say(alignment, members, times, reference, backend)[:, RT]
        drift[members] = _centred_drifts(grid, drift[members], is_empty[members], has_say, leeway)
    return corrections._replace(drift=drift)


def _beyond_peaks(grid: Floats, peaks: PeakTable, backend: Backend) -> Flags:
    """Flag, for each run, the grid points before its first peak and after its last."""
    earliest = np.full(peaks.n_runs, np.inf)
    latest = np.full(peaks.n_runs, -np.inf)
    np.minimum.at(earliest, peaks.run, peaks.rt)
    np.maximum.at(latest, peaks.run, peaks.rt)
    first = np.searchsorted(grid, backend.min(earliest), "right") - 1
    last = np.searchsorted(grid, backend.max(latest))
    points = np.arange(len(grid))
    return (points < first[:, None]) | (points > last[:, None])


def _centred_drifts(
    grid: Floats, drift: Floats, is_empty: Flags, has_say: Flags, leeway: float
) -> Floats:
    """Return one group's drifts with a mean of zero, or as they are if no rising axis gives it."""
    in_all_runs = ~is_empty[has_say].any(axis=0)
    if not in_all_runs.any():
        return drift
    # Where a run has no peaks its curve is free, and takes up what the others leave.
    may_move = is_empty | in_all_runs
    bent = drift.copy()
    for _ in range(_CENTRING_STEPS):
        mean = bent[has_say].mean(axis=0)
        if np.abs(mean[in_all_runs]).max() < leeway:
            bent -= may_move * (mean / may_move[has_say].mean(axis=0))
            keeps_order = (np.diff(grid - bent) > 0).all()
            return bent if keeps_order else drift
        # Ripples shorter than the drift between runs would grow if they were chased.
        blur = max(bent[has_say][:, in_all_runs].std(axis=0).mean() / np.diff(grid).max(), 0.1)
        smooth_mean = gaussian_filter1d(mean[in_all_runs], blur, mode="nearest")
        bent -= np.interp(grid - bent, grid[in_all_runs], smooth_mean)
    return drift
