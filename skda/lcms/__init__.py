"""Match peaks across LC-MS runs, and evaluate a matching."""

from skda.lcms._estimator import PeakMatcher
from skda.lcms._evaluation import landmark_recovery, occupancy_summary

__all__ = ["PeakMatcher", "landmark_recovery", "occupancy_summary"]
