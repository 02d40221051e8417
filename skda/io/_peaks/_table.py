"""Read one table of peaks."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from skda._core.messages import option
from skda._core.typing import Cells, Flags, Floats
from skda.io._decoys import CONTAMINANTS, DECOYS, drop_decoys
from skda.io._libraries import pc, pd
from skda.io._peaks._aligned import may_name_samples, mean_intensity, read_samples, sample_name
from skda.io._peaks._cells import add_up_channels, rewrite_cells
from skda.io._peaks._columns import Overrides, assign_roles, possible_columns
from skda.io._peaks._faims import faims_columns, read_faims
from skda.io._peaks._list import PeakList
from skda.io._peaks._mobility import mobility_columns, read_mobility
from skda.io._peaks._others import read_other_columns
from skda.io._peaks._peptides import peptide_columns, read_peptides
from skda.io._peaks._program import PROTON, Program, find_column
from skda.io._peaks._programs import identify
from skda.io._peaks._repeats import calculated_columns, merge_repeats
from skda.io._peaks._time_unit import known_unit
from skda.io._report import fault, quoted
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table, columns_named

# An instrument may select a peptide's second or third isotope, but a label moves it further.
_MOST_SELECTION_ERROR = 1.6  # Th
_ENOUGH_ROWS = 20  # to judge a column by its values
_CHARGE_THEN_SIGN = re.compile(r"^(\d+) ?([-+])$")  # as in 2+


class Wanted(NamedTuple):
    """What the caller asks of each table."""

    overrides: Overrides
    rt_unit: str | None
    other_columns: bool
    merge_repeats: bool
    peptides: bool


def columns_to_load(names: Sequence[str], wanted: Wanted) -> list[int]:
    """Return the columns that `read_peak_table` may ask for."""
    program = identify(names)
    roles = possible_columns(names, wanted.overrides, program)
    may_guess_samples = not program.name and not roles["intensity"]
    if wanted.other_columns or program.samples or may_guess_samples:
        return list(range(len(names)))
    columns = mobility_columns(names, wanted.overrides) + faims_columns(names, wanted.overrides)
    for candidates in roles.values():
        columns += candidates
    own = (program.mass_error, program.selected_mz, program.hit_rank)
    for name in (*own, *program.decoys, *DECOYS, *CONTAMINANTS):
        columns += columns_named(names, name)
    if wanted.peptides:
        columns += peptide_columns(names, program)
    if wanted.merge_repeats:
        columns += calculated_columns(names, program).values()
    return columns


def read_peak_table(table: Table, label: str, wanted: Wanted) -> PeakList:
    """Return the peaks of a table."""
    overrides = wanted.overrides
    program = identify(table.names)
    roles = assign_roles(table, overrides, program)
    for role, end in program.cut_at.items():
        if role in roles and role not in overrides:
            rewrite_cells(table, roles[role], lambda cell, end=end: cell.partition(end)[0])
    _drop_placeholders(table, roles, program)
    with _warning_if_most_are_left_out(table):
        drop_decoys(table, {**DECOYS, **program.decoys})
        columns = _read_measurements(table, roles, program, is_mz_named="mz" in overrides)
    voltages = read_faims(table, overrides, roles.values())
    if voltages is not None:
        columns["faims"] = voltages
    if program.repeats:
        _drop_repeated_peaks(table, columns, roles)
    samples = _read_samples(table, roles, columns, overrides, program)
    _note_roles(table, roles, program)
    if program.remark and "mz" not in overrides:
        table.note(program.remark)
    rt_name = table.names[roles["rt"]]
    unit = wanted.rt_unit or known_unit(table, rt_name, columns["rt"], program)
    peaks = PeakList(table.source, label, columns, rt_name, unit, samples=samples)
    if wanted.peptides:
        peaks.peptides = read_peptides(table, program)
    if wanted.merge_repeats and program.lists != "peaks" and table.n_rows:
        is_kept = merge_repeats(table, peaks, roles, program)
        table.drop(~is_kept, "merged with another row of its precursor")
        peaks.keep(is_kept)

    if mobility := read_mobility(table, overrides, roles.values()):
        roles["mobility"], peaks.columns["mobility"] = mobility
    if "id" in roles:
        peaks.columns["id"] = table.text(roles["id"])
    if "run" in roles:
        peaks.columns |= _read_runs(table, roles["run"])
    if wanted.other_columns:
        peaks.others = read_other_columns(table, roles, program)
    peaks.places = table.places_among_all()
    return peaks


def _drop_placeholders(table: Table, roles: dict[str, int], program: Program) -> None:
    """Drop the rows that the program writes for what is not a peak of its own."""
    if program.zero_is_absent:
        (mz,) = read_numbers(table, [roles["mz"]])
        table.drop(mz == 0, "a row of zeros for an absent peak")
    column = find_column(table.names, program.hit_rank)
    if column is not None:
        rank = pd.Series(read_numbers(table, [column])[0])
        spectrum = [table.text(roles[role]).to_pandas() for role in ("run", "rt") if role in roles]
        best_rank = rank.groupby(spectrum).transform("min")
        table.drop((rank > best_rank).to_numpy(), "a lesser hit for the same spectrum")


@contextmanager
def _warning_if_most_are_left_out(table: Table) -> Iterator[None]:
    """Warn if the block drops over half of the rows: the table may be of another kind."""
    n_rows = table.n_rows
    earlier = table.request.report.count_left_out()
    yield
    n_kept = table.n_rows
    if n_kept < n_rows / 2:
        reasons = table.request.report.count_left_out() - earlier
        ((commonest, _),) = reasons.most_common(1)
        message = (
            f"skda kept only {n_kept:,} of the {n_rows:,} rows. The commonest reason for "
            f"leaving one out was {commonest}. Check in the notes that the right columns were read."
        )
        table.note(message, warn=True)


def _note_roles(table: Table, roles: dict[str, int], program: Program) -> None:
    """Say by which rules the table was read, and which column took each role."""
    if program.name:
        message = f"read as a table of {program.name}"
    else:
        message = "the header is that of no known program, so the general rules chose the columns"
    renamed = [
        f"{role} from {quoted(table.names[column])}"
        for role, column in roles.items()
        if table.names[column] != role
    ]
    if renamed:
        message += ": " + ", ".join(renamed)
    table.note(message + ".")


def _read_measurements(
    table: Table, roles: dict[str, int], program: Program, *, is_mz_named: bool
) -> dict[str, Floats]:
    """Return checked values for each role of numbers, and drop the rows that are not peaks."""
    if "charge" in roles:
        rewrite_cells(table, roles["charge"], lambda cell: _CHARGE_THEN_SIGN.sub(r"\2\1", cell))
    if "intensity" in roles:
        add_up_channels(table, roles["intensity"])
    columns = {role: column for role, column in roles.items() if role not in ("run", "id")}
    if roles["mz"] == find_column(table.names, program.mz):
        for role in ("mass_error", "selected_mz"):
            column = find_column(table.names, getattr(program, role))
            if column is not None:
                columns[role] = column
    numbers = dict(zip(columns, read_numbers(table, list(columns.values())), strict=True))

    is_incomplete = np.isnan(numbers["mz"]) | np.isnan(numbers["rt"])
    _drop_rows(table, numbers, is_incomplete, "no m/z or no retention time", warn=True)
    for role, values in numbers.items():
        table.refuse(columns[role], np.abs(values) > 1e100, "the value is infinite or too large.")
    if "charge" in roles:
        charge = np.nan_to_num(numbers["charge"])
        invalid = (charge != charge.round()) | (np.abs(charge) >= 2**31)
        table.refuse(roles["charge"], invalid, "a charge must be a small whole number.")
    mz_name = table.names[roles["mz"]]
    if "mass_error" in numbers:
        # A user who names the column accepts its values as they are.
        if program.selected_mz and not is_mz_named:
            _drop_unmeasured(table, numbers, mz_name)
        numbers["mz"] = numbers["mz"] * (1 + np.nan_to_num(numbers["mass_error"]) / 1e6)
        table.note(f"m/z is the observed value: {program.name}'s m/z with its mass error.")
    if roles["mz"] == find_column(table.names, program.neutral_mass):
        _convert_neutral_mass(table, numbers)
        table.note(f"{quoted(mz_name)} is a neutral mass, so m/z was computed with the charge.")
    table.refuse(roles["mz"], numbers["mz"] <= 0, "m/z must be above zero.")
    if "intensity" in numbers and _are_all_zero(table, numbers["intensity"]):
        numbers["intensity"] = np.full(len(table.rows), np.nan)
        name = quoted(table.names[roles["intensity"]])
        table.note(f"{name} is 0 throughout, so the intensities were read as missing.")
    return {role: values for role, values in numbers.items() if role in roles}


def _are_all_zero(table: Table, values: Floats) -> bool:
    return 0 < table.count(values == 0) == table.count(~np.isnan(values))


def _drop_rows(
    table: Table,
    numbers: dict[str, Floats],
    mask: Flags,
    reason: str,
    remedy: Any = ...,
    *,
    warn: bool = False,
) -> None:
    """Drop the marked rows from the table and its `numbers`, unless that would leave none.

    `remedy` is a value of the option `columns` that would keep the rows.
    """
    n_marked = table.count(mask)
    if not n_marked:
        return
    if n_marked == table.n_rows:
        advice = "Name the columns to read with " + option("columns", remedy) + "."
        raise fault(table.source, f"every row has {reason}. " + advice)
    table.drop(mask, reason, warn=warn)
    for role, values in numbers.items():
        numbers[role] = values[~mask]


def _drop_unmeasured(table: Table, numbers: dict[str, Floats], mz_name: str) -> None:
    """Drop the rows without a mass error, unless the m/z that was selected confirms theirs."""
    selection_error = np.abs(numbers.get("selected_mz", np.nan) - numbers["mz"])
    is_confirmed = selection_error < _MOST_SELECTION_ERROR
    is_unmeasured = np.isnan(numbers["mass_error"]) & ~is_confirmed
    _drop_rows(table, numbers, is_unmeasured, "no measured m/z", {"mz": mz_name})


def _convert_neutral_mass(table: Table, numbers: dict[str, Floats]) -> None:
    """Turn the neutral masses under "mz" into m/z, and drop the rows that have no charge."""
    numbers.setdefault("charge", np.zeros_like(numbers["mz"]))
    has_no_charge = np.nan_to_num(numbers["charge"]) == 0
    _drop_rows(table, numbers, has_no_charge, "a mass but no charge", warn=True)
    charge = numbers["charge"]
    numbers["mz"] = (numbers["mz"] + charge * PROTON) / np.abs(charge)


def _drop_repeated_peaks(table: Table, numbers: dict[str, Floats], roles: dict[str, int]) -> None:
    """Keep one row of each peak, where a program writes a row for each of its fragments."""
    texts = {
        role: table.strings(roles[role]).to_pandas() for role in ("run", "id") if role in roles
    }
    is_repeat = pd.DataFrame(numbers | texts).duplicated().to_numpy()
    _drop_rows(table, numbers, is_repeat, "another fragment of a peak")


def is_read_by_runs(
    table: Table, roles: dict[str, int], overrides: Overrides, program: Program
) -> bool:
    """Say whether the header alone shows that a column names the runs."""
    if "run" not in roles:
        return False
    if _may_be_count(table, roles, overrides) or _may_be_source(roles, overrides, program):
        return not may_name_samples(table, program)
    return True


def _may_be_count(table: Table, roles: dict[str, int], overrides: Overrides) -> bool:
    """In xcms's aligned tables, `sample` is not a run: it counts the samples that have a peak."""
    return "run" in roles and "run" not in overrides and roles["run"] == table.find("sample")


def _may_be_source(roles: dict[str, int], overrides: Overrides, program: Program) -> bool:
    """In a search engine's table of peptides, the file is only that of the best spectrum."""
    has_intensity = "intensity" in roles or "intensity" in overrides
    return bool(program.run and program.samples and not has_intensity)


def _read_samples(
    table: Table,
    roles: dict[str, int],
    columns: dict[str, Floats],
    overrides: Overrides,
    program: Program,
) -> list[tuple[str, Floats]]:
    """Return an aligned table's samples. Give it their mean intensity and no column of runs."""
    if is_read_by_runs(table, roles, overrides, program):
        return []
    has_intensity = "intensity" in roles or "intensity" in overrides
    run_may_be_count = _may_be_count(table, roles, overrides) and table.is_numeric(roles["run"])
    run_may_be_source = _may_be_source(roles, overrides, program)
    if "run" in roles and not (run_may_be_count or run_may_be_source):
        return []
    taken = [column for role, column in roles.items() if role != "run"]
    samples = read_samples(table, program, taken, may_guess=not (has_intensity or run_may_be_count))
    if run_may_be_count and (samples or table.find("npeaks") is not None):
        count_column = roles.pop("run")
        samples.pop(count_column, None)
    if run_may_be_source and len(samples) > 1 and "run" not in overrides:
        roles.pop("run", None)
    if samples and not has_intensity:
        columns["intensity"] = mean_intensity(samples.values())
        if len(samples) == 1:
            roles["intensity"] = next(iter(samples))
    if len(samples) < 2 or "run" in roles:
        return []
    message = (
        f"the table is aligned already, with {len(samples)} samples from "
        f"{quoted(table.names[min(samples)])} on. It was read as one run"
    )
    if not has_intensity:
        message += ", whose intensity is their mean"
    table.note(message + ".")
    return [(sample_name(table, column), values) for column, values in samples.items()]


def _read_runs(table: Table, column: int) -> dict[str, Cells]:
    """Return the column `run`, or nothing if it is empty."""
    names = table.text(column)
    unnamed = pc.equal(names, "").to_numpy()
    if not table.count(~unnamed):
        return {}
    advice = "To read the table as one run, give " + option("columns", {"run": None}) + "."
    table.refuse(column, unnamed, "the run has no name. Give it one. " + advice)
    n_rows = table.n_rows
    if n_rows > _ENOUGH_ROWS and table.ranks.sum(len(names.unique())) > n_rows / 2:
        message = f"most values of {quoted(table.names[column])} differ, yet each was read as a run"
        table.note(f"{message}. " + advice, warn=True)
    return {"run": names}
