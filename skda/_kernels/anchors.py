"""Pairs of peaks from two runs, from which drift and tolerances are estimated."""

import math

from skda._kernels.jit import kernel
from skda._typing import Array

# Pairs taken on each side of a peak's m/z, and peaks looked at to find them.
NEAREST = 4
_MOST_STEPS = 64


@kernel
def nearby_pairs(
    start: Array,
    band: Array,
    X: Array,
    partner_rt: Array,
    links: Array,
    reach: Array,
    pairs: Array,
) -> int:
    """List (link, peak, partner) for peaks that are within the link's `reach` on both axes.

    Peaks are sorted by run, band and m/z, and `start` gives each run's first. A link is two
    runs. Returns the number of pairs, of which only those that fit in `pairs` are written.
    """
    count = 0
    for link in range(len(links)):
        first, last = start[links[link, 1]], start[links[link, 1] + 1]
        above = first
        for peak in range(start[links[link, 0]], start[links[link, 0] + 1]):
            while above < last and (
                band[above] < band[peak] or (band[above] == band[peak] and X[above, 0] < X[peak, 0])
            ):
                above += 1
            for side in range(2):
                taken = 0
                for step in range(_MOST_STEPS):
                    partner = above + step if side else above - 1 - step
                    if partner < first or partner >= last or band[partner] != band[peak]:
                        break
                    if taken == NEAREST or abs(X[partner, 0] - X[peak, 0]) > reach[link, 0]:
                        break
                    if abs(partner_rt[partner] - X[peak, 1]) <= reach[link, 1]:
                        if count < len(pairs):
                            pairs[count, 0], pairs[count, 1], pairs[count, 2] = link, peak, partner
                        count += 1
                        taken += 1
    return count


@kernel
def weigh_pairs(
    pairs: Array, X: Array, variance: Array, odds: Array, by_link: Array, by_peak: Array
) -> None:
    """Weigh each pair by the chance that it is one feature, and add up what that implies.

    True pairs differ by Gaussians of the link's `variance`, and `odds` is their density at no
    difference over that of chance pairs. `by_link` gains the weight and the weighted squared
    differences. `by_peak` gains the weight, the precision, and the precision times each difference.
    """
    first = 0
    while first < len(pairs):
        link, peak = pairs[first, 0], pairs[first, 1]
        # A peak has one true partner at most in a run, so its candidates share its weight.
        last, total = first, 1.0
        for second_pass in range(2):
            last = first
            while last < len(pairs) and pairs[last, 0] == link and pairs[last, 1] == peak:
                partner = pairs[last, 2]
                last += 1
                off_mz, off_rt = X[peak, 0] - X[partner, 0], X[peak, 1] - X[partner, 1]
                squared = off_mz**2 / variance[link, 0] + off_rt**2 / variance[link, 1]
                if squared > 50:
                    continue
                weight = odds[link] * math.exp(-squared / 2)
                if not second_pass:
                    total += weight
                    continue
                weight /= total
                by_link[link, 0] += weight
                by_link[link, 1] += weight * off_mz**2
                by_link[link, 2] += weight * off_rt**2
                precision = weight / math.sqrt(variance[link, 0] * variance[link, 1])
                for end, sign in ((peak, 1.0), (partner, -1.0)):
                    by_peak[end, 0] = max(by_peak[end, 0], weight)
                    by_peak[end, 1] += precision
                    by_peak[end, 2] += sign * precision * off_mz
                    by_peak[end, 3] += sign * precision * off_rt
        first = last
