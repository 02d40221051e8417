"""The scores, on spectra and on peak lists with tens of thousands of clusters."""

import numpy as np
from sklearn.base import BaseEstimator

from skda import metrics
from skda.datasets import make_lcms_peaks, make_spiked_mixture


class Known(BaseEstimator):
    """Stands in for a fitted clusterer, so that only the score is timed."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.labels


class CosineSilhouette:
    params = (10_000, 100_000)
    param_names = ("n_pixels",)

    def setup(self, n_pixels: int) -> None:
        self.X, self.truth, _ = make_spiked_mixture(n_pixels, n_regions=12)
        metrics.silhouette_score(self.X[:500], self.truth[:500], metric="cosine")

    def time_score(self, _: int) -> None:
        metrics.silhouette_score(self.X, self.truth, metric="cosine")

    def peakmem_score(self, _: int) -> None:
        metrics.silhouette_score(self.X, self.truth, metric="cosine")


class ManyClusters:
    params = (
        (24_160, 241_605),
        ("adjusted_rand", "calinski_harabasz", "davies_bouldin", "silhouette"),
    )
    param_names = ("n_peaks", "score")

    def setup(self, n_peaks: int, score: str) -> None:
        self.X, self.truth = make_lcms_peaks(n_peaks)[:2]
        self.scorer = metrics.make_cluster_scorer(score)
        self.scorer(Known(np.arange(8) % 2), self.X[:8], self.truth[:8])

    def time_score(self, *_: object) -> None:
        self.scorer(Known(self.truth), self.X, self.truth)

    def peakmem_score(self, *_: object) -> None:
        self.scorer(Known(self.truth), self.X, self.truth)


class PairF1:
    params = (240_000, 2_400_000)
    param_names = ("n_rows",)

    def setup(self, n_rows: int) -> None:
        self.labellings = np.random.default_rng(0).integers(-1, n_rows // 8, (2, n_rows))

    def time_score(self, _: int) -> None:
        metrics.pair_f1_score(*self.labellings)
