"""Find which runs share compounds, and lay each group of them on one time axis."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skda._annealing.pieces import canonical_order, group_by
from skda._backend import Backend
from skda._core.sampling import hash_rows
from skda._core.typing import Array, Flags, Floats, Indices
from skda._kernels.lcms.errors import MOBILITY, N_COLUMNS, RT
from skda.lcms._interpolation import extrapolate
from skda.lcms._paths import (
    RunMapping,
    RunSketch,
    map_along_path,
    sketch_cells,
    sketch_run,
    trace_path,
)
from skda.lcms._sample import PeakSample

# In standard deviations over the decoys. It is low, since EM tests the links that pass once more.
SIGNIFICANT = 2.0
_ALL_PAIRS = 12  # up to this many runs, every pair is tried
_LIKELIEST = 2  # with more, a run tries this many of its likeliest partners
# It also tries its neighbours in this many random cycles. They keep any two runs a few links
# apart, so that errors do not pile up along a chain.
_CYCLES = 2
_BRIDGES = 4  # then each group tries this many partners outside it, in each round
_MOST_ROUNDS = 4  # which bounds the work where the groups are truly apart


class SketchedRuns(NamedTuple):
    """The runs of a sample, ordered by their size and a hash of their peaks, and never by name."""

    sample: PeakSample
    mz_step: float  # to which m/z was rounded, or 0
    cells: list[Indices]  # of each run's sketch
    checksum: Array  # of each run's peaks
    in_order: Indices  # the runs
    place: Indices  # of each run in that order

    def sketch(self, run: int) -> RunSketch:
        return sketch_run(self.sample, run, self.cells[run])

    def is_copy(self, pairs: Indices) -> Flags:
        """Flag the pairs of a run and its copy."""
        return self.checksum[pairs[:, 0]] == self.checksum[pairs[:, 1]]


class TracedLinks(NamedTuple):
    runs: Indices  # (links, 2), with the smaller run first
    significance: Floats  # of the coarse path between them

    def take(self, chosen: Array) -> "TracedLinks":
        return TracedLinks(self.runs[chosen], self.significance[chosen])

    def best_first(self) -> "TracedLinks":
        return self.take(np.argsort(-self.significance, kind="stable"))


class _Chain(NamedTuple):
    """The surest chain of links from a run to the root of its group."""

    run: int
    parent: int  # the next run on it
    root: int
    length: float  # the sum of 1 / significance^2, which grows as the variance of the chain does


class CoarseAlignment(NamedTuple):
    """A first alignment, good enough for EM to find its anchors. Each field has a row a run."""

    aligned_times: Floats
    offsets: Floats  # of each column. That of time is not used.
    deviations: Floats  # of a pair, in m/z and in the run's own time; NaN without a link


def sketch_runs(sample: PeakSample, mz_step: float, backend: Backend) -> SketchedRuns:
    cells = backend.divide(partial(sketch_cells, sample), range(sample.n_runs))
    hashes = hash_rows(sample.X[:, :MOBILITY]) >> np.uint64(40)  # short enough to add up exactly
    checksum = np.bincount(sample.run, hashes, sample.n_runs)
    in_order = np.lexsort((checksum, sample.sizes))
    return SketchedRuns(sample, mz_step, cells, checksum, in_order, np.argsort(in_order))


def trace_links(runs: SketchedRuns, pairs: Indices, backend: Backend) -> TracedLinks:
    """Trace the coarse path between each pair of runs."""

    def on_link(pair: Indices) -> float:
        first, second = map(runs.sketch, pair)
        if not len(first.mz) or not len(second.mz):
            return 0.0
        return trace_path(first, second, runs.mz_step).significance

    return TracedLinks(pairs, np.array(backend.divide(on_link, list(pairs))))


def find_links(runs: SketchedRuns, backend: Backend) -> TracedLinks:
    """Try enough pairs of runs to tell their groups, and return every link that was tried."""
    usable = np.array([run for run in runs.in_order if runs.cells[run].size], np.int64)
    if len(usable) <= _ALL_PAIRS:
        first, second = np.triu_indices(len(usable), 1)
        return trace_links(runs, _distinct(runs, np.c_[usable[first], usable[second]]), backend)

    by_mass = _places_by_mass(runs)
    rng = np.random.default_rng(0)
    cycles = [usable[rng.permutation(len(usable))] for _ in range(_CYCLES)]
    pairs = [np.c_[cycle, np.roll(cycle, 1)] for cycle in cycles]
    pairs.append(_likeliest_partners(runs, by_mass, backend))
    links = trace_links(runs, _distinct(runs, np.concatenate(pairs)), backend)

    n_runs = runs.sample.n_runs
    for _ in range(_MOST_ROUNDS):
        group = connected_groups(links.runs[links.significance > SIGNIFICANT], n_runs)
        if (group[usable] == group[usable[0]]).all():
            break
        is_between = np.diff(group[runs.in_order][by_mass]) != 0
        between_groups = _likely_pairs(runs, by_mass, is_between)
        untried = between_groups[~_is_among(between_groups, links.runs, n_runs)]
        if not len(untried):
            break
        bridges = untried[first_few(group[untried[:, 0]], _BRIDGES)]
        more = trace_links(runs, _distinct(runs, bridges), backend)
        links = TracedLinks(
            np.r_[links.runs, more.runs], np.r_[links.significance, more.significance]
        )
    return links


def _is_among(pairs: Indices, others: Indices, n_runs: int) -> Flags:
    """Flag the pairs of runs that are among the `others`, either way round."""
    as_number = np.array([n_runs, 1])
    return np.isin(pairs @ as_number, both_ways(others) @ as_number)


def _distinct(runs: SketchedRuns, pairs: Indices) -> Indices:
    """Return each pair once, with the smaller run first."""
    places = np.sort(runs.place[pairs].reshape(-1, 2), axis=1)
    return runs.in_order[np.unique(places, axis=0)]


def _places_by_mass(runs: SketchedRuns) -> Indices:
    """Return the `place` of each sketched peak's run, with the peaks in the order of their m/z."""
    sample = runs.sample
    rows = np.flatnonzero(sample.in_sketch)
    place = runs.place[sample.run[rows]]
    return place[canonical_order(sample.mz[rows, None], 0, sample.X[rows, RT], place)]


def _likely_pairs(runs: SketchedRuns, by_mass: Indices, is_counted: Flags) -> Indices:
    """Return pairs of runs both ways round, first those whose peaks are most often neighbours.

    `is_counted` has a flag for each two neighbours in `by_mass`.
    """
    n_runs = runs.sample.n_runs
    size = np.bincount(by_mass, minlength=n_runs)
    counted = np.flatnonzero(is_counted)
    lighter = by_mass[counted]
    heavier = by_mass[counted + 1]
    as_numbers = np.r_[lighter * n_runs + heavier, heavier * n_runs + lighter]
    pairs, count = np.unique(as_numbers, return_counts=True)
    first, second = np.divmod(pairs, n_runs)
    excess = (count - 1) / np.sqrt(size[first] * size[second])
    return runs.in_order[np.c_[first, second][np.argsort(-excess, kind="stable")]]


def _likeliest_partners(runs: SketchedRuns, by_mass: Indices, backend: Backend) -> Indices:
    """Pair each run with its few likeliest partners. Each rank does so for some of the runs."""
    is_own = runs.place % backend.size == backend.rank
    has_own_peak = is_own[runs.in_order][by_mass]
    is_counted = (has_own_peak[:-1] | has_own_peak[1:]) & (np.diff(by_mass) != 0)
    likely = _likely_pairs(runs, by_mass, is_counted)
    likely = likely[is_own[likely[:, 0]]]
    return np.concatenate(backend.gather(likely[first_few(likely[:, 0], _LIKELIEST)]))


def _surest_chains(runs: SketchedRuns, links: TracedLinks, fixed: Flags) -> list[_Chain]:
    """Return the chain of each linked run that is no root, from the roots outwards.

    The `fixed` runs are roots. In a group with none, the best linked run is.
    """
    n_runs = runs.sample.n_runs
    total_significance = np.bincount(links.runs.ravel(), np.repeat(links.significance, 2), n_runs)
    best_first = np.lexsort((runs.place, -total_significance, ~fixed))
    roots = best_first[first_few(connected_groups(links.runs, n_runs)[best_first], 1)]

    length = links.significance**-2.0
    graph = sparse.coo_array((length, runs.place[links.runs].T), (n_runs, n_runs)).tocsr()
    distance, parent, root = csgraph.dijkstra(
        graph, directed=False, indices=runs.place[roots], return_predecessors=True, min_only=True
    )
    outwards = np.argsort(distance, kind="stable")
    children = outwards[parent[outwards] >= 0]
    members = runs.in_order[np.array([children, parent[children], root[children]])]
    return list(map(_Chain, *members.tolist(), distance[children].tolist()))


def _map_towards_root(runs: SketchedRuns, align: bool, chain: _Chain) -> tuple[int, RunMapping]:
    """Return the run that this one is mapped onto, and the mapping.

    Errors pile up along a chain, so the run goes straight to the root if that path is the surer.
    """
    own = runs.sketch(chain.run)
    for target in (chain.root, chain.parent):
        other = runs.sketch(target)
        path = trace_path(own, other, runs.mz_step)
        if target == chain.parent or path.significance > max(chain.length**-0.5, SIGNIFICANT):
            break
    return target, map_along_path(own, other, path, align)


def align_coarsely(
    runs: SketchedRuns,
    links: TracedLinks,
    times: Floats,
    fixed: Flags,
    align: bool,
    backend: Backend,
) -> CoarseAlignment:
    """Carry each run's `times` to the root of its group. Without `align`, only measure errors."""
    aligned_times = times.copy()
    offsets = np.zeros((len(times), N_COLUMNS))
    deviations = np.full((len(times), 2), np.nan)
    chains = _surest_chains(runs, links, fixed)
    mappings = backend.divide(partial(_map_towards_root, runs, align), chains)
    for (run, *_), (parent, mapping) in zip(chains, mappings, strict=True):
        deviations[run] = mapping.deviations
        deviations[parent] = np.fmin(deviations[parent], mapping.deviations)
        if not align:
            continue
        in_parent = extrapolate(times[run], mapping.first_times, mapping.second_times)
        aligned_times[run] = extrapolate(in_parent, times[parent], aligned_times[parent])
        offsets[run] = mapping.offsets + offsets[parent]
        own_length = np.ptp(mapping.first_times)
        parent_length = np.ptp(mapping.second_times)
        if own_length and parent_length:
            deviations[run, RT] *= own_length / parent_length
    return CoarseAlignment(aligned_times, offsets, deviations)


def both_ways(pairs: Indices) -> Indices:
    """Return the pairs, and then each of them turned round."""
    return np.r_[pairs, np.flip(pairs, axis=1)]


def first_few(key: Indices, count: int) -> Flags:
    """Flag the first `count` entries with each value of `key`, which is not negative."""
    order, start = group_by(key, key.max(initial=-1) + 1)
    place = np.empty(len(key), np.int64)
    place[order] = np.arange(len(key)) - start[key[order]]
    return place < count


def count_links(pairs: Indices, n_runs: int) -> Indices:
    """Return how many of these pairs each run is in."""
    return np.bincount(pairs.ravel(), minlength=n_runs)


def connected_groups(pairs: Indices, n_runs: int) -> Indices:
    """Number the groups of runs that are joined by these pairs, in the order of the runs."""
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (n_runs, n_runs))
    _, group = csgraph.connected_components(graph, directed=False)
    return group.astype(np.int64)


def linked_groups(pairs: Indices, n_runs: int) -> Indices:
    """Number the groups likewise, but give -1 to a run that is in no pair."""
    return np.where(count_links(pairs, n_runs) > 0, connected_groups(pairs, n_runs), -1)
