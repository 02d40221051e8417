"""PeakMatcher beside OpenMS."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from asv_bench.benchmarks.measure import best_time, memory_growth, resident_megabytes
from asv_bench.targets.harness import Row, data_path, speedup, target
from asv_bench.targets.openms import link_with_kd
from skda.datasets import make_lcms_peaks
from skda.lcms import PeakMatcher
from skda.metrics import pair_f1_score

# Each set's tolerances, and the best F1 of OpenMS's KD and QT linkers at once or twice those.
REAL = {
    "lange_m1": (40, 16, 0.996),
    "artms_ph": (2, 20, 0.927),
    "cptac6_moff": (7, 140, 0.943),
}


def real(name: str) -> pd.DataFrame:
    return pd.read_csv(data_path(f"peaks/{name}.csv.gz"))


def generated(*args: int, **options: float) -> pd.DataFrame:
    X, truth, run = make_lcms_peaks(*args, **options)
    return pd.DataFrame({"mz": X[:, 0], "rt": X[:, 1], "run": run, "truth": truth})


def cohort(n_runs: int, mz_error: float = 0.0) -> pd.DataFrame:
    """Return runs of about 10,000 peaks from one pool of 20,000 features, each run with drift."""
    rng = np.random.default_rng(0)
    pool, _, _ = make_lcms_peaks(20_000, n_runs=2, crowding=0.05)
    pool[:, 1] = rng.uniform(60, 7200, len(pool))
    seen = rng.beta(0.5, 0.5, len(pool))
    run, truth = np.nonzero(rng.random((n_runs, len(pool)), np.float32) < seen)
    mz = pool[truth, 0] * (1 + rng.normal(0, 2e-6, len(run))) + rng.normal(0, mz_error, len(run))
    rt = pool[truth, 1] + rng.normal(0, 2, len(run))
    rt += 30 * np.sin(rt / 1000 + rng.uniform(0, 7, n_runs)[run])
    intensity = rng.lognormal(12, 1, len(run))
    return pd.DataFrame({"mz": mz, "rt": rt, "run": run, "intensity": intensity, "truth": truth})


def f1(peaks: pd.DataFrame, labels: np.ndarray) -> float:
    known = (peaks.truth >= 0).to_numpy()
    return pair_f1_score(peaks.truth[known], labels[known])


@target("P1")
def given_tolerances() -> Iterator[Row]:
    for name, (ppm, seconds, openms) in REAL.items():
        peaks = real(name)
        once, twice = (
            f1(peaks, PeakMatcher(x * ppm, x * seconds).fit_predict(peaks)) for x in (1, 2)
        )
        detail = f"{once:.4f} at ({ppm} ppm, {seconds} s), {twice:.4f} at twice that"
        yield Row(f"F1, {name}", max(once, twice), at_least=openms, detail=detail)


@target("P2")
def auto_tolerances() -> Iterator[Row]:
    for name, (_, _, openms) in REAL.items():
        matcher = PeakMatcher().fit(peaks := real(name))
        detail = f"{matcher.mz_ppm_:.3g} ppm, {matcher.rt_tolerance_:.3g} s"
        yield Row(f"F1, {name}, auto", f1(peaks, matcher.labels_), openms - 0.01, detail=detail)


@target("P3")
def crowded() -> Iterator[Row]:
    peaks = generated(crowding=30)
    yield Row("F1, 30 times as crowded", f1(peaks, PeakMatcher().fit_predict(peaks)), 0.98)


@target("P4")
def drifting() -> Iterator[Row]:
    peaks = generated(drift=60)
    yield Row("F1, drift of up to 60 s", f1(peaks, PeakMatcher().fit_predict(peaks)), 0.99)


@target("P5")
def speed() -> Iterator[Row]:
    peaks = real("lange_m1")
    ours, _ = best_time(partial(PeakMatcher(40, 16).fit, peaks))
    theirs = min(link_with_kd(peaks, 40, 16, warp=True)[0] for _ in range(2))
    yield speedup("speed over OpenMS KD with warping, lange_m1", ours, theirs, at_least=3)


@target("P-cohort")
def thousand_runs() -> Iterator[Row]:
    few = cohort(100)
    small, _ = best_time(partial(PeakMatcher().fit, few), 2)
    coarse, _ = best_time(partial(PeakMatcher(mz_da=0.3).fit, cohort(100, 0.1)), 1)
    yield Row(
        "time at 0.3 Da over time at 6 ppm, 100 runs", coarse / small, detail=f"{coarse:.3g} s"
    )
    peaks, matcher, seconds = cohort(1000), PeakMatcher(), []
    memory_growth(lambda: seconds.append(best_time(lambda: matcher.fit(peaks).intensities_, 1)[0]))
    peak = resident_megabytes("VmHWM")
    detail = f"{seconds[0]:.3g} s against {small:.3g} s"
    yield Row("time for 1,000 runs over 100", seconds[0] / small, at_most=13, detail=detail)
    yield Row("peak memory of the process, 10 million peaks, MB", peak, at_most=4000)
    yield Row("F1, 1,000 runs", f1(peaks, matcher.labels_))
