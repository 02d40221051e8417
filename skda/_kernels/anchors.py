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
    chosen: Array,
    pairs: Array,
) -> int:
    """List (link, peak, partner) for peaks that are within the link's `reach` on both axes.

    Peaks are sorted by run, band and m/z, and `start` gives each run's first. A link is two
    runs, and only the `chosen` links are searched. Returns the number of pairs.
    """
    count = 0
    for link in chosen:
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
                        pairs[count, 0], pairs[count, 1], pairs[count, 2] = link, peak, partner
                        count += 1
                        taken += 1
    return count


@kernel
def weigh_pairs(
    pairs: Array,
    X: Array,
    variance: Array,
    odds: Array,
    by_link: Array,
    by_peak: Array,
    share: Array,
) -> None:
    """Weigh each pair by the chance that it is one feature, and add up what that implies.

    True pairs differ by Gaussians of the link's `variance`, and `odds` is their density at no
    difference over that of chance pairs. `by_link` gains the weight and the weighted squared
    differences. `by_peak` keeps the greatest weight, and gains the precision and the precision
    times each difference. `share` is scratch for one peak's candidates.
    """
    first = 0
    while first < len(pairs):
        link, peak = pairs[first, 0], pairs[first, 1]
        inverse_mz, inverse_rt = 1 / variance[link, 0], 1 / variance[link, 1]
        # A peak has one true partner at most in a run, so its candidates share its weight.
        last, total = first, 1.0
        while last < len(pairs) and pairs[last, 0] == link and pairs[last, 1] == peak:
            partner = pairs[last, 2]
            squared = (X[peak, 0] - X[partner, 0]) ** 2 * inverse_mz
            squared += (X[peak, 1] - X[partner, 1]) ** 2 * inverse_rt
            share[last - first] = odds[link] * math.exp(-squared / 2) if squared < 40 else 0.0
            total += share[last - first]
            last += 1
        for pair in range(first, last):
            partner, weight = pairs[pair, 2], share[pair - first] / total
            if weight == 0:
                continue
            off_mz, off_rt = X[peak, 0] - X[partner, 0], X[peak, 1] - X[partner, 1]
            by_link[link, 0] += weight
            by_link[link, 1] += weight * off_mz**2
            by_link[link, 2] += weight * off_rt**2
            precision = weight * math.sqrt(inverse_mz * inverse_rt)
            for side in range(2):
                end, sign = (partner, -1.0) if side else (peak, 1.0)
                by_peak[end, 0] = max(by_peak[end, 0], weight)
                by_peak[end, 1] += precision
                by_peak[end, 2] += sign * precision * off_mz
                by_peak[end, 3] += sign * precision * off_rt
        first = last
