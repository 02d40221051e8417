"""Deterministic annealing, for many small clusters of known width or for a given count."""

from skda.annealing._estimator import DeterministicAnnealing

__all__ = ["DeterministicAnnealing"]
