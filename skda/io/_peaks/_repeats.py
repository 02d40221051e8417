"""Make peaks of a table that has a row for each spectrum, or for each fragment."""

from collections.abc import Mapping, Sequence

import numpy as np

from skda._core.median import lower_median_of
from skda._core.messages import option
from skda._core.typing import Cells, DataFrame, Flags, Floats, Indices
from skda.io._libraries import pd
from skda.io._peaks._cells import read_loosely
from skda.io._peaks._list import PeakList
from skda.io._peaks._program import PROTON, Program, find_column
from skda.io._tables._table import Table

_ISOTOPE_STEP = 1.0033548  # Da, from carbon-12 to carbon-13
_MOST_STEPS = 3  # that search engines allow for
_USUAL_TOLERANCE = 20e-6  # of a search, as a share of the mass
_MEDIAN_ERRORS = 6  # the tolerance on an instrument that is less accurate than that
# Rows of one peptide that are further apart than any isotope pick carry different labels.
_LEAST_LABEL = 3.5  # Da
# Fragments of one m/z without a name are of different isomers if they are further apart than this.
_WIDEST_PEAK = 30  # seconds


def calculated_columns(names: Sequence[str], program: Program) -> dict[str, int]:
    """Return the columns that show an isotope pick, by what they hold."""
    columns = {kind: find_column(names, name) for kind, name in program.calculated.items()}
    return {kind: column for kind, column in columns.items() if column is not None}


def merge_repeats(
    table: Table, peaks: PeakList, roles: Mapping[str, int], program: Program
) -> Flags:
    """Mark the row that stands for each precursor of a run, and give it the precursor's values.

    That is the most intense row. Without intensities it is the earliest, since later spectra are
    of the peak's tail, where their times differ much more from run to run.
    """
    columns = peaks.columns
    peptides = peaks.peptides
    rows = pd.DataFrame(columns).reindex(columns=["mz", "charge", "intensity", "faims"])
    rows["rt"] = peaks.seconds()
    rows["run"] = _numbered(table.text(roles["run"])) if "run" in roles else 0
    rows["peptide"] = _numbered(peptides.sequences) if peptides else -1
    rows["is_doubtful"] = peptides.is_doubtful if peptides else False

    if program.lists == "spectra":
        # A spectrum may have a row for each protein, search engine or lesser hit.
        rows = rows.drop_duplicates(["run", "mz", "rt", "charge", "faims"])
        steps = _isotope_steps(table, columns, program)[rows.index]
        rows["mz"] -= steps * _ISOTOPE_STEP / _size_of_charge(rows["charge"].to_numpy())
        peaks.n_isotope_picks = int(np.count_nonzero(steps))
        rows["precursor"] = _precursors_of_spectra(rows)
    else:
        rows = rows.drop_duplicates()  # a peptide is listed under each of its proteins
        rows["precursor"] = _precursors_of_fragments(rows)

    best_first = rows.sort_values(["is_doubtful", "intensity", "rt"], ascending=[True, False, True])
    kept = best_first.drop_duplicates("precursor")
    columns["mz"][kept.index] = kept["mz"]
    if roles.get("intensity", -1) == find_column(table.names, program.fragment_intensity):
        totals = rows.groupby("precursor")["intensity"].sum(min_count=1)
        columns["intensity"][kept.index] = totals[kept["precursor"]]
    is_kept = np.zeros(len(table.rows), bool)
    is_kept[kept.index] = True
    if table.count(~is_kept):
        message = f"the rows are {program.lists}, so those of one precursor in a run became one "
        advice = "peak. To keep every row, give " + option("merge_repeats", False) + "."
        table.note(message + advice)
    return is_kept


def _numbered(texts: Cells) -> Indices:
    """Give each text a number, and an empty one -1."""
    series = texts.to_pandas()
    return np.where(series == "", -1, pd.factorize(series)[0])


def _size_of_charge(charge: Floats) -> Floats:
    return np.fmax(np.abs(charge), 1)


def _isotope_steps(table: Table, columns: Mapping[str, Floats], program: Program) -> Floats:
    """Return how many isotope peaks above the monoisotopic one each row's m/z lies."""
    steps = np.zeros(len(table.rows))
    found = calculated_columns(table.names, program)
    if not found or "charge" not in columns:
        return steps
    kind, column = next(iter(found.items()))
    values = read_loosely(table, column)
    charge = columns["charge"]
    is_known = np.isfinite(values) & (np.abs(charge) > 0)
    if kind == "isotope":
        return np.where(is_known, values, 0)
    if not table.count(is_known):
        return steps

    ion_mass = columns["mz"] * np.abs(charge)
    calculated_ion_mass = {
        "mz": values * np.abs(charge),
        "mass": values + charge * PROTON,
        "MH+": values + (charge - 1) * PROTON,
    }[kind]
    excess = (ion_mass - calculated_ion_mass)[is_known]
    nearest = np.round(excess / _ISOTOPE_STEP)
    error = np.abs(excess - nearest * _ISOTOPE_STEP) / ion_mass[is_known]
    # Any other excess is a modification, such as an open search finds.
    median_error = lower_median_of(error, table.ranks)
    tolerance = max(_USUAL_TOLERANCE, _MEDIAN_ERRORS * median_error)
    is_isotope = (error <= tolerance) & (np.abs(nearest) <= _MOST_STEPS)
    steps[is_known] = np.where(is_isotope, nearest, 0)
    return steps


def _precursors_of_spectra(rows: DataFrame) -> Indices:
    """Number the precursors. A spectrum without a peptide is one of its own."""
    ion = rows.groupby(["run", "peptide", "charge", "faims"], dropna=False).ngroup().to_numpy()
    ion = np.where(rows["peptide"] < 0, -1 - np.arange(len(rows)), ion)
    mass = rows["mz"].to_numpy() * _size_of_charge(rows["charge"].to_numpy())
    return _split_at_gaps(ion, mass, _LEAST_LABEL)


def _precursors_of_fragments(rows: DataFrame) -> Indices:
    """Number the precursors. All the fragments of one have exactly its m/z."""
    keys = ["run", "peptide", "charge", "faims", "mz"]
    ion = rows.groupby(keys, dropna=False).ngroup().to_numpy()
    time_if_unnamed = np.where(rows["peptide"] < 0, rows["rt"], 0)
    return _split_at_gaps(ion, time_if_unnamed, _WIDEST_PEAK)


def _split_at_gaps(groups: Indices, values: Floats, gap: float) -> Indices:
    """Number the groups anew, after splitting each where its sorted values have a wider gap."""
    order = np.lexsort((values, groups))
    is_start = (np.diff(groups[order]) != 0) | (np.diff(values[order]) > gap)
    parts = np.zeros(len(groups), np.int64)
    parts[order[1:]] = np.cumsum(is_start)
    return parts
