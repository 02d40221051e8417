"""Find a table's samples: by the user's sheet, by its own columns, or by the names."""

from collections.abc import Sequence
from typing import NamedTuple

from skda._core.messages import option
from skda.io._courses._check import check_run_numbers, leave_out_labels
from skda.io._courses._infer import Times, candidates, infer_samples
from skda.io._courses._label_rows import lift_label_rows, under_merged_cells
from skda.io._courses._multiplicities import MULTIPLICITY, settle_multiplicities
from skda.io._courses._orientation import has_row_for_each_run, has_sample_rows, has_times_in_rows
from skda.io._courses._samples import (
    DoubtfulDesign,
    SampleColumn,
    TableOfSamples,
    UnclearDesign,
    offer_sheet,
)
from skda.io._courses._sheet import (
    TABLE_HEADING,
    SampleSheet,
    describe,
    time_column,
    unused_factors,
    without_fractions,
)
from skda.io._courses._sheet_columns import match_sheet
from skda.io._courses._tall import pass_over_units, to_wide
from skda.io._courses._time_names import parse_time
from skda.io._report import fault, listing, quoted
from skda.io._tables._header import Row
from skda.io._tables._table import Table


class DesignOptions(NamedTuple):
    """What the user has said of the design."""

    id_names: list[str] | None
    values: list[str] | None
    times: Times
    sheet: SampleSheet | None


def find_design(table: Table, label: str, options: DesignOptions) -> TableOfSamples:
    """Return the table's design, or raise UnclearDesign. `label` is the table's name in a sheet."""
    pass_over_units(table, [*(options.id_names or []), *(options.values or [])])
    lift_label_rows(table)
    table.names = under_merged_cells(table)
    id_names, values, times, sheet = options
    sheet_cells = [cell for cells in sheet.cells for cell in cells] if sheet else []
    if not any(map(MULTIPLICITY.search, sheet_cells)):  # which makes those columns samples
        table, id_names, values = settle_multiplicities(table, id_names, values)
    ids = [i for i in map(table.find, id_names or ["id"]) if i is not None]
    is_tall = has_times_in_rows(table, ids) and not isinstance(times, Sequence)
    is_left_to_us = options == DesignOptions(None, None, None, None)
    if not is_tall and not (is_left_to_us and has_row_for_each_run(table)):
        try:
            if sheet is None:
                samples = infer_samples(table, table.above, values, times, ids)
            else:
                samples = _by_sheet(table, label, sheet, values, ids)
            return TableOfSamples(label, table, samples, id_names)
        except UnclearDesign as unclear:
            if isinstance(unclear, DoubtfulDesign) or not has_sample_rows(table, sheet):
                raise
    # The samples are in the rows.
    ids = [table.column(name, "id_column") for name in id_names or []]
    wide, own_sheet = to_wide(table, values, ids)
    if sheet is None:
        samples = _by_own_sheet(wide, own_sheet, times)
    else:
        samples = _by_sheet(wide, label, sheet, values=None, ids=[0])
    is_long = bool(wide.above)  # which then names its column of values above each sample
    if values is None and not is_long:
        leave_out_labels(wide, samples, own_sheet.cells)
    return TableOfSamples(label, wide, samples, id_names=wide.names[:1])


def _by_own_sheet(wide: Table, sheet: SampleSheet, times: Times) -> list[SampleColumn]:
    """Return the samples of a reshaped table, from the columns that described its rows."""
    time = _find_time_column(sheet, wide) if times is None else None
    if time is None:
        if times is None:
            check_run_numbers(wide, sheet.headings)
        return infer_samples(wide, _as_label_rows(sheet, wide), values=None, times=times, ids=[0])
    columns = {row: row + 1 for row in range(len(wide.names) - 1)}  # the ids come first
    try:
        samples = _samples_of_sheet(sheet, columns, time, wide)
    except ValueError as error:
        cells = listing(dict.fromkeys(sheet.cells[time]))
        cause = f"the times {cells} under {quoted(sheet.headings[time])} are not all numbers. "
        draft = [SampleColumn(column) for column in columns.values()]
        raise UnclearDesign(wide, cause + offer_sheet("them"), draft) from error
    if len({sample.moment for sample in samples}) == 1:
        wide.note(f"{quoted(sheet.headings[time])} has only one time.", warn=True)
    return samples


def _find_time_column(sheet: SampleSheet, table: Table) -> int | None:
    """Return the sheet's column of times, or else its conditions if they are bare numbers.

    MSstats has no column of times, so its users put them under `Condition`.
    """
    column = time_column(sheet)
    if column is not None:
        return column
    for column in sheet.varying("condition"):
        times = map(parse_time, sheet.cells[column])
        if all(time and time.pattern in ("*", "T*", "t*") for time in times):
            message = f"the numbers under {quoted(sheet.headings[column])} were read as times. "
            advice = "If they are not, give the times with " + option("samples") + "."
            table.note(message + advice, warn=True)
            return column
    return None


def _as_label_rows(sheet: SampleSheet, table: Table) -> list[Row]:
    """Return the conditions that the names of the samples lack, as rows of labels."""
    rows = []
    for column in sheet.varying("condition"):
        conditions = sheet.cells[column]
        pairs = zip(conditions, table.names[1:], strict=False)
        if not all(condition in name for condition, name in pairs):
            rows.append([sheet.headings[column], *conditions])
    return rows


def _by_sheet(
    table: Table, label: str, sheet: SampleSheet, values: list[str] | None, ids: Sequence[int]
) -> list[SampleColumn]:
    """Return the samples that the user's sheet describes."""
    choices = list(candidates(table, values, ids).values())
    columns = match_sheet(sheet, table, label, choices)
    if not columns:
        names = listing(table.names[column] for column in choices[0])
        cause = f"{sheet.source} names none of the columns {names}. "
        raise UnclearDesign(table, cause + "Put those names under the heading 'column'.")
    time = _find_time_column(sheet, table)
    if time is None:
        message = f"none of the columns {listing(sheet.headings)} gives times. Call one 'time'."
        raise fault(sheet.source, message)
    samples = _samples_of_sheet(sheet, without_fractions(sheet, columns, time), time, table)
    if not samples:
        raise fault(
            sheet.source, f"the column {quoted(sheet.headings[time])} is empty. Fill it in."
        )
    n_rows = len(sheet.cells[time])
    is_for_several_tables = TABLE_HEADING in sheet.headings
    if len(columns) < n_rows and not is_for_several_tables:
        message = f"{n_rows - len(columns)} of the {n_rows} rows of {sheet.source} name no column."
        table.note(message + " Check their spelling against the header.", warn=True)
    first = quoted(table.names[samples[0].column])
    table.note(f"read {len(samples)} columns, from {first} on, as {sheet.source} describes them.")
    return samples


def _samples_of_sheet(
    sheet: SampleSheet, columns: dict[int, int], time: int, table: Table
) -> list[SampleColumn]:
    """Return a sheet's samples. One unknown column that parts the replicates is the condition."""
    report = table.request.report
    samples = describe(sheet, columns, time, report)
    factors = unused_factors(sheet, columns, samples)
    if len(factors) == 1 and not any(sample.condition for sample in samples):
        message = f"{quoted(factors[0])} was read as the condition. If it is not one, remove it."
        report.note(sheet.source, message, warn=True)
        headings = ["condition" if name in factors else name for name in sheet.headings]
        samples = describe(sheet._replace(headings=headings), columns, time, report)
    elif factors:
        message = f"samples that differ in {listing(factors)} were read as replicates. To keep "
        report.note(sheet.source, message + "them apart, call that column 'condition'.", warn=True)
    conditions = dict.fromkeys(sample.condition for sample in samples if sample.condition)
    if len(conditions) > 1:
        table.note(f"the conditions {listing(conditions)} stay apart.")
    return samples
