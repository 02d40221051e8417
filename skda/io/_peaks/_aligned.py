"""Recognise a table that is aligned already, with a row a feature and a column a sample."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from skda._core.typing import Array, Floats
from skda.io._peaks._program import Program, named
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table

# A sample's column is often named after its file, as in "liver.mzML" or "liver Peak area".
_named_after_files = named(r".+ peak area", r".+ peak height", r".+ (mzx?ml|raw|cdf|wiff|d)")
# Names of the other numbers that a table gives for a feature. The short ones must be whole words.
_FEATURE_PROPERTY = re.compile(
    r"mz|m.z|(?<![a-z])(rt|id|n|z|sn|mw|ppm|ccs|min|max|start|end|mean|median|sd)(?![a-z])"
    r"|^rt|mass|time|scan|score|width|fwhm|charge|index|count|truth|feature|noise|mobility"
)
# What a program puts round a sample's name, as in "liver Peak area" or "Area: liver.raw (F1)".
_ROUND_A_NAME = re.compile(
    r"^(datafile:|(norm\. )?area[: ]+|intensity[: ]+)|[ .]peak[ .](area|height)$|:(area|height)$"
    r"| \(F\d+\)$",
    re.IGNORECASE,
)
# Where the names tell nothing, the values must look like the intensities of samples.
_FEWEST_UNNAMED_SAMPLES = 3  # one or two columns could be anything
_LEAST_MEDIAN_INTENSITY = 100  # well above scores and counts
_MOST_INTENSITY_RATIO = 1000  # between the medians of two samples of one study


def read_samples(
    table: Table, program: Program, taken: Collection[int], *, may_guess: bool
) -> dict[int, Floats]:
    """Return the intensities in each column that is a sample's.

    With `may_guess`, these may also be the last columns of a table from an unknown program.
    """
    if program.samples is not None:
        columns = [column for column in program.samples(table) if column not in taken]
        return _read_intensities(table, columns)
    columns = [i for i in _named_after_files(table) if i not in taken and i in table.cells]
    if columns:
        return _read_intensities(table, columns)
    if may_guess and not program.name:
        return _guess_samples(table, taken)
    return {}


def may_name_samples(table: Table, program: Program) -> bool:
    """Say whether the header has columns that are named like samples, or xcms's count of them."""
    find_samples = program.samples or _named_after_files
    return bool(find_samples(table)) or table.find("npeaks") is not None


def _guess_samples(table: Table, taken: Collection[int]) -> dict[int, Floats]:
    """Return the table's last columns, if their values look like the intensities of samples."""

    def may_be_sample(column: int) -> bool:
        name = table.names[column].casefold()
        is_free = column in table.cells and column not in taken
        return is_free and not _FEATURE_PROPERTY.search(name) and table.is_numeric(column)

    last_columns = takewhile(may_be_sample, reversed(range(len(table.names))))
    samples = _read_intensities(table, sorted(last_columns))
    medians = [np.median(values[values > 0]) for values in samples.values() if (values > 0).any()]
    if len(medians) < _FEWEST_UNNAMED_SAMPLES or np.median(medians) < _LEAST_MEDIAN_INTENSITY:
        return {}
    return samples if max(medians) <= _MOST_INTENSITY_RATIO * min(medians) else {}


def _read_intensities(table: Table, columns: list[int]) -> dict[int, Floats]:
    """Read the columns that are all numbers, less xcms's counts of the samples in each group."""
    settled = table.with_settled_decimal()
    found = {}
    for column in filter(table.is_numeric, columns):
        with suppress(ValueError):
            (values,) = read_numbers(settled, [column])
            if table.names[column] or not np.isnan(values).all():
                found[column] = values

    is_from_xcms = table.find("npeaks") is not None or table.find("sample") in found
    return _without_counts(settled, found) if is_from_xcms else found


def _without_counts(table: Table, found: dict[int, Floats]) -> dict[int, Floats]:
    """Drop xcms's first columns, which count the samples of each group that have a peak."""
    # A count is at most the number of samples, and at most the feature's number of peaks.
    most: Any = len(found)
    n_peaks = table.find("npeaks")
    if n_peaks is not None and table.is_numeric(n_peaks):
        most = np.fmax(most, read_numbers(table, [n_peaks])[0])

    def may_be_count(column: int) -> bool:
        return bool(((found[column] <= most) & (found[column] % 1 == 0)).all())

    # A column of zeros after the last count is an empty sample.
    counts = [column for column in takewhile(may_be_count, found) if found[column].any()]
    last_count = max(counts, default=-1)
    return {column: values for column, values in found.items() if column > last_count}


def sample_name(table: Table, column: int) -> str:
    """Return the name of the sample in a column, without the words for what was measured."""
    return _ROUND_A_NAME.sub("", table.names[column]) or f"column {column + 1}"


def mean_intensity(samples: Collection[Array]) -> Floats:
    """Return each feature's mean over the samples that have a value, or NaN if none has."""
    total = sum(np.where(np.isfinite(values), values, 0) for values in samples)
    count = sum(np.isfinite(values).astype(np.int64) for values in samples)
    return np.where(count, total, np.nan) / np.maximum(count, 1)
