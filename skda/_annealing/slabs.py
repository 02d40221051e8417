"""The paper's decomposition: slabs along one axis, shared out among ranks by their work.

The cuts depend on the data alone, so the result is the same for any number of ranks or threads.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from skda._annealing.pieces import canonical_order, group_by
from skda._annealing.widths import Widths
from skda._backend import Backend, row_blocks
from skda._core.sampling import hash_rows
from skda._core.typing import Floats, Indices
from skda._kernels.annealing.pieces import count_cuts_below

_Parcel = TypeVar("_Parcel")

FEWEST_SLABS = 16  # where the data allow, so that threads and ranks all have work
_FEWEST_SLAB_POINTS = 1024  # with fewer, the Python around each step would outweigh it
_MOST_SLAB_POINTS = 24576  # so that a slab stays in cache
_THINNEST = 8.0  # widths. Thin slabs spread a small data set over the ranks.
_THICKEST = 32.0  # widths. Slabs are made this thick where they can be, to spend less on seams.
_SAMPLES_A_SLAB = 64  # slabs are then equal to about an eighth
_BLOCK_ROWS = 2**15  # a task for a thread, whose temporaries stay in cache


class Rows(NamedTuple):
    """Weighted points, which may be sent from rank to rank."""

    X: Floats
    weight: Floats
    tags: Floats  # (rows, any number): values that only travel with the row

    @classmethod
    def untagged(cls, X: Floats, weight: Floats) -> "Rows":
        return cls(X, weight, np.empty((len(X), 0)))

    def take(self, rows: Indices) -> "Rows":
        return Rows(
            np.take(self.X, rows, axis=0), self.weight[rows], np.take(self.tags, rows, axis=0)
        )


def join(parts: list[Rows]) -> Rows:
    """Return the rows of all the parts, one part after another."""
    if len(parts) == 1:
        return parts[0]
    return Rows(
        X=np.concatenate([part.X for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        tags=np.concatenate([part.tags for part in parts]),
    )


def distinct_rows(rows: Rows, backend: Backend) -> Rows:
    """Return this rank's share of all ranks' distinct rows, sorted, with their total weights."""
    rows = Rows.untagged(rows.X + 0.0, rows.weight)  # adding zero turns -0.0 into 0.0
    if backend.size > 1:
        owner = (hash_rows(rows.X) >> np.uint64(32)).astype(np.int64) % backend.size
        order, start = group_by(owner, backend.size)
        rows = join(backend.exchange([rows.take(part) for part in np.split(order, start[1:-1])]))
    X, weight, _ = rows.take(canonical_order(rows.X, 0, rows.weight))
    is_new = np.ones(len(X), bool)
    is_new[1:] = (X[1:] != X[:-1]).any(axis=1)
    first = np.flatnonzero(is_new)
    return Rows.untagged(X[first], np.add.reduceat(weight, first))


def _sample(X: Floats, one_in: int) -> Floats:
    """Choose distinct rows by their values, so that their order and rank do not count."""
    key = hash_rows(X)
    chosen = np.flatnonzero(key <= np.uint64((2**64 - 1) // one_in))
    return X[chosen[np.unique(key[chosen], return_index=True)[1]]]


def choose_cuts(X: Floats, widths: Widths, fewest: int, backend: Backend) -> tuple[int, Floats]:
    """Return the longest axis, and where to cut it, in flattened coordinates."""
    slab_points = int(
        np.clip(backend.sum(len(X)) // fewest, _FEWEST_SLAB_POINTS, _MOST_SLAB_POINTS)
    )
    one_in = slab_points // _SAMPLES_A_SLAB
    by_block = backend.map(lambda rows: _sample(X[rows], one_in), row_blocks(len(X), _BLOCK_ROWS))
    own_sample = _sample(np.concatenate([X[:0], *by_block]), 1)
    sample = np.concatenate(backend.gather(own_sample))
    sample = np.sort(widths.flatten(_sample(sample, 1)), axis=0)
    if len(sample) < 2 * _SAMPLES_A_SLAB:
        return 0, np.empty(0)
    tail = len(sample) // 20
    half_extent = sample[-1 - tail] / 2 - sample[tail] / 2
    axis = int(half_extent.argmax())
    thickness = np.clip(half_extent[axis] / 4, _THINNEST, _THICKEST)
    values = sample[:, axis]
    leeway = _SAMPLES_A_SLAB // 8
    cuts = []
    index = _SAMPLES_A_SLAB - leeway
    while index < len(values) - _SAMPLES_A_SLAB // 2:
        # A cut through empty space leaves no seam, so take the widest gap within reach.
        index += int(np.diff(values[index : index + 2 * leeway] / 2).argmax())
        cuts.append(0.6 * values[index] + 0.4 * values[index + 1])
        thick_enough = np.searchsorted(values, cuts[-1] + thickness, "right")
        index = max(index + _SAMPLES_A_SLAB - leeway, int(thick_enough))
    return axis, np.array(cuts)


def find_slabs(X: Floats, widths: Widths, axis: int, cuts: Floats, backend: Backend) -> Indices:
    """Return each row's slab, in the smallest type that holds the number of slabs."""
    slab = np.empty(len(X), np.min_scalar_type(len(cuts) + 1))

    def on_block(rows: slice) -> None:
        along = widths.flatten_axis(X[rows, axis], axis)
        count = np.empty(len(along), np.int64)
        count_cuts_below(cuts, along, count)
        slab[rows] = count

    backend.map(on_block, row_blocks(len(X), _BLOCK_ROWS))
    return slab


def rows_by_slab(slab: Indices, wanted: range) -> dict[int, Indices]:
    """Return the rows of each of the `wanted` slabs that has any."""
    rows = np.flatnonzero((slab >= wanted.start) & (slab < wanted.stop))
    order, start = group_by(slab[rows].astype(np.int64) - wanted.start, len(wanted))
    members = zip(wanted, np.split(rows[order], start[1:-1]), strict=True)
    return {index: own for index, own in members if len(own)}


def balance(work: Mapping[int, float], n_slabs: int, backend: Backend) -> Indices:
    """Return an owner for each slab: runs of neighbouring slabs, of about equal work."""
    load = np.zeros(n_slabs)
    load[list(work)] = list(work.values())
    load = backend.sum(load)
    midpoint = (np.cumsum(load) - load / 2) / load.sum()
    return np.minimum(midpoint * backend.size, backend.size - 1).astype(np.int64)


def deal(
    parcels: Mapping[int, _Parcel], owner: Indices, backend: Backend
) -> dict[int, list[_Parcel]]:
    """Send each parcel to its slab's owner, and return what this rank's slabs received."""
    outgoing: list[dict[int, _Parcel]] = [{} for _ in range(backend.size)]
    for slab, parcel in parcels.items():
        outgoing[owner[slab]][slab] = parcel
    received: dict[int, list[_Parcel]] = {}
    for incoming in backend.exchange(outgoing):
        for slab, parcel in incoming.items():
            received.setdefault(slab, []).append(parcel)
    return dict(sorted(received.items()))


def number_rows(n_rows: int, backend: Backend) -> Floats:
    """Return a number for each of this rank's rows, to travel as a tag for `send_home`."""
    return backend.row_range(n_rows)[0] + np.arange(n_rows, dtype=np.float64)


def send_home(number: Floats, label: Indices, n_rows: int, backend: Backend) -> Indices:
    """Return labels to the rank and row that they came from. A row that gets none is -1."""
    labels = np.full(n_rows, -1)
    fill_in_at_home(number, label, labels, backend)
    return labels


def fill_in_at_home(number: Floats, label: Indices, labels: Indices, backend: Backend) -> None:
    """Write each `label` into the `labels` of the rank and row that it came from."""
    ends = np.cumsum(backend.gather(len(labels)))
    number = number.astype(np.int64)
    parcels = [(number, label)]
    if backend.size > 1:
        order, start = group_by(np.searchsorted(ends, number, "right"), backend.size)
        parcels = [(number[rows], label[rows]) for rows in np.split(order, start[1:-1])]
    for rows, values in backend.exchange(parcels):
        labels[rows - (ends[backend.rank] - len(labels))] = values
