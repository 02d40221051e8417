"""Read LC-MS peak lists into one table."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda._core.parameters import check_option
from skda._core.sources import RECORD
from skda._core.typing import DataFrame
from skda.io._files import FilePath, check_paths
from skda.io._libraries import pd
from skda.io._peaks._columns import check_overrides, given_positions, header_score
from skda.io._peaks._join import first_runs, join, join_sequences, record_sources
from skda.io._peaks._shares import Share, read_share
from skda.io._peaks._study import Study
from skda.io._peaks._table import Wanted, columns_to_load
from skda.io._ranks import open_ranks
from skda.io._report import Report, fault
from skda.io._tables._read_table import check_format
from skda.io._tables._table import Request


def read_peaks(
    paths: FilePath | Iterable[FilePath],
    *,
    columns: Mapping[str, str | int | None] | None = None,
    rt_unit: str | None = None,
    sheets: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    other_columns: bool = False,
    merge_repeats: bool = False,
    backend: Any = None,
) -> DataFrame:
    """Read peak lists into the table that `PeakMatcher` takes.

    Parameters
    ----------
    paths : path or list of paths
        Tables as text (also gzipped), xlsx or Parquet, mzTab, or OpenMS featureXML.
        A file or sheet without a run column is one run, named after it.
    columns : dict, optional
        The file's name for any of "mz", "rt", "run", "charge", "intensity", "id", "mobility" and
        "faims", where it is not a usual one. None as a name ignores that column. A number counts
        the columns from 0, and with numbers for "mz" and "rt" the table need have no header.
    rt_unit : {"s", "min", "h"}, optional
        The unit of the retention times in tables. By default it comes from the column's name,
        the program, or the range of the values, and a note says which.
    sheets : str or list of str, optional
        The sheets to read from a workbook. By default, all that hold peaks.
    encoding : str, optional
        The code page of text that is neither UTF-8 nor UTF-16.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers fit both.
    other_columns : bool, default=False
        Also return every other column of a table, and `sequence` and `protein` from featureXML.
    merge_repeats : bool, default=False
        In a known program's table of spectra or transitions, make one peak of the rows of each
        precursor in a run, and correct the m/z where another isotope peak was picked.
    backend : None, "mpi" or an mpi4py communicator, default=None
        Under MPI, every rank gives the same paths and gets the peaks of some of the runs. The
        index numbers the rows as one process would, and all else is the same on every rank.

    Returns
    -------
    pandas.DataFrame
        `mz`, `rt` in seconds, `run` (categorical, in file order, empty runs included) and, where
        the files have them, `charge` (0 if unknown), `intensity`, `id` (text) and `mobility`
        (NaN if unknown). Other columns follow, and then any voltage, as `faims`.
        `attrs["notes"]` lists what was assumed, and `attrs["left_out"]` counts rows by reason.
        `attrs["run_sources"]` tells `PeakMatcher` which file each run is from.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "liver.csv")
    ...     _ = path.write_text("m/z;RT (min)\\n402,7053;12,5\\n")
    ...     read_peaks(path)
             mz     rt    run
    0  402.7053  750.0  liver
    """
    options = (columns, rt_unit, sheets, encoding, decimal, other_columns, merge_repeats, backend)
    return _read(paths, *options, for_study=False).peaks


def read_study(paths: FilePath | Iterable[FilePath], **options: Any) -> Study:
    """Read peak lists as `read_peaks` does, for writing matched features with all that they hold.

    Parameters
    ----------
    paths : path or list of paths
        The peak lists.
    **options
        Those of `read_peaks`, except that `other_columns` is True by default.

    Returns
    -------
    Study
        `peaks` is the table of `read_peaks`. The methods put a match beside it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "liver.csv")
    ...     _ = path.write_text("mz,rt (s),Compound\\n195.0877,310,caffeine\\n")
    ...     read_study(path).peaks["Compound"].tolist()
    ['caffeine']
    """
    options.setdefault("other_columns", True)
    return _read(paths, **options, for_study=True)


def _read(
    paths: FilePath | Iterable[FilePath],
    columns: Mapping[str, str | int | None] | None = None,
    rt_unit: str | None = None,
    sheets: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    other_columns: bool = False,
    merge_repeats: bool = False,
    backend: Any = None,
    *,
    for_study: bool,
) -> Study:
    report = Report()
    with open_ranks(backend) as ranks:
        files = check_paths(paths)
        wanted = _check_wanted(columns, rt_unit, other_columns, merge_repeats, for_study)
        sheets, encoding, decimal = check_format(sheets, encoding, decimal)
        request = Request(
            score=partial(header_score, overrides=wanted.overrides),
            choose=partial(columns_to_load, wanted=wanted),
            report=report,
            sheets=sheets,
            encoding=encoding,
            decimal=decimal,
            positions=given_positions(wanted.overrides),
        )
        _check_same_call(files, (wanted, sheets, encoding, decimal), ranks)
        share = read_share(files, request, wanted, ranks)
        if not any(outline.roles for outline in share.outlines):
            raise fault(files[0], "the file is empty.")
        frame = join(share, report)
        study = _as_study(frame, share, report) if for_study else Study(frame, {})
        # A path may lead through other links on another machine, so one rank writes the record.
        names = frame["run"].cat.categories.tolist()
        record = ranks.broadcast(record_sources(share, names) if ranks.rank == 0 else "")
    frame.attrs = report.close() | {RECORD: record}
    return study


def _check_wanted(
    columns: Any, rt_unit: Any, other_columns: Any, merge_repeats: Any, for_study: bool
) -> Wanted:
    overrides = check_overrides(columns)
    if rt_unit is not None:
        check_option(option("rt_unit"), rt_unit, ("s", "min", "h"))
    for name, flag in {"other_columns": other_columns, "merge_repeats": merge_repeats}.items():
        if flag not in (True, False):
            raise ValueError(option(name) + f" must be True or False, got {flag!r}.")
    return Wanted(overrides, rt_unit, other_columns, merge_repeats, for_study or merge_repeats)


def _check_same_call(files: list[Path], options: tuple[Any, ...], ranks: Backend) -> None:
    """Raise an error unless all ranks ask for the same."""
    checksum = zlib.crc32(b"\0".join(map(bytes, files)))
    calls = ranks.gather((checksum, options))
    for rank, call in enumerate(calls):
        if call != calls[0]:
            raise ValueError(
                f"Ranks 0 and {rank} were given different paths or options. Give every rank all "
                "the paths, in the same order, and each will read its share."
            )


def _as_study(frame: DataFrame, share: Share, report: Report) -> Study:
    """Put what else the lists hold beside their joined peaks."""
    study = Study(frame, {})
    study.sequences = join_sequences(share, report)
    if study.sequences is not None:
        study.sequences.index = frame.index
    samples = {}
    first_run = first_runs(share.outlines)
    for place, peaks in share.lists.items():
        if peaks.n_peaks and peaks.identifications:
            study.identifications[first_run[place]] = peaks.identifications
        if peaks.n_peaks and peaks.samples:
            names, values = zip(*peaks.samples, strict=True)
            samples[first_run[place]] = pd.DataFrame(np.column_stack(values), columns=list(names))
    study._samples = samples
    return study
