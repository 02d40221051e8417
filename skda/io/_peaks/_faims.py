"""Find the FAIMS compensation voltage among a file's columns."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda._core.typing import Floats
from skda.io._peaks._columns import Overrides, columns_meant
from skda.io._report import Report, quoted
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table
from skda.io._text import name_key

# A name without case, spaces and punctuation, and perhaps with its unit.
_NAME = re.compile(
    "(eg|fg|explicit)?(faims(cv|voltage)?|(faims)?comp(ensation)?voltage|cv)(inv|v)?"
)


def faims_columns(names: Sequence[str], overrides: Overrides) -> list[int]:
    """Return the columns that may hold the voltage."""
    if "faims" in overrides:
        return columns_meant(names, overrides["faims"])
    return [column for column, name in enumerate(names) if _NAME.fullmatch(name_key(name))]


def read_faims(table: Table, overrides: Overrides, taken: Collection[int]) -> Floats | None:
    """Return the voltages of the first column that has some and has no other role."""
    settled = table.with_settled_decimal()
    for column in faims_columns(table.names, overrides):
        name = table.names[column]
        if column in taken:
            continue
        try:
            (values,) = read_numbers(settled, [column])
        except ValueError:
            if "faims" in overrides:
                raise
            if not _is_ambiguous(name):
                message = f"{quoted(name)} is not all numbers, so it was not read as a voltage."
                table.note(message, warn=True)
            continue
        if are_voltages(name, values, overrides, table.source, table.request.report, table.ranks):
            return values
    return None


def are_voltages(
    name: str, values: Floats, overrides: Overrides, source: str, report: Report, ranks: Backend
) -> bool:
    """Say whether a column holds voltages, and note it if so."""
    known = values[~np.isnan(values)]
    # Without FAIMS, programs write 0. A 1 says only that FAIMS was used.
    if not ranks.sum(np.count_nonzero(~np.isin(known, (0, 1)))):
        return False
    if _is_ambiguous(name) and "faims" not in overrides and ranks.sum(np.count_nonzero(known > 0)):
        return False
    advice = "If it is something else, give " + option("columns", {"faims": None}) + "."
    report.note(source, f"read the FAIMS voltage from {quoted(name)}. " + advice)
    return True


def _is_ambiguous(name: str) -> bool:
    """`CV` is also a coefficient of variation, though that is never negative."""
    return name_key(name).endswith("cv") and "faims" not in name_key(name)
