"""Slow, obvious versions of the matching kernels."""

from itertools import combinations

import numpy as np


def heaviest_staircase(tally):
    """Try every way of going from the first cell to the last, a row or a column at a time."""
    n_rows, n_columns = tally.shape
    best, n_steps = -np.inf, n_rows + n_columns - 2
    for downs in combinations(range(n_steps), n_rows - 1):
        rows = np.cumsum([0] + [step in downs for step in range(n_steps)])
        best = max(best, tally[rows, np.arange(n_steps + 1) - rows].sum())
    return best


def window_pairs(first, second, reach_mz, reach_rt):
    """Count the pairs of two runs of (m/z, time) in a window, and in flanks of five times it."""
    off_mz, off_rt = np.abs(first[:, None] - second).transpose(2, 0, 1)
    near = off_mz <= reach_mz
    return (near & (off_rt <= reach_rt)).sum(), (
        near & (off_rt > reach_rt) & (off_rt <= 5 * reach_rt)
    ).sum()


def weighted_moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, (weights * (values - mean) ** 2).sum()


def survey(centres, reach, window, rings):
    """Return each centre's neighbours, and how many are around it in each ring of m/z."""
    off = np.abs(centres[:, None] - centres)
    others = ~np.eye(len(centres), dtype=bool)
    neighbours = [set(np.flatnonzero(row)) for row in (off <= reach).all(axis=2)]
    around = (off <= window).all(axis=2) & others
    ring = np.digitize(off[:, :, 0], rings)
    return neighbours, np.transpose([(around & (ring == i)).sum(axis=1) for i in range(3)])
