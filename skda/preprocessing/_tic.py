"""Normalisation to the total ion current."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from skda._backend import Backend, open_backend, row_blocks
from skda._core.base import Distributed
from skda._core.typing import ArrayLike, Matrix
from skda._core.validation import check_rows, refuse_non_finite
from skda._kernels.imaging.ion_counts import normalize_rows
from skda._kernels.jit import read_only
from skda.preprocessing._coords import count_bins

_BLOCK_VALUES = 2**22  # a task of a few milliseconds


class TICNormalizer(OneToOneFeatureMixin, TransformerMixin, Distributed):
    """Divide each spectrum by its total ion current.

    The total is that of absolute values, so noise below zero cannot turn a spectrum over. An
    all-zero spectrum stays zero. Sparse input stays sparse, and float32 stays float32.

    Parameters
    ----------
    n_coords : int, default=0
        Number of last columns that are coordinates (see `append_coords`) and pass unchanged.
    n_jobs : int or None, default=None
        Number of threads. None uses the cores that the process is allowed.
    backend : None, "mpi" or communicator, default=None
        With MPI, a rank may have no rows, and every rank hears of bad data that `fit` meets on one.

    Attributes
    ----------
    n_features_in_ : int
        Number of columns.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Column names, if they are all strings.

    Examples
    --------
    >>> from skda.preprocessing import TICNormalizer
    >>> TICNormalizer().fit_transform([[1, 3], [0, 0]]).tolist()
    [[0.25, 0.75], [0.0, 0.0]]
    """

    __module__ = "skda.preprocessing"

    def __init__(
        self, n_coords: int = 0, *, n_jobs: int | None = None, backend: Any = None
    ) -> None:
        self.n_coords = n_coords
        self.n_jobs = n_jobs
        self.backend = backend

    def _migrate(self, state: dict[str, Any], found: int) -> dict[str, Any]:
        return {"backend": None} | state

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check X and note its columns. Nothing is learnt, and `y` is ignored."""
        with self._fitting() as backend:
            X = check_rows(self, X, backend, accept_sparse="csr")
            count_bins(X, self.n_coords, 0)
        return self

    def transform(self, X: ArrayLike) -> Matrix:
        """Return a normalised copy of X."""
        with open_backend(None, self.n_jobs) as backend:
            X = check_rows(
                self, X, backend, reset=False, accept_sparse="csr", ensure_all_finite=False
            )
            return _normalize(X, count_bins(X, self.n_coords, 0), backend)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _normalize(X: Matrix, n_bins: int, backend: Backend) -> Matrix:
    if sparse.issparse(X):
        result = X.copy()
        result.sum_duplicates()  # this also sorts each row, which puts its coordinates last
        values = result.data.copy()
        out = result.data
        starts = result.indptr.astype(np.int64)
        stops = starts[1:] - np.diff(result[:, n_bins:].indptr)
    else:
        result = np.empty(X.shape, X.dtype)
        values = X.reshape(-1)
        out = result.reshape(-1)
        starts = np.arange(len(X) + 1) * X.shape[1]
        stops = starts[:-1] + n_bins

    def divide(rows: slice) -> bool:
        return normalize_rows(read_only(values), starts[rows.start :], stops[rows], out)

    block_rows = max(1, _BLOCK_VALUES * X.shape[0] // (len(values) + 1))
    if not all(backend.map(divide, row_blocks(X.shape[0], block_rows))):
        refuse_non_finite(X)
    return result
