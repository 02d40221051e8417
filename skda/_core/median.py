"""The exact median and quantiles of values that several ranks hold, without gathering them."""

from collections.abc import Sequence

import numpy as np

from skda._backend import Backend
from skda._core.typing import Floats, Indices


def median_of(values: Floats, backend: Backend) -> float:
    """Return the median of all ranks' values, or NaN if there are none. This reorders them."""
    n_values = backend.sum(len(values))
    if n_values == 0:
        return np.nan
    if backend.size == 1:
        return float(np.median(values, overwrite_input=True))
    places = np.array([(n_values - 1) // 2, n_values // 2])
    return float(np.mean(_values_at(places, values, backend)))


def lower_median_of(values: Floats, backend: Backend) -> float:
    """Return the middle one of all ranks' values, or the lower of two. There must be some."""
    if backend.size == 1:
        return float(np.quantile(values, 0.5, method="lower"))
    place = (backend.sum(len(values)) - 1) // 2
    return float(_values_at(np.array([place]), values, backend)[0])


def quantiles_of(values: Floats, shares: Sequence[float], backend: Backend) -> Floats:
    """Return what `np.quantile` would for all ranks' values, of which there must be some."""
    if backend.size == 1:
        return np.quantile(values, shares)
    positions = (backend.sum(len(values)) - 1) * np.array(shares)
    places = np.column_stack([np.floor(positions), np.ceil(positions)]).astype(np.int64)
    pairs = _values_at(places, values, backend)
    return np.array(list(map(np.quantile, pairs, positions % 1)))


def _values_at(places: Indices, values: Floats, backend: Backend) -> Floats:
    """Return the values that would be at these places, if those of all ranks were sorted.

    A float becomes an unsigned key of the same order by setting its sign bit, or by flipping all
    its bits if it is negative. Each key is then found a byte at a time, by counting how many lie
    below each of 256 trials.
    """
    n_bits = 8 * values.itemsize
    sign = 1 << (n_bits - 1)
    keys = values.view(f"u{values.itemsize}") ^ sign
    np.bitwise_xor(keys, sign - 1, out=keys, where=keys < sign)
    keys.sort()
    found = np.zeros(places.shape, keys.dtype)
    for shift in reversed(range(0, n_bits, 8)):
        trials = found[..., None] | (np.arange(256, dtype=keys.dtype) << shift)
        n_below = backend.sum(np.searchsorted(keys, trials))
        found = trials.max(axis=-1, where=n_below <= places[..., None], initial=0)
    return np.where(found < sign, ~found, found ^ sign).view(values.dtype)
