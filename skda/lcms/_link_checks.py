"""Check fitted links against chance, and fitted curves against no alignment at all."""

import numpy as np

from skda._core.typing import Array, Flags, Floats
from skda.lcms._em import CalibrationProblem, CalibrationState, centre_groups, run_em
from skda.lcms._links import count_links
from skda.lcms._pairs import weigh_decoys, weigh_moved

FEWEST_PAIRS = 8  # of a link. A curve can be bent through fewer, whatever they are.
_LEAST_SHARE = 0.02  # of the smaller run. Unrelated samples share that much: solvent, keratin.
_LEAST_EVIDENCE = 20.0  # a log likelihood ratio, above what a curve gains by bending to chance
_LOSS_ALLOWED = 0.02  # of a run's pairs: less is noise in a curve that had nothing to correct


def pairs_needed(state: CalibrationState, fewest: int) -> Floats:
    """Return the true pairs that each link must have."""
    smaller_run = state.corrected.sample.sizes[state.links.runs].min(axis=1)
    return np.maximum(fewest, _LEAST_SHARE * smaller_run)


def decoy_evidence(problem: CalibrationProblem, state: CalibrationState, chosen: Flags) -> Floats:
    """Return the evidence of the `chosen` links with one run's masses shifted: at least 0."""
    evidence = np.zeros(len(chosen))
    if chosen.any():
        links = state.links.take(chosen)
        _, evidence[chosen] = weigh_decoys(state.corrected, links, problem.units, problem.backend)
    return np.maximum(evidence, 0)


def keep_links(
    problem: CalibrationProblem, state: CalibrationState, holds: Flags
) -> CalibrationState:
    """Drop the other links, if there are any, and run EM again without them."""
    if holds.all():
        return state
    links = state.links.take(holds)
    return run_em(problem, links, centre_groups(problem, links, state.alignment), state.errors)


def drop_chance_links(
    problem: CalibrationProblem, state: CalibrationState, is_certain: Flags
) -> CalibrationState:
    """Keep the links that have enough pairs, and evidence > 20 + 2 * that of their decoys."""
    by_chance = decoy_evidence(problem, state, ~is_certain)
    beats_chance = state.estimates.evidence > _LEAST_EVIDENCE + 2 * by_chance
    has_pairs = state.estimates.pairs >= pairs_needed(state, FEWEST_PAIRS)
    return keep_links(problem, state, beats_chance & has_pairs)


def lost_matches(problem: CalibrationProblem, state: CalibrationState) -> Flags:
    """Flag the runs that have clearly more partners as measured than as aligned."""
    links = state.links
    n_runs = problem.sample.n_runs
    if not problem.align or not len(links.runs):
        return np.zeros(n_runs, bool)
    aligned = state.corrected.X
    measured = problem.sample.X
    first_measured = weigh_moved(state.corrected, links, measured, aligned, problem.backend)
    second_measured = weigh_moved(state.corrected, links, aligned, measured, problem.backend)

    def by_run(of_first: Floats, of_second: Floats) -> Array:
        as_first = np.bincount(links.runs[:, 0], of_first, n_runs)
        return as_first + np.bincount(links.runs[:, 1], of_second, n_runs)

    as_measured = by_run(first_measured["pairs"], second_measured["pairs"])
    as_aligned = by_run(state.estimates.pairs, state.estimates.pairs)
    allowed = _LOSS_ALLOWED * as_aligned + count_links(links.runs, n_runs)  # and one pair a link
    return (as_measured > as_aligned + allowed) & ~problem.fixed
