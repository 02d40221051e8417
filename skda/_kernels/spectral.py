"""Inner loops of spectral clustering: distances, neighbours and k-means on the embedding."""

import numpy as np

from skda._kernels.jit import kernel, vector_kernel
from skda._typing import Array


@vector_kernel
def products_to_squares(tile: Array, left: Array, right: Array, noise: float) -> None:
    """Turn products into squared distances, given both sides' squared lengths.

    A distance below `noise` times those lengths is only rounding error, and becomes zero.
    """
    for i in range(tile.shape[0]):
        for j in range(tile.shape[1]):
            lengths = left[i] + right[j]
            square = lengths - (tile[i, j] + tile[i, j])
            tile[i, j] = square if square > noise * lengths else 0


@kernel
def keep_nearest(squares: Array, names: Array, best: Array, best_names: Array) -> None:
    """Merge each row's candidates into its sorted list of the nearest. Ties go to the earlier."""
    last = best.shape[1] - 1
    for i in range(squares.shape[0]):
        limit = best[i, last]
        for j in range(squares.shape[1]):
            if squares[i, j] < limit:
                place = last
                while place > 0 and best[i, place - 1] > squares[i, j]:
                    best[i, place] = best[i, place - 1]
                    best_names[i, place] = best_names[i, place - 1]
                    place -= 1
                best[i, place], best_names[i, place] = squares[i, j], names[i, j]
                limit = best[i, last]


@vector_kernel
def assign(
    points: Array, rows: Array, centres: Array, labels: Array, squares: Array, sums: Array
) -> None:
    """Find each row's nearest centre and its squared distance, and add it to that centre's sum.

    The last column of `sums` counts the rows.
    """
    n_centres, n_columns = centres.shape
    point = np.empty(n_columns)
    for i in range(len(rows)):
        for j in range(n_columns):
            point[j] = points[rows[i], j]
        label, least = 0, np.inf
        for centre in range(n_centres):
            square = 0.0
            for j in range(n_columns):
                square += (point[j] - centres[centre, j]) ** 2
            label = centre if square < least else label
            least = min(square, least)
        labels[i], squares[i] = label, least
        for j in range(n_columns):
            sums[label, j] += point[j]
        sums[label, n_columns] += 1
