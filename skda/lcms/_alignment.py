"""The curves that carry each run onto the common axes, and the M step that refits them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.lcms.curves import MZ_POINTS, TIME_POINTS, RunCurves
from skda._kernels.lcms.errors import MOBILITY, MZ, RT
from skda._kernels.lcms.pair_sums import WEIGHT, WEIGHTED_ERROR
from skda.lcms._sample import PeakSample
from skda.lcms._splines import fit_splines, spline_basis

_TIME_INTERVALS = 48  # of a time spline, which can then follow a bend of 2% of the gradient
_MZ_INTERVALS = 8  # fewer, since errors of m/z change slowly
_FIRST_TIME_SMOOTHING = 1.0  # low, since the times start from a rough path
_FIRST_MZ_SMOOTHING = 1e3  # high, so that an m/z curve bends only once the anchors demand it
# A curve that is smoothed straight while it is still uncertain would never find its bends.
_UNCERTAIN = 0.1  # it is uncertain while its variance is over this share of a pair's
_LEAST_BEND = 1e-3  # and may then bend by this share of the gradient in each interval
_LEAST_SMOOTHING_CAP = 3.0  # but is never held to less smoothing than this many anchors
_PATH_ERROR = 0.01  # how far off a coarse path may be, as a share of a run's peaks
# One step leaves at least this share of a curve's variance, or chance pairs could catch the curve.
_LEAST_VARIANCE_KEPT = 0.25
_LEAST_SLOPE = 0.05  # of a curve's mean slope: above 0, so that it keeps the order of elution
# No two gradients differ this much in length, so such a run has its times in another unit.
_OTHER_UNIT = 12.0
_ALL = slice(None)


class Alignment(NamedTuple):
    """Every field has a row a run."""

    times: Floats  # an even grid of measured times
    peak_counts: Floats  # at each of them
    aligned_times: Floats
    curve_variance: Floats  # of the aligned times
    first_curve_variance: Floats  # which that never exceeds
    time_smoothing: Floats
    mz_by_mz: Floats  # the m/z error, by m/z
    mz_by_mz_smoothing: Floats
    mz_by_rt: Floats  # and by aligned time
    mz_by_rt_smoothing: Floats
    offsets: Floats  # of mobility and level

    def of_runs(self, runs: Indices) -> "Alignment":
        return Alignment._make(table[runs] for table in self)

    def copy(self) -> "Alignment":
        return Alignment._make(table.copy() for table in self)

    def with_runs(self, parts: Iterable[tuple[Indices, "Alignment"]]) -> "Alignment":
        """Return a copy in which the runs of each part have that part's rows."""
        whole = self.copy()
        for runs, part in parts:
            for table, rows in zip(whole, part, strict=True):
                table[runs] = rows
        return whole

    def curves(self) -> RunCurves:
        """Return what the kernels need to correct peaks."""
        return RunCurves._make(getattr(self, name) for name in RunCurves._fields)

    def mean_curve_variance(self) -> Floats:
        """Return the variance of each run's time curve, averaged over its peaks."""
        return np.average(self.curve_variance, 1, self.peak_counts)

    def slopes(self, runs: Indices | slice = _ALL) -> Floats:
        """Return the aligned time that one unit of each run's own becomes, over its peaks."""
        return _ratio_of_spreads(self.aligned_times[runs], self.times[runs], self.peak_counts[runs])


def time_grids(sample: PeakSample, backend: Backend) -> Floats:
    """Return times that span each run, but for a few strays that lie far beyond it."""

    def span(run: int) -> tuple[float, float]:
        times = np.sort(sample.X[sample.of(run), RT])
        if not len(times):
            return 0.0, 1.0
        n_outer = len(times) // 50
        low = times[n_outer]
        high = times[-1 - n_outer]
        length = max(high - low, 1e-6 * max(abs(low), 1))
        margin = length / 50  # for the peaks that are not in the sample
        return max(times[0], low - length / 2) - margin, min(times[-1], high + length / 2) + margin

    low, high = np.transpose(backend.divide(span, range(sample.n_runs)))
    return np.linspace(low, high, TIME_POINTS).T.copy()


def start_alignment(
    sample: PeakSample, times: Floats, aligned_times: Floats, offsets: Floats, fit_mz: bool
) -> Alignment:
    """Return the alignment with these times, and a constant offset in each other column."""
    n_runs = len(times)
    step = times[:, 1] - times[:, 0]
    place = (sample.X[:, RT] - times[sample.run, 0]) / step[sample.run]
    point = np.rint(np.clip(place, 0, TIME_POINTS - 1)).astype(np.int64)
    counts = np.bincount(sample.run * TIME_POINTS + point, minlength=times.size)
    mz_offset = offsets[:, MZ] if fit_mz else np.zeros(n_runs)
    return Alignment(
        times=times,
        peak_counts=counts.reshape(times.shape) + 1e-3,  # never 0, as they serve as weights
        aligned_times=aligned_times,
        curve_variance=np.zeros(times.shape),
        first_curve_variance=np.zeros(times.shape),
        time_smoothing=np.full(n_runs, _FIRST_TIME_SMOOTHING),
        mz_by_mz=np.repeat(mz_offset[:, None], MZ_POINTS, axis=1),
        mz_by_mz_smoothing=np.full(n_runs, _FIRST_MZ_SMOOTHING),
        mz_by_rt=np.zeros((n_runs, MZ_POINTS)),
        mz_by_rt_smoothing=np.full(n_runs, _FIRST_MZ_SMOOTHING),
        offsets=offsets[:, MOBILITY:].copy(),
    )


def with_curve_variance(alignment: Alignment, runs: Indices, variance: Floats | float) -> Alignment:
    """Start the time curves of `runs` from this variance."""
    alignment = alignment.copy()
    alignment.curve_variance[runs] = variance
    alignment.first_curve_variance[runs] = variance
    return alignment


def path_variance(alignment: Alignment) -> Floats:
    """Return the variance in which a coarse path leaves the aligned times.

    The path goes by ranks in time, so it is far less sure where peaks are few.
    """
    counts = alignment.peak_counts
    eluted = np.cumsum(counts, axis=1) / counts.sum(axis=1, keepdims=True)
    variance = np.empty(counts.shape)
    for run, times in enumerate(alignment.aligned_times):
        earliest = np.interp(eluted[run] - _PATH_ERROR, eluted[run], times)
        latest = np.interp(eluted[run] + _PATH_ERROR, eluted[run], times)
        variance[run] = ((latest - earliest) / 2) ** 2
    return variance


def leave_as_measured(alignment: Alignment, runs: Flags) -> Alignment:
    """Take every correction off these runs."""
    if not runs.any():
        return alignment
    alignment = alignment.copy()
    alignment.aligned_times[runs] = alignment.times[runs]
    alignment.curve_variance[runs] = 0.0
    alignment.mz_by_mz[runs] = 0.0
    alignment.mz_by_rt[runs] = 0.0
    alignment.offsets[runs] = 0.0
    return alignment


def refit_curves(
    alignment: Alignment, sums: Records, pairs_per_anchor: Floats, step_size: Floats, fit_mz: bool
) -> Alignment:
    """Move each run by its `step_size` of the way to the curves that its pairs' `sums` imply."""
    total_weight = sums["offsets"][:, :, WEIGHT]
    mean_error = sums["offsets"][:, :, WEIGHTED_ERROR] / np.maximum(total_weight, 1e-300)
    pair_variance = sums["pairs"][:, None] / total_weight[:, :MOBILITY]
    # The splines count anchors, not pairs: the pairs of one anchor all share its own error.
    to_anchors = pair_variance * (2 / (1 + pairs_per_anchor[:, None]))
    step = step_size[:, None]

    alignment = alignment._replace(offsets=alignment.offsets + step * mean_error[:, MOBILITY:])
    by_time = sums["rt_by_rt"] * to_anchors[:, RT, None, None]
    alignment = _refit_times(alignment, by_time, pair_variance[:, RT], step)
    if not fit_mz:
        return alignment

    basis = spline_basis(MZ_POINTS, _MZ_INTERVALS)

    def refit_mz(curves: Floats, smoothing: Floats, by_point: Records) -> tuple[Floats, Floats]:
        weight = by_point[:, :, WEIGHT] * to_anchors[:, MZ, None]
        error = by_point[:, :, WEIGHTED_ERROR] * to_anchors[:, MZ, None]
        fit = fit_splines(basis, weight, weight * curves + error, pair_variance[:, MZ], smoothing)
        return fit.values, fit.smoothing

    by_mz, by_mz_smoothing = refit_mz(
        alignment.mz_by_mz, alignment.mz_by_mz_smoothing, sums["mz_by_mz"]
    )
    # The first curve has taken the constant part of the error, so the second must not.
    by_rt, by_rt_smoothing = refit_mz(
        alignment.mz_by_rt - mean_error[:, MZ, None], alignment.mz_by_rt_smoothing, sums["mz_by_rt"]
    )
    return alignment._replace(
        mz_by_mz=alignment.mz_by_mz + step * (by_mz - alignment.mz_by_mz),
        mz_by_mz_smoothing=by_mz_smoothing,
        mz_by_rt=alignment.mz_by_rt + step * (by_rt - alignment.mz_by_rt),
        mz_by_rt_smoothing=by_rt_smoothing,
    )


def _refit_times(
    alignment: Alignment, by_time: Floats, pair_variance: Floats, step: Floats
) -> Alignment:
    """Refit each time curve as a straight line plus a spline, and keep it rising."""
    weight = by_time[:, :, WEIGHT]
    aligned = alignment.aligned_times
    elapsed = alignment.times - alignment.times[:, :1]
    slope = _ratio_of_spreads(aligned, alignment.times, weight + 1e-9)[:, None]
    line = slope * elapsed + aligned[:, :1]

    cap = pair_variance / (_LEAST_BEND * np.ptp(aligned, axis=1)) ** 2
    is_uncertain = alignment.mean_curve_variance() > _UNCERTAIN * pair_variance
    cap = np.where(is_uncertain, np.maximum(cap, _LEAST_SMOOTHING_CAP), np.inf)
    fit = fit_splines(
        spline_basis(TIME_POINTS, _TIME_INTERVALS),
        weight,
        weight * (aligned - line) - by_time[:, :, WEIGHTED_ERROR],
        pair_variance,
        np.minimum(alignment.time_smoothing, cap),
    )

    moved = aligned + step * (line + fit.values - aligned)
    flattest = _LEAST_SLOPE * slope * elapsed
    least_variance = _LEAST_VARIANCE_KEPT * alignment.curve_variance
    return alignment._replace(
        aligned_times=_never_falling(moved - flattest) + flattest,
        curve_variance=np.clip(fit.variance, least_variance, alignment.first_curve_variance),
        time_smoothing=fit.smoothing,
    )


def _never_falling(curves: Floats) -> Floats:
    """Return the mean of the nearest curves above and below each row that never fall."""
    above = np.maximum.accumulate(curves, axis=1)
    below = np.flip(np.minimum.accumulate(np.flip(curves, axis=1), axis=1), axis=1)
    return (above + below) / 2


def _ratio_of_spreads(y: Floats, x: Floats, weight: Floats) -> Floats:
    """Return a slope for each row that is positive whatever the curve."""
    share = weight / weight.sum(axis=1, keepdims=True)

    def spread(values: Floats) -> Floats:
        offset = values - np.vecdot(values, share)[:, None]
        return np.sqrt(np.vecdot(offset**2, share))

    return np.maximum(spread(y) / spread(x), 1e-9)


def is_other_unit(ratio: Floats) -> Flags:
    """Flag the ratios of two time scales that no change of gradient explains."""
    return np.abs(np.log(ratio)) > np.log(_OTHER_UNIT)


def members_of(group: Indices) -> list[Indices]:
    """Return the runs of each group that has more than one. Runs of group -1 are in none."""
    numbers, sizes = np.unique(group[group >= 0], return_counts=True)
    return [np.flatnonzero(group == number) for number in numbers[sizes > 1]]
