"""A table's cells, and their reading as text or as numbers."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda._core.typing import Array, Cells, Flags, Indices
from skda.io._libraries import pa, pc
from skda.io._report import Report, fault, listing, quoted
from skda.io._tables._header import Header, Row, Score, is_blank, padded
from skda.io._text import PADDING, TOTALS, clean, decode_western, is_missing, is_number, name_key

# The start of a comment, or the fence of a table that was pasted from Markdown.
_COMMENT = re.compile("#( |#|$)|```")
_ROWS_AT_ONCE = 2**18  # that the ranks tell each other of, at a byte each
_NOT_UTF8 = (
    "the text is not UTF-8. Give its code page with " + option("encoding") + ", "
    "such as cp1250, cp1251, cp1252, cp932, cp949 or gbk."
)


class Request(NamedTuple):
    """What a reader asks of the table reader."""

    score: Score
    choose: Callable[[Row], Iterable[int]]  # the columns to load, given their names
    report: Report
    sheets: Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    positions: Sequence[int] = ()  # columns of numbers, if the table may have no header
    most_subheaders: int = 4  # rows under the names: units, or time, group, replicate and batch
    # If several ranks share a table's rows, each marks its own in the cells of every block.
    ranks: Backend = Backend()
    own_rows: Callable[[Mapping[int, Cells]], Flags] | None = None


def all_columns(names: Row) -> range:
    """Choose every column, for `Request.choose`."""
    return range(len(names))


@dataclass
class Table:
    """Column names, and the cells of the chosen columns as Arrow arrays.

    Cells from text are bytes until asked for, so a stray byte matters only where it is used.

    If ranks share the rows, all must make the same calls. Whatever depends on all the rows then
    goes through `count`, `anywhere` and `first_row`, so that all ranks take the same branches, and
    make the same notes and errors.
    """

    source: str
    request: Request
    sheet: str | None = None
    separator: str | None = None
    decimal: str = "."  # the mark that its numbers were found to have
    names: Row = field(default_factory=list)
    headings: Row = field(default_factory=list)  # the names without units, if a row gave any
    above: list[Row] = field(default_factory=list)  # the rows over the names, as wide as they are
    cells: dict[int, Any] = field(default_factory=dict)
    rows: Array = field(default_factory=lambda: np.empty(0, np.int64))  # as the file numbers them

    def set_header(self, header: Header) -> list[int]:
        """Take the column names, and return the columns to load."""
        place = self.row_place(header.first + 1)
        self.names = [clean(self._decode(name, place)) for name in header.names]
        self.headings = [clean(self._decode(name, place)) for name in header.headings]
        width = len(self.names)
        for row in header.above:
            cells = [clean(decode_western(cell) or cell) for cell in row[:width]]
            self.above.append(padded(cells, width))
        if header.n_merged:
            self.note(
                f"row {header.last + 1} was read as units or labels of the columns.", warn=True
            )
        # The first column is where a totals row has its label.
        return sorted({0, *self.request.choose(self.names)})

    def own_part(
        self, rows: Indices, columns: list[int], cells: list[Cells]
    ) -> tuple[Indices, list[Cells]]:
        """Return the row numbers and cells that this rank keeps of a block."""
        if self.request.own_rows is None:
            return rows, cells
        is_own = self.request.own_rows(dict(zip(columns, cells, strict=True)))
        return rows[is_own], [column.filter(is_own) for column in cells]

    def set_cells(self, columns: list[int], parts: list[tuple[Indices, list[Cells]]]) -> None:
        """Join blocks of row numbers and cells."""
        self.rows = np.concatenate([self.rows, *(rows for rows, _ in parts)])
        for i, column in enumerate(columns):
            self.cells[column] = pa.chunked_array([cells[i] for _, cells in parts], pa.binary())
        if self.n_rows > 1:
            is_last = self.rows == self.ranks.max(self.rows.max(initial=0))
            last_row = (self.peek(-1, column) for column in columns) if is_last.any() else ()
            label = next(filter(None, last_row), "")
            is_total = label.lower().removesuffix(":") in TOTALS
            self.drop(is_last & is_total, "a row of totals", warn=True)

    @property
    def ranks(self) -> Backend:
        """The ranks that share the rows."""
        return self.request.ranks

    @property
    def n_rows(self) -> int:
        """The number of rows on all ranks."""
        return int(self.ranks.sum(len(self.rows)))

    def count(self, mask: Flags) -> int:
        """Count the marked rows on all ranks."""
        return int(self.ranks.sum(np.count_nonzero(mask)))

    def anywhere(self, is_so: Any) -> bool:
        """Say whether something is so on any rank."""
        return any(self.ranks.gather(bool(is_so)))

    def first_row(self, mask: Flags) -> int | None:
        """Return the file's number for the first marked row on any rank."""
        own = [int(self.rows[mask.argmax()])] if mask.any() else []
        return min(chain.from_iterable(self.ranks.gather(own)), default=None)

    def text_in_row(self, number: int, strings: Cells) -> str:
        """Return a column's text in the row that the file numbers so, whichever rank has it."""
        own = strings.filter(self.rows == number).to_pylist()
        return next(chain.from_iterable(self.ranks.gather(own)))

    def places_among_all(self) -> Indices | None:
        """Return each row's place among those of all ranks, or None if they are not shared."""
        if self.ranks.size == 1:
            return None
        places = np.empty(len(self.rows), np.int64)
        n_before = 0
        for start in range(0, self.ranks.max(self.rows.max(initial=0)) + 1, _ROWS_AT_ONCE):
            own = slice(*np.searchsorted(self.rows, [start, start + _ROWS_AT_ONCE]))
            is_held = np.zeros(_ROWS_AT_ONCE, np.uint8)
            is_held[self.rows[own] - start] = 1
            held = np.flatnonzero(self.ranks.sum(is_held))
            places[own] = n_before + np.searchsorted(held, self.rows[own] - start)
            n_before += len(held)
        return places

    def with_settled_decimal(self) -> "Table":
        """Return this table, with further numbers held to the decimal mark that was found."""
        return replace(self, request=self.request._replace(decimal=self.decimal))

    def note(self, message: str, *, warn: bool = False) -> None:
        """Record an assumption about this table."""
        self.request.report.note(self.source, message, warn=warn)

    def row_place(self, number: int) -> str:
        """Name a row for a message."""
        return f"{self.source}, {'line' if self.separator else 'row'} {number}"

    def place(self, row: int, column: int) -> str:
        """Name a cell for a message."""
        return self.cell_place(self.rows[row], column)

    def cell_place(self, number: int, column: int) -> str:
        """Name a cell for a message, by the file's number for its row."""
        return f"{self.row_place(number)}, column {quoted(self.names[column])}"

    def refuse(self, column: int, mask: Flags, message: str) -> None:
        """Raise an error at the first marked row, if there is one."""
        number = self.first_row(mask)
        if number is not None:
            raise fault(self.cell_place(number, column), message)

    def find(self, name: str) -> int | None:
        """Return the first column of that name, or else of that name in another spelling."""
        return next(iter(columns_named(self.names, name)), None)

    def column(self, name: str, named_by: str) -> int:
        """Return the column that an option names."""
        column = self.find(name)
        if column is None:
            message = f" names {quoted(name)}, but the columns are {listing(self.names, 40)}."
            raise fault(self.source, option(named_by) + message)
        return column

    def keep(self, mask: Flags) -> None:
        """Keep the marked rows."""
        self.rows = self.rows[mask]
        self.cells = {column: cells.filter(mask) for column, cells in self.cells.items()}

    def drop(self, mask: Flags, reason: str, *, warn: bool = False) -> None:
        """Leave out the marked rows, and count them in the report."""
        if n_marked := self.count(mask):
            self.request.report.leave_out(reason, n_marked)
            if warn:
                first = self.first_row(mask)
                self.note(f"left out {n_marked} row(s), from row {first}: {reason}.", warn=True)
            self.keep(~mask)

    def strings(self, column: int) -> Cells:
        """Return a column as trimmed Arrow strings, empty where a cell is."""
        cells = self.cells[column]
        try:
            strings = cells.cast(pa.string())
        except pa.ArrowException:
            strings = None
        if self.anywhere(strings is None):
            if cells.type != pa.binary():
                message = f"cannot read {cells.type} values. Store the column as text or numbers."
                self.refuse(column, np.ones(len(self.rows), bool), message)
            strings = pa.chunked_array([self._decode_column(column)], pa.string())
        return pc.utf8_trim(strings.fill_null(""), PADDING)

    def text(self, column: int) -> Cells:
        """Return a column of ids or names as Arrow strings."""
        strings = self.strings(column)
        may_be_protected = pc.starts_with(strings, "'")
        may_have_accents = pc.invert(pc.string_is_ascii(strings))
        if not pc.any(pc.or_(may_be_protected, may_have_accents)).as_py():
            return strings
        distinct = strings.unique()
        cleaned = pa.array([clean(cell) for cell in distinct.to_pylist()], pa.string())
        return cleaned.take(pc.index_in(strings, distinct))

    def peek(self, row: int, column: int) -> str:
        """Return roughly what one cell says, whatever its type or encoding."""
        try:
            cell = self.cells[column][row].as_py()
        except (OverflowError, ValueError):  # a date that Python cannot hold
            return "date"
        if cell is None:
            return ""
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        return text.strip(PADDING)

    def peek_first(self, n_rows: int, column: int) -> list[str]:
        """Return roughly what a column's first cells say."""
        return [self.peek(row, column) for row in range(min(len(self.rows), n_rows))]

    def is_numeric(self, column: int) -> bool:
        """Say whether at least half the values in a sample of a column are numbers."""
        n_rows = len(self.rows)
        if self.cells[column].type == pa.binary():
            with suppress(pa.ArrowInvalid):  # most columns of a wide table are plain numbers
                self.cells[column].cast(pa.float64())
                return True
        step = 1 + n_rows // 100
        texts = [self.peek(row, column) for row in range(0, n_rows, step)]
        present = [text for text in texts if not is_missing(text)]
        return sum(map(is_number, present)) >= len(present) / 2

    def _decode_column(self, column: int) -> list[str | None]:
        cells = [
            (cell or b"").decode(errors="surrogateescape")
            for cell in self.cells[column].to_pylist()
        ]
        decoded = [cell if cell.isascii() else decode_western(cell) for cell in cells]
        is_unknown = np.array([text is None for text in decoded], bool)
        self.refuse(column, is_unknown, _NOT_UTF8)
        if self.anywhere(decoded != cells):
            self._note_western()
        return decoded

    def _decode(self, text: str, place: str) -> str:
        decoded = decode_western(text)
        if decoded is None:
            raise fault(place, _NOT_UTF8)
        if decoded != text:
            self._note_western()
        return decoded

    def _note_western(self) -> None:
        advice = "If it has another code page, give that with " + option("encoding") + "."
        self.note("the text is not UTF-8 and was read as Windows-1252. " + advice, warn=True)


def columns_named(names: Sequence[str], name: str) -> list[int]:
    """Return the columns with exactly this name, or else in any case, or else any punctuation."""
    for spell in (str, str.casefold, name_key):
        key = spell(name)
        found = [column for column, other in enumerate(names) if spell(other) == key]
        if key and found:
            return found
    return []


def gather(
    rows: Iterable[tuple[int, Row]], columns: list[int], table: Table
) -> tuple[Indices, Any]:
    """Turn numbered rows into a block for `set_cells`, without blank rows and comments."""
    numbers = []
    kept = []
    for number, row in rows:
        if is_blank(row):
            continue
        if _COMMENT.match(row[0]) and is_blank(row[1:]):
            if row[0].startswith("#"):
                table.request.report.leave_out("a comment", 1)
            continue
        numbers.append(number)
        kept.append(
            [row[i].encode(errors="surrogateescape") if i < len(row) else b"" for i in columns]
        )
    cells = [pa.array([row[i] for row in kept], pa.binary()) for i in range(len(columns))]
    return np.array(numbers, np.int64), cells
