"""Read peak lists, time courses and images as labs save them."""

from skda.io._image import Image
from skda.io._imzml import read_imzml
from skda.io._peaks import read_peaks
from skda.io._time_courses import read_time_courses

__all__ = ["Image", "read_imzml", "read_peaks", "read_time_courses"]
