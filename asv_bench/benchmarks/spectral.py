"""Time, memory, quality and growth of spectral clustering."""

from functools import partial
from typing import ClassVar

from sklearn.metrics import adjusted_rand_score

from skda import MemoryConstrainedSpectral
from skda.datasets import make_spiked_mixture

from .measure import growth, memory_growth

CASES = {
    "exact cosine": (50_000, {}),
    "refined": (50_000, {"refine": True}),
    "subsets": (50_000, {"method": "subsets", "n_subsets": 3}),
    "rbf landmarks": (50_000, {"affinity": "rbf", "method": "landmarks"}),
    "exact euclidean": (5000, {"affinity": "euclidean", "method": "exact"}),
    "neighbours": (5000, {"affinity": "nearest_neighbors"}),
}


class Spectral:
    params: ClassVar = list(CASES)
    param_names: ClassVar = ["case"]
    timeout = 180

    def setup(self, case: str) -> None:
        n_pixels, settings = CASES[case]
        self.X, self.truth, _ = make_spiked_mixture(n_pixels)
        self.model = MemoryConstrainedSpectral(4, max_memory="256MB", random_state=0, **settings)
        self.model.fit(self.X)

    def time_fit(self, case: str) -> None:
        self.model.fit(self.X)

    def time_predict(self, case: str) -> None:
        self.model.predict(2 * self.X[:5000])

    def peakmem_fit(self, case: str) -> None:
        self.model.fit(self.X)

    def track_megabytes_of_the_budget_used(self, case: str) -> float:
        return memory_growth(partial(self.model.fit, self.X))

    def track_ari(self, case: str) -> float:
        return adjusted_rand_score(self.truth, self.model.labels_)

    def track_growth(self, case: str) -> float:
        return growth(self.model.fit, self.X)
