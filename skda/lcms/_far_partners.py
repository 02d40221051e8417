"""Measure how often the peaks of one compound lie far apart, from the pairs that have no rival.

Take two runs together, and two peaks that have no third near them. If they are two compounds, they
are as likely to be in one run as in different runs. If they are one, they are in different runs.
So the excess of pairs across runs counts the true ones, however many isomers there are.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from skda._core.typing import Floats, Indices
from skda._kernels.lcms.errors import MOBILITY, MZ, N_AXES, RT
from skda.lcms._calibration import RunCalibration
from skda.lcms._errors import DEVIATIONS, ErrorModel
from skda.lcms._model import FAR_EDGES, FAR_REACH

# By the axis that is measured: the box in which a pair has no rival, in tolerances of m/z and time.
_BOXES = {MZ: (8.0, 4.0), RT: (1.5, FAR_REACH)}
_MOST_PEAKS = 30_000  # of all the links that are used, which bounds the time
_MARGIN = 3.0  # standard deviations, by which an excess must beat chance
_FEW_PAIRS = 20.0  # added to the true pairs, so that a handful does not make a tail


def far_densities(calibration: RunCalibration, errors: ErrorModel) -> Floats:
    """Return h: by axis, the density of a true pair's error between each two of `FAR_EDGES`."""
    density = np.zeros((N_AXES, len(FAR_EDGES) - 1))
    sample = calibration.problem.sample
    links = calibration.state.links.runs
    links = links[~calibration.problem.runs.is_copy(links)]
    if not len(links):
        return density
    links = links[:: sample.sizes[links].sum() // _MOST_PEAKS + 1]
    for axis in _BOXES:
        count = partial(_count_pairs, calibration, errors, axis)
        by_link = calibration.problem.backend.divide(count, list(links))
        across, by_chance = np.sum(by_link, axis=0)
        density[axis] = excess_density(across, by_chance)
    return density


def excess_density(across: Floats, by_chance: Floats) -> Floats:
    """Return the density that the far pairs surely have. The first counts are of the near pairs.

    A density falls with distance, so it is at least its mean over any stretch further out:

        h = max over those stretches of (A - C - 3 sqrt(A + C)) / (2 * length * all true pairs)
    """
    n_true = max((across - by_chance).sum(), 0.0) + _FEW_PAIRS
    start, end = np.triu_indices(len(FAR_EDGES), 1)
    found = np.cumsum(across)[end] - np.cumsum(across)[start]
    expected = np.cumsum(by_chance)[end] - np.cumsum(by_chance)[start]
    excess = found - expected - _MARGIN * np.sqrt(found + expected)
    mean_density = excess / (2 * (FAR_EDGES[end] - FAR_EDGES[start]) * n_true)
    return np.array([mean_density[start >= edge].max(initial=0) for edge in np.unique(start)])


def _count_pairs(
    calibration: RunCalibration, errors: ErrorModel, axis: int, link: Indices
) -> Floats:
    """Count by distance a link's pairs without a rival: those across runs, and those by chance."""
    sample = calibration.problem.sample
    rows = np.r_[sample.of(link[0]), sample.of(link[1])]
    X = calibration.state.corrected.X[rows]
    run = sample.run[rows]
    variance = errors.variances(X, run)
    box = _BOXES[axis] * (DEVIATIONS * np.sqrt(np.median(variance[:, :MOBILITY], axis=0)))
    first, second = _isolated_pairs(
        np.c_[X[:, :MOBILITY] / box, 2.0 * sample.charge[rows], 2.0 * sample.subset[rows]]
    )
    z = np.abs(X[first, axis] - X[second, axis])
    z /= np.sqrt(variance[first, axis] + variance[second, axis])

    n_in_first_run = (run[first] == link[0]).astype(np.int64) + (run[second] == link[0])
    in_second, across, in_first = (
        np.histogram(z[n_in_first_run == count], np.r_[0, FAR_EDGES])[0] for count in range(3)
    )
    # Two compounds fall into runs of sizes a and b in the proportions a^2 : 2ab : b^2.
    sizes = sample.sizes[link].astype(float)
    return np.array([across, (in_first + in_second) * 2 * sizes.prod() / (sizes**2).sum()])


def _isolated_pairs(points: Floats) -> tuple[Indices, Indices]:
    """Return the pairs of points that are within 1 of each other on every axis, and of no third."""
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)  # which is quicker to build
    distance, nearest = tree.query(points, 3, p=np.inf, distance_upper_bound=1.0)
    has_one = np.isfinite(distance[:, 1]) & np.isinf(distance[:, 2])
    first = np.flatnonzero(has_one)
    second = nearest[first, :2].sum(axis=1) - first  # of equal points, either may be listed first
    is_pair = (first < second) & has_one[second]
    return first[is_pair], second[is_pair]
