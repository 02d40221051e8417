"""Settings and data that several test files share."""

from functools import cache

import pytest

from skda import MemoryConstrainedSpectral
from skda.datasets import make_spiked_mixture

SPECTRA_AFFINITIES = ["cosine", "euclidean", "rbf", "nearest_neighbors"]
METHODS = {
    "exact": {"method": "exact"},
    "landmarks": {"method": "landmarks", "n_landmarks": 200},
    "spread": {"method": "subsets", "n_subsets": 2},
    "random": {"method": "subsets", "n_subsets": 2, "seeding": "random"},
}

every_affinity = pytest.mark.parametrize("affinity", SPECTRA_AFFINITIES)
every_method = pytest.mark.parametrize("method", METHODS)


def spectral(n_clusters=4, affinity="cosine", method="exact", **settings):
    settings = {"random_state": 0, **METHODS.get(method, {"method": method}), **settings}
    return MemoryConstrainedSpectral(n_clusters, affinity=affinity, **settings)


@cache
def spectra(n_rows=400, n_bins=120, noise=0.5):
    X, truth, _ = make_spiked_mixture(n_rows, n_bins=n_bins, noise=noise)
    X.flags.writeable = False
    return X, truth
