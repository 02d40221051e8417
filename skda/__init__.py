"""scikit-learn compatible clustering for mass spectrometry."""

from importlib import import_module

__version__ = "0.1.0"

_HOMES = {
    "DeterministicAnnealing": "annealing",
    "MemoryConstrainedSpectral": "spectral",
    "SphericalKMeans": "spherical",
    "TemporalPatternMiner": "temporal",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'skda' has no attribute {name!r}")
    return getattr(import_module(f"skda.{_HOMES[name]}"), name)
