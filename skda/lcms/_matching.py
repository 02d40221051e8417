"""Group corrected peaks into features: anneal them in slabs of m/z, and refine each slab."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from skda._annealing.find import Part, Rules, anneal_in_waves
from skda._annealing.model import renumber
from skda._annealing.slabs import FEWEST_SLABS, Rows, fill_in_at_home
from skda._annealing.widths import Widths
from skda._backend import Backend, row_blocks
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.lcms.errors import MOBILITY, MZ, RT
from skda._kernels.lcms.features import ALONE
from skda.lcms._assignment import assign_peaks
from skda.lcms._features import FeatureSet, count_runs, describe_features, known_means
from skda.lcms._grades import N_GRADES, Grades, grade_peaks
from skda.lcms._model import MatchModel, peak_records
from skda.lcms._sample import BLOCK_PEAKS
from skda.lcms._space import (
    CHARGES,
    GRADES,
    INTENSITY,
    PACKED,
    ROW,
    AnnealingSpace,
    annealing_space,
    into_space,
    names_and_positions,
    out_of_space,
)
from skda.lcms._table import PeakTable

_KINDS = 2**32  # a charge or a name has 32 bits, so it packs into one number with a label


class MatchSettings(NamedTuple):
    cutoff: float
    one_peak_per_run: bool
    min_runs: int
    min_peaks: int


class Matching(NamedTuple):
    labels: Indices  # of this rank's peaks
    grades: Grades  # of the same, which mean nothing for the unmatched
    features: FeatureSet  # of all ranks, by m/z
    history: Records  # of the annealing


def match_peaks(
    X: Floats,
    peaks: PeakTable,
    model: MatchModel,
    settings: MatchSettings,
    backend: Backend,
    progress: Callable[[float], None] = lambda done: None,
    has_decoys: bool = False,
) -> Matching:
    """Group the peaks into features. X has their corrected positions.

    With `has_decoys`, they are a small sample, of which half are decoys.
    """
    space = annealing_space(X, peaks, model, settings.cutoff, has_decoys, backend)
    rules = Rules(
        Widths.unit(X.shape[1]),
        settings.cutoff,
        min_size=1,
        refine=partial(_clusters_to_features, space, settings, backend),
        fewest_slabs=2 if has_decoys else FEWEST_SLABS,
    )
    if settings.one_peak_per_run:  # the assignment then places every peak, and keeps the cutoff
        rules = rules._replace(cutoff=np.inf, freezing_steps=0)
    found: list[FeatureSet] = []
    packed = np.full(len(X), -1)  # each peak's grades, and its feature in the order of finding
    collect = partial(_collect, found, packed, backend)
    placed = into_space(space, X, peaks, backend)
    history = anneal_in_waves(placed.X, placed.take, rules, backend, progress, collect)
    del placed

    features = FeatureSet._make(np.concatenate(column) for column in zip(*found, strict=True))
    ties = (
        features.records["name"],
        features.records["mean"][:, MOBILITY],
        features.subset,
        features.group,
        features.charge,
    )
    order = np.lexsort((*ties, features.mean[:, RT], features.mean[:, MZ]))
    labels, grades = _unpack(packed, np.argsort(order), backend)
    by_mz = FeatureSet._make(np.take(column, order, axis=0) for column in features)
    return Matching(labels, grades, by_mz, history)


def _clusters_to_features(
    space: AnnealingSpace, settings: MatchSettings, backend: Backend, rows: Rows, label: Indices
) -> tuple[Indices, FeatureSet]:
    """Apply the rules about names, charges, runs, the cutoff and sizes to one slab's clusters.

    Each row's grades are written to its tags.
    """
    model = space.model
    intensity = rows.tags[:, INTENSITY]
    run_and_subset, charge = np.divmod(rows.tags[:, PACKED].astype(np.int64), CHARGES)
    run, subset = np.divmod(run_and_subset, space.n_subsets)
    name, own_position = names_and_positions(space, rows)
    mz_origin = space.mz_origin(run, subset)
    X = out_of_space(space, own_position, mz_origin)
    peaks = peak_records(model, X, run, charge.astype(np.int16), intensity, name)
    position = peaks["position"]
    position[:, :MOBILITY] = own_position[:, :MOBILITY]  # which keeps groups and subsets apart
    known_position = np.where(np.isnan(X), np.nan, position[:, : X.shape[1]])

    label = _split_by(_split_by(label, name), peaks["charge"])
    if settings.one_peak_per_run:
        label, doubt = _one_peak_per_run(space, peaks, run, label, _is_repeat(rows), backend)
        bounded = known_position[:, model.given[: X.shape[1]]]
        label, _ = _enforce_cutoff(bounded, label, name > 0, settings.cutoff)
    else:
        label, squared_distance = _enforce_cutoff(known_position, label, name > 0, settings.cutoff)
        doubt = np.zeros((len(X), 2))
        doubt[:, ALONE] = squared_distance  # there are no odds, but only its order counts

    size = np.bincount(label + 1)[1:]
    n_runs = size if settings.one_peak_per_run else count_runs(run, label, len(size))
    is_kept = (n_runs >= settings.min_runs) & (size >= settings.min_peaks)
    label = renumber(label, is_kept)
    n_named = np.bincount(label + 1, name > 0)
    grades = grade_peaks(doubt, label, is_sure=(name > 0) & (n_named[label + 1] > 1))
    rows.tags[:, GRADES] = grades.overall * N_GRADES + grades.against_rivals

    position[:, MZ] -= mz_origin
    in_typical_tolerances = np.c_[position[:, MZ], X[:, RT] / model.tolerances.widths().scale[RT]]
    features = describe_features(
        peaks, in_typical_tolerances, intensity, model.group[run], subset, label, n_runs[is_kept]
    )
    return label, features


def _one_peak_per_run(
    space: AnnealingSpace,
    peaks: Records,
    run: Indices,
    cluster: Indices,
    is_repeat: Flags,
    backend: Backend,
) -> tuple[Indices, Floats]:
    """Return each peak's feature and doubt. A repeat gets -1, since it is no sign of isomers."""
    group = space.model.group
    group_size = np.bincount(group)[group]
    own = ~is_repeat if is_repeat.any() else slice(None)  # a slice copies nothing
    label = np.full(len(run), -1)
    doubt = np.ones((len(run), 2))
    label[own], doubt[own] = assign_peaks(
        peaks[own], run[own], cluster[own], group_size, space.prior, space.real_share, backend
    )
    return label, doubt


def rarer_kinds(label: Indices, kind: Indices) -> Indices:
    """Return 0 for the commonest charge or name of each label, and a new number for every other."""
    if not len(label) or kind.min() == kind.max():
        return np.zeros(len(label), np.int64)
    key = label * _KINDS + kind.astype(np.int64) % _KINDS
    keys, place, size = np.unique(key, return_inverse=True, return_counts=True)
    label_of_key = keys // _KINDS
    commonest_first = np.lexsort((-size, label_of_key))
    is_rare = np.zeros(len(keys), bool)
    is_rare[commonest_first[1:]] = np.diff(label_of_key[commonest_first]) == 0
    return np.where(is_rare, np.cumsum(is_rare), 0)[place]


def _split_by(label: Indices, kind: Indices) -> Indices:
    """Part the charges, or the names, of each cluster. Unknown ones stay with the commonest."""
    known = np.flatnonzero((label >= 0) & (kind != 0))
    label = label.copy()
    rarer = rarer_kinds(label[known], kind[known])
    label[known[rarer > 0]] = label.max() + rarer[rarer > 0]
    return label


def _is_repeat(rows: Rows) -> Flags:
    """Flag the rows that equal the one before in every column."""
    X = rows.X
    alike = 1 + np.flatnonzero((X[1:, MZ] == X[:-1, MZ]) & (X[1:, RT] == X[:-1, RT]))
    own = np.c_[X[alike], rows.tags[alike, :ROW]]
    before = np.c_[X[alike - 1], rows.tags[alike - 1, :ROW]]
    is_repeat = np.zeros(len(X), bool)
    is_repeat[alike] = ((own == before) | (np.isnan(own) & np.isnan(before))).all(axis=1)
    return is_repeat


def _enforce_cutoff(
    X: Floats, label: Indices, is_named: Flags, cutoff: float
) -> tuple[Indices, Floats]:
    """Turn out the unnamed peaks beyond the cutoff from their mean, until none is.

    Returns the renumbered labels, and each peak's squared distance from its mean.
    """
    while True:
        label = renumber(label, np.bincount(label + 1)[1:] > 0)
        squared_distance = np.zeros(len(X))
        for values in X.T:
            mean = np.append(known_means(values, label, label.max() + 1), np.nan)
            squared_distance += np.nan_to_num((values - mean[label]) ** 2)
        is_beyond = (squared_distance > cutoff**2) & ~is_named
        if not is_beyond.any():
            return label, squared_distance
        label[is_beyond] = -1


def _collect(found: list[FeatureSet], packed: Indices, backend: Backend, parts: list[Part]) -> None:
    """Add all ranks' new features to those `found`, and send each peak's result to its own rank."""
    by_rank = backend.gather([FeatureSet._make(part.details) for part in parts])
    number = sum(len(each.charge) for each in chain(found, *by_rank[: backend.rank]))
    found.extend(chain(*by_rank))
    rows = [np.empty(0)]
    results = [np.empty(0, np.int64)]
    for part in parts:
        matched = np.flatnonzero(part.label >= 0)
        rows.append(part.rows.tags[matched, ROW])
        grades = part.rows.tags[matched, GRADES].astype(np.int64)
        results.append((number + part.label[matched]) * N_GRADES**2 + grades)
        number += len(part.clusters.mass)
    fill_in_at_home(np.concatenate(rows), np.concatenate(results), packed, backend)


def _unpack(packed: Indices, number: Indices, backend: Backend) -> tuple[Indices, Grades]:
    """Return the labels, by the features' new `number`, and the grades. It overwrites `packed`."""
    grades = Grades(np.empty(len(packed), np.int16), np.empty(len(packed), np.int16))
    number = np.append(number, -1)  # a label of -1 reads the appended entry

    def on_block(rows: slice) -> None:
        label, both_grades = np.divmod(packed[rows], N_GRADES**2)
        grades.overall[rows], grades.against_rivals[rows] = np.divmod(both_grades, N_GRADES)
        packed[rows] = number[label]

    backend.map(on_block, row_blocks(len(packed), BLOCK_PEAKS))
    return packed, grades
