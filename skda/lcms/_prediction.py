"""Align new runs to fitted features, and assign their peaks by the rules of the fit."""

from itertools import pairwise
from typing import Any

import numpy as np

from skda._annealing.index import CentreIndex
from skda._annealing.pieces import group_by
from skda._backend import Backend
from skda._core.typing import Floats, Indices, Records
from skda._kernels.lcms.assignment import best_assignment, new_columns
from skda._kernels.lcms.background import TIME_SLACK
from skda._kernels.lcms.errors import MOBILITY, MZ, RT
from skda._kernels.lcms.features import joining_gains
from skda._kernels.lcms.odds import MatchPrior
from skda.lcms._background import measure_background
from skda.lcms._calibration import RunCalibration, aligned_units, calibrate
from skda.lcms._correction import RunCorrections, tabulate_corrections
from skda.lcms._em import CalibrationProblem
from skda.lcms._features import FeatureSet
from skda.lcms._groups import measure_unlinked_runs
from skda.lcms._links import first_few, sketch_runs, trace_links
from skda.lcms._matching import MatchSettings, rarer_kinds
from skda.lcms._model import MatchModel, match_prior, peak_records
from skda.lcms._names import namesakes, reach_of_names
from skda.lcms._resolution import gradient_grid, measure_steps
from skda.lcms._sample import take_sample
from skda.lcms._table import PeakTable
from skda.lcms._warnings import warn_of_other_unit, warn_of_unaligned_runs

_CANDIDATES = 10  # nearest features that are weighed for each peak, of any charge and mobility
# A run of the fit lies very near the features that it helped to make. So that its variances do not
# collapse, they are at least those of the fit over this number.
_FLOOR_DIVISOR = 10


def align_to_features(
    peaks: PeakTable,
    number_in_fit: Indices,
    features: FeatureSet,
    model: MatchModel,
    fitted: RunCorrections,
    backend: Backend,
) -> tuple[Floats, MatchModel]:
    """Return the corrected peaks, and the model of their runs.

    `number_in_fit` is -1 for a run that the fit did not have. The features of each group stand in
    as one more run, which does not move.
    """
    n_runs = peaks.n_runs
    table = _with_features_as_runs(peaks, features, model)
    grid = gradient_grid(table.rt, backend)
    calibration = _calibrate_to_groups(table, n_runs, grid, model, backend)
    units = calibration.problem.units
    corrected = tabulate_corrections(calibration, grid).apply(peaks, units, backend)

    own_model = model.of_runs(number_in_fit)
    links = calibration.tried.runs
    run, stand_in = links[calibration.group[links[:, 0]] >= 0].T
    middle_log = aligned_units(calibration).middle_log
    own_model.group[run] = stand_in - n_runs
    own_model.run_odds_ratio[run] = 1.0
    own_model.units.middle_log[run] = middle_log[run] - middle_log[stand_in]

    # A few peaks from a run of the fit cannot be aligned afresh, but its curves are known.
    is_aligned = calibration.aligned[:n_runs]
    is_new = number_in_fit < 0
    rows = np.flatnonzero((~is_aligned & ~is_new)[peaks.run])
    if len(rows):
        corrected[rows] = fitted.of_runs(number_in_fit).apply(peaks.take(rows), units, backend)

    names: list[Any] = peaks.runs or ["(unnamed)"]
    as_measured = ~is_aligned & is_new & (calibration.problem.sample.sizes[:n_runs] > 0)
    if as_measured.any():
        warn_of_unaligned_runs(names, as_measured)
        run = np.flatnonzero(as_measured)
        errors = model.of_runs(np.full(table.n_runs, -1)).errors
        rate = measure_unlinked_runs(calibration, errors).recurrence_rate
        own_model.run_odds_ratio[run] = errors.odds_ratio(rate[run])
        own_model.units.middle_log[run] = middle_log[run]
    warn_of_other_unit(names, calibration.state.alignment.slopes()[:n_runs], is_aligned)
    return corrected, own_model


def _with_features_as_runs(peaks: PeakTable, features: FeatureSet, model: MatchModel) -> PeakTable:
    records = features.records
    centres = model.tolerances.widths().unflatten(features.mean)
    with np.errstate(invalid="ignore"):
        intensity = 2 ** (records["level_sum"] / records["n_levels"] * model.units.log_spread)
    mobility = features.mobility(model)
    n_groups = model.group.max() + 1
    return peaks._replace(
        mz=np.r_[peaks.mz, centres[:, MZ]],
        rt=np.r_[peaks.rt, centres[:, RT]],
        run=np.r_[peaks.run, peaks.n_runs + features.group],
        charge=np.r_[peaks.charge, features.charge.astype(np.int16)],
        intensity=np.r_[peaks.intensity, intensity],
        mobility=None if peaks.mobility is None else np.r_[peaks.mobility, mobility],
        subset=np.r_[peaks.subset, features.subset.astype(np.int32)],
        name=np.r_[peaks.name, records["name"].astype(np.int32)],
        runs=list(range(peaks.n_runs + n_groups)),
    )


def _calibrate_to_groups(
    table: PeakTable, n_runs: int, grid: Floats, model: MatchModel, backend: Backend
) -> RunCalibration:
    """Align each of the first `n_runs` to the one among the rest that it links to best."""
    sample, units = take_sample(table, model.units.in_da, backend, like=model.units)
    steps = measure_steps(table, sample, units, grid, backend)
    fitted_variance = np.median(model.errors.tables.by_run, axis=0)
    steps = steps._replace(floor=np.maximum(steps.floor, fitted_variance / _FLOOR_DIVISOR))

    runs = sketch_runs(sample, steps.mz_step, backend)
    is_stand_in = np.arange(table.n_runs) >= n_runs
    has_peaks = sample.sizes > 0
    pairs = np.argwhere(np.outer(has_peaks & ~is_stand_in, has_peaks & is_stand_in))
    tried = trace_links(runs, pairs, backend).best_first()
    best = tried.take(first_few(tried.runs[:, 0], 1))
    problem = CalibrationProblem(runs, units, fixed=is_stand_in, align=True, backend=backend)
    return calibrate(problem, best, steps)


def assign_to_features(
    X: Floats,
    peaks: PeakTable,
    features: FeatureSet,
    model: MatchModel,
    group_sizes: Indices,
    settings: MatchSettings,
    backend: Backend,
) -> Indices:
    """Return each peak's feature or -1. X is corrected, and `model` is that of its runs."""
    labels = np.full(len(X), -1)
    run = peaks.run.astype(np.int64)  # as the kernels were compiled for
    records = peak_records(model, X, run, peaks.charge, peaks.intensity, peaks.name)
    prior = match_prior(model, settings.cutoff)
    # Sorted, so that rivals that tie are settled the same way in any row order.
    by_position = np.lexsort((records["name"], records["level"], *records["position"].T))
    by_run, _ = group_by(run[by_position], peaks.n_runs)
    order = by_position[by_run]
    for group, subset in np.unique(np.c_[features.group, features.subset], axis=0):
        rows = order[(model.group[run[order]] == group) & (peaks.subset[order] == subset)]
        own = np.flatnonzero((features.group == group) & (features.subset == subset))
        if not len(rows):
            continue
        if settings.one_peak_per_run:
            n_runs = int(group_sizes[group]) + 1
            chosen = _best_features(
                records[rows], features.records[own], run[rows], n_runs, prior, backend
            )
        else:
            chosen = _nearest_features(records[rows], features.records[own], prior, backend)
        labels[rows] = np.where(chosen >= 0, own[chosen], -1)
    labels = _one_kind_each(labels, peaks.charge, features.charge)
    return _one_kind_each(labels, peaks.name, features.records["name"])


def _one_kind_each(labels: Indices, kind: Indices, feature_kind: Indices) -> Indices:
    """Where several charges or names joined a feature that has none, keep only the commonest."""
    rows = np.flatnonzero((kind != 0) & (labels >= 0) & (feature_kind[labels] == 0))
    labels[rows[rarer_kinds(labels[rows], kind[rows]) > 0]] = -1
    return labels


def _candidates(
    peaks: Records,
    features: Records,
    time_slack: float,
    reach: float,
    prior: MatchPrior,
    backend: Backend,
) -> tuple[Indices, Indices]:
    """Return pairs of a peak and a feature that is near it or has its name, peak by peak."""
    position = peaks["position"][:, :MOBILITY]
    centres = features["mean"][:, :MOBILITY]
    unit = np.array([1, time_slack])
    index = CentreIndex(centres / unit, cutoff=reach)
    found, _ = index.search(position / unit, backend, _CANDIDATES)
    row, place = np.nonzero(found >= 0)
    feature = found[row, place]
    by_distance = (peaks["name"][row] == 0) | (features["name"][feature] == 0)

    named, namesake = namesakes(peaks["name"], features["name"])
    widest_gaps = reach_of_names(prior.reach, np.ptp(centres[:, RT]))
    by_name = (np.abs(position[named] - centres[namesake]) <= widest_gaps).all(axis=1)
    row = np.r_[row[by_distance], named[by_name]]
    feature = np.r_[feature[by_distance], namesake[by_name]]
    order = np.argsort(row, kind="stable")
    return row[order], feature[order]


def _nearest_features(
    peaks: Records, features: Records, prior: MatchPrior, backend: Backend
) -> Indices:
    """Give each peak the nearest feature of its charge: by its name, or else within the cutoff."""
    row, feature = _candidates(peaks, features, 1.0, prior.cutoff, prior, backend)
    own = peaks[row]
    other = features[feature]
    both_have_axis = (own["precision"] > 0) & (other["count"] > 0)
    squared = ((own["position"] - other["mean"]) ** 2 * both_have_axis).sum(axis=1)
    charges_agree = (own["charge"] == other["charge"]) | (own["charge"] * other["charge"] == 0)
    shares_name = (own["name"] != 0) & (own["name"] == other["name"])
    allowed = np.flatnonzero(charges_agree & (shares_name | (squared <= prior.cutoff**2)))
    best_first = allowed[np.lexsort((squared[allowed], ~shares_name[allowed]))]
    best = best_first[first_few(row[best_first], 1)]
    chosen = np.full(len(peaks), -1)
    chosen[row[best]] = feature[best]
    return chosen


def _best_features(
    peaks: Records,
    features: Records,
    run: Indices,
    n_runs: int,
    prior: MatchPrior,
    backend: Backend,
) -> Indices:
    """Assign all peaks of each run to features at once. They are sorted by run."""
    row, feature = _candidates(peaks, features, TIME_SLACK, prior.reach.max(), prior, backend)
    _, backgrounds = measure_background(features, np.full(len(features), n_runs), prior)
    gain = np.empty(len(row))
    joining_gains(features, backgrounds, feature, peaks, row, prior, gain)

    first_edge = np.searchsorted(row, np.arange(len(peaks) + 1))
    chosen = np.empty(len(peaks), np.int64)
    profit = np.empty(len(peaks))
    columns = new_columns(len(features))
    run_edges = np.flatnonzero(np.diff(run, prepend=-1, append=-1))
    for first, last in pairwise(run_edges):
        best_assignment(first_edge[first:], feature, gain, chosen[first:last], profit, columns)
    return chosen
