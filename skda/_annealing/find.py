"""Find all clusters of a known width: anneal each slab alone, then the seams between them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from skda._annealing.free_count import FREEZING_STEPS, anneal
from skda._annealing.model import cluster_means, renumber
from skda._annealing.pieces import find_pieces
from skda._annealing.slabs import (
    FEWEST_SLABS,
    Rows,
    balance,
    choose_cuts,
    deal,
    find_slabs,
    join,
    rows_by_slab,
)
from skda._annealing.widths import Widths
from skda._backend import Backend
from skda._core.typing import Array, Floats, Indices, Records
from skda._kernels.annealing.stability import NATURAL_TEMPERATURE

_GAP = 2.0  # widths. No cluster spans an empty gap of six standard deviations.
# A cluster this many widths from a cut has lost no member to it. The usual cutoff is a little less.
_SEAM_MARGIN = 2.5
# Slabs are annealed in waves, so that only a part of the rows is ever copied.
_MOST_WAVES = 16  # each passes over all the rows to find its own
_WAVE_SLABS = 12  # the fewest for each thread, or threads would wait for the last one


class Clusters(NamedTuple):
    centres: Floats
    mass: Array


class Rules(NamedTuple):
    """What counts as a cluster, and how the work is divided."""

    widths: Widths
    cutoff: float
    min_size: int
    # Given a slab's rows and labels, returns better labels (consecutive from 0, or -1), and any
    # arrays with a row for each of those clusters.
    refine: Callable[[Rows, Array], tuple[Array, Sequence[Array]]] | None = None
    fewest_slabs: int = FEWEST_SLABS
    freezing_steps: int = FREEZING_STEPS


class Part(NamedTuple):
    """What a slab or a seam found. All the members of its clusters are among its rows."""

    rows: Rows
    label: Indices  # -1 in the sponge, and for rows that were given up to a seam
    clusters: Clusters
    details: Sequence[Array]  # from `Rules.refine`
    is_seam: bool = False  # if so, its rows are in the slabs on either side as well


class _Slab(NamedTuple):
    rows: Rows  # piece by piece
    start: Indices
    work: float


class _Cooling(NamedTuple):
    """What a slab adds to the history."""

    history: Records
    entropy: float
    weight: float


def gather_clusters(parts: list[Part], backend: Backend) -> Clusters:
    """Return the clusters of all ranks' parts."""
    found = list(chain(*backend.gather([part.clusters for part in parts])))
    centres = np.concatenate([each.centres for each in found])
    mass = np.concatenate([each.mass for each in found])
    return Clusters(centres, mass)


def anneal_slabs(
    rows: Rows, rules: Rules, backend: Backend, progress: Callable[[float], None]
) -> tuple[list[Part], Records]:
    """Anneal all ranks' rows. Return this rank's slabs and seams, and the history of the whole.

    The rows must be float64, with positive weights.
    """
    parts: list[Part] = []
    history = anneal_in_waves(rows.X, rows.take, rules, backend, progress, parts.extend)
    return parts, history


def anneal_in_waves(
    X: Floats,
    take: Callable[[Indices], Rows],
    rules: Rules,
    backend: Backend,
    progress: Callable[[float], None],
    collect: Callable[[list[Part]], None],
) -> Records:
    """Anneal the rows at X, which `take` makes by their numbers. Return the history of the whole.

    After each wave, every rank hands the slabs and seams that it has finished to `collect`.
    """
    axis, cuts = choose_cuts(X, rules.widths, rules.fewest_slabs, backend)
    slab_of_row = find_slabs(X, rules.widths, axis, cuts, backend)
    prepare = partial(_prepare, rules, axis)
    n_slabs = len(cuts) + 1

    def anneal_slab(item: tuple[int, _Slab]) -> tuple[Part, dict[int, Rows], _Cooling]:
        index, slab = item
        part, cooling = _anneal(rules, slab, backend)
        edges = {cut: cuts[cut] for cut in (index - 1, index) if 0 <= cut < len(cuts)}
        part, seams = _give_up_edges(part, rules.widths, axis, edges)
        return part, seams, cooling

    def anneal_seam(edges: list[Rows]) -> Part:
        part, _ = _anneal(rules, prepare(edges), backend)
        return part._replace(is_seam=True)

    coolings = []
    released = defaultdict(list)
    for wave in _waves(n_slabs, backend):
        members = rows_by_slab(slab_of_row, wave)
        slabs, owner = _deal_slabs(members, take, prepare, n_slabs, backend)
        parts = []
        for part, seams, cooling in backend.imap(anneal_slab, slabs.items()):
            parts.append(part)
            coolings.append(cooling)
            for cut, edge in seams.items():
                released[cut].append(edge)
            progress(0.9 * (wave.start + len(wave) * len(parts) / len(slabs)) / n_slabs)

        # The cut after the wave's last slab waits for the next wave.
        ready = {cut: join(released.pop(cut)) for cut in list(released) if cut < wave.stop - 1}
        parts += backend.map(anneal_seam, deal(ready, owner, backend).values())
        collect(parts)
    return _add_histories(list(chain(*backend.gather(coolings))))


def _waves(n_slabs: int, backend: Backend) -> list[range]:
    """Divide the slabs into stretches that are annealed one after another."""
    n_threads = backend.sum(backend.n_threads)
    n_waves = int(np.clip(n_slabs // (_WAVE_SLABS * n_threads), 1, _MOST_WAVES))
    edges = [n_slabs * wave // n_waves for wave in range(n_waves + 1)]
    return [range(first, end) for first, end in pairwise(edges)]


def _deal_slabs(
    members: dict[int, Indices],
    take: Callable[[Indices], Rows],
    prepare: Callable[[list[Rows]], _Slab],
    n_slabs: int,
    backend: Backend,
) -> tuple[dict[int, _Slab], Indices]:
    """Bring each slab's `members` together on one rank. Return this rank's, and all the owners."""
    # A slab's work shows only once its points are together, so slabs are first dealt by count.
    owner = balance({index: len(rows) for index, rows in members.items()}, n_slabs, backend)
    shares = backend.imap(lambda index: (index, take(members[index])), members)
    held = deal(dict(shares), owner, backend)
    slabs = dict(backend.imap(lambda index: (index, prepare(held.pop(index))), list(held)))
    owner = balance({index: slab.work for index, slab in slabs.items()}, n_slabs, backend)
    return {index: slab for index, (slab,) in deal(slabs, owner, backend).items()}, owner


def _prepare(rules: Rules, axis: int, shares: list[Rows]) -> _Slab:
    """Sort a slab's points into pieces, and estimate the work of annealing them."""
    rows = join(shares)
    gap = _GAP if rules.cutoff == np.inf else max(_GAP, rules.cutoff)
    order, start = find_pieces(rules.widths.flatten(rows.X), gap, axis, rows.weight, *rows.tags.T)
    # A piece of more than a cluster or so is worked on at each halving of the temperature.
    sizes = np.diff(start)
    work = float((sizes * (1 + np.log2(np.maximum(sizes / 32, 1)))).sum())
    return _Slab(rows.take(order), start, work)


def _anneal(rules: Rules, slab: _Slab, backend: Backend) -> tuple[Part, _Cooling]:
    X, weight, _ = slab.rows
    flat = rules.widths.flatten(X)
    outcome = anneal(
        flat, weight, slab.start, rules.cutoff, rules.min_size, rules.freezing_steps, backend
    )
    label = outcome.label
    details: Sequence[Array] = ()
    if rules.refine is not None:
        label, details = rules.refine(slab.rows, label)
    clusters = Clusters(*cluster_means(X, weight, label, label.max() + 1))
    cooling = _Cooling(outcome.history, outcome.entropy, weight.sum())
    return Part(slab.rows, label, clusters, details), cooling


def _give_up_edges(
    part: Part, widths: Widths, axis: int, cuts: dict[int, float]
) -> tuple[Part, dict[int, Rows]]:
    """Dissolve the clusters that lie by a cut, and return their points by the cut's index."""
    rows = part.rows
    label = part.label
    centres, mass = part.clusters
    along = widths.flatten_axis(centres[:, axis], axis)
    # A member goes wherever its centre does, and a point in the sponge by itself.
    place = np.append(along, 0.0)[label]
    alone = np.flatnonzero(label < 0)
    place[alone] = widths.flatten_axis(rows.X[alone, axis], axis)
    kept = np.ones(len(mass), bool)
    seams = {}
    for index, cut in cuts.items():
        kept &= np.abs(along - cut) >= _SEAM_MARGIN
        near = np.flatnonzero(np.abs(place - cut) < _SEAM_MARGIN)
        if near.size:
            seams[index] = rows.take(near)
    clusters = Clusters(centres[kept], mass[kept])
    details = [column[kept] for column in part.details]
    return Part(rows, renumber(label, kept), clusters, details), seams


def _add_histories(coolings: list[_Cooling]) -> Records:
    """Add up the slabs' histories, which end on the same rung but may start on different ones."""
    total = max((cooling.history for cooling in coolings), key=len).copy()
    total_weight = sum(cooling.weight for cooling in coolings)
    temperature = total["temperature"]
    weighting = np.maximum(temperature, NATURAL_TEMPERATURE)
    total["n_clusters"] = 0
    total["free_energy"] = weighting * total_weight * np.log(total_weight)  # masses to weights
    for history, entropy, _ in coolings:
        # Above its own first rung, a slab stays as it is on that rung.
        rungs = np.arange(len(history) - len(total), len(history))
        own = history[np.maximum(rungs, 0)]
        total["n_clusters"] += own["n_clusters"]
        total["free_energy"] += own["free_energy"] - (temperature - own["temperature"]) * entropy
    return total
