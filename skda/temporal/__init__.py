"""Time courses clustered by their rises and falls."""

from skda.temporal._estimator import TemporalPatternMiner

__all__ = ["TemporalPatternMiner"]
