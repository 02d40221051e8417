"""The space in which peaks are annealed, and the tags that travel there with each."""

from typing import NamedTuple

import numpy as np

from skda._annealing.slabs import Rows
from skda._backend import Backend, row_blocks
from skda._core.typing import Floats, Indices
from skda._kernels.lcms.background import BOX_MZ
from skda._kernels.lcms.errors import MOBILITY, MZ, N_AXES, RT
from skda._kernels.lcms.odds import MatchPrior
from skda.lcms._model import MatchModel, match_prior
from skda.lcms._names import elution_centres, reach_of_names
from skda.lcms._sample import BLOCK_PEAKS
from skda.lcms._table import PeakTable

# The tags that travel with a peak. Its run, subset and charge share one, to save memory.
PACKED, INTENSITY = range(2)
# Only a table with names has the next three. A named peak travels at the centre of its elution.
_NAME = 2
_OWN_POSITION = slice(3, 5)
ROW, GRADES = -2, -1
CHARGES = 2**16  # a charge has 16 bits, so it packs into one number with a run


class AnnealingSpace(NamedTuple):
    """Coordinates in tolerances, in which peaks that must not meet lie far apart."""

    model: MatchModel
    prior: MatchPrior
    n_subsets: int
    has_names: bool
    real_share: float  # of the peaks, those that are no decoys
    stride: float  # each subset of each group of runs has its own stretch of the m/z axis
    no_mobility: float  # the place of the unknown mobilities

    def mz_origin(self, run: Indices, subset: Indices) -> Floats:
        return self.stride * (self.model.group[run] * self.n_subsets + subset)


def annealing_space(
    X: Floats,
    peaks: PeakTable,
    model: MatchModel,
    cutoff: float,
    has_decoys: bool,
    backend: Backend,
) -> AnnealingSpace:
    prior = match_prior(model, cutoff)
    clearance = 2 * max(BOX_MZ, prior.reach[MZ]) + 10 * cutoff  # beyond the reach of any search
    lightest = backend.min(X[:, MZ].min(initial=np.inf))
    heaviest = backend.max(X[:, MZ].max(initial=0.0))
    mz_range = np.ptp(model.tolerances.widths().flatten_axis(np.array([lightest, heaviest]), MZ))
    real_share = 0.5 if has_decoys else 1.0
    no_mobility = np.nan
    if X.shape[1] == N_AXES:
        lowest = backend.min(np.nanmin(X[:, MOBILITY], initial=np.inf))
        no_mobility = np.floor(lowest / model.mobility_width - clearance)
    return AnnealingSpace(
        model,
        prior,
        len(peaks.subsets),
        peaks.has_names,
        real_share,
        float(mz_range + clearance),
        no_mobility,
    )


class PlacedPeaks(NamedTuple):
    """One rank's peaks in the annealing space."""

    peaks: PeakTable
    X: Floats  # the peaks of a named elution are at one place, so they start in one cluster
    own_position: Floats  # of m/z and time, before they were moved there
    first_row: int  # among the rows of all ranks

    def take(self, rows: Indices) -> Rows:
        """Return some of the peaks with their tags."""
        peaks = self.peaks
        tags = np.zeros((len(rows), 7 if peaks.has_names else 4))
        run_and_subset = peaks.run[rows].astype(np.int64) * len(peaks.subsets) + peaks.subset[rows]
        tags[:, PACKED] = run_and_subset * CHARGES + peaks.charge[rows].view(np.uint16)
        tags[:, INTENSITY] = peaks.intensity[rows]
        tags[:, ROW] = self.first_row + rows
        if peaks.has_names:
            tags[:, _NAME] = peaks.name[rows]
            tags[:, _OWN_POSITION] = self.own_position[rows]
        return Rows(np.take(self.X, rows, axis=0), np.ones(len(rows)), tags)


def into_space(space: AnnealingSpace, X: Floats, peaks: PeakTable, backend: Backend) -> PlacedPeaks:
    model = space.model
    widths = model.tolerances.widths()
    placed = np.empty(X.shape)

    def on_block(block: slice) -> None:
        position = placed[block]
        position[:, MZ] = widths.flatten_axis(X[block, MZ], MZ)
        position[:, MZ] += space.mz_origin(peaks.run[block], peaks.subset[block])
        position[:, RT] = model.flatten_times(X[block, RT])
        if X.shape[1] == N_AXES:
            mobility = X[block, MOBILITY] / model.mobility_width
            position[:, MOBILITY] = np.nan_to_num(mobility, nan=space.no_mobility)

    backend.map(on_block, row_blocks(len(X), BLOCK_PEAKS))
    own_position = placed[:, :MOBILITY]
    if space.has_names:
        own_position = own_position.copy()
        _move_to_elutions(placed[:, :MOBILITY], peaks, space.prior.reach, backend)
    first_row, _ = backend.row_range(len(X))
    return PlacedPeaks(peaks, placed, own_position, first_row)


def _move_to_elutions(position: Floats, peaks: PeakTable, reach: Floats, backend: Backend) -> None:
    """Put the peaks of each named elution at its centre."""
    earliest = backend.min(position[:, RT].min(initial=np.inf))
    latest = backend.max(position[:, RT].max(initial=-np.inf))
    reach = reach_of_names(reach, latest - earliest)
    named = np.flatnonzero(peaks.name)
    position[named] = elution_centres(
        position[named], peaks.name[named], peaks.run[named], reach, backend
    )


def names_and_positions(space: AnnealingSpace, rows: Rows) -> tuple[Indices, Floats]:
    """Return each row's name, and where it was before `_move_to_elutions`."""
    if not space.has_names:
        return np.zeros(len(rows.X), np.int64), rows.X
    position = np.c_[rows.tags[:, _OWN_POSITION], rows.X[:, MOBILITY:]]
    return rows.tags[:, _NAME].astype(np.int64), position


def out_of_space(space: AnnealingSpace, position: Floats, mz_origin: Floats) -> Floats:
    """Return the corrected peaks that lie at these positions."""
    model = space.model
    X = position.copy()
    X[:, MZ] -= mz_origin
    X[:, MZ] = model.tolerances.widths().unflatten(X[:, :MOBILITY])[:, MZ]
    X[:, RT] = model.unflatten_times(X[:, RT])
    if X.shape[1] == N_AXES:
        X[X[:, MOBILITY] == space.no_mobility, MOBILITY] = np.nan
        X[:, MOBILITY] *= model.mobility_width
    return X
