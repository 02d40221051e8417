"""Match peaks across LC-MS runs, and evaluate a matching."""

from skda.lcms._estimator import PeakMatcher

__all__ = ["PeakMatcher"]
