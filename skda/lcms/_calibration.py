"""Estimate each run's drift and the spread that is left, from pairs of peaks across runs.

Candidate pairs are a mixture of true ones, which differ by Gaussian errors, and chance ones,
which are uniform. EM fits that mixture while each run moves towards its partners. The variances
start wide and shrink as the runs come together, so no run is a reference for the others.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._kernels.anchors import NEAREST, weigh_pairs
from skda._typing import Array
from skda.lcms._curves import Splines, drift_at
from skda.lcms._pairs import Sample, find_pairs, link_batches, mean_by_run, mz_agreement

FEWEST_ANCHORS = 10
_FEWEST_ANCHOR_SHARE = 0.01
_MOST_MZ_BLUR = 20.0  # a run's m/z deviation over the typical one, past which its pairs are chance
# As parts of the gradient: the furthest that two runs may differ, and the first guess at it.
_RT_REACH, _FIRST_RT_DEVIATION = 0.2, 0.04
_REACH = np.array([5.0, 10.0])  # of candidates, in deviations of m/z and of retention time
_MOST_STAGES = 8
_STEPS_A_STAGE = 6
_SETTLED = 0.2  # a change in log variance


class Calibration(NamedTuple):
    drift: Array  # (runs, grid): what to subtract from retention times
    offset: Array  # what to subtract from flattened m/z
    aligned: Array  # whether each run had enough anchors
    deviation: Array | None  # of a corrected peak on each axis, if there are pairs to tell


def calibrate(
    sample: Sample,
    links: Array,
    movable: Array,
    grid: Array,
    mz_guess: float,
    least_deviation: Array,
    backend: Backend,
) -> Calibration:
    """Align the `movable` runs. If all are, their mean drift is zero."""
    state = _Alignment(sample, links, grid, least_deviation, backend)
    span, n_runs = grid[-1] - grid[0], len(movable)
    if not len(links):
        return Calibration(state.splines.values(), state.offset, np.zeros(n_runs, bool), None)
    agreement, clear = mz_agreement(sample, links, grid, _RT_REACH * span, backend)
    typical = agreement[-1] / 1.5 if clear[-1] else mz_guess
    state.variance[:, 0] = np.where(clear, agreement / 1.5, typical)[:-1] ** 2
    state.variance[:, 1] = (_FIRST_RT_DEVIATION * span) ** 2

    # A curve can be bent through chance pairs, so a run must first show that it has true ones.
    centred, movable = bool(movable.all()), movable & clear[:-1]
    state.settle(movable, centred)
    fewest = np.maximum(FEWEST_ANCHORS, _FEWEST_ANCHOR_SHARE * backend.sum(np.diff(sample.start)))
    aligned = movable & (state.anchors >= fewest)
    if aligned.any():
        mz_variance = np.maximum(state.variance[:, 0], least_deviation[0] ** 2)
        aligned &= mz_variance <= _MOST_MZ_BLUR**2 * np.median(mz_variance[aligned])
    # The links of a run that was left as measured would pass for wide errors in its partners.
    sound = aligned[links].all(axis=1)
    if drop_links := centred and sound.any() and not sound.all():
        state.links = links[sound]
    if (failed := movable & ~aligned).any() or drop_links:
        state.splines.coefficients[failed] = state.offset[failed] = 0.0
        if not aligned.any():
            state.variance[:, 1] = (_FIRST_RT_DEVIATION * span) ** 2
        state.settle(aligned, centred)
    telling = state.anchors >= min(FEWEST_ANCHORS, state.anchors.max())
    # A pair's difference has twice the variance of one peak.
    deviation = np.sqrt(np.median(state.variance[telling], axis=0) / 2)
    enough = state.anchors.sum() >= FEWEST_ANCHORS
    return Calibration(state.splines.values(), state.offset, aligned, deviation if enough else None)


class _Alignment:
    def __init__(
        self, sample: Sample, links: Array, grid: Array, least_deviation: Array, backend: Backend
    ) -> None:
        n_runs = len(sample.start) - 1
        self.sample, self.links, self.grid, self.backend = sample, links, grid, backend
        self.splines, self.offset = Splines(grid, n_runs), np.zeros(n_runs)
        self.variance, self.anchors = np.ones((n_runs, 2)), np.zeros(n_runs)
        self._floor = 2 * least_deviation**2
        nearest = np.rint((sample.X[:, 1] - grid[0]) / (grid[1] - grid[0]))
        self._cell = sample.run * len(grid) + np.clip(nearest, 0, len(grid) - 1).astype(np.int64)

    def corrected(self) -> Array:
        (mz, rt), run = self.sample.X.T, self.sample.run
        drift = drift_at(self.grid, self.splines.values(), run, rt)
        return np.column_stack([mz - self.offset[run], rt - drift])

    def link_variance(self) -> Array:
        return np.maximum(self.variance[self.links].max(axis=1), self._floor)

    def settle(self, movable: Array, centred: bool) -> None:
        """Find candidates afresh and run EM on them, until the variances stop changing."""
        longest = np.array([np.inf, _RT_REACH * (self.grid[-1] - self.grid[0])])
        for _ in range(_MOST_STAGES):
            before, X = self.variance.copy(), self.corrected()
            reach = np.minimum(_REACH * np.sqrt(self.link_variance()), longest)
            search = partial(find_pairs, self.sample, X, X[:, 1].copy(), self.links, reach)
            pairs = np.concatenate(self.backend.map(search, link_batches(self.sample, self.links)))
            candidates = self.backend.sum(np.bincount(pairs[:, 0], minlength=len(self.links)))
            true = candidates / 2
            for _ in range(_STEPS_A_STAGE):
                chance = (candidates - true + 1) / (4 * reach.prod(axis=1))
                true, by_peak = self._expect(pairs, (true + 1) / chance)
                if movable.any():
                    self._move(by_peak, movable, centred)
            change = np.log(
                np.maximum(self.variance, self._floor) / np.maximum(before, self._floor)
            )
            if np.abs(change[self.anchors >= FEWEST_ANCHORS]).max(initial=0.0) < _SETTLED:
                break

    def _expect(self, pairs: Array, true_over_chance: Array) -> tuple[Array, Array]:
        """Weigh the pairs and update the variances. Returns true pairs a link, and peaks' sums."""
        X, variance, n_runs = self.corrected(), self.link_variance(), len(self.offset)
        area = np.sqrt(variance.prod(axis=1))
        by_link, by_peak = np.zeros((len(self.links), 3)), np.zeros((len(X), 4))
        odds = true_over_chance / (2 * np.pi * area)
        weigh_pairs(pairs, X, variance, odds, by_link, by_peak, np.empty(2 * NEAREST))
        by_link = self.backend.sum(by_link)
        sure = np.bincount(self.sample.run[by_peak[:, 0] > 0.5], minlength=n_runs)
        self.anchors = self.backend.sum(sure)
        # One imagined pair at the old variance steadies a link that has few.
        true = by_link[:, 0]
        spread = (by_link[:, 1:] + variance) / (true[:, None] + 1)
        # By precision, so that one run that is still astray does not blur its partners.
        self.variance = mean_by_run(self.links, spread, (true + 1e-9) / area, n_runs)
        return true, by_peak

    def _move(self, by_peak: Array, movable: Array, centred: bool) -> None:
        """Move runs towards their partners, in whose weighted mean each anchor is measured."""
        n_runs, n_cells = len(self.offset), len(self.offset) * len(self.grid)
        weight = by_peak[:, 0]
        lever = weight / np.maximum(by_peak[:, 1], 1e-300)
        sums = [weight, lever * by_peak[:, 2], lever * by_peak[:, 3]]
        sums = [np.bincount(self._cell, values, n_cells).astype(float) for values in sums]
        weight, off_mz, off_rt = self.backend.sum(np.array(sums)).reshape(3, n_runs, -1)
        # Partners move too, so two runs meet half way.
        step = min(1 - 1 / max(movable.sum(), 2), 0.75) if centred else 1.0
        self.offset += step * off_mz.sum(axis=1) / (weight.sum(axis=1) + 1e-9)
        self.splines.refit(weight, off_rt, self.variance[:, 1], step)
        voters = movable & (weight.sum(axis=1) >= min(FEWEST_ANCHORS, weight.sum(axis=1).max()))
        for values in (self.offset, self.splines.coefficients):
            if centred and voters.any():
                values -= values[voters].mean(axis=0)
            values[~movable] = 0.0
