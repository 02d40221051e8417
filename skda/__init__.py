"""scikit-learn compatible clustering for mass spectrometry."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skda._core.warn import SkdaWarning

if TYPE_CHECKING:
    from skda.annealing import DeterministicAnnealing
    from skda.spectral import MemoryConstrainedSpectral
    from skda.spherical import SphericalKMeans
    from skda.temporal import TemporalPatternMiner

__version__ = "0.2.0"
__all__ = [
    "DeterministicAnnealing",
    "MemoryConstrainedSpectral",
    "SkdaWarning",
    "SphericalKMeans",
    "TemporalPatternMiner",
]

# Names load on first use, so that `skda --help` does not wait for scikit-learn and numba.
_HOMES = {
    "DeterministicAnnealing": "annealing",
    "MemoryConstrainedSpectral": "spectral",
    "SphericalKMeans": "spherical",
    "TemporalPatternMiner": "temporal",
}
_MODULES = (
    "datasets",
    "imaging",
    "io",
    "lcms",
    "metrics",
    "model_selection",
    "plot",
    "preprocessing",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"skda.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"skda.{name}")
    raise AttributeError(f"module 'skda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
