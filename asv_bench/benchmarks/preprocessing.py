"""Time and memory of the steps round a segmentation, at two sizes."""

from typing import ClassVar

from skda.datasets import make_spiked_mixture
from skda.imaging import rank_markers
from skda.preprocessing import SpatialSmoother, TICNormalizer

STEPS = {
    "tic": lambda X, labels, coords: TICNormalizer().fit_transform(X),
    "gaussian": lambda X, labels, coords: SpatialSmoother().fit_transform(X, coords=coords),
    "bilateral": lambda X, labels, coords: SpatialSmoother(method="bilateral").fit_transform(
        X, coords=coords
    ),
    "markers": lambda X, labels, coords: rank_markers(X, labels),
}


class ImageSteps:
    params: ClassVar = [list(STEPS), [16_000, 160_000]]
    param_names: ClassVar = ["step", "n_pixels"]

    def setup(self, step: str, n_pixels: int) -> None:
        STEPS[step](*make_spiked_mixture(100))
        self.image = make_spiked_mixture(n_pixels)

    def time_step(self, step: str, n_pixels: int) -> None:
        STEPS[step](*self.image)

    def peakmem_step(self, step: str, n_pixels: int) -> None:
        STEPS[step](*self.image)
