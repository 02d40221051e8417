"""Find all clusters of a known width: anneal each slab alone, then the seams between them."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._kernels.annealing_stability import NATURAL_TEMPERATURE
from skda._typing import Array
from skda.annealing._free_count import anneal
from skda.annealing._model import cluster_means
from skda.annealing._pieces import find_pieces
from skda.annealing._slabs import Rows, balance, choose_cuts, deal, join, slice_rows
from skda.annealing._widths import Widths

# In widths. No cluster spans a gap of six standard deviations, nor feels a cut beyond the margin.
_GAP = 2.0
_SEAM_MARGIN = 2.5


class Clusters(NamedTuple):
    centres: Array
    mass: Array


class _Rules(NamedTuple):
    widths: Widths
    cutoff: float
    min_size: int
    axis: int
    cuts: Array


class _Slab(NamedTuple):
    rows: Rows  # piece by piece
    start: Array
    work: float


class _Annealed(NamedTuple):
    clusters: Clusters
    history: Array
    entropy: float
    seams: dict[int, Rows]  # points given up to the seam at a cut, by the cut's index


def find_clusters(
    rows: Rows,
    widths: Widths,
    cutoff: float,
    min_size: int,
    backend: Backend,
    progress: Callable[[float], None],
) -> tuple[Clusters, Array]:
    """Return every rank's clusters, and the history. Rows are float64, with positive weights."""
    axis, cuts = choose_cuts(rows.X, widths, backend)
    rules, n_slabs = _Rules(widths, cutoff, min_size, axis, cuts), len(cuts) + 1

    # A slab's work shows only once its points are together, so slabs are first dealt by count.
    parts = slice_rows(rows, widths.flatten_axis(rows.X[:, axis], axis), cuts)
    owner = balance({slab: len(part.X) for slab, part in parts.items()}, n_slabs, backend)
    held = deal(parts, owner, backend)
    slabs = dict(zip(held, backend.map(partial(_prepare, rules), held.values()), strict=True))
    del parts, held
    owner = balance({index: slab.work for index, slab in slabs.items()}, n_slabs, backend)
    slabs = {index: slab for index, (slab,) in deal(slabs, owner, backend).items()}

    done: list[_Annealed] = []
    for annealed in backend.imap(lambda i: _anneal(rules, slabs[i], backend, i), list(slabs)):
        done.append(annealed)
        progress(0.9 * len(done) / len(slabs))
    histories = backend.gather([(annealed.history, annealed.entropy) for annealed in done])

    released: dict[int, list[Rows]] = {}
    for annealed in done:
        for cut, part in annealed.seams.items():
            released.setdefault(cut, []).append(part)
    seams = deal({cut: join(parts) for cut, parts in released.items()}, owner, backend)
    done += backend.map(lambda seam: _anneal(rules, _prepare(rules, seam), backend), seams.values())

    found = chain(*backend.gather([annealed.clusters for annealed in done]))
    clusters = Clusters(*map(np.concatenate, zip(*found, strict=True)))
    return clusters, _add_histories(list(chain(*histories)), backend.sum(rows.weight.sum()))


def _prepare(rules: _Rules, parts: list[Rows]) -> _Slab:
    """Sort a slab's points into pieces, and estimate the work of annealing them."""
    rows = join(parts)
    flat = rules.widths.flatten(rows.X)
    gap = _GAP if rules.cutoff == np.inf else max(_GAP, rules.cutoff)
    order, start = find_pieces(flat, rows.weight, gap, rules.axis)
    # A piece of more than a cluster or so is worked on at each halving of the temperature.
    sizes = np.diff(start)
    work = float(sizes @ (1 + np.log2(np.maximum(sizes / 32, 1))))
    return _Slab(rows.take(order), start, work)


def _anneal(rules: _Rules, slab: _Slab, backend: Backend, index: int | None = None) -> _Annealed:
    """Anneal slab `index`, and give up whatever lies by its cuts. A seam has no index."""
    X, weight = slab.rows
    flat = rules.widths.flatten(X)
    label, n_clusters, history, entropy = anneal(
        flat, weight, slab.start, rules.cutoff, rules.min_size, backend
    )
    centres, mass = cluster_means(X, weight, label, n_clusters)
    kept, seams = np.ones(n_clusters, bool), {}
    if index is not None:
        along = rules.widths.flatten_axis(centres[:, rules.axis], rules.axis)
        # A member goes wherever its centre does, and a point in the sponge by itself.
        place = np.where(label < 0, flat[:, rules.axis], np.append(along, 0.0)[label])
        for cut in range(max(index - 1, 0), min(index + 1, len(rules.cuts))):
            kept &= np.abs(along - rules.cuts[cut]) >= _SEAM_MARGIN
            if (near := np.flatnonzero(np.abs(place - rules.cuts[cut]) < _SEAM_MARGIN)).size:
                seams[cut] = slab.rows.take(near)
    return _Annealed(Clusters(centres[kept], mass[kept]), history, entropy, seams)


def _add_histories(histories: list[tuple[Array, float]], total_weight: float) -> Array:
    """Add up the slabs' histories, which end on the same rung but may start on different ones."""
    total = max((history for history, _ in histories), key=len).copy()
    temperature = total["temperature"]
    weighting = np.maximum(temperature, NATURAL_TEMPERATURE)
    total["n_clusters"] = 0
    total["free_energy"] = weighting * total_weight * np.log(total_weight)  # masses to weights
    for history, entropy in histories:
        own = history[np.maximum(np.arange(len(history) - len(total), len(history)), 0)]
        total["n_clusters"] += own["n_clusters"]
        total["free_energy"] += own["free_energy"] - (temperature - own["temperature"]) * entropy
    return total
