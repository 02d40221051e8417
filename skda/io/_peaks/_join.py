"""Join the peak lists of several files into one DataFrame.

Whatever concerns all the lists is decided from their outlines, and so alike on every rank.
"""

from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np

from skda._core.sources import Source, name_runs, write_record
from skda._core.typing import DataFrame, Floats, Series
from skda.io._libraries import pa, pc, pd
from skda.io._peaks._mobility import share_a_scale
from skda.io._peaks._others import join_other_columns, stack_texts
from skda.io._peaks._outline import Outline
from skda.io._peaks._shares import Share
from skda.io._peaks._time_unit import guess_units
from skda.io._report import Report, quoted
from skda.io._text import name_key


def join(share: Share, report: Report) -> DataFrame:
    """Return this rank's peaks in the order of the lists, with the columns of all the lists."""
    outlines = share.outlines
    for place, unit in guess_units(outlines, report).items():
        if place in share.lists:
            share.lists[place].rt_unit = unit
    _note_isotope_picks(outlines, report)
    run = _run_of_each_peak(share, _name_runs(outlines, report))
    lists = [peaks for peaks in share.lists.values() if peaks.columns]
    seconds = np.concatenate([np.empty(0), *(peaks.seconds() for peaks in lists)])
    joined = {"mz": _stack(share, "mz"), "rt": seconds, "run": run}
    present = {role for outline in outlines for role in outline.roles}
    if "charge" in present:
        joined["charge"] = np.nan_to_num(_stack(share, "charge")).astype(np.int64)
    if "intensity" in present:
        joined["intensity"] = _stack(share, "intensity")
    if "id" in present:
        ids = [peaks.columns.get("id", pa.repeat("", peaks.n_peaks)) for peaks in lists]
        joined["id"] = stack_texts(ids)
    medians = {
        outline.source: outline.median_mobility
        for outline in outlines
        if outline.median_mobility is not None
    }
    if medians and share_a_scale(medians, report):
        joined["mobility"] = _stack(share, "mobility")
    joined |= join_other_columns(
        [outline.others for outline in outlines],
        {place: (peaks.n_peaks, peaks.others) for place, peaks in share.lists.items()},
    )
    if "faims" in present:
        joined["faims"] = _stack(share, "faims")
    frame = pd.DataFrame(joined, copy=False)
    frame.index = _row_numbers(share)
    return frame


def join_sequences(share: Share, report: Report) -> Series | None:
    """Return the sequences that can be trusted and compared, or None if no peak has one."""
    spellings = {}  # a file for each program and column
    for outline in share.outlines:
        if outline.has_doubtful_sequences:
            message = "sequences that are de novo, or have a q-value over 0.05, name no peak."
            report.note(outline.source, message)
        if outline.spelling:
            program, column = outline.spelling
            spellings[program, name_key(column)] = outline.source, column
    if not spellings:
        return None
    (source, column), *others = spellings.values()
    if others:
        message = (
            f"the sequences are from another program or column than in {quoted(others[0][0])}. "
            "One peptide may be spelt in two ways, so they name no peak."
        )
        report.note(source, message)
        return None
    texts = [
        peaks.peptides.trusted() if peaks.peptides else pa.repeat("", peaks.n_peaks)
        for peaks in share.lists.values()
    ]
    return stack_texts(texts).rename(column)


def record_sources(share: Share, names: list[str]) -> str:
    """Return the record of the file that each run is from, given the names of all the runs."""
    sources = []
    spans = pairwise(first_runs(share.outlines))
    for outline, (path, sheet), span in zip(share.outlines, share.origins, spans, strict=True):
        paths = str(path.absolute()), str(path.resolve())
        sources.append(Source(*paths, sheet, outline.checksum, outline.runs, names[slice(*span)]))
    return write_record(sources)


def first_runs(outlines: list[Outline]) -> list[int]:
    """Return the number of each list's first run, and last the number of runs."""
    return list(accumulate((len(outline.runs or [None]) for outline in outlines), initial=0))


def _note_isotope_picks(outlines: list[Outline], report: Report) -> None:
    """Give one count for all the files."""
    total = sum(outline.n_isotope_picks for outline in outlines)
    for outline in outlines:
        if outline.n_isotope_picks:
            message = f"the m/z of {total:,} row(s) was moved to the monoisotopic peak."
            report.note(outline.source, message)


def _stack(share: Share, name: str) -> Floats:
    """Join a column of this rank's lists, with NaN for the lists that lack it."""
    parts = [
        peaks.columns[name] if name in peaks.columns else np.full(peaks.n_peaks, np.nan)
        for peaks in share.lists.values()
    ]
    return np.concatenate([np.empty(0), *parts])


def _row_numbers(share: Share) -> Any:
    """Return the number that each of this rank's peaks has among those of all the lists."""
    *starts, n_peaks = accumulate((outline.n_peaks for outline in share.outlines), initial=0)
    if sum(peaks.n_peaks for peaks in share.lists.values()) == n_peaks:
        return pd.RangeIndex(n_peaks)
    parts = [
        starts[place] + (np.arange(peaks.n_peaks) if peaks.places is None else peaks.places)
        for place, peaks in share.lists.items()
    ]
    return pd.Index(np.concatenate([np.empty(0, np.int64), *parts]))


def _run_of_each_peak(share: Share, names: list[str]) -> Any:
    """Return the run of each of this rank's peaks, as a categorical of all the runs."""
    first_run = first_runs(share.outlines)
    codes = [np.empty(0, np.int32)]
    for place, peaks in share.lists.items():
        if runs := share.outlines[place].runs:
            in_list = pc.index_in(peaks.columns["run"], pa.array(runs, pa.string()))
            codes.append(first_run[place] + in_list.to_numpy())
        else:
            codes.append(np.full(peaks.n_peaks, first_run[place], np.int32))
    return pd.Categorical.from_codes(np.concatenate(codes), names)


def _name_runs(outlines: list[Outline], report: Report) -> list[str]:
    """Name all the runs. Those of different files stay apart, whatever they are called."""
    names = name_runs([(outline.label, outline.runs) for outline in outlines])
    for outline, given in zip(outlines, names, strict=True):
        if given != (outline.runs or [outline.label]):
            message = (
                "another file has a run of the same name. The runs were kept apart, "
                "and named file/run."
            )
            report.note(outline.source, message, warn=True)
    return list(chain.from_iterable(names))
