"""Turn annealing's clusters into features that hold at most one peak from a run."""

import numpy as np
from scipy.special import digamma

from skda._backend import Backend
from skda._kernels.lcms import features as kernels
from skda._kernels.lcms.assignment import new_columns
from skda._kernels.lcms.errors import MZ, RT
from skda._kernels.lcms.features import SAME_MASS, WINDOW_MZ, WINDOW_RT
from skda._kernels.lcms.odds import CROWD, FEATURE, Prior
from skda._typing import Array
from skda.annealing._pieces import group_by

MOST_CANDIDATES = 6
_NEIGHBOURS = 6
_CROWD = 16  # features in a window
_MOST_SWEEPS = 4
_RESTLESS = (
    2  # after the first sweep, only features this small and those that changed are revisited
)


def gather(peaks: Array, label: Array, n_features: int) -> Array:
    """Return the kernels' records of the features."""
    features = np.zeros(n_features, FEATURE)
    kernels.gather(peaks, label, features)
    return features


def survey(features: Array, n_runs: Array, prior: Prior) -> tuple[Array, Array]:
    """Return each feature's neighbours, and the crowd around it. `n_runs` could match there."""
    order = np.argsort(features["mean"][:, MZ], kind="stable")
    centres, shape = features["mean"][order, : RT + 1], (len(order), _NEIGHBOURS)
    found, counts = np.full(shape, -1), np.zeros((len(order), 2))
    kernels.survey(
        centres, features["charge"][order], prior.reach, found, np.full(shape, np.inf), counts
    )

    # Where the window juts out of the data, it holds fewer. In a tiny table that means nothing.
    half = np.array([WINDOW_MZ, WINDOW_RT])
    inside = np.minimum(centres + half, centres.max(axis=0)) - np.maximum(
        centres - half, centres.min(axis=0)
    )
    width, length = np.where(
        counts.sum(axis=1, keepdims=True) > _CROWD, np.maximum(inside, 4), 2 * half
    ).T
    others = (counts[:, 0] + 0.5) / ((width - 2 * SAME_MASS) * length)
    # The first of its own mass may be a part of itself, and the rest must beat the window's average.
    by_chance = 2 * SAME_MASS * others * length
    isomers = (counts[:, 1] - 1 - by_chance - np.sqrt(by_chance)) / length
    crowds, neighbours = np.empty(len(order), CROWD), np.empty(shape, np.int64)
    crowds["others"][order], crowds["isomers"][order] = (
        others,
        np.maximum(isomers, 0) + prior.isomers,
    )
    neighbours[order] = np.append(order, -1)[found]
    # The chance that a compound is in one given run alone, among those that are in any.
    in_any = digamma(n_runs + prior.absence) - digamma(prior.absence)
    crowds["n_runs"], crowds["lone_odds"] = n_runs, 1 / (n_runs - 1 + prior.absence) / in_any
    return neighbours, crowds


def separate_runs(
    peaks: Array, run: Array, cluster: Array, n_runs: Array, prior: Prior, backend: Backend
) -> Array:
    """Return a feature for each peak, not numbered consecutively.

    Each peak has a cluster, and `n_runs` gives for each run the size of its group.
    """
    clusters, home = (
        gather(peaks, cluster, cluster.max() + 1),
        np.empty(cluster.max() + 1, np.int64),
    )
    home[cluster] = run
    start = np.r_[0, np.cumsum(clusters["size"].astype(np.int64) + 1)]
    index = kernels.Index(cluster, start, start[:-1] + 1, *survey(clusters, n_runs[home], prior))
    features, label = np.zeros(start[-1], FEATURE), start[cluster]
    features[start[:-1]] = clusters

    busiest, heir = np.bincount(run).max(), np.empty(len(features), np.int64)
    edges = np.empty(busiest * MOST_CANDIDATES, np.int64), np.empty(busiest * MOST_CANDIDATES)
    scratch = np.empty(busiest, np.int64), np.empty(busiest), new_columns(len(features))
    graph = kernels.Graph(np.zeros(busiest + 1, np.int64), *edges, *scratch, heir.copy())
    stays = np.zeros(len(run), bool)
    for sweep in range(1, _MOST_SWEEPS + 1):
        backend.checkpoint()
        rows, start = group_by(2 * run + stays, 2 * len(n_runs))
        rows, changed = np.where(stays[rows], -1 - rows, rows), np.zeros(len(features), bool)
        graph.held_by[:] = -1
        kernels.reassign(
            peaks, rows, start[::2].copy(), label, features, index, prior, graph, changed
        )
        if sweep == _MOST_SWEEPS:
            break
        runs = np.zeros((len(features), len(n_runs) // 64 + 1), np.int64)
        kernels.merge(run, label, features, index, prior, runs, heir, changed)
        if not changed.any():
            break
        stays = (label >= 0) & ~(changed | (features["size"] <= _RESTLESS))[label]
    return label
