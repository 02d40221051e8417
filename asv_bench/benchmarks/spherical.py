"""Spherical k-means on imaging spectra: time, peak memory, quality and growth."""

from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from skda import SphericalKMeans
from skda.datasets import make_spiked_mixture

from .measure import growth


class Fit:
    params = ((10_000, 100_000), (False, True))
    param_names = ("n_pixels", "relocate")

    def setup(self, n_pixels: int, relocate: bool) -> None:
        self.X, self.truth, _ = make_spiked_mixture(n_pixels, n_regions=12, noise=2)
        self.model = SphericalKMeans(12, relocate=relocate, random_state=0).fit(self.X[:500])

    def time_fit(self, *_: object) -> None:
        self.model.fit(self.X)

    def time_predict(self, *_: object) -> None:
        self.model.predict(self.X)

    def peakmem_fit(self, *_: object) -> None:
        self.model.fit(self.X)

    def track_ari(self, *_: object) -> float:
        return adjusted_rand_score(self.truth, self.model.fit_predict(self.X))


class Sparse:
    def setup(self) -> None:
        X = make_spiked_mixture(20_000, n_regions=12)[0]
        self.X = sparse.csr_array(X * (X > 2))
        self.model = SphericalKMeans(12, random_state=0).fit(self.X[:500])

    def time_fit(self) -> None:
        self.model.fit(self.X)


def track_growth() -> float:
    X = make_spiked_mixture(100_000, n_regions=12, noise=2)[0]
    return growth(SphericalKMeans(12, random_state=0).fit, X)
