"""Choose the features and the runs whose intensities the picture of a study's quality compares."""

import numpy as np

from skda._core.sampling import thinned
from skda._core.typing import Indices

MOST_FEATURES = 5000  # which fix a correlation to about 0.01
_MOST_RUNS = 500  # the work grows with their square, and the picture has hardly more dots


def correlated_features(n_features: int) -> Indices:
    """Return all the features, or a random sample of them."""
    return thinned(np.arange(n_features), MOST_FEATURES)


def correlated_runs(n_runs: int) -> Indices:
    """Return all the runs, or some at even steps."""
    return np.linspace(0, n_runs - 1, min(n_runs, _MOST_RUNS)).round().astype(np.int64)
