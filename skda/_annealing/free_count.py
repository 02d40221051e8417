"""Anneal points whose width is known, and let the splits decide the number of clusters."""

import math
from typing import NamedTuple

import numpy as np

from skda._annealing.model import renumber
from skda._annealing.system import FROZEN, HISTORY, link, list_length, new_centres, new_points
from skda._backend import Backend
from skda._core.typing import Floats, Indices, Records
from skda._kernels.annealing import em, moves, stability
from skda._kernels.annealing.merge import Mergers, mark_redundant
from skda._kernels.annealing.stability import NATURAL_TEMPERATURE

_COOLING = 0.5  # slower finds the same clusters
# EM is slow at a critical temperature, so a cluster splits only once it is this far past it.
_SUPERCOOLING = 1.5
_HOT_ROUNDS = 2  # a cluster in a plane splits along both axes as the temperature halves
_POWER_STEPS = 3  # from a start at the farthest member, enough to choose an axis
# Standard deviations past the typical distance, where a true cluster has under 1 point in 10**7.
_UNEXPLAINED = 4.6
_PATIENCE = 4  # rounds that a piece may go on changing without reaching a new highest count
FREEZING_STEPS = 4  # at a sixteenth of the natural temperature, few points are in doubt


class _Effort(NamedTuple):
    """How closely EM is run at one temperature."""

    max_steps: int
    tolerance: float  # on a centre's squared step, over the temperature
    negligible: float  # memberships under exp(-negligible) of a point's greatest are dropped


# A hot state only has to lead to the next, so it is found roughly.
_HOT = _Effort(1, 1e-2, 5.0)
_WARM = _Effort(3, 1e-2, 5.0)
_COLD = _Effort(20, 1e-3, 10.0)
_WARMEST = 4.0  # above this, a cluster is still a group of many true ones
_WORK_BETWEEN_CHECKPOINTS = 2**22  # coordinates times EM steps: a tenth of a second, for Ctrl-C


def _effort_at(temperature: float) -> _Effort:
    if temperature > _WARMEST:
        return _HOT
    return _WARM if temperature > NATURAL_TEMPERATURE else _COLD


class Outcome(NamedTuple):
    label: Indices  # a point's cluster, or -1
    history: Records  # from hot to cold, with the free energy of masses
    entropy: float  # how that free energy falls with temperature, above the first entry


def anneal(
    position: Floats,
    weight: Floats,
    start: Indices,
    cutoff: float,
    min_size: int,
    freezing_steps: int,
    backend: Backend,
) -> Outcome:
    """Cluster pieces of points that are in units of the width. All pieces cool together."""
    system = _System(position, weight, start, cutoff, backend)
    system.melt()

    for temperature in system.ladder():  # cool
        pieces = system.warm_enough_to_split(temperature)
        for _ in range(_HOT_ROUNDS):
            system.equilibrate(pieces, temperature)
            pieces = system.split(pieces, _SUPERCOOLING * temperature)
        system.record(temperature)

    pieces = system.everything()
    while pieces.size:  # the clusters are resolved: give each piece the first move that it needs
        system.equilibrate(pieces, NATURAL_TEMPERATURE)
        pruned = system.prune(pieces)
        pieces = system.still_gaining(system.without(pieces, pruned))
        split = system.split(system.without(pieces, system.stalled(pieces)))
        seeded = system.recluster_sponge(system.without(pieces, split))
        pieces = np.concatenate([pruned, split, seeded])
    system.record(NATURAL_TEMPERATURE)

    pieces = system.everything()
    for step in range(1, freezing_steps + 1):  # freeze
        temperature = NATURAL_TEMPERATURE * _COOLING**step
        pieces = system.unfrozen(pieces)
        system.equilibrate(pieces, temperature)
        system.record(temperature)
    return system.harden(min_size)


class _System:
    """The state of `anneal`. A move takes the pieces to try, and returns those it changed."""

    def __init__(
        self, position: Floats, weight: Floats, start: Indices, cutoff: float, backend: Backend
    ) -> None:
        n_points, n_features = position.shape
        places = list_length(n_features)
        first = start[:-1]
        # Measured from a point of its own, a piece keeps its precision wherever it lies.
        position = position - np.repeat(np.take(position, first, axis=0), np.diff(start), axis=0)
        self.points = new_points(position, weight, start, places)
        self.centres = new_centres(start, n_features, places)
        self.cutoff = cutoff
        self.backend = backend
        self.history: list[tuple[float, int, float]] = []
        # These have an entry for each piece. `melt` fills the last two.
        self.highest_count = np.zeros(len(first), np.int64)
        self.idle_rounds = np.zeros(len(first), np.int64)
        self.total_variance: Floats = np.zeros(len(first))
        # Until EM has run on a piece, its free energy lacks the term -T times this.
        self.resting_entropy: Floats = np.zeros(len(first))
        self.entropy = 0.0
        # These are working arrays of the kernels, with a row for each centre.
        self.sums = np.empty((n_points, n_features + 1))
        self.axis = np.zeros(position.shape)
        self.variance = np.zeros(n_points)
        self.farthest = np.zeros(n_points)
        self.size = np.zeros(n_points)
        self.flag = np.zeros(n_points, bool)
        self.renamed = np.empty(n_points, np.int64)
        self.mergers = Mergers(
            np.empty(n_points, np.int64), np.empty(position.shape), np.empty(n_points)
        )

    def melt(self) -> None:
        """Make each piece one cluster at its mean, as it is above every critical temperature."""
        first = self.points.start[:-1]
        whole = em.Gibbs(temperature=0.0, weighting=0.0, cutoff=math.inf, negligible=0.0)
        em.equilibrate(self.points, self.centres, self.everything(), whole, 1, -1.0, self.sums)
        em.memberships(self.points, self.centres, self.everything(), whole)
        mass = self.centres.mass[first]
        self.total_variance = 2 * np.add.reduceat(self.points.free_energy, first) / mass
        self.resting_entropy = mass * np.log(mass)
        self.entropy = float(self.resting_entropy.sum())

    def everything(self) -> Indices:
        return np.arange(len(self.centres.in_use))

    def without(self, pieces: Indices, others: Indices) -> Indices:
        kept = np.ones(len(self.centres.in_use), bool)
        kept[others] = False
        return pieces[kept[pieces]]

    def ladder(self) -> Floats:
        """Return temperatures from above every critical one down to just above the natural one."""
        hottest = max(self.total_variance.max() / NATURAL_TEMPERATURE, 1.0)
        n_rungs = math.floor(-math.log(hottest, _COOLING)) + 1
        return NATURAL_TEMPERATURE / _COOLING ** np.arange(n_rungs, 0, -1)

    def warm_enough_to_split(self, temperature: float) -> Indices:
        return np.flatnonzero(self.total_variance > _SUPERCOOLING * temperature)

    def equilibrate(self, pieces: Indices, temperature: float) -> None:
        """Run EM on the pieces at one temperature."""
        if not pieces.size:
            return
        steps, tolerance, negligible = _effort_at(temperature)
        # Below the natural temperature, the clusters' weights count as they do at it. Freezing then
        # ends with each point in its likeliest cluster. Above it, the sponge lies further out.
        weighting = max(temperature, NATURAL_TEMPERATURE)
        cutoff = self.cutoff * weighting / NATURAL_TEMPERATURE
        gibbs = em.Gibbs(temperature, weighting, cutoff, negligible)
        tolerance *= temperature or 1e-6
        link(self.centres, pieces, self.backend)
        self.resting_entropy[pieces] = 0.0
        pieces = pieces.copy()
        stride = max(_WORK_BETWEEN_CHECKPOINTS // self.points.position.size, 1)
        for done in range(0, steps, stride):
            self.backend.checkpoint()
            n_steps = min(stride, steps - done)
            n_moving = em.equilibrate(
                self.points, self.centres, pieces, gibbs, n_steps, tolerance, self.sums
            )
            pieces = pieces[:n_moving]

    def split(self, pieces: Indices, critical: float = NATURAL_TEMPERATURE) -> Indices:
        """Split the clusters with more variance than `critical` along some direction."""
        points = self.points
        centres = self.centres
        axis = self.axis
        variance = self.variance

        def wide(pieces: Indices) -> Indices:
            return pieces[: stability.mark_wide(centres, pieces, variance, critical, self.flag)]

        # No direction holds more than the total variance, which rules most pieces out.
        stability.aim(points, centres, pieces, axis, variance, self.farthest)
        pieces = wide(pieces.copy())
        if pieces.size:
            for _ in range(_POWER_STEPS):
                stability.scatter(points, centres, pieces, axis, self.sums)
                stability.turn(centres, pieces, axis, self.sums, variance)
            pieces = wide(pieces)
            moves.split(centres, pieces, self.flag, axis, variance, self.sums)
        return pieces

    def recluster_sponge(self, pieces: Indices) -> Indices:
        """Start clusters among the points that the sponge has taken, or no cluster explains.

        A few far points add too little variance for a large cluster to split.
        """
        deviations = math.sqrt(self.points.position.shape[1]) + _UNEXPLAINED
        farthest = deviations * math.sqrt(NATURAL_TEMPERATURE)
        pieces = pieces.copy()
        radius = min(self.cutoff, farthest)
        return pieces[: moves.seed_sponge(self.points, self.centres, pieces, radius, farthest)]

    def prune(self, pieces: Indices) -> Indices:
        """Remove the centres that are no point's best, too close to another, or not needed."""
        moves.mark_small(self.points, self.centres, pieces, 1, self.flag, self.size)
        mark_redundant(self.points, self.centres, pieces, self.flag, self.mergers)
        return self._remove_flagged(pieces)

    def _remove_flagged(self, pieces: Indices) -> Indices:
        pieces = pieces.copy()
        return pieces[: moves.remove(self.points, self.centres, pieces, self.flag, self.renamed)]

    def still_gaining(self, pieces: Indices) -> Indices:
        """Leave out the pieces where pruning only undoes what splitting does."""
        count = self.centres.in_use[pieces]
        gained = count > self.highest_count[pieces]
        self.highest_count[pieces[gained]] = count[gained]
        self.idle_rounds[pieces] = np.where(gained, 0, self.idle_rounds[pieces] + 1)
        return pieces[self.idle_rounds[pieces] < _PATIENCE]

    def stalled(self, pieces: Indices) -> Indices:
        """Return the pieces on their last try, which is kept for the sponge."""
        return pieces[self.idle_rounds[pieces] == _PATIENCE - 1]

    def unfrozen(self, pieces: Indices) -> Indices:
        """Return the pieces with a cluster that fails the freezing test."""
        indecision = np.zeros(len(self.flag))
        em.indecision(self.points, pieces, indecision)
        soft = np.flatnonzero(indecision > FROZEN * self.centres.mass)
        return np.unique(np.searchsorted(self.centres.start, soft, "right") - 1)

    def record(self, temperature: float) -> None:
        energy = self.points.free_energy.sum() - temperature * self.resting_entropy.sum()
        self.history.append((temperature, self.centres.in_use.sum(), energy))

    def harden(self, min_size: int) -> Outcome:
        """Drop to zero temperature, and dissolve the clusters that are too small."""
        pieces = self.everything()
        self.flag[:] = True
        while pieces.size:
            self.equilibrate(pieces, 0.0)
            moves.mark_small(self.points, self.centres, pieces, min_size, self.flag, self.size)
            pieces = self._remove_flagged(pieces)
        home = self.points.home
        held = self.points.n_near > 0
        kept = np.zeros(len(home), bool)
        kept[home[held]] = True
        label = renumber(np.where(held, home, -1), kept & ~self.flag)
        return Outcome(label, np.array(self.history, HISTORY), self.entropy)
