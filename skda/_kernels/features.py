"""Improve a matching of peaks to features, with at most one peak of a run in each.

Every move raises one score: the log probability of the partition, if features are scattered at
random, turn up in each run with a probability of their own, and have widths near the tolerance.
Coordinates are m/z and retention time in tolerances.

Annealing's clusters serve as an index. Each owns a stretch of feature slots, and a peak looks
only at the slots of its cluster and that cluster's neighbours.
"""

import math
from typing import NamedTuple

from skda._kernels.assignment import Columns, best_assignment
from skda._kernels.jit import helper, lean_kernel
from skda._typing import Array

# Columns of a table of features.
SIZE, MEAN, SCATTER = 0, 1, 3

# The tolerance weighs as much as this many peaks in a feature's own variance.
PRIOR_PEAKS = 6.0
PRIOR_SCATTER = PRIOR_PEAKS / 9


class Prior(NamedTuple):
    by_size: Array  # the terms of a feature's score that depend on its size alone
    stray: Array  # by size: the gain for a peak whose error has nothing to do with the feature's
    cutoff: float


class Index(NamedTuple):
    start: Array  # cluster c owns slots start[c] to start[c + 1]
    end: Array  # and has used those before end[c]
    neighbours: Array  # (clusters, places): itself and those in reach, then -1
    crowding: Array  # the log density of features around each cluster


@helper
def score(size: float, scatter_mz: float, scatter_rt: float, by_size: Array) -> float:
    spread = (PRIOR_SCATTER + scatter_mz) * (PRIOR_SCATTER + scatter_rt)
    return by_size[int(size)] - (PRIOR_PEAKS + size - 1) / 2 * math.log(spread)


@helper
def joining_gain(features: Array, feature: int, mz: float, rt: float, prior: Prior) -> float:
    """Return the gain if a lone peak joins, before crowding; minus infinity past the cutoff."""
    size = features[feature, SIZE]
    off_mz, off_rt = (mz - features[feature, MEAN]) ** 2, (rt - features[feature, MEAN + 1]) ** 2
    lever = size / (size + 1)
    if not 0 < size < len(prior.stray) or (off_mz + off_rt) * lever**2 > prior.cutoff**2:
        return -math.inf
    scatter_mz, scatter_rt = features[feature, SCATTER], features[feature, SCATTER + 1]
    gain = score(size + 1, scatter_mz + lever * off_mz, scatter_rt + lever * off_rt, prior.by_size)
    gain -= score(size, scatter_mz, scatter_rt, prior.by_size) + score(1.0, 0.0, 0.0, prior.by_size)
    return max(gain, prior.stray[int(size)] - (off_mz + off_rt) / 2)


@lean_kernel
def joining_gains(features: Array, feature: Array, X: Array, prior: Prior, gain: Array) -> None:
    """Fill in `joining_gain` for each row of X and its feature."""
    for row in range(len(X)):
        gain[row] = joining_gain(features, feature[row], X[row, 0], X[row, 1], prior)


@helper
def _count(features: Array, feature: int, X: Array, peak: int, sign: float) -> None:
    """Add a peak to a feature's moments, or take it out, by Welford's update."""
    size = features[feature, SIZE] = features[feature, SIZE] + sign
    for axis in range(2):
        offset = X[peak, axis] - features[feature, MEAN + axis]
        features[feature, MEAN + axis] += sign * offset / max(size, 1.0)
        added = sign * offset * (X[peak, axis] - features[feature, MEAN + axis])
        scatter = max(features[feature, SCATTER + axis] + added, 0.0)
        features[feature, SCATTER + axis] = scatter if size > 1 else 0.0


@lean_kernel
def reassign(
    X: Array,
    run_start: Array,
    cluster: Array,
    label: Array,
    features: Array,
    index: Index,
    prior: Prior,
    edges: tuple[Array, Array, Array, Array, Array],
    columns: Columns,
) -> int:
    """Take each run's peaks out in turn, and put them back by best assignment.

    A peak that joins nothing founds a feature. Peaks are grouped by run. Returns how many moved.
    """
    first_edge, column, gain, chosen, profit = edges
    start, end, neighbours, crowding = index
    most_edges, n_moved = len(column) // len(chosen), 0
    for run in range(len(run_start) - 1):
        first, n_peaks = run_start[run], run_start[run + 1] - run_start[run]
        for peak in range(first, first + n_peaks):
            if label[peak] >= 0:
                _count(features, label[peak], X, peak, -1.0)
        for row in range(n_peaks):
            peak, edge = first + row, first_edge[row]
            for place in range(neighbours.shape[1]):
                other = neighbours[cluster[peak], place]
                if other < 0:
                    break
                for feature in range(start[other], end[other]):
                    worth = joining_gain(features, feature, X[peak, 0], X[peak, 1], prior)
                    worth -= crowding[cluster[peak]]
                    if worth <= 0:
                        continue
                    slot = edge
                    if edge - first_edge[row] < most_edges:
                        edge += 1
                    else:  # the list is full, so its worst may give way
                        slot = first_edge[row]
                        for rival in range(slot + 1, edge):
                            slot = rival if gain[rival] < gain[slot] else slot
                        if worth <= gain[slot]:
                            continue
                    column[slot], gain[slot] = feature, worth
            first_edge[row + 1] = edge
        best_assignment(first_edge, column, gain, chosen[:n_peaks], profit, columns)
        for row in range(n_peaks):
            peak, feature = first + row, chosen[row]
            if feature >= 0:
                n_moved += feature != label[peak]
            else:
                n_moved += label[peak] >= 0 and features[label[peak], SIZE] > 0
                own = cluster[peak]
                feature = start[own]
                while feature < end[own] and features[feature, SIZE] > 0:
                    feature += 1
                if feature == start[own + 1]:
                    label[peak] = -1
                    continue
                end[own] = max(end[own], feature + 1)
            label[peak] = feature
            _count(features, feature, X, peak, 1.0)
    return n_moved


@lean_kernel
def merge(
    run: Array, label: Array, features: Array, index: Index, prior: Prior, runs: Array, heir: Array
) -> int:
    """Merge each feature into the neighbour that gains most, if any does. Returns how many did.

    Where both hold a run, the next `reassign` turns one peak out, and the gain allows for that.
    `runs` is zeroed scratch, with a bit for each slot and run.
    """
    start, end, neighbours, crowding = index
    by_size, n_merged = prior.by_size, 0
    for peak in range(len(label)):
        if label[peak] >= 0:
            runs[label[peak], run[peak] >> 6] |= 1 << (run[peak] & 63)
            heir[label[peak]] = label[peak]
    for own in range(len(end)):
        for small in range(start[own], end[own]):
            a, best, best_gain = features[small], -1, 0.0
            if a[SIZE] < 2:
                continue
            for place in range(neighbours.shape[1]):
                other = neighbours[own, place]
                if other < 0:
                    break
                for large in range(start[other], end[other]):
                    b = features[large]
                    size = a[SIZE] + b[SIZE]
                    off_mz, off_rt = (a[MEAN] - b[MEAN]) ** 2, (a[MEAN + 1] - b[MEAN + 1]) ** 2
                    too_far = (off_mz + off_rt) * (b[SIZE] / size) ** 2 > prior.cutoff**2
                    if large == small or b[SIZE] < a[SIZE] or too_far or size >= len(by_size):
                        continue
                    clashes = 0
                    for word in range(runs.shape[1]):
                        both = runs[small, word] & runs[large, word]
                        while both:
                            both &= both - 1
                            clashes += 1
                    lever, kept = a[SIZE] * b[SIZE] / size, 1 - clashes / size
                    scatter_mz = (a[SCATTER] + b[SCATTER] + lever * off_mz) * kept
                    scatter_rt = (a[SCATTER + 1] + b[SCATTER + 1] + lever * off_rt) * kept
                    worth = score(size - clashes, scatter_mz, scatter_rt, by_size)
                    worth += (
                        clashes * (score(1.0, 0.0, 0.0, by_size) + crowding[own]) - crowding[own]
                    )
                    worth -= score(a[SIZE], a[SCATTER], a[SCATTER + 1], by_size)
                    worth -= score(b[SIZE], b[SCATTER], b[SCATTER + 1], by_size)
                    if worth > best_gain:
                        best, best_gain = large, worth
            if best >= 0:
                b = features[best]
                part = a[SIZE] / (a[SIZE] + b[SIZE])
                for axis in range(2):
                    offset = a[MEAN + axis] - b[MEAN + axis]
                    b[SCATTER + axis] += a[SCATTER + axis] + b[SIZE] * part * offset**2
                    b[MEAN + axis] += part * offset
                for word in range(runs.shape[1]):
                    runs[best, word] |= runs[small, word]
                b[SIZE], a[SIZE], heir[small] = b[SIZE] + a[SIZE], 0.0, best
                n_merged += 1
    for peak in range(len(label)):
        while label[peak] >= 0 and heir[label[peak]] != label[peak]:
            label[peak] = heir[label[peak]]
    return n_merged
