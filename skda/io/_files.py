"""Open, check and name the files given to a reader."""

import gzip
import io
import os
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from skda.io._foreign import refuse_vendor_folder
from skda.io._report import fault

FilePath: TypeAlias = str | os.PathLike[str]

# Deflate cannot shrink data further than this, so a larger declared size is not real.
DEFLATE_RATIO = 1032


def unpacked_limit(path: Path) -> int:
    """Return how many bytes a compressed table or XML file may expand to."""
    return max(2**28, 200 * path.stat().st_size)


def loaded_size(n_rows: int, n_columns: int) -> int:
    """Return about how many bytes a table takes while it is read: 8 a cell, and 64 a row."""
    return 8 * n_rows * (n_columns + 8)


def refuse_expansion(path: Path, n_bytes: int) -> None:
    """Refuse a file that expands further than real data do."""
    if n_bytes > unpacked_limit(path):
        message = "it expands past the limit, which is 200 times its own size or 256 MiB if more."
        raise fault(path, message)


class _Unpacked(io.RawIOBase):
    """The content of a gzip file, up to the limit on expansion."""

    def __init__(self, path: Path, packed: io.BufferedReader) -> None:
        self._path = path
        self._stream = gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            n_bytes = self._stream.readinto(buffer)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise fault(self._path, f"the gzip data are truncated or damaged ({error}).") from error
        refuse_expansion(self._path, self._stream.tell())
        return n_bytes


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file for reading, through gzip if that is what it holds."""
    refuse_vendor_folder(path)
    with path.open("rb") as stream:
        is_gzip = stream.peek(2).startswith(b"\x1f\x8b")
        yield io.BufferedReader(_Unpacked(path, stream), 2**16) if is_gzip else stream


@contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line that names the file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise  # one of our own errors, which names the file already
        cause = error.__cause__ or error
        detail = str(cause)[:200] or repr(cause)
        raise fault(path, f"this is not a readable {kind} ({detail}).") from error


def check_path(path: Any) -> Path:
    """Return `path` as a Path."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, got {type(path).__name__}.")
    return Path(path).expanduser()


def check_paths(paths: FilePath | Iterable[FilePath]) -> list[Path]:
    """Return one path or several as a list, without repeats."""
    if isinstance(paths, Iterable) and not isinstance(paths, str | bytes | io.IOBase):
        checked = [check_path(path) for path in paths]
    else:
        checked = [check_path(paths)]
    if not checked:
        raise ValueError("No file was given.")
    for path, count in Counter(path.resolve() for path in checked).items():
        if count > 1:
            raise fault(path, "the file is given twice.")
    return checked
