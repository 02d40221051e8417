"""From a table of peaks to its corrections, its model of errors and a report on each run."""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.sampling import hash_rows
from skda._core.typing import Array, Floats, Indices
from skda._kernels.lcms.errors import MZ, RT
from skda._kernels.lcms.pair_sums import WINDOW
from skda.lcms._calibration import RunCalibration, aligned_units, calibrate, spreads
from skda.lcms._correction import RunCorrections, centre_drifts, tabulate_corrections
from skda.lcms._em import CalibrationProblem
from skda.lcms._errors import DEVIATIONS, ErrorModel
from skda.lcms._far_partners import far_densities
from skda.lcms._groups import measure_unlinked_runs, number_groups
from skda.lcms._links import find_links, sketch_runs
from skda.lcms._middle import NO_REFERENCE
from skda.lcms._model import MatchModel, Tolerances
from skda.lcms._resolution import gradient_grid, measure_steps
from skda.lcms._sample import take_sample
from skda.lcms._table import PeakTable
from skda.lcms._tolerances import allow_for_curves, guess_errors, impose_given, typical_tolerances
from skda.lcms._warnings import warn_about_runs, warn_of_guessed_tolerances

_MOCK_RUNS = 8  # that peaks without runs are dealt into, so that they can be paired
# The length of a pair's window, in the tolerances of one peak.
_WINDOW_LENGTH = 2 * WINDOW * np.sqrt(2) / DEVIATIONS


class FittedRuns(NamedTuple):
    corrections: RunCorrections
    model: MatchModel
    report: dict[str, Array]  # columns, with a row a run


def fit_runs(
    peaks: PeakTable,
    asked: Tolerances,
    align: bool,
    unknown_joins: bool,
    backend: Backend,
    reference: int = NO_REFERENCE,
    quiet: bool = False,
) -> FittedRuns:
    """Align the runs with one another, and estimate the tolerances that were not given."""
    if peaks.runs is None:
        return _fit_without_runs(peaks, asked, unknown_joins, backend, quiet)

    sample, units = take_sample(peaks, asked.in_da, backend)
    grid = gradient_grid(peaks.rt, backend)
    steps = measure_steps(peaks, sample, units, grid, backend)
    runs = sketch_runs(sample, steps.mz_step, backend)
    tried = find_links(runs, backend)
    none_fixed = np.zeros(peaks.n_runs, bool)
    problem = CalibrationProblem(runs, units, none_fixed, align, backend, reference)
    calibration = calibrate(problem, tried, steps)

    errors, source_of_guess = _final_errors(calibration, asked)
    group, recurrence_rate = _final_groups(calibration, errors)
    model = _match_model(calibration, errors, asked, group, recurrence_rate, unknown_joins)
    corrections = centre_drifts(tabulate_corrections(calibration, grid), calibration, peaks)

    sizes = backend.sum(np.bincount(peaks.run, minlength=peaks.n_runs))
    if source_of_guess and not quiet:
        warn_of_guessed_tolerances(model, source_of_guess)
    if not quiet:
        warn_about_runs(peaks.runs, sizes, calibration, group, recurrence_rate)
    return FittedRuns(corrections, model, _report(calibration, sizes, group))


def _fit_without_runs(
    peaks: PeakTable, asked: Tolerances, unknown_joins: bool, backend: Backend, quiet: bool
) -> FittedRuns:
    """Learn the errors from mock runs: any division of the peaks will do to pair them up."""
    hashes = (hash_rows(np.c_[peaks.mz, peaks.rt]) >> np.uint64(32)).astype(np.int64)
    mock = peaks._replace(run=hashes % _MOCK_RUNS, runs=list(range(_MOCK_RUNS)))
    fitted = fit_runs(
        mock, asked, align=False, unknown_joins=unknown_joins, backend=backend, quiet=quiet
    )
    report = {name: np.fmax.reduce(column, keepdims=True) for name, column in fitted.report.items()}
    for name in ("n_peaks", "anchors"):
        report[name] = fitted.report[name].sum(keepdims=True)
    no_corrections = fitted.corrections.of_runs(np.array([0]))
    typical_run = fitted.model.of_runs(np.array([-1]))
    return FittedRuns(no_corrections, typical_run, report)


def _final_errors(calibration: RunCalibration, asked: Tolerances) -> tuple[ErrorModel, str | None]:
    """Return the errors to match by, and where they come from if they had to be guessed."""
    source_of_guess = None
    if (calibration.group >= 0).any():
        errors = allow_for_curves(calibration)
    else:
        errors, source_of_guess = guess_errors(calibration)
    return impose_given(errors, asked, calibration.problem.units.mobility_spread), source_of_guess


def _final_groups(calibration: RunCalibration, errors: ErrorModel) -> tuple[Indices, Floats]:
    """Return each run's group, and the recurrence rate of each that has no link, or NaN."""
    n_runs = len(calibration.group)
    if not calibration.problem.align:
        return np.zeros(n_runs, np.int64), np.full(n_runs, np.nan)
    unlinked = measure_unlinked_runs(calibration, errors)
    return number_groups(calibration, unlinked.partner), unlinked.recurrence_rate


def _match_model(
    calibration: RunCalibration,
    errors: ErrorModel,
    asked: Tolerances,
    group: Indices,
    recurrence_rate: Floats,
    unknown_joins: bool,
) -> MatchModel:
    problem = calibration.problem
    state = calibration.state
    sums = state.estimates.sums
    tolerances, time_widths = typical_tolerances(calibration, errors, asked)
    mobility_given = asked.mobility is not None and problem.units.has_mobility
    # Without a link, isomers were counted in windows that meant nothing.
    isomers = state.links.isomers / _WINDOW_LENGTH if len(state.links.runs) else 0.0
    return MatchModel(
        tolerances=tolerances,
        given=np.array([asked.mz is not None, asked.rt is not None, mobility_given]),
        typical_mz=float(np.median(problem.sample.mz)),
        time_widths=time_widths,
        units=aligned_units(calibration),
        errors=errors,
        pair_probability=float(
            (sums["squared_probabilities"].sum() + 1) / (sums["pairs"].sum() + 1)
        ),
        isomers=isomers,
        group=group,
        run_odds_ratio=errors.odds_ratio(recurrence_rate),
        unknown_joins=unknown_joins,
        far_density=far_densities(calibration, errors),
    )


def _report(calibration: RunCalibration, sizes: Indices, group: Indices) -> dict[str, Array]:
    before, after = spreads(calibration)
    return {
        "n_peaks": sizes,
        "anchors": calibration.state.estimates.n_anchors,
        "rt_spread_before": before[:, RT],
        "rt_spread_after": after[:, RT],
        "mz_spread_before": before[:, MZ],
        "mz_spread_after": after[:, MZ],
        "aligned": calibration.aligned,
        "group": group,
    }
