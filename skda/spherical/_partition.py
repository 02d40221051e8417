"""Rows shared out among centres, kept up to date cheaply as the centres move."""

import copy
from typing import Self

import numpy as np

from skda._typing import Array
from skda._unit_rows import UnitRows, normalize

# A sum is rebuilt once this many times its weight has left it, before rounding can swamp it.
_TURNOVER_LIMIT = 1e4


class Tally:
    """Labels for this rank's rows, with each label's weight and weighted sum of unit rows."""

    def __init__(self, rows: UnitRows, weights: Array, n_labels: int) -> None:
        self._rows, self._weights = rows, weights
        self.labels = np.full(rows.n_rows, -1)
        self.sums = np.zeros((n_labels, rows.n_columns))
        self.masses, self._departed = np.zeros(n_labels), np.zeros(n_labels)

    def relabel(self, index: Array, labels: Array) -> int:
        """Give these rows new labels, and return how many of any weight moved.

        Only the rows that moved are read.
        """
        before = self.labels[index]
        self.labels[index] = labels
        moved = np.flatnonzero(before != labels)
        moved = moved[self._weights[index[moved]] > 0]
        left = moved[before[moved] >= 0]
        self._add(index[moved], labels[moved], +1)
        self._departed -= self._add(index[left], before[left], -1)
        if (worn := self._departed > _TURNOVER_LIMIT * self.masses).any():
            self.sums[worn] = self.masses[worn] = self._departed[worn] = 0
            members = np.flatnonzero(worn[self.labels] & (self.labels >= 0))
            self._add(members, self.labels[members], +1)
        return len(moved)

    def _add(self, index: Array, labels: Array, sign: int) -> Array:
        weights = sign * self._weights[index]
        self._rows.add_to(self.sums, labels, weights, index)
        change = np.bincount(labels, weights, len(self.masses))
        self.masses += change
        return change

    def copy(self) -> Self:
        """Return a tally that can change without this one."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self._rows, self._weights)})


class Partition:
    """Centres, and every row with a direction labelled by its nearest. Changes are collective.

    Each row has a margin, the angle by which its centre is surely the nearest. Moving centres
    use the margin up, and the row is not read again until it is gone (Hamerly 2010).

    Attributes
    ----------
    centres : ndarray
        Unit rows rounded to X's precision, as the model stores them.
    directions : ndarray
        Those at unit length in float64, which is what rows are compared with.
    sums, masses : ndarray
        Each cluster's weighted sum of unit rows and its weight, over all ranks.
    shift : float
        The sum of the squared distances that the centres last moved.
    """

    def __init__(self, rows: UnitRows, weights: Array, centres: Array) -> None:
        self.rows, self.weights = rows, weights
        self.restart(centres)

    def restart(self, centres: Array) -> None:
        """Assign all rows afresh, to any number of unit centres."""
        self._tally = Tally(self.rows, self.weights, len(centres))
        self._margins = np.where(self.rows.inverse_norms > 0, 0, np.inf)
        self._place(centres)
        self._assign()

    def move_to(self, centres: Array) -> int:
        """Move to these unit centres, and return how many rows changed cluster."""
        before = self.directions
        self._place(centres)
        steps = self.directions - before
        chords = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        self.shift = float(np.square(chords).sum())
        angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
        runner_up, largest = np.sort(np.append(angles, 0))[-2:]
        self._margins -= (angles + np.where(angles == largest, runner_up, largest))[self.labels]
        return self._assign()

    def _place(self, centres: Array) -> None:
        self.centres = centres.astype(self.rows.dtype)
        self.directions = normalize(self.centres)

    def _assign(self) -> int:
        unsure = np.flatnonzero(self._margins <= 0)
        labels, self._margins[unsure] = self.rows.nearest(self.directions, unsure)
        n_moved = self._tally.relabel(unsure, labels)
        backend = self.rows.backend
        self.sums, self.masses = backend.sum(self._tally.sums), backend.sum(self._tally.masses)
        return backend.sum(n_moved)

    @property
    def labels(self) -> Array:
        """The cluster of each local row, or -1 for a row of zeros."""
        return self._tally.labels

    @property
    def inertia(self) -> float:
        """The weighted sum of 1 - cos over all ranks."""
        return max(0.0, float(self.masses.sum() - np.vdot(self.sums, self.directions)))

    def fisher_means(self) -> Array:
        """Return each cluster's mean direction. Where rows cancel out, the centre stays."""
        means = normalize(self.sums)
        cancelled = np.einsum("ij,ij->i", means, self.sums) <= 1e-9 * self.masses
        means[cancelled] = self.centres[cancelled]
        return means

    def copy(self) -> Self:
        """Return a partition that can change without this one."""
        twin = copy.copy(self)
        twin._tally, twin._margins = self._tally.copy(), self._margins.copy()
        twin.sums, twin.masses = self.sums.copy(), self.masses.copy()
        return twin
