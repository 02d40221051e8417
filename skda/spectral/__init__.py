"""Spectral clustering within a memory budget."""

from skda.spectral._estimator import MemoryConstrainedSpectral

__all__ = ["MemoryConstrainedSpectral"]
