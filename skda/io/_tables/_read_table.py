"""The one table reader: text, gzip, xlsx and Parquet, told apart by their content."""

import codecs
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skda._core.messages import option
from skda._core.parameters import check_option
from skda.io._files import open_bytes
from skda.io._foreign import refuse_foreign
from skda.io._tables._delimited import read_delimited, read_delimited_header
from skda.io._tables._parquet import read_parquet, read_parquet_header
from skda.io._tables._table import Request, Table
from skda.io._tables._workbook import read_workbook

_N_TELLING_BYTES = 4096  # enough to reach the root of XML, or MGF's first spectrum
_ZIP = b"PK\x03\x04"  # the start of a zip archive, as xlsx is
_PARQUET = b"PAR1\x15"


def check_names(name: str, names: Any) -> list[str] | None:
    """Return an option that takes one name or several as a list."""
    if names is None:
        return None
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(item, str) for item in listed):
        raise ValueError(option(name) + f" must be a name or a list of names, got {names!r}.")
    return listed


def check_format(
    sheets: Any, encoding: Any, decimal: Any
) -> tuple[Sequence[str] | None, str | None, str | None]:
    """Check the options that every table reader has, and return them for a `Request`."""
    if decimal is not None:
        check_option(option("decimal"), decimal, (".", ","))
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError, ValueError):
            message = f" must name a text encoding, got {encoding!r}."
            raise ValueError(option("encoding") + message) from None
        encoding = codecs.lookup(encoding).name
    return check_names("sheets", sheets), encoding, decimal


def read_tables(path: Path, request: Request) -> list[Table]:
    """Return the tables in a file: one, or one a sheet."""
    with open_bytes(path) as stream:
        start = _telling_bytes(path, stream)
        if start.startswith(_ZIP):
            return read_workbook(path, request)
        if start.startswith(_PARQUET):
            return [read_parquet(path, request)]
        return [read_delimited(path, stream, request)]


def read_header(path: Path, request: Request) -> Table | None:
    """Return a file's table without its rows, if it is one whose rows ranks can share.

    Workbooks and files in sections are not, since they are not read a block at a time.
    """
    with open_bytes(path) as stream:
        start = _telling_bytes(path, stream)
        if start.startswith(_ZIP):
            return None
        if start.startswith(_PARQUET):
            return read_parquet_header(path, request)
        return read_delimited_header(path, stream, request)


def _telling_bytes(path: Path, stream: io.BufferedReader) -> bytes:
    """Return the start of a file, or refuse it if that shows it to hold no table."""
    start = stream.peek(_N_TELLING_BYTES)[:_N_TELLING_BYTES]
    refuse_foreign(path, start)
    return start
