"""Find, check and read the binary half of an imzML file."""

import errno
import hashlib
import os
import re
import threading
import uuid
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from skda._core.messages import option
from skda._core.sources import stem
from skda._core.typing import Floats, Indices, Records
from skda.io._images._imzml_index import SpectrumIndex
from skda.io._report import Report, fault

_URI = "IMS:1000070"
_UUID = "IMS:1000080"
_CHECKSUMS = {"IMS:1000091": "sha1", "IMS:1000092": "sha256", "IMS:1000090": "md5"}
_READ_ANYWAY = "To read it anyway, give " + option("verify", False) + "."


def find_ibd(path: Path, terms: dict[str, str]) -> Path:
    """Return the .ibd that the XML names, or else its namesake: beside it, in any letter case."""
    uri = unquote(terms.get(_URI, "").strip())
    named = re.split(r"[/\\]", uri)[-1]  # without the folders of Unix or of Windows
    names = [f"{stem(path)}.ibd"]
    if named.lower().endswith(".ibd"):
        names.insert(0, named)
    candidates = [_in_any_case(path.parent, name) for name in names]
    found = [ibd for ibd in candidates if ibd is not None]
    if not found:
        missing = str(path.parent / names[0])
        raise FileNotFoundError(errno.ENOENT, f"The .ibd of {path.name} is missing", missing)
    # A pair that was copied and renamed still names the old .ibd, which may since have changed.
    return next((ibd for ibd in found if _has_uuid(ibd, terms)), found[0])


def _in_any_case(folder: Path, name: str) -> Path | None:
    if os.path.isfile(folder / name):
        return folder / name
    others = sorted(folder.iterdir())
    return next((other for other in others if other.name.casefold() == name.casefold()), None)


def _has_uuid(ibd: Path, terms: dict[str, str]) -> bool | None:
    """Tell whether the .ibd opens with the XML's UUID. None means that the XML has none."""
    declared = re.sub(r"[-{}\s]", "", terms.get(_UUID, "")).lower()  # only its hexadecimal digits
    if not re.fullmatch("[0-9a-f]{32}", declared):
        return None
    with ibd.open("rb") as stream:
        # Windows stores the first three fields of a UUID in the other byte order.
        return stream.read(16) in (bytes.fromhex(declared), uuid.UUID(declared).bytes_le)


def check_size(ibd: Path, index: SpectrumIndex) -> None:
    """Refuse an .ibd that ends before its spectra do."""
    end = max(
        (places["offset"] + places["n_bytes"]).max() for places in (index.mz, index.intensity)
    )
    size = ibd.stat().st_size
    if size < end:
        message = (
            f"it has {size:,} bytes and its imzML needs {end:,}. It is truncated, or belongs to "
            "another imzML. Copy the pair of files again."
        )
        raise fault(ibd, message)


def check_identity(ibd: Path, terms: dict[str, str], report: Report) -> None:
    """Compare the .ibd with the UUID and the checksum that the XML gives, where it does."""
    has_uuid = _has_uuid(ibd, terms)
    if has_uuid is None:
        report.note(str(ibd), "the imzML has no valid UUID to check this file against.")
    elif not has_uuid:
        raise fault(ibd, "it belongs to another imzML, as its UUID differs. " + _READ_ANYWAY)
    for accession, name in _CHECKSUMS.items():
        checksum = terms.get(accession, "").strip().lower()
        digest = hashlib.new(name, usedforsecurity=False)
        is_placeholder = len(checksum) != 2 * digest.digest_size or not checksum.strip("0")
        if is_placeholder:
            continue
        if _hash_file(ibd, digest) != checksum:
            message = f"it is damaged, or belongs to another imzML, as its {name} differs. "
            raise fault(ibd, message + _READ_ANYWAY)
        return  # one checksum is enough


def _hash_file(path: Path, digest: Any) -> str:
    """Return a file's checksum. A thread reads the next piece while this one hashes the last."""
    with path.open("rb") as stream, ThreadPoolExecutor(1) as reader:
        next_piece = reader.submit(stream.read, 2**22)
        while data := next_piece.result():
            next_piece = reader.submit(stream.read, 2**22)
            digest.update(data)
    return digest.hexdigest()


class Ibd:
    """An .ibd that any thread or forked process may read. It opens on first use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._absolute = path.absolute()
        self._stream: BinaryIO | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ibd, (self._absolute,)

    def fault(self, number: int, message: str) -> ValueError:
        """Return the error for a fault in the spectrum of that number."""
        return fault(f"{self.path}, spectrum {number}", message)

    def _bytes(self, offset: int, n_bytes: int) -> bytes:
        with self._lock:
            if self._stream is None:
                self._stream = self._absolute.open("rb")
                weakref.finalize(self, self._stream.close)
            if not hasattr(os, "pread"):  # Windows, where no fork shares the position
                self._stream.seek(offset)
                return self._stream.read(n_bytes)
        return os.pread(self._stream.fileno(), n_bytes, offset)

    def read(self, place: tuple[Any, ...], number: int) -> Floats:
        """Return the array at a place of the index."""
        offset, length, n_bytes, dtype, is_zlib = place
        data = self._bytes(offset, n_bytes)
        size = length * np.dtype(dtype).itemsize
        if is_zlib and length:
            data = _inflate(data, size)
        if length and len(data) != size:
            raise self.fault(number, "the data are damaged, or not as long as the imzML declares.")
        return np.frombuffer(data, dtype, length)

    def read_each(self, places: Records, numbers: Indices) -> list[Floats]:
        """Return the arrays at `places`, in one read if they lie close together."""
        if not len(places):
            return []
        first_offset = places["offset"].min()
        starts = places["offset"] - first_offset
        size = (starts + places["n_bytes"]).max()
        are_close = 0 < size <= 4 * places["n_bytes"].sum()
        if places["zlib"].any() or not are_close:
            return list(map(self.read, places.tolist(), numbers))
        span = self._bytes(first_offset, size)
        if len(span) < size:
            raise fault(self.path, "the file was truncated while it was being read.")
        arrays = zip(
            places["type"].tolist(), places["length"].tolist(), starts.tolist(), strict=True
        )
        return [np.frombuffer(span, dtype, length, start) for dtype, length, start in arrays]


def _inflate(data: bytes, size: int) -> bytes:
    """Return at most a byte more than `size`, or nothing if the stream is damaged."""
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(data, size + 1)
    except zlib.error:
        return b""
    return data if inflater.eof else b""
