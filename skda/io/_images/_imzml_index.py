"""Work out where each spectrum of an imzML file lies, in the image and in the .ibd."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skda._core.typing import Flags, Indices, Records
from skda.io._files import DEFLATE_RATIO
from skda.io._images._imzml_xml import COMPRESSED, MS_LEVEL, NUMBERS, Layout, Terms
from skda.io._report import Report, fault

# The keys are accessions in the vocabularies of mzML (MS) and imzML (IMS).
_ARRAYS = {"MS:1000514": "m/z", "MS:1000515": "intensity"}
_TYPES = {
    "MS:1000520": "<f2",
    "MS:1000521": "<f4",
    "MS:1000523": "<f8",
    "IMS:1100000": "<i1",
    "IMS:1100001": "<i2",
    "MS:1000519": "<i4",
    "IMS:1000141": "<i4",
    "MS:1000522": "<i8",
    "IMS:1000142": "<i8",
}
_ZLIB = "MS:1000574"
_OTHER_CODECS = {
    *(f"IMS:{number}" for number in range(1005001, 1005004)),  # xz, lz4 and zstd
    *(f"MS:{number}" for number in range(1002312, 1002315)),  # MS-Numpress
    *(f"MS:{number}" for number in range(1002746, 1002749)),  # MS-Numpress, then zlib
    *(f"MS:{number}" for number in range(1003088, 1003091)),  # zlib after truncation or prediction
    *(f"MS:{number}" for number in range(1003780, 1003786)),  # zstd, alone or after another step
    "MS:1003826",  # a coordinate grid
}
# The ion mobility array and its children.
_MOBILITY = {
    f"MS:{number}"
    for number in (1002477, 1002816, 1002893, *range(1003006, 1003009), *range(1003153, 1003157))
}
_POSITIVE = "MS:1000130"
_NEGATIVE = "MS:1000129"
_PROFILE = "MS:1000128"
_CENTROID = "MS:1000127"
_MS1 = "MS:1000579"
_MSN = "MS:1000580"
_PIXEL_SIZES = ("IMS:1000046", "IMS:1000047")  # in x, and in y
_MAX_LENGTH = 2**26  # half a gigabyte of float64, for one array

# Where an array lies in the .ibd: `length` counts its values, and `n_bytes` what they take there.
_PLACE = np.dtype(
    [("offset", "i8"), ("length", "i8"), ("n_bytes", "i8"), ("type", "U3"), ("zlib", "?")]
)
# `number` counts from 1 in the file. `polarity` and `profile` are 1 or -1, and 0 means not said.
_SCAN = np.dtype(
    [("number", "i8"), ("polarity", "i1"), ("ms_level", "i1"), ("profile", "i1"), ("mobility", "?")]
)


class SpectrumIndex(NamedTuple):
    """Each spectrum's position, the places of its two arrays in the .ibd, and its kind."""

    coords: Indices
    mz: Records
    intensity: Records
    scans: Records


Index = SpectrumIndex  # as an `ImzML` that the second release pickled names it


def build_index(path: Path, terms: Terms, report: Report) -> SpectrumIndex:
    """Return the index of the spectra, having checked that its numbers are possible."""
    n_spectra = sum(map(len, terms.spectra.values()))
    if not n_spectra:
        raise fault(path, "the file holds no spectra.")
    if terms.declared_count not in (None, str(n_spectra)):
        message = f"it declares {terms.declared_count} spectra and holds {n_spectra}."
        report.note(str(path), message, warn=True)
    coords = np.ones((n_spectra, 3), np.int64)
    places = {kind: np.zeros(n_spectra, _PLACE) for kind in _ARRAYS}
    scans = np.zeros(n_spectra, _SCAN)
    for layout, spectra in terms.spectra.items():
        rows, (of_spectrum, *of_arrays) = _by_scope(path, layout, spectra)
        source = f"{path}, spectrum {rows[0] + 1}"
        if "x" not in of_spectrum or "y" not in of_spectrum:
            raise fault(source, "it has no x and y position, so this is not an image.")
        for axis, name in enumerate("xyz"):
            coords[rows, axis] = of_spectrum.get(name, 1)
        polarity, ms_level, profile = _kind_of_scan(of_spectrum, terms.of_file)
        scans["polarity"][rows] = polarity
        scans["ms_level"][rows] = ms_level
        scans["profile"][rows] = profile
        scans["mobility"][rows] = any(_MOBILITY & array.keys() for array in of_arrays)
        for kind, name in _ARRAYS.items():
            array = next((array for array in of_arrays if kind in array), None)
            if array is None:
                raise fault(source, f"it has no {name} array.")
            for field, value in _place_of_array(source, name, array).items():
                places[kind][field][rows] = value
    is_too_far = np.abs(coords).max(axis=1) >= 2**31
    _refuse(path, is_too_far, "its position cannot be real, as it is 2^31 or more.")
    mz, intensity = (
        _checked_places(path, places[kind], name, report) for kind, name in _ARRAYS.items()
    )
    _refuse(path, mz["length"] != intensity["length"], "its two arrays differ in length.")
    is_one_layer = (coords[:, 2] == coords[0, 2]).all()
    if is_one_layer:
        coords = coords[:, :2].copy()
    scans["number"] = np.arange(n_spectra) + 1
    return SpectrumIndex(coords, mz, intensity, scans)


def _kind_of_scan(own: Collection[str], of_file: Collection[str]) -> tuple[int, int, int]:
    """Return a spectrum's polarity, MS level and whether it is a profile, or else the file's."""

    def which(first: str, second: str) -> int:
        """Return 1 for the first term, -1 for the second, and 0 for both or neither."""
        for terms in (own, of_file):
            if (first in terms) != (second in terms):
                return 1 if first in terms else -1
        return 0

    values = [term.partition("=")[2] for term in own if term.startswith(MS_LEVEL)]
    levels = [int(value) for value in values if value.isdecimal() and len(value) < 3]
    if any(levels):
        level = max(levels)
    elif ms1_or_msn := which(_MS1, _MSN):
        level = 1 if ms1_or_msn == 1 else 2
    else:
        level = 1 if levels else 0  # several writers call MS1 level 0
    return which(_POSITIVE, _NEGATIVE), level, which(_PROFILE, _CENTROID)


def pixel_size(of_file: dict[str, str]) -> tuple[float, float] | None:
    """Return a pixel's width and height. A file that gives only the first has square pixels."""
    width, height = (of_file.get(accession, "").replace(",", ".") for accession in _PIXEL_SIZES)
    try:
        size = float(width), float(height or width)
    except ValueError:
        return None
    return size if all(0 < side < math.inf for side in size) else None


def _refuse(path: Path, mask: Flags, message: str, rows: Indices | None = None) -> None:
    """Raise an error at the first marked spectrum. `rows` are the spectra that `mask` covers."""
    if mask.any():
        row = mask.argmax() if rows is None else rows[mask.argmax()]
        raise fault(f"{path}, spectrum {row + 1}", message)


def _by_scope(
    path: Path, layout: Layout, spectra: list[tuple[Any, ...]]
) -> tuple[Indices, list[dict[str, Any]]]:
    """Return the rows of one layout, and the terms of the spectrum and then of each array."""
    try:
        numbers = np.array(spectra, np.float64)
    except ValueError as error:
        raise fault(path, f"a position, offset or length is not a number ({error}).") from error
    rows = numbers[:, 0].astype(np.int64)
    is_impossible = (numbers != np.floor(numbers)) | (np.abs(numbers) >= 2**53)
    message = "a position, offset or length cannot be real, as it is a fraction or far too large."
    _refuse(path, is_impossible.any(axis=1), message, rows)
    columns = iter(numbers[:, 1:].astype(np.int64).T)
    n_arrays = max((scope for scope, _ in layout), default=0)
    scopes: list[dict[str, Any]] = [{} for _ in range(1 + n_arrays)]
    for scope, accession in layout:
        if accession in NUMBERS:
            scopes[scope][NUMBERS[accession]] = next(columns)
        else:
            scopes[scope][accession] = None
    return rows, scopes


def _place_of_array(source: str, name: str, array: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `_PLACE` for an array with these terms."""
    types = {_TYPES[accession] for accession in array if accession in _TYPES}
    if len(types) != 1:
        raise fault(source, f"its {name} array has no number type that is known, or several.")
    codecs = sorted(_OTHER_CODECS & array.keys())
    if codecs or (COMPRESSED in array and _ZLIB not in array):
        which = f" ({codecs[0]})" if codecs else ""
        advice = "Export the image again, uncompressed or with zlib."
        raise fault(source, f"its {name} array has a compression other than zlib{which}. {advice}")
    needed = ("offset", "length", "n_bytes") if _ZLIB in array else ("offset", "length")
    if any(array.get(field) is None for field in needed):
        raise fault(source, f"its {name} array lacks an external offset or length.")
    sizes = {field: array[field] for field in (*needed, "n_bytes") if array.get(field) is not None}
    return sizes | {"type": types.pop(), "zlib": _ZLIB in array}


def _checked_places(path: Path, places: Records, name: str, report: Report) -> Records:
    """Check the places of one kind of array, and fill in the sizes and offsets that are implied."""
    length = places["length"]
    n_bytes = places["n_bytes"]  # 0 where the file does not give it
    zlib = places["zlib"]
    bytes_per_value = np.zeros(len(places), np.int64)
    for dtype in set(_TYPES.values()):
        bytes_per_value[places["type"] == dtype] = np.dtype(dtype).itemsize
    size = length * bytes_per_value
    _refuse(
        path,
        (length < 0) | (length > _MAX_LENGTH) | (n_bytes < 0),
        f"the length of its {name} array is negative or past the limit of 2^26 values.",
    )
    _refuse(
        path,
        np.where(zlib, size > DEFLATE_RATIO * n_bytes, (n_bytes != 0) & (n_bytes != size)),
        f"the length of its {name} array does not fit its encoded length and number type.",
    )
    places["n_bytes"] = np.where(zlib, n_bytes, size)
    if -(2**31) <= places["offset"].min() < 0:
        # Some writers keep offsets in 32 bits, which wrap round in a file past 2 GiB.
        low_bits = places["offset"] % 2**32
        has_wrapped = np.diff(low_bits, prepend=0) < -(2**31)
        places["offset"] = low_bits + 2**32 * np.cumsum(has_wrapped)
        report.note(str(path), "offsets that had wrapped round in 32 bits were restored.")
    _refuse(path, places["offset"] < 0, f"the offset of its {name} array is negative.")
    return places
