"""Smooth, monotone drift curves: penalised cubic splines, tabulated on a grid."""

import numpy as np
from scipy.interpolate import BSpline

from skda._typing import Array

GRID_POINTS = 257
_INTERVALS = 32
_STIFFNESS = (1e-4, 1e4)
# A light penalty on slope, so that a curve levels off where it has no anchors.
_SLOPE_PENALTY = 0.5
_STEEPEST = 0.8  # drift a second: under 1, so that correcting it keeps the order of elution


def drift_at(grid: Array, drift: Array, run: Array, rt: Array) -> Array:
    """Interpolate each peak's drift from its run's row of `drift`. It is level beyond the grid."""
    place = np.clip((rt - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1)
    left = np.minimum(place.astype(np.int64), len(grid) - 2)
    cell, flat = run * len(grid) + left, drift.ravel()
    return flat[cell] + (place - left) * (flat[cell + 1] - flat[cell])


class Splines:
    """A curve for each run, whose stiffness is learnt from its anchors as it is refitted."""

    def __init__(self, grid: Array, n_runs: int) -> None:
        knots = np.arange(-3.0, _INTERVALS + 4)
        self._basis = BSpline.design_matrix(
            np.linspace(0, _INTERVALS, len(grid)), knots, 3
        ).toarray()
        identity = np.eye(self._basis.shape[1])
        slope, bend = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
        self._penalty = bend.T @ bend
        self._leash = _SLOPE_PENALTY * slope.T @ slope + 1e-6 * identity
        self._products = np.einsum("gi,gj->gij", self._basis, self._basis).reshape(len(grid), -1)
        self._largest_step = _STEEPEST * (grid[-1] - grid[0]) / _INTERVALS
        self._stiffness = np.full(n_runs, 10.0)
        self.coefficients = np.zeros((n_runs, len(identity)))

    def values(self) -> Array:
        """Return the curves on the grid. Steps of the coefficients bound a spline's slope."""
        excess = np.maximum(np.diff(self.coefficients, axis=1) - self._largest_step, 0)
        lowered = np.cumsum(np.pad(excess, ((0, 0), (1, 0))), axis=1)
        return (self.coefficients - lowered + lowered.mean(axis=1, keepdims=True)) @ self._basis.T

    def refit(self, weight: Array, residual: Array, variance: Array, step: float) -> None:
        """Move `step` of the way to the fit, given the anchors' sums at each grid point."""
        size = self._basis.shape[1]
        gram = (weight @ self._products).reshape(-1, size, size)
        penalty = self._stiffness[:, None, None] * self._penalty
        inverse = np.linalg.inv(gram + penalty + self._leash)
        target = (weight * self.values() + residual) @ self._basis
        fitted = np.einsum("rij,rj->ri", inverse, target)
        # The Fellner-Schall update, which climbs the marginal likelihood of the stiffness.
        freedom = np.einsum("rij,rij->r", inverse, gram) - 2
        roughness = np.einsum("ri,ri->r", fitted @ self._penalty, fitted)
        self._stiffness = np.clip(variance * freedom / np.maximum(roughness, 1e-300), *_STIFFNESS)
        self.coefficients += step * (fitted - self.coefficients)
