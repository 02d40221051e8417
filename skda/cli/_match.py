"""`skda match`: from peak lists to features."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from skda._backend import Backend, open_backend
from skda._core.messages import option
from skda._core.typing import ArrayLike, DataFrame
from skda.cli._console import Console
from skda.cli._match_columns import choose_keep_apart, choose_names
from skda.cli._match_kept import Kept, all_matches, confident_matches, some_intensities
from skda.cli._match_pictures import collect_samples, drawings
from skda.cli._match_summary import summarise
from skda.cli._output import Output
from skda.cli._report.page import N_ROWS, Excerpt
from skda.cli._results import Results, writing
from skda.cli._settings import configure, pick
from skda.cli._signals import undisturbed
from skda.io import Study, read_study, write_table
from skda.lcms import PeakMatcher


class _Match(NamedTuple):
    """A rank's peaks, and what became of them."""

    study: Study
    matcher: PeakMatcher
    kept: Kept


def run(
    arguments: Namespace, console: Console, output: Output | None, backend: Backend | None = None
) -> None:
    """Read the peaks, match them, summarise, and write the tables and pictures.

    Under MPI, every rank calls this, and only the first has an `output`.
    """
    if arguments.mz_da is not None and arguments.mz_ppm != "auto":
        raise ValueError("give --mz-ppm or --mz-da, not both.")
    with open_backend(backend, arguments.n_jobs) as ranks:
        study = _read(arguments, console, ranks)
        matcher = _fit(arguments, study, console, ranks)
        if arguments.max_q is None:
            kept = all_matches(matcher)
        else:
            kept = confident_matches(matcher, study.peaks, arguments.max_q, ranks)
        found = summarise(matcher, kept, arguments.max_q, console, ranks)
        for warnings in ranks.collect(console.warnings):
            for warning in warnings:
                console.warn(warning)

        match = _Match(study, matcher, kept)
        samples = collect_samples(matcher, study.peaks, kept, ranks)
        if output is None:
            _write_together(match, Path(), ranks)  # the first rank's folder is the one that counts
            return
        # Arrow writes without the GIL, so tables take little time beside the drawing.
        with (
            writing(arguments, console, output, [matcher], found) as results,
            _meanwhile(drawings(results, matcher, samples, arguments.max_q)),
        ):
            features, heads = _write_together(match, results.folder, ranks)
            results.excerpts |= {name: Excerpt(head, len(features)) for name, head in heads.items()}
            results.table("features.csv", features)
            _write_runs(match, results)


@contextmanager
def _meanwhile(tasks: list[Callable[[], None]]) -> Iterator[None]:
    """Do the tasks on another thread during the block. If that fails, no more are begun."""
    thread = ThreadPoolExecutor(1)
    try:
        pending = [thread.submit(task) for task in tasks]
        yield
        for task in pending:
            task.result()
    finally:
        # A second Ctrl-C must not let the folder be cleared while a picture is still written.
        with undisturbed():
            thread.shutdown(cancel_futures=True)


def _read(arguments: Namespace, console: Console, backend: Backend) -> Study:
    options = pick(arguments, "rt_unit", "sheets", "encoding", "decimal")
    options |= pick(arguments, "other_columns", "merge_repeats")
    options["columns"] = dict(arguments.columns or ())
    with console.step("Reading"):
        study = read_study(arguments.files, backend=backend, **options)
    peaks = study.peaks
    console.take_report(peaks.attrs)
    if not backend.sum(len(peaks)):
        raise ValueError(f"{arguments.files[0]}: there are no peaks to match.")
    if backend.sum(peaks["run"].nunique()) == 1 and arguments.one_peak_per_run:
        console.warn(
            "All peaks are from one run, so each is a feature of its own. Give a file for each "
            "run, or name the column of runs with " + option("columns") + "."
        )
    if "intensity" not in peaks or not backend.sum(peaks["intensity"].count()):
        console.note(
            "the peaks have no intensities, so the cells of intensities.csv are empty, and those "
            "of gnps.csv are 0."
        )
    return study


def _fit(arguments: Namespace, study: Study, console: Console, backend: Backend) -> PeakMatcher:
    peaks = study.peaks
    keep_apart = choose_keep_apart(arguments, peaks, console, backend)
    names = choose_names(arguments, study, console, backend)
    identity = None
    if names is not None:
        identity = str(names.name)
        peaks = peaks.assign(**{identity: names})
    settings = {"identity": identity, "keep_apart": keep_apart, "verbose": console.is_terminal}
    matcher = configure(PeakMatcher, arguments, backend=backend, **settings).fit(peaks)
    return matcher.set_params(backend=None)  # the record has the flag, and the rest is the same


def _write_together(
    match: _Match, folder: Path, backend: Backend
) -> tuple[DataFrame, dict[str, DataFrame]]:
    """Write the files that need every rank's peaks.

    Return the table of features, and the first rows of the tables of intensities for the report.
    """
    study, matcher, kept = match
    study.write_intensities(kept.labels, kept.features, folder, backend=backend)
    write_table(_peak_table(match), folder / "peaks.csv", backend=backend)
    study.write_consensus_xml(
        kept.labels,
        matcher.corrected_,
        kept.features,
        folder / "features.consensusXML",
        lone_peaks=matcher.min_run_share is None,
        backend=backend,
    )

    first_features = np.arange(min(N_ROWS, len(kept.features)))
    by_run = some_intensities(kept, study.peaks, first_features, np.arange(len(kept.runs)), backend)
    heads = {"intensities.csv": by_run}
    labels = np.where(kept.labels < N_ROWS, kept.labels, -1)
    by_sample = study.sample_table(labels, by_run, backend=backend)
    if by_sample is not None:
        heads["sample_intensities.csv"] = by_sample
    return _feature_table(match, backend), heads


def _write_runs(match: _Match, results: Results) -> None:
    _, matcher, kept = match
    results.table("drift.csv", matcher.drift_)
    runs = kept.runs.copy()
    unit = "da" if matcher.mz_ppm_ is None else "ppm"
    runs.insert(2, f"mz_offset_{unit}", matcher.mz_offsets_)
    results.table("runs.csv", runs)


def _feature_table(match: _Match, backend: Backend) -> DataFrame:
    """Return the features' figures, the input's identities, and then what the settings add."""
    study, matcher, kept = match
    last_figure = "intensity" if matcher.mobility_tolerance_ is None else "mobility"
    table = study.feature_table(kept.labels, kept.features.loc[:, :last_figure], backend=backend)
    kept_apart = [name for name in matcher.keep_apart or () if name not in table]
    table = table.join(kept.features[kept_apart])
    if kept.identities is None:
        return table
    n_transferred = backend.sum(np.bincount(kept.labels[kept.is_transferred], minlength=len(table)))
    return _with_last(table, identity=kept.features["identity"], n_transferred=n_transferred)


def _peak_table(match: _Match) -> DataFrame:
    study, matcher, kept = match
    table = _with_last(study.peak_table(kept.labels, matcher.corrected_), q_value=matcher.q_values_)
    if kept.identities is None:
        return table
    codes = np.where(kept.identities.astype(bool), kept.is_transferred, -1)
    source = pd.Categorical.from_codes(codes, ["measured", "transferred"])
    return _with_last(table, identity=kept.identities, identity_source=source)


def _with_last(table: DataFrame, **columns: ArrayLike) -> DataFrame:
    """Add columns at the end. One of the input's with the same name gets `_input` after it."""
    for name in filter(table.columns.__contains__, columns):
        free = f"{name}_input"
        while free in table:
            free += "_input"
        table = table.rename(columns={name: free})
    return table.assign(**columns)
