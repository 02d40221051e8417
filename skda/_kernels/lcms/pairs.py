"""The E step: the probability that two peaks of linked runs are one compound.

A peak's candidates lie in a window of m/z and time. Its decoys have the same m/z and lie in the
flanks of that window, earlier and later, so they show how often chance alone gives such a pair.
"""

import math
from typing import NamedTuple

import numpy as np

from skda._core.typing import Floats, Indices, Record, Records
from skda._kernels.jit import helper, lean_kernel
from skda._kernels.lcms.curves import place_between
from skda._kernels.lcms.errors import (
    BY_LEVEL,
    CHANCE_MOBILITY,
    LEVEL,
    MOBILITY,
    MZ,
    N_AXES,
    RT,
    error_density,
    level_ratio,
)
from skda._kernels.lcms.pair_sums import WINDOW, PeakDetails, add_pair
from skda._kernels.lcms.records import known_to_differ

# The next three are in scale units of a pair's difference.
SAME_MASS_Z = 2.0  # two peaks this near in m/z may well have one formula
_CORE = 4.0  # beyond this in m/z lie the window's sides, which hold mostly chance pairs
_BURST = 1.5  # peaks elute in bursts, so their density in time is taken this near the partner
_FLANKS = 5.0  # the flanks end at this many times the window
_PRIOR_DECOYS = 1.0  # a peak's own decoys are few, so its link's average counts as this many more
_LEAST_ELUTION = 0.1  # of the mean density in time, so that a quiet stretch proves no pair
ELUTION_STEPS = 256  # in the histogram of each run's times
MOST_CANDIDATES = 12  # partners kept for each peak, which bounds the working arrays
_MOST_STEPS = 1024  # bounds the search where thousands of peaks have one mass
_NAME_RATIO = 1e3  # of a shared name. It is finite, since some names are wrong.
_NEGLIGIBLE = 0.01  # less probable pairs are left out of the sums, which saves time

PAIR = np.dtype([("peak", "i8"), ("partner", "i8"), ("distance", "f8"), ("odds", "f8")])
PEAK_WINDOW = np.dtype(
    [
        ("length", "f8"),  # in time
        ("flank_share", "f8"),  # of the other run's peaks, those that elute during its flanks
        ("decoys", "f8"),  # the peaks in its flanks
        ("sides", "f8"),  # the peaks in its sides
        ("odds_sum", "f8"),  # over its candidates
    ]
)
LINK = np.dtype(
    [
        ("first", "i8"),  # the run whose peaks are given windows
        ("second", "i8"),  # the run in which partners are sought
        ("prior_odds", "f8"),  # that a peak of the first has a partner
        ("is_summed", "i8"),  # whether its pairs go into the sums for the M step
        ("rows", "i8", (2,)),  # of those sums, for the first run and for the second
        # What `weigh_links` finds.
        ("pairs", "f8"),  # the expected number of true ones
        ("evidence", "f8"),  # the log likelihood ratio of the runs sharing compounds at all
        ("decoys", "f8"),
        ("same_mass_decoys", "f8"),
        ("same_mass_candidates", "f8"),
        ("window_share", "f8"),  # of the second run's peaks by time, added over all windows
        ("flank_share", "f8"),  # the same for their flanks
    ]
)


class PairModel(NamedTuple):
    """The parameters of the E step."""

    by_run: Floats  # the variances of each run, by axis
    degrees: Floats  # of Student's t on each axis
    density: Floats  # the table of f
    level_variance: float  # within a compound
    odds_ratio_by_level: Floats  # the odds that a peak of each level recurs, over the usual odds
    isomers: float  # in a peak's window, beyond what its flanks suggest
    same_mass_share: float  # of chance pairs, those that have one formula and so agree in m/z
    start: float  # of the gradient
    span: float  # its length
    # A working array: the share of a link's second run that has eluted by each step of that.
    elution: Floats


@helper
def _tabulate_elution(model: PairModel, Y: Floats, first: int, end: int) -> None:
    """Fill in `elution` from the times of one run's peaks."""
    eluted = model.elution
    for step in range(len(eluted)):
        eluted[step] = 0.0
    for peak in range(first, end):
        place = place_between(Y[peak, RT] - model.start, 0.0, model.span) * ELUTION_STEPS
        eluted[min(int(place), ELUTION_STEPS - 1) + 1] += 1
    # One more peak is spread evenly, so that no step is empty.
    for step in range(ELUTION_STEPS):
        share = (eluted[step + 1] + 1 / ELUTION_STEPS) / (end - first + 1)
        eluted[step + 1] = eluted[step] + share


@helper
def _eluted_by(model: PairModel, rt: float) -> float:
    place = place_between(rt - model.start, 0.0, model.span) * ELUTION_STEPS
    left = min(int(place), ELUTION_STEPS - 1)
    below = model.elution[left]
    above = model.elution[left + 1]
    return below + (place - left) * (above - below)


@helper
def _eluting_around(model: PairModel, rt: float, reach: float) -> float:
    """Return the share of the second run's peaks that elute within `reach` of a time."""
    return _eluted_by(model, rt + reach) - _eluted_by(model, rt - reach)


@helper
def _furthest(pairs: Records, begin: int, end: int) -> int:
    furthest = begin
    for slot in range(begin, end):
        if pairs[slot].distance > pairs[furthest].distance:
            furthest = slot
    return furthest


@helper
def _find_candidates(
    peaks: PeakDetails,
    X: Floats,
    Y: Floats,
    link: Record,
    model: PairModel,
    pairs: Records,
    windows: Records,
) -> int:
    """List the candidates of the first run's peaks, count their decoys, and return the length."""
    start = peaks.start
    charge = peaks.charge
    # A pair's variance over that of its first peak, for a typical partner.
    pair_factor_mz = 1 + model.by_run[link.second, MZ] / model.by_run[link.first, MZ]
    pair_factor_rt = 1 + model.by_run[link.second, RT] / model.by_run[link.first, RT]
    n_pairs = 0
    lightest = start[link.second]  # the first partner that is not too light for the window
    end = start[link.second + 1]
    for peak in range(start[link.first], start[link.first + 1]):
        mz = X[peak, MZ]
        rt = X[peak, RT]
        scale_mz = math.sqrt(peaks.variance[peak, MZ] * pair_factor_mz)
        from_curve = peaks.curve_variance[peak]
        variance_rt = (peaks.variance[peak, RT] - from_curve) * pair_factor_rt + 2 * from_curve
        reach_rt = min(WINDOW * math.sqrt(variance_rt), model.span / 4)
        while lightest > start[link.second] and Y[lightest - 1, MZ] >= mz - WINDOW * scale_mz:
            lightest -= 1
        while lightest < end and Y[lightest, MZ] < mz - WINDOW * scale_mz:
            lightest += 1

        window = windows[peak - start[link.first]]
        window.decoys = 0.0
        window.sides = 0.0
        window.odds_sum = 0.0
        first_pair = n_pairs
        for partner in range(lightest, min(lightest + _MOST_STEPS, end)):
            if Y[partner, MZ] > mz + WINDOW * scale_mz:
                break
            gap = abs(Y[partner, RT] - rt)
            if gap > _FLANKS * reach_rt or known_to_differ(charge[peak], charge[partner]):
                continue
            if peaks.subset[peak] != peaks.subset[partner]:
                continue
            z_mz = abs(Y[partner, MZ] - mz) / scale_mz
            is_same_mass = z_mz < SAME_MASS_Z
            if gap > reach_rt:
                window.decoys += 1
                link.same_mass_decoys += is_same_mass
                continue
            squared_mobility = (X[peak, MOBILITY] - Y[partner, MOBILITY]) ** 2
            other_mobility = squared_mobility > 2 * _CORE**2 * peaks.variance[peak, MOBILITY]
            link.same_mass_candidates += is_same_mass and not other_mobility and partner != peak
            window.sides += z_mz > _CORE and gap < _CORE / WINDOW * reach_rt

            distance = (gap / reach_rt) ** 2 + (z_mz / WINDOW) ** 2
            slot = n_pairs
            if n_pairs - first_pair < MOST_CANDIDATES:
                n_pairs += 1
            else:  # the list is full, so its furthest may give way
                slot = _furthest(pairs, first_pair, n_pairs)
                if distance >= pairs[slot].distance:
                    continue
            pair = pairs[slot]
            pair.peak = peak
            pair.partner = partner
            pair.distance = distance

        window_share = _eluting_around(model, rt, reach_rt)
        with_flanks = _eluting_around(model, rt, _FLANKS * reach_rt)
        window.length = 2 * reach_rt
        window.flank_share = with_flanks - window_share
        link.decoys += window.decoys
        link.window_share += window_share
        link.flank_share += window.flank_share
    return n_pairs


@helper
def _chance_candidates(rt: float, window: Record, link: Record, model: PairModel) -> float:
    """Return mu: the unrelated peaks to expect in a window, were all of it as busy as at `rt`."""
    burst = _BURST / WINDOW * window.length / 2
    share = _eluting_around(model, rt, burst) * WINDOW / _BURST
    share = max(share, _LEAST_ELUTION * window.length / model.span)
    share_per_decoy = (link.flank_share + 1e-9) / (link.decoys + 1)
    decoys = window.decoys + _PRIOR_DECOYS
    return share * decoys / (window.flank_share + _PRIOR_DECOYS * share_per_decoy)


@helper
def _other_masses(z: float, by_chance: float, window: Record, model: PairModel) -> float:
    """Return the unrelated peaks of other formulas in a window, to one scale unit of m/z."""
    by_flanks = by_chance * (1 - model.same_mass_share) / (2 * WINDOW)
    # Where many masses elute at once, the sides show a crowd that the flanks do not.
    is_in_side = abs(z) > _CORE
    sides = max(window.sides - is_in_side, 0.0)
    by_sides = (sides - math.sqrt(sides)) / (2 * (WINDOW - _CORE)) * WINDOW / _CORE
    return max(by_flanks, by_sides)


@helper
def _prior_odds(peaks: PeakDetails, peak: int, link: Record, model: PairModel) -> float:
    return link.prior_odds * model.odds_ratio_by_level[peaks.bins[peak, BY_LEVEL]]


@helper
def pair_odds(
    peaks: PeakDetails,
    X: Floats,
    Y: Floats,
    pair: Record,
    window: Record,
    link: Record,
    model: PairModel,
) -> float:
    """Return the odds that a candidate is the peak's partner, against the peak having none.

    They are the prior odds times a likelihood ratio for each column that both peaks have:

        m/z       f(z) / (same formula * f(z) + other masses)
        time      f(z) / s * the window's length
        mobility  f(z) / s / 0.28
        level     L
        name      1000 if it is the same, and otherwise 0
    """
    peak = pair.peak
    partner = pair.partner
    odds = _prior_odds(peaks, peak, link, model)
    if peaks.name[peak] != 0 and peaks.name[partner] != 0:
        odds *= _NAME_RATIO if peaks.name[peak] == peaks.name[partner] else 0.0
    by_chance = _chance_candidates(Y[partner, RT], window, link, model)
    for axis in range(N_AXES):
        error = X[peak, axis] - Y[partner, axis]
        if math.isnan(error):
            continue
        inverse_scale = 1 / math.sqrt(peaks.variance[peak, axis] + peaks.variance[partner, axis])
        z = error * inverse_scale
        density = error_density(model.density, axis, z)
        if axis == MZ:
            same_formula = by_chance * model.same_mass_share + model.isomers
            odds *= density / (same_formula * density + _other_masses(z, by_chance, window, model))
        elif axis == RT:
            odds *= density * inverse_scale * window.length
        else:
            odds *= density * inverse_scale / CHANCE_MOBILITY
    if math.isnan(X[peak, LEVEL]):
        return odds
    return odds * level_ratio(X[peak, LEVEL], 1.0, Y[partner, LEVEL], model.level_variance)


@helper
def link_evidence(peaks: PeakDetails, link: Record, model: PairModel, windows: Records) -> float:
    """Return the sum over the first run's peaks of ln((1 + odds_sum) / (1 + prior odds))."""
    first = peaks.start[link.first]
    evidence = 0.0
    ratio = 1.0
    for peak in range(first, peaks.start[link.first + 1]):
        ratio *= (1 + windows[peak - first].odds_sum) / (1 + _prior_odds(peaks, peak, link, model))
        if not 1e-100 < ratio < 1e100:  # logarithms are slow, so take one only before overflow
            evidence += math.log(ratio)
            ratio = 1.0
    return evidence + math.log(ratio)


@lean_kernel
def weigh_links(
    peaks: PeakDetails,
    X: Floats,
    Y: Floats,
    links: Records,
    model: PairModel,
    pairs: Records,
    windows: Records,
    sums: Records,
    is_anchor: Indices,
) -> None:
    """Fill in the records `links`, with the peaks of first runs at X and of second runs at Y.

    A peak has one true partner at most, so a pair competes with the rivals of both its ends:

        probability = odds / (1 + odds + the odds of those rivals)

    Pairs are added to the `sums` of both runs. Both peaks of a pair that is likelier true than not
    are flagged in `is_anchor`. `pairs` and `windows` are working arrays.
    """
    start = peaks.start
    for index in range(len(links)):
        link = links[index]
        _tabulate_elution(model, Y, start[link.second], start[link.second + 1])
        n_pairs = _find_candidates(peaks, X, Y, link, model, pairs, windows)

        # `windows` has a row for each peak of the first run, then one for each of the second.
        n_first = start[link.first + 1] - start[link.first]
        peak_to_row = -start[link.first]
        partner_to_row = n_first - start[link.second]
        for partner in range(start[link.second], start[link.second + 1]):
            windows[partner + partner_to_row].odds_sum = 0.0
        for slot in range(n_pairs):
            pair = pairs[slot]
            window = windows[pair.peak + peak_to_row]
            pair.odds = pair_odds(peaks, X, Y, pair, window, link, model)
            window.odds_sum += pair.odds
            windows[pair.partner + partner_to_row].odds_sum += pair.odds
        link.evidence = link_evidence(peaks, link, model, windows)

        first_sums = sums[link.rows[0]]
        second_sums = sums[link.rows[1]]
        for slot in range(n_pairs):
            pair = pairs[slot]
            peak = pair.peak
            partner = pair.partner
            rivals = windows[peak + peak_to_row].odds_sum - pair.odds
            rivals += windows[partner + partner_to_row].odds_sum - pair.odds
            probability = pair.odds / (1 + pair.odds + max(rivals, 0.0))
            link.pairs += probability
            if not (link.is_summed and probability > _NEGLIGIBLE):
                continue
            add_pair(peaks, X, peak, partner, probability, model.degrees, first_sums, second_sums)
            if probability > 0.5:
                is_anchor[peak] = 1
                is_anchor[partner] = 1
