"""Leave out the hits in a decoy database, which search programs mark in a column."""

from collections.abc import Mapping

from skda._core.typing import Flags
from skda.io._libraries import pa, pc
from skda.io._tables._table import Table

_YES = ("+", "1", "1.0", "true", "y", "yes")
# The values that mark a decoy, in lower case, under each column that many programs have.
DECOYS = {"Reverse": ("+",), "Decoy": _YES, "Is decoy": _YES, "EG.IsDecoy": _YES}
CONTAMINANTS = ("Potential contaminant", "Contaminant")


def drop_decoys(table: Table, marks: Mapping[str, tuple[str, ...]] = DECOYS) -> None:
    """Leave out the rows with one of these marks. Contaminants are real molecules, and stay."""
    for name, values in marks.items():
        column = table.find(name)
        if column is not None:
            table.drop(_is_in(table, column, values), f"a decoy (marked {name})")
    for column in map(table.find, CONTAMINANTS):
        if column is not None and table.count(_is_in(table, column, _YES)):
            table.note("rows marked as potential contaminants were kept.")


def _is_in(table: Table, column: int, values: tuple[str, ...]) -> Flags:
    """Say which cells have one of the values. An ambiguous hit has several, as in "T|D"."""
    cells = table.text(column)
    marked = [
        cell
        for cell in cells.unique().to_pylist()
        if any(part.strip() in values for part in cell.lower().split("|"))
    ]
    return pc.is_in(cells, pa.array(marked, pa.string())).to_numpy()
