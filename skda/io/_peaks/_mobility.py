"""Find the ion mobility among a file's columns, if it was measured."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda._core.typing import Array, Floats
from skda.io._peaks._columns import Overrides, columns_meant
from skda.io._peaks._programs import PROGRAMS
from skda.io._report import Report, quoted
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table
from skda.io._text import name_key

# The usual names, without case, spaces and punctuation.
_GENERAL_NAMES = (
    "mobility 1k0 apexionmobility ionmobility ionmobilitycentroid immedian masstracecentroidim im "
    "drifttime ccs collisioncrosssection"
)


def _rank_names() -> dict[str, int]:
    """Number the names of mobility, from the best.

    Drift times come after the others. Cross sections come last, as they are derived from the
    mobility and an assumed charge.
    """
    names = _GENERAL_NAMES.split()
    for program in PROGRAMS:
        names += [name_key(name) for name in program.mobility.split(" | ") if name]
    names.sort(key=lambda name: ("ccs" in name or "cross" in name, "drift" in name))
    return {name: rank for rank, name in enumerate(names)}


_RANKS = _rank_names()
# ms, 1/K0, V s/cm² and square ångströms, without case and punctuation.
_UNITS = "ms|msec|1k0|vscm[2²]|(?:[aå]|angstroms?)[2²]"
# Only a unit may follow the name: `1/K0 length` and `CCS (predicted)` are something else.
_NAME = re.compile(f"(?P<name>{'|'.join(_RANKS)})(?:{_UNITS})?")

# Without a measurement, programs write 0, -1 or 1e-6.
_LARGEST_PLACEHOLDER = 1e-5
# Files whose medians are further apart than this hold different quantities: 1/K0 is near 1, a
# drift time is tens of ms, and a cross section is hundreds of square ångströms.
_MOST_MEDIAN_RATIO = 4


def mobility_columns(names: Sequence[str], overrides: Overrides) -> list[int]:
    """Return the columns that may hold the mobility, best first."""
    if "mobility" in overrides:
        return columns_meant(names, overrides["mobility"])
    ranks = {}
    for column, name in enumerate(names):
        if match := _NAME.fullmatch(name_key(name)):
            ranks[column] = _RANKS[match["name"]]
    return sorted(ranks, key=lambda column: ranks[column])


def read_mobility(
    table: Table, overrides: Overrides, taken: Collection[int]
) -> tuple[int, Floats] | None:
    """Return the best column that has measurements and no other role, and its values."""
    columns = [i for i in mobility_columns(table.names, overrides) if i not in taken]
    settled = table.with_settled_decimal()
    tried = []

    def choices() -> Iterator[tuple[str, Floats]]:
        for column in columns:
            try:
                (values,) = read_numbers(settled, [column])
            except ValueError:
                if "mobility" in overrides:
                    raise
                name = quoted(table.names[column])
                message = f"{name} is not all numbers, so it was not read as the mobility."
                table.note(message, warn=True)
            else:
                tried.append(column)
                yield table.names[column], values

    found = first_measured(choices(), overrides, table.source, table.request.report, table.ranks)
    return None if found is None else (tried[-1], found)


def first_measured(
    choices: Iterable[tuple[str, Array]],
    overrides: Overrides,
    source: str,
    report: Report,
    ranks: Backend,
) -> Floats | None:
    """Return the first named values that hold a measurement, with NaN for placeholders."""
    for name, values in choices:
        is_measured = np.isfinite(values) & (values > _LARGEST_PLACEHOLDER)
        if ranks.sum(np.count_nonzero(is_measured)):
            advice = "Name another column with " + option("columns") + " if that is wrong."
            report.note(source, f"read mobility from {quoted(name)}. " + advice)
            return np.where(is_measured, values, np.nan)
    if named := overrides.get("mobility"):
        report.note(
            source, f"{quoted(named)} has no value above 0, so no mobility was read.", warn=True
        )
    return None


def share_a_scale(medians: Mapping[str, float], report: Report) -> bool:
    """Say whether the files' mobilities can be one quantity in one unit, and warn if not."""
    in_order = sorted((median, source) for source, median in medians.items())
    low, low_source = in_order[0]
    high, high_source = in_order[-1]
    if high <= _MOST_MEDIAN_RATIO * low:
        return True
    message = (
        f"mobility is near {low:.3g} here but {high:.3g} in {quoted(high_source)}, so it was not "
        "used. Export it in the same unit for every file."
    )
    report.note(low_source, message, warn=True)
    return False
