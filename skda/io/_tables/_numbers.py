"""Read columns as numbers, under the one decimal mark that fits them all."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from skda._core.messages import option
from skda._core.typing import Cells, Floats
from skda.io._libraries import pa, pc
from skda.io._report import fault, quoted
from skda.io._tables._table import Table
from skda.io._text import MISSING, is_number

# Spaces of several widths, and the Swiss apostrophe, which group thousands under either mark.
_GROUPING = " '\xa0\u2009\u202f"
_MINUS_SIGN = "\u2212"  # as typeset tables have it


def read_numbers(table: Table, columns: Sequence[int]) -> list[Floats]:
    """Return the columns as float64, with NaN where a value is missing."""
    cells = {column: table.cells[column] for column in columns}
    if table.request.decimal != ",":
        with suppress(pa.ArrowInvalid):
            return [_with_points(table, column) for column in columns]
    texts = {column: _present(table, column) for column in cells if not _is_typed(cells[column])}
    texts = {column: pc.replace_substring(text, _MINUS_SIGN, "-") for column, text in texts.items()}
    mark = _decimal_mark(table, texts)
    table.decimal = mark
    plain = {column: _plain(text, mark) for column, text in texts.items()}
    return [_floats(table, plain.get(column, cells[column])) for column in columns]


def _is_typed(cells: Cells) -> bool:
    return pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)


def _with_points(table: Table, column: int) -> Floats:
    """Read a column that has only decimal points, without trimming it if it is clean."""
    cells = table.cells[column]
    if cells.type == pa.binary():
        with suppress(pa.ArrowInvalid):
            is_missing = pc.is_in(cells, pa.array([b"", b"NA"]))
            if pc.any(is_missing).as_py():
                cells = pc.if_else(is_missing, None, cells)
            return _floats(table, cells)
    return _floats(table, cells if _is_typed(cells) else _present(table, column))


def _present(table: Table, column: int) -> Cells:
    """Return a column's strings, null where they stand for a missing value."""
    strings = pc.utf8_lower(table.strings(column))
    return pc.if_else(pc.is_in(strings, pa.array(MISSING)), None, strings)


def _floats(table: Table, cells: Cells) -> Floats:
    """Convert cells to numbers, or raise Arrow's error on all the ranks that share the table."""
    failure = ""
    try:
        cells = cells.cast(pa.float64(), safe=False)
    except pa.ArrowInvalid as error:
        failure = str(error)
    if failure := max(table.ranks.gather(failure)):
        raise pa.ArrowInvalid(failure)
    return np.array(cells.to_numpy(), np.float64)


def _plain(text: Cells, mark: str) -> Cells:
    """Remove thousands separators, and write the decimal mark as a point."""
    separators = _GROUPING + ("," if mark == "." else ".")
    ungrouped = pc.replace_substring_regex(text, f"[{separators}]", "")
    return pc.replace_substring(ungrouped, ",", ".")


def _number_pattern(mark: str, *, is_text_file: bool) -> str:
    """Return a regular expression for a number in lower case, under a decimal mark."""
    separators = _GROUPING
    if mark == ".":
        separators += ","
    elif is_text_file:  # a workbook's true numbers have a point, which therefore never groups there
        separators += "."
    grouped = rf"[1-9]\d{{0,2}}([{separators}]\d{{3}})+"
    whole = rf"(\d+|{grouped})"
    decimal = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)"
    exponent = r"(e[-+]?\d+)?"
    return rf"^[-+]?({decimal}{exponent}|inf|infinity|nan)$"


def _misfits(table: Table, texts: dict[int, Cells], mark: str) -> list[tuple[int, int]]:
    """Return the row's number and the column of each column's first misfit under `mark`."""
    pattern = _number_pattern(mark, is_text_file=bool(table.separator))
    misfits = []
    for column, text in texts.items():
        fits = pc.match_substring_regex(text, pattern).fill_null(True)
        number = table.first_row(~fits.to_numpy())
        if number is not None:
            misfits.append((number, column))
    return sorted(misfits)


def _decimal_mark(table: Table, texts: dict[int, Cells]) -> str:
    marks = [table.request.decimal] if table.request.decimal else [".", ","]
    misfits = {mark: _misfits(table, texts, mark) for mark in marks}
    fitting = [mark for mark in marks if not misfits[mark]]
    if not fitting:
        # The mark that fits more columns, or fits for longer, is the one that the file means.
        fewest_misfits = max(misfits.values(), key=lambda cells: (-len(cells), cells[0]))
        number, column = fewest_misfits[0]
        cell = table.text_in_row(number, table.strings(column))
        message = _explain_misfit(table, cell, table.names[column])
        raise fault(table.cell_place(number, column), message)
    if len(fitting) == 2:
        return _settle_mark(table, texts)
    if fitting == [","] and not table.request.decimal:
        table.note("numbers were read with a decimal comma.")
    return fitting[0]


def _explain_misfit(table: Table, cell: str, name: str) -> str:
    """Say why a cell is not a number."""
    if cell == name:
        return "the header is repeated here. Give each table as a file of its own."
    if table.separator and ('"' in cell or "\n" in cell or "\r" in cell):
        return f"a stray quote is in or before {quoted(cell)}. Remove it."
    if not is_number(cell):
        return f"{quoted(cell)} is not a number. Correct it, or leave the cell empty."
    if table.request.decimal:
        given = option("decimal", table.request.decimal)
        return f"{quoted(cell)} is not a number under " + given + "."
    return (
        f"{quoted(cell)} is not a number with the decimal mark of the others. Correct it in the "
        "file, since " + option("decimal") + " sets one mark for the whole table."
    )


def _settle_mark(table: Table, texts: dict[int, Cells]) -> str:
    """Choose where both marks fit, as they do when every comma has three digits after it."""
    for column, text in texts.items():
        number = table.first_row(pc.match_substring(text, ",").fill_null(False).to_numpy())
        if number is None:
            continue
        has_points = any(pc.any(pc.match_substring(other, ".")).as_py() for other in texts.values())
        if table.separator == ";" and not table.anywhere(has_points):
            advice = "If it marks thousands, give the decimal mark with " + option("decimal") + "."
            table.note("a comma in a number was read as its decimal mark. " + advice)
            return ","
        cell = table.text_in_row(number, text)
        raise fault(
            table.cell_place(number, column),
            f"the comma in {quoted(cell)} may mark decimals or thousands. "
            "Give the decimal mark with " + option("decimal") + ".",
        )
    return "."
