"""A small job for every estimator. The stored pickles were fitted on these, so keep them as is."""

import numpy as np

from skda import (
    DeterministicAnnealing,
    MemoryConstrainedSpectral,
    SphericalKMeans,
    TemporalPatternMiner,
)
from skda.lcms import PeakMatcher


def wobble(*shape):
    """Noise that no change to numpy's generators can alter."""
    return np.sin(np.arange(1, np.prod(shape) + 1.0) ** 2).reshape(shape)


def three_groups(n_rows=90):
    shapes = np.array([[9.0, 1, 1, 5, 1], [1, 9, 1, 1, 5], [1, 1, 9, 5, 7]])
    truth = np.arange(n_rows) % 3
    return shapes[truth] + 0.2 * wobble(n_rows, 5), truth


def three_runs():
    feature, run = np.divmod(np.arange(120), 3)
    noise = wobble(2, 120)
    mz, rt = 400 + 7.3 * feature + 1e-3 * noise[0], 40.0 * feature + 5 * run + noise[1]
    return {"mz": mz, "rt": rt, "run": run, "intensity": 100.0 + feature}, feature


def charged_runs():
    peaks, feature = three_runs()
    return peaks | {"charge": feature % 3}


def drifting_spectra():
    errors = 5 * wobble(40, 1) + wobble(40, 12)
    return [((300 + 41.7 * np.arange(12)) * (1 + 1e-6 * row), 9 + row**2) for row in errors]


def runs_with_mobility():
    peaks, feature = three_runs()
    return peaks | {"charge": 1 + feature % 2, "mobility": 0.8 + feature / 100 + wobble(120) / 500}


def named_runs():
    peaks, feature = three_runs()
    names = np.where(np.arange(120) % 4 == 0, "", np.char.add("PEPTIDE", feature.astype(str)))
    return peaks | {"name": names, "faims": -45 - 20 * (feature % 2)}


def two_sections():
    """The second section, which the last column names, responds otherwise to each ion."""
    X, _ = three_groups()
    section = np.arange(90) // 45
    return np.c_[X * np.where(section[:, None], [1.5, 1, 0.5, 2, 1], 1), section]


def profile_spectra():
    mz = np.linspace(500, 560, 1500)
    peaks = np.exp(-0.5 * ((mz - np.arange(505, 560, 7)[:, None]) / 0.15) ** 2)
    return [(mz, row) for row in (300 + 100 * wobble(20, 8)) @ peaks + 10 + wobble(20, 1500)]


def replicated_courses():
    """Of 150 series, 30 rise at the first step, and 20 fall at the last by less and less."""
    X = 20 + 2 * wobble(150, 1, 1) + 0.3 * wobble(150, 4, 3)
    X[:30, 1:] += 2
    X[30:50, 3] -= np.linspace(2, 0.2, 20)[:, None]
    return X


def jobs():
    """Return a name, an estimator, its input and the true labels."""
    spectral = {"n_clusters": 3, "random_state": 0}
    estimators = {
        "annealing": DeterministicAnnealing(scale=1, cutoff=2),
        "annealing_count": DeterministicAnnealing(3),
        "patterns": TemporalPatternMiner(thresholds=1.5),
        "spherical": SphericalKMeans(3, random_state=0),
        "spectral": MemoryConstrainedSpectral(**spectral),
        "spectral_refined": MemoryConstrainedSpectral(**spectral, refine=True),
        "spectral_rbf": MemoryConstrainedSpectral(**spectral, affinity="rbf"),
        "spectral_neighbors": MemoryConstrainedSpectral(**spectral, affinity="nearest_neighbors"),
        "spectral_landmarks": MemoryConstrainedSpectral(
            **spectral, affinity="rbf", method="landmarks"
        ),
        "spectral_subsets": MemoryConstrainedSpectral(**spectral, method="subsets", n_subsets=3),
    }
    found = {name: (estimator, *three_groups()) for name, estimator in estimators.items()}
    return found | {"matcher": (PeakMatcher(), *three_runs())}


MAIN = ["annealing", "annealing_count", "patterns", "spherical", "spectral", "matcher"]
