"""Turn annealing's clusters into features that hold at most one peak from a run."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betaln, gammaln

from skda._backend import Backend
from skda._kernels import features as kernels
from skda._kernels.assignment import new_columns
from skda._kernels.features import MEAN, PRIOR_PEAKS, PRIOR_SCATTER, SCATTER, SIZE
from skda._typing import Array
from skda.annealing._model import cluster_means
from skda.annealing._pieces import group_by

MOST_CANDIDATES = 6
_NEIGHBOURS = 8
_MOST_SWEEPS = 4
_STRAY_SHARE = 0.02
_SURVEY_RADIUS = 10.0
_LEAST = 1.0


def feature_prior(n_runs: int, largest: int, cutoff: float) -> kernels.Prior:
    """Tabulate the parts of a feature's score that depend only on its size, up to `largest`."""
    size = np.maximum(np.arange(largest + 2.0), 1)
    # The chance of being seen in one given set of runs. Features tend to be rare or everywhere.
    capped = np.minimum(size, n_runs)
    seen = betaln(capped, n_runs - capped + 0.5)
    # What is left of the Gaussian on each axis, with its mean and variance integrated out.
    marginal = gammaln((PRIOR_PEAKS + size - 1) / 2) - gammaln(PRIOR_PEAKS / 2)
    marginal += (PRIOR_PEAKS * math.log(PRIOR_SCATTER) - (size - 1) * math.log(math.pi)) / 2
    stray = np.diff(seen) - seen[1] + math.log(_STRAY_SHARE / (2 * math.pi))
    return kernels.Prior(seen + 2 * marginal - np.log(size), stray, cutoff)


def moments(X: Array, label: Array, n_features: int) -> Array:
    """Return the kernels' table of features. None may be empty."""
    table = np.empty((n_features, 5))
    table[:, MEAN:SCATTER], table[:, SIZE] = cluster_means(X, np.ones(len(X)), label, n_features)
    for axis in (0, 1):
        squared = (X[:, axis] - table[:, MEAN + axis][label]) ** 2
        table[:, SCATTER + axis] = np.bincount(label, squared, n_features)
    return table


def separate_runs(
    X: Array, run: Array, cluster: Array, n_runs: int, cutoff: float, backend: Backend
) -> Array:
    """Return a feature for each peak, not numbered consecutively. Each peak has a cluster."""
    order, run_start = group_by(run, n_runs)
    X, run, cluster = np.take(X, order, axis=0), run[order], cluster[order]
    clusters = moments(X, cluster, cluster.max() + 1)
    index = _index(clusters, cutoff)
    n_slots, busiest = index.start[-1], np.diff(run_start).max()
    features, label = np.zeros((n_slots, 5)), index.start[cluster]
    features[index.start[:-1]] = clusters
    prior = feature_prior(n_runs, int(clusters[:, SIZE].max()) + 2 * n_runs, cutoff)

    n_edges = busiest * MOST_CANDIDATES
    graph = np.zeros(busiest + 1, np.int64), np.empty(n_edges, np.int64), np.empty(n_edges)
    scratch = (*graph, np.empty(busiest, np.int64), np.empty(busiest)), new_columns(n_slots)
    heir = np.empty(n_slots, np.int64)
    for sweep in range(1, _MOST_SWEEPS + 1):
        backend.checkpoint()
        moved = kernels.reassign(X, run_start, cluster, label, features, index, prior, *scratch)
        if sweep == _MOST_SWEEPS:
            break
        runs = np.zeros((n_slots, n_runs // 64 + 1), np.int64)
        if not kernels.merge(run, label, features, index, prior, runs, heir) and not moved:
            break
    result = np.empty_like(label)
    result[order] = label
    return result


def _index(clusters: Array, cutoff: float) -> kernels.Index:
    start = np.r_[0, np.cumsum(clusters[:, SIZE].astype(np.int64) + 1)]
    reach = 1.5 * cutoff + 0.5
    distance, nearest = survey(clusters[:, MEAN:SCATTER], reach)
    neighbours = np.where(distance <= reach, nearest, -1)[:, :_NEIGHBOURS].astype(np.int64)
    return kernels.Index(start, start[:-1] + 1, neighbours, crowding(distance))


def survey(centres: Array, reach: float = 0.0) -> tuple[Array, Array]:
    """Return the distances to each centre's nearest, and which they are. Far ones are infinite."""
    radius = max(reach, _SURVEY_RADIUS)
    return KDTree(centres).query(centres, _NEIGHBOURS + 1, distance_upper_bound=radius)


def crowding(distance: Array) -> Array:
    """Return the log of the number of features in a square tolerance, from a `survey`."""
    # The first is the centre itself, and the second may be the same feature, split.
    squared_radius = np.minimum(distance[:, -1], _SURVEY_RADIUS) ** 2
    count = np.maximum((distance < _SURVEY_RADIUS).sum(axis=1) - 2, 1)
    return np.log(count / (math.pi * np.maximum(squared_radius, 1.0)))
