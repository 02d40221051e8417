"""`skda match`: from peak lists to features."""

from argparse import Namespace

import numpy as np

from skda import plot
from skda.cli._console import Console, count
from skda.cli._output import Output
from skda.cli._results import Results, writing
from skda.cli._settings import configure, pick
from skda.io._peaks import (
    Study,
    read_study,
    with_identities,
    with_matches,
    write_consensus_xml,
    write_gnps_table,
)
from skda.lcms import PeakMatcher

_MOST_PPM = 100  # beyond this, an error that does not grow with m/z is told in Da


def run(arguments: Namespace, console: Console, output: Output) -> None:
    """Read, match and write."""
    if arguments.mz_da is not None and arguments.mz_ppm != "auto":
        raise ValueError("give --mz-ppm or --mz-da, not both.")
    study = _read(arguments, console)
    peaks = study.peaks
    matcher = configure(PeakMatcher, arguments, verbose=console.is_terminal).fit(peaks)

    n_matched, n_runs = np.count_nonzero(matcher.labels_ >= 0), len(peaks["run"].cat.categories)
    reason = "matches no other peak"
    if arguments.min_run_share is not None:
        reason = "in too few runs for min_run_share="
    console.leave_out(f"{reason} (feature -1 in peaks.csv)", len(peaks) - n_matched)
    n_cells = matcher.n_clusters_ * n_runs
    empty = 1 - matcher.consensus_["n_runs"].sum() / n_cells if n_cells else None
    console.summarise(
        f"Matched {n_matched:,} of {count(len(peaks), 'peak')} from {count(n_runs, 'run')} into "
        f"{count(matcher.n_clusters_, 'feature')}.",
        _tolerances(matcher),
    )
    if empty is not None and n_runs > 1:
        console.summarise(
            f"False matches, by decoys: {matcher.false_match_rate_:.1%} of matched pairs. "
            f"Empty cells: {empty:.1%} of the table of features by runs."
        )
    console.summarise_left_out()

    found = {
        "n_peaks": len(peaks),
        "n_runs": n_runs,
        "n_features": matcher.n_clusters_,
        "mz_ppm": matcher.mz_ppm_,
        "rt_tolerance": matcher.rt_tolerance_,
        "mz_da": matcher.mz_da_,
        "mobility_tolerance": matcher.mobility_tolerance_,
        "false_match_rate": matcher.false_match_rate_,
        "empty_share": empty,
    }
    with writing(arguments, console, output, [matcher], found) as results:
        _write_tables(results, study, matcher)
        _write_consensus(results, study, matcher)
        _draw(results, matcher)


def _tolerances(matcher: PeakMatcher) -> str:
    ppm, da = matcher.mz_ppm_, matcher.mz_da_
    in_mz = f"{float(f'{ppm or 0:.3g}'):,g} ppm"
    if ppm is None or (da and ppm > _MOST_PPM):
        in_mz = f"{da:.3g} Da"
    mobility = matcher.mobility_tolerance_
    in_mobility = f", and {mobility:.3g} in ion mobility" if mobility else ""
    return f"Tolerances: {in_mz} and {matcher.rt_tolerance_:.3g} s{in_mobility}."


def _read(arguments: Namespace, console: Console) -> Study:
    options = pick(arguments, "rt_unit", "sheets", "encoding", "decimal", "other_columns")
    with console.step("Reading"):
        study = read_study(arguments.files, dict(arguments.columns or ()), **options)
    peaks = study.peaks
    console.take_report(peaks.attrs)
    if not len(peaks):
        raise ValueError(f"{arguments.files[0]}: there are no peaks to match.")
    if peaks["run"].nunique() == 1 and arguments.one_peak_per_run:
        console.warn(
            "All peaks are from one run, so each is a feature of its own. Give a file for each "
            "run, or name the column of runs with columns=."
        )
    if "intensity" not in peaks:
        console.note(
            "there are no intensities, so the cells of intensities.csv are empty, and gnps.csv's 0."
        )
    return study


def _write_tables(results: Results, study: Study, matcher: PeakMatcher) -> None:
    peaks, labels = study.peaks, matcher.labels_
    features, intensities = matcher.consensus_, matcher.intensities_
    results.table("features.csv", with_identities(features, peaks, labels))
    results.table("intensities.csv", intensities)
    write_gnps_table(features, intensities, results.folder / "gnps.csv")
    results.table("peaks.csv", with_matches(peaks, labels, matcher.corrected_))
    results.table("drift.csv", matcher.drift_)

    runs, unit = matcher.runs_, "da" if matcher.mz_ppm_ is None else "ppm"
    runs.insert(2, f"mz_offset_{unit}", matcher.mz_offsets_)
    results.table("runs.csv", runs)


def _write_consensus(results: Results, study: Study, matcher: PeakMatcher) -> None:
    write_consensus_xml(
        study.peaks.assign(mz=matcher.corrected_[:, 0], rt=matcher.corrected_[:, 1]),
        matcher.labels_,
        matcher.consensus_,
        results.folder / "features.consensusXML",
        study.identifications,
        lone_peaks=matcher.min_run_share is None,
    )


def _draw(results: Results, matcher: PeakMatcher) -> None:
    with results.figure("peaks.png", (14, 5.5)) as figure:
        for ax, window in zip(figure.subplots(1, 2), ("all", "auto"), strict=True):
            plot.peak_map(matcher, window=window, ax=ax).set_ylabel("aligned retention time (s)")
    with results.axes("drift.png", (10, 5)) as ax:
        plot.drift_curves(matcher, ax=ax)
        ax.set(xlabel="measured retention time (s)", ylabel="drift (s)")
    with results.axes("annealing.png") as ax:
        plot.cluster_counts(matcher, ax=ax)
    with results.figure("quality.png", (14, np.clip(2.5 + len(matcher.runs_) / 8, 4, 8))) as figure:
        plot.run_quality(matcher, figure=figure).axes[1].set_xlabel("spread in retention time (s)")
