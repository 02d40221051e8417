"""Estimate the share of false matches among those of each grade or better: the q-values.

- Decoys measure the matches by chance. They are a copy of the peaks, moved in time, so they have
  the masses, runs and crowding of the real ones, and every match between the two sets is false.
- Isomers that elute together are no chance. Where they show as rivals, the odds measure them.
- Names that were held back from a matching see every kind of error, where there are names.
"""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend, row_blocks
from skda._core.typing import Floats, Indices
from skda._kernels.lcms.errors import MZ, RT
from skda.lcms._errors import DEVIATIONS
from skda.lcms._grades import SURE, Grades, pairs_from_grade
from skda.lcms._matching import Matching, MatchSettings, match_peaks
from skda.lcms._model import FAR_EDGES, MatchModel
from skda.lcms._sample import BLOCK_PEAKS, bucket_of, peaks_up_to_bucket
from skda.lcms._table import PeakTable

_STRETCH = 64.0  # tolerances of m/z that are sampled whole, so that few features are cut
_FEWEST_PEAKS = 16_000  # that are sampled, if there are so many: enough to measure a rate of 0.1%
_LEAST_SHARE = 0.01  # of a large study, whose features each hold many peaks
_LEAST_SHIFT = 12.0  # in tolerances, so that a decoy is clear of its own compound
_SHIFT_SHARE = 0.05  # of the gradient, if that is more. Much further, the crowd is another.
_MARGIN = 2.0  # standard deviations, added to the count of decoy pairs since that is often small
_MOST_GATHERED = 200_000  # matched peaks whose pairs are counted
_FEWEST_NAMED_PAIRS = 100  # fewer count as this many, so that one wrong name says little


class ErrorRates(NamedTuple):
    q_by_grade: Floats
    decoy_rate: float  # of all matched pairs, by decoys alone
    contradiction_rate: float  # the share of matched pairs of named peaks whose names differ


def error_rates(
    X: Floats,
    peaks: PeakTable,
    blind: Matching,
    model: MatchModel,
    settings: MatchSettings,
    backend: Backend,
) -> ErrorRates:
    """Judge a `blind` matching, which was made without the names. X is corrected.

    Of the matched pairs of peaks in which both have grade g or better,

        D(g) = (m + 2 sqrt(m)) / all other pairs, where m pairs are of a peak and a decoy
        R(g) = the mean probability that the worse of the two belongs with a rival
        N(g) = pairs of different names / pairs of two names
        q(g) = the least max(1 - (1 - D) (1 - R), N) at any grade up to g
    """
    by_decoys = _decoy_rate(X, peaks.without_names(), model, settings, backend)

    label, grades, name = _gather_matched(blind, peaks.name, backend)
    with_rivals = pairs_from_grade(label, grades.overall, grades.against_rivals)
    by_rivals = with_rivals / np.maximum(pairs_from_grade(label, grades.overall), 1)

    is_named = name > 0
    different, same = count_pairs(label[is_named], grades.overall[is_named], name[is_named])
    named_pairs = different + same
    by_names = different / np.maximum(named_pairs, _FEWEST_NAMED_PAIRS)

    rate = np.maximum(1 - (1 - by_decoys) * (1 - by_rivals), by_names)
    q_by_grade = np.minimum.accumulate(rate)
    q_by_grade[SURE] = 0.0
    contradiction_rate = float(different[0] / (named_pairs[0] or np.nan))
    return ErrorRates(q_by_grade, float(by_decoys[0]), contradiction_rate)


def count_pairs(label: Indices, grade: Indices, kind: Indices) -> tuple[Floats, Floats]:
    """Return the matched pairs of each grade or better: those of different kinds, and of one."""
    _, label_and_kind = np.unique(label * (kind.max(initial=0) + 1) + kind, return_inverse=True)
    same = pairs_from_grade(label_and_kind, grade)
    return pairs_from_grade(label, grade) - same, same


def _gather_matched(
    matching: Matching, kind: Indices, backend: Backend
) -> tuple[Indices, Grades, Indices]:
    """Return the label, grades and `kind` of all ranks' peaks in every so many features."""
    labels = matching.labels
    stride = int(matching.features.records["size"].sum()) // _MOST_GATHERED + 1
    rows = np.flatnonzero((labels >= 0) & (labels % stride == 0))
    own = np.array([column[rows] for column in (labels, kind, *matching.grades)])
    label, kind, *grades = np.concatenate(backend.gather(own), axis=1)
    return label, Grades._make(grades), kind


def _decoy_rate(
    X: Floats, peaks: PeakTable, model: MatchModel, settings: MatchSettings, backend: Backend
) -> Floats:
    """Chance makes as many pairs between peaks and decoys as false ones within both together."""
    rows = _sample_stretches(X, model, backend)
    both = np.r_[X[rows], _make_decoys(X[rows], model, backend)]
    twice = peaks.take(np.r_[rows, rows])
    matching = match_peaks(both, twice, model, settings, backend, has_decoys=True)
    is_decoy = np.repeat([0, 1], len(rows))
    label, grades, is_decoy = _gather_matched(matching, is_decoy, backend)
    mixed, unmixed = count_pairs(label, grades.overall, is_decoy)
    at_most = mixed + _MARGIN * np.sqrt(mixed)
    return np.minimum(at_most / np.maximum(unmixed, 1), 1.0)


def _sample_stretches(X: Floats, model: MatchModel, backend: Backend) -> Indices:
    """Return this rank's rows in some stretches of m/z, which are the same on every rank."""
    widths = model.tolerances.widths()
    bucket = np.empty(len(X), np.int16)

    def on_block(rows: slice) -> None:
        bucket[rows] = bucket_of(np.floor(widths.flatten_axis(X[rows, MZ], MZ) / _STRETCH))

    backend.map(on_block, row_blocks(len(X), BLOCK_PEAKS))
    up_to_bucket = peaks_up_to_bucket(bucket, backend)
    wanted = max(_FEWEST_PEAKS, _LEAST_SHARE * up_to_bucket[-1])
    return np.flatnonzero(bucket <= np.searchsorted(up_to_bucket, wanted))


def _make_decoys(X: Floats, model: MatchModel, backend: Backend) -> Floats:
    """Move peaks in time, or in m/z if the gradient is too short for that."""
    widths = model.tolerances.widths()
    flat = np.c_[widths.flatten_axis(X[:, MZ], MZ), model.flatten_times(X[:, RT])]
    low = backend.min(flat.min(axis=0, initial=np.inf))
    high = backend.max(flat.max(axis=0, initial=-np.inf))
    extent = high - low
    decoys = X.copy()
    if extent[RT] < _LEAST_SHIFT <= extent[MZ]:
        # Each stays in its own stretch, as only some of those were sampled.
        stretch = np.floor(flat[:, MZ] / _STRETCH) * _STRETCH
        start = np.maximum(stretch, low[MZ])
        length = np.minimum(stretch + _STRETCH, high[MZ]) - start + 1e-9
        flat[:, MZ] = _shift_round(flat[:, MZ], _LEAST_SHIFT, start, length)
        decoys[:, MZ] = widths.unflatten(flat)[:, MZ]
    else:
        shift = max(_LEAST_SHIFT, _SHIFT_SHARE * extent[RT], _furthest_partners(model))
        shifted = _shift_round(flat[:, RT], shift, low[RT], max(extent[RT], _LEAST_SHIFT))
        decoys[:, RT] = model.unflatten_times(shifted)
    return decoys


def _furthest_partners(model: MatchModel) -> float:
    """Return the tolerances of time up to which partners were measured."""
    in_scale_units = FAR_EDGES[1:][model.far_density[RT] > 0].max(initial=0.0)
    return float(in_scale_units * np.sqrt(2) / DEVIATIONS)


def _shift_round(
    values: Floats, shift: float, start: Floats | float, length: Floats | float
) -> Floats:
    """Shift values within an interval, by half of it at most, and wrap round at its end."""
    return start + (values - start + np.minimum(shift, length / 2)) % length
