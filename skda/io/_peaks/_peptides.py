"""Read the peptide that a program has identified in each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skda._core.typing import Cells, Flags
from skda.io._libraries import pa, pc
from skda.io._peaks._cells import read_loosely
from skda.io._peaks._program import Program, find_column
from skda.io._tables._table import Table

# Some programs list each spectrum's best hit, however poor it is.
_HIGHEST_Q_VALUE = 0.05
# What programs write for no sequence, or no modification. "NA" is R's.
_NOTHING = ("", "-", "NA", "NaN", "null", "#N/A", "Unmodified")
# The residues on either side, as in "K.PEPTIDE.R" or "[K].PEPTIDE.[-]", depend on the protein.
_BETWEEN_FLANKS = r"^\[?[-A-Z]+\]?\.(.+)\.\[?[-A-Z]+\]?$"


class Peptides(NamedTuple):
    """What a file says that its peaks are."""

    program: str
    column: str  # the name of the first column that was read
    sequences: Any  # Arrow strings, which are empty where a row has none
    is_doubtful: Flags

    def keep(self, mask: Flags) -> "Peptides":
        """Return those of the marked rows."""
        sequences = self.sequences.filter(mask)
        return self._replace(sequences=sequences, is_doubtful=self.is_doubtful[mask])

    def trusted(self) -> Cells:
        """Return the sequences, with the doubtful ones left empty."""
        return pc.if_else(self.is_doubtful, "", self.sequences)


def peptide_columns(names: Sequence[str], program: Program) -> list[int]:
    """Return the columns that `read_peptides` may ask for."""
    wanted = [program.modified_sequence, program.sequence, *program.modifications, program.q_value]
    columns = [find_column(names, name) for name in wanted]
    return [column for column in columns if column is not None]


def read_peptides(table: Table, program: Program) -> Peptides | None:
    """Return each row's modified sequence, or else its plain one with any modifications."""
    modified = find_column(table.names, program.modified_sequence)
    plain = find_column(table.names, program.sequence)
    columns = [column for column in (modified, plain) if column is not None]
    if not columns:
        return None
    sequences = _text(table, columns[0])
    if len(columns) == 2:  # FragPipe leaves the modified sequence of a plain peptide blank
        sequences = pc.if_else(pc.equal(sequences, ""), _text(table, columns[1]), sequences)
    if pc.any(pc.match_substring(sequences, ".")).as_py():
        sequences = pc.replace_substring_regex(sequences, _BETWEEN_FLANKS, r"\1")
    if modified is None:
        sequences = _with_modifications(sequences, table, program)
    return Peptides(program.name, table.names[columns[0]], sequences, _are_doubtful(table, program))


def _text(table: Table, column: int) -> Cells:
    try:
        text = table.text(column)
    except ValueError:  # an unknown code page, which costs the names but not the peaks
        text = pa.chunked_array([pa.repeat("", len(table.rows))])
    return pc.if_else(pc.is_in(text, pa.array(_NOTHING)), "", text)


def _with_modifications(sequences: Cells, table: Table, program: Program) -> Cells:
    for name in program.modifications:
        column = find_column(table.names, name)
        if column is not None:
            joined = pc.binary_join_element_wise(sequences, _text(table, column), " ")
            sequences = pc.if_else(pc.equal(sequences, ""), "", pc.utf8_rtrim(joined, " "))
    return sequences


def _are_doubtful(table: Table, program: Program) -> Flags:
    column = find_column(table.names, program.q_value)
    if column is None:
        return np.full(len(table.rows), program.is_de_novo)
    return read_loosely(table, column) > _HIGHEST_Q_VALUE
