"""The odds that a peak belongs to a feature, or that two features are one compound.

Compounds are scattered at the density measured around them, and each turns up in a run with a
probability of its own. A feature's variances start from those of its peaks and follow its own
scatter. Positions are in tolerances.
"""

import math
from typing import NamedTuple

import numpy as np

from skda._core.typing import Floats, Record
from skda._kernels.jit import helper
from skda._kernels.lcms.errors import (
    CHANCE_MOBILITY,
    MOST_LEVEL_RATIO,
    MZ,
    N_AXES,
    RT,
    error_density,
    level_ratio,
)
from skda._kernels.lcms.records import known_to_differ

SAME_NAME_ODDS = 1e30  # beyond any that positions give, so that a name always decides

# What chance puts around a place.
BACKGROUND = np.dtype(
    [
        ("others", "f8"),  # compounds of other masses, to a square tolerance
        ("isomers", "f8"),  # compounds of the very same mass, to a tolerance of time
        ("n_runs", "f8"),  # the runs that can match there
        ("lone_share", "f8"),  # of compounds, those that are seen in one given run alone
    ]
)


class MatchPrior(NamedTuple):
    """The parameters of the odds, and of the decision."""

    density: Floats  # the table of f
    prior_peaks: Floats  # on each axis, what the expected variance weighs against a feature's own
    threshold: float  # the odds above which a match is made
    level_variance: float  # within a compound
    absence_odds: float  # that a compound of one run is missing from another
    isomers: float  # peaks of its own mass and run around any peak, to a tolerance of time
    mobility_spread: float  # the standard deviation over all compounds
    cutoff: float
    reach: Floats  # in m/z and time, of the clusters that may trade peaks
    # On each axis, the scale units that hold 99.73% of errors, or 0 if a tolerance was given.
    tolerance_z: Floats


@helper
def likelihood_ratio(density: float, axis: int, background: Record, prior: MatchPrior) -> float:
    """Return G: the `density` of an error within a compound, over that of unrelated compounds.

    The background is a density in m/z and time together, so it is charged to m/z alone.
    """
    if axis == MZ:
        return density / (background.others + background.isomers * density)
    if axis == RT:
        return density
    return density * prior.mobility_spread / CHANCE_MOBILITY


@helper
def variance_factor(scatter: float, freedom: float, prior_peaks: float) -> float:
    """Return kappa: a feature's variance over the expected, shrunk towards 1."""
    return (prior_peaks + scatter) / (prior_peaks + freedom)


@helper
def joining_odds(feature: Record, peak: Record, background: Record, prior: MatchPrior) -> float:
    """Return the odds that a peak belongs to a feature, after what charges and names settle."""
    if feature.size == 0 or known_to_differ(feature.charge, peak.charge):
        return 0.0
    if known_to_differ(feature.name, peak.name):
        return 0.0
    odds = _measured_odds(feature, peak, background, prior)
    # Between two elutions of one name, the measurements still choose.
    return SAME_NAME_ODDS * (1 + odds) if peak.name != 0 and feature.name != 0 else odds


@helper
def _squared_scale(feature: Record, peak: Record, axis: int, prior: MatchPrior) -> float:
    """Return s^2, for the offset of a peak from a feature's mean."""
    factor = variance_factor(
        feature.scatter[axis], feature.count[axis] - 1, prior.prior_peaks[axis]
    )
    return factor * (1 / peak.precision[axis] + 1 / feature.precision[axis])


@helper
def _is_beyond_cutoff(feature: Record, peak: Record, prior: MatchPrior) -> bool:
    squared_distance = 0.0
    for axis in range(N_AXES):
        if peak.precision[axis] == 0 or feature.count[axis] == 0:
            continue
        offset = peak.position[axis] - feature.mean[axis]
        # A given tolerance is 1, and holds from the mean that the feature would have with the peak.
        if prior.tolerance_z[axis] == 0:
            squared_distance += (offset * feature.size / (feature.size + 1)) ** 2
        else:
            squared_scale = _squared_scale(feature, peak, axis, prior)
            squared_distance += (offset / prior.tolerance_z[axis]) ** 2 / squared_scale
    return squared_distance > prior.cutoff**2


@helper
def _measured_odds(feature: Record, peak: Record, background: Record, prior: MatchPrior) -> float:
    """Return the odds that a peak belongs to a feature of n peaks, rather than stands alone.

        n / (n_runs - n - 1 + absence_odds) / lone_share * odds ratios * L * product of G(f(z) / s)

    The result is 0 beyond the cutoff, and where no L could lift it to the threshold.
    """
    if _is_beyond_cutoff(feature, peak, prior):
        return 0.0
    size = feature.size
    n_absent = max(background.n_runs - size - 1, 0.0)
    odds = size / (n_absent + prior.absence_odds) / background.lone_share
    odds *= peak.odds_ratio
    if size == 1:  # the feature is a lone peak too, which would gain its first partner
        odds *= feature.odds_ratio_sum

    for axis in range(N_AXES):
        if peak.precision[axis] != 0 and feature.count[axis] != 0:
            offset = peak.position[axis] - feature.mean[axis]
            scale = math.sqrt(_squared_scale(feature, peak, axis, prior))
            density = error_density(prior.density, axis, offset / scale) / scale
            odds *= likelihood_ratio(density, axis, background, prior)

    if odds * MOST_LEVEL_RATIO < prior.threshold:
        return 0.0
    mean_level = feature.level_sum / max(feature.n_levels, 1.0)
    return odds * level_ratio(mean_level, feature.n_levels, peak.level, prior.level_variance)


@helper
def log_presence(size: float, background: Record, prior: MatchPrior) -> float:
    """Return ln B(size, n_runs - size + absence_odds), where B is the beta function.

    But for a constant, that is the log probability of being in one given set of `size` runs.
    """
    absent = max(background.n_runs - size, 0.0) + prior.absence_odds
    return math.lgamma(size) + math.lgamma(absent) - math.lgamma(size + absent)


@helper
def gap_density(small: Record, large: Record, axis: int, prior: MatchPrior) -> tuple[float, float]:
    """Return the density of the gap between two parts of one compound, and one peak's scale.

    It is the larger of two explanations. The peaks' errors may be independent, which gives
    Student's t. Or all peaks of the small part share one error, as when a detector saturates.
    """
    gap = small.mean[axis] - large.mean[axis]
    count = small.count[axis] + large.count[axis]
    scatter = small.scatter[axis] + large.scatter[axis]
    factor = variance_factor(scatter, count - 2, prior.prior_peaks[axis])

    degrees = prior.prior_peaks[axis] + count - 2
    variance = factor * (1 / small.precision[axis] + 1 / large.precision[axis])
    if_independent = (1 + gap**2 / variance / degrees) ** (-(degrees + 1) / 2)
    if_independent /= math.sqrt(2 * math.pi * variance)

    one_peak_variance = small.count[axis] / small.precision[axis]
    scale = math.sqrt(factor * (one_peak_variance + 1 / large.precision[axis]))
    # Beyond the first of each part, the peaks could be dealt to the two parts in this many ways.
    log_ways = math.lgamma(count - 1)
    log_ways -= math.lgamma(small.count[axis]) + math.lgamma(large.count[axis])
    if_shared = error_density(prior.density, axis, gap / scale) / scale * math.exp(-log_ways)
    return max(if_independent, if_shared), scale


@helper
def merging_gain(
    small: Record, large: Record, clashes: float, background: Record, prior: MatchPrior
) -> float:
    """Return ln(odds / threshold) that two features are one compound, or -inf beyond the cutoff.

    Both have a peak in `clashes` runs. Each clash turns one peak out, which loses what a peak
    that is one scale unit from its feature is worth.

        presence = ln B(size - clashes) + ln B(1) - ln B(small.size) - ln B(large.size)
        ln odds = presence + sum of ln G(gap density) + ln(L / lone_share) - clashes * worth
        worth = sum of ln G(f(1) / s) + ln(L / lone_share)
    """
    if known_to_differ(small.name, large.name):
        return -math.inf
    if small.name != 0 and large.name != 0 and clashes == 0:
        return math.log(SAME_NAME_ODDS)
    size = small.size + large.size
    squared_distance = 0.0
    log_gap_ratio = 0.0
    member_ratio = 1.0
    for axis in range(N_AXES):
        if small.count[axis] == 0 or large.count[axis] == 0:
            continue
        if prior.tolerance_z[axis] == 0:  # a given tolerance holds from the mean of both
            squared_distance += ((small.mean[axis] - large.mean[axis]) * large.size / size) ** 2
        density, scale = gap_density(small, large, axis, prior)
        log_gap_ratio += math.log(likelihood_ratio(density, axis, background, prior))
        member_density = error_density(prior.density, axis, 1.0) / scale
        member_ratio *= likelihood_ratio(member_density, axis, background, prior)
    if squared_distance > prior.cutoff**2:
        return -math.inf

    by_level = 1.0
    if small.n_levels and large.n_levels:
        large_level = large.level_sum / large.n_levels
        small_level = small.level_sum / small.n_levels
        by_level = level_ratio(large_level, large.n_levels, small_level, prior.level_variance)

    presence = log_presence(size - clashes, background, prior)
    presence += log_presence(1.0, background, prior)
    presence -= log_presence(small.size, background, prior)
    presence -= log_presence(large.size, background, prior)
    log_prior_factor = math.log(by_level) - math.log(background.lone_share)
    member_worth = math.log(member_ratio) + log_prior_factor
    log_odds = presence + log_gap_ratio + log_prior_factor - clashes * member_worth
    return log_odds - math.log(prior.threshold)
