"""Turn annealing's clusters into features that hold at most one peak from a run."""

import numpy as np

from skda._annealing.model import renumber
from skda._annealing.pieces import group_by
from skda._backend import Backend
from skda._core.typing import Floats, Indices, Records
from skda._kernels.lcms.assignment import new_columns
from skda._kernels.lcms.features import (
    MOST_EDGES,
    RUNS_IN_WORD,
    AssignmentGraph,
    FeatureSlots,
    merge,
    reassign,
)
from skda._kernels.lcms.odds import MatchPrior
from skda._kernels.lcms.records import FEATURE
from skda.lcms._background import measure_background
from skda.lcms._features import feature_records

_MOST_SWEEPS = 5  # over the runs, which bounds the time where they do not settle
_SWEEPS_PER_INDEX = 2  # features that have merged lie far from their clusters, so it is made anew
_ALWAYS_REVISITED = 2  # after the first sweep, larger features are revisited only if they changed
_FEATURE_BYTES = np.dtype((np.void, FEATURE.itemsize))


def assign_peaks(
    peaks: Records,
    run: Indices,
    label: Indices,
    group_size: Indices,
    prior: MatchPrior,
    real_share: float,
    backend: Backend,
) -> tuple[Indices, Floats]:
    """Reassign each run's peaks and merge features, in turn, until nothing changes.

    Each peak enters with a cluster, and leaves with a feature, not numbered consecutively, or -1.
    It also gets its doubt: the two parts of the odds against that choice, when it was last made.
    `group_size` gives for each run the number of runs in its group.
    """
    n_runs = len(group_size)
    stays = np.zeros(len(run), bool)
    doubt = np.ones((len(run), 2))
    for sweep in range(_MOST_SWEEPS):
        backend.checkpoint()
        if sweep % _SWEEPS_PER_INDEX == 0:
            slots, features = _make_slots(peaks, label, group_size[run], prior, real_share)
            label = slots.start[slots.cluster]
            graph = _empty_graph(np.bincount(run).max(), len(features))
        changed = np.zeros(len(features), bool)
        graph.held_by[:] = -1
        order, start = group_by(2 * run + stays, 2 * n_runs)
        reassign(peaks, order, start, label, features, slots, prior, graph, changed, doubt)
        if sweep == _MOST_SWEEPS - 1:  # a merge may leave two peaks of one run together
            break

        run_bits = np.zeros((len(features), n_runs // RUNS_IN_WORD + 1), np.int64)
        merged_into = np.empty(len(features), np.int64)
        merge(run, label, features, slots, prior, run_bits, merged_into, changed)
        if not changed.any() and sweep >= _SWEEPS_PER_INDEX:
            break
        is_settled = ~changed & (features["size"] > _ALWAYS_REVISITED)
        stays = (label >= 0) & is_settled[label]
    return label, doubt


def _make_slots(
    peaks: Records, label: Indices, group_size: Indices, prior: MatchPrior, real_share: float
) -> tuple[FeatureSlots, Records]:
    """Make a cluster of each label and of each peak without one, with a slot for each of its peaks.

    Also returns the features, of which each cluster starts with one that holds all its peaks.
    """
    label = np.where(label < 0, label.max() + np.cumsum(label < 0), label)
    cluster = renumber(label, np.bincount(label) > 0)
    clusters = feature_records(peaks, cluster, cluster.max() + 1)
    n_runs = np.empty(len(clusters))
    n_runs[cluster] = group_size
    neighbours, backgrounds = measure_background(clusters, n_runs, prior, real_share)

    start = np.r_[0, np.cumsum(clusters["size"].astype(np.int64) + 1)]
    features = np.zeros(start[-1], FEATURE)
    # numpy copies records field by field, and plain bytes far faster.
    features.view(_FEATURE_BYTES)[start[:-1]] = clusters.view(_FEATURE_BYTES)
    return FeatureSlots(cluster, start, start[:-1] + 1, neighbours, backgrounds), features


def _empty_graph(n_peaks: int, n_features: int) -> AssignmentGraph:
    return AssignmentGraph(
        first_edge=np.zeros(n_peaks + 1, np.int64),
        feature=np.empty(n_peaks * MOST_EDGES, np.int64),
        gain=np.empty(n_peaks * MOST_EDGES),
        chosen=np.empty(n_peaks, np.int64),
        profit=np.empty(n_peaks),
        columns=new_columns(n_features),
        held_by=np.empty(n_features, np.int64),
        odds=np.empty(n_peaks),
    )
