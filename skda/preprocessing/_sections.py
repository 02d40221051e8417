"""The Pipeline step that evens out each ion's response between sections."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend
from skda._core import scale
from skda._core.base import Distributed
from skda._core.blocks import blocks_of
from skda._core.messages import option
from skda._core.sampling import sample_rows
from skda._core.typing import Array, ArrayLike, Floats, Indices, Matrix
from skda._core.unit_rows import UnitRows
from skda._core.validation import check_rows, check_same, check_weights
from skda._core.warn import warn
from skda.preprocessing._coords import check_coords, count_bins
from skda.preprocessing._responses import (
    Kinds,
    Reference,
    compare_section,
    describe_reference,
    missing_ions,
    sample_section,
)

_JUDGED_VALUES = 2**18  # enough to tell whether values are signed


class SectionScaler(OneToOneFeatureMixin, TransformerMixin, Distributed):
    """Multiply each ion by a factor for each section, so that like tissue looks alike in all.

    Sections from different days, or under different coats of matrix, differ in how strongly each
    ion responds. The factors give every section the responses of one of them, the reference. They
    also erase a true difference that runs through a whole section.

    It takes linear intensities, and goes before `TICNormalizer`. In a Pipeline, the last column of
    X numbers the sections (see `append_coords`), and all coordinates pass unchanged. Outside one,
    the sections can be passed as `sections` instead, and may then be names.

    Parameters
    ----------
    n_coords : int, default=3
        Number of last columns that are coordinates: x, y and the section. Unused with `sections`.
    n_jobs : int or None, default=None
        Number of threads. None uses the cores that the process is allowed.
    backend : None, "mpi" or communicator, default=None
        Under MPI every rank calls `fit` on its own rows. All ranks must call `transform` together
        too, since it compares any new section with the reference.

    Attributes
    ----------
    sections_ : ndarray of shape (n_sections,)
        The sections that have signal, sorted.
    reference_ : str or int
        The first of them that has at least half as many pixels as the largest. It is not scaled.
    factors_ : ndarray of shape (n_sections, n_ions)
        What each ion is multiplied by. An ion that one section lacks, though it is widespread in
        like tissue of another, cannot be evened out: its factors are 0, with a warning.
    n_features_in_ : int
        Number of columns, with any coordinates.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Column names, if they are all strings.

    Examples
    --------
    >>> from skda.preprocessing import SectionScaler
    >>> X = [[8.0, 2.0], [1.0, 9.0], [16.0, 1.0], [2.0, 4.5]]
    >>> days = ["Monday", "Monday", "Tuesday", "Tuesday"]
    >>> SectionScaler().fit_transform(X, sections=days).round().tolist()
    [[8.0, 2.0], [1.0, 9.0], [8.0, 2.0], [1.0, 9.0]]
    """

    __module__ = "skda.preprocessing"

    def __init__(
        self, n_coords: int = 3, *, n_jobs: int | None = None, backend: Any = None
    ) -> None:
        self.n_coords = n_coords
        self.n_jobs = n_jobs
        self.backend = backend

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sections: ArrayLike = None,
        sample_weight: ArrayLike = None,
    ) -> Self:
        """Learn the factors from a sample of each section, drawn by weight. `y` is ignored."""
        with self._fitting() as backend:
            X = self._check_spectra(X, backend, reset=True)
            n_ions = self._count_ions(X) if sections is None else X.shape[1]
            check_same(backend, "The number of ions", n_ions)
            sections = _check_sections(X, n_ions, sections)
            rows = UnitRows(_ions_of(X, n_ions), backend)
            weights = check_weights(sample_weight, rows.n_rows, backend) * (rows.inverse_norms > 0)
            _refuse_signed(rows)
            self._learn(rows, sections, weights)
        return self

    def transform(self, X: ArrayLike, sections: ArrayLike = None) -> Matrix:
        """Return a scaled copy of X.

        A section that `fit` did not see is compared with the reference here, by its rows in X.
        """
        with self._transforming() as backend:
            check_is_fitted(self)
            n_ions = self.factors_.shape[1]
            was_fitted_with_sections = n_ions == self.n_features_in_
            if was_fitted_with_sections != (sections is not None):
                raise ValueError(
                    "Pass sections to both fit and transform, or to neither. In a Pipeline, make "
                    "them the last column of X with append_coords."
                )
            X = self._check_spectra(X, backend, reset=False)
            own_names, places = np.unique(_check_sections(X, n_ions, sections), return_inverse=True)
            known = dict(zip(self.sections_.tolist(), self.factors_, strict=True))
            for name in _names_of_all_ranks(own_names, backend):
                if name not in known:
                    is_member = np.array([own == name for own in own_names.tolist()], bool)[places]
                    known[name] = self._compare_new(_ions_of(X[is_member], n_ions), backend)
        factors = np.ones((len(own_names), X.shape[1]), X.dtype)
        for place, name in enumerate(own_names.tolist()):
            factors[place, :n_ions] = known[name]
        return _scaled(X, factors, places)

    def fit_transform(
        self,
        X: ArrayLike,
        y: Any = None,
        sections: ArrayLike = None,
        sample_weight: ArrayLike = None,
    ) -> Matrix:
        """Fit to X and scale it."""
        with self._all_or_nothing():
            return self.fit(X, y, sections, sample_weight).transform(X, sections)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_spectra(self, X: ArrayLike, backend: Backend, *, reset: bool) -> Matrix:
        return check_rows(self, X, backend, reset=reset, accept_sparse="csr")

    def _count_ions(self, X: Matrix) -> int:
        n_ions = count_bins(X, self.n_coords, 1)
        if self.n_coords == 2:
            raise ValueError(
                option("n_coords", 2) + " would take y for the section. Append x, y and the "
                "section's number, and give every step up to the smoother n_coords=3."
            )
        return n_ions

    def _learn(self, rows: UnitRows, sections: Array, weights: Floats) -> None:
        backend = rows.backend
        names = _names_of_all_ranks(sections[weights > 0], backend)
        if not names:
            raise ValueError("X has no pixel with signal, so its sections cannot be compared.")
        sizes = backend.sum(np.array([np.count_nonzero(weights[sections == s]) for s in names]))
        chosen = int(np.argmax(2 * sizes >= sizes.max()))

        sample = sample_section(rows, weights * (sections == names[chosen]))
        reference = describe_reference(sample, backend)
        factors = np.ones((len(names), rows.n_columns))
        all_kinds = [reference.kinds]
        for place, name in enumerate(names):
            if place != chosen:
                sample = sample_section(rows, weights * (sections == name))
                factors[place], kinds = compare_section(sample, reference, backend)
                all_kinds.append(kinds)

        is_missing = missing_ions(all_kinds)
        if is_missing.all():
            raise ValueError("The sections have no ion in common, so they cannot be compared.")
        if is_missing.any():
            warn(
                f"{is_missing.sum():,} of {len(is_missing):,} ions are widespread in one section "
                "and missing from another. No factor evens that out, so they are zeroed in all."
            )
        self.sections_ = np.array(names)
        self.reference_ = names[chosen]
        self.factors_ = np.where(is_missing, 0.0, factors)
        # Plain tuples, so that a pickle names no private class.
        self._reference_ = reference.centres, tuple(reference.kinds), reference.brightness

    def _compare_new(self, X: Matrix, backend: Backend) -> Floats:
        """Return the factors of a section that `fit` did not see."""
        is_kept = self.factors_[0] > 0
        rows = UnitRows(X, backend)
        if not backend.sum(np.count_nonzero(rows.inverse_norms)):
            return is_kept * 1.0
        centres, kinds, brightness = self._reference_
        reference = Reference(centres, Kinds(*kinds), brightness)
        factors, _ = compare_section(sample_section(rows, np.ones(rows.n_rows)), reference, backend)
        return is_kept * factors


def _check_sections(X: Matrix, n_ions: int, sections: ArrayLike) -> Array:
    """Return each pixel's section, from `sections` or else from the last column of X."""
    if sections is None:
        coords = X[:, n_ions:].toarray() if sparse.issparse(X) else X[:, n_ions:]
        return check_coords(coords, X.shape[0], f"The last {coords.shape[1]} columns of X")[:, -1]
    sections = np.asarray(sections)
    if sections.shape != X.shape[:1]:
        raise ValueError(
            f"sections must be {X.shape[0]} names, one for each pixel, but the shape is "
            f"{sections.shape}."
        )
    names = sections.tolist() if sections.dtype.kind in "Of" else []
    for row, name in enumerate(names):
        if name is None or type(name).__name__ == "NAType" or name != name:
            raise ValueError(f"sections has no name at row {row}.")
    return np.array(names) if names else sections


def _names_of_all_ranks(sections: Array, backend: Backend) -> list[Any]:
    """Return the distinct names, sorted."""
    return sorted(set().union(*backend.gather(np.unique(sections).tolist())))


def _refuse_signed(rows: UnitRows) -> None:
    """Refuse values that are centred or logged, since a response does not multiply those."""
    size = max(_JUDGED_VALUES // rows.n_columns, 1)
    sample = rows.X[sample_rows(rows.n_rows, size, rows.backend)]
    values = sample.toarray() if sparse.issparse(sample) else sample
    if scale.is_signed(np.concatenate(rows.backend.gather(values))):
        raise ValueError(
            "Sections can be corrected only in linear intensities. Many of these values are "
            "negative, so they are centred or logged already."
        )


def _ions_of(X: Matrix, n_ions: int) -> Matrix:
    """Return X without its coordinates, which is a copy only if it has any."""
    if n_ions == X.shape[1]:
        return X
    return X[:, :n_ions] if sparse.issparse(X) else np.ascontiguousarray(X[:, :n_ions])


def _scaled(X: Matrix, factors: Floats, places: Indices) -> Matrix:
    """Return X with each row multiplied by the row of `factors` at its place."""
    if sparse.issparse(X):
        result = X.copy()
        result.data *= factors[places.repeat(np.diff(X.indptr)), X.indices]
        return result
    result = np.empty(X.shape, X.dtype)
    for rows in blocks_of(X):
        np.multiply(X[rows], factors[places[rows]], out=result[rows])
    return result
