"""Reshape a table with a row for each measurement, or for each sample, into a wide one."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skda._core.messages import option
from skda._core.typing import Cells, Floats, Indices
from skda.io._courses._families import STATISTIC, select
from skda.io._courses._headings import role_of, unit_of, with_role
from skda.io._courses._ids import id_rank, joined
from skda.io._courses._label_rows import is_empty
from skda.io._courses._labels import NAMED_REPLICATE
from skda.io._courses._samples import UnclearDesign
from skda.io._courses._sheet import SampleSheet
from skda.io._courses._time_names import find_times, parse_time
from skda.io._libraries import pa, pc, pd
from skda.io._report import fault, listing, quoted
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table
from skda.io._text import name_key
from skda.io._units import UNITS

# The column of values in a long table, best first: DIA-NN's, Spectronaut's, MSstats's, and any.
_VALUES = (
    "precursornormalised precursorquantity ptmquantity fgquantity egtotalquantitysettings "
    "pepquantity pgmaxlfq pgquantity logintensities normalizedintensity intensity abundance "
    "normalizedarea totalarea area value values quantity expression count counts concentration "
    "log2intensity log2abundance log2fc logfc log2foldchange log2ratio foldchange ratio"
)
# Numbers that are part of what a row measures.
_NUMBERS_IN_IDS = ("charge", "position", "multiplicity")
# A wide table with more cells than this for each measurement is nearly empty: no time course.
_MOST_CELLS_A_ROW = 1000
# A wide table of this many cells is cheap, and is made however empty it is.
_FEW_CELLS = 10**6
# A fraction with a few signs beside it, as in `5.2 mM` or `<0.1`.
_WITH_UNIT = re.compile(r"\D{0,2}\d+[.,]\d+\D{0,8}")


def pass_over_units(table: Table, named: Collection[str]) -> None:
    """Take a long table's row of units off its headings, but for the time's and those `named`."""
    headings = table.headings or table.names
    times = with_role(headings, "time")
    if not (times or with_role(headings, "sample")) or find_times(dict(enumerate(table.names))):
        return
    sole = named_values(replace(table, names=headings), range(len(headings)))
    for column, heading in enumerate(table.headings):
        name = table.names[column]
        is_known = heading and (role_of(heading) or id_rank(heading) is not None or column == sole)
        if is_known and name not in named and not (role_of(name) == "time" and unit_of(name)):
            table.names[column] = heading
    # Above times that are text, such as `5h`, a lone unit was not told from a measurement.
    if len(table.rows) > 1 and any(
        table.peek(0, column).strip("()[]") in UNITS for column in times
    ):
        table.drop(table.rows == table.rows[0], "a row of units")


def describing_columns(table: Table, ids: Sequence[int]) -> list[int]:
    """Return the columns that say which sample a row is from."""
    roles = {i: role_of(name) for i, name in enumerate(table.names) if i not in ids}
    if 0 in roles and not roles[0] and holds_times(table, 0):
        roles[0] = "sample"
    columns = []
    for column, role in roles.items():
        # `Set` and `Class` also head columns of measurements, which their fractions give away.
        may_have_fractions = role == "time" or name_key(table.names[column]) == "dose"
        if role and (may_have_fractions or not _has_fractions(table, column)):
            columns.append(column)
    return columns


def holds_times(table: Table, column: int) -> bool:
    """Recognise names of samples such as `2h_rep1`, or times that repeat down a later column."""
    step = 1 + len(table.rows) // 500
    cells = [table.peek(row, column) for row in range(0, len(table.rows), step)]
    is_repeated = column > 0 and len(set(cells)) <= len(cells) / 2
    times = list(map(parse_time, set(cells)))
    is_timed = all(time and (time.unit or is_repeated or time.time == 0) for time in times)
    return is_timed and len({time.moment for time in times if time}) > 1


def _has_fractions(table: Table, column: int) -> bool:
    decimals = [cell.partition(".")[2] for cell in table.peek_first(100, column)]
    return table.is_numeric(column) and any(digits.strip("0") for digits in decimals)


def to_wide(table: Table, values: list[str] | None, ids: list[int]) -> tuple[Table, SampleSheet]:
    """Return a table with the ids first and then a column for each sample, and their sheet."""
    described = describing_columns(table, ids)
    others = sorted(set(table.cells) - {*described, *ids})
    numeric = [i for i in others if table.is_numeric(i) and not _is_part_of_id(table, i)]
    chosen = numeric if values is None or values == ["*"] else select(table, values)
    texts = sorted(set(others) - {*numeric, *chosen})
    if not chosen:
        raise UnclearDesign(
            table, f"no column holds values. The columns are {listing(table.names, 40)}."
        )
    possible_ids = _possible_ids(table, texts, described)
    if ids or possible_ids:
        sole = _sole_value_column(table, chosen) if values is None or len(chosen) == 1 else None
        if sole is not None:
            return _from_long(table, described, [sole], ids, possible_ids)
        if ids or any(id_rank(table.names[column]) for column in possible_ids):
            several = chosen if values is not None else _replicates_side_by_side(table, chosen)
            return _from_long(table, described, several, ids, possible_ids)
    return _from_rows(table, sorted([*described, *texts]), chosen)


def _possible_ids(table: Table, texts: list[int], described: list[int]) -> list[int]:
    """Return the columns of text that may name the series of a long table.

    A series comes again in each sample, whereas a count of the rows or a scan's number does not.
    """
    samples = _number_rows(table, described)
    columns = []
    for column in texts:
        has_repeats = len(table.strings(column).unique()) < len(table.rows)
        if (has_repeats or not samples.any()) and not is_empty(table, column):
            columns.append(column)
    # A column with one value for each sample is a lab's own name for the samples.
    return [i for i in columns if (_number_rows(table, [i]) != samples).any()] or columns


def _sole_value_column(table: Table, columns: list[int]) -> int | None:
    """Return the one column that holds a long table's values, if one stands out."""
    named = named_values(table, columns)
    if named is not None:
        return named
    measured = [i for i in columns if not STATISTIC.search(table.names[i].casefold())] or columns
    return measured[0] if len(measured) == 1 else None


def named_values(table: Table, columns: Iterable[int]) -> int | None:
    """Return the best of these columns that is named like the values of a long table."""
    keys = {name_key(table.names[column]): column for column in columns}
    return next((keys[name] for name in _VALUES.split() if name in keys), None)


def _is_part_of_id(table: Table, column: int) -> bool:
    name = table.names[column]
    is_named = name_key(name).endswith(_NUMBERS_IN_IDS) or id_rank(name) is not None
    return is_named and not _has_fractions(table, column)


def _replicates_side_by_side(table: Table, columns: list[int]) -> list[int]:
    """Return the columns that are named like replicates. Without any, the user has to choose."""
    replicates = [column for column in columns if NAMED_REPLICATE.search(table.names[column])]
    if replicates:
        return replicates
    names = [table.names[column] for column in columns]
    cause = f"each row is one measurement, and its value may be in any of {listing(names)}. "
    advice = option("values", names[0]) + ", or several as conditions."
    raise UnclearDesign(table, cause + "Choose one, as in " + advice)


def _from_rows(table: Table, described: list[int], series: list[int]) -> tuple[Table, SampleSheet]:
    """Reshape a table that has a row for each sample."""
    table.note("each row was read as a sample, and each column of numbers as a series.")
    for column in described:
        cells = table.peek_first(100, column)
        is_measured = len(set(filter(_WITH_UNIT.fullmatch, cells))) > len(cells) / 3
        is_text = not table.is_numeric(column) and not holds_times(table, column)
        if is_measured and is_text and not role_of(table.names[column]):
            message = f"{quoted(table.names[column])} has text beside its numbers, and was not "
            table.note(message + "read. If it is a series, remove that text.", warn=True)
    X = np.array(read_numbers(table, series))
    sheet = _sheet(table, described, np.arange(len(table.rows)))
    has_repeats = len(set(zip(*sheet.cells, strict=True))) < len(table.rows)
    if has_repeats and named_values(table, series) is not None:
        # This may be a long table that lacks its ids, whose series would pass for replicates.
        advice = "If they are of different series, give a column of ids, and name it with "
        advice += option("id_column") + "."
        if len(series) == 1 and (sheet.varying("replicate") or sheet.varying("sample")):
            cause = "several rows are of one sample, and no column says what each measures. "
            raise UnclearDesign(table, cause + advice)
        table.note("rows with the same time were read as replicates. " + advice, warn=True)
    return wide_table(table, "id", [table.names[i] for i in series], _sample_names(sheet), X), sheet


def _from_long(
    table: Table, described: list[int], values: list[int], ids: list[int], texts: list[int]
) -> tuple[Table, SampleSheet]:
    """Reshape a table that has a row for each measurement."""
    numbers = read_numbers(table, values)
    lead = ids[:1] or _best_first(table, texts)[:1]
    described = _without_properties_of_series(table, described, lead)
    if not described:
        raise UnclearDesign(table, "no column says which sample a row is from. Call one 'sample'.")
    samples = _number_rows(table, described)
    ids = ids or _choose_ids(table, lead, texts, samples)
    series = _number_rows(table, ids)
    # The values are in the columns 0, 1 and so on.
    cells = pd.DataFrame(dict(enumerate(numbers))).assign(series=series, sample=samples)
    if cells.duplicated(["series", "sample"]).any():
        cells = _without_clashes(table, cells, described, ids)

    n_series = series.max() + 1
    n_samples = cells["sample"].max() + 1
    if n_series * n_samples > max(_FEW_CELLS, _MOST_CELLS_A_ROW * len(cells)):
        message = "nearly every row has its own id and its own time or sample. Name the column of "
        raise fault(table.source, message + "ids with " + option("id_column") + ".")
    X = np.full((n_series, len(values) * n_samples), np.nan)
    for i in range(len(values)):
        X[cells["series"], i * n_samples + cells["sample"]] = cells[i]

    first_row_of_sample = cells.index[_first_of_each(cells["sample"])].to_numpy()
    sheet = _sheet(table, described, np.tile(first_row_of_sample, len(values)))
    names = [table.names[column] for column in values for _ in range(n_samples)]
    if len(values) > 1:
        are_replicates = all(map(NAMED_REPLICATE.search, names))
        sheet.headings.append("replicate" if are_replicates else "condition")
        sheet.cells.append(names)
    id_names = [table.names[column] for column in ids]
    table.note(
        f"each row was read as one measurement, of {listing(dict.fromkeys(names))}, with ids from "
        f"{listing(id_names)}. Choose other columns with "
        + option("values")
        + " and "
        + option("id_column")
        + "."
    )
    labels = np.array(joined(table, ids), object)[_first_of_each(series)]
    wide = wide_table(table, "_".join(id_names), labels.tolist(), _sample_names(sheet), X)
    wide.above = [["", *names]]
    return wide, sheet


def _without_properties_of_series(table: Table, described: list[int], lead: list[int]) -> list[int]:
    """Leave out a condition, such as a lipid's class, of which each series has just one."""
    last_series = _number_rows(table, lead).max()
    columns = []
    for column in described:
        is_condition = role_of(table.names[column]) == "condition"
        if not is_condition or _number_rows(table, [*lead, column]).max() > last_series:
            columns.append(column)
    return columns


def _number_rows(table: Table, columns: Sequence[int]) -> Indices:
    """Number the distinct rows of these columns from 0, in order of appearance."""
    codes = np.zeros(len(table.rows), np.int64)
    for column in columns:
        own = _plain_text(table, column).combine_chunks().dictionary_encode()
        codes, _ = pd.factorize(codes * len(own.dictionary) + own.indices.to_numpy())
    return codes


def _plain_text(table: Table, column: int) -> Cells:
    """Return a column in which cells that look alike are equal, despite accents and spaces."""
    text = table.text(column)
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    return pc.replace_substring_regex(text, r"\p{Zs}", " ")


def _first_of_each(codes: Indices) -> Indices:
    return np.unique(codes, return_index=True)[1]


def _best_first(table: Table, columns: list[int]) -> list[int]:
    """Sort columns by the kind of id that they are named like, then by their distinct values."""

    def order(column: int) -> tuple[Any, ...]:
        name = table.names[column]
        rank = id_rank(name)
        n_distinct = len(table.strings(column).unique())
        return rank is None, rank or 0, -n_distinct, name

    return sorted(columns, key=order)


def _choose_ids(table: Table, lead: list[int], texts: list[int], samples: Indices) -> list[int]:
    """Add columns to the best one until no series has two values for one sample."""
    ids = list(lead)
    series = _number_rows(table, lead)
    n_rows = len(series)
    own = {column: _number_rows(table, [column]) for column in _best_first(table, texts)}

    def n_cells(series: Indices) -> int:
        """Count the cells of the wide table that would have a value."""
        return len(pd.unique(series * (samples.max() + 1) + samples))

    while n_cells(series) < n_rows:
        tries = {}  # the series that there would be with one more column
        for column, codes in own.items():
            if column not in ids:
                tries[column], _ = pd.factorize(series * (codes.max() + 1) + codes)
        cell_growth = {i: n_cells(tried) / n_cells(series) for i, tried in tries.items()}
        series_growth = {i: (tried.max() + 1) / (series.max() + 1) for i, tried in tries.items()}
        # A part of the id adds cells about as fast as series. A flag or a scan's number mostly
        # cuts whole series into pieces.
        useful = [
            i
            for i in tries
            if cell_growth[i] > 1 and series_growth[i] - 1 < 4 * (cell_growth[i] - 1)
        ]
        if not useful:
            # In a sparse table, accept a column that ends every clash and names each series alone.
            useful = [
                i
                for i, tried in tries.items()
                if n_cells(tried) == n_rows and own[i].max() == tried.max() and series_growth[i] < 2
            ]
        if not useful:
            break
        best = max(useful, key=cell_growth.__getitem__)
        ids.append(best)
        series = tries[best]
    return ids


def _without_clashes(table: Table, cells: Any, described: list[int], ids: list[int]) -> Any:
    """Return one value for each series and sample, where the table has several."""
    roles = {role_of(table.names[column]) for column in described}
    distinct = cells.drop_duplicates()
    clashes = distinct.duplicated(["series", "sample"])
    if not clashes.any():
        return distinct  # as a protein's quantity is repeated for each of its peptides
    if roles & {"replicate", "sample"}:
        row = int(distinct.index[clashes.argmax()])
        name = quoted(joined(table, ids)[row])
        message = f"{name} has a second value for one sample. Name the columns that tell the "
        message += "rows apart with " + option("id_column") + ", or sum such rows first."
        raise fault(table.row_place(table.rows[row]), message)
    table.note("rows with the same id and time were read as replicates, in order.", warn=True)
    replicate = cells.groupby(["series", "sample"]).cumcount()
    samples, _ = pd.factorize(cells["sample"] * len(cells) + replicate)
    return cells.assign(sample=samples)


def _sheet(table: Table, columns: list[int], rows: Indices) -> SampleSheet:
    cells = [_plain_text(table, column).take(rows).to_pylist() for column in columns]
    return SampleSheet(table.source, [table.names[column] for column in columns], cells)


def _sample_names(sheet: SampleSheet) -> list[str]:
    """Name each sample as the table does, or else by all that describes it."""
    unknown = [i for i, heading in enumerate(sheet.headings) if role_of(heading) is None]
    unique = [
        sheet.cells[column]
        for column in with_role(sheet.headings, "sample") + unknown
        if len(set(sheet.cells[column])) == len(sheet.cells[column])
    ]
    if unique:
        return min(unique, key=lambda names: sum(map(len, names)))  # a run's name, not its path
    return [" ".join(filter(None, row)) for row in zip(*sheet.cells, strict=True)]


def wide_table(table: Table, id_name: str, ids: list[str], names: list[str], X: Floats) -> Table:
    """Return a table from the same source, with these ids and then the columns of X."""
    columns = [pa.array(ids, pa.string()), *map(pa.array, X.T)]
    cells = {i: pa.chunked_array([column]) for i, column in enumerate(columns)}
    return replace(
        table,
        names=[id_name, *names],
        headings=[],
        above=[],
        cells=cells,
        rows=1 + np.arange(len(ids)),
    )
