"""Distances among points and cluster centres, reduced as they are made.

Euclidean ones come from differences, which stay exact far from the origin, as m/z values are.
"""

import math

import numpy as np

from skda._kernels.jit import kernel, vector_kernel
from skda._kernels.lanes import full_like, largest, load, maximum, smallest, where_equal
from skda._kernels.rows import BATCH_ROWS, multiply_batch
from skda._typing import Array, Matrix

_TILE = 256


@vector_kernel
def _squared_distances(point: Array, columns: Array, start: int, stop: int, out: Array) -> None:
    """Fill `out` from its start, for the points `columns[:, start:stop]`."""
    count, offset = np.uint64(stop - start), np.uint64(start)
    for j in range(count):
        out[j] = 0.0
    for axis in range(len(point)):
        value = point[axis]
        for j in range(count):
            out[j] += (columns[axis, offset + j] - value) ** 2


@vector_kernel
def _total_distance(point: Array, columns: Array, start: int, stop: int, scratch: Array) -> float:
    total = 0.0
    for tile in range(start, stop, _TILE):
        end = min(tile + _TILE, stop)
        _squared_distances(point, columns, tile, end, scratch)
        for j in range(end - tile):
            total += math.sqrt(scratch[j])
    return total


@kernel
def worst_overlaps(centres: Array, scatters: Array, columns: Array, all_scatters: Array) -> Array:
    """Return, for some clusters, the largest ratio of two scatters to the centres' distance.

    `columns` holds all centres, one a column. Those that coincide are passed over.
    """
    worst, squares = np.zeros(len(centres)), np.empty(_TILE)
    for tile in range(0, len(all_scatters), _TILE):
        end = min(tile + _TILE, len(all_scatters))
        for i in range(len(centres)):
            _squared_distances(centres[i], columns, tile, end, squares)
            for j in range(end - tile):
                reach = (scatters[i] + all_scatters[np.uint64(tile + j)]) ** 2
                if reach > worst[i] * squares[j] and squares[j] > 0:
                    worst[i] = reach / squares[j]
    for i in range(len(centres)):
        worst[i] = math.sqrt(worst[i])
    return worst


@kernel
def euclidean_cohesion(
    points: Array, labels: Array, members: Array, starts: Array, centres: Array
) -> Array:
    """Return each point's total distance to its own cluster, and mean distance to the next.

    `members` holds all points by cluster and `centres` their means, one a column. A cluster is on
    average no nearer than its centre, so most need not be visited.
    """
    out, squares, scratch = np.empty((2, len(points))), np.empty(_TILE), np.empty(_TILE)
    n_clusters = centres.shape[1]
    for i in range(len(points)):
        point, own, best = points[i], labels[i], np.inf
        for tile in range(0, n_clusters, _TILE):
            end = min(tile + _TILE, n_clusters)
            _squared_distances(point, centres, tile, end, squares)
            n_near = 0
            for j in range(end - tile):
                n_near += squares[j] < best * best
            for j in range(tile, end if n_near else tile):
                if j != own and squares[j - tile] < best * best:
                    total = _total_distance(point, members, starts[j], starts[j + 1], scratch)
                    best = min(best, total / (starts[j + 1] - starts[j]))
        out[0, i] = _total_distance(point, members, starts[own], starts[own + 1], scratch)
        out[1, i] = best
    return out


@kernel
def best_other(
    X: Matrix, rows: Array, labels: Array, panels: Array, n_vectors: int, out: Array
) -> None:
    """Find the vector in `panels` of largest product with each row, other than the row's own."""
    width = panels.shape[2]
    batch = np.empty((BATCH_ROWS, len(panels), width), panels.dtype)
    names = np.empty((len(panels), width), panels.dtype)
    for j in range(names.size):
        names[j // width, j % width] = j
    for first in range(0, len(rows), BATCH_ROWS):
        multiply_batch(X, rows, first, panels, batch)
        for at in range(min(BATCH_ROWS, len(rows) - first)):
            own = labels[first + at]
            batch[at, own // width, own % width] = -np.inf
            for j in range(n_vectors, names.size):
                batch[at, -1, j % width] = -np.inf
            top = owners = full_like(batch, -np.inf)
            for p in range(len(panels)):
                values = load(batch, (at, p))
                top = maximum(top, values)
                owners = where_equal(top, values, load(names, (p,)), owners)
            out[first + at] = smallest(where_equal(top, largest(top), owners, np.inf))
