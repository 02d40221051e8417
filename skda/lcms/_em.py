"""Expectation-maximisation of the runs' curves and errors, over one set of links."""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend, row_blocks
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.lcms.errors import BINS, BY_LEVEL, LEVEL, MOBILITY
from skda.lcms._alignment import Alignment, leave_as_measured, refit_curves
from skda.lcms._errors import ErrorModel, refit_level_variance, refit_recurrence, refit_variances
from skda.lcms._links import SketchedRuns, count_links, linked_groups
from skda.lcms._middle import NO_REFERENCE, centre
from skda.lcms._pairs import CorrectedSample, LinkModel, PairEstimates, correct_sample, weigh_pairs
from skda.lcms._sample import CalibrationUnits, PeakSample

_MOST_STEPS = 30  # bounds the time where EM does not settle
_FEWEST_STEPS = 3  # the first steps can look settled, before the variances narrow
_SETTLED = 0.01  # the relative change in a step below which EM stops
_PATIENCE = 14  # after this many steps that bound widens with each, as what is left is jitter
_LARGEST_STEP = 0.75  # of the way to a run's partners, which move too
_TASK_RUNS = 24  # whose curves one task refits: enough to outweigh handing it out


class CalibrationProblem(NamedTuple):
    """What stays the same throughout a calibration."""

    runs: SketchedRuns
    units: CalibrationUnits
    fixed: Flags  # the runs that may not move
    align: bool  # if false, none may
    backend: Backend
    reference: int = NO_REFERENCE  # the run whose axes its group takes

    @property
    def sample(self) -> PeakSample:
        return self.runs.sample

    @property
    def fit_mz(self) -> bool:
        """Whole masses are left whole."""
        return self.runs.mz_step < 1


class CalibrationState(NamedTuple):
    """The parameters, and what the E step made of them."""

    links: LinkModel
    alignment: Alignment
    errors: ErrorModel
    corrected: CorrectedSample
    estimates: PairEstimates

    @property
    def group(self) -> Indices:
        """Each run's group of linked runs, or -1."""
        return linked_groups(self.links.runs, len(self.alignment.times))


def run_em(
    problem: CalibrationProblem, links: LinkModel, alignment: Alignment, errors: ErrorModel
) -> CalibrationState:
    """Alternate E and M steps until the pairs stop changing."""
    links, estimates = e_step(problem, links, alignment, errors)
    previous_totals: Floats | float = 0.0
    for step in range(_MOST_STEPS):
        totals = _totals(estimates.sums)
        if totals[0] < 1:  # there is not one pair to learn from
            break
        tolerance = _SETTLED * max(step - _PATIENCE, 1)
        is_steady = (np.abs(totals - previous_totals) <= tolerance * totals).all()
        if is_steady and step >= _FEWEST_STEPS:
            break
        previous_totals = totals
        alignment, errors = m_step(problem, links, alignment, errors, estimates.sums)
        links, estimates = e_step(problem, links, alignment, errors)
    corrected = correct_sample(problem.sample, alignment, errors, problem.backend)
    return CalibrationState(links, alignment, errors, corrected, estimates)


def e_step(
    problem: CalibrationProblem, links: LinkModel, alignment: Alignment, errors: ErrorModel
) -> tuple[LinkModel, PairEstimates]:
    """Correct the sample, and find the probability that each candidate pair is true."""
    corrected = correct_sample(problem.sample, alignment, errors, problem.backend, only_for=links)
    is_summed = _is_informative(problem, links)
    estimates, links = weigh_pairs(corrected, links, is_summed, problem.backend)
    return links, estimates


def m_step(
    problem: CalibrationProblem,
    links: LinkModel,
    alignment: Alignment,
    errors: ErrorModel,
    sums: Records,
) -> tuple[Alignment, ErrorModel]:
    """Refit the errors and the curves to the `sums` over each run's pairs."""
    n_links = count_links(links.runs[_is_informative(problem, links)], problem.sample.n_runs)
    # An anchor is in one pair, and in one more for each other linked run in which it recurs.
    pairs_per_anchor = 1 + np.maximum(n_links - 1, 0) * errors.recurrence_rate

    errors = refit_variances(errors, sums, pairs_per_anchor)
    errors = refit_recurrence(errors, sums, _partners_sought(problem, alignment, errors, n_links))
    errors = refit_level_variance(errors, sums)
    if not problem.align:
        return alignment, errors
    alignment = _move_runs(problem, links, alignment, sums, pairs_per_anchor)
    return centre_groups(problem, links, alignment), errors


def _partners_sought(
    problem: CalibrationProblem, alignment: Alignment, errors: ErrorModel, n_links: Indices
) -> Floats:
    """Count by level the peaks whose partners are all sampled, once for each link of their run."""
    sample = problem.sample
    backend = problem.backend
    banded = np.array_split(np.flatnonzero(sample.in_band), backend.size)[backend.rank]
    run = sample.run[banded]
    level = sample.X[banded, LEVEL] - alignment.offsets[run, LEVEL - MOBILITY]
    sought = np.bincount(errors.bins(level, BY_LEVEL), n_links[run], BINS)
    return backend.sum(sought.astype(np.float64))


def centre_groups(problem: CalibrationProblem, links: LinkModel, alignment: Alignment) -> Alignment:
    """Leave the runs that have no link as measured, and centre each group unless a run is fixed."""
    group = linked_groups(links.runs, problem.sample.n_runs)
    alignment = leave_as_measured(alignment, group < 0)
    if problem.align and not problem.fixed.any():
        return centre(alignment, group, problem.reference, problem.backend)
    return alignment


def _move_runs(
    problem: CalibrationProblem,
    links: LinkModel,
    alignment: Alignment,
    sums: Records,
    pairs_per_anchor: Floats,
) -> Alignment:
    n_links = count_links(links.runs, problem.sample.n_runs)
    # Two runs that both move must meet half way. A fixed partner does not come to meet a run.
    step_size = np.ones(len(n_links)) if problem.fixed.any() else n_links / (n_links + 1)
    step_size = np.minimum(step_size, _LARGEST_STEP)

    def on_runs(runs: Indices) -> tuple[Indices, Alignment]:
        own = alignment.of_runs(runs)
        return runs, refit_curves(
            own, sums[runs], pairs_per_anchor[runs], step_size[runs], problem.fit_mz
        )

    movable = np.flatnonzero((sums["pairs"] >= 1) & ~problem.fixed)
    tasks = [movable[block] for block in row_blocks(len(movable), _TASK_RUNS)]
    return alignment.with_runs(problem.backend.divide(on_runs, tasks))


def _is_informative(problem: CalibrationProblem, links: LinkModel) -> Flags:
    """Flag the links to learn from. A run and its copy agree exactly, which says nothing."""
    is_copy = problem.runs.is_copy(links.runs)
    return ~is_copy | is_copy.all()


def _totals(sums: Records) -> Floats:
    """Return the pairs that inform on m/z and on time, then the total errors in each."""
    n_pairs = sums["error_histogram"][:, :MOBILITY].sum(axis=(0, 2))
    total_errors = sums["absolute_errors"][:, :MOBILITY].sum(axis=0)
    return np.r_[n_pairs, total_errors]
