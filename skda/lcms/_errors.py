"""The model of how the peaks of one compound differ, and the M step that refits it."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import gaussian_filter1d

from skda._core.typing import Floats, Indices, Records
from skda._kernels.lcms.errors import (
    BINS,
    DENSITY_STEPS,
    LEVEL,
    MOBILITY,
    MZ,
    N_AXES,
    N_TRENDS,
    RT,
    VarianceTables,
    peak_variances,
)
from skda._kernels.lcms.pair_sums import COUNT, ERROR_BINS, SCORE, WEIGHT, WINDOW

DEVIATIONS = 3.0  # in a tolerance
# From the mean absolute difference of two normal errors to the standard deviation of one.
MEAN_TO_DEVIATION = np.sqrt(np.pi) / 2

# The degrees of freedom that Student's t may have. The last is as good as normal.
_DEGREES = np.array([1.5, 2, 2.5, 3, 4, 5, 7, 10, 14, 20, 30])
DEFAULT_DEGREES = 5.0  # moderate tails: at the start, and where a tolerance is given
# A crowd hides the tails of retention times, so their degrees of freedom have a prior.
_TIME_DEGREES = 2.0  # its mode, which is about what real runs have
_TIME_DEGREES_WEIGHT = 20.0  # its penalty on the squared log ratio to that mode
_LIGHT_TAILS = 7.0  # from here on, all degrees are held equally unlikely
_RESCALINGS = np.exp(np.linspace(-0.7, 0.7, 57))  # what one step may multiply a scale by
# A few errors lie far beyond any window, as of a saturated or a split peak. They follow a Cauchy.
_OUTLIER_SCALE = 8.0  # its scale, over that of the other errors
_OUTLIER_SHARE = 0.03  # its share at two degrees of freedom
_OUTLIER_DECAY = 2.5  # the power of the degrees by which that share falls
_LEAST_OUTLIER_SHARE = 0.0001  # added to it, so that no error is impossible
_TABLE_REACH = 256  # in scale units: far enough for a saturated peak on a precise instrument

# The precisions of normal priors on log variances.
_RUN_PRECISION = 1.0  # of a run's, about the median run's
_RISE_PRECISION = 1.0  # of a trend's rise from bin to bin
_BEND_PRECISION = 30.0  # of its bend, which is high so that trends are smooth
_WIDEST_TREND = np.log(30.0**2)  # no trend changes a scale by more than 30 times
_DAMPING = 0.7  # of each Newton step, since run, m/z, time and level all answer for the same errors
_WIDEST_FIRST_RUN = 5.0  # over the median run's scale. EM can widen it further.

# Mobility and level have variance 1 over all compounds. These are variances within one.
_FIRST_MOBILITY_VARIANCE = 0.1**2  # a first guess
_FIRST_LEVEL_VARIANCE = 0.4  # a first guess, at which intensity says little
_LEAST_LEVEL_VARIANCE = 0.15**2  # so that intensity never outweighs m/z and time
_LOWEST_LEVEL = -3.0  # where the bins of level start
_HIGHEST_LEVEL = 4.0  # and end: further out, since intensities are skewed upwards
_FIRST_RECURRENCE = 2 / 3  # until it is measured
_LEAST_RECURRENCE = 0.01  # so that a partner is never ruled out
MOST_RECURRENCE = 0.95  # so that any peak may have no partner
_LEVEL_SMOOTHING = 1.5  # in bins of level, each of which holds few peaks
_BORROWED_PEAKS = 5.0  # the weight, in a bin's rate, of the rate of the bins far around it


class ErrorModel(NamedTuple):
    """How far the peaks of one compound lie apart, and how often it is seen at all."""

    tables: VarianceTables
    degrees: Floats  # of Student's t on each axis
    level_variance: float  # within a compound
    recurrence_rate: float  # the share of a run's peaks that recur in a linked run
    recurrence_by_level: Floats  # the same in each bin of level

    def with_tables(self, **changes: Any) -> "ErrorModel":
        return self._replace(tables=self.tables._replace(**changes))

    def variances(self, X: Floats, run: Indices) -> Floats:
        """Return the variance of each corrected peak on each axis."""
        variance = np.empty((len(X), N_AXES))
        peak_variances(X, run, self.tables, variance, np.empty((len(X), N_TRENDS), np.uint8))
        return variance

    def bins(self, values: Floats, trend: int) -> Indices:
        """Return each value's bin of a trend. An unknown one is put in the middle."""
        low = self.tables.low[trend]
        high = self.tables.high[trend]
        place = np.clip((values - low) / (high - low) * BINS, 0, BINS - 1)
        return np.where(np.isnan(place), BINS // 2, place).astype(np.int64)

    def odds_ratio(self, recurrence_rate: Floats) -> Floats:
        """Return the odds of recurring at these rates over the usual odds, up to 1. NaN gives 1."""
        return np.fmin(odds(recurrence_rate) / odds(self.recurrence_rate), 1.0)

    def densities(self) -> Floats:
        """Tabulate f, the density of an error in scale units, on each axis."""
        return np.array([_density_table(float(degrees)) for degrees in self.degrees])


def odds(probability: Any) -> Any:
    return probability / (1 - probability)


def _outlier_share(degrees: Any) -> Any:
    return _OUTLIER_SHARE * (2 / degrees) ** _OUTLIER_DECAY + _LEAST_OUTLIER_SHARE


@cache
def _density_table(degrees: float) -> Floats:
    """Tabulate f(z) = (1 - outlier share) Student(z) + outlier share Cauchy(z), and end it at 0."""
    z = np.arange(_TABLE_REACH * DENSITY_STEPS) / DENSITY_STEPS
    height = np.exp(-special.betaln(0.5, degrees / 2)) / np.sqrt(degrees)
    student = height * (1 + z**2 / degrees) ** (-(degrees + 1) / 2)
    cauchy = 1 / (np.pi * _OUTLIER_SCALE * (1 + (z / _OUTLIER_SCALE) ** 2))
    return np.append(student + _outlier_share(degrees) * (cauchy - student), 0.0)


@cache
def _log_bin_probabilities() -> Floats:
    """Return, by degrees and rescaling, the log probability of each bin of the window's errors."""
    edges = np.linspace(0, WINDOW, ERROR_BINS + 1) / _RESCALINGS[:, None]
    degrees = _DEGREES[:, None, None]
    student = np.diff(special.stdtr(degrees, edges))
    cauchy = np.diff(np.arctan(edges / _OUTLIER_SCALE)) / np.pi
    mass = student + _outlier_share(degrees) * (cauchy - student)
    return np.log(mass / mass.sum(axis=2, keepdims=True))


def errors_by_run(
    by_run: Floats, low: Floats, high: Floats, floor: Floats, floor_in_da: float
) -> ErrorModel:
    """Return a model whose variances follow only the run. `low` and `high` span m/z and time."""
    tables = VarianceTables(
        by_run=by_run,
        by_bin=np.ones((N_TRENDS, BINS, N_AXES)),
        low=np.append(low, _LOWEST_LEVEL),
        high=np.append(high, _HIGHEST_LEVEL),
        floor=floor,
        floor_in_da=floor_in_da,
    )
    return ErrorModel(
        tables=tables,
        degrees=np.full(N_AXES, DEFAULT_DEGREES),
        level_variance=_FIRST_LEVEL_VARIANCE,
        recurrence_rate=_FIRST_RECURRENCE,
        recurrence_by_level=np.full(BINS, _FIRST_RECURRENCE),
    )


def start_errors(
    deviations: Floats, mz: Floats, times: Floats, floor: Floats, floor_in_da: float
) -> ErrorModel:
    """Return a first model, whose trends span these `mz` and `times`.

    `deviations` are those of each run's pairs in m/z and aligned time, or NaN without a link.
    Taken for those of one peak, they are a little wide.
    """
    by_run = np.ones((len(deviations), N_AXES))
    by_run[:, MOBILITY] = _FIRST_MOBILITY_VARIANCE
    is_linked = ~np.isnan(deviations[:, MZ])
    if is_linked.any():
        typical = np.median(deviations[is_linked], axis=0)
        capped = np.minimum(deviations, _WIDEST_FIRST_RUN * typical)
        by_run[:, :MOBILITY] = np.fmax(capped, typical) ** 2
    highest_mz = max(mz.max(), mz.min() + 1e-6 * abs(mz.min()) + 1e-6)  # bins need some width
    low = np.array([mz.min(), times.min()])
    high = np.array([highest_mz, times.max()])
    return errors_by_run(np.maximum(by_run, floor), low, high, floor, floor_in_da)


def refit_variances(errors: ErrorModel, sums: Records, pairs_per_anchor: Floats) -> ErrorModel:
    """Take one step towards the variances and tails that the `sums` of each run imply."""
    degrees = errors.degrees.copy()
    by_run = errors.tables.by_run.copy()
    log_by_bin = np.log(errors.tables.by_bin)
    # The pairs of one anchor are not independent evidence, and neither are the runs of a study,
    # which repeat the same compounds. Every trend's bins hold all pairs, so any gives a run's sum.
    run_scores = sums["scores"][:, MZ].sum(axis=1) / pairs_per_anchor[:, None, None]
    bin_scores = sums["scores"].sum(axis=0) / np.sqrt(2 * np.count_nonzero(sums["pairs"]) + 1)

    for axis, histogram in enumerate(sums["error_histogram"].sum(axis=0)):
        if histogram.sum() < 1:
            continue
        # Fisher's information on a log variance from one pair, doubled like the scores.
        information = degrees[axis] / (degrees[axis] + 3)
        by_run[:, axis] = _refit_runs(by_run[:, axis], run_scores[:, axis], information)
        for trend in range(N_TRENDS):
            log_by_bin[trend, :, axis] = _refit_trend(
                log_by_bin[trend, :, axis], bin_scores[trend, :, axis], information
            )
        degrees[axis], rescaling = _likeliest_tails(histogram, axis)
        by_run[:, axis] *= rescaling**2

    by_run = np.maximum(by_run, errors.tables.floor / 4)  # a trend may still lift it to the floor
    return errors.with_tables(by_run=by_run, by_bin=np.exp(log_by_bin))._replace(degrees=degrees)


def _centred(scores: Floats) -> Floats:
    """Return the scores less their common part, which the rescaling of all runs takes care of."""
    return scores[:, SCORE] - scores[:, COUNT] * scores[:, SCORE].sum() / scores[:, COUNT].sum()


def _refit_runs(variance: Floats, scores: Floats, information: float) -> Floats:
    """Take a penalised Newton step in the log variance of each run that has pairs."""
    has_pairs = scores[:, COUNT] > 0
    logs = np.log(variance[has_pairs])
    gradient = _centred(scores)[has_pairs] - _RUN_PRECISION * (logs - np.median(logs))
    curvature = information * scores[has_pairs, COUNT] + _RUN_PRECISION
    variance = variance.copy()
    variance[has_pairs] *= np.exp(_DAMPING * np.clip(gradient / curvature, -1, 1))
    return variance


@cache
def _trend_penalty() -> Floats:
    rise = np.diff(np.eye(BINS), 1, axis=0)
    bend = np.diff(np.eye(BINS), 2, axis=0)
    return _RISE_PRECISION * rise.T @ rise + _BEND_PRECISION * bend.T @ bend


def _refit_trend(logs: Floats, scores: Floats, information: float) -> Floats:
    """Take a penalised Newton step in the log factors of the bins, keeping their mean at zero."""
    count = scores[:, COUNT]
    gradient = _centred(scores) - _trend_penalty() @ logs
    curvature = np.diag(information * count + 1e-6) + _trend_penalty()
    logs = logs + _DAMPING * np.clip(np.linalg.solve(curvature, gradient), -1, 1)
    return np.clip(logs - logs @ count / count.sum(), -_WIDEST_TREND, _WIDEST_TREND)


def _likeliest_tails(histogram: Floats, axis: int) -> tuple[float, float]:
    """Return the degrees of freedom, and the factor on all scales, that fit these errors best."""
    log_likelihood = _log_bin_probabilities() @ histogram
    if axis == RT:
        from_mode = np.log(np.minimum(_DEGREES, _LIGHT_TAILS) / _TIME_DEGREES)
        log_likelihood -= _TIME_DEGREES_WEIGHT * from_mode[:, None] ** 2
    row, column = np.unravel_index(log_likelihood.argmax(), log_likelihood.shape)
    return _DEGREES[row], _RESCALINGS[column]


def refit_recurrence(errors: ErrorModel, sums: Records, sought: Floats) -> ErrorModel:
    """Estimate how often peaks recur in a linked run: in all, and in each bin of level.

    `sought` counts the partners that the peaks of each bin could have had.
    """
    found = sums["recurring"].sum(axis=0)
    rate = float(
        np.clip((found.sum() + 1) / (sought.sum() + 2), _LEAST_RECURRENCE, MOST_RECURRENCE)
    )

    def smoothed_rate(width: float, prior_rate: Floats | float, prior_peaks: float) -> Floats:
        near_found, near_sought = gaussian_filter1d([found, sought], width, mode="constant")
        return (near_found + prior_peaks * prior_rate) / (near_sought + prior_peaks)

    far_around = smoothed_rate(3 * _LEVEL_SMOOTHING, rate, 1)
    by_level = smoothed_rate(_LEVEL_SMOOTHING, far_around, _BORROWED_PEAKS)
    by_level = np.clip(by_level, _LEAST_RECURRENCE, MOST_RECURRENCE)
    return errors._replace(recurrence_rate=rate, recurrence_by_level=by_level)


def refit_level_variance(errors: ErrorModel, sums: Records) -> ErrorModel:
    """Estimate how well intensities repeat, from the mean absolute difference of the pairs."""
    total = MEAN_TO_DEVIATION * sums["absolute_errors"][:, LEVEL].sum()
    n_pairs = sums["offsets"][:, LEVEL, WEIGHT].sum()
    # One more pair, at the old deviation, steadies the estimate where there are few.
    deviation = (total + np.sqrt(errors.level_variance)) / (n_pairs + 1)
    return errors._replace(level_variance=float(np.clip(deviation**2, _LEAST_LEVEL_VARIANCE, 1)))
