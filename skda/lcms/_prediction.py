"""Match new peaks to features that stay as they are."""

from itertools import pairwise

import numpy as np

from skda._backend import Backend
from skda._kernels.assignment import best_assignment, new_columns
from skda._kernels.features import MEAN, SCATTER, SIZE, joining_gains
from skda._typing import Array
from skda.annealing._index import CentreIndex
from skda.annealing._pieces import group_by
from skda.lcms._matching import Features, Settings
from skda.lcms._runs import MOST_CANDIDATES, crowding, feature_prior, survey
from skda.lcms._table import Peaks


def assign_to_features(
    X: Array, peaks: Peaks, features: Features, n_runs: int, settings: Settings, backend: Backend
) -> Array:
    """Return each peak's feature or -1, by the rules of the fit. X is in tolerances."""
    table, cutoff = features.moments, settings.cutoff
    # A third axis keeps charges out of each other's reach.
    centres = np.c_[table[:, MEAN:SCATTER], features.charge * 2.0 * cutoff]
    position = np.c_[X, peaks.charge * 2.0 * cutoff]
    index = CentreIndex(centres, cutoff=cutoff)
    if not settings.one_peak_per_run:
        return index.search(position, backend)[0][:, 0]

    # Sorted, so that rivals that tie are settled the same way in any row order.
    order = np.lexsort((X[:, 1], X[:, 0]))
    by_run, run_start = group_by(peaks.run[order], len(peaks.runs or [None]))
    order = order[by_run]
    candidates, _ = index.search(position[order], backend, MOST_CANDIDATES)
    row, place = np.nonzero(candidates >= 0)
    feature, gain = candidates[row, place], np.empty(len(row))
    prior = feature_prior(n_runs + 1, int(table[:, SIZE].max(initial=0)), cutoff)
    joining_gains(table, feature, X[order[row]], prior, gain)
    gain -= crowding(survey(centres)[0])[feature]

    first_edge = np.searchsorted(row, np.arange(len(X) + 1))
    chosen, profit, columns = np.empty(len(X), np.int64), np.empty(len(X)), new_columns(len(table))
    for first, last in pairwise(run_start):
        best_assignment(first_edge[first:], feature, gain, chosen[first:last], profit, columns)
    labels = np.empty_like(chosen)
    labels[order] = chosen
    return labels
