"""Time, memory, quality and growth of deterministic annealing and the peak matcher."""

from typing import Any, ClassVar

from skda import DeterministicAnnealing
from skda.datasets import make_lcms_peaks, make_touching_blobs
from skda.lcms import PeakMatcher
from skda.metrics import pair_f1_score

from .measure import growth


def job(name: str, tenths: int) -> tuple[Any, Any, Any]:
    """Return an estimator, its input and the truth, at so many tenths of the full size."""
    if name in ("sheet", "fixed count"):
        X, truth = make_touching_blobs(round(80 * (tenths / 10) ** 0.5))
        params = {"scale": 1, "cutoff": 2} if name == "sheet" else {"n_clusters": len(X) // 10}
        return DeterministicAnnealing(**params), X, truth
    X, truth, run = make_lcms_peaks(24_160 * tenths, drift=10 if name == "PeakMatcher" else 0)
    if name == "PeakMatcher":
        return PeakMatcher(), {"mz": X[:, 0], "rt": X[:, 1], "run": run}, truth
    return DeterministicAnnealing(scale=(0, 2.35), relative_scale=(5.98e-6, 0), cutoff=2), X, truth


class Annealing:
    params: ClassVar = ["peaks", "sheet", "fixed count", "PeakMatcher"]
    param_names: ClassVar = ["job"]
    timeout = 180

    def setup(self, name: str) -> None:
        self.estimator, self.X, self.truth = job(name, 10)
        self.estimator.fit(self.X)

    def time_fit(self, name: str) -> None:
        self.estimator.fit(self.X)

    def peakmem_fit(self, name: str) -> None:
        self.estimator.fit(self.X)

    def track_f1(self, name: str) -> float:
        return pair_f1_score(self.truth, self.estimator.labels_)

    def track_growth(self, name: str) -> float:
        return growth(lambda work: work[0].fit(work[1]), job(name, 10), job(name, 1))
