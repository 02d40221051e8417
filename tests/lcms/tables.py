"""Small peak tables for the tests."""

import numpy as np
import pandas as pd

from skda.datasets import make_lcms_peaks
from skda.metrics import pair_f1_score


def generated(*args, **options):
    X, truth, run = make_lcms_peaks(*args, **options)
    return pd.DataFrame({"mz": X[:, 0], "rt": X[:, 1], "run": run, "truth": truth})


def study(n_runs=6, n_features=800, seen=0.8, ppm=2.0, seconds=2.0, seed=0):
    """Features over an hour's gradient. `ppm` and `seconds` are standard deviations."""
    rng = np.random.default_rng(seed)
    mz, rt = rng.uniform(300, 1200, n_features), rng.uniform(100, 3600, n_features)
    charge, level = rng.integers(1, 4, n_features), rng.lognormal(12, 1, n_features)
    run, truth = np.nonzero(rng.random((n_runs, n_features)) < seen)
    columns = {
        "mz": mz[truth] * (1 + 1e-6 * rng.normal(0, ppm, len(run))),
        "rt": rt[truth] + rng.normal(0, seconds, len(run)),
        "run": np.array([f"run{number}" for number in range(n_runs)])[run],
        "charge": charge[truth],
        "intensity": level[truth] * rng.lognormal(0, 0.2, len(run)),
        "truth": truth,
    }
    return pd.DataFrame(columns)


def f1(peaks, labels):
    """Return F1 over the pairs of peaks whose truth is known."""
    known = (peaks.truth >= 0).to_numpy()
    return pair_f1_score(peaks.truth[known], labels[known])


def pair_precision(truth, labels):
    held = pd.DataFrame({"truth": np.asarray(truth), "label": labels}).query("label >= 0")
    right, every = (held.groupby(by).size() for by in (["label", "truth"], "label"))
    return (right * (right - 1)).sum() / (every * (every - 1)).sum()


def number(peaks):
    """Return each peak's run as a number."""
    return pd.factorize(peaks.run, sort=True)[0]
