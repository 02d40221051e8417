"""Read CSV and its relatives: Arrow parses regular blocks, and the csv module the others."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from skda.io._header import N_HEAD_ROWS, Header, Row, Score, find_header, is_blank, score_rows
from skda.io._libraries import arrow_csv, pa, pc
from skda.io._report import fault
from skda.io._table import Request, Table, gather
from skda.io._text import is_number

_BLOCK = 2**22
_MAX_CELL = 2**24  # MaxQuant's lists of ids outgrow the csv module's default
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_delimited(path: Path, binary: io.BufferedReader, request: Request) -> Table:
    """Return the table in a text file. An empty file gives a table with no columns."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
    encoding = _encoding(binary.peek(64)[:64], request.encoding)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        with io.TextIOWrapper(binary, encoding, errors) as stream:
            return _read(stream, Table(str(path), request))
    except UnicodeError as error:
        message = f"the text is damaged or not {encoding}; encoding= sets another ({error})."
        raise fault(path, message) from error
    except csv.Error as error:
        raise fault(path, f"not a readable table ({error}).") from error


def _encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is None and 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return given or "utf-8"


def _read(stream: io.TextIOWrapper, table: Table) -> Table:
    lines = list(islice(stream, N_HEAD_ROWS))
    if is_blank(lines):
        if is_blank([stream.read(_BLOCK)]):
            return table
        raise fault(table.source, f"there is no header in the first {N_HEAD_ROWS} lines.")
    table.separator = _separator(lines, table.request.score)
    ends, head = zip(*_split(lines, table.separator), strict=True)
    header = find_header(list(head), table.request.score)
    if table.separator != "," and _has_row_names(header, head[header.last + 1 :]):
        header = header._replace(names=["", *header.names])
    columns = table.set_header(header)

    parts = []
    n_lines = ends[header.last]
    block = "".join(lines[n_lines:]) + stream.read(_BLOCK) + stream.readline()
    while block:
        cells = _parse_regular(block, columns, table)
        if cells is None:
            rows = list(_parse_irregular(block, stream, n_lines, table))
            parts.append(gather(rows, columns, table))
            n_lines = rows[-1][0]
        else:
            parts.append((n_lines + 1 + np.arange(len(cells[0])), cells))
            n_lines += len(cells[0])
        block = stream.read(_BLOCK) + stream.readline()
    table.set_cells(columns, parts)
    return table


def _split(lines: Iterable[str], separator: Any) -> Iterator[tuple[int, Row]]:
    """Yield each row with the number of the line that it ends on."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _separator(lines: list[str], score: Score) -> str:
    """Of the separators that split most lines alike, return the one that reveals known names."""
    unquoted = re.sub('"[^"]*"', "x", "".join(lines)).split("\n")
    # Tabs are hardly ever inside cells, so they count even where the rows are ragged.
    others = [line for line in unquoted if "\t" not in line.strip()]
    counts = {"\t": len(unquoted) - len(others)}
    for mark in ";,":
        widths = Counter(line.count(mark) for line in others if mark in line)
        counts[mark] = max(widths.values(), default=0)

    def fit(mark: str) -> tuple[int, int]:
        return max(score_rows([row for _, row in _split(lines, mark)], score)), counts[mark]

    return max((mark for mark in counts if 2 * counts[mark] >= max(counts.values())), key=fit)


def _has_row_names(header: Header, body: Iterable[Row]) -> bool:
    """Recognise R's `write.table`, whose header has no cell above the row names."""
    rows = [row for row in body if not is_blank(row)]
    return (
        all(len(row) == len(header.names) + 1 for row in rows)
        and any(not is_blank(row[-1:]) for row in rows)
        and all(row[0].isdigit() or not is_number(row[0]) for row in rows)
    )


def _parse_regular(block: str, columns: list[int], table: Table) -> list[Any] | None:
    """Return the chosen columns if every line of the block is one full row, or else None."""
    if '"' in block and (f'{table.separator} "' in block or block.count('"') % 2):
        return None
    names = [str(column) for column in range(len(table.names))]
    chosen = [names[column] for column in columns]
    # Arrow gets a copy of its own, so that none of its threads needs Python to release it.
    buffer = pa.BufferOutputStream()
    buffer.write(block.encode(errors="surrogateescape"))
    try:
        parsed = arrow_csv.read_csv(
            buffer.getvalue(),
            arrow_csv.ReadOptions(column_names=names, block_size=2**19),
            arrow_csv.ParseOptions(delimiter=table.separator),
            arrow_csv.ConvertOptions(
                include_columns=chosen, column_types=dict.fromkeys(chosen, pa.binary())
            ),
        )
    except pa.ArrowInvalid:
        return None
    cells = [column.combine_chunks() for column in parsed.columns]
    longest = pc.max_element_wise(*map(pc.binary_length, cells))
    one_row_a_line = parsed.num_rows == block.count("\n") + (not block.endswith("\n"))
    # A row with at most a character in each cell may be a blank one.
    return cells if one_row_a_line and pc.min(longest).as_py() > 1 else None


def _parse_irregular(
    block: str, stream: Iterable[str], n_before: int, table: Table
) -> Iterator[tuple[int, Row]]:
    """Yield the block's numbered rows, reading on in `stream` if it ends inside quotes."""
    lines = io.StringIO(block).readlines()
    width, end = len(table.names), 0
    short = []
    try:
        for line, row in _split(_with_end_mark(chain(lines, stream)), table.separator):
            place = table.row_place(n_before + end + 1)
            if line > end + 1:
                _check_quoted_lines(row, place, table)
            if not is_blank(row[width:]):
                raise fault(place, _too_long(row, table))
            if len(row) < width and any(table.names[len(row) :]) and not is_blank(row[1:]):
                short.append(n_before + line)
            yield n_before + line, row
            end = line
            if end >= len(lines):
                break
    except (csv.Error, EOFError) as error:
        place = table.row_place(n_before + end + 1)
        raise fault(place, "a quote opens here and never closes.") from error
    if short:
        table.note(
            f"{len(short)} line(s), from line {short[0]}, have fewer cells than the header. "
            "Their last values were read as missing.",
            warn=True,
        )


def _with_end_mark(lines: Iterable[str]) -> Iterator[str]:
    """Raise if asked for a line past the last, which happens only inside an open quote."""
    yield from lines
    raise EOFError


def _check_quoted_lines(row: Row, place: str, table: Table) -> None:
    """Warn of a cell that looks like whole rows caught between two stray quotes."""
    n_separators = len(table.names) - 1
    if any("\n" in cell and cell.count(table.separator or "") >= n_separators for cell in row):
        message = "a quoted cell spans several lines, and may hide rows between stray quotes."
        table.request.report.note(place, message, warn=True)


def _too_long(row: Row, table: Table) -> str:
    advice = " A decimal comma needs quotes, or semicolons between cells." * (
        table.separator == ","
    )
    return f"there are {len(row)} cells, but the header has {len(table.names)}.{advice}"
