"""`skda match`: from peak lists to features."""

from argparse import Namespace
from typing import Any

import numpy as np

from skda import plot
from skda.cli._console import Console, count
from skda.cli._output import Output
from skda.cli._results import Results, writing
from skda.cli._settings import configure, pick
from skda.io import read_peaks
from skda.io._consensus_xml import write_consensus_xml
from skda.lcms import PeakMatcher


def run(arguments: Namespace, console: Console, output: Output) -> None:
    """Read, match and write."""
    if arguments.mz_da is not None and arguments.mz_ppm != "auto":
        raise ValueError("give --mz-ppm or --mz-da, not both.")
    peaks = _read(arguments, console)
    matcher = configure(PeakMatcher, arguments, verbose=console.is_terminal).fit(peaks)

    n_matched, n_runs = np.count_nonzero(matcher.labels_ >= 0), len(peaks["run"].cat.categories)
    reason = "matches no other peak"
    if arguments.min_run_share is not None:
        reason = "in too few runs for min_run_share="
    console.leave_out(f"{reason} (feature -1 in peaks.csv)", len(peaks) - n_matched)
    in_mz = f"{matcher.mz_da:g} Da" if matcher.mz_ppm_ is None else f"{matcher.mz_ppm_:.3g} ppm"
    console.summarise(
        f"Matched {n_matched:,} of {count(len(peaks), 'peak')} from {count(n_runs, 'run')} into "
        f"{count(matcher.n_clusters_, 'feature')}.",
        f"Tolerances: {in_mz} and {matcher.rt_tolerance_:.3g} s.",
    )
    console.summarise_left_out()

    found = {
        "n_peaks": len(peaks),
        "n_runs": n_runs,
        "n_features": matcher.n_clusters_,
        "mz_ppm": matcher.mz_ppm_,
        "rt_tolerance": matcher.rt_tolerance_,
    }
    with writing(arguments, console, output, [matcher], found) as results:
        _write_tables(results, peaks, matcher)
        _draw(results, matcher)


def _read(arguments: Namespace, console: Console) -> Any:
    options = pick(arguments, "rt_unit", "sheets", "encoding", "decimal")
    with console.step("Reading"):
        peaks = read_peaks(arguments.files, columns=dict(arguments.columns or ()), **options)
    console.take_report(peaks.attrs)
    if not len(peaks):
        raise ValueError(f"{arguments.files[0]}: there are no peaks to match.")
    if peaks["run"].nunique() == 1 and arguments.one_peak_per_run:
        console.warn(
            "All peaks are from one run, so each is a feature of its own. Give a file for each "
            "run, or name the column of runs with columns=."
        )
    if "intensity" not in peaks:
        console.note("there are no intensities, so the cells of intensities.csv are empty.")
    return peaks


def _write_tables(results: Results, peaks: Any, matcher: PeakMatcher) -> None:
    features, labels = matcher.consensus_, matcher.labels_
    mz, rt = matcher.corrected_.T
    aligned = peaks.assign(mz=mz, rt=rt)
    results.table("features.csv", features)
    results.table("intensities.csv", matcher.intensities_)
    results.table("peaks.csv", peaks.assign(feature=labels, mz_aligned=mz, rt_aligned=rt))
    results.table("drift.csv", matcher.drift_)

    offsets, codes = matcher.mz_offsets_, peaks["run"].cat.codes.to_numpy()
    runs = offsets.to_frame("mz_offset_da" if matcher.mz_ppm_ is None else "mz_offset_ppm")
    runs.insert(0, "n_peaks", np.bincount(codes, minlength=len(runs)))
    runs.insert(1, "n_matched", np.bincount(codes[labels >= 0], minlength=len(runs)))
    results.table("runs.csv", runs)
    write_consensus_xml(aligned, labels, features, results.folder / "features.consensusXML")


def _draw(results: Results, matcher: PeakMatcher) -> None:
    with results.figure("peaks.png", (14, 5.5)) as figure:
        for ax, window in zip(figure.subplots(1, 2), ("all", "auto"), strict=True):
            plot.peak_map(matcher, window=window, ax=ax).set_ylabel("aligned retention time (s)")
    with results.axes("drift.png", (10, 5)) as ax:
        plot.drift_curves(matcher, ax=ax)
        ax.set(xlabel="measured retention time (s)", ylabel="drift (s)")
    with results.axes("annealing.png") as ax:
        plot.cluster_counts(matcher, ax=ax)
