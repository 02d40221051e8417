"""Learn from a sample of pixels which ions to calibrate on, and how precise they are.

Nothing is assumed of the instrument. Pairs of pixels are matched at every standard deviation, and
the one that beats decoys by most is the start. One pixel then gives the first anchors, so that a
jump during the run cannot give an ion two. They grow as more pixels join. docs/ions_model.md has
the equations, under "The anchors".
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, stats

from skda._backend import Backend
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.imaging.calibration import MATCH_SDS
from skda.imaging._calibration import ANCHOR, FIXED_SD, MassCalibration, is_confident
from skda.imaging._mass_width import MassWidth
from skda.imaging._precision import MIN_SD, SdLimits
from skda.imaging._shared_work import join_parts, own_part
from skda.imaging._spectra import PeakLists, starts_of

_TRIAL_SDS = MIN_SD * 2.5 ** np.arange(14)  # ppm, up to 3,000: from FT-ICR to unit resolution
_N_PAIRS = 24  # of pixels, spread along the run so that some are on the tissue
_DECOY_SHIFT = 0.005  # of m/z, at most: a decoy keeps its pixel's crowding, and loses its ions
_DECOY_WEIGHT = 2.0  # real pairs must have twice the evidence of decoys, which is itself noisy
_MIN_MARGIN = 10.0  # of evidence beyond that, and a half more for each pair
_MAX_OFFSET = 1000.0  # ppm. At m/z 1,000 it is one isotope, which would match as well.
_N_ROUNDS = 6  # three to grow from the first pixel, and three with every pixel
_MAX_SD_GROWTH = 2.0  # over the best trial, which is within a step of 2.5 times of the truth
_BINS_PER_SD = 2  # finer bins would only be smoothed away
_SMOOTHING_SDS = 0.7  # enough to make one mode of the few peaks of a rare anchor
_MAX_GAP_BINS = 8 * _BINS_PER_SD  # no smoothing and no member reaches across it
_MIN_ANCHOR_SHARE = 0.02  # of the pixels: an ion of a small region is an anchor too
_FALSE_ANCHOR_RATE = 0.01  # the chance that a lone strong peak meets enough others to be an anchor
_MIN_RESIDUAL_SHARE = 0.2  # a peak that has mostly fitted itself says nothing of the scatter
_SD_PER_MEDIAN_ERROR = 1.4826  # for normal errors


class LearnedCalibration(NamedTuple):
    """A calibration, and what the sample showed under it."""

    calibration: MassCalibration
    strong_sd: MassWidth  # of a strong peak's corrected m/z
    fits: Records  # of the sample's pixels


class _ErrorFamily(NamedTuple):
    """What all the trial calibrations of one image share."""

    basis: Floats
    recalibrate: bool

    def calibration_on(self, mz: Floats, sd: MassWidth, shape_sd: Floats) -> MassCalibration:
        """Return a calibration with anchors at `mz`. `shape_sd` is that of slope and curvature."""
        anchors = np.empty(len(mz), ANCHOR)
        anchors["mz"] = mz
        anchors["sd"] = sd.at(mz)
        if not self.recalibrate:
            return MassCalibration(anchors, self.basis, np.full(3, FIXED_SD))
        max_offset = max(_MAX_OFFSET, MATCH_SDS * float(np.median(sd.ppm)))
        return MassCalibration(anchors, self.basis, np.append(max_offset / 2, shape_sd))


class _FirstAnchors(NamedTuple):
    """One pixel's strong peaks, and the standard deviation at which others match them best."""

    mz: Floats
    sd: MassWidth


def learn_calibration(
    strong_mz: Floats, limits: SdLimits, recalibrate: bool, backend: Backend
) -> LearnedCalibration | None:
    """Return the calibration of a sample of pixels, or None if they share no strong peaks."""
    if not np.isfinite(strong_mz).any():
        return None
    family = _ErrorFamily(_choose_basis(_finite(strong_mz)), recalibrate)
    first = _choose_first_anchors(strong_mz, limits, family, backend)
    if first is None:
        return None
    return _grow_anchors(strong_mz, first, limits, family, backend)


def _finite(strong_mz: Floats) -> Floats:
    """Return the m/z values without their padding."""
    return strong_mz[np.isfinite(strong_mz)]


def _choose_basis(mz: Floats) -> Floats:
    """Return the centre and the factor that map the square roots of 99% of `mz` to [-1, 1]."""
    low, high = np.sqrt(np.quantile(mz, [0.005, 0.995]))
    span = max(high - low, 0.05 * high)  # one lone ion spans nothing
    return np.array([(low + high) / 2, 2 / span])


def _choose_first_anchors(
    strong_mz: Floats, limits: SdLimits, family: _ErrorFamily, backend: Backend
) -> _FirstAnchors | None:
    """Take the trial deviation that beats decoys by most, and the pixel that matches best at it."""
    trials = [MassWidth.constant(sd).clip(*limits) for sd in _TRIAL_SDS]
    pairs = _choose_pairs(strong_mz)

    def try_pair(pair: Indices) -> list[Floats]:
        return [_evidence_of_pair(strong_mz[pair], sd, family) for sd in trials]

    evidence = np.stack(backend.divide(try_pair, list(pairs)), axis=1)  # by trial and pair
    real = evidence[:, :, 0]
    decoy = evidence[:, :, 1]
    margins = real.sum(axis=1) - _DECOY_WEIGHT * decoy.sum(axis=1)
    best = margins.argmax()
    if margins[best] < _MIN_MARGIN + len(pairs) / 2:
        return None
    pixel = pairs[real[best].argmax(), 0]
    return _FirstAnchors(_finite(strong_mz[pixel]), trials[best])


def _choose_pairs(strong_mz: Floats) -> Indices:
    """Return pairs of pixels with peaks. Half are neighbours in time, and half are far apart.

    A lone pixel is paired with itself.
    """
    rows = np.flatnonzero(np.isfinite(strong_mz[:, 0]))
    firsts = np.unique(np.linspace(0, max(len(rows) - 2, 0), _N_PAIRS).astype(int))
    steps = np.where(np.arange(len(firsts)) % 2, len(rows) // 2, 1)
    return np.column_stack([rows[firsts], rows[(firsts + steps) % len(rows)]])


def _evidence_of_pair(pair: Floats, sd: MassWidth, family: _ErrorFamily) -> Floats:
    """Return the evidence that the second pixel has the first's ions, and that its decoy has."""
    first, second = pair
    calibration = family.calibration_on(_finite(first), sd, np.full(2, sd.ppm.min()))
    largest_shift = max(_DECOY_SHIFT, 10 * 1e-6 * sd.ppm.max())
    # The sines of the squares are as good as random, and need no seed.
    shifts = largest_shift * np.sin(np.arange(1.0, len(second) + 1) ** 2)
    decoy = np.sort(second * np.exp(shifts))
    fits = calibration.fit_pixels(np.array([second, decoy]), calibration.wide_priors(2))
    return np.maximum(fits["evidence"], 0)


def _grow_anchors(
    strong_mz: Floats,
    first: _FirstAnchors,
    limits: SdLimits,
    family: _ErrorFamily,
    backend: Backend,
) -> LearnedCalibration:
    """Alternate between fitting the pixels to the anchors, and the anchors to the pixels."""
    sd = first.sd
    shape_sd = np.array([3.0, 1.0]) * np.median(sd.at(_finite(strong_mz)))
    calibration = family.calibration_on(first.mz, sd, shape_sd)
    for round_ in range(_N_ROUNDS):
        fits = _fit_sample(calibration, strong_mz, backend)
        confident = is_confident(fits)
        # In the later rounds, pixels that share nothing with the rest bring in their own ions.
        is_early = round_ < _N_ROUNDS // 2
        is_pooled = confident if is_early and confident.sum() > 1 else fits["n_strong"] > 0

        mz, residual_shares = _pool(calibration, strong_mz[is_pooled], fits[is_pooled])
        anchor_mz, sd = _estimate_anchors(mz, residual_shares, sd, is_pooled.sum())
        sd = _limit_growth(sd, first.sd, anchor_mz).clip(*limits)
        shape_sd = _estimate_shape_sd(fits[confident if confident.any() else is_pooled])
        shape_sd = np.maximum(shape_sd, sd.ppm.min() / 4)  # from zero it could never grow
        calibration = family.calibration_on(anchor_mz, sd, shape_sd)
    return LearnedCalibration(calibration, sd, _fit_sample(calibration, strong_mz, backend))


def _fit_sample(calibration: MassCalibration, strong_mz: Floats, backend: Backend) -> Records:
    """Fit every pixel alone, and those that are not confident again from their neighbours."""
    own_mz = strong_mz[own_part(len(strong_mz), backend)]
    fits = calibration.fit_pixels(own_mz, calibration.wide_priors(len(own_mz)))
    rows = np.flatnonzero(~is_confident(fits))
    priors = calibration.neighbour_priors(fits, rows, backend)
    fits[rows] = calibration.fit_pixels(own_mz[rows], priors)
    return join_parts(fits, backend)


def _pool(calibration: MassCalibration, strong_mz: Floats, fits: Records) -> tuple[Floats, Floats]:
    """Return the strong peaks, moved to the pixels' mean error and sorted, and each one's r.

    r = 1 - sum(gamma) / n_matched is the share of a pixel's scatter that its fit left in place.
    """
    peaks = PeakLists(_finite(strong_mz), np.empty(0, np.float32), starts_of(fits["n_strong"]))
    mz = calibration.correct(peaks, fits["coefficients"] - fits["coefficients"].mean(axis=0)).mz
    fitted_share = _gamma(fits).sum(axis=1) / np.maximum(fits["n_matched"], 1)
    residual_shares = np.where(fits["evidence"] > 0, 1 - fitted_share, 1).repeat(fits["n_strong"])
    order = np.argsort(mz, kind="stable")
    return mz[order], residual_shares[order]


def _gamma(fits: Records) -> Floats:
    """Return MacKay's gamma: how far the data determine each coefficient, from 0 to 1."""
    return 1 - fits["posterior_variance"] / fits["prior_sd"] ** 2


def _estimate_anchors(
    mz: Floats, residual_shares: Floats, sd: MassWidth, n_pixels: int
) -> tuple[Floats, MassWidth]:
    """Return the m/z of the modes that recur, and the standard deviation of the peaks round them.

    A peak's distance from the mean of its mode has the variance sd^2 r (1 - 1 / size).
    """
    z = sd.to_widths(mz)
    modes, is_member, n_modes = _assign_to_modes(z)
    mz = mz[is_member]
    modes = modes[is_member]
    sizes = np.bincount(modes, minlength=n_modes)
    means = np.bincount(modes, mz, n_modes) / np.maximum(sizes, 1)
    is_anchor = sizes >= _min_anchor_size(sizes, z, n_pixels)

    residual_shares = residual_shares[is_member] * (1 - 1 / sizes[modes])
    is_telling = is_anchor[modes] & (residual_shares > _MIN_RESIDUAL_SHARE)
    if is_telling.any():
        distances = 1e6 * np.abs(mz / means[modes] - 1)[is_telling]
        errors = distances / np.sqrt(residual_shares[is_telling])
        sd = MassWidth.fit(mz[is_telling], _SD_PER_MEDIAN_ERROR * errors, MIN_SD)
    return means[is_anchor], sd


def _assign_to_modes(z: Floats) -> tuple[Indices, Flags, int]:
    """Return the nearest mode of each sorted value, whether it is near enough, and their number."""
    # Long gaps are closed up, so that the histogram is small at any resolution.
    gaps = np.diff(np.floor(_BINS_PER_SD * z), prepend=-np.inf)
    bins = np.cumsum(np.minimum(gaps, _MAX_GAP_BINS)).astype(np.int64)
    counts = np.bincount(bins, minlength=bins[-1] + _MAX_GAP_BINS)
    density = ndimage.gaussian_filter1d(counts.astype(np.float64), _BINS_PER_SD * _SMOOTHING_SDS)
    modes, _ = signal.find_peaks(density)
    nearest = np.searchsorted((modes[1:] + modes[:-1]) / 2, bins)
    is_member = np.abs(bins - modes[nearest]) <= _BINS_PER_SD * (MATCH_SDS + 1)
    return nearest, is_member, len(modes)


def _min_anchor_size(sizes: Indices, z: Floats, n_pixels: int) -> float:
    """Return how many peaks a mode needs to be an anchor.

    A pixel matches the anchors that it made itself, so peaks that met by chance must make none.
    The number of others that a peak meets by chance is Poisson. Its mean is estimated from the
    modes of one and two peaks, and cannot exceed that of peaks spread evenly.
    """
    n_singles = int(np.sum(sizes == 1))
    n_doubles = int(np.sum(sizes == 2))
    from_sizes = 2 * n_doubles / max(n_singles, 1)
    from_density = len(z) * 2 * MATCH_SDS / (np.ptp(z) + 1)
    beyond_chance = stats.poisson.isf(_FALSE_ANCHOR_RATE, min(from_sizes, from_density)) + 2
    needed = max(2, _MIN_ANCHOR_SHARE * n_pixels, beyond_chance)
    # The largest mode is always an anchor, and so is one that half of the pixels share.
    return min(needed, sizes.max(), max(n_pixels / 2, 2))


def _limit_growth(sd: MassWidth, first_sd: MassWidth, anchor_mz: Floats) -> MassWidth:
    """Scale `sd` down to at most `_MAX_SD_GROWTH` times the first.

    In a crowd, a wider deviation takes in chance neighbours, which would widen it again.
    """
    growth = np.median(sd.at(anchor_mz) / first_sd.at(anchor_mz)) / _MAX_SD_GROWTH
    return sd.times(1 / max(growth, 1))


def _estimate_shape_sd(fits: Records) -> Floats:
    """Return the prior deviations of slope and curvature, by MacKay's update.

    sd^2 = sum((c - mean(c))^2) / sum(gamma), over the pixels.
    """
    shapes = fits["coefficients"][:, 1:]
    squares = ((shapes - shapes.mean(axis=0)) ** 2).sum(axis=0)
    return np.sqrt(squares / np.maximum(_gamma(fits)[:, 1:].sum(axis=0), 1))
