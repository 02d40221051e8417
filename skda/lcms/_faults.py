"""Find the runs that have a fault: those far from the others, and those whose m/z jumps."""

from typing import NamedTuple

import numpy as np

from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.errors import MZ, RT
from skda._kernels.lcms.pair_sums import WEIGHT
from skda.lcms._alignment import is_other_unit, members_of
from skda.lcms._calibration import RunCalibration
from skda.lcms._errors import DEVIATIONS
from skda.lcms._links import both_ways, first_few
from skda.lcms._middle import measured_times, run_distances
from skda.lcms._sample import index_ranges

# A run is far if its distance from the median run is over all three limits of an axis.
_FAR = 6.0  # times the usual distance
_FAR_TOLERANCES = np.array([1.0, 10.0])  # in m/z, and in time, where some drift is normal
_FAR_PPM = 5.0  # less changes no formula
_FAR_SHARE = 0.02  # of the gradient

_PARTNERS = 3  # linked runs that each is compared with, so that one with a jump is outvoted
_STRETCHES = 8  # of a run, in each of which a jump is sought
_WIDEST_JUMP = 200.0  # ppm
_MOST_CANDIDATES = 32  # of one peak, which bounds the work where thousands have one mass
_CLEAR_JUMP = 3.0  # times as many pairs as without it
_FEWEST_PAIRS = 12.0  # beyond that, so that chance does not give a jump


class Jump(NamedTuple):
    """A stretch of a run in which the corrected m/z are off."""

    run: int
    ppm: float
    start: float  # in the run's own time
    end: float


def far_runs(calibration: RunCalibration) -> Floats:
    """Return, by run, the distance in m/z and time from the other runs, or 0 where it is usual."""
    alignment = calibration.state.alignment
    tables = calibration.state.errors.tables
    backend = calibration.problem.backend
    least_mz = _FAR_PPM / _ppm_per_unit(calibration)
    least = np.array([least_mz, _FAR_SHARE * (tables.high[RT] - tables.low[RT])])
    least = np.maximum(least, _FAR_TOLERANCES * _tolerances(calibration))

    # Where a run has no anchors, a curve that strays is no evidence against the run.
    at_anchors = alignment._replace(peak_counts=_anchor_counts(calibration))
    far = np.zeros((len(calibration.group), 2))
    for members in members_of(np.where(calibration.aligned, calibration.group, -1)):
        times = measured_times(alignment, members)
        distances = run_distances(at_anchors, members, times, backend)
        distance = distances.distance[:, [MZ, RT]]
        limit = np.maximum(_FAR * distances.usual[[MZ, RT]], least)
        has_say = run_distances(alignment, members, times, backend).has_say()
        is_far = (distance > limit) & ~has_say[:, [MZ, RT]]
        far[members] = np.where(is_far, distance, 0.0)
    far[is_other_unit(alignment.slopes()), RT] = 0  # which has a warning of its own
    return far


def _anchor_counts(calibration: RunCalibration) -> Floats:
    """Return, but for a factor, the anchors at each point of each run's time curve."""
    state = calibration.state
    precision = state.estimates.sums["rt_by_rt"][:, :, WEIGHT]
    time_bin = state.errors.bins(state.alignment.aligned_times, RT)
    return precision * state.errors.tables.by_bin[RT, time_bin, RT]


def find_jumps(calibration: RunCalibration) -> list[Jump]:
    """Return the stretches of runs whose peaks have far more partners at another m/z."""
    sample = calibration.problem.sample
    mz_tolerance, rt_tolerance = np.sqrt(2) * _tolerances(calibration)  # of a pair
    ppm_per_unit = _ppm_per_unit(calibration)
    n_each_way = int(_WIDEST_JUMP / ppm_per_unit / mz_tolerance)
    if n_each_way < 3:  # the curves reach as far as any jump
        return []

    links = both_ways(calibration.state.links.runs)
    links = links[first_few(links[:, 0], _PARTNERS)]

    def jump_in(run: int) -> Jump | None:
        partners = links[links[:, 0] == run, 1]
        peak, error = _coeluting(
            calibration, run, partners, n_each_way * mz_tolerance, rt_tolerance
        )
        times = sample.X[sample.of(run), RT]
        edges = np.quantile(times, np.linspace(0, 1, _STRETCHES + 1))
        stretch = np.searchsorted(edges[1:-1], times[peak])
        is_off, is_in_jump = _jumps_by_stretch(stretch, error / mz_tolerance, n_each_way)
        if not is_off.any():
            return None
        first, last = np.flatnonzero(is_off)[[0, -1]]
        ppm = np.median(np.abs(error[is_in_jump])) * ppm_per_unit
        return Jump(run, float(ppm), float(edges[first]), float(edges[last + 1]))

    runs = np.flatnonzero(calibration.aligned).tolist()
    return [jump for jump in calibration.problem.backend.divide(jump_in, runs) if jump]


def _coeluting(
    calibration: RunCalibration, run: int, partners: Indices, mz_reach: float, rt_reach: float
) -> tuple[Indices, Floats]:
    """Return a run's peaks, once for each peak of a partner in reach, and their errors in m/z."""
    sample = calibration.problem.sample
    X = calibration.state.corrected.X
    own = X[sample.of(run)]
    others = np.concatenate([X[sample.of(partner), : RT + 1] for partner in partners])
    others = others[np.argsort(others[:, MZ], kind="stable")]
    first = np.searchsorted(others[:, MZ], own[:, MZ] - mz_reach)
    end = np.searchsorted(others[:, MZ], own[:, MZ] + mz_reach)
    peak, other = index_ranges(first, np.where(end - first > _MOST_CANDIDATES, first, end))
    is_near = np.abs(own[peak, RT] - others[other, RT]) < rt_reach
    return peak[is_near], own[peak[is_near], MZ] - others[other[is_near], MZ]


def _jumps_by_stretch(stretch: Indices, error: Floats, n_each_way: int) -> tuple[Flags, Flags]:
    """Flag the stretches with a jump, and the pairs that show it. Errors are in tolerances."""
    n_bins = 2 * n_each_way
    error_bin = np.clip(error + n_each_way, 0, n_bins - 1).astype(np.int64)
    counts = np.bincount(stretch * n_bins + error_bin, minlength=_STRETCHES * n_bins)
    counts = counts.reshape(_STRETCHES, n_bins)
    around_edge = counts[:, :-1] + counts[:, 1:]  # the pairs within a tolerance of each shift
    without_jump = around_edge[:, n_each_way - 1]
    is_off = around_edge.max(axis=1) > _CLEAR_JUMP * without_jump + _FEWEST_PAIRS
    shift = around_edge.argmax(axis=1) + 1 - n_each_way
    return is_off, is_off[stretch] & (np.abs(error - shift[stretch]) <= 1)


def _tolerances(calibration: RunCalibration) -> Floats:
    """Return three scale units of the median run, in m/z and in time."""
    by_run = calibration.state.errors.tables.by_run
    return DEVIATIONS * np.sqrt(np.median(by_run[:, [MZ, RT]], axis=0))


def _ppm_per_unit(calibration: RunCalibration) -> float:
    """Return the ppm in one unit of m/z of the calibration, at a typical m/z."""
    problem = calibration.problem
    return 1e6 / float(np.median(problem.sample.mz)) if problem.units.in_da else 1.0
