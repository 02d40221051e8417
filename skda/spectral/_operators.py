"""The normalised weights of a pairwise graph, as an operator for the eigensolver."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skda._backend import row_blocks
from skda._typing import Array, Matrix
from skda.spectral._affinity import Affinity, Rows, weight_tiles
from skda.spectral._eigen import Operator
from skda.spectral._workers import Workers

_SMOOTHING_STEPS = 16
_SMOOTHING_SHIFT = 0.01


def _inverse_roots(degrees: Array, dtype: np.dtype | str) -> Array:
    """Return D^-1/2 as a column. A degree too small to divide by is set to zero."""
    degrees[degrees < np.finfo(dtype).tiny ** 0.6] = 0
    roots = np.sqrt(degrees)
    return np.divide(1, roots, out=roots, where=roots > 0).astype(dtype)[:, None]


def dense_operator(rows: Rows, affinity: Affinity, hold: bool, workers: Workers) -> Operator:
    """Return the operator of a dense affinity, whose tiles are held or else computed each time.

    The weights are symmetric, so each tile above the diagonal also serves for its mirror image.
    """
    n_rows = len(rows.numbers)
    held: list[tuple[slice, slice, Array]] = []

    def multiply(vectors: Array, out: Array, workers: Workers) -> None:
        def use(down: slice, across: slice, tile: Array) -> tuple[Array, Array | int]:
            return tile @ vectors[across], 0 if down == across else tile.T @ vectors[down]

        def use_new(down: slice, across: slice, tile: Array) -> tuple[Array, Array | int]:
            if down == across:
                np.fill_diagonal(tile, 0)
            if hold:
                held.append((down, across, tile))
            return use(down, across, tile)

        if held:
            products = workers.backend.imap(lambda item: (*item[:2], use(*item)), held)
        else:
            products = weight_tiles(rows, rows, affinity, workers, use_new, upper=True)
        out[:] = 0
        for down, across, (product, mirrored) in products:
            out[down] += product
            out[across] += mirrored

    degrees = np.empty(n_rows)
    multiply(np.ones((n_rows, 1), affinity.dtype), degrees[:, None], workers)
    held.sort(key=lambda item: (item[0].start, item[1].start))  # threads finish in any order
    weights = _inverse_roots(degrees, affinity.dtype)

    def apply(vectors: Array, out: Array) -> None:
        multiply(vectors * weights, out, workers.stage(1, 1))
        out *= weights

    return Operator(apply, degrees)


def sparse_operator(weights: Matrix, workers: Workers) -> Operator:
    """Return the operator of a sparse graph, with a preconditioner for its crowded eigenvalues."""
    degrees = weights.sum(axis=1)
    scale = sparse.diags_array(_inverse_roots(degrees, "float64")[:, 0])
    normalised = (scale @ weights @ scale).tocsr()
    n_rows = len(degrees)
    blocks = row_blocks(n_rows, max(1, 2**18 * n_rows // max(normalised.nnz, 1)))
    strips = [(rows, normalised[rows]) for rows in blocks]

    def apply(vectors: Array, out: Array) -> None:
        vectors = np.ascontiguousarray(vectors)

        def multiply(strip: tuple[slice, Matrix]) -> None:
            out[strip[0]] = strip[1] @ vectors

        workers.backend.map(multiply, strips)

    def precondition(residuals: Array) -> None:
        """Take Chebyshev steps toward (Laplacian + shift)^-1 times the residuals."""
        centre = 1 + _SMOOTHING_SHIFT
        target = residuals / centre
        previous, current, image = np.zeros_like(target), target.copy(), residuals
        weight = 2.0
        for _ in range(_SMOOTHING_STEPS):
            weight = 1 / (1 - weight / (2 * centre) ** 2)
            apply(current, image)
            image /= centre
            image += target
            image *= weight
            previous *= 1 - weight
            previous += image
            previous, current = current, previous
        residuals[:] = current

    return Operator(apply, degrees, precondition)


def piece_vectors(weights: Matrix, n_values: int) -> tuple[Array, int]:
    """Return eigenvectors for the Laplacian's zeros, and the number of connected pieces.

    Any basis would do. In this one the first k vectors set the k - 1 largest pieces apart.
    """
    degrees = weights.sum(axis=1)
    linked = _inverse_roots(degrees, "float64")[:, 0] > 0
    pieces = connected_components(weights, directed=False)[1]
    sizes = np.bincount(pieces[linked])
    n_pieces = np.count_nonzero(sizes)
    vectors = np.ones((len(pieces), min(n_pieces, n_values)))
    for column, piece in zip(vectors.T[1:], np.argsort(-sizes, kind="stable"), strict=False):
        column[:] = pieces == piece
    vectors *= np.sqrt(degrees)[:, None]
    return np.linalg.qr(vectors)[0], int(n_pieces)
