"""What the segments of an image are made of."""

from skda.imaging._markers import rank_markers

__all__ = ["rank_markers"]
