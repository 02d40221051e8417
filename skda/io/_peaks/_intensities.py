"""Write the tables of features by runs or samples. They can be too large to hold at once."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend, by_label
from skda._core.typing import DataFrame, Floats, Indices
from skda.io._libraries import pd
from skda.io._peaks._gnps import gnps_header, gnps_rows, spell_cells
from skda.io._peaks._results import rows_of_runs
from skda.io._ranks import open_on_first
from skda.io._spelling import as_bytes, fill, join_groups
from skda.io._tables._write_table import csv_header


class Entries(NamedTuple):
    """The values that a rank adds to a table of features. Those of one cell are summed."""

    names: Sequence[Any]  # of all the table's columns
    feature: Indices  # -1 for a value that is in no cell
    column: Indices
    value: Floats


def entries_by_run(peaks: DataFrame, labels: Indices) -> Entries:
    """Return the entries of the table of features by runs."""
    runs = peaks["run"].array
    values = np.asarray(peaks["intensity"]) if "intensity" in peaks else np.full(len(peaks), np.nan)
    return Entries(runs.categories.tolist(), labels, runs.codes, values)


def entries_by_sample(
    by_run: Entries, samples: Mapping[int, DataFrame], backend: Backend
) -> Entries | None:
    """Put the samples of each aligned table in place of its run, or return None if none is."""
    sample_names: dict[int, list[str]] = {}
    for theirs in backend.gather({run: list(table) for run, table in samples.items()}):
        sample_names |= theirs
    if not sample_names:
        return None
    widths = [len(sample_names.get(run, [run])) for run in range(len(by_run.names))]
    first_column = np.cumsum([0, *widths], dtype=np.int32)

    is_plain = ~np.isin(by_run.column, list(samples))
    features = [by_run.feature[is_plain]]
    columns = [first_column[by_run.column[is_plain]]]
    values = [by_run.value[is_plain]]
    for run, rows in rows_of_runs(by_run.column, samples).items():
        features.append(np.repeat(by_run.feature[rows], widths[run]))
        columns.append(np.tile(first_column[run] + np.arange(widths[run]), len(rows)))
        values.append(samples[run].to_numpy().ravel())
    names = _name_samples(by_run.names, sample_names)
    return Entries(names, np.concatenate(features), np.concatenate(columns), np.concatenate(values))


def by_sample(
    intensities: DataFrame,
    samples: Mapping[int, DataFrame],
    runs: Indices,
    labels: Indices,
    backend: Backend,
) -> DataFrame | None:
    """Return a table of features by runs with each aligned run's samples in its place, or None."""
    own = {}
    for run, rows in rows_of_runs(runs, samples).items():
        own[run] = samples[run].groupby(labels[rows]).sum(min_count=1).reindex(intensities.index)
    totals = {run: table for theirs in backend.gather(own) for run, table in theirs.items()}
    if not totals:
        return None
    n_runs = intensities.shape[1]
    parts = [totals[run] if run in totals else intensities.iloc[:, [run]] for run in range(n_runs)]
    names = _name_samples(intensities.columns, {run: list(table) for run, table in totals.items()})
    return pd.concat(parts, axis=1).set_axis(names, axis=1)


def _name_samples(runs: Sequence[Any], samples: Mapping[int, list[str]]) -> list[Any]:
    """Return the names of the columns. One that several runs have, such as QC, becomes run/name."""
    by_run = [samples.get(number, [run]) for number, run in enumerate(runs)]
    counts = Counter(name for names in by_run for name in set(names))
    return [
        f"{runs[number]}/{name}" if counts[name] > 1 and number in samples else name
        for number, names in enumerate(by_run)
        for name in names
    ]


def write_entries(
    entries: Entries, features: DataFrame, path: Path, gnps: Path | None, backend: Backend
) -> None:
    """Write the table as `write_table` would, and also as GNPS takes it if that has a path."""
    n_columns = len(entries.names)

    def spell(block: slice, rows: Indices, columns: Indices, values: Floats) -> tuple[bytes, bytes]:
        numbers = np.arange(block.start, block.stop)
        sums = _sum_by_cell(rows * n_columns + columns, values, len(numbers) * n_columns)
        cells = spell_cells(sums)
        lines = join_groups(cells.fill_null(""), np.full(len(numbers), n_columns), ",")
        ours = as_bytes(fill("{},{}\n", numbers, lines))
        return ours, gnps_rows(features, block, cells) if gnps else b""

    columns = [entries.column, entries.value]
    with open_on_first(path, backend) as table, open_on_first(gnps, backend) as gnps_table:
        table.write(csv_header(["feature", *map(str, entries.names)], ","))
        gnps_table.write(gnps_header(entries.names))
        for ours, theirs in by_label(
            entries.feature, len(features), columns, spell, backend, cells_per_label=n_columns
        ):
            table.write(ours)
            gnps_table.write(theirs)


def _sum_by_cell(cells: Indices, values: Floats, n_cells: int) -> Floats:
    """Return the sum of each cell's known values, or NaN if it has none."""
    is_known = ~np.isnan(values)
    sums = np.full(n_cells, np.nan)
    sums[cells[is_known]] = 0
    np.add.at(sums, cells[is_known], values[is_known])
    return sums
