"""Compress intensities, so that the few strongest ions do not decide alone."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend
from skda._core.base import Distributed
from skda._core.median import median_of
from skda._core.parameters import check_option
from skda._core.typing import ArrayLike, Flags, Floats, Matrix
from skda._core.validation import check_rows
from skda.preprocessing._coords import count_bins


class IntensityTransformer(OneToOneFeatureMixin, TransformerMixin, Distributed):
    """Take the logarithm or the square root of intensities. Zeros stay zero, and signs are kept.

    Parameters
    ----------
    method : {"log", "sqrt"}, default="log"
        "log" is log(1 + x / `scale_`), which does not depend on the unit of x.
    n_coords : int, default=0
        Number of last columns that are coordinates (see `append_coords`) and pass unchanged.
    backend : None, "mpi" or communicator, default=None
        With MPI, each rank fits its own rows, and all learn the scale of the whole image.

    Attributes
    ----------
    scale_ : float
        The median size of the values that are not zero.
    n_features_in_ : int
        Number of columns.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Column names, if they are all strings.

    Examples
    --------
    >>> from skda.preprocessing import IntensityTransformer
    >>> IntensityTransformer().fit_transform([[0, 10, 20, 1000]]).round(1).tolist()
    [[0.0, 0.4, 0.7, 3.9]]
    """

    __module__ = "skda.preprocessing"

    n_jobs = 1  # nothing here runs on threads

    def __init__(self, method: str = "log", *, n_coords: int = 0, backend: Any = None) -> None:
        self.method = method
        self.n_coords = n_coords
        self.backend = backend

    def _migrate(self, state: dict[str, Any], found: int) -> dict[str, Any]:
        return {"backend": None} | state

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn the scale. `y` is ignored."""
        with self._fitting() as backend:
            check_option("method", self.method, ("log", "sqrt"))
            X = check_rows(self, X, backend, accept_sparse="csr")
            values = X[:, : count_bins(X, self.n_coords, 0)]
            values = values.data if sparse.issparse(X) else values
            sizes = np.abs(values[values != 0])
            median = median_of(sizes, backend)
            self.scale_ = 1.0 if np.isnan(median) else median
        return self

    def transform(self, X: ArrayLike) -> Matrix:
        """Return a transformed copy of X."""
        check_is_fitted(self)
        X = check_rows(self, X, Backend(), reset=False, accept_sparse="csr").copy()
        n_bins = count_bins(X, self.n_coords, 0)
        if sparse.issparse(X):
            X.sum_duplicates()
            self._compress(X.data, where=X.indices < n_bins)
        else:
            self._compress(X[:, :n_bins], where=True)
        return X

    def _compress(self, values: Floats, where: Flags | bool) -> None:
        """Transform some of the values in place."""
        sizes = np.abs(values)
        if self.method == "sqrt":
            np.sqrt(sizes, out=sizes)
        else:
            with np.errstate(over="ignore"):
                sizes /= self.scale_
            np.minimum(sizes, np.finfo(sizes.dtype).max, out=sizes)
            np.log1p(sizes, out=sizes)
        np.copysign(sizes, values, out=values, where=where)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
