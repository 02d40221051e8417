"""Spherical k-means."""

from skda.spherical._estimator import SphericalKMeans

__all__ = ["SphericalKMeans"]
