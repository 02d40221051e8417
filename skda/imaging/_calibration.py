"""Fit each pixel's mass error to the anchors, from its strongest peaks.

The error has three coefficients: an offset, a slope and a curvature. docs/ions_model.md has the
model, under "One pixel's error".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from skda._backend import Backend
from skda._core.median import median_of
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.imaging import calibration as kernels
from skda._kernels.imaging.calibration import MATCH_SDS, MAX_POSITION
from skda._kernels.imaging.peak_lists import N_LEVELS, pick_strongest
from skda.imaging._spectra import PeakLists

N_STRONG_PEAKS = 150  # of a pixel: they fix its error to a tenth of their own scatter
FIXED_SD = 1e-4  # ppm: a prior this narrow holds its coefficient at the mean

# Pickles hold arrays of this type, so its fields keep their names.
ANCHOR = np.dtype([("mz", "f8"), ("sd", "f8")])

# A pixel's prior, which the fit turns into its result. Errors are in ppm.
PIXEL_FIT = np.dtype(
    [
        ("coefficients", "f8", 3),  # the prior mean, and then the estimate
        ("prior_sd", "f8", 3),
        ("posterior_variance", "f8", 3),
        ("search_ppm", "f8"),  # how far from a strong peak its anchor is sought
        ("evidence", "f8"),  # the log likelihood ratio of the matches against chance
        ("vote_ratio", "f8"),  # the votes for the offset, over those for its best rival
        ("n_strong", "i8"),
        ("n_candidates", "i8"),  # pairs of a strong peak and an anchor within the search
        ("n_matched", "i8"),  # strong peaks
    ]
)
_CANDIDATE = np.dtype([("peak", "i8"), ("u", "f8"), ("ppm", "f8"), ("sd", "f8"), ("cell", "i8")])

_MAX_CANDIDATES = 2**15  # about 200 anchors for each strong peak
_MAX_VOTE_CELLS = 2**16  # which divide the widest search into steps of 0.03 ppm
_DENSITY_ANCHORS = 16  # consecutive anchors over which their density is measured
_MIN_DENSITY_SPAN = 2e4  # ppm: a few close anchors, such as isotopes, do not make a crowd
_MAX_CHANCE = 0.75  # of a match by chance, beyond which the anchors are too dense to tell anything
# Series of homologues match at many offsets, so a minority of matches needs strong evidence.
_STRONG_EVIDENCE = 10.0
_MIN_VOTE_RATIO = 2.0  # and an offset with twice the votes of any other
_WEAK_EVIDENCE = 3.0  # odds of 20 to 1, which suffice if most strong peaks match
_MIN_LEAD = 1.5  # of a shift over its decoy, in matched peaks
_LEAP_SDS = 200.0  # of an anchor: more than an instrument drifts, so it takes a clear vote
_N_NEIGHBOURS = 3  # on either side in time: their median withstands one wrong fit
_SEARCH_SDS = 5.0  # of a prior from neighbours, whose errors have heavier tails than a normal's
_MEDIAN_DISTANCE = 0.95  # between two normal draws, in standard deviations


class MassCalibration(NamedTuple):
    """The ions that pixels are calibrated on, and the prior of a pixel's error."""

    anchors: Records
    basis: Floats  # u = (sqrt(m) - basis[0]) * basis[1]
    prior_sd: Floats  # of each coefficient, among pixels

    @classmethod
    def identity(cls) -> "MassCalibration":
        """Return a calibration that moves no peak."""
        return cls(np.empty(0, ANCHOR), np.ones(2), np.full(3, FIXED_SD))

    @property
    def middle_sd(self) -> float:
        """The standard deviation of the middle anchor, in ppm."""
        return float(self.anchors["sd"][len(self.anchors) // 2]) if len(self.anchors) else 1.0

    def errors_ppm(self, coefficients: Floats, mz: Floats) -> Floats:
        """Return e = offset + slope u + curvature (u^2 - 1/3), by pixel and m/z."""
        u = np.clip((np.sqrt(mz) - self.basis[0]) * self.basis[1], -MAX_POSITION, MAX_POSITION)
        offset, slope, curvature = coefficients.T[:, :, None]
        return offset + slope * u + curvature * (u * u - 1 / 3)

    def correct(self, peaks: PeakLists, coefficients: Floats) -> PeakLists:
        """Take each spectrum's error out of its peaks: m / (1 + e(m) / 1e6)."""
        mz = np.empty_like(peaks.mz)
        kernels.correct(peaks.mz, peaks.starts, np.ascontiguousarray(coefficients), self.basis, mz)
        return peaks._replace(mz=mz)

    def wide_priors(self, n_pixels: int) -> Records:
        """Return the priors of pixels of which nothing is known yet."""
        priors = np.zeros(n_pixels, PIXEL_FIT)
        priors["prior_sd"] = self.prior_sd
        largest_offset = 2 * max(self.prior_sd[0], self.middle_sd)
        priors["search_ppm"] = largest_offset + MATCH_SDS * self.middle_sd
        return priors

    def neighbour_priors(self, fits: Records, rows: Indices, backend: Backend) -> Records:
        """Return priors for `rows`, from the confident fits just before and after each.

        The mean is half way between the two sides. The variance is that of a step from one pixel
        to the next, plus the square of half the jump between the sides. `fits` are this rank's
        stretch of the run.
        """
        priors = self.wide_priors(len(rows))
        if self.prior_sd[0] == FIXED_SD or not backend.sum(len(rows)):
            return priors
        confident = np.flatnonzero(is_confident(fits))
        own = fits["coefficients"][confident]
        earlier, later = _nearest_on_other_ranks(own, backend)
        known = np.concatenate([earlier, own, later])
        if not len(known):
            known = np.zeros((1, 3))
        n_before = len(earlier) + np.searchsorted(confident, rows)
        following = n_before[:, None] + np.arange(_N_NEIGHBOURS)
        before = np.median(known.take(following - _N_NEIGHBOURS, axis=0, mode="clip"), axis=1)
        after = np.median(known.take(following, axis=0, mode="clip"), axis=1)
        steps = np.abs(np.diff(np.concatenate([earlier[-1:], own]), axis=0))
        usual_step = np.array([median_of(of_term, backend) for of_term in steps.T])
        if np.isnan(usual_step).any():  # no two fits are confident
            usual_step = np.array([self.middle_sd, 0, 0])
        step_sd = np.maximum(usual_step / _MEDIAN_DISTANCE, self.middle_sd / 4)
        priors["coefficients"] = (before + after) / 2
        priors["prior_sd"] = np.hypot(step_sd, (after - before) / 2)
        priors["search_ppm"] = self._search_round(priors["prior_sd"])
        return priors

    def fit_pixels(self, strong_mz: Floats, priors: Records) -> Records:
        """Fit each row of strong peaks. A shift must beat chance, and any decoy, to be applied.

        Peaks in a regular pattern match at many offsets, and the best of those can be far from the
        truth. So a confident shift that had a rival in the vote meets a decoy: the same peaks,
        fitted with no such shift. The decoy stands unless the shift matches clearly more of them,
        and it always stands against a leap.
        """
        fits = self._fit_against_chance(strong_mz, priors)
        shifts = np.abs(fits["coefficients"] - priors["coefficients"])[:, 0]
        is_far = shifts > _SEARCH_SDS * self.middle_sd
        has_alternative = fits["n_candidates"] > fits["n_matched"]
        is_rivalled = has_alternative & (fits["vote_ratio"] < _MIN_VOTE_RATIO)
        rows = np.flatnonzero(is_far & is_rivalled & is_confident(fits))
        if len(rows):
            unshifted = priors[rows]
            unshifted["prior_sd"][:, 0] = self.middle_sd
            unshifted["search_ppm"] = self._search_round(unshifted["prior_sd"])
            decoys = self._fit_against_chance(strong_mz[rows], unshifted)
            is_unbeaten = _MIN_LEAD * decoys["n_matched"] > fits["n_matched"][rows]
            is_leap = shifts[rows] > _LEAP_SDS * self.middle_sd
            stands = is_leap | (is_unbeaten & (decoys["evidence"] > 0))
            fits[rows[stands]] = decoys[stands]
        return fits

    def _search_round(self, prior_sd: Floats) -> Floats:
        """Return how far from their means narrow priors look for anchors, in ppm."""
        return _SEARCH_SDS * (prior_sd.sum(axis=1) + self.middle_sd)

    def _fit_against_chance(self, strong_mz: Floats, priors: Records) -> Records:
        """Fit each row of strong peaks. A fit that does not beat chance keeps its prior mean."""
        fits = priors.copy()
        candidates = np.empty(_MAX_CANDIDATES, _CANDIDATE)
        votes = np.zeros(_MAX_VOTE_CELLS, np.int16)
        kernels.fit_errors(strong_mz, self.anchors, self.basis, fits, candidates, votes)
        fits["n_strong"] = np.isfinite(strong_mz).sum(axis=1)
        fits["evidence"] = self._evidence(fits)
        is_chance = fits["evidence"] <= 0
        fits["coefficients"][is_chance] = priors["coefficients"][is_chance]
        return fits

    def _evidence(self, fits: Records) -> Floats:
        """Return n KL(q, p) - log(2 T), a binomial log likelihood ratio less the cost of searching.

        A share q of the n strong peaks matched, each had the chance p, and T offsets were tried.
        """
        if not len(self.anchors):
            return np.zeros(len(fits))
        n_strong = np.maximum(fits["n_strong"], 1)
        window = 2 * MATCH_SDS * self.middle_sd
        searched = 2 * fits["search_ppm"]
        # Anchors crowd, and strong peaks crowd where they do.
        local_density = (fits["n_candidates"] - fits["n_matched"]) / (n_strong * searched)
        chance = -np.expm1(-window * np.maximum(self._anchors_per_ppm(), local_density))
        matched = np.maximum(fits["n_matched"] / n_strong, chance)
        divergence = rel_entr(matched, chance) + rel_entr(1 - matched, 1 - chance)
        log_ratio = np.where(chance < _MAX_CHANCE, n_strong * divergence, 0)
        n_offsets = np.maximum(np.minimum(4 * fits["prior_sd"][:, 0], searched) / window, 1)
        return log_ratio - np.log(2 * n_offsets)

    def _anchors_per_ppm(self) -> float:
        """Return the density of the anchors, as one of them sees it on average."""
        ppm = 1e6 * np.log(self.anchors["mz"])
        n_gaps = min(len(ppm) - 1, _DENSITY_ANCHORS)
        spans = ppm[n_gaps:] - ppm[: len(ppm) - n_gaps]
        return float(np.mean(max(n_gaps, 1) / np.maximum(spans, _MIN_DENSITY_SPAN)))


def _nearest_on_other_ranks(own: Floats, backend: Backend) -> tuple[Floats, Floats]:
    """Return the few rows that come just before this rank's own, and those just after."""
    firsts, lasts = zip(*backend.gather((own[:_N_NEIGHBOURS], own[-_N_NEIGHBOURS:])), strict=True)
    earlier = np.concatenate([own[:0], *lasts[: backend.rank]])
    later = np.concatenate([own[:0], *firsts[backend.rank + 1 :]])
    return earlier[-_N_NEIGHBOURS:], later[:_N_NEIGHBOURS]


def is_confident(fits: Records) -> Flags:
    """Tell which pixels have matched enough peaks to need no help from their neighbours."""
    is_unrivalled = fits["vote_ratio"] >= _MIN_VOTE_RATIO
    has_majority = 2 * fits["n_matched"] >= fits["n_strong"]
    is_strong = fits["evidence"] > _STRONG_EVIDENCE
    is_enough = fits["evidence"] > _WEAK_EVIDENCE
    return (is_strong & is_unrivalled) | (is_enough & has_majority)


def strongest_mz(peaks: PeakLists) -> Floats:
    """Return a row for each spectrum: the m/z of its strongest peaks, padded with infinity."""
    out = np.full((peaks.n_spectra, N_STRONG_PEAKS), np.inf)
    n_at_level = np.zeros(N_LEVELS, np.int32)
    pick_strongest(peaks.mz, peaks.intensity.view(np.int32), peaks.starts, n_at_level, out)
    return out
