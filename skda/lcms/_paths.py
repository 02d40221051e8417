"""Trace the coarse path between two runs, and test it against decoys.

Pairs of like mass are counted in a grid of the two runs' ranks in time, so no unit, shift or
stretch matters. In a decoy each peak takes the time of a neighbour in mass. That keeps all that
makes chance pairs look true: masses that clump, and heavy compounds that elute late.
"""

from typing import NamedTuple

import numpy as np

from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.lcms import paths as kernels
from skda._kernels.lcms.errors import MZ, RT
from skda.lcms._interpolation import extrapolate
from skda.lcms._names import namesakes
from skda.lcms._sample import BAND_WIDTH, PeakSample

# `by_chance` is the number of peaks that chance would put as near in m/z as the partner is.
_PAIR = np.dtype([("peak", "i8"), ("partner", "i8"), ("by_chance", "f8")])
_CELLS = 36  # along each side of the fine grid, which separates close elution from chance
_POOLED = 3  # fine cells along each side of a coarse one, which gathers loose elution
# Each attempt has the scales of `by_chance` at which pairs are weighted, and the most that a pair
# may have. The true pairs of Orbitraps are far nearer than chance ones, which is cheap to search.
_HIGH_RESOLUTION = (np.array([0.004, 0.04]), 0.3)
_LOW_RESOLUTION = (np.array([0.3, 2.0]), 6.0)  # those of ion traps are not
_NAMESAKE_DA = 1.0  # peaks of one name that differ by more are different ions, on any instrument
CERTAIN = 12.0  # standard deviations above the decoys, at which a link needs no other decoys
_N_DECOYS = 4  # averaged, so that one lucky decoy does not set the level of chance
_NEIGHBOURS = 32  # in mass, among which a decoy exchanges times
_BAND_GAP = 25  # times the median gap in mass: a break between sampled bands, which none crosses
_LEAST_TRUE_SHARE = 0.01  # of a cell on the path, so that every path keeps some pairs
_PAIRS_PER_KNOT = 6  # enough for a quantile to be steady
_MOST_KNOTS = 32  # in a coarse mapping. The splines add the detail.
_MEDIAN_TO_DEVIATION = 1.5  # a normal error's median size is two thirds of its standard deviation


class RunSketch(NamedTuple):
    """The peaks of one run from which its links are traced."""

    X: Floats
    mz: Floats
    charge: Indices
    subset: Indices
    name: Indices
    cells: Indices  # (1 + decoys, peaks): each one's place in the grid, by rank in time


class CoarsePath(NamedTuple):
    significance: float  # its weight over that of the decoys' paths, in standard deviations
    peak: Indices  # the pairs on it
    partner: Indices
    weight: Floats


class RunMapping(NamedTuple):
    """A first guess at how one run reads in the terms of another."""

    first_times: Floats
    second_times: Floats  # the same moments
    offsets: Floats  # of each column of the first run from the second. That of time is not used.
    deviations: Floats  # of a pair, in m/z and in the second run's time


def sketch_cells(sample: PeakSample, run: int) -> Indices:
    """Return the `cells` of a run's sketch."""
    rows = _sketch_rows(sample, run)
    times = sample.X[rows, RT]
    n_earlier = np.searchsorted(np.sort(times), times)
    cell = (n_earlier * _CELLS // max(len(rows), 1)).astype(np.uint8)
    return cell[_exchanges(sample.mz[rows], sample.charge[rows])]


def sketch_run(sample: PeakSample, run: int, cells: Indices) -> RunSketch:
    rows = _sketch_rows(sample, run)
    columns = (sample.X, sample.mz, sample.charge, sample.subset, sample.name)
    return RunSketch._make([*(np.take(column, rows, axis=0) for column in columns), cells])


def _sketch_rows(sample: PeakSample, run: int) -> Indices:
    return sample.start[run] + np.flatnonzero(sample.in_sketch[sample.of(run)])


def _exchanges(mz: Floats, charge: Indices) -> Indices:
    """Return rows of indices: each peak itself, then for each decoy a neighbour of its charge."""
    order = np.argsort(charge, kind="stable")
    place: Indices = np.arange(len(mz))

    def first_of_block(starts_block: Flags) -> Indices:
        return np.maximum.accumulate(np.where(starts_block, place, 0))

    gaps = np.abs(np.diff(mz[order], prepend=-np.inf))
    starts_block = gaps >= max(_BAND_GAP * np.median(np.r_[gaps, 0]), BAND_WIDTH)
    starts_block[1:] |= np.diff(charge[order]) != 0
    starts_block |= (place - first_of_block(starts_block)) % _NEIGHBOURS == 0

    # Each decoy rotates every block by another share of its length.
    first = first_of_block(starts_block)
    size: Indices = np.bincount(first)[first]
    rotation = np.outer(np.arange(_N_DECOYS + 1), size + 1) // (_N_DECOYS + 1)
    exchanges = np.empty_like(rotation)
    exchanges[:, order] = order[first + (place - first + rotation) % size]
    return exchanges


def trace_path(first: RunSketch, second: RunSketch, mz_step: float) -> CoarsePath:
    """Return the most significant path between two runs, neither of them empty."""
    step = max(mz_step, 1e-7)  # so that equal masses have a finite density
    paths = []
    for scales, furthest in (_HIGH_RESOLUTION, _LOW_RESOLUTION):
        pairs = np.empty(kernels.MOST_PARTNERS * len(first.mz), _PAIR)
        n_pairs = kernels.like_masses(
            first.mz, first.charge, second.mz, second.charge, step, furthest, pairs
        )
        pairs = _with_namesakes(pairs[:n_pairs], first, second)
        pairs = pairs[first.subset[pairs["peak"]] == second.subset[pairs["partner"]]]
        paths.append(_best_path(pairs, first.cells[0], second.cells, scales))
        if paths[-1].significance > CERTAIN:
            break
    return max(paths, key=lambda path: path.significance)


def _with_namesakes(pairs: Records, first: RunSketch, second: RunSketch) -> Records:
    """Where both peaks have a name, pair them by that alone, and leave nothing to chance."""
    if not first.name.any():
        return pairs
    both_named = (first.name[pairs["peak"]] > 0) & (second.name[pairs["partner"]] > 0)
    peak, partner = namesakes(first.name, second.name)
    by_name = np.zeros(len(peak), _PAIR)
    by_name["peak"] = peak
    by_name["partner"] = partner
    is_one_ion = np.abs(first.mz[peak] - second.mz[partner]) < _NAMESAKE_DA
    return np.concatenate([pairs[~both_named], by_name[is_one_ion]])


def _best_path(pairs: Records, rows: Indices, columns: Indices, scales: Floats) -> CoarsePath:
    """Return the path of the grid and scale at which it most exceeds the paths of the decoys.

    Grids are indexed by version, row, column and scale. Version 0 is real, and the rest decoys.
    """
    fine = np.zeros((len(columns), _CELLS, _CELLS, len(scales)))
    coarse = np.zeros((len(columns), _CELLS // _POOLED, _CELLS // _POOLED, len(scales)))
    squared_weights = np.zeros(len(scales))
    kernels.count_pairs(pairs, rows, columns, scales, fine, squared_weights)
    kernels.pool(fine, coarse)
    grids = (fine, coarse)
    totals = (np.empty_like(fine), np.empty_like(coarse))
    for grid, total in zip(grids, totals, strict=True):
        kernels.heaviest_paths(grid, total)

    path_weight = np.array([total[:, -1, -1] for total in totals])  # by grid, version and scale
    of_decoys = path_weight[:, 1:].mean(axis=1)
    # A sum of weights has the variance of their squares. One more pair steadies a sparse grid.
    all_weights = coarse[0].sum(axis=(0, 1))
    variance = of_decoys * squared_weights / (all_weights + 1e-9) + 1
    significance = (path_weight[:, 0] - of_decoys) / np.sqrt(variance)
    best_grid, best_scale = divmod(int(significance.argmax()), len(scales))

    # A pair on the path is weighted by the share of its cell that chance does not explain.
    cell_weight = grids[best_grid][0, :, :, best_scale]
    on_path = np.zeros(cell_weight.shape, bool)
    kernels.mark_path(totals[best_grid], 0, best_scale, on_path)
    chance_weight = of_decoys[best_grid, best_scale] / on_path.sum() / 2
    true_share = np.maximum(1 - chance_weight / np.maximum(cell_weight, 1e-9), _LEAST_TRUE_SHARE)
    cell_size = _CELLS // len(cell_weight)
    row = rows[pairs["peak"]] // cell_size
    column = columns[0][pairs["partner"]] // cell_size
    is_kept = on_path[row, column]
    kept = pairs[is_kept]
    scale = scales[best_scale]
    weight = true_share[row, column][is_kept] * scale / (scale + kept["by_chance"])
    return CoarsePath(float(significance.max()), kept["peak"], kept["partner"], weight)


def _quantiles(values: Floats, weight: Floats, shares: Floats | float) -> Floats:
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weight[order]) - weight[order] / 2
    return np.interp(np.multiply(shares, weight.sum()), below, values[order])


def map_along_path(
    first: RunSketch, second: RunSketch, path: CoarsePath, align: bool
) -> RunMapping:
    """Map the first run onto the second by equal quantiles of the pairs on their path."""
    X = first.X[path.peak]
    Y = second.X[path.partner]
    weight = path.weight
    effective_pairs = weight.sum() ** 2 / (weight**2).sum()
    n_knots = int(np.clip(effective_pairs / _PAIRS_PER_KNOT, 2, _MOST_KNOTS))
    shares = (np.arange(n_knots) + 0.5) / n_knots
    first_times = _quantiles(X[:, RT], weight, shares)
    second_times = _quantiles(Y[:, RT], weight, shares)

    error = X - Y
    offsets = np.zeros(X.shape[1])
    if align:
        error[:, RT] = extrapolate(X[:, RT], first_times, second_times) - Y[:, RT]
        for column, known in enumerate(~np.isnan(error.T)):
            if column != RT and known.any():
                offsets[column] = _quantiles(error[known, column], weight[known], 0.5)
    size = np.abs(error - offsets)
    medians = np.array([_quantiles(size[:, axis], weight, 0.5) for axis in (MZ, RT)])
    return RunMapping(first_times, second_times, offsets, _MEDIAN_TO_DEVIATION * medians)
