"""PeakMatcher beside OpenMS."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

from asv_bench.benchmarks.measure import best_time, memory_growth, resident_megabytes
from asv_bench.targets.harness import Row, data_path, speedup, target
from asv_bench.targets.openms import GRIDS, best_of_openms, link_with_kd
from skda.datasets import make_lcms_peaks
from skda.lcms import PeakMatcher
from tests.lcms import troubles
from tests.lcms.tables import (
    at_q_value,
    f1,
    generated,
    mz_moved,
    n_mixed_features,
    pair_precision,
    share_moved,
)

GIVEN = {"lange_m1": (40, 16), "artms_ph": (2, 20), "cptac6_moff": (7, 140)}  # ppm, seconds
ION_TRAPS = [name for name in GRIDS if name.startswith("lange_p")]


@cache
def real(name: str) -> pd.DataFrame:
    return pd.read_csv(data_path(f"peaks/{name}.csv.gz"))


@cache
def openms(name: str) -> tuple[float, str]:
    """Return the best F1 of OpenMS over a grid, chosen knowing the truth, and its settings."""
    return best_of_openms(real(name), partial(f1, real(name)), *GRIDS[name])


def fit_and_listen(peaks: pd.DataFrame) -> tuple[PeakMatcher, list[str]]:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        matcher = PeakMatcher().fit(peaks)
    return matcher, [str(warning.message) for warning in heard]


def fit(peaks: pd.DataFrame) -> tuple[PeakMatcher, float, str]:
    """Return a matcher with no arguments, its F1, and the tolerances and warnings in words."""
    matcher, heard = fit_and_listen(peaks)
    chosen = f"{matcher.mz_ppm_:.3g} ppm, {matcher.rt_tolerance_:.3g} s"
    detail = f"{chosen}, {matcher.false_match_rate_:.1%} false as stated, {len(heard)} warnings"
    return matcher, f1(peaks, matcher.labels_), detail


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


@target("match-given-tolerances")
def given_tolerances() -> Iterator[Row]:
    for name, (ppm, seconds) in GIVEN.items():
        peaks = real(name)
        once, twice = (
            f1(peaks, PeakMatcher(x * ppm, x * seconds).fit_predict(peaks)) for x in (1, 2)
        )
        detail = f"{once:.4f} at ({ppm} ppm, {seconds} s), {twice:.4f} at twice that"
        yield Row(f"F1, {name}", max(once, twice), at_least=openms(name)[0], detail=detail)


@target("match-auto-tolerances")
def auto_tolerances() -> Iterator[Row]:
    for name in GIVEN:
        yield Row(f"F1, {name}, auto", fit(real(name))[1], openms(name)[0] - 0.01)


@target("match-crowded")
def crowded() -> Iterator[Row]:
    peaks = generated(crowding=30)
    yield Row("F1, 30 times as crowded", f1(peaks, PeakMatcher().fit_predict(peaks)), 0.98)


@target("match-drift")
def drifting() -> Iterator[Row]:
    peaks = generated(drift=60)
    yield Row("F1, drift of up to 60 s", f1(peaks, PeakMatcher().fit_predict(peaks)), 0.99)


@target("match-speed")
def speed() -> Iterator[Row]:
    peaks = real("lange_m1")
    ours, _ = best_time(partial(PeakMatcher(40, 16).fit, peaks))
    theirs = min(link_with_kd(peaks, 40, 16, warp=True)[0] for _ in range(2))
    yield speedup("speed over OpenMS KD with warping, lange_m1", ours, theirs, at_least=5)
    ours, _ = best_time(partial(PeakMatcher().fit, peaks))
    yield speedup("the same, with no arguments for skda", ours, theirs, at_least=None)


@target("match-studies")
def no_arguments() -> Iterator[Row]:
    leads = {}
    for name in GRIDS:
        _, ours, detail = fit(real(name))
        theirs, winner = openms(name)
        leads[name] = ours - theirs
        least = theirs - (0.04 if name in ION_TRAPS else 0.005)
        least = 0.95 if name == "plasma_20_30" else least
        yield Row(
            f"F1, {name}",
            ours,
            least,
            detail=f"{detail}; OpenMS {theirs:.4f}, {winner}",
            par=theirs,
        )
    mean_lead = np.mean([leads[name] for name in ION_TRAPS])
    yield Row("mean lead on the ion traps", mean_lead, at_least=0.0, par=0.0)


@target("match-gradients")
def other_gradients() -> Iterator[Row]:
    studies = {"part of lange_m1": troubles.small(real("lange_m1")), "artms_ph": real("artms_ph")}
    untouched = {name: fit(peaks)[1] for name, peaks in studies.items()}
    for name, trouble, options in [
        ("part of lange_m1", troubles.other_gradient, {"stretch": 1.5}),
        ("part of lange_m1", troubles.other_gradient, {"shift": 600}),
        ("part of lange_m1", troubles.other_gradient, {"stretch": 1.5, "bend": 1.4}),
        ("part of lange_m1", troubles.one_run_in_minutes, {}),
        ("artms_ph", troubles.other_gradient, {"stretch": 2}),
    ]:
        _, score, detail = fit(trouble(studies[name], **options))
        what = f"F1, {name}, {options or trouble.__name__}"
        yield Row(what, score, untouched[name] - 0.01, detail=detail)


@target("match-fractions")
def fractions_and_strangers() -> Iterator[Row]:
    _, score, detail = fit(troubles.fractionated(real("artms_ph")))
    yield Row("F1, artms_ph in four fractions", score, 0.91, detail=detail)
    matcher, _, detail = fit(troubles.unrelated(real("artms_ph")))
    yield Row("share matched, unrelated runs", np.mean(matcher.labels_ >= 0), None, 0.05, detail)


@target("match-whole-masses")
def whole_masses() -> Iterator[Row]:
    _, score, detail = fit(troubles.unit_mass(troubles.small(real("lange_m1"))))
    yield Row("F1, whole masses", score, 0.94, detail=detail)


@target("match-charges-and-tails")
def charges_conformers_and_tails() -> Iterator[Row]:
    uncharged = troubles.weak_peaks_uncharged(troubles.small(real("lange_m1")))
    yield Row("F1, weak peaks uncharged", fit(uncharged)[1], 0.99)
    yield Row("F1, conformers", fit(troubles.with_conformers(real("artms_ph")))[1], 0.91)
    yield Row("features for 200 compounds", fit(troubles.heavy_tails())[0].n_clusters_, None, 204)


@target("match-false-rate")
def false_match_rate() -> Iterator[Row]:
    for crowding in (1, 30, 100):
        matcher = PeakMatcher().fit(peaks := generated(crowding=crowding))
        true = 1 - pair_precision(peaks.truth, matcher.labels_)
        bounds = min(true / 2, true - 0.005), max(2 * true, true + 0.005)
        what = f"false match rate, crowding {crowding}"
        yield Row(what, matcher.false_match_rate_, *bounds, detail=f"the true one is {true:.4f}")


@target("match-q-values")
def q_values() -> Iterator[Row]:
    for crowding in (1, 30, 100):
        matcher = PeakMatcher().fit(peaks := generated(crowding=crowding))
        for most in (0.01, 0.05):
            stated = min(most, matcher.false_match_rate_)
            bounds = min(stated / 2, stated - 0.005), max(2 * stated, stated + 0.005)
            true, _ = at_q_value(peaks, matcher, most)
            yield Row(f"true rate at q = {most}, crowding {crowding}", true, *bounds)
    for name in sorted({*GRIDS, "far_partners", "one_bad_run"} - {*ION_TRAPS, "artms_ph"}):
        wrong, kept = at_q_value(real(name), fit(real(name))[0], 0.01)
        yield Row(f"true rate at q = 0.01, {name}", wrong, at_most=0.02)
        yield Row(f"share kept at q = 0.01, {name}", kept, at_least=0.8)


@target("match-far-partners")
def far_partners() -> Iterator[Row]:
    for name, least in (("far_partners", 0.98), ("artms_ph", 0.927)):
        _, score, detail = fit(real(name))
        yield Row(f"F1, {name}", score, least, detail=detail)


@target("match-bad-run")
def bad_run() -> Iterator[Row]:
    peaks = real("one_bad_run")
    matcher, heard = fit_and_listen(peaks)
    yield Row("F1, one_bad_run", f1(peaks, matcher.labels_), 0.985)
    yield Row("share of features moved by 60 s", share_moved(peaks, matcher, "run1"), at_most=0.01)
    yield Row("warnings that name the run", sum("'run1'" in text for text in heard), 1)
    for name in ("artms_ph", "msstats_mq", "mtbls736"):
        peaks = real(name)
        before, after = (fit(table)[0] for table in (peaks, troubles.miscalibrated(peaks)))
        moved = mz_moved(before, after, peaks.run != peaks.run[0])
        yield Row(f"ppm moved by a run that is 25 ppm off, {name}", moved, at_most=0.5)
    _, heard = fit_and_listen(troubles.miscalibrated(real("artms_ph"), 30, after=0.5))
    yield Row("warnings that name a jump", sum("'qx006151' jump" in text for text in heard), 1)


@target("match-voltages")
def voltages() -> Iterator[Row]:
    peaks = troubles.two_voltages(real("msstats_mq"))
    labels = PeakMatcher(keep_apart="faims").fit_predict(peaks)
    yield Row("F1, two voltages", f1(peaks, labels), 0.98)


@target("match-names")
def names() -> Iterator[Row]:
    peaks = troubles.partly_identified(real("artms_ph"))
    matcher = PeakMatcher(identity="name").fit(peaks)
    yield Row("features that mix names", n_mixed_features(peaks.name, matcher.labels_), at_most=0)
    yield Row("F1 of the peaks without a name", f1(peaks, matcher.labels_), 0.94)
    true, _ = at_q_value(peaks, matcher, 1)
    yield Row("stated false match rate", matcher.false_match_rate_, true / 2, 2 * true)


@target("match-cohort")
def thousand_runs() -> Iterator[Row]:
    few = cohort(100)
    small, _ = best_time(partial(PeakMatcher().fit, few), 2)
    coarse, _ = best_time(partial(PeakMatcher(mz_da=0.3).fit, cohort(100, 0.1)), 1)
    yield Row(
        "time at 0.3 Da over time at 6 ppm, 100 runs", coarse / small, detail=f"{coarse:.3g} s"
    )
    peaks = cohort(1000)
    matcher = PeakMatcher()
    seconds = []
    memory_growth(lambda: seconds.append(best_time(lambda: matcher.fit(peaks).intensities_, 1)[0]))
    peak = resident_megabytes("VmHWM")
    detail = f"{seconds[0]:.3g} s against {small:.3g} s"
    yield Row("time for 1,000 runs over 100", seconds[0] / small, at_most=13, detail=detail)
    yield Row("peak memory of the process, 10 million peaks, MB", peak, at_most=4000)
    yield Row("F1, 1,000 runs", f1(peaks, matcher.labels_))


def fit_cohort(n_runs: int) -> tuple[float, float, str]:
    """Return the seconds of a fit, the peak MB of this process, and what the fit found."""
    PeakMatcher().fit(cohort(16))
    peaks = cohort(n_runs)
    matcher = PeakMatcher()
    seconds, _ = best_time(partial(matcher.fit, peaks), 3 if n_runs < 1000 else 1)
    megabytes = resident_megabytes("VmHWM")
    # A tenth of the compounds show the quality, and take less memory than the fit.
    is_scored = (peaks.truth % 10 == 0).to_numpy()
    score = f1(peaks[is_scored], matcher.labels_[is_scored])
    n_compounds = np.count_nonzero(np.bincount(peaks.truth) > 1)
    found = f"{matcher.n_clusters_:,} features for {n_compounds:,} compounds, F1 {score:.4f}"
    worst_run = f"the worst run has {matcher.runs_.share_matched.min():.1%} matched"
    return seconds, megabytes, f"{seconds:.3g} s; {found}; {worst_run}"


def in_new_process(n_runs: int) -> tuple[float, float, str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(fit_cohort, n_runs).result()


@target("match-cohort-growth")
def ten_thousand_runs() -> Iterator[Row]:
    """The peak memory is the whole process's, with the table of peaks at 40 bytes each."""
    small, _, detail = in_new_process(300)
    yield Row("seconds for 300 runs", small, detail=detail)
    for n_runs, most_times, most_megabytes in ((3000, 11, 4000), (10_000, None, 16_000)):
        seconds, megabytes, detail = in_new_process(n_runs)
        yield Row(f"time for {n_runs:,} runs over 300", seconds / small, None, most_times, detail)
        yield Row(f"peak memory for {n_runs:,} runs, MB", megabytes, at_most=most_megabytes)
