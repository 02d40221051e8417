"""Align runs and estimate their errors, believing only what beats decoys."""

from typing import NamedTuple

import numpy as np

from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.errors import LEVEL, MOBILITY, MZ, RT
from skda.lcms._alignment import (
    Alignment,
    leave_as_measured,
    path_variance,
    start_alignment,
    time_grids,
    with_curve_variance,
)
from skda.lcms._em import CalibrationProblem, CalibrationState, centre_groups, e_step, run_em
from skda.lcms._errors import MEAN_TO_DEVIATION, ErrorModel, start_errors
from skda.lcms._link_checks import drop_chance_links, lost_matches
from skda.lcms._links import SIGNIFICANT, TracedLinks, align_coarsely, count_links
from skda.lcms._pairs import LinkModel, correct_sample, start_links
from skda.lcms._paths import CERTAIN
from skda.lcms._resolution import RecordedSteps
from skda.lcms._sample import CalibrationUnits
from skda.lcms._second_try import retry_unlinked_runs


class RunCalibration(NamedTuple):
    problem: CalibrationProblem
    tried: TracedLinks
    state: CalibrationState  # at the end, with the links that held
    group: Indices  # of each run, or -1 if it has no link
    reverted: Flags  # the runs that are left as measured because aligning them lost matches
    aligned: Flags


def calibrate(
    problem: CalibrationProblem, tried: TracedLinks, steps: RecordedSteps
) -> RunCalibration:
    """Align the runs over those of the links `tried` that hold."""
    traced = tried.take(tried.significance > SIGNIFICANT)
    links, alignment, errors = start_from_paths(problem, traced, steps)
    state = run_em(problem, links, alignment, errors)
    state = drop_chance_links(problem, state, is_certain=traced.significance >= CERTAIN)
    if problem.align:
        state = retry_unlinked_runs(problem, state, tried)
    state, reverted = revert_harmful_curves(problem, state)

    group = state.group
    aligned = (group >= 0) & ~reverted & problem.align
    return RunCalibration(problem, tried, state, group, reverted, aligned)


def start_from_paths(
    problem: CalibrationProblem, traced: TracedLinks, steps: RecordedSteps
) -> tuple[LinkModel, Alignment, ErrorModel]:
    """Return the starting point of EM that the coarse paths give."""
    sample = problem.sample
    links = start_links(traced.runs)
    times = time_grids(sample, problem.backend)
    coarse = align_coarsely(
        problem.runs, traced, times, problem.fixed, problem.align, problem.backend
    )
    alignment = start_alignment(sample, times, coarse.aligned_times, coarse.offsets, problem.fit_mz)
    alignment = centre_groups(problem, links, alignment)

    is_linked = count_links(links.runs, sample.n_runs) > 0
    deviations = coarse.deviations.copy()
    deviations[:, RT] *= alignment.slopes()
    gradient = alignment.aligned_times[is_linked if is_linked.any() else sample.sizes > 0]
    errors = start_errors(deviations, sample.X[:, MZ], gradient, steps.floor, steps.floor_in_da)
    if problem.align:
        movable = np.flatnonzero(is_linked & ~problem.fixed)
        alignment = with_curve_variance(alignment, movable, path_variance(alignment)[movable])
    return links, alignment, errors


def revert_harmful_curves(
    problem: CalibrationProblem, state: CalibrationState
) -> tuple[CalibrationState, Flags]:
    """Leave as measured the runs whose curves lose matches, and flag them."""
    is_worse = lost_matches(problem, state)
    if is_worse.any():
        alignment = leave_as_measured(state.alignment, is_worse)
        links, estimates = e_step(problem, state.links, alignment, state.errors)
        corrected = correct_sample(problem.sample, alignment, state.errors, problem.backend)
        state = CalibrationState(links, alignment, state.errors, corrected, estimates)
    return state, is_worse


def spreads(calibration: RunCalibration) -> tuple[Floats, Floats]:
    """Return each run's standard deviation in m/z and time, before and after alignment."""
    sample = calibration.problem.sample
    estimates = calibration.state.estimates
    n_pairs = np.where(estimates.n_anchors > 0, estimates.sums["pairs"], np.nan)
    after = MEAN_TO_DEVIATION * estimates.sums["absolute_errors"][:, :MOBILITY] / n_pairs[:, None]
    mean_squared_move = np.empty_like(after)
    for axis in (MZ, RT):
        move = sample.X[:, axis] - calibration.state.corrected.X[:, axis]
        mean_squared_move[:, axis] = sample.mean_by_run(move**2)
    return np.sqrt(after**2 + mean_squared_move), after


def aligned_units(calibration: RunCalibration) -> CalibrationUnits:
    """Return the units of the sample, with each run's offset in level taken in."""
    units = calibration.problem.units
    level_offset = calibration.state.alignment.offsets[:, LEVEL - MOBILITY]
    log_offset = level_offset * np.nan_to_num(units.log_spread)
    return units._replace(middle_log=units.middle_log + log_offset)
