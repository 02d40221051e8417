"""Slow, obvious versions of what the readers compute."""

import math
from collections import defaultdict

import numpy as np


def bin_spectra(spectra, ppm, min_frequency=0.0):
    """Return X and the m/z of each bin, from pairs of m/z and intensity arrays."""
    bins = defaultdict(list)
    for pixel, (mz, intensities) in enumerate(spectra):
        for m, value in zip(map(float, mz), map(float, intensities), strict=True):
            if value:
                bins[math.floor(math.log(m) / math.log1p(ppm / 1e6))].append((pixel, m, value))
    kept = [
        points
        for _, points in sorted(bins.items())
        if len({pixel for pixel, _, _ in points}) >= min_frequency * len(spectra)
    ]
    X = np.zeros((len(spectra), len(kept)))
    for column, points in enumerate(kept):
        for pixel, _, value in points:
            X[pixel, column] += value
    centres = [sum(m * abs(v) for _, m, v in p) / sum(abs(v) for _, _, v in p) for p in kept]
    return X, np.array(centres)
