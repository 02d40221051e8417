"""Choose the common axes of each group of runs: a robust middle, or those of a reference run."""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend, row_blocks
from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.curves import TIME_POINTS
from skda._kernels.lcms.errors import MOBILITY, MZ, N_AXES, RT
from skda.lcms._alignment import Alignment, is_other_unit, members_of
from skda.lcms._interpolation import extrapolate_rows

NO_REFERENCE = -1
_OUTLYING = 4.0  # times the usual distance from the median: a run beyond it has no say
# Among three runs the usual distance rests on one pair, and times often drift alike by chance.
_OUTLYING_TIME_OF_THREE = 30.0
_SHARE_OF_PEAKS = 0.9  # a run's distance in time is the one that this share of its peaks are within
_TASK_RUNS = 64  # whose distances one task measures


class GroupTimes(NamedTuple):
    """The moments of one group's gradient."""

    grid: Floats  # of aligned times
    measured: Floats  # a row for each member, with its own times there


class RunDistances(NamedTuple):
    """How far the runs of one group are from their median."""

    distance: Floats  # (runs, axes)
    usual: Floats  # on each axis, the distance that just over half of them are within

    def has_say(self) -> Flags:
        """Flag the runs whose mean is the middle of each axis."""
        limit = _OUTLYING * self.usual
        if len(self.distance) == 3:
            limit[RT] = _OUTLYING_TIME_OF_THREE * self.usual[RT]
        return self.distance <= limit + 1e-9


def centre(alignment: Alignment, group: Indices, reference: int, backend: Backend) -> Alignment:
    """Give each group the mean axes of its runs that do not stand out, or of the `reference`."""
    alignment = alignment.copy()
    for members in members_of(group):
        times = measured_times(alignment, members)
        has_say = runs_with_say(alignment, members, times, reference, backend)
        by_axis = (MZ, alignment.mz_by_mz), (MZ, alignment.mz_by_rt), (MOBILITY, alignment.offsets)
        for axis, errors in by_axis:
            errors[members] -= errors[members[has_say[:, axis]]].mean(axis=0)
        middle = times.measured[has_say[:, RT]].mean(axis=0)
        aligned = alignment.aligned_times
        aligned[members] = np.interp(aligned[members], times.grid, middle)
        if reference in members:
            alignment.aligned_times[reference] = alignment.times[reference]
    return alignment


def runs_with_say(
    alignment: Alignment, members: Indices, times: GroupTimes, reference: int, backend: Backend
) -> Flags:
    """Flag, on each axis, the members of a group whose mean is its common axis."""
    if reference in members:
        return np.repeat((members == reference)[:, None], N_AXES, axis=1)
    has_say = run_distances(alignment, members, times, backend).has_say()
    # Of two runs in different units neither stands out, so the finer unit is taken.
    slope = alignment.slopes(members)
    usual_slope = np.sort(slope)[(len(members) - 1) // 2]
    in_usual_unit = ~is_other_unit(slope / usual_slope)
    with_both = has_say[:, RT] & in_usual_unit
    has_say[:, RT] = with_both if with_both.any() else in_usual_unit
    return has_say


def run_distances(
    alignment: Alignment, members: Indices, times: GroupTimes, backend: Backend
) -> RunDistances:
    """Measure each member of a group against the median of them all, where it has peaks."""
    by_point = np.sort(times.measured.T.copy(), axis=1)  # which is quicker than np.median
    median = (by_point[:, (len(members) - 1) // 2] + by_point[:, len(members) // 2]) / 2

    def distances_in_time(block: slice) -> Floats:
        runs = members[block]
        in_median_run = np.interp(alignment.aligned_times[runs], times.grid, median)
        drift = np.abs(alignment.times[runs] - in_median_run)
        return _upper_quantiles(drift, alignment.peak_counts[runs])

    by_block = backend.divide(distances_in_time, row_blocks(len(members), _TASK_RUNS))
    mz_offset = (alignment.mz_by_mz[members] + alignment.mz_by_rt[members]).mean(axis=1)
    mobility_offset = alignment.offsets[members, 0]
    distance = np.c_[
        np.abs(mz_offset - np.median(mz_offset)),
        np.concatenate(by_block),
        np.abs(mobility_offset - np.median(mobility_offset)),
    ]
    usual = np.sort(distance, axis=0)[len(members) // 2]  # over half of the runs are this near
    return RunDistances(distance, usual)


def _upper_quantiles(values: Floats, weight: Floats) -> Floats:
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    place = (below >= _SHARE_OF_PEAKS * below[:, -1:]).argmax(axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, place]]


def measured_times(alignment: Alignment, members: Indices) -> GroupTimes:
    aligned = alignment.aligned_times[members]
    grid = np.linspace(aligned[:, 0].min(), aligned[:, -1].max(), 2 * TIME_POINTS)
    return GroupTimes(grid, extrapolate_rows(grid, aligned, alignment.times[members]))
