"""Carry the columns that matching does not use, as numbers or as text."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from skda._core.messages import Message, message_of
from skda._core.typing import Cells, Series
from skda.io._libraries import pa, pc, pd
from skda.io._peaks._columns import ROLES
from skda.io._peaks._program import Program
from skda.io._peaks._results import MATCH_COLUMNS, identity_rank
from skda.io._report import quoted
from skda.io._tables._table import Table
from skda.io._text import MISSING, name_key

# These are stricter than our reading of numbers elsewhere, so that codes stay text: 007, 1E5, and
# whole numbers of more than 15 digits, which a float would round.
_WHOLE = r"-?(0|[1-9]\d{0,14})"
# A whole number with decimals or a signed exponent, or an infinity.
_FRACTION = r"({whole}([{mark}]\d+(e[-+]?\d+)?|e[-+]\d+)?|-?inf(inity)?)"
# The columns that skda itself puts in a table of peaks. A file's own `faims` is the same as ours.
_RESERVED_NAMES = {name_key(name) for name in (*ROLES, *MATCH_COLUMNS) if name != "faims"}


class OtherColumn(NamedTuple):
    """A column of one file. Its text is kept in case another file's is not numbers."""

    name: str
    text: Any
    numbers: Any = None


class Content(IntEnum):
    """What a column holds. The column of several files has the highest of theirs."""

    NOTHING = 0
    WHOLE_NUMBERS = 1
    FRACTIONS = 2
    TEXT = 3


def read_other_columns(
    table: Table, roles: Mapping[str, int], program: Program
) -> list[OtherColumn]:
    """Return the columns that the roles do not stand for."""

    def is_replaced_by_role(role: str, name: str) -> bool:
        if identity_rank(name) is not None:
            return False  # "id" would not say that the column holds a compound's name
        if role == "mobility":
            return name_key(name) == role  # any other name says which quantity it is
        return True

    used = {i for role, i in roles.items() if is_replaced_by_role(role, table.names[i])}
    others = []
    for column, name in enumerate(table.names):
        if column in used:
            continue
        if program.name and pa.types.is_nested(table.cells[column].type):
            table.note("the columns that hold lists were left out.")  # the program always has them
            continue
        try:
            text = table.text(column)
        except ValueError as error:
            table.note(f"column {quoted(name)} was left out: " + _cause(error, name), warn=True)
            continue
        if name or table.anywhere(pc.any(pc.not_equal(text, "")).as_py()):
            numbers = _numbers(table, column) if identity_rank(name) is None else None
            others.append(OtherColumn(name or f"column {column + 1}", text, numbers))
    return others


def _cause(error: ValueError, name: str) -> str:
    """Return an error's message without the place that it starts with."""
    _, *cause = Message(message_of(error)).parts
    return Message(*cause) if cause else str(error).rpartition(f"{quoted(name)}: ")[2]


def _numbers(table: Table, column: int) -> Cells | None:
    """Return a column as integers or floats, or None if it is text."""
    kind = table.cells[column].type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):  # Parquet declares it as text
        return None
    cells = pc.dictionary_encode(table.strings(column).combine_chunks())
    distinct = pc.utf8_lower(cells.dictionary)
    distinct = pc.if_else(pc.is_in(distinct, pa.array(MISSING)), None, distinct)
    fraction = _FRACTION.format(whole=_WHOLE, mark=table.decimal)
    for pattern, kind in ((_WHOLE, pa.int64()), (fraction, pa.float64())):
        # The first hundred values rule most text out cheaply.
        if _all_match(distinct[:100], pattern) and _all_match(distinct, pattern):
            return pc.replace_substring(distinct, ",", ".").cast(kind).take(cells.indices)
    return None


def _all_match(texts: Cells, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(texts, f"^{pattern}$"), min_count=0).as_py()


def content_of(column: OtherColumn) -> Content:
    """Say what a column holds."""
    if column.numbers is None:
        return Content.TEXT
    if column.numbers.null_count == len(column.numbers):
        return Content.NOTHING
    return Content.WHOLE_NUMBERS if column.numbers.type == pa.int64() else Content.FRACTIONS


def join_other_columns(
    headers: Sequence[list[tuple[str, Content]]], own: Mapping[int, tuple[int, list[OtherColumn]]]
) -> dict[str, Series]:
    """Return pandas columns for this rank's rows. The files' columns are matched by name.

    `headers` describes the columns of every file. `own` has the number of rows and the columns of
    this rank's files, by their place in `headers`.
    """
    # A name that a file repeats is matched by its occurrence: the second with the second.
    first_spellings: dict[tuple[str, int], str] = {}
    contents: dict[tuple[str, int], Content] = {}
    parts: dict[tuple[str, int], dict[int, OtherColumn]] = defaultdict(dict)
    for file, header in enumerate(headers):
        occurrences: Counter[str] = Counter()
        for column, (name, content) in enumerate(header):
            folded = name.casefold()
            occurrences[folded] += 1
            key = folded, occurrences[folded]
            first_spellings.setdefault(key, name)
            contents[key] = max(content, contents.get(key, content))
            if file in own:
                _, others = own[file]
                parts[key][file] = others[column]
    sizes = {file: size for file, (size, _) in own.items()}
    names = _free_names(list(first_spellings.values()))
    return {
        name: _join_column(parts[key], sizes, contents[key])
        for name, key in zip(names, first_spellings, strict=True)
    }


def _free_names(wanted: list[str]) -> Iterable[str]:
    """Yield each name, with an ending added if skda uses the name or an earlier column has it."""
    given: set[str] = set()
    in_the_files = set(wanted)
    for name in wanted:
        stem = f"{name}_input" if name_key(name) in _RESERVED_NAMES else name
        free = stem
        number = 1
        while free in given or (free != name and free in in_the_files):
            number += 1
            free = f"{stem}_{number}"
        given.add(free)
        yield free


def _join_column(
    by_file: Mapping[int, OtherColumn], sizes: Mapping[int, int], content: Content
) -> Series:
    """Join one column of the files: as numbers if it is numbers in each, or else as text."""
    if content in (Content.NOTHING, Content.TEXT):
        return stack_texts(
            by_file[file].text if file in by_file else pa.repeat("", size)
            for file, size in sizes.items()
        )
    kind = pa.int64() if content == Content.WHOLE_NUMBERS else pa.float64()
    chunks = [
        by_file[file].numbers.cast(kind) if file in by_file else pa.nulls(size, kind)
        for file, size in sizes.items()
    ]
    return pa.chunked_array(chunks, kind).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)


def stack_texts(parts: Iterable[Cells]) -> Series:
    """Join any number of Arrow columns of text into one for pandas."""
    tables = (pa.table({"text": part}) for part in (pa.repeat("", 0), *parts))
    return pa.concat_tables(tables).to_pandas()["text"]
