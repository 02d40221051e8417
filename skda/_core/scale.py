"""Tell logarithms from linear values. Time courses and images all ask here.

With a `backend`, the values are those of all ranks, and every rank gets the same answer.
"""

import numpy as np

from skda._backend import Backend
from skda._core.median import quantiles_of
from skda._core.typing import Flags, Floats

_ONE_PROCESS = Backend()

# The bulk of the values leaves out this share at each end, so that no single value decides.
_TAIL = 0.01
# The log2 or log10 of intensities lie between these two.
_LEAST_LOGARITHM = 4
_LARGEST_LOGARITHM = 40
# Linear ratios and log ratios both have a median below this.
_LARGEST_MEDIAN_OF_RATIOS = 2
# Linear ratios reach below this, and the logarithms of intensities do not.
_NO_CHANGE = 1
# Values that reach this are a long way past any logarithm.
_PLAINLY_LINEAR = 1000
# Subtracting a background leaves negative values that are at most this part of the rest.
_BACKGROUND = 0.02
# The top of the bulk is more than this many times the median for intensities, but not for logs.
_SKEW_OF_INTENSITIES = 10
# Fewer rows say too little about how their spread grows with their level.
_FEWEST_ROWS = 20
_FEWEST_STRONG_ROWS = 50  # whose levels lie closer together
# The spread of linear values grows as their level to the power 1, and that of logs to the power 0.
_GROWTH_BETWEEN = 0.5


def tell_scale(values: Floats, backend: Backend = _ONE_PROCESS) -> str | None:
    """Return "linear" or "log", or None if the values could be either.

    Each row holds measurements of one thing, such as a series or the replicates of one time.
    """
    if is_signed(values, backend):
        return "log"
    positive = np.where(values > 0, values, np.nan)
    known = positive[~np.isnan(positive)]
    if not backend.sum(len(known)):
        return None
    low, median, high = quantiles_of(known, [_TAIL, 0.5, 1 - _TAIL], backend)
    if high >= _LARGEST_LOGARITHM:
        return "linear"
    are_unlike_ratios = median > _LARGEST_MEDIAN_OF_RATIOS or (
        low > _NO_CHANGE and high > _LEAST_LOGARITHM
    )
    may_be_log_intensities = are_unlike_ratios and not are_whole(known, backend)
    if may_be_log_intensities and low > _LEAST_LOGARITHM:
        return "log"
    growth = _growth_of_spread(positive, _FEWEST_ROWS, backend)
    if growth is None:
        return "log" if may_be_log_intensities and median > _LEAST_LOGARITHM else None
    if may_be_log_intensities:
        # Logarithms at the floor of a microarray hardly vary, so their spread grows too at first.
        # That of linear values goes on growing among the strongest rows.
        strongest = _strongest_third(positive, backend)
        growth_at_top = _growth_of_spread(strongest, _FEWEST_STRONG_ROWS, backend)
        growth = growth if growth_at_top is None else min(growth, growth_at_top)
    if growth >= _GROWTH_BETWEEN:
        return "linear"
    return "log" if may_be_log_intensities else None


def is_plainly_linear(values: Floats, backend: Backend) -> bool:
    """Tell whether the bulk of the values is so large that nobody need be asked about its scale."""
    return count_of(values >= _PLAINLY_LINEAR, backend) > _TAIL * count_of(values > 0, backend)


def is_signed(values: Floats, backend: Backend = _ONE_PROCESS) -> bool:
    """Tell whether negative values are part of the scale, and not the noise around a zero."""
    known = values[~np.isnan(values)]
    negative = known[known < 0]
    if backend.sum(len(negative)) <= _TAIL * backend.sum(len(known)):
        return False
    total_size = backend.sum(np.abs(known).sum(dtype=float))
    if -backend.sum(negative.sum(dtype=float)) > _BACKGROUND * total_size:
        return True
    # Logarithms of which a few are negative reach well below zero, and have no long upper tail.
    low, median, high = quantiles_of(known, [_TAIL, 0.5, 1 - _TAIL], backend)
    return bool(-low > _BACKGROUND * high and high < _SKEW_OF_INTENSITIES * median)


def are_whole(values: Floats, backend: Backend = _ONE_PROCESS) -> bool:
    """Tell whether all values that are not missing are whole numbers."""
    return not count_of(values % 1 > 0, backend)


def count_of(flags: Flags, backend: Backend) -> int:
    """Return how many flags are set, on all ranks together."""
    return int(backend.sum(np.count_nonzero(flags)))


def _strongest_third(values: Floats, backend: Backend) -> Floats:
    values = values[~np.isnan(values).all(axis=1)]
    levels = np.nanmean(values, axis=1)
    return values[levels >= quantiles_of(levels, [2 / 3], backend).astype(levels.dtype)]


def _growth_of_spread(values: Floats, fewest_rows: int, backend: Backend) -> float | None:
    """Return the power of a row's level that its standard deviation follows."""
    values = values[np.count_nonzero(~np.isnan(values), axis=1) > 1]
    spread = np.nanstd(values, axis=1)
    varies = spread > 0
    if count_of(varies, backend) < fewest_rows:
        return None
    log_spread = np.concatenate(backend.gather(np.log(spread[varies])))
    log_level = np.concatenate(backend.gather(np.log(np.nanmean(values[varies], axis=1))))
    # Medians are compared, since a flat row has no spread to speak of.
    weak, _, strong = np.array_split(np.argsort(log_level), 3)
    rise_of_level = np.median(log_level[strong]) - np.median(log_level[weak])
    rise_of_spread = np.median(log_spread[strong]) - np.median(log_spread[weak])
    return float(rise_of_spread / rise_of_level) if rise_of_level else None
