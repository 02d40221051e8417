"""Write the table that GNPS's feature-based molecular networking takes from MZmine."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from skda._backend import row_blocks
from skda._core.typing import Array, Cells, DataFrame
from skda.io._files import FilePath, check_path
from skda.io._libraries import pa
from skda.io._spelling import as_bytes, fill, join_groups
from skda.io._text import protect

_ROWS_AT_ONCE = 2**8  # little text in memory, even with thousands of runs


def write_gnps_table(features: DataFrame, intensities: DataFrame, path: FilePath) -> None:
    """Write a row a feature: its number from 1, m/z, time in minutes, and an area for each run.

    `features` and `intensities` are a `PeakMatcher`'s `consensus_` and `intensities_`.

    GNPS sums the areas, so a missing one is 0. It finds the first three names by splitting the
    first line at commas. So this table, unlike our others, has no byte-order mark and no quotes
    round those names.
    """
    if len(features) != len(intensities):
        raise ValueError("features and intensities must both have a row for each feature.")
    areas = intensities.fillna(0).to_numpy()
    with check_path(path).open("wb") as stream:
        stream.write(gnps_header(intensities.columns))
        for block in row_blocks(len(features), _ROWS_AT_ONCE):
            stream.write(gnps_rows(features, block, spell_cells(areas[block])))


def gnps_header(runs: Iterable[Any]) -> bytes:
    """Return the first line."""
    names = ["row ID", "row m/z", "row retention time"]
    names += [protect(f"{run} Peak area") for run in runs]
    header = io.StringIO()
    csv.writer(header).writerow(names)
    return header.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n"


def spell_cells(table: Array) -> Cells:
    """Return the numbers of a table as text, row after row. A NaN becomes a null."""
    return pa.array(table.ravel(), from_pandas=True).cast(pa.string())


def gnps_rows(features: DataFrame, block: slice, areas: Cells) -> bytes:
    """Return the lines of a block of features, whose `areas` come from `spell_cells`."""
    ids = np.arange(block.start, block.stop) + 1
    mz = spell_cells(features["mz"].to_numpy()[block]).fill_null("")
    minutes = spell_cells(features["rt"].to_numpy()[block] / 60).fill_null("")
    n_runs = len(areas) // len(ids)
    rows = join_groups(areas.fill_null("0"), np.full(len(ids), n_runs), ",")
    return as_bytes(fill("{},{},{},{}\n" if n_runs else "{},{},{}{}\n", ids, mz, minutes, rows))
