"""Read curves that are given as tables."""

import numpy as np

from skda._core.typing import Floats, Indices


def read_curves(grid: Floats, curves: Floats, run: Indices, x: Floats) -> Floats:
    """Interpolate at each x in its run's row of `curves`, which are constant beyond the grid."""
    points = np.arange(len(grid))
    if np.ptp(np.diff(grid)) < 1e-9 * np.ptp(grid):  # evenly spaced, so its two ends will do
        points = np.array([0, len(grid) - 1])
    place = np.interp(x, grid[points], points)
    left = np.minimum(place.astype(np.int64), len(grid) - 2)
    cell = run.astype(np.int64) * len(grid) + left
    flat = curves.ravel()
    return flat[cell] + (place - left) * (flat[cell + 1] - flat[cell])


def extrapolate(x: Floats, knots: Floats, values: Floats) -> Floats:
    """Interpolate, and go on beyond the knots at the slope from the first to the last."""
    rise = values[-1] - values[0]
    length = knots[-1] - knots[0]
    slope = rise / length if rise > 0 and length > 0 else 1.0
    return np.interp(x, knots, values) + slope * (x - np.clip(x, knots[0], knots[-1]))


def extrapolate_rows(x: Floats, knots: Floats, values: Floats) -> Floats:
    """Return `extrapolate` for each row of `knots` and `values`, all of which rise."""
    slope = (values[:, -1] - values[:, 0]) / (knots[:, -1] - knots[:, 0])
    # One more knot at each end, beyond all x, carries the line on.
    beyond = np.ptp(x) + np.abs(knots[:, 0] - x[0])
    knots = np.c_[knots[:, 0] - beyond, knots, knots[:, -1] + beyond]
    values = np.c_[values[:, 0] - slope * beyond, values, values[:, -1] + slope * beyond]
    return np.array([np.interp(x, *curve) for curve in zip(knots, values, strict=True)])
