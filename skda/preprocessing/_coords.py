"""Pixel coordinates that travel as the last columns of X, so that no split can part the two."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skda._core.parameters import check_int
from skda._core.typing import ArrayLike, Indices, Matrix

# float32 holds every whole number up to this.
_LARGEST_COORDINATE = 2**24


def append_coords(X: ArrayLike, coords: ArrayLike) -> Matrix:
    """Return the spectra with their pixels' coordinates as the last columns.

    A Pipeline hands on only X, and cross-validation and scorers split and transform only X. In
    this form each row keeps its own position. Give `TICNormalizer` and `SpatialSmoother` the
    number of coordinates as `n_coords`: the first passes them on and the second uses them up.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_pixels, n_bins)
        The spectra.
    coords : array-like of shape (n_pixels, n_coords)
        Each pixel's position on the grid, in whole numbers.

    Returns
    -------
    ndarray or CSR matrix of shape (n_pixels, n_bins + n_coords)
        A copy. float32 stays float32.

    Examples
    --------
    >>> from skda.preprocessing import append_coords
    >>> append_coords([[5.0], [7.0]], [[0, 0], [0, 1]]).tolist()
    [[5.0, 0.0, 0.0], [7.0, 0.0, 1.0]]
    """
    X = check_array(
        X,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=0,  # a rank's share may be empty
    )
    columns = check_coords(coords, X.shape[0], "coords").astype(X.dtype)
    if sparse.issparse(X):
        return sparse.hstack([X, type(X)(columns)], format="csr")
    return np.hstack([X, columns])


def check_coords(coords: Any, n_rows: int, name: str) -> Indices:
    """Return a row of whole numbers for each pixel."""
    values = np.asarray(coords, dtype=np.float64)
    if values.ndim != 2 or len(values) != n_rows or not 1 <= values.shape[1] <= 3:
        raise ValueError(
            f"{name} must have shape ({n_rows}, 1 to 3), with a row for each pixel, but the shape "
            f"is {values.shape}."
        )
    usable = (np.abs(values) <= _LARGEST_COORDINATE) & (values == np.round(values))
    if not usable.all():
        row = np.argmin(usable.all(axis=1))
        raise ValueError(
            f"{name} must be whole numbers of pixels, but row {row} has {values[row].tolist()}. "
            "In a Pipeline, join X and coords with append_coords, and give every step up to the "
            "smoother the same n_coords."
        )
    return values.astype(np.int64)


def count_bins(X: Matrix, n_coords: Any, minimum: int) -> int:
    """Return how many columns of X come before its coordinates."""
    if check_int("n_coords", n_coords, minimum) >= X.shape[1]:
        raise ValueError(f"n_coords={n_coords} leaves no spectrum in X's {X.shape[1]} feature(s).")
    return X.shape[1] - n_coords
