"""How much each pixel counts in the clustering."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from skda._backend import open_backend
from skda._core.blocks import blocks_of
from skda._core.median import quantiles_of
from skda._core.typing import ArrayLike, Floats
from skda._core.validation import refuse_non_finite

# A section's upper quartile is a well-measured pixel, even if most of the section is holes.
_TYPICAL_QUANTILE = 0.75
_FULL_WEIGHT_SHARE = 1 / 3  # of that pixel's total. Ordinary pixels have more, and count alike.


def pixel_weights(X: ArrayLike, *, sections: ArrayLike = None, backend: Any = None) -> Floats:
    """Weigh pixels by how much was measured in them, as `sample_weight` for a clusterer.

    Once normalised, a pixel with a few counts is far from all others, and such pixels would take
    the segments. A pixel with at least a third of its section's upper quartile of total ion
    current weighs 1. A dimmer one weighs less, in proportion to its total.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_pixels, n_bins)
        Linear intensities, before they are normalised. They are read once, by blocks.
    sections : array-like of shape (n_pixels,), optional
        The name of each pixel's section.
    backend : None, "mpi" or communicator, default=None
        Under MPI every rank passes its own pixels, and the quartiles are those of whole sections.

    Returns
    -------
    ndarray of shape (n_pixels,)

    Examples
    --------
    >>> from skda.imaging import pixel_weights
    >>> pixel_weights([[0, 0], [1, 0], [9, 11], [20, 10], [10, 20]]).tolist()
    [0.0, 0.1, 1.0, 1.0, 1.0]
    """
    with open_backend(backend, 1) as ranks:
        totals = _total_currents(X, min_rows=1 if backend is None else 0)
        sections = np.zeros(len(totals)) if sections is None else np.asarray(sections)
        if sections.shape != totals.shape:
            raise ValueError(
                f"sections must be {len(totals)} names, one a pixel, got {sections.shape}."
            )
        # An empty share's names can be of any type, which must not become that of all.
        own_names, places = np.unique(sections, return_inverse=True)
        names_by_rank = ranks.gather(own_names)
        names = np.unique(np.concatenate([x for x in names_by_rank if len(x)] or [own_names]))
        places = np.searchsorted(names, own_names.astype(names.dtype))[places]

        weights = np.zeros(len(totals))
        for place in range(len(names)):
            pixels = (places == place) & (totals > 0)
            if ranks.sum(np.count_nonzero(pixels)):
                typical = quantiles_of(totals[pixels], [_TYPICAL_QUANTILE], ranks)
                weights[pixels] = np.minimum(totals[pixels] / (_FULL_WEIGHT_SHARE * typical), 1)
    return weights


def _total_currents(X: ArrayLike, min_rows: int) -> Floats:
    X = check_array(
        X, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=min_rows, input_name="X"
    )
    totals = np.empty(X.shape[0])
    for rows in blocks_of(X):
        totals[rows] = np.ravel(abs(X[rows]).sum(axis=1, dtype=np.float64))
    if not np.isfinite(totals).all():
        refuse_non_finite(X)
        raise ValueError("X has values too large to add up.")
    return totals
