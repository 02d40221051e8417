"""Read CSV and its relatives: Arrow parses regular blocks, and the csv module the others."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skda._core.typing import Cells, Indices
from skda.io._files import loaded_size, refuse_expansion
from skda.io._libraries import arrow_csv, pa, pc
from skda.io._report import fault
from skda.io._tables._blocks import MAX_LINE, read_blocks, split_lines
from skda.io._tables._header import (
    N_HEAD_ROWS,
    Header,
    Row,
    Score,
    find_header,
    has_row_names,
    is_blank,
    score_rows,
)
from skda.io._tables._sections import find_sections, read_section
from skda.io._tables._table import Request, Table, gather

_OPEN_QUOTE = "a quote opens here and never closes. Close it, or remove it."


def read_delimited(path: Path, stream: io.BufferedReader, request: Request) -> Table:
    """Return the table in a text file. An empty file gives a table with no columns."""
    table = Table(str(path), request)
    head, blocks = _read_head(table, stream)
    if not head:
        return table
    if sections := find_sections(head):
        marks, separator = sections
        return read_section(table, marks, separator, blocks)
    columns, n_header_lines = _set_header(table, head)
    n_header_bytes = sum(map(len, head[:n_header_lines]))
    body = filter(None, chain([next(blocks)[n_header_bytes:]], blocks))
    parts = []
    n_rows = 0
    for line_numbers, cells in _parse_blocks(body, n_header_lines, columns, table):
        parts.append(table.own_part(line_numbers, columns, cells))
        n_rows += len(line_numbers)
        refuse_expansion(path, loaded_size(n_rows, len(columns)))
    table.set_cells(columns, parts)
    return table


def read_delimited_header(path: Path, stream: io.BufferedReader, request: Request) -> Table | None:
    """Return a text file's table without its rows, or None if it is empty or in sections."""
    table = Table(str(path), request)
    head, _ = _read_head(table, stream)
    if not head or find_sections(head):
        return None
    _set_header(table, head)
    return table


def _read_head(table: Table, stream: io.BufferedReader) -> tuple[list[bytes], Iterator[bytes]]:
    """Return the file's first lines, or none if it is blank, and all its blocks."""
    # MaxQuant's lists of ids outgrow the module's default.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
    blocks = read_blocks(table.source, stream, table.request.encoding)
    start = next(blocks, b"") + next(blocks, b"")
    head = start.splitlines(keepends=True)[:N_HEAD_ROWS]
    if is_blank(split_lines(b"".join(head))):
        if not is_blank(split_lines(start)):
            raise fault(table.source, f"there is no header in the first {N_HEAD_ROWS} lines.")
        head = []
    return head, chain([start], blocks)


def _set_header(table: Table, head: list[bytes]) -> tuple[list[int], int]:
    """Return the columns to load, and the number of lines before the body."""
    lines = split_lines(b"".join(head))
    table.separator = _separator(lines, table.request.score)
    header, n_header_lines = _read_header(table, lines, table.separator)
    return table.set_header(header), n_header_lines


def _read_header(table: Table, lines: list[str], separator: str) -> tuple[Header, int]:
    """Return the header among the first lines, and the number of lines before the body."""
    request = table.request
    last_lines, rows = zip(*_split(lines, separator), strict=True)
    n_lines_before = (0, *last_lines)  # for each row, since a quoted cell may span lines
    header = find_header(list(rows), request.score, request.positions, request.most_subheaders)
    if any(_hides_rows(name, separator, len(header.names) + 1) for name in header.names):
        raise fault(table.row_place(n_lines_before[header.first] + 1), _OPEN_QUOTE)
    if has_row_names(header.names, rows[header.last + 1 :], request.score, separator):
        above = [["", *row] if len(row) == len(header.names) else row for row in header.above]
        header = header._replace(names=["", *header.names], above=above)
        table.note("the first column has no name above it, and was read as R's row names.")
    return header, n_lines_before[header.last + 1]


def _split(lines: Iterable[str], separator: Any) -> Iterator[tuple[int, Row]]:
    """Yield each row with the number of the line that it ends on."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _separator(lines: list[str], score: Score) -> str:
    """Of the separators that split most lines alike, return the one that reveals known names."""
    text_without_quoted_cells = re.sub('"[^"]*"', "x", "".join(lines))
    unquoted = re.split("[\r\n]", text_without_quoted_cells)
    without_tabs = [line for line in unquoted if "\t" not in line.strip()]
    # A separator's support is the number of lines that it splits into equally many cells. Tabs
    # are hardly ever inside cells, so every line with one counts, even where the rows are ragged.
    support = {"\t": len(unquoted) - len(without_tabs)}
    for mark in ";,":
        widths = Counter(line.count(mark) for line in without_tabs if mark in line)
        support[mark] = max(widths.values(), default=0)

    def n_known_names(mark: str) -> int:
        rows = [row for _, row in _split(lines, mark)]
        return max(score_rows(rows, score))

    likely = [mark for mark in support if support[mark] >= max(support.values()) / 2]
    best = max(likely, key=lambda mark: (n_known_names(mark), support[mark]))

    # Spaces are in most text, so they separate only where nothing else does.
    widths = Counter(len(line.split()) for line in without_tabs if len(line.split()) > 1)
    space_support = max(widths.values(), default=0)
    if space_support > 2 * support[best]:
        return " "
    if space_support >= support[best] and not n_known_names(best) and n_known_names(" "):
        return " "
    return best


def _parse_blocks(
    blocks: Iterator[bytes], n_lines: int, columns: list[int], table: Table
) -> Iterator[tuple[Indices, list[Cells]]]:
    """Yield the line numbers and cells of each block. `n_lines` come before the first."""
    for block in blocks:
        cells = _parse_regular(block, columns, table)
        if cells is None:
            rows = list(_parse_irregular(split_lines(block), blocks, n_lines, table))
            yield gather(rows, columns, table)
            n_lines = rows[-1][0]
        else:
            yield n_lines + 1 + np.arange(len(cells[0])), cells
            n_lines += len(cells[0])


def _count(block: bytes, character: str) -> int:
    """Count a character several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _parse_regular(block: bytes, columns: list[int], table: Table) -> list[Cells] | None:
    """Return the chosen columns if every line of the block is one full row, or else None."""
    if b'"' in block:
        has_space_before_quote = f'{table.separator} "'.encode() in block
        has_open_quote = _count(block, '"') % 2 == 1
        if has_space_before_quote or has_open_quote:
            return None
    names = [str(column) for column in range(len(table.names))]
    chosen = [names[column] for column in columns]
    # Arrow gets a copy of its own, so that none of its threads needs Python to release it.
    buffer = pa.allocate_buffer(len(block))
    memoryview(buffer).cast("B")[:] = block
    try:
        cells = arrow_csv.read_csv(
            buffer,
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=table.separator),
            arrow_csv.ConvertOptions(
                include_columns=chosen, column_types=dict.fromkeys(chosen, pa.binary())
            ),
        ).columns
    except pa.ArrowInvalid:
        return None
    n_lines = _count(block, "\n") or _count(block, "\r")
    if block[-1] not in b"\r\n":
        n_lines += 1
    if len(cells[0]) != n_lines or _may_have_blank_row(cells):
        return None
    return [column.combine_chunks() for column in cells]


def _may_have_blank_row(cells: list[Cells]) -> bool:
    """Say whether some row has at most one character in each cell."""
    is_short = True
    for column in cells:
        is_short = pc.and_(is_short, pc.less_equal(pc.binary_length(column), 1))
        if not pc.any(is_short).as_py():
            return False
    return True


def _parse_irregular(
    lines: list[str], blocks: Iterator[bytes], n_before: int, table: Table
) -> Iterator[tuple[int, Row]]:
    """Yield numbered rows, going on into the next block if the lines end inside quotes."""
    width = len(table.names)
    end = 0  # the last line of the previous row
    short_lines = []
    try:
        for line, row in _split(_lines_then_more(lines, blocks), table.separator):
            spans_lines = line > end + 1
            if spans_lines and any(_hides_rows(cell, table.separator, width) for cell in row):
                message = (
                    "a quoted cell spans several lines. If its quotes are stray, they hide the "
                    "rows between them: remove them."
                )
                table.request.report.note(table.row_place(n_before + end + 1), message, warn=True)
            if not is_blank(row[width:]):
                raise fault(table.row_place(n_before + end + 1), _explain_extra_cells(row, table))
            if any(table.names[len(row) :]) and not is_blank(row[1:]):
                short_lines.append(n_before + line)
            yield n_before + line, row
            end = line
            if end == len(lines):
                break
    except (csv.Error, EOFError) as error:
        place = table.row_place(n_before + end + 1)
        raise fault(place, _OPEN_QUOTE) from error
    if short_lines:
        table.note(
            f"{len(short_lines)} line(s), from line {short_lines[0]}, have fewer cells than the "
            "header. "
            "Their last values were read as missing.",
            warn=True,
        )


def _lines_then_more(lines: list[str], blocks: Iterator[bytes]) -> Iterator[str]:
    """Yield the lines. Only an open quote asks for more, which are added to the list."""
    yield from lines
    for block in blocks:
        more = split_lines(block)
        lines += more
        yield from more
    raise EOFError


def _hides_rows(cell: str, separator: Any, width: int) -> bool:
    """Say whether a cell looks like whole rows of data, which a stray quote has swallowed."""
    has_lines = "\n" in cell or "\r" in cell
    return has_lines and cell.count(separator) >= width - 1 and re.search(r"\d", cell) is not None


def _explain_extra_cells(row: Row, table: Table) -> str:
    message = f"there are {len(row)} cells, but the header has {len(table.names)}."
    if any(character in cell for cell in row for character in '"\r\n'):
        return f"{message} The line has a stray quote: remove it."
    if table.separator == "," and any(
        re.fullmatch(r"-?\d+,\d+", f"{whole},{fraction}") for whole, fraction in pairwise(row)
    ):
        return f"{message} If a number has a decimal comma, put quotes round it."
    mark = {"\t": "a tab", " ": "a space"}.get(table.separator or "", repr(table.separator))
    return f"{message} Name the other columns, or put quotes round a cell that holds {mark}."
